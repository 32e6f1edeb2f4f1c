"""The Weibull distribution of lifetimes, with right censoring and covariates."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.models.data import Data, DataError, row_weights
from jaxmle.models.derivatives import LogLikelihood
from jaxmle.models.layout import Layout
from jaxmle.models.location_scale import Line, LocationScale, greatest
from jaxmle.models.model import Rule, require_shape, with_design
from jaxmle.models.rows import Rows
from jaxmle.numerics.linalg import epsilon, matmul
from jaxmle.numerics.logs import safe_exp


@dataclass(frozen=True)
class Weibull(LocationScale):
    """Times that exceed t with probability exp(-(t / scale) ** shape).

    `event` is 1 for a failure, the default, and 0 for a right-censored time. The parameters are
    (scale, shape). With X they are b and then the shape, where log scale = x'b + offset.
    """

    columns = ("X", "offset", "event")
    extras = ("shape",)
    standard_mean = -np.euler_gamma
    standard_variance = math.pi**2 / 6
    plots_quantiles_on_values = True

    def log_prob(self, row: Data, *arguments: Any) -> Array:
        z = self.log_hazard(row, *arguments)
        return _failed(row) * (jnp.log(arguments[1]) + z) - safe_exp(z)

    def log_hazard(self, row: Data, scale: Array, shape: Array) -> Array:
        """The log of the cumulative hazard. With X, the scale arrives as its logarithm."""
        return shape * (jnp.log(row.y / scale) if row.X is None else jnp.log(row.y) - scale)

    def constant(self, data: Data) -> Array:
        return -_failed(data) * jnp.log(data.y)

    def conform(self, data: Data) -> Data:
        require_shape("y", data.y, ())
        if data.X is None and data.offset is not None:
            raise DataError("an offset needs X, if only a column of ones")
        return data if data.X is None else with_design(data, ())

    def rules(self, data: Data) -> Iterator[Rule]:
        yield Rule("y", data.y > 0, "must be a positive time")
        if data.event is not None:
            coded = (data.event == 0) | (data.event == 1)
            yield Rule("event", coded, "must be 1 for a failure or 0 for a censored time")

    def layout(self, data: Data, params: Any) -> Layout:
        if data.X is None:
            return Layout.of_regression(0, (), ("scale", "shape"))
        return super().layout(data, params)

    def has_estimate(self, data: Data, flat: Array) -> Any:
        """The shape is infinite if all failures lie on one line that no censored time exceeds."""
        counted = row_weights(data) > 0
        failed = counted & (_failed(data) > 0)
        if data.X is None:
            return greatest(data.y, counted) > -greatest(-data.y, failed)
        return jnp.any(failed) & ~(flat[-1] > epsilon(flat) ** -0.6)

    def standard_quantile(self, u: Array) -> Array:
        return jnp.log(-jnp.log1p(-u))

    def residuals(self, rows: Rows) -> Array:
        """The log times, less their least-squares fit on X."""
        data, logs = rows.whole, _log_times(rows.source)
        return logs if data.X is None else logs - matmul(data.X, _regress(data, logs))

    def from_line(self, rows: Rows, line: Line) -> Array:
        data = rows.whole
        if data.X is None:
            return jnp.stack([jnp.exp(line.location), 1 / line.scale])
        return jnp.append(_regress(data, _log_times(data) + line.location), 1 / line.scale)

    def start(self, rows: Rows) -> Array:
        """The probability plot, flattened where it would make some time all but impossible."""
        plot, spare = self.probability_plot(rows), self.moments(rows)
        location, scale = jnp.where(plot.scale > 0, jnp.stack(plot), jnp.stack(spare))
        longest = greatest(self.residuals(rows), row_weights(rows.source) > 0) - location
        scale = jnp.maximum(scale, longest / 10)
        return self.from_line(
            rows, Line(location, jnp.where(scale > epsilon(scale) * 100, scale, 1.0))
        )

    def blank(self, params: Any, x: Any) -> Any:
        return 1.0

    def draw(self, key: Array, design: LogLikelihood, flat: Array, has_y: bool) -> Data:
        data, (scale, shape) = design.rows.source, design.arguments(flat, design.rows.source)
        life_key, censoring_key = jax.random.split(key)
        hazards = jnp.exp(-jax.random.gumbel(life_key, data.y.shape, flat.dtype) / shape)
        times = hazards * (scale if data.X is None else jnp.exp(scale))
        if data.event is None:
            return data.replace(y=times)
        limits = _censoring_times(censoring_key, data)
        return data.replace(
            y=jnp.minimum(times, limits), event=(times <= limits).astype(flat.dtype)
        )


def _censoring_times(key: Array, data: Data) -> Array:
    """A censored row keeps its time. A failure draws a later one from the censored times.

    This is the conditional bootstrap of Davison and Hinkley (1997), on their Kaplan-Meier curve.
    """
    order = jnp.lexsort((-data.event, data.y))
    at_risk = jnp.arange(len(order), 0, -1, dtype=data.y.dtype)
    uncensored = jnp.cumprod(1 - (1 - data.event[order]) / at_risk)
    target = uncensored[jnp.argsort(order)] * jax.random.uniform(key, order.shape, data.y.dtype)
    later = jnp.append(data.y[order], jnp.inf)[jnp.searchsorted(-uncensored, -target)]
    return jnp.where(data.event == 0, data.y, later)


def _failed(data: Data) -> Any:
    return 1.0 if data.event is None else data.event


def _log_times(data: Data) -> Array:
    return jnp.log(data.y) - (0.0 if data.offset is None else data.offset)


def _regress(data: Data, values: Array) -> Array:
    """Least squares on a design that is already orthonormal."""
    weights = row_weights(data)
    return matmul(weights * values, data.X) / jnp.sum(weights)
