"""Poisson regression."""

import jax.numpy as jnp
from jax import Array

import jaxmle as jm
from jaxmle.families.starts import positive_mean
from jaxmle.families.tails import Tails, WithTails


class Poisson(WithTails):
    """Counts with mean mu, where log mu = x'b + offset.

        P(y) = mu^y exp(-mu) / y!

    >>> import jaxmle as jm
    >>> jm.fit(Poisson(), jm.Data([2, 4, 9])).params.round(6)
    array([5.])
    """

    parameters = {"mu": jm.Positive()}
    pure = discrete = canonical = True
    ratio = "rate"

    def log_prob(self, y: Array, mu: Array, log_mu: Array) -> Array:
        return y * log_mu - mu - jm.special.log_factorial(y)

    def log_tails(self, y: Array, log_mu: Array) -> Tails:
        return jm.special.tails_within(
            lambda y: jm.special.gamma_logs(y + 1, log_mu)[::-1], jnp.floor(y), y < 0, False, 0.0
        )

    def mean(self, mu: Array) -> Array:
        return mu

    def variance(self, mu: Array) -> Array:
        return mu

    def sample(self, key: Array, mu: Array) -> Array:
        return jm.special.draw_poisson(key, mu)

    def deviance(self, y: Array, mu: Array, log_mu: Array) -> Array:
        return 2 * (y * (jm.special.safe_log(y) - log_mu) - y + mu)

    def requires(self, y: Array) -> dict[str, Array]:
        return {"y must not be negative": y >= 0}

    def start(self, y: Array, weights: Array) -> dict[str, Array]:
        return {"mu": positive_mean(y, weights)}
