"""Find a root by bisection."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array


def bisect(is_too_low: Callable[[Array], Array], like: Array, reach: float, halvings: int) -> Array:
    """The point at which `is_too_low` turns false, for each element. It is not differentiated.

    The search is for asinh of the point, between -`reach` and `reach`, so it covers many orders of
    magnitude.
    """

    def halve(u: Array, width: Array) -> tuple[Array, None]:
        return jnp.where(is_too_low(jnp.sinh(u)), u + width, u - width), None

    widths = reach * 0.5 ** jnp.arange(1, halvings + 1, dtype=like.dtype)
    return jax.lax.stop_gradient(jnp.sinh(jax.lax.scan(halve, jnp.zeros_like(like), widths)[0]))
