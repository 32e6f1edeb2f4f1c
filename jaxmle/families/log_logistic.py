"""The log-logistic distribution of lifetimes (Bennett 1983)."""

import math

import jax
import jax.numpy as jnp
from jax import Array

import jaxmle as jm
from jaxmle.families.starts import shifted_mean, usable_spread
from jaxmle.families.tails import Tails, WithTails


class LogLogistic(WithTails):
    """Times that exceed t with probability 1 / (1 + (t / scale) ** shape).

    log scale = x'b + offset, and `event` censors on the right. A prediction is of the scale, which
    is the median. The mean is infinite unless the shape exceeds 1.

    >>> import jaxmle as jm
    >>> print(f"{jm.fit(LogLogistic(), jm.Data([1.0, 4.0, 16.0])).params[0]:.4f}")
    4.0000
    """

    parameters = {"scale": jm.Positive(), "shape": jm.Positive()}
    pure = True
    ratio = "time"

    def log_prob(self, y: Array, log_scale: Array, shape: Array, log_shape: Array) -> Array:
        lower, upper = jm.special.logistic_logs(shape * (jnp.log(y) - log_scale))
        return lower + upper + log_shape - jnp.log(y)

    def log_tails(self, y: Array, log_scale: Array, shape: Array) -> Tails:
        def logs(y: Array) -> Tails:
            return jm.special.logistic_logs(shape * (jnp.log(y) - log_scale))

        return jm.special.tails_within(logs, y, y <= 0, False, 1.0)

    def mean(self, scale: Array, shape: Array) -> Array:
        return jnp.where(shape > 1, scale / jnp.sinc(1 / shape), jnp.inf)

    def variance(self, scale: Array, shape: Array) -> Array:
        square = scale**2 / jnp.sinc(2 / shape)
        return jnp.where(shape > 2, square - self.mean(scale, shape) ** 2, jnp.inf)

    def sample(self, key: Array, log_scale: Array, shape: Array) -> Array:
        return jnp.exp(log_scale + jax.random.logistic(key, dtype=shape.dtype) / shape)

    def response(self, scale: Array) -> Array:
        return scale

    def requires(self, y: Array) -> dict[str, Array]:
        return {"y must be a positive time": y > 0}

    def start(self, y: Array, weights: Array) -> dict[str, Array]:
        mean = shifted_mean(jnp.log(y), weights)
        spread = usable_spread(jnp.sqrt(shifted_mean((jnp.log(y) - mean) ** 2, weights)), mean)
        return {"scale": jnp.exp(mean), "shape": math.pi / math.sqrt(3) / spread}
