"""Censoring, truncation, hurdles and their distributions. `wrappers.R` made R's values."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxmle as jm
from tests import users
from tests.cases import *

R = json.loads(Path(__file__).with_name("wrappers.json").read_text())
FRAME = pd.DataFrame(R["data"])


class Counts(users.Counts):
    discrete = True


@pytest.mark.parametrize(
    ("name", "formula", "model", "options"),
    [
        ("weibull", "low + high ~ x", jm.Censored(jm.Weibull()), {}),
        ("lognormal", "low + high ~ x", jm.Censored(jm.LogNormal()), {}),
        ("loglogistic", "low + high ~ x", jm.Censored(jm.LogLogistic()), {}),
        ("hurdle", "count ~ x", jm.Hurdle(jm.NegativeBinomial()), {"formulas": {"zero": "z"}}),
        ("positive", "count ~ x", jm.Truncated(Counts(), 0), {}),
        ("beta", "share ~ x", jm.Beta(), {}),
        ("betabinomial", "wins ~ x", jm.BetaBinomial(), {"trials": "n"}),
    ],
)
@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:these residuals are ranks.*row 13")  # a 13, at a mean of 4
def test_fits_are_rs(name, formula, model, options):
    result = jm.regress(formula, FRAME[FRAME["count"] >= (name == "positive")], model, **options)
    close([result.loglik, *result.params[:2]], R[name], 1e-4)
    assert stats.kstest(result.residuals("quantile"), "norm").pvalue > 1e-3


@pytest.mark.parametrize(
    "family",
    [
        jm.Beta(),
        jm.BetaBinomial(),
        jm.LogNormal(),
        jm.LogLogistic(),
        pytest.param(jm.Hurdle(jm.Poisson()), marks=pytest.mark.optimised),
        jm.Hurdle(jm.Gamma()),
        pytest.param(jm.Truncated(jm.Poisson(), 3, 20), marks=pytest.mark.optimised),
        jm.Truncated(jm.Normal(), -1, 2.5),
        jm.Truncated(jm.Weibull(), "entry"),
        jm.Censored(jm.Truncated(jm.LogNormal(), 0.3)),
    ],
    ids=repr,
)
@pytest.mark.thorough
def test_each_is_consistent_with_itself(family):
    jm.check(family)


def gamma_tails(y, mu, shape):
    return [
        mpmath.gammainc(shape, *ends, regularized=True)
        for ends in [(0, y * shape / mu), (y * shape / mu,)]
    ]


def beta_tails(a, b, x):
    return [mpmath.betainc(*own, regularized=True) for own in [(a, b, 0, x), (b, a, 0, 1 - x)]]


@pytest.mark.parametrize(
    ("family", "exact", "points"),
    [
        (jm.Gamma(), gamma_tails, [(1e-9, 2, 0.2), (3, 2, 0.05), (2.01, 2, 4000), (900, 2, 3)]),
        (jm.Poisson(), lambda y, mu: gamma_tails(mu, y + 1, y + 1)[::-1], [(0, 900), (400, 2)]),
        (
            jm.NegativeBinomial(),
            lambda y, mu, d: beta_tails(1 / d, y + 1, 1 / (1 + d * mu)),
            [(2, 300, 0.01), (500, 3, 4), (4, 4, 0.5)],
        ),
        (
            jm.Beta(),
            lambda y, mu, phi: beta_tails(mu * phi, (1 - mu) * phi, mpmath.mpf(y)),
            [(1e-8, 0.3, 0.5), (0.999, 0.3, 700)],
        ),
    ],
)
@pytest.mark.thorough
def test_tails_and_their_second_derivatives_are_mpmaths(family, exact, points, x64):
    def tails(last, y, *others):
        values = dict(zip(family.parameters, [*others, last], strict=True))
        return jnp.stack(family.call("log_tails", y, **values))

    both = jax.jit(lambda *at: (tails(*at), jax.hessian(tails)(*at)))
    with mpmath.workdps(60):
        for *others, last in points:
            values, curvatures = both(*map(jnp.float64, [last, *others]))
            side = int(np.argmin(values))

            def smaller(last, others=others, side=side):
                return mpmath.log(exact(*map(mpmath.mpf, others), mpmath.mpf(last))[side])

            close(values[side], float(smaller(last)), 1e-9)
            close(curvatures[side], float(mpmath.diff(smaller, last, 2, h=1e-12)), 1e-6, 1e-14)


def test_a_narrow_interval_in_a_tail_keeps_its_digits():
    for width in (1e-11, 1e-6, 1e-2):
        with mpmath.workdps(60):
            exact = mpmath.log(mpmath.ncdf(-30) - mpmath.ncdf(-mpmath.mpf(30 + width)))
        found = jm.loglik(jm.Censored(jm.Normal()), [0, 1], jm.Data([[30, 30 + width]]))
        close(found, float(exact), 1e-12)


@pytest.mark.thorough
def test_delayed_entry_is_a_conditional_likelihood():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=600), "entry": rng.choice([0, 1, 2.0], 600)})
    time = np.exp(1 + frame.x / 2) * rng.weibull(1.5, 600)
    frame = frame.assign(t=np.minimum(time, 5), died=time < 5)[time > frame.entry]
    result = jm.regress("t ~ x", frame, jm.Truncated(jm.Weibull(), "entry"), event="died")

    def loss(b):
        law = stats.weibull_min(b[2], scale=np.exp(b[0] + b[1] * frame.x))
        own = np.where(frame.died, law.logpdf(frame.t), law.logsf(frame.t))
        return -np.sum(own - law.logsf(frame.entry))

    close(
        result.params,
        optimize.minimize(loss, [1, 0, 1], bounds=[(0, 2), (0, 2), (1, 2)], tol=1e-13).x,
        1e-4,
    )  # SciPy
    close(result.table().hazard_ratio["x"], np.exp(-result.params["shape"] * result.params["x"]))
    ends = frame.assign(high=frame.t.where(frame.died))
    for model in (jm.Censored(result.model), jm.Truncated(jm.Censored(jm.Weibull()), "entry")):
        close(jm.regress("t + high ~ x", ends, model).loglik, result.loglik)
    close(result.simulate(0, replications=200).to_frame()["mean"], result.params, 0.04)
    # Kaplan-Meier's steps follow the curve only if they allow for the entry.
    curve, steps = result.plot(kind="survival").lines
    close(np.interp(curve.get_xdata(), *steps.get_data()), curve.get_ydata(), atol=0.06)


@pytest.mark.parametrize(
    ("model", "y", "words"),
    [
        (jm.Censored(jm.Normal()), [[1, 2], [4, 3]], "low end first.* row 1"),
        (jm.Censored(jm.Normal()), [[1, np.inf], [4, np.nan]], "open above in every row"),
        (jm.Censored(jm.Normal()), [1, 2], "shape"),
        (jm.Truncated(jm.Poisson(), 0), [1, 0], "above 0, where it is truncated.* row 1"),
        (jm.Hurdle(jm.Ordinal(3)), [0, 1, 7], "support"),
    ],
)
def test_bad_responses_are_named(model, y, words):
    with pytest.raises(jm.DataError, match=words):
        jm.fit(model, jm.Data(y))


def test_what_a_wrapper_cannot_do_is_refused_by_name():
    with pytest.raises(TypeError, match="log_cdf or log_survival"):
        jm.Censored(jm.Multinomial(3))
    with pytest.raises(TypeError, match=r"Censored\(Hurdle"):
        jm.Hurdle(jm.Censored(jm.Poisson()))
    with pytest.raises(ValueError, match="generator"):
        jm.sample(0, jm.Censored(jm.Normal()), [0, 1], 5)
