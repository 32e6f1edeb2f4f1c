"""The Weibull distribution of lifetimes, with right censoring and covariates."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmle as jm
from jaxmle.families.location_scale import LocationScale, Sample, Stretch
from jaxmle.families.starts import usable_spread
from jaxmle.families.tails import Tails


class Weibull(LocationScale):
    """Times that exceed t with probability exp(-(t / scale) ** shape).

    `event` is 1 for a failure, the default, and 0 for a right-censored time. The parameters are
    (scale, shape). With X they are b and then the shape, where log scale = x'b + offset.

    >>> import jaxmle as jm
    >>> jm.fit(Weibull(), jm.Data([2.0, 3.5, 4.1, 6.0, 7.7])).params.round(3)
    array([5.269, 2.566])
    """

    parameters = {"scale": jm.Positive(), "shape": jm.Positive()}
    pure = samples_columns = True
    ratio = "time"
    standard_mean = -np.euler_gamma
    standard_variance = math.pi**2 / 6
    plots_quantiles_on_values = True

    def log_prob(self, y: Array, log_scale: Array, shape: Array) -> Array:
        z = _log_cumulative_hazard(y, log_scale, shape)
        return jnp.log(shape) + z - jm.special.safe_exp(z) - jnp.log(y)

    def log_survival(self, y: Array, log_scale: Array, shape: Array) -> Array:
        return -jm.special.safe_exp(_log_cumulative_hazard(y, log_scale, shape))

    def log_tails(self, y: Array, log_scale: Array, shape: Array) -> Tails:
        def tails(y: Array) -> Tails:
            return jm.special.gumbel_logs(_log_cumulative_hazard(y, log_scale, shape))

        return jm.special.tails_within(tails, y, y <= 0, False, 1.0)

    def hazard_slope(self, shape: Array) -> Array:
        return -shape

    def mean(self, log_scale: Array, shape: Array) -> Array:
        return jnp.exp(log_scale + jax.lax.lgamma(1 + 1 / shape))

    def sample(self, key: Array, log_scale: Array, shape: Array) -> Array:
        return jnp.exp(log_scale - jax.random.gumbel(key, log_scale.shape, log_scale.dtype) / shape)

    def response(self, scale: Array) -> Array:
        return scale

    def requires(self, y: Array) -> dict[str, Array]:
        return {"y must be a positive time": y > 0}

    def start(
        self,
        y: Array,
        weights: Array,
        X: Array | None = None,
        offset: Array | None = None,
        event: Array | None = None,
    ) -> dict[str, Array]:
        return self.by_line(self._flattened_plot, y, weights, X, offset, event)

    def _flattened_plot(self, sample: Sample) -> Stretch:
        """The probability plot, flattened where it would make some time all but impossible."""
        plot, fallback = self.line_by_plot(sample), self.line_by_moments(sample)
        location, scale = jnp.where(plot.scale > 0, jnp.stack(plot), jnp.stack(fallback))
        longest = jnp.max(jnp.where(sample.weights > 0, sample.values, -jnp.inf)) - location
        return Stretch(
            location, usable_spread(jnp.maximum(scale, longest / 10), jnp.ones_like(scale))
        )

    def standard_quantile(self, u: Array) -> Array:
        return jnp.log(-jnp.log1p(-u))

    def straightened(self, y: Array) -> Array:
        return jnp.log(y)

    def from_line(self, line: Stretch) -> dict[str, Array]:
        return {"scale": jnp.exp(line.location), "shape": 1 / line.scale}


def _log_cumulative_hazard(time: Array, log_scale: Array, shape: Array) -> Array:
    return shape * (jnp.log(time) - log_scale)
