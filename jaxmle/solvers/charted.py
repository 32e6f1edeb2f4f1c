"""A problem in which some covariance matrices are moved by their Cholesky factors."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.likelihood.predictors import Bounds
from jaxmle.mixed.covariances import Chart
from jaxmle.numerics import tolerances
from jaxmle.numerics.linalg import matmul
from jaxmle.numerics.loop import Status, first_status, is_usable
from jaxmle.solvers.problem import Problem
from jaxmle.solvers.solution import Solution


def free_of_bounds(bounds: Bounds, charts: Iterable[Chart]) -> Bounds:
    """The bounds, less those of each term that is moved by its factor."""
    lower, upper, is_open = bounds
    for chart in charts:
        place = chart.place
        lower = lower.at[place].set(jnp.where(chart.is_natural, lower[place], -jnp.inf))
        upper = upper.at[place].set(jnp.where(chart.is_natural, upper[place], jnp.inf))
    return Bounds(lower, upper, is_open)


@dataclass(frozen=True, eq=False, kw_only=True)
class Charted(Problem):
    """Its flat parameters are not linear in x. `mixed.covariances` says why."""

    charts: tuple[Chart, ...]

    def _marks(self, x: Array, chart: Chart, count: int | None = None) -> Array:
        stop = chart.place.stop if count is None else chart.place.start + count
        return jnp.zeros(x.shape, bool).at[chart.place.start : stop].set(True)

    def params(self, x: Array) -> Array:
        return self.likelihood.reported(super().params(x))

    def jacobian(self, x: Array) -> Array:
        return matmul(jax.jacfwd(self.likelihood.reported)(self.lift(x)), self.linear_part())

    def whitened(self, params: Array) -> Array:
        return functools.reduce(
            lambda w, own: own.located(w), self.charts, super().whitened(params)
        )

    def starting_at(self, params: Array) -> Array:
        """A 0 on the diagonal of a factor is always a stationary point, so start beside it."""
        w = self.whitened(params)
        for chart in self.charts:
            least = jnp.max(jnp.abs(w[chart.place])) / 20
            least = jnp.where(least > 0, least, self.likelihood.start()[chart.place.start] / 20)
            is_zero = self._marks(w, chart, len(chart.R)) & ~(jnp.abs(w) > least / 100)
            w = jnp.where(is_zero & ~jnp.asarray(chart.is_natural), least, jnp.nan_to_num(w))
        return jnp.where(jnp.isnan(params[0]), jnp.nan, w)

    def is_admissible(self, w: Array) -> Array:
        return super().is_admissible(self.likelihood.reported(jax.lax.stop_gradient(w)))

    def meaningless(self, is_zero: Array) -> Array:
        return functools.reduce(jnp.logical_or, (c.meaningless(is_zero) for c in self.charts))

    def is_nonlinear(self, x: Array) -> Array:
        return functools.reduce(jnp.logical_or, (self._marks(x, chart) for chart in self.charts))

    def movable(self, x: Array) -> Array:
        is_zero = functools.reduce(
            jnp.logical_or, (self._marks(x, chart) & chart.is_natural for chart in self.charts)
        )
        return super().movable(x) & ~self.meaningless(is_zero & (self.lift(x) == 0))

    def settled(self, found: Solution) -> Solution:
        """An entry of a factor that is a tiny part of its error is 0, which makes a `BOUNDARY`."""
        assert found.point is not None
        x, usable = found.x, is_usable(found.status)
        is_tiny = x**2 < tolerances.SHORT_STEP(x) ** 2 * found.point.variance
        for chart in self.charts:
            is_free = self._marks(x, chart) & ~jnp.asarray(chart.is_natural)
            is_singular = jnp.any(is_tiny & self._marks(x, chart, len(chart.R)))
            x = jnp.where(usable & is_singular & is_free & is_tiny, 0.0, x)
        is_singular = jnp.any(jnp.stack([chart.is_singular(x) for chart in self.charts]))
        status = first_status((usable & is_singular, Status.BOUNDARY), default=found.status)
        return found._replace(x=x, status=status)

    def held(self, x: Array) -> Array:
        held, params = super().held(x), self.params(x)
        for chart in self.charts:
            is_sd = self._marks(x, chart, len(chart.R))
            is_edge = self._marks(x, chart) & (~is_sd | (params == 0))
            held |= is_edge & chart.is_singular(x)
            held |= chart.meaningless(held & is_sd)
        return held
