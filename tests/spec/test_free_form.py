"""`Likelihood` and `Nonlinear` beyond independent rows of floats."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental.ode import odeint
from jax.scipy.stats import norm
from scipy import optimize, stats

import jaxmle as jm
from tests import users
from tests.cases import *

RISING = jm.Nonlinear(lambda p, t: p["a"] * (1 - jnp.exp(-p["b"] * t)))
START = {"a": 20.0, "b": 0.5}


@pytest.mark.thorough
def test_a_hundred_thousand_resamples_and_their_gradient(x64):
    waits = example("datasets", "faithful").waiting.to_numpy(float)[:40]
    resamples = np.random.default_rng(0).choice(waits, (100_000, 40))
    model = jm.Likelihood(users.normal, lower={"sd": 0.0})

    def total(ys):
        fits = jax.vmap(lambda y: jm.fit(model, jm.Data(y), start={"mean": 70.0, "sd": 10.0}))(ys)
        return fits.params["sd"].sum(), fits

    slopes, fits = jax.jit(jax.grad(total, has_aux=True))(resamples)
    mean, sd = resamples.mean(axis=1, keepdims=True), resamples.std(axis=1, keepdims=True)
    assert not fits.status.any()
    close([fits.params["mean"], fits.params["sd"]], [mean[:, 0], sd[:, 0]], 1e-9)
    close(slopes, (resamples - mean) / (40 * sd), 1e-7, 1e-10)


def test_an_autoregression_matches_arima():
    data, expected = jm.Data(example("datasets", "lh").value), EXAMPLES["arima"]
    model = jm.Likelihood(users.autoregression, whole=True)
    fit = jm.fit(model, data, start={"mean": 2.0, "phi": 0.0, "sd": 1.0})
    close([fit.params["phi"], fit.params["mean"]], expected["params"], 1e-5)
    close([fit.params["sd"] ** 2, fit.loglik], [expected["variance"], expected["loglik"]], 1e-5)
    close([fit.stderr["phi"], fit.stderr["mean"]], expected["stderr"], 1e-3)  # R differences
    close(jm.goodness(model, data, fit).bic, 3 * np.log(48) - 2 * expected["loglik"])
    with pytest.raises(ValueError, match="cannot be resampled"):
        jm.bootstrap(0, model, data, fit, replications=5, kind="cases")
    with pytest.raises(ValueError, match="one contribution for each of the 48 rows"):
        jm.fit(jm.Likelihood(lambda p, y, X: p * y[1:], whole=True), data, start=1.0)


def test_a_partial_likelihood_matches_coxph():
    def breslow(b, time, X):
        risk = X["covariates"].astype(float) @ b
        at_risk = jax.nn.logsumexp(
            jnp.where(time[None, :] >= time[:, None], risk[None, :], -jnp.inf), 1
        )
        return jnp.where(X["died"] == 1, risk - at_risk, 0.0)

    frame = lung()
    data = jm.Data(frame.time, {"covariates": frame[["age", "sex"]], "died": frame.died})
    agrees_with_r(jm.fit(jm.Likelihood(breslow, whole=True), data, start=[0, 0]), EXAMPLES["cox"])


def test_garch_has_the_sandwich_of_a_numpy_computation():
    returns = 100 * np.diff(np.log(example("datasets", "EuStockMarkets").DAX.to_numpy()))[:600]

    def garch(p, y, X):
        def step(variance, value):
            return p[0] + p[1] * value**2 + p[2] * variance, variance

        return norm.logpdf(y, 0, jnp.sqrt(jax.lax.scan(step, jnp.var(y), y)[1]))

    def by_hand(p):
        variances = [returns.var()]
        for value in returns[:-1]:
            variances.append(p[0] + p[1] * value**2 + p[2] * variances[-1])
        return stats.norm.logpdf(returns, 0, np.sqrt(variances))

    model = jm.Likelihood(garch, whole=True, lower=0.0)
    fit = jm.fit(model, jm.Data(returns), start=[0.1, 0.1, 0.8], cov="sandwich")
    scores = differences(by_hand, fit.params, 1e-6)
    bread = np.linalg.inv(
        differences(lambda p: differences(by_hand, p, 1e-5).sum(axis=0), fit.params, 1e-5)
    )
    close(scores.sum(axis=0), 0, atol=1e-4)
    close(fit.cov, bread @ scores.T @ scores @ bread, 1e-3)


def test_an_interval_may_end_at_infinity():
    def interval(rate, y, x):
        last = jnp.isinf(y[1])
        return -rate * y[0] + jnp.where(
            last, 0, jnp.log(-jnp.expm1(-rate * jnp.where(last, 1, y[1] - y[0])))
        )

    data = jm.Data([[0, 1], [0, 1], [1, np.inf]])
    close(jm.fit(jm.Likelihood(interval), data, start=1.0).params, np.log(3))  # exp(-rate) = 1/3
    with pytest.raises(jm.DataError, match=r"X\['z'\] must be finite, but has nan in row 1"):
        jm.fit(jm.Likelihood(interval), jm.Data(data.y, {"z": [0, np.nan, 1]}), start=1.0)


def test_hypotheses_by_name_and_a_fit_as_the_start():
    y = np.array([61.0, 66, 70, 59, 72, 68])
    model, data = jm.Likelihood(users.normal), jm.Data(y)
    fit = jm.fit(model, data, start={"mean": 60.0, "sd": 3.0})
    null = jm.fit(model, data, start=fit, constraint="mean = 65")
    close([null.params["mean"], null.params["sd"] ** 2], [65, np.mean((y - 65) ** 2)])
    tests = jm.hypothesis_test(model, data, "mean = 65", start=fit)
    close(tests.lr.statistic, 6 * np.log(np.mean((y - 65) ** 2) / y.var()))
    both = jm.fit(model, data, start=fit, constraint="mean = 6.5e1, 2 * sd - mean / 13 = -1")
    close(both.params["sd"], 2)


@pytest.mark.parametrize("hill", [0.8, 1.0, 1.2])
def test_a_power_of_zero_has_its_derivatives(hill):
    model = jm.Nonlinear(lambda p, x: p[0] + (p[1] - p[0]) / (1 + (x / p[2]) ** p[3]))
    data = jm.Data([101, 98, 96, 88, 70, 42, 21, 9, 6], [0, 0, 0.1, 0.3, 1, 3, 10, 30, 100])
    fit = jm.fit(model, data, start=[0, 100, 2, hill])
    close(fit.params, [4.17627, 99.57167, 2.089238, 1.040912], 2e-6)  # R's nls


def test_a_time_of_zero_in_a_likelihood_and_a_parameter_at_zero():
    def log_prob(p, y, x):
        return jnp.log(jnp.exp(-((y[0] / p[0]) ** p[1])) - jnp.exp(-((y[1] / p[0]) ** p[1])))

    ends = np.array([[0, 1], [0, 2], [1, 3], [2, 4], [1, 2], [3, 7.0]])
    shape, _, scale = stats.weibull_min.fit(stats.CensoredData(interval=ends), floc=0)
    close(
        jm.fit(jm.Likelihood(log_prob), jm.Data(ends), start=[2, 0.8]).params, [scale, shape], 1e-3
    )
    close(jm.hessian(jm.Likelihood(lambda p, y, x: p**2.0 + p**1.0), 0.0, jm.Data([0])), 2)


@pytest.mark.thorough
def test_an_ode_is_fitted_by_reverse_mode():
    def solved(p, y, X):
        path = odeint(lambda level, t, rate: -rate * level, p[0], X, p[1], rtol=1e-11, atol=1e-11)
        return -((y - path) ** 2) / 2

    with jax.numpy_dtype_promotion("standard"):
        fit = jm.fit(jm.Likelihood(solved, whole=True), DECAY, start=[4.0, 0.5])
    close(fit.params, [5.0576651, 0.3101521])  # R's nls on the closed form


def test_nonlinear_uses_t_and_f_as_nls_does(x64):
    fit, expected = jm.fit(RISING, bod(), start=START), EXAMPLES["nls"]
    assert f" {expected['p'][1]:.2g}" in str(fit)
    tests = jm.hypothesis_test(RISING, bod(), "b = 1", start=fit)
    close(tests.lr.pvalue, expected["f_p"])
    close(tests.wald.pvalue, 2 * stats.t.sf((1 - fit.params["b"]) / fit.stderr["b"], 4))
    upper = fit.params["b"] + stats.t.ppf(0.975, 4) * fit.stderr["b"]
    close(jm.confint(RISING, bod(), fit).upper["b"], upper)
    close(jax.jit(lambda fit: jm.confint(RISING, bod(), fit))(fit).upper["b"], upper)
    close(
        [side["b"] for side in jm.confint(RISING, bod(), fit, kind="profile")],
        expected["profile_b"],
    )


def test_precisions_are_the_weights_of_nls():
    fit = jm.fit(RISING, bod().replace(precision=1 / bod().X), start=START)
    expected = EXAMPLES["nls"]["weighted"]
    close([*fit.params.values(), *fit.stderr.values()], expected["params"] + expected["stderr"])
    close(fit.loglik, expected["loglik"])
    with pytest.warns(jm.FitWarning, match="precision="):
        jm.fit(RISING, bod().replace(weights=1 / bod().X), start=START)


@pytest.mark.parametrize("method", [None, jm.GaussNewton(), jm.Newton()], ids=repr)
@pytest.mark.parametrize("most", [0.4, 0.6])
def test_nonlinear_bounds_match_scipy(method, most):
    fit = jm.fit(
        jm.Nonlinear(RISING.f, upper={"b": most}), bod(), start={"a": 9.0, "b": 0.1}, method=method
    )
    peer = optimize.least_squares(
        lambda p: bod().y - p[0] * (1 - np.exp(-p[1] * bod().X)),
        [9, 0.1],
        bounds=(-np.inf, [np.inf, most]),
        ftol=1e-15,
        xtol=1e-15,
    )
    assert fit.status == (jm.Status.BOUNDARY if most < 0.5 else jm.Status.CONVERGED)
    close([*fit.params.values()], peer.x)


@pytest.mark.parametrize("name", ["warm-up", "accumulating"])
def test_an_optimizer_may_wait(name):
    warming = optax.adam(optax.warmup_constant_schedule(0.0, 0.1, 10))
    optimizer = warming if name == "warm-up" else optax.MultiSteps(optax.sgd(1.0), 3)
    fit = jm.fit(jm.Binomial(), BASE, method=jm.Optax(optimizer), start=[0, 0], history=True)
    close(fit.params, BASE_LOGIT, 1e-5)
    close(fit.history.params[1], 0, atol=1e-15)  # the wait is not taken for a failure


@pytest.mark.thorough
def test_a_thousand_parameters_from_zeros():
    groups = np.repeat(np.arange(595), 7)
    y = np.random.default_rng(0).normal(groups % 5, 1 + groups % 2).reshape(595, 7)

    def log_prob(p, y, x):
        return norm.logpdf(y, p["mean"][x["group"]], jnp.exp(p["log_sd"][x["group"]]))

    start = {"mean": np.zeros(595), "log_sd": np.zeros(595)}
    fit = jm.fit(jm.Likelihood(log_prob), jm.Data(y.ravel(), {"group": groups}), start=start)
    close([fit.params["mean"], np.exp(fit.params["log_sd"])], [y.mean(axis=1), y.std(axis=1)], 1e-7)
