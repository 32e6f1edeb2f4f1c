"""`check` passes every built-in family, and names each planted slip."""

import jax
import jax.numpy as jnp
import pytest
from jax.scipy import stats

import jaxmle as jm
from tests import users

BUILT_IN = [
    jm.Binomial(),
    jm.Binomial("cloglog"),
    jm.Donner(),
    jm.Gamma(),
    jm.LogisticDistribution(),
    jm.Multinomial(),
    jm.NegativeBinomial(),
    jm.Normal(),
    jm.Ordinal(4, "probit"),
    jm.Palmgren(),
    jm.Poisson(),
    jm.Weibull(),
    jm.ZeroInflated(jm.Binomial()),
    jm.RandomIntercept(jm.ZeroInflated(jm.Poisson())),
]


def changed(kind, **members):
    return type("Slip", (kind,), members)()


def written(log_prob, **parameters):
    return changed(jm.Family, parameters=parameters, log_prob=log_prob)


@pytest.mark.parametrize("family", BUILT_IN, ids=repr)
@pytest.mark.thorough
def test_a_built_in_family_passes(family):
    assert jm.check(family) is None


@pytest.mark.parametrize(
    ("family", "values"),
    [
        (users.BetaRegression(), {"mu": 0.2, "phi": 2.0}),  # its density is infinite at 0
        (users.LogLogistic(), None),
        (written(lambda self, y, rate: jnp.log(rate) - rate * y, rate=jm.Positive()), None),
        (written(lambda self, y, a: stats.uniform.logpdf(y, a, 3.0), a=jm.Real()), None),
        (written(lambda self, y, a: stats.cauchy.logpdf(y, a, 1e-3), a=jm.Real()), {"a": 1e5}),
        (jm.Poisson(), {"mu": 1e6}),
    ],
)
def test_an_awkward_but_right_family_passes(family, values):
    assert jm.check(family, values) is None


@pytest.mark.parametrize(
    ("family", "words"),
    [
        (written(lambda self, y, mu: -jnp.abs(y - mu), mu=jm.Real()), "log_prob integrates to 2,"),
        (
            changed(jm.Poisson, log_prob=lambda self, y, mu, log_mu: y * log_mu - mu),
            "log_prob sums",
        ),
        (changed(jm.Poisson, mean=lambda self, log_mu: log_mu), "mean gives"),
        (changed(jm.Gamma, variance=lambda self, mu, shape: mu / shape), "variance gives"),
        (
            changed(
                jm.Normal,
                sample=lambda self, key, mu, sigma: mu + sigma**2 * jax.random.normal(key),
            ),
            "sample has",
        ),
        (changed(jm.Normal, log_cdf=lambda self, y, mu: stats.norm.logcdf(y, mu)), "log_cdf gives"),
        (
            changed(jm.Poisson, log_survival=lambda self, y, mu: jnp.log(jax.lax.igamma(y, mu))),
            "log_survival gives",
        ),
        (changed(jm.Gamma, canonical=True), "canonical is True"),
        (changed(jm.Poisson, deviance=lambda self, y, mu: (y - mu) ** 2), "deviance is not"),
        (
            changed(jm.Normal, information=lambda self, sigma: jnp.eye(2) / sigma**2),
            "information gives",
        ),
        (
            changed(jm.Binomial, log_probs=lambda self, log_p, log1m_p: (log_p, log1m_p)),
            "log_probs",
        ),
        (changed(jm.Binomial, curvature_bound=lambda self: 0.1), "curvature_bound is below"),
        (changed(jm.Binomial, surrogate=lambda self, y, current, p: y * p), "surrogate must"),
    ],
)
def test_a_planted_slip_is_named(family, words):
    with pytest.raises(ValueError, match=rf"Slip\(\)\.{words}"):
        jm.check(family)
