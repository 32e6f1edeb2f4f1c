"""Make a design orthonormal, or for the lasso only standardise its columns."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.likelihood.products import crossproduct
from jaxmle.likelihood.rows import Rows, first_row
from jaxmle.numerics import tolerances
from jaxmle.numerics.linalg import (
    apply,
    column_sums,
    diagonal,
    inverse_root,
    invert_upper,
    matmul,
    row_sum,
)
from jaxmle.numerics.tolerances import epsilon
from jaxmle.spec.data import Data
from jaxmle.tracing.batching import select, where_needed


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


def first_constant(level: Array, spread: Array) -> Array:
    """Marks the intercept among columns with these levels and spreads, if there is one."""
    constant = (spread == 0) & (level != 0)
    return constant & (jnp.arange(len(level)) == jnp.argmax(constant))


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
    spread = Rows(data, anchor).reduce(
        lambda rows: column_sums(jnp.abs(rows.X), rows.weights / total)
    )
    intercept = first_constant(anchor, spread)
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
            moments, jnp.maximum(floor, tolerances.SINGULAR_PIVOT(scale) * scale), True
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

    enough = jnp.all(pivots > tolerances.ONE_PASS_PIVOT(pivots)) & jnp.all(rounding(once) < 1)
    whitener, dependent = where_needed(~enough, again, (once, jnp.zeros(size, bool)))
    return Preconditioner(
        shift,
        unshift,
        jnp.where(dependent[None, :], 0.0, whitener),
        matmul(identity - unshift, whitener),
        matmul(invert_upper(whitener), identity + unshift),
        dependent,
    )


def standardise(X: Array, mass: Array) -> Preconditioner:
    """Only centre and scale the columns, since the lasso's zeros would not survive mixing them.

    The first constant column is the intercept. Any other is marked as dependent.
    """
    mean, sd = jax.lax.stop_gradient(column_moments(X, mass))
    identity, intercept = jnp.eye(len(sd), dtype=sd.dtype), first_constant(mean, sd)
    shift = jnp.where(jnp.any(intercept) & ~intercept, mean, 0.0)
    unshift = jnp.outer(jnp.where(intercept, 1 / mean, 0.0), shift)
    width = jnp.where(intercept, mean, jnp.where(sd > 0, sd, 1.0))
    to_params = (identity - unshift) / width[None]
    from_params = (identity + unshift) * width[:, None]
    return Preconditioner(
        shift, unshift, jnp.diag(1 / width), to_params, from_params, (sd == 0) & ~intercept
    )


def column_moments(X: Array, mass: Array) -> tuple[Array, Array]:
    """Each column's mean, and its sd with divisor n, which is exactly 0 for a constant."""
    if X.ndim == 3:
        X, mass = X.reshape(-1, X.shape[2]), jnp.repeat(mass, X.shape[1])
    anchor, shares = jax.lax.stop_gradient(first_row(X, mass > 0)), mass / row_sum(mass)
    mean = matmul(shares, X - anchor[None])
    variance = matmul(shares, (X - anchor[None] - mean[None]) ** 2)
    return anchor + mean, jnp.where(
        variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1.0)), 0.0
    )
