"""Make the design orthonormal, so that units, origins and correlations do not matter."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.compiling.batching import select, where_needed
from jaxmle.likelihood.products import crossproduct
from jaxmle.likelihood.rows import Rows, first_row
from jaxmle.models.data import Data
from jaxmle.numerics.linalg import (
    apply,
    diagonal,
    epsilon,
    inverse_root,
    invert_upper,
    matmul,
    row_sum,
    singular_pivot,
)


class Preconditioner(NamedTuple):
    """The design `(X - shift) @ whitener`, whose coefficients w stand for `to_params @ w`.

    A column that depends on those before it becomes zero, and its w moves no prediction.
    """

    shift: Array
    unshift: Array
    whitener: Array
    to_params: Array
    from_params: Array
    dependent: Array


def tied(X: Array, unshift: Array) -> Array:
    """X again, with the derivative of a shift that is a multiple of the intercept column."""
    return X - matmul(X - jax.lax.stop_gradient(X), unshift)


def precondition(X: Array, mass: Array, centred: Array | None = None) -> Preconditioner:
    """Orthonormalise the columns of X in the mean over rows weighted by `mass`.

    This is Cholesky QR, repeated where one pass is not enough (Fukaya et al. 2014). Shifting by
    one row first removes a large origin, such as a timestamp's, without rounding. If `centred`,
    something other than a column of X plays the intercept, and the caller makes up for the shift.
    """
    if X.ndim == 3:
        X, mass = X.reshape(-1, X.shape[2]), jnp.repeat(mass, X.shape[1])
    mass = jax.lax.optimization_barrier(mass)  # XLA is very slow to fold a long constant
    data = jax.lax.stop_gradient(Data(mass, X, weights=mass))
    size, dtype = data.X.shape[1], data.X.dtype
    identity = jnp.eye(size, dtype=dtype)
    anchor = first_row(data.X, data.weights >= jnp.max(data.weights))
    total = row_sum(data.weights)
    spread = Rows(data, anchor).reduce(lambda rows: matmul(rows.weights / total, jnp.abs(rows.X)))
    constant = (spread == 0) & (anchor != 0)
    intercept = constant & (jnp.arange(size) == jnp.argmax(constant))
    shift = jnp.where(jnp.any(intercept) & ~intercept, anchor, 0.0)
    unshift = jnp.outer(jnp.where(intercept, 1 / anchor, 0.0), shift)
    if centred is not None:
        mean = anchor + Rows(data, anchor).reduce(lambda rows: matmul(rows.weights / total, rows.X))
        shift, unshift = select(centred, (mean, jnp.zeros_like(unshift)), (shift, unshift))
    extent = spread + jnp.abs(anchor)
    width = spread + jnp.abs(anchor - shift)
    width = jnp.where(width > 0, width, jnp.where(extent > 0, extent, 1.0))

    def whiten(transform: Callable[[Array], Array], floor: Array) -> tuple[Array, Array]:
        moments = Rows(data, shift).reduce(
            lambda rows: crossproduct(transform(rows.X), rows.weights)
        )
        moments /= total
        scale = jnp.where(diagonal(moments) > 0, diagonal(moments), 1.0)
        root, pivots = inverse_root(
            moments, jnp.maximum(floor, singular_pivot(scale) * scale), True
        )
        return root, pivots

    def rounding(whitener: Array) -> Array:
        """The mean square that rounding in X leaves in each new column, with a margin."""
        return (20 * epsilon(extent) * apply(jnp.abs(whitener).T, extent)) ** 2

    root, pivots = whiten(lambda X: X * (1 / width)[None, :], jnp.zeros_like(width))
    once = root / width[:, None]

    def again() -> tuple[Array, Array]:
        root, pivots = whiten(lambda X: matmul(X, once), rounding(once))
        return matmul(once, root), ~(pivots > rounding(once))

    enough = jnp.all(pivots > epsilon(pivots) ** 0.4) & jnp.all(rounding(once) < 1)
    whitener, dependent = where_needed(~enough, again, (once, jnp.zeros(size, bool)))
    return Preconditioner(
        shift,
        unshift,
        jnp.where(dependent[None, :], 0.0, whitener),
        matmul(identity - unshift, whitener),
        matmul(invert_upper(whitener), identity + unshift),
        dependent,
    )
