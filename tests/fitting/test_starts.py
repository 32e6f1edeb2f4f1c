"""Several starts, vector parameters, and failures that claim only what was shown."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import jaxmle as jm
from tests.cases import *


class TwoNormals(jm.Family):
    parameters = {"mu": jm.Real(2), "sd": jm.Positive(2)}

    def log_prob(self, y, mu, sd):
        return jax.nn.logsumexp(stats.norm.logpdf(y, mu, sd)) - jnp.log(2)


class Growth(jm.Family):
    parameters = {"A": jm.Real(), "m": jm.Real(), "s": jm.Positive(), "sigma": jm.Positive()}

    def log_prob(self, y, A, m, s, sigma, age):
        return stats.norm.logpdf(y, A * jax.nn.sigmoid((age - m) / s), sigma)


def test_a_mixture_with_two_sds(x64):
    data = jm.Data(example("datasets", "faithful").waiting)
    fit = jm.fit(TwoNormals(), data, starts=20)
    printed(np.sort(fit.params[2:]), "5.541 6.561")  # R's optim
    assert fit.maxima >= 1 and "the starts met" in repr(fit)
    close(jax.jit(lambda data: jm.fit(TwoNormals(), data, starts=20).loglik)(data), fit.loglik)


def test_every_domain_takes_a_size():
    assert [
        d.size
        for d in (
            jm.Positive(2),
            jm.Probability(2),
            jm.Probability("probit", 2),
            jm.Between(0, 1, 2),
        )
    ] == [2] * 4
    for old in (
        lambda: jm.Positive(logs=True),
        lambda: jm.Positive(True),
        lambda: jm.Between(0, gaps=True),
    ):
        with pytest.raises((TypeError, ValueError)):
            old()

    class Coins(jm.Family):
        parameters = {"p": jm.Probability(2), "q": jm.Between(0, 1, 2)}

        def log_prob(self, y, log_p, log1m_p, log_q, log1m_q):
            return y @ jnp.append(log_p, log_q) + (1 - y) @ jnp.append(log1m_p, log1m_q)

    y = np.random.default_rng(0).random((30, 4)) < [0.2, 0.4, 0.6, 0.8]
    close(jm.fit(Coins(), jm.Data(y)).params, y.mean(axis=0))


@pytest.mark.thorough
def test_starts_find_a_nonlinear_mixed_models_maximum():
    given = "circumference ~ (1 | Tree)", example("datasets", "Orange"), Growth()
    result = jm.regress(*given, starts=20)
    printed(result.loglik, "-131.5719")  # lme4's nlmer
    assert "the starts met" in str(result)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        alone = jm.regress(*given)
    assert alone.converged or (
        "exists" not in str(said[0].message) and "start" in str(said[0].message)
    )


def test_starts_for_least_squares_and_under_a_constraint():
    wave = jm.Nonlinear(lambda p, t: p[0] * jnp.sin(p[1] * t))
    t = np.linspace(0, 6, 40)
    data = jm.Data(2 * np.sin(2.5 * t) + np.cos(77 * t) / 100, t)
    alone, best = (jm.fit(wave, data, start=[1.0, 0.7], starts=n) for n in (1, 20))
    close(np.abs(best.params), [2, 2.5], 0.01)
    assert best.loglik > alone.loglik + 10 and best.maxima > 1
    close(
        jm.fit(wave, data, start=[1.0, 0.7], starts=20, constraint=([1, 0], 2)).params,
        [2, 2.5],
        0.01,
    )


@pytest.mark.parametrize("below", [10, 14, 16, 17, 23])
def test_a_flat_ridge_is_singular(below):
    ends = np.where(np.arange(40)[:, None] < below, [0, 8], [8, np.inf])
    with pytest.warns(jm.FitWarning, match="SINGULAR: the likelihood is flat"):
        jm.fit(jm.Censored(jm.LogNormal()), jm.Data(ends))


def test_a_surrogate_that_ignores_the_weights_is_blamed():
    def surrogate(mu, current, data):
        return -jnp.sum((data.y - mu) ** 2) / 2

    model = jm.Likelihood(lambda mu, y, x: -((y - mu) ** 2) / 2)
    with pytest.warns(jm.FitWarning, match=r"surrogate.*data\.weights"):
        jm.fit(model, jm.Data([1.0, 2, 6], weights=[5, 1, 1]), method=jm.MM(surrogate), start=0.0)
