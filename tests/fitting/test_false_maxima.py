"""Points that look like a maximum and are not, and fits that must not hold up their batch."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import stats

import jaxmle as jm
from tests.cases import *

SAMPLE = jm.Data([1.2, 3.4, -0.5, 2.2, 7.1, 2.9, 0.3, 4.4, 2.5])


def test_an_infinite_derivative_of_a_power_is_no_maximum():
    class Power(jm.Family):
        parameters = {"mu": jm.Real(), "s": jm.Positive()}

        def log_prob(self, y, mu, s):
            return -(abs((y - mu) / s) ** 1.5) - jnp.log(s)

    printed(jm.fit(Power(), jm.Data([1, 2, 4, 5, 8])).params[0], "3.984462")  # SciPy
    root = jm.Likelihood(lambda p, y, x: stats.norm.logpdf(y, p**0.5), lower=0)
    close(jm.fit(root, SAMPLE, start=0.0).params, SAMPLE.y.mean() ** 2)
    assert jm.fit(root, jm.Data(-SAMPLE.y), start=0.0).status == jm.Status.BOUNDARY


@pytest.mark.thorough
def test_an_odds_ratio_that_goes_to_zero_has_no_estimate():
    x, y = [-3, 3, -3, 0, -3, -1, 0, -1, -1, -3, -3, -3], [0, 1, 1, 0, 1, 0, 1, 0, 0, 1, 1, 0]
    with pytest.warns(jm.FitWarning, match="UNBOUNDED.*odds_ratio"):
        jm.regress("y ~ x", {"x": x, "y": y, "id": np.arange(12) // 2}, jm.Palmgren(), subject="id")
    # Where no pair agrees, the likelihood falls as the odds ratio rises.
    rng = np.random.default_rng(0)
    first, xs = rng.integers(0, 2, (60, 6)), rng.integers(-3, 4, (60, 6, 2))
    sets = np.stack([first, 1 - first], -1), np.stack([np.ones_like(xs), xs], -1)
    with pytest.warns(jm.FitWarning, match="60 of 60"):
        jm.fit_many(jm.Palmgren(), lambda own: jm.Data(*own), sets)


@pytest.mark.thorough
def test_a_curved_ridge_is_singular():
    frame = {"y": [1, 2, 3, 7, 8, 9, 4, 5, 6, 12, 13, 14], "id": range(12)}
    with pytest.raises(jm.DataError, match="random intercept cannot be identified"):
        jm.regress("y ~ 1 + (1 | id)", frame, jm.Normal())
    # A penalty on the sds may identify them, so it is fitted. This one is flat on the ridge.
    with pytest.warns(jm.FitWarning, match="SINGULAR.*sigma and sd"):
        model, penalty = jm.RandomIntercept(jm.Normal(), 1), lambda b: (b[1:] @ b[1:]) / 1e12
        jm.regress("y ~ 1 + (1 | id)", frame, model, penalty=penalty)
    circle = jm.Likelihood(lambda p, y, x: stats.norm.logpdf(y, p[0] ** 2 + p[1] ** 2))
    ys = np.random.default_rng(0).normal(3, 1, (100, 9))
    with pytest.warns(jm.FitWarning, match="100 of 100"):
        jm.fit_many(circle, jm.Data, ys, start=[0.3, 1.0])


@pytest.mark.thorough
def test_an_effect_for_each_row_is_fitted_where_the_rows_own_variance_is_known():
    y, model = np.array([1, 2, 3, 7, 8, 9, 4, 5, 6, 12, 13, 14]), jm.RandomIntercept(jm.Normal(), 1)
    data = jm.Data(y, np.ones((12, 1)), group=np.arange(12), precision=np.full(12, 0.5))
    fit = jm.fit(model, data, constraint="sigma = 1")
    close(fit.params, [y.mean(), 1, (y.var() - 2) ** 0.5])  # the variances add
    with pytest.raises(jm.DataError, match="only one group"):
        jm.fit(model, data.replace(group=np.zeros(12)))


@pytest.mark.thorough
def test_an_sd_of_zero_is_kept_only_if_nothing_inside_is_higher(x64):
    y = [-0.669, -0.011, 0.63, -0.124, -0.61, -0.452, -0.909, 0.176, 0.094, -0.06, 0.704, 1.776]
    x = [0.464, -0.424, -0.722, 0.033, 0.138, 0.256, 0.372, -0.118, -1.925, -1.115, -0.826, 1.697]
    data = jm.Data(y, design(x), group=[0, 0, 0, 0, 1, 1, 2, 2, 2, 2, 3, 4])
    model = jm.RandomIntercept(jm.Normal(), 1)
    for fit in (jm.fit(model, data), jax.jit(lambda data: jm.fit(model, data))(data)):
        printed([fit.params[1], fit.params[3], fit.loglik], "-0.3198 0.9597 -11.6747")  # lmer


def grades():
    rng = np.random.default_rng(2)
    frame = pd.DataFrame({"s": np.repeat(list("abcd"), 30), "x": rng.normal(size=120)})
    return frame.assign(o=np.digitize(frame.x + rng.normal(size=120), [-1, 0, 1]))


@pytest.mark.thorough
def test_an_empty_class_ends_its_fit_soon_and_is_named():
    frame = grades()
    frame.loc[(frame.s == "c") & (frame.o == 1), "o"] = 2
    with pytest.warns(jm.FitWarning, match="In s c, UNBOUNDED.*class 1 is empty"):
        result = jm.regress("o ~ x", frame, jm.Ordinal(), by="s")
    with pytest.warns(jm.FitWarning, match="class 1 is empty"):
        assert result["c"].fit.steps < 20
    assert result.converged.tolist() == [True, True, False, True]


def test_a_class_with_no_weight_is_no_class():
    frame = grades()
    weighted = jm.regress("o ~ x", frame.assign(w=frame.o != 1), jm.Ordinal(), weights="w")
    close(weighted.table()[:1], jm.regress("o ~ x", frame[frame.o != 1], jm.Ordinal()).table()[:1])


@pytest.mark.thorough
def test_each_group_gets_what_it_would_get_alone():
    sound = pd.DataFrame({"y": BASE_Y, "x": BASE_X, "family": np.arange(12) // 2})
    outlier = pd.DataFrame({"y": [1.0], "x": [1e8], "family": [9]})
    parts = {
        "empty": sound.assign(y=np.nan),
        "infinite": sound.assign(x=sound.x.replace(3, np.inf)),
        "negative": sound.assign(y=[-1, *BASE_Y[1:]]),
        "one cluster": sound.assign(family=0),
        "outlier": pd.concat([sound, outlier]),
        "sound": sound,
    }
    frame = pd.concat(parts, names=["site"]).reset_index()
    words = "empty, no row is complete.*x must be finite.*-1 in row 24.*one cluster.*too few indep"
    with pytest.warns(jm.FitWarning, match=words):
        result = jm.regress("y ~ x", frame, cluster="family", by="site")
    assert result.groups.status.tolist() == ["INVALID_DATA"] * 3 + ["CONVERGED"] * 3
    close(result.params[3:], [BASE_LOGIT] * 3)
    with pytest.raises(jm.DataError, match="must not be negative"):
        jm.regress("y ~ x", frame.assign(y=-1, x=frame.index), by="site")


def test_many_fits_get_the_second_attempt():
    xs = [np.append(BASE_X, last) for last in (1e8, 1e3)]
    y = np.append(BASE_Y, 1)
    many = jm.fit_many(jm.Binomial(), lambda X: jm.Data(y, X), np.stack([design(x) for x in xs]))
    close(many.fits.params, [BASE_LOGIT] * 2)


AWKWARD = {
    "binomial": (jm.Binomial("cloglog"), [-1.0, 1.0]),
    "multinomial": (jm.Multinomial(3), [[0.0, 1.0], [-1.0, 0.5]]),
    "ordinal": (jm.Ordinal(4), [1.0, -1.0, -0.6, 1.0]),
    "poisson": (jm.Poisson(), [-1.0, 0.7]),
    "negative binomial": (jm.NegativeBinomial(), [0.0, 0.5, 0.5]),
    "zero-inflated": (jm.ZeroInflated(jm.Poisson()), [0.3, 0.5, 0.3]),
    "normal": (jm.Normal(), [0.0, 0.2, 0.3]),
    "gamma": (jm.Gamma(), [1.0, 0.2, 0.7]),
    "weibull": (jm.Weibull(), [1.0, 0.2, 0.8]),
    "logistic": (jm.LogisticDistribution(), [0.0, 0.2, 0.2]),
    "donner": (jm.Donner(), [0.0, 0.5, 0.5]),
    "palmgren": (jm.Palmgren(), [0.0, 0.5, 0.3]),
    "beta": (jm.Beta(), [0.0, 0.3, 3.0]),
    "beta-binomial": (jm.BetaBinomial(), [0.0, 0.5, 0.2]),
    "log-normal": (jm.LogNormal(), [0.5, 0.2, 0.6]),
    "log-logistic": (jm.LogLogistic(), [0.5, 0.2, 2.0]),
    "hurdle": (jm.Hurdle(jm.Poisson()), [0.3, 0.3, 0.3]),
    "truncated": (jm.Truncated(jm.Normal(), 0), [1.0, 0.2, 1.0]),
    "censored": (jm.Censored(jm.Normal()), [0.0, 0.2, 0.6]),
    "random intercept": (jm.RandomIntercept(jm.Poisson(), 3), [0.0, 0.3, 0.6]),
}
COLUMNS = {"beta-binomial": {"trials": 4.0}, "random intercept": {"group": np.arange(7) // 2}}
ROUNDED = ("normal", "gamma", "weibull", "logistic", "log-normal", "log-logistic", "truncated")


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.thorough
def test_whatever_is_called_converged_is_a_local_maximum(name, x64):
    """Few rows, ties and rare outcomes. The check is on values of the log-likelihood alone."""
    (model, truth), rng, count, rows = AWKWARD[name], np.random.default_rng(0), 40, 7
    x = rng.integers(-3, 4, (count, rows)).astype(float)
    Xs = x[..., None] if name == "ordinal" else np.stack([np.ones_like(x), x], -1)
    keys = jax.random.split(jax.random.key(0), count)

    def data(y, X):
        return jm.Data(y, X, **COLUMNS.get(name, {}))

    law = model.family if name == "censored" else model
    ys = jax.jit(jax.vmap(lambda key, X: jm.sample(key, law, truth, data(None, X)).y))(keys, Xs)
    ys = np.ceil(ys) if name in ROUNDED else np.asarray(ys)
    ys = np.stack([np.floor(ys), np.ceil(ys)], -1) if name == "censored" else ys
    fits = jax.jit(jax.vmap(lambda y, X: jm.fit(model, data(y, X))))(ys, Xs)
    logliks = jax.jit(jax.vmap(lambda at, y, X: jm.loglik(model, at, data(y, X)), (0, None, None)))
    assert fits.steps.max() <= 200
    assert fits.converged.sum() >= 5
    for i in range(count):
        with warnings.catch_warnings(action="ignore"):
            fit = jm.fit(model, data(ys[i], Xs[i]))
        assert fit.converged == fits.converged[i]
        if not fit.converged:
            continue
        errors = np.nan_to_num(fit.stderr, nan=0.1)
        close((fit.params - fits.params[i]) / errors, 0, atol=1e-5)
        assert 1e-4 < errors.min() <= errors.max() < 1e4
        steps = np.concatenate(
            [size * rng.normal(size=(20, *errors.shape)) for size in (1e-4, 1e-2)]
        )
        # A constant also moves by factors, which finds a rise towards an open bound.
        scaled = [
            fit.params * np.append(np.ones(errors.size - 1), k).reshape(errors.shape)
            for k in (0.9, 1.1)
        ]
        around = logliks(np.concatenate([fit.params + steps * errors, scaled]), ys[i], Xs[i])
        assert np.nanmax(around) <= fit.loglik + 1e-11
