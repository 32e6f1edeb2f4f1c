"""Maximum-likelihood estimation in JAX."""

from jaxmle.compiling import importing as _importing

with _importing.collection_paused():
    from jaxmle import datasets
    from jaxmle.estimators.chi_square import EmpiricalLogit, MinChiSquare
    from jaxmle.estimators.closed_form import Moments, ProbabilityPlot
    from jaxmle.estimators.greedy import GreedyPairs, PooledPairs
    from jaxmle.estimators.linear_probit import LinearProbit
    from jaxmle.estimators.pairs import PGSC
    from jaxmle.fitting.diagnosis import FitWarning
    from jaxmle.fitting.fit import fit
    from jaxmle.fitting.penalty import Firth
    from jaxmle.fitting.result import Fit
    from jaxmle.frames.plots import plot_history, plot_power, plot_study
    from jaxmle.frames.regress import regress
    from jaxmle.inference.delta import delta
    from jaxmle.inference.goodness import goodness
    from jaxmle.inference.hypothesis import hypothesis_test
    from jaxmle.inference.intervals import confint
    from jaxmle.inference.pairs import (
        criterion,
        exact_pair,
        linearised_mean,
        pair_table,
        probit_lines,
    )
    from jaxmle.models.binomial import Binomial
    from jaxmle.models.custom import Likelihood
    from jaxmle.models.data import Data, DataError
    from jaxmle.models.donner import Donner
    from jaxmle.models.evaluate import hessian, information, loglik, score
    from jaxmle.models.links import Link
    from jaxmle.models.logistic import LogisticDistribution
    from jaxmle.models.multinomial import Multinomial
    from jaxmle.models.nonlinear import Nonlinear
    from jaxmle.models.weibull import Weibull
    from jaxmle.numerics.loop import Status
    from jaxmle.solvers.gauss_newton import GaussNewton, LevenbergMarquardt
    from jaxmle.solvers.gsc import GSC
    from jaxmle.solvers.mm import MM
    from jaxmle.solvers.newton import FisherScoring, Newton
    from jaxmle.solvers.optax import Optax
    from jaxmle.solvers.qlb import QLB
    from jaxmle.solvers.squarem import Squarem
    from jaxmle.studies.bootstrap import bootstrap
    from jaxmle.studies.sampling import sample
    from jaxmle.studies.simulate import simulate
    from jaxmle.studies.study import Study

__all__ = [
    "GSC",
    "MM",
    "PGSC",
    "QLB",
    "Binomial",
    "Data",
    "DataError",
    "Donner",
    "EmpiricalLogit",
    "Firth",
    "FisherScoring",
    "Fit",
    "FitWarning",
    "GaussNewton",
    "GreedyPairs",
    "LevenbergMarquardt",
    "Likelihood",
    "LinearProbit",
    "Link",
    "LogisticDistribution",
    "MinChiSquare",
    "Moments",
    "Multinomial",
    "Newton",
    "Nonlinear",
    "Optax",
    "PooledPairs",
    "ProbabilityPlot",
    "Squarem",
    "Status",
    "Study",
    "Weibull",
    "bootstrap",
    "confint",
    "criterion",
    "datasets",
    "delta",
    "exact_pair",
    "fit",
    "goodness",
    "hessian",
    "hypothesis_test",
    "information",
    "linearised_mean",
    "loglik",
    "pair_table",
    "plot_history",
    "plot_power",
    "plot_study",
    "probit_lines",
    "regress",
    "sample",
    "score",
    "simulate",
]
