import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import special

from jaxmle.numerics.logs import gumbel_logs, logistic_logs, normal_logs
from jaxmle.numerics.vectorised import log, log1p, log_factorial, sigmoid
from tests.cases import close


def log_ncdf(x):
    return mp.log(mp.ncdf(x)) if x < 0 else mp.log1p(-mp.ncdf(-x))


def log_gumbel(x):
    return mp.log(-mp.expm1(-mp.exp(x))) if x < 0 else mp.log1p(-mp.exp(-mp.exp(x)))


MIDDLE = [-30, -20.1, -8.1, -7.9, -4.1, -2.6, -2.4, -0.3, 0, 1e-9, 0.7, 3, 6]
CASES = [
    (logistic_logs, 0, lambda x: -mp.log1p(mp.exp(-x)), [-600, *MIDDLE, 40, 600]),
    (logistic_logs, 1, lambda x: -mp.log1p(mp.exp(x)), [-600, *MIDDLE, 40, 600]),
    (normal_logs, 0, log_ncdf, [-1e4, -300, *MIDDLE, 8.1, 30]),
    (normal_logs, 1, lambda x: log_ncdf(-x), [*MIDDLE, 8.1, 20.1, 1e4]),
    (gumbel_logs, 0, log_gumbel, [-600, *MIDDLE]),
    (gumbel_logs, 1, lambda x: -mp.exp(x), [-600, *MIDDLE, 700]),
]


@pytest.mark.parametrize(("logs", "side", "exact", "points"), CASES)
def test_value_and_two_derivatives_match_mpmath(x64, logs, side, exact, points):
    def function(x):
        return logs(x)[side]

    for order in range(3):
        with mp.workdps(350):
            expected = [
                float(mp.diff(exact, mp.mpf(x), order, h=mp.mpf(10) ** -20)) for x in points
            ]
        close(jax.jit(jax.vmap(function))(jnp.array(points, float)), expected, 2e-12)
        function = jax.grad(function)


@pytest.mark.parametrize("logs", [logistic_logs, normal_logs, gumbel_logs])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_nothing_overflows_far_out(x64, logs, dtype):
    x = jnp.array([-1e8, -5e3, -100, 100, 5e3, 1e8], dtype)
    for function in (logs, jax.jacrev(logs), jax.hessian(logs)):
        assert np.isfinite(jax.jit(jax.vmap(function))(x)).all()


def test_the_vector_logs_match_numpy(x64):
    rng = np.random.default_rng(0)
    x = np.concatenate([10 ** rng.uniform(-307, 308, 9999), 1 + rng.normal(size=9999) ** 9 / 1e7])
    close(jax.jit(log)(x), np.log(x), 1e-15)
    x = np.concatenate([rng.uniform(-1, 3, 9999), rng.normal(size=9999) ** 9 / 1e7])
    close(jax.jit(log1p)(x), np.log1p(x), 1e-15)
    special = log(jnp.array([0.0, np.inf, -1.0, np.nan]))
    np.testing.assert_array_equal(special, [-np.inf, np.inf, np.nan, np.nan])


def test_the_sigmoid_matches_scipy(x64):
    x = np.concatenate([np.linspace(-690, 690, 9999), np.random.default_rng(0).normal(0, 3, 9999)])
    error = jax.jit(sigmoid)(x) / special.expit(x) - 1
    assert np.all(np.abs(error) < (6 + np.abs(x)) * np.finfo(float).eps)
    close(jax.vmap(jax.grad(sigmoid))(x), special.expit(x) * special.expit(-x), 1e-12)
    far = jnp.array([-np.inf, -1e300, -800, 800, 1e300, np.inf, np.nan])
    np.testing.assert_allclose(sigmoid(far), [0, 0, 0, 1, 1, 1, np.nan], 0, 1e-300)


def test_the_log_factorial_matches_scipy(x64):
    rng = np.random.default_rng(0)
    x = np.concatenate([np.arange(200), rng.uniform(0, 20, 9999), 10 ** rng.uniform(-20, 300, 999)])
    close(jax.jit(jax.vmap(log_factorial))(x), special.gammaln(x + 1), 1e-15, 1e-14)
    close(jax.vmap(jax.grad(log_factorial))(x), special.digamma(x + 1), 1e-13, 1e-14)
    np.testing.assert_array_equal(
        jax.vmap(log_factorial)(jnp.array([0, 1, np.nan])), [0, 0, np.nan]
    )
