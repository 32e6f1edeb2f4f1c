"""Solve linear equations for some unknowns in terms of the others."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.numerics.linalg import matmul
from jaxmle.numerics.tolerances import epsilon
from jaxmle.tracing.modes import Numbers


class Affine(NamedTuple):
    """The solutions `basis @ x + origin`. A `solved` unknown has a zero column in the basis."""

    basis: Array
    origin: Array
    solved: Array
    consistent: Array


def _cancelled(value: Array, magnitude: Array) -> Array:
    """Where a sum of terms of this total size is zero to within rounding."""
    return jnp.abs(value) <= 100 * epsilon(value) * magnitude


def clean_product(a: Array, b: Array) -> Array:
    """a @ b, with exact zeros where the terms cancel."""
    product = matmul(a, b)
    noise = jnp.where(_cancelled(product, matmul(jnp.abs(a), jnp.abs(b))), product, 0.0)
    return product - jax.lax.stop_gradient(noise)


def eliminate(matrix: Array, target: Array, transform: Array, last_resort: Array) -> Affine:
    """The solutions w of `matrix @ transform @ w = target`, by Gauss-Jordan elimination.

    Shapes do not depend on the rank, so the equations may be traced and may repeat each other.
    Each entry carries the size of the terms that made it, which tells zero from small in any
    units. Unknowns marked `last_resort` are solved for only where an equation has no other.
    """
    count, size = matrix.shape
    rows = jnp.column_stack([matmul(matrix, transform), target])
    sizes = jnp.column_stack([matmul(jnp.abs(matrix), jnp.abs(transform)), jnp.abs(target)])

    def reduce(
        carry: tuple[Array, Array], i: Array
    ) -> tuple[tuple[Numbers, ...], tuple[Numbers, ...]]:
        rows, sizes = carry
        live = jnp.where(_cancelled(rows[i], sizes[i]), 0.0, jnp.abs(rows[i]))
        preferred = jnp.where(last_resort, 0.0, live[:-1])
        j = jnp.argmax(jnp.where(jnp.any(preferred > 0), preferred, live[:-1]))
        independent = live[j] > 0
        pivot = jnp.where(independent, rows[i, j], 1.0)
        row = rows[i] - jax.lax.stop_gradient(jnp.where(live > 0, 0.0, rows[i]))
        row, row_size = row / pivot, sizes[i] / jnp.abs(pivot)
        multiple = jnp.where(independent, rows[:, j], 0.0)
        rows = (rows - jnp.outer(multiple, row)).at[i].set(row)
        sizes = (sizes + jnp.outer(jnp.abs(multiple), row_size)).at[i].set(row_size)
        chosen = independent & (jnp.arange(size) == j)
        return (rows, sizes), (chosen, independent | (live[-1] == 0))

    scanned: Any = jax.lax.scan(reduce, (rows, sizes), jnp.arange(count))
    (rows, _), (chosen, consistent) = scanned
    solved = jnp.any(chosen, axis=0)
    echelon = matmul(chosen.T.astype(rows.dtype), rows)
    basis = jnp.where(solved[None, :], 0.0, jnp.eye(size, dtype=rows.dtype) - echelon[:, :-1])
    return Affine(basis, echelon[:, -1], solved, jnp.all(consistent))
