"""A quantity's mean over all groups, by the trapezoidal rule in the row's random effect.

An even grid copes with a steep link far better than Gauss-Hermite nodes do.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.inference.rowwise import Quantity
from jaxmle.likelihood.model import Model
from jaxmle.likelihood.predictors import Arguments
from jaxmle.mixed.covariances import natural_factor, term_places
from jaxmle.mixed.integrated import with_intercept
from jaxmle.numerics import tolerances
from jaxmle.numerics.linalg import matmul
from jaxmle.spec.data import Data

COARSEST = 25
POINTS = np.add.outer(
    np.array([0, 8, 4, 12, 2, 10, 6, 14, 1, 9, 5, 13, 3, 11, 7, 15]) / 20,
    np.linspace(-9.99, 9.21, COARSEST),
).ravel()
"""In sds. The first 25, 50, 100, 200 and 400 are even grids, each twice as fine as the last.

None is symmetric about 0, where a symmetric link would make a coarse grid look exact.
"""
DENSITIES = np.exp(-(POINTS**2) / 2)
ENDS_A_GRID = np.isin(np.arange(len(POINTS) + 1), COARSEST * 2 ** np.arange(5))


@dataclass(frozen=True)
class Averaged:
    """A quantity's mean over the effects, on finer grids until it stops moving.

    The points are taken one at a time, since the quantity may be an integral itself, as a truncated
    mean is.
    """

    quantity: Quantity

    def __call__(self, model: Model, row: Data, *arguments: Any) -> Array:
        at = jax.jit(_along_effect(self.quantity, model, row, arguments))
        points, densities, ends_a_grid = map(jnp.asarray, (POINTS, DENSITIES, ENDS_A_GRID))

        def add_point(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, total, coarser = state
            term = densities[count] * at(points[count])
            return count + 1, total + term, jnp.where(ends_a_grid[count], total, coarser)

        def is_rough(state: tuple[Array, Array, Array]) -> Array:
            count, total, coarser = state
            slack = tolerances.AVERAGE_CHANGE(total) * jnp.abs(total)
            has_moved = jnp.any(jnp.abs(total - 2 * coarser) > slack)
            return (count < len(POINTS)) & (has_moved | ~ends_a_grid[count])

        zero = jnp.zeros(at.eval_shape(points[0]).shape, points.dtype)
        count, total, _ = jax.lax.while_loop(is_rough, add_point, (jnp.array(0), zero, zero))
        return total / jnp.asarray(np.cumsum(DENSITIES))[count - 1]


@dataclass(frozen=True)
class LogAveraged:
    """From the log of a probability to the log of its mean over the effects, on the finest grid."""

    quantity: Quantity

    def __call__(self, model: Model, row: Data, *arguments: Any) -> Array:
        logs = jax.vmap(_along_effect(self.quantity, model, row, arguments))(POINTS)
        mean = jax.nn.logsumexp(logs.ravel(), b=DENSITIES / DENSITIES.sum())
        return jnp.where(jnp.all(logs == 0), 0.0, mean)


def _along_effect(
    quantity: Quantity, model: Model, row: Data, arguments: Arguments
) -> Callable[[Array], Array]:
    """The quantity as a function of the row's effect, in sds."""
    spread = _spread(model, row, arguments)

    def at(point: Array) -> Array:
        moved, shifted = with_intercept(model, row, arguments, spread * point)
        return quantity(model, moved, *shifted)

    return at


def _spread(model: Model, row: Data, arguments: Arguments) -> Array:
    """The sd of the row's z'b over all groups."""
    places, variance = term_places(model), jnp.zeros(())
    entries = jnp.stack(arguments[len(arguments) - (places[-1].stop - places[0].start) :])
    for term, place in zip(model.random, places, strict=True):
        own = entries[place.start - places[0].start : place.stop - places[0].start]
        z = row.Z.get(term.key) if isinstance(row.Z, dict) else row.Z
        factor = natural_factor(own, term.size)
        variance += jnp.sum((factor if z is None else matmul(z, factor)) ** 2)
    return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1.0)), 0 * variance)
