"""The logistic distribution."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.models.data import Data, row_weights
from jaxmle.models.derivatives import LogLikelihood
from jaxmle.models.layout import Blocks, Layout
from jaxmle.models.location_scale import LocationScale, greatest
from jaxmle.models.model import require_shape
from jaxmle.models.rows import Rows
from jaxmle.numerics.logs import logistic_logs


@dataclass(frozen=True)
class LogisticDistribution(LocationScale):
    """A sample with distribution function expit((y - location) / scale)."""

    columns = ()
    extras = ("location", "scale")
    standard_mean = 0.0
    standard_variance = math.pi**2 / 3
    plots_quantiles_on_values = False

    @property
    def has_expected(self) -> bool:
        return True

    def log_prob(self, row: Data, *arguments: Any) -> Array:
        location, scale = arguments
        return jnp.add(*logistic_logs((row.y - location) / scale)) - jnp.log(scale)

    def information(self, row: Data, *arguments: Any) -> tuple[Blocks, ...]:
        """An expectation over a continuum, which autodiff cannot take."""
        unit = 1 / (3 * arguments[1] ** 2)
        return (unit, 0 * unit), (0 * unit, unit * (1 + self.standard_variance))

    def conform(self, data: Data) -> Data:
        require_shape("y", data.y, ())
        return data

    def layout(self, data: Data, params: Any) -> Layout:
        return Layout.of_regression(0, (), self.extras)

    def has_estimate(self, data: Data, flat: Array) -> Any:
        counted = row_weights(data) > 0
        return greatest(data.y, counted) > -greatest(-data.y, counted)

    def standard_quantile(self, u: Array) -> Array:
        return jnp.log(u) - jnp.log1p(-u)

    def draw(self, key: Array, design: LogLikelihood, flat: Array, has_y: bool) -> Data:
        data = design.rows.source
        return data.replace(
            y=flat[0] + flat[1] * jax.random.logistic(key, data.y.shape, flat.dtype)
        )

    def start(self, rows: Rows) -> Array:
        return jnp.stack(self.moments(rows))
