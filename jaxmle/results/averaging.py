"""A quantity's mean over all groups, by the trapezoidal rule in the row's random effect.

An even grid copes with a steep link far better than Gauss-Hermite nodes do. With effects in several
predictors it would have too many points, so those get a product of Gauss-Hermite rules.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import hermite_e

from jaxmle.inference.rowwise import Quantity
from jaxmle.likelihood.model import Model
from jaxmle.likelihood.predictors import Arguments
from jaxmle.mixed.covariances import natural_factor, pairs_of, singular_cholesky, term_places
from jaxmle.mixed.shifts import with_shifts
from jaxmle.numerics import tolerances
from jaxmle.numerics.linalg import apply, gram, matmul
from jaxmle.spec.data import Data
from jaxmle.tracing.modes import PyTree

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

    def __call__(self, model: Model, row: Data, *arguments: Array) -> Array:
        at = jax.jit(_along_effect(self.quantity, model, row, arguments))
        if len(model.shifted) > 1:
            nodes, weights = _product_rule(len(model.shifted))
            zero = jnp.zeros(at.eval_shape(nodes[0]).shape, row.y.dtype)

            def add_nodes(total: Array, part: tuple[Array, Array]) -> tuple[Array, None]:
                values = jax.vmap(at)(part[0])
                return total + jnp.tensordot(part[1], values, 1, precision="highest"), None

            count = round(len(nodes) ** (1 / len(model.shifted)))
            parts = nodes.reshape(-1, count, nodes.shape[1]), weights.reshape(-1, count)
            return jax.lax.scan(add_nodes, zero, parts)[0]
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

    def __call__(self, model: Model, row: Data, *arguments: PyTree) -> Array:
        count = len(model.shifted)
        points, weights = (
            _product_rule(count) if count > 1 else map(jnp.asarray, (POINTS, DENSITIES))
        )
        logs = jax.vmap(_along_effect(self.quantity, model, row, arguments))(points)
        mean = jax.nn.logsumexp(logs.ravel(), b=weights / weights.sum())
        return jnp.where(jnp.all(logs == 0), 0.0, mean)


def _product_rule(count: int) -> tuple[Array, Array]:
    """Nodes and weights for as many independent standard normal variables."""
    roots, weights = hermite_e.hermegauss({2: 40, 3: 16, 4: 9}.get(count, 5))
    places = np.indices([len(roots)] * count).reshape(count, -1).T
    return jnp.asarray(roots[places]), jnp.asarray((weights / weights.sum())[places].prod(axis=1))


def _along_effect(
    quantity: Quantity, model: Model, row: Data, arguments: Arguments
) -> Callable[[Array], Array]:
    """The quantity as a function of the row's standardised shifts."""
    factor = _spread(model, row, arguments)

    def at(point: Array) -> Array:
        moved, shifted = with_shifts(model, row, arguments, list(apply(factor, jnp.ravel(point))))
        return quantity(model, moved, *shifted)

    return at


def _spread(model: Model, row: Data, arguments: Arguments) -> Array:
    """A Cholesky factor of the covariance of the row's shifts over all groups."""
    places, parts = term_places(model), []
    entries = jnp.stack(arguments[len(arguments) - (places[-1].stop - places[0].start) :])
    for term, place in zip(model.random, places, strict=True):
        z = row.Z.get(term.key) if isinstance(row.Z, dict) else row.Z
        reaches = jnp.asarray(np.equal.outer(model.shifted, term.targets), entries.dtype)
        factor = natural_factor(
            entries[place.start - places[0].start :][: len(pairs_of(term.size))], term.size
        )
        parts.append(matmul(reaches if z is None else reaches * z.reshape(1, -1), factor))
    return singular_cholesky([list(line) for line in gram(jnp.hstack(parts))], 0.0)
