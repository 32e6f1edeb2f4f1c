"""Many one-dimensional integrals at once, by adaptive Gauss-Hermite quadrature."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import hermite_e

from jaxmle.numerics.implicit import implicit_root, undifferentiated
from jaxmle.numerics.loop import code
from jaxmle.numerics.tolerances import epsilon
from jaxmle.numerics.vectorised import log
from jaxmle.tracing.batching import any_in_batch, select, varying

MOST_TURNS = 100

Heights = Callable[[Array], Array]
"""From a point for each integral to the log of each integrand there."""


def _derivatives(heights: Heights, u: Array) -> tuple[Array, Array, Array]:
    """Each height, its slope and its curvature."""
    ones = jnp.ones_like(u)
    (value, slope), (_, bend) = jax.jvp(lambda u: jax.jvp(heights, (u,), (ones,)), (u,), (ones,))
    return value, slope, -bend


def climb(heights: Heights, zeros: Array) -> Array:
    """Each peak, by Newton steps from 0 that are halved if they fall. It is not differentiated."""
    return undifferentiated(lambda: _climb(heights, zeros))


def _climb(heights: Heights, zeros: Array) -> Array:
    tolerance = epsilon(zeros) ** 0.4

    def turn(state: tuple[Array, ...]) -> tuple[Array, ...]:
        u, height, step, reach, count = state
        value, slope, curvature = _derivatives(heights, u + step)
        # So near the peak, rounding may hide the gain.
        accepted = ((value >= height) | (reach < 1e-3)) & jnp.isfinite(value + slope + curvature)
        curvature = jnp.maximum(jnp.abs(curvature), 0.1)
        moved = u + step, value, slope / curvature, jnp.abs(slope) * jax.lax.rsqrt(curvature)
        return varying((*select(accepted, moved, (u, height, step / 2, reach / 2)), count + 1))

    u, _, step, _, _ = jax.lax.while_loop(
        lambda state: any_in_batch((state[3] > tolerance) & (state[4] < MOST_TURNS)),
        turn,
        varying((zeros, zeros - jnp.inf, zeros, zeros + 1, code(0))),
    )
    return u + step


def peaks(heights: Heights, found: Array) -> Array:
    """The modes that `climb` found, above the spreads of the normal curves that match there."""

    def variance(u: Array) -> Array:
        return 1 / jnp.maximum(_derivatives(heights, u)[2], 1e-2)

    def slope(u: Array) -> Array:
        return jax.jvp(heights, (u,), (jnp.ones_like(u),))[1]

    mode = implicit_root(slope, variance, found)
    return jnp.stack([mode, jnp.sqrt(variance(mode))])


def integrate(heights: Heights, placing: Array, nodes: int) -> Array:
    """The log of each integral of exp(heights) / sqrt(2 pi).

    `placing` comes from `peaks`. The nodes are taken one at a time, which bounds the memory.
    """
    roots, weights = hermite_e.hermegauss(nodes)
    log_weights = np.log(weights) + roots**2 / 2 - math.log(2 * math.pi) / 2
    mode, spread = placing

    def at(root: Array) -> Array:
        return heights(mode + spread * root)

    points = jnp.asarray(roots, mode.dtype)
    values = jax.lax.map(jax.checkpoint(at), points)
    values += jnp.asarray(log_weights, mode.dtype)[:, None]
    top = jax.lax.stop_gradient(values[nodes // 2])  # the mode's is within a few of the largest
    return top + log(jnp.exp(values - top[None]).sum(0) * spread)
