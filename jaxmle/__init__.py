"""Maximum-likelihood estimation in JAX."""

# The built-in families are written against these names, so they come first.
from jaxmle import datasets, special
from jaxmle.spec.data import Data, DataError
from jaxmle.spec.domains import Between, Increasing, Positive, Probability, Real
from jaxmle.spec.family import Family, Wrapper
from jaxmle.spec.free_form import Equations, Likelihood, Nonlinear
from jaxmle.spec.links import Link

# isort: split
from jaxmle import storage as _storage
from jaxmle.estimators.chi_square import EmpiricalLogit, MinChiSquare
from jaxmle.estimators.closed_form import Moments, ProbabilityPlot
from jaxmle.estimators.greedy import GreedyPairs, PooledPairs
from jaxmle.estimators.linear_probit import LinearProbit
from jaxmle.estimators.pairs import PGSC
from jaxmle.families.beta import Beta
from jaxmle.families.beta_binomial import BetaBinomial
from jaxmle.families.binomial import Binomial
from jaxmle.families.censored import Censored
from jaxmle.families.donner import Donner
from jaxmle.families.gamma import Gamma
from jaxmle.families.hurdle import Hurdle
from jaxmle.families.log_logistic import LogLogistic
from jaxmle.families.log_normal import LogNormal
from jaxmle.families.logistic import LogisticDistribution
from jaxmle.families.multinomial import Multinomial
from jaxmle.families.negative_binomial import NegativeBinomial
from jaxmle.families.normal import Normal
from jaxmle.families.ordinal import Ordinal
from jaxmle.families.palmgren import Palmgren
from jaxmle.families.poisson import Poisson
from jaxmle.families.truncated import Truncated
from jaxmle.families.weibull import Weibull
from jaxmle.families.zero_inflated import ZeroInflated
from jaxmle.fitting.evaluate import hessian, information, loglik, score
from jaxmle.fitting.failures.messages import FitWarning
from jaxmle.fitting.fit import fit
from jaxmle.fitting.penalty import Firth, Lasso
from jaxmle.fitting.result import Fit
from jaxmle.inference.delta import delta
from jaxmle.inference.goodness import goodness
from jaxmle.inference.hypothesis import hypothesis_test
from jaxmle.inference.intervals import confint
from jaxmle.inference.pair_tables import (
    criterion,
    exact_pair,
    linearised_mean,
    pair_table,
    probit_lines,
)
from jaxmle.inference.stacked import stacked
from jaxmle.likelihood.consistency import check
from jaxmle.mixed.random_intercept import RandomIntercept
from jaxmle.mixed.terms import Mixed
from jaxmle.numerics.loop import Status
from jaxmle.regression import migration as _migration
from jaxmle.regression.regress import compare, regress
from jaxmle.solvers.gauss_newton import GaussNewton, LevenbergMarquardt
from jaxmle.solvers.gsc import GSC
from jaxmle.solvers.mm import MM
from jaxmle.solvers.newton import FisherScoring, Newton
from jaxmle.solvers.optax import Optax
from jaxmle.solvers.qlb import QLB
from jaxmle.solvers.squarem import Squarem
from jaxmle.studies.bootstrap import bootstrap
from jaxmle.studies.lasso_path import lasso_path
from jaxmle.studies.many import fit_many
from jaxmle.studies.plots import plot_history, plot_power, plot_study
from jaxmle.studies.sampling import sample
from jaxmle.studies.simulate import simulate
from jaxmle.studies.study import Study
from jaxmle.studies.sweeps import sample_size, sweep
from jaxmle.tracing.disk_cache import cache_programs

__all__ = [
    "GSC",
    "MM",
    "PGSC",
    "QLB",
    "Beta",
    "BetaBinomial",
    "Between",
    "Binomial",
    "Censored",
    "Data",
    "DataError",
    "Donner",
    "EmpiricalLogit",
    "Equations",
    "Family",
    "Firth",
    "FisherScoring",
    "Fit",
    "FitWarning",
    "Gamma",
    "GaussNewton",
    "GreedyPairs",
    "Hurdle",
    "Increasing",
    "Lasso",
    "LevenbergMarquardt",
    "Likelihood",
    "LinearProbit",
    "Link",
    "LogLogistic",
    "LogNormal",
    "LogisticDistribution",
    "MinChiSquare",
    "Mixed",
    "Moments",
    "Multinomial",
    "NegativeBinomial",
    "Newton",
    "Nonlinear",
    "Normal",
    "Optax",
    "Ordinal",
    "Palmgren",
    "Poisson",
    "PooledPairs",
    "Positive",
    "Probability",
    "ProbabilityPlot",
    "RandomIntercept",
    "Real",
    "Squarem",
    "Status",
    "Study",
    "Truncated",
    "Weibull",
    "Wrapper",
    "ZeroInflated",
    "bootstrap",
    "cache_programs",
    "check",
    "compare",
    "confint",
    "criterion",
    "datasets",
    "delta",
    "exact_pair",
    "fit",
    "fit_many",
    "goodness",
    "hessian",
    "hypothesis_test",
    "information",
    "lasso_path",
    "linearised_mean",
    "loglik",
    "pair_table",
    "plot_history",
    "plot_power",
    "plot_study",
    "probit_lines",
    "regress",
    "sample",
    "sample_size",
    "score",
    "simulate",
    "special",
    "stacked",
    "sweep",
]


_storage.register(
    *(
        kind
        for kind in map(globals().get, __all__)
        if isinstance(kind, type) and not issubclass(kind, BaseException)
    )
)
_migration.install()
