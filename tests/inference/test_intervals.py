import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxmle as jm
from tests.cases import *

LOGIT = jm.Binomial()
GROUPED = jm.Data(TABLE.s, TABLE_X, trials=TABLE.m)
CRITICAL = stats.chi2.ppf(0.95, 1)


def critical(fit, data):
    """With an estimated variance, the likelihood ratio at which the F test rejects."""
    if fit.df is None:
        return CRITICAL
    return len(data.y) * np.log1p(stats.f.ppf(0.95, 1, fit.df) / fit.df)


def profile(model, data, **options):
    fit = jm.fit(model, data, **options)
    return fit, np.array(jm.confint(model, data, fit, kind="profile"))


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.thorough
def test_profiles_sandwiches_and_goodness_match_r(link):
    model, expected = jm.Binomial(link), R["inference"][link]
    fit, limits = profile(model, GROUPED)
    close(limits.T, expected["profile"], 1e-3)
    close(jm.fit(model, GROUPED, cov="sandwich").cov, expected["hc0"], 1e-5)
    clustered = jm.Data(TABLE.s, TABLE_X, trials=TABLE.m, cluster=TABLE.g * 10**15 + 1)
    close(jm.fit(model, clustered, cov="sandwich").cov, expected["clustered"], 1e-5)
    close(
        jm.goodness(model, GROUPED, fit),
        [expected[k] for k in ("deviance", "pearson", "df", "aic", "bic")],
    )


@pytest.mark.parametrize(
    ("model", "data", "options"),
    [
        (jm.Donner(), IRAN, {}),
        (jm.Weibull(), jm.Data([1.0, 2.5, 30.0]), {}),
        (FADING, CHLORINE, {"start": [0.3, 0.02]}),
    ],
    ids=["donner", "weibull", "nonlinear"],
)
@pytest.mark.thorough
def test_each_limit_is_where_the_likelihood_ratio_is_critical(model, data, options):
    fit, limits = profile(model, data, **options)
    assert np.all((limits[0] < fit.params) & (fit.params < limits[1]))
    for (_, j), limit in np.ndenumerate(limits):

        def loss(others, j=j, limit=limit):
            return -jm.loglik(model, np.insert(others, j, limit), data)

        found = optimize.minimize(loss, np.delete(fit.params, j), method="Nelder-Mead", tol=1e-6)
        close(2 * (fit.loglik + found.fun), critical(fit, data), 1e-5)


def test_a_profile_stops_at_a_bound():
    data = jm.Data([[10, 0, 10], [10, 0, 10]], design([0, 1]))
    _, limits = profile(jm.Donner(), data)
    close(limits[:, 2], [2 * np.exp(-CRITICAL / 80) - 1, 1])  # at p = 1/2, by symmetry


def test_a_profile_that_is_open_on_one_side():
    x, y = np.arange(1.0, 6), np.array([1.1, 1.9, 3.2, 3.7, 5.0])
    model = jm.Nonlinear(lambda p, x: p[0] * x / (p[1] + x))
    fit, limits = profile(model, jm.Data(y, x), start=[10, 10])
    assert np.all(limits[1] == np.inf)
    shape = x / (limits[0, 1] + x)  # given the second parameter, the first is linear
    least = jm.loglik(model, [shape @ y / (shape @ shape), limits[0, 1]], jm.Data(y, x))
    close(2 * (fit.loglik - least), critical(fit, jm.Data(y)))


def test_a_profile_needs_the_maximum():
    with pytest.raises(ValueError, match="pass that too"):
        jm.confint(
            LOGIT, GROUPED, jm.fit(LOGIT, GROUPED, method=jm.EmpiricalLogit()), kind="profile"
        )
    with pytest.raises(ValueError, match="between 0 and 1"):
        jm.confint(LOGIT, GROUPED, jm.fit(LOGIT, GROUPED), 95)


@pytest.mark.thorough
def test_a_profile_has_derivatives(x64):
    model = jm.Likelihood(lambda rate, y, x: y * jnp.log(rate) - rate)

    def upper(y):
        data = jm.Data(y[None])
        return jm.confint(model, data, jm.fit(model, data, start=1.0), kind="profile").upper

    limit, slope = jax.jit(jax.value_and_grad(upper))(4.0)
    close(2 * (4 * np.log(4 / limit) - 4 + limit), CRITICAL)
    close(slope, np.log(limit / 4) / (1 - 4 / limit))


@pytest.mark.parametrize("link", LINKS[:3])
def test_firth_matches_brglm2(link):
    agrees_with_r(jm.fit(jm.Binomial(link), GROUPED, penalty=jm.Firth()), R["firth"][link], 1e-5)


def test_firth_under_separation_with_its_penalised_profile():
    fit, limits = profile(LOGIT, SEPARATED, penalty=jm.Firth())
    agrees_with_r(fit, R["firth_separated"], 1e-5)

    def loss(intercept, slope):
        p = special.expit(SEPARATED.X @ [intercept, slope])
        penalty = np.linalg.slogdet(SEPARATED.X.T * p * (1 - p) @ SEPARATED.X)[1] / 2
        return -stats.bernoulli.logpmf(SEPARATED.y, p).sum() - penalty

    slope = limits[0, 1]
    least = optimize.minimize_scalar(loss, (-3, -1), args=(slope,)).fun
    close(2 * (least - loss(*fit.params)), CRITICAL)


def test_a_ridge_is_differentiable_in_its_strength(x64):
    X, y = TABLE_X, TABLE.y.to_numpy()

    def estimate(strength):
        return jm.fit(LOGIT, jm.Data(y, X), penalty=lambda b: strength * b @ b / 2).params

    params, slope = jax.jit(lambda s: jax.jvp(estimate, (s,), (1.0,)))(3.0)
    p = special.expit(X @ params)
    close((y - p) @ X, 3 * params)
    close(slope, -np.linalg.solve(X.T * p * (1 - p) @ X + 3 * np.eye(3), params))


def test_an_empty_row_counts_in_no_degrees_of_freedom():
    data = jm.Data([1, 4, 0, 8], design([1, 2, 3, 4]), trials=[10, 10, 0, 10])
    assert jm.goodness(LOGIT, data, jm.fit(LOGIT, data)).df == 1
