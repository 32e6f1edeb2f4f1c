"""Negative binomial regression (Lawless 1987)."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

import jaxmle as jm
from jaxmle.families.starts import positive_mean
from jaxmle.families.tails import Tails, WithTails


class NegativeBinomial(WithTails):
    """Counts with mean mu and variance mu + d mu^2, where d is the dispersion.

        P(y) = (1 + d) ... (1 + (y - 1) d) mu^y / (y! (1 + d mu)^(y + 1 / d))

    log mu = x'b + offset, and R's theta is 1 / d. At d = 0 this is Poisson's model, and an
    estimate there is a `BOUNDARY`.

    >>> import jaxmle as jm
    >>> jm.fit(NegativeBinomial(), jm.Data([2, 3, 4])).params.round(6)
    array([3., 0.])
    """

    parameters = {"mu": jm.Positive(), "dispersion": jm.Between(0)}
    pure = discrete = True
    ratio = "rate"

    def log_prob(self, y: Array, mu: Array, log_mu: Array, dispersion: Array) -> Array:
        decay = (1 + y * dispersion) * mu * jm.special.log1p_over(dispersion * mu)
        return (
            jm.special.log_rising(y, dispersion) + y * log_mu - decay - jm.special.log_factorial(y)
        )

    def log_tails(self, y: Array, log_mu: Array, dispersion: Array) -> Tails:
        def tails(y: Array) -> Tails:
            def log_slope(t: Array) -> Array:
                """The log of the derivative of P(Y > y) in log mu, which is smooth at d = 0."""
                mu = jm.special.safe_exp(t)
                ratio = jnp.log1p(y * dispersion) - jnp.log1p(dispersion * mu)
                return self.log_prob(y, mu, t, dispersion) + t + ratio

            return jm.special.log_integrals(log_slope, log_mu)[::-1]

        return jm.special.tails_within(tails, jnp.floor(y), y < 0, False, 0.0)

    def mean(self, mu: Array) -> Array:
        return mu

    def variance(self, mu: Array, dispersion: Array) -> Array:
        return mu * (1 + dispersion * mu)

    def sample(self, key: Array, mu: Array, dispersion: Array) -> Array:
        rate_key, count_key = jax.random.split(key)
        shape = 1 / jnp.maximum(dispersion, float(jnp.finfo(mu.dtype).eps))
        rate = mu * jax.random.gamma(rate_key, shape, dtype=mu.dtype) / shape
        return jm.special.draw_poisson(count_key, rate)

    def deviance(self, y: Array, mu: Array, log_mu: Array, dispersion: Array) -> Array:
        mean = jnp.where(y > 0, y, 1.0)
        saturated = jnp.where(y > 0, self.log_prob(y, mean, jnp.log(mean), dispersion), 0.0)
        return 2 * (saturated - self.log_prob(y, mu, log_mu, dispersion))

    def requires(self, y: Array) -> dict[str, Array]:
        return {"y must not be negative": y >= 0}

    def start(
        self, y: Array, weights: Array, X: Array | None = None, offset: Array | None = None
    ) -> dict[str, Array]:
        """The dispersion is from the excess variance about a linear fit."""
        average = functools.partial(jm.special.weighted_mean, weights=weights)
        mean = positive_mean(y, weights)
        exposure = jnp.ones_like(y) if offset is None else jnp.exp(offset - jnp.max(offset))
        fitted = mean * exposure / average(exposure)
        if X is not None:
            slopes = jnp.matmul(weights * (y - fitted), X, precision="highest") / jnp.sum(weights)
            fitted += jnp.matmul(X, slopes, precision="highest")
        excess = average((y - fitted) ** 2 - y) / jnp.maximum(average(fitted**2), mean**2)
        return {"mu": mean, "dispersion": jnp.clip(excess, 0.01 / (1 + mean), 2.0)}
