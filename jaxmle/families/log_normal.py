"""The log-normal distribution."""

import math

import jax
import jax.numpy as jnp
from jax import Array

import jaxmle as jm
from jaxmle.families.starts import shifted_mean, usable_spread
from jaxmle.families.tails import Tails, WithTails


class LogNormal(WithTails):
    """log y is normal with mean mu = x'b + offset and sd sigma. `event` censors on the right.

        f(y) = normal((log y - mu) / sigma) / (sigma y)

    >>> import jaxmle as jm
    >>> jm.fit(LogNormal(), jm.Data(jnp.exp(jnp.array([1.0, 3.0])))).params.round(4)
    array([2., 1.])
    """

    parameters = {"mu": jm.Real(), "sigma": jm.Positive()}
    pure = True
    ratio = "median"

    def log_prob(self, y: Array, mu: Array, sigma: Array, log_sigma: Array) -> Array:
        z = (jnp.log(y) - mu) / sigma
        return -(z**2) / 2 - log_sigma - jnp.log(y * math.sqrt(2 * math.pi))

    def log_tails(self, y: Array, mu: Array, sigma: Array) -> Tails:
        return jm.special.tails_within(
            lambda y: jm.special.normal_logs((jnp.log(y) - mu) / sigma), y, y <= 0, False, 1.0
        )

    def mean(self, mu: Array, sigma: Array) -> Array:
        return jnp.exp(mu + sigma**2 / 2)

    def variance(self, mu: Array, sigma: Array) -> Array:
        return jnp.expm1(sigma**2) * self.mean(mu, sigma) ** 2

    def sample(self, key: Array, mu: Array, sigma: Array) -> Array:
        return jnp.exp(mu + sigma * jax.random.normal(key, dtype=mu.dtype))

    def requires(self, y: Array) -> dict[str, Array]:
        return {"y must be positive": y > 0}

    def start(self, y: Array, weights: Array) -> dict[str, Array]:
        mean = shifted_mean(jnp.log(y), weights)
        spread = jnp.sqrt(shifted_mean((jnp.log(y) - mean) ** 2, weights))
        return {"mu": mean, "sigma": usable_spread(spread, mean)}
