import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxmle as jm
from tests.cases import *

SAMPLE = np.random.default_rng(0).normal(3, 2, 25)


def normal(params, y, x):
    return jax.scipy.stats.norm.logpdf(y, params["mean"], params["sd"])


def probit(params, y, x):
    return jax.scipy.stats.norm.logcdf((2 * y - 1) * (x @ params))


def logit(params, y, x):
    return jax.nn.log_sigmoid((2 * y - 1) * (x @ params))


@pytest.mark.parametrize("start", [(0.0, 1.0), (100.0, 1e-3), (-50.0, 1e3)])
@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_pytree_parameters_reach_the_normal_closed_form(start, unit):
    model, y = jm.Likelihood(normal, lower={"sd": 0.0}), SAMPLE * unit
    fit = jm.fit(model, jm.Data(y), start={"mean": start[0] * unit, "sd": start[1] * unit})
    close([fit.params["mean"], fit.params["sd"]], [y.mean(), y.std()], 1e-9)
    close([fit.stderr["mean"], fit.stderr["sd"]], y.std() / np.sqrt([25, 50]))
    assert "mean" in str(fit)


def test_a_binding_bound_gives_the_constrained_optimum():
    model = jm.Likelihood(normal, upper={"mean": 1.0, "sd": None})
    fit = jm.fit(model, jm.Data(SAMPLE), start={"mean": 0.0, "sd": 1.0})
    assert fit.status == jm.Status.BOUNDARY
    assert fit.params["mean"] == 1.0
    close(fit.params["sd"], np.sqrt(np.mean((SAMPLE - 1) ** 2)))
    assert np.isnan(fit.stderr["mean"])


def squares(params, y, x):
    return -((y - x @ params) ** 2) / 2


@pytest.mark.parametrize("seed", range(25))
def test_many_correlated_bounds_match_scipys_bounded_least_squares(seed):
    rng = np.random.default_rng(seed)
    X, y = rng.normal(size=(20, 5)) + 3 * rng.normal(size=(20, 1)), 3 * rng.normal(size=20)
    fit = jm.fit(jm.Likelihood(squares, lower=0.0, upper=0.5), jm.Data(y, X), start=rng.random(5))
    close(fit.params, optimize.lsq_linear(X, y, (0, 0.5), "bvls").x, atol=1e-8)


def test_support_gives_the_expected_information_of_glm():
    model, data = jm.Likelihood(probit, support=[0, 1]), jm.Data(TABLE.y, TABLE_X, weights=TABLE.w)
    fit = jm.fit(model, data, start=[0, 0, 0], method=jm.FisherScoring())
    eta = TABLE_X @ fit.params
    weights = data.weights * stats.norm.pdf(eta) ** 2 / (stats.norm.cdf(eta) * stats.norm.sf(eta))
    close(fit.cov, np.linalg.inv(TABLE_X.T * weights @ TABLE_X))
    with pytest.raises(jm.DataError, match="support, but has 2 in row 1"):
        jm.fit(model, jm.Data([0, 2], [[1], [1]]), start=[0.0])


def test_separation_is_seen_in_a_users_model():
    with pytest.warns(jm.FitWarning, match="UNBOUNDED"):
        jm.fit(jm.Likelihood(logit), SEPARATED, start=[0, 0])


def test_timestamps_and_calendar_years_are_ordinary_input():
    model, year = jm.Likelihood(logit), 2010 + BASE_X
    fit = jm.fit(model, jm.Data(BASE_Y, design(1.7e9 + 60 * BASE_X)), start=[0, 0])
    close(
        [fit.loglik, 60 * fit.params[1], 60 * fit.stderr[1]],
        [BASE_LOGLIK, BASE_LOGIT[1], 0.2147502],
    )
    close(
        jm.fit(model, jm.Data(BASE_Y, design(year, year**2, year**3)), start=[0] * 4).loglik,
        -6.5919947,
    )
    with pytest.warns(jm.FitWarning):
        jm.fit(model, SEPARATED.replace(X=design(1.7e9 + 60 * BASE_X)), start=[0, 0])


def test_a_saddle_is_not_convergence():
    model = jm.Likelihood(lambda p, y, x: -((y - p[0] * p[1]) ** 2))
    with pytest.warns(jm.FitWarning, match="SINGULAR"):
        jm.fit(model, jm.Data([1.0, 2.0]), start=[0, 0])


def test_an_impossible_start_is_reported():
    with pytest.warns(jm.FitWarning, match="NOT_FINITE"):
        jm.fit(jm.Likelihood(normal), jm.Data(SAMPLE), start={"mean": 0.0, "sd": 0.0})


def test_a_captured_value_that_changes_is_not_stale():
    shift = 0.0
    model = jm.Likelihood(lambda mean, y, x: -((y + shift - mean) ** 2))
    close(jm.fit(model, jm.Data([1, 3]), start=0.0).params, 2)
    shift = 5.0
    close(jm.fit(model, jm.Data([1, 3]), start=0.0).params, 7)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="start="):
        jm.fit(jm.Likelihood(normal), jm.Data(SAMPLE))
    with pytest.raises(ValueError, match="one number for one row"):
        jm.fit(jm.Likelihood(lambda p, y, x: p * jnp.ones(2)), jm.Data(SAMPLE), start=1.0)
    with pytest.raises(ValueError, match="lower does not match"):
        jm.fit(jm.Likelihood(normal, lower={"s": 0}), jm.Data(SAMPLE), start={"mean": 0, "sd": 1})
    with pytest.raises(ValueError, match="These can: Newton"):
        jm.fit(jm.Likelihood(logit), BASE, start=[0, 0], method=jm.FisherScoring())
