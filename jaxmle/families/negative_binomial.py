"""Negative binomial regression (Lawless 1987)."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.families.poisson import count_rules, positive_mean
from jaxmle.models.domains import Between, Positive
from jaxmle.models.family import Family
from jaxmle.numerics.linalg import matmul, row_sum
from jaxmle.numerics.logs import log1p_over, log_rising
from jaxmle.numerics.random import poisson
from jaxmle.numerics.tolerances import epsilon
from jaxmle.numerics.vectorised import log_factorial


@dataclass(frozen=True)
class NegativeBinomial(Family):
    """Counts with mean mu and variance mu + d mu^2, where d is the dispersion.

        P(y) = (1 + d) ... (1 + (y - 1) d) mu^y / (y! (1 + d mu)^(y + 1 / d))

    log mu = x'b + offset, and R's theta is 1 / d. At d = 0 this is Poisson's model, and an
    estimate there is a `BOUNDARY`.

    >>> import jaxmle as jm
    >>> jm.fit(NegativeBinomial(), jm.Data([2, 3, 4])).params.round(6)
    array([3., 0.])
    """

    parameters = {"mu": Positive(logs=True), "dispersion": Between(0)}
    ratio = "rate"

    def log_prob(self, y: Array, mu: Array, dispersion: Array) -> Array:
        log_mu, mean = mu, jnp.exp(mu)
        decay = (1 + y * dispersion) * mean * log1p_over(dispersion * mean)
        return log_rising(y, dispersion) + y * log_mu - decay - log_factorial(y)

    def mean(self, mu: Array) -> Array:
        return jnp.exp(mu)

    def variance(self, mu: Array, dispersion: Array) -> Array:
        return jnp.exp(mu) * (1 + dispersion * jnp.exp(mu))

    def sample(self, key: Array, mu: Array, dispersion: Array) -> Array:
        rate_key, count_key = jax.random.split(key)
        shape = 1 / jnp.maximum(dispersion, epsilon(mu))
        rate = jnp.exp(mu) * jax.random.gamma(rate_key, shape, dtype=mu.dtype) / shape
        return poisson(count_key, rate)

    def deviance(self, y: Array, mu: Array, dispersion: Array) -> Array:
        own = jnp.where(y > 0, self.log_prob(y, jnp.log(jnp.where(y > 0, y, 1.0)), dispersion), 0.0)
        return 2 * (own - self.log_prob(y, mu, dispersion))

    def requires(self, y: Any) -> dict[str, Any]:
        return count_rules(y)

    def start(self, y: Array, weights: Array) -> dict[str, Array]:
        """Half the excess variance, since covariates explain some of it."""
        mean = positive_mean(y, weights)
        excess = matmul(weights, (y - mean) ** 2 - y) / row_sum(weights) / mean**2
        return {"mu": mean, "dispersion": jnp.clip(excess / 2, 0.01 / (1 + mean), 2.0)}
