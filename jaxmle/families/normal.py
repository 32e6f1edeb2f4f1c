"""Linear regression, and its censored form (Tobin 1958)."""

import math

import jax
import jax.numpy as jnp
from jax import Array

import jaxmle as jm
from jaxmle.families.starts import shifted_mean, usable_spread
from jaxmle.families.tails import Tails


class Normal(jm.Family):
    """y is normal with mean mu = x'b + offset and variance sigma^2 / precision.

    `precision` is 1 unless the data have that column. Sigma is estimated by maximum likelihood,
    so its divisor is n and not n - p.

    >>> import jaxmle as jm
    >>> jm.fit(Normal(), jm.Data([2, 4, 4, 4, 5, 5, 7, 9])).params.round(6)
    array([5., 2.])
    """

    parameters = {"mu": jm.Real(), "sigma": jm.Positive()}
    pure = has_scale = True
    note = "sigma is the maximum-likelihood estimate, whose divisor is n"

    def log_prob(self, y: Array, mu: Array, sigma: Array, precision: Array | float = 1.0) -> Array:
        squared_error = precision * ((y - mu) / sigma) ** 2
        return -squared_error / 2 - jnp.log(sigma) + jnp.log(precision / (2 * math.pi)) / 2

    def log_survival(
        self, y: Array, mu: Array, sigma: Array, precision: Array | float = 1.0
    ) -> Array:
        return self.log_tails(y, mu, sigma, precision)[1]

    def log_tails(self, y: Array, mu: Array, sigma: Array, precision: Array | float = 1.0) -> Tails:
        return jm.special.normal_logs((y - mu) / sigma * jnp.sqrt(precision))

    def mean(self, mu: Array) -> Array:
        return mu

    def variance(self, sigma: Array, precision: Array | float = 1.0) -> Array:
        return sigma**2 / precision

    def sample(self, key: Array, mu: Array, sigma: Array, precision: Array | float = 1.0) -> Array:
        return mu + sigma / jnp.sqrt(precision) * jax.random.normal(key, dtype=mu.dtype)

    def deviance(self, y: Array, mu: Array, precision: Array | float = 1.0) -> Array:
        return precision * (y - mu) ** 2

    def requires(self, y: Array, precision: Array | None = None) -> dict[str, Array]:
        return {} if precision is None else {"precision must be positive": precision > 0}

    def start(self, y: Array, weights: Array, precision: Array | float = 1.0) -> dict[str, Array]:
        mean = shifted_mean(y, weights * precision)
        spread = jnp.sqrt(shifted_mean(precision * (y - mean) ** 2, weights))
        return {"mu": mean, "sigma": usable_spread(spread, mean)}
