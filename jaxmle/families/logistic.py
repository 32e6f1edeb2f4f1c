"""The logistic distribution."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import jaxmle as jm
from jaxmle.families.location_scale import LocationScale, Stretch
from jaxmle.families.starts import usable_spread
from jaxmle.families.tails import Tails, WithTails


class LogisticDistribution(LocationScale, WithTails):
    """A sample with distribution function expit((y - location) / scale).

    The parameters are (location, scale). With X they are b and then the scale, where the location
    is x'b + offset.

    >>> import jaxmle as jm
    >>> print(f"{jm.fit(LogisticDistribution(), jm.Data([1, 3, 5])).params[0]:.4f}")
    3.0000
    """

    parameters = {"location": jm.Real(), "scale": jm.Positive()}
    intercept = False
    pure = samples_columns = True
    standard_mean = 0.0
    standard_variance = math.pi**2 / 3
    plots_quantiles_on_values = False

    def log_prob(self, y: Array, location: Array, scale: Array) -> Array:
        return jnp.add(*jm.special.logistic_logs((y - location) / scale)) - jnp.log(scale)

    def log_tails(self, y: Array, location: Array, scale: Array) -> Tails:
        return jm.special.logistic_logs((y - location) / scale)

    def mean(self, location: Array) -> Array:
        return location

    def variance(self, scale: Array) -> Array:
        return self.standard_variance * scale**2

    def sample(self, key: Array, location: Array, scale: Array) -> Array:
        return location + scale * jax.random.logistic(key, location.shape, location.dtype)

    def information(self, scale: Array) -> Any:
        """An expectation over a continuum, which autodiff cannot take."""
        unit = 1 / (3 * scale**2)
        return (unit, 0 * unit), (0 * unit, unit * (1 + self.standard_variance))

    def start(self, y: Array, weights: Array) -> dict[str, Array]:
        values = self.by_line(self.line_by_moments, y, weights)
        return {**values, "scale": usable_spread(values["scale"], values["location"])}

    def standard_quantile(self, u: Array) -> Array:
        return jnp.log(u) - jnp.log1p(-u)

    def from_line(self, line: Stretch) -> dict[str, Array]:
        return line._asdict()
