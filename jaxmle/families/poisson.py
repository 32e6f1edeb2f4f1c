"""Poisson regression."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmle.models.domains import Positive
from jaxmle.models.family import Family
from jaxmle.numerics.linalg import matmul, row_sum
from jaxmle.numerics.logs import safe_log
from jaxmle.numerics.random import poisson
from jaxmle.numerics.vectorised import log_factorial


@dataclass(frozen=True)
class Poisson(Family):
    """Counts with mean mu, where log mu = x'b + offset.

        P(y) = mu^y exp(-mu) / y!

    >>> import jaxmle as jm
    >>> jm.fit(Poisson(), jm.Data([2, 4, 9])).params.round(6)
    array([5.])
    """

    parameters = {"mu": Positive(logs=True)}
    canonical = True
    ratio = "rate"

    def log_prob(self, y: Array, mu: Array) -> Array:
        log_mu = mu
        return y * log_mu - jnp.exp(log_mu) - log_factorial(y)

    def mean(self, mu: Array) -> Array:
        return jnp.exp(mu)

    def variance(self, mu: Array) -> Array:
        return jnp.exp(mu)

    def sample(self, key: Array, mu: Array) -> Array:
        return poisson(key, jnp.exp(mu))

    def deviance(self, y: Array, mu: Array) -> Array:
        return 2 * (y * (safe_log(y) - mu) - y + jnp.exp(mu))

    def requires(self, y: Any) -> dict[str, Any]:
        return count_rules(y)

    def start(self, y: Array, weights: Array) -> dict[str, Array]:
        return {"mu": positive_mean(y, weights)}


def count_rules(y: Any) -> dict[str, Any]:
    """The conditions on counts, with room for a finite difference."""
    return {"y must not be negative": y >= 0, "y must be a whole count": abs(y - y.round()) < 0.02}


def positive_mean(y: Array, weights: Array) -> Array:
    """A mean to start from: 1 in place of 0."""
    mean = matmul(weights, y) / row_sum(weights)
    return jnp.where(mean > 0, mean, 1.0)
