"""Starting values that several families share. Each stays inside its parameter's range."""

import jax.numpy as jnp
from jax import Array

import jaxmle as jm


def inner_share(share: Array) -> Array:
    """A share to start from: one half in place of 0 or 1."""
    return jnp.where((share > 0) & (share < 1), share, 0.5)


def positive_mean(y: Array, weights: Array) -> Array:
    """A mean to start from: 1 in place of 0."""
    mean = jm.special.weighted_mean(y, weights)
    return jnp.where(mean > 0, mean, 1.0)


def shifted_mean(values: Array, weights: Array) -> Array:
    """The mean, taken about the first value so that a large origin costs no digits."""
    return values[0] + jnp.sum(weights * (values - values[0])) / jnp.sum(weights)


def usable_spread(spread: Array, location: Array) -> Array:
    """A spread to start from: a plain one where there is none beyond rounding."""
    size = jnp.abs(location)
    is_real = spread > 100 * float(jnp.finfo(spread.dtype).eps) * size
    return jnp.where(is_real, spread, jnp.maximum(size, 1.0))
