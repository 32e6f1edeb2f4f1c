"""Gamma regression."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.families.location_scale import usable_spread
from jaxmle.families.poisson import positive_mean
from jaxmle.models.domains import Positive
from jaxmle.models.family import Family
from jaxmle.numerics.linalg import matmul, row_sum
from jaxmle.numerics.logs import log_gamma_excess
from jaxmle.numerics.vectorised import log


@dataclass(frozen=True)
class Gamma(Family):
    """Positive y with mean mu and variance mu^2 / shape, where log mu = x'b + offset.

        f(y) = (shape y / mu)^shape exp(-shape y / mu) / (y Gamma(shape))

    >>> import jaxmle as jm
    >>> print(f"{jm.fit(Gamma(), jm.Data([1.0, 2.0, 6.0])).params[0]:.4f}")
    3.0000
    """

    parameters = {"mu": Positive(logs=True), "shape": Positive()}
    has_scale = True
    ratio = "mean"

    def log_prob(self, y: Array, mu: Array, shape: Array) -> Array:
        return -shape * self.deviance(y, mu) / 2 - log_gamma_excess(shape) - log(y)

    def deviance(self, y: Array, mu: Array) -> Array:
        log_ratio = log(y) - mu
        return 2 * (jnp.expm1(log_ratio) - log_ratio)

    def mean(self, mu: Array) -> Array:
        return jnp.exp(mu)

    def variance(self, mu: Array, shape: Array) -> Array:
        return jnp.exp(2 * mu) / shape

    def sample(self, key: Array, mu: Array, shape: Array) -> Array:
        return jnp.exp(mu) * jax.random.gamma(key, shape, dtype=mu.dtype) / shape

    def requires(self, y: Any) -> dict[str, Any]:
        return {"y must be positive": y > 0}

    def start(self, y: Array, weights: Array) -> dict[str, Array]:
        mean = positive_mean(y, weights)
        deviance = matmul(weights, self.deviance(y, jnp.log(mean))) / row_sum(weights)
        return {"mu": mean, "shape": 1 / usable_spread(deviance, jnp.ones_like(mean))}
