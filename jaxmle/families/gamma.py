"""Gamma regression."""

import jax
import jax.numpy as jnp
from jax import Array

import jaxmle as jm
from jaxmle.families.starts import positive_mean, usable_spread
from jaxmle.families.tails import Tails, WithTails


class Gamma(WithTails):
    """Positive y with mean mu and variance mu^2 / shape, where log mu = x'b + offset.

        f(y) = (shape y / mu)^shape exp(-shape y / mu) / (y Gamma(shape))

    >>> import jaxmle as jm
    >>> print(f"{jm.fit(Gamma(), jm.Data([1.0, 2.0, 6.0])).params[0]:.4f}")
    3.0000
    """

    parameters = {"mu": jm.Positive(), "shape": jm.Positive()}
    pure = has_scale = True
    ratio = "mean"

    def log_prob(self, y: Array, log_mu: Array, shape: Array) -> Array:
        kernel = -shape * self.deviance(y, log_mu) / 2
        return kernel - jm.special.log_gamma_excess(shape) - jm.special.log(y)

    def deviance(self, y: Array, log_mu: Array) -> Array:
        log_ratio = jm.special.log(y) - log_mu
        return 2 * (jnp.expm1(log_ratio) - log_ratio)

    def log_tails(self, y: Array, log_mu: Array, shape: Array) -> Tails:
        def logs(y: Array) -> Tails:
            return jm.special.gamma_logs(shape, jnp.log(shape * y) - log_mu)

        return jm.special.tails_within(logs, y, y <= 0, False, 1.0)

    def mean(self, mu: Array) -> Array:
        return mu

    def variance(self, mu: Array, shape: Array) -> Array:
        return mu**2 / shape

    def sample(self, key: Array, mu: Array, shape: Array) -> Array:
        return mu * jax.random.gamma(key, shape, dtype=mu.dtype) / shape

    def requires(self, y: Array) -> dict[str, Array]:
        return {"y must be positive": y > 0}

    def start(self, y: Array, weights: Array) -> dict[str, Array]:
        mean = positive_mean(y, weights)
        deviance = jm.special.weighted_mean(self.deviance(y, jnp.log(mean)), weights)
        return {"mu": mean, "shape": 1 / usable_spread(deviance, jnp.ones_like(mean))}
