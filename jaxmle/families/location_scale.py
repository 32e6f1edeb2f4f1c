"""Families that are a shift and a stretch of a standard variable, and their closed forms."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

import jaxmle as jm
from jaxmle.families.starts import shifted_mean


class Stretch(NamedTuple):
    """values = location + scale * standard variable."""

    location: Array
    scale: Array


class Sample(NamedTuple):
    """Values of a shifted and stretched variable, their weights, and 0 where they are censored."""

    values: Array
    weights: Array
    failed: Array


class LocationScale(jm.Family):
    """A family whose y, on the scale of `straightened`, is of this kind."""

    standard_mean: ClassVar[float]
    standard_variance: ClassVar[float]
    plots_quantiles_on_values: ClassVar[bool]
    """Which way the probability plot's regression runs."""

    def standard_quantile(self, u: Array) -> Array:
        """The quantile function of the standard variable."""
        raise NotImplementedError

    def straightened(self, y: Array) -> Array:
        """y on the scale of the linear predictor."""
        return y

    def from_line(self, line: Stretch) -> dict[str, Array]:
        """The parameters, by name."""
        raise NotImplementedError

    def moments(self, y: Array, ddof: Array | int = 0, **columns: Array) -> dict[str, Array]:
        """The parameters that match the mean and the variance, whose divisor is n - `ddof`."""
        return self.by_line(lambda sample: _valid(self.line_by_moments(sample, ddof)), y, **columns)

    def probability_plot(self, y: Array, **columns: Array) -> dict[str, Array]:
        """The parameters of the line through the order statistics."""
        return self.by_line(lambda sample: _valid(self.line_by_plot(sample, 10_000)), y, **columns)

    def by_line(
        self,
        fit_line: Callable[[Sample], Stretch],
        y: Array,
        weights: Array,
        X: Array | None = None,
        offset: Array | None = None,
        event: Array | None = None,
    ) -> dict[str, Array]:
        """The parameters from a line through the residuals of y on an orthonormal X."""
        values, fitted = self.straightened(y), 0.0 if offset is None else offset
        if X is not None:
            coefficients = jm.special.weighted_mean(X.T * (values - fitted)[None], weights)
            fitted += jnp.matmul(X, coefficients, precision="highest")
        line = fit_line(
            Sample(values - fitted, weights, jnp.ones_like(y) if event is None else event)
        )
        return self.from_line(Stretch(line.location + fitted, line.scale))

    def line_by_moments(self, sample: Sample, ddof: Array | int = 0) -> Stretch:
        """Match the mean and the variance."""
        values, weights, _ = sample
        mean = shifted_mean(values, weights)
        variance = jnp.sum(weights * (values - mean) ** 2) / (jnp.sum(weights) - ddof)
        scale = jnp.sqrt(variance / self.standard_variance)
        return Stretch(mean - scale * self.standard_mean, scale)

    def line_by_plot(self, sample: Sample, most_copies: int = 1) -> Stretch:
        """The least-squares line through the failures and their standard quantiles."""
        values = sample.values
        weights, quantiles, squares = self._quantiles(jax.lax.stop_gradient(sample), most_copies)
        centre, middle = shifted_mean(values, weights), shifted_mean(quantiles, weights)
        product = shifted_mean((values - centre) * (quantiles - middle), weights)
        if self.plots_quantiles_on_values:
            scale = shifted_mean((values - centre) ** 2, weights) / product
        else:
            scale = product / (shifted_mean(squares, weights) - middle**2)
        return Stretch(centre - scale * middle, scale)

    def _quantiles(self, sample: Sample, most_copies: int) -> tuple[Array, Array, Array]:
        """Each row's weight as a failure, and the mean and mean square of its quantiles.

        The positions are the middles of the Kaplan-Meier steps, which are (i - 1/2)/n without
        censoring. A weighted row takes one position for each of its copies.
        """
        values, weights, failed = sample
        order = jnp.lexsort((-failed, values))
        weights, failed = weights[order], failed[order]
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
        sums = jax.lax.fori_loop(0, most, add_copy, jnp.zeros_like(jnp.stack([hazard, hazard])))
        back = jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=order.dtype))
        return failures[back], (sums[0] / copies)[back], (sums[1] / copies)[back]


def _valid(line: Stretch) -> Stretch:
    return Stretch(line.location, jnp.where(line.scale > 0, line.scale, jnp.nan))
