"""Linear regression, and its censored form (Tobin 1958)."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.families.location_scale import usable_spread, weighted_mean
from jaxmle.models.domains import Positive, Real
from jaxmle.models.family import Family
from jaxmle.numerics.logs import normal_logs


@dataclass(frozen=True)
class Normal(Family):
    """y is normal with mean mu = x'b + offset and standard deviation sigma.

    Sigma is estimated by maximum likelihood, so its divisor is n and not n - p.

    >>> import jaxmle as jm
    >>> jm.fit(Normal(), jm.Data([2, 4, 4, 4, 5, 5, 7, 9])).params.round(6)
    array([5., 2.])
    """

    parameters = {"mu": Real(), "sigma": Positive()}
    has_scale = True
    note = "sigma is the maximum-likelihood estimate, whose divisor is n"

    def log_prob(self, y: Array, mu: Array, sigma: Array) -> Array:
        return -(((y - mu) / sigma) ** 2) / 2 - jnp.log(sigma) - math.log(2 * math.pi) / 2

    def log_survival(self, y: Array, mu: Array, sigma: Array) -> Array:
        return normal_logs((y - mu) / sigma)[1]

    def mean(self, mu: Array) -> Array:
        return mu

    def variance(self, sigma: Array) -> Array:
        return sigma**2

    def sample(self, key: Array, mu: Array, sigma: Array) -> Array:
        return mu + sigma * jax.random.normal(key, dtype=mu.dtype)

    def deviance(self, y: Array, mu: Array) -> Array:
        return (y - mu) ** 2

    def start(self, y: Array, weights: Array) -> dict[str, Array]:
        mean = weighted_mean(y, weights)
        spread = jnp.sqrt(weighted_mean((y - mean) ** 2, weights))
        return {"mu": mean, "sigma": usable_spread(spread, mean)}
