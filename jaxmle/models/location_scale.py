"""Distributions that are a shift and a stretch of a standard one, and their closed forms."""

import functools
import operator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.compiling.batching import varying
from jaxmle.models.data import Data, row_weights
from jaxmle.models.layout import Layout
from jaxmle.models.model import Model
from jaxmle.models.rows import Rows


class Line(NamedTuple):
    """values = location + scale * standard variable."""

    location: Array
    scale: Array


class LocationScale(Model):
    """A model whose `residuals` are a location-scale family."""

    standard_mean: ClassVar[float]
    standard_variance: ClassVar[float]
    plots_quantiles_on_values: ClassVar[bool]
    """Which way the probability plot's regression runs."""

    def standard_quantile(self, u: Array) -> Array:
        """The quantile function of the standard variable."""
        raise NotImplementedError

    def is_admissible(self, layout: Layout, flat: Any) -> Any:
        positive = [
            flat[i] > 0 for i, name in enumerate(layout.names()) if name in ("scale", "shape")
        ]
        return functools.reduce(operator.and_, positive, super().is_admissible(layout, flat))

    def residuals(self, rows: Rows) -> Array:
        """The values that follow the family."""
        return rows.source.y

    def from_line(self, rows: Rows, line: Line) -> Array:
        """The flat parameters, given the residuals' location and scale."""
        return jnp.stack(line)

    def moments(self, rows: Rows, ddof: int = 0) -> Line:
        """Match the mean and the variance."""
        values, weights = self.residuals(rows), row_weights(rows.source)
        mean = weighted_mean(values, weights)
        variance = jnp.sum(weights * (values - mean) ** 2) / (jnp.sum(weights) - ddof)
        scale = jnp.sqrt(variance / self.standard_variance)
        return Line(mean - scale * self.standard_mean, scale)

    def probability_plot(self, rows: Rows, most_copies: int = 1) -> Line:
        """The least-squares line through the failures and their standard quantiles."""
        values = self.residuals(rows)
        weights, quantiles, squares = jax.lax.stop_gradient(
            self._quantiles(jax.lax.stop_gradient(rows.source.replace(y=values)), most_copies)
        )
        centre, middle = weighted_mean(values, weights), weighted_mean(quantiles, weights)
        product = weighted_mean((values - centre) * (quantiles - middle), weights)
        if self.plots_quantiles_on_values:
            scale = weighted_mean((values - centre) ** 2, weights) / product
        else:
            scale = product / (weighted_mean(squares, weights) - middle**2)
        return Line(centre - scale * middle, scale)

    def _quantiles(self, data: Data, most_copies: int) -> tuple[Array, Array, Array]:
        """Each row's weight as a failure, and the mean and mean square of its quantiles.

        The positions are the middles of the Kaplan-Meier steps, which are (i - 1/2)/n without
        censoring. A weighted row takes one position for each of its copies.
        """
        failed = jnp.ones_like(data.y) if data.event is None else data.event
        order = jnp.lexsort((-failed, data.y))
        weights, failed = row_weights(data)[order], failed[order]
        failures = weights * failed
        hazard = jnp.where(failures > 0, failures / jax.lax.cumsum(weights, reverse=True), 0.0)
        alive = jnp.cumprod(1 - jnp.pad(hazard[:-1], (1, 0)))
        copies = jnp.clip(jnp.ceil(failures), 1, most_copies)

        def add_copy(k: Array, sums: Array) -> Array:
            middle = k.astype(copies.dtype) + 0.5
            position = (1 - alive) + alive * hazard * middle / copies
            quantile = jnp.where(
                (middle < copies) & (failures > 0), self.standard_quantile(position), 0.0
            )
            return sums + jnp.stack([quantile, quantile**2])

        most = jnp.nan_to_num(jnp.max(copies)).astype(int)
        sums = jax.lax.fori_loop(
            0, most, add_copy, varying(jnp.zeros((2, len(copies)), copies.dtype))
        )
        back = jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=order.dtype))
        return failures[back], (sums[0] / copies)[back], (sums[1] / copies)[back]


def weighted_mean(values: Array, weights: Array) -> Array:
    """The mean, taken about the first value so that a large origin costs no digits."""
    return values[0] + jnp.sum(weights * (values - values[0])) / jnp.sum(weights)


def greatest(values: Array, among: Array) -> Array:
    """The largest of the marked values, or -inf."""
    return jnp.max(jnp.where(among, values, -jnp.inf))
