"""Tail areas that can be differentiated to any order, in all their parameters.

JAX cannot differentiate `betainc` in its shapes, nor `gammainc` twice. Each is the integral of a
log-concave density, in the logit or the log of its variable. The tail away from the mode is taken
by a fixed double-exponential rule (Takahasi and Mori 1974), whose accuracy does not fall as the
shapes grow, and the other tail is its complement.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.numerics.logs import (
    Tails,
    log1mexp,
    log_gamma_excess,
    log_zero,
    logistic_logs,
    safe_exp,
)

_STEP = 0.06
_GRID = np.arange(-61, 124) * _STEP
_NODES = np.exp(_GRID - np.exp(-_GRID))
_WEIGHTS = _STEP * _NODES * (1 + np.exp(-_GRID))
NEGLIGIBLE = -60.0


def log_integrals(log_density: Callable[[Array], Array], t: Array) -> Tails:
    """The logs of a log-concave density's integrals below and above t. It must integrate to 1."""
    still, ones = jax.lax.stop_gradient(t), jnp.ones_like(t)
    (top, slope), (_, curvature) = jax.lax.stop_gradient(
        jax.jvp(lambda t: jax.jvp(log_density, (t,), (ones,)), (still,), (ones,))
    )
    is_lower, width = slope > 0, 1 / (jnp.abs(slope) + jnp.sqrt(jnp.abs(curvature)))

    def move(node: Array) -> Array:
        return jnp.where(is_lower, -width, width) * node

    def is_negligible(node: Array) -> Array:
        return ~(jax.lax.stop_gradient(log_density(still + move(node))) - top > NEGLIGIBLE)

    nodes = jnp.asarray(_NODES, t.dtype)
    last = nodes[jnp.argmax(jax.vmap(is_negligible)(nodes).at[-1].set(True), axis=0)]

    def height(node: Array) -> Array:
        """Beyond the first negligible node the density may overflow, so it is not evaluated."""
        own = log_density(t + move(jnp.where(node < last, node, 0.0)))
        return jnp.where(node < last, jnp.exp(own - top), 0.0)

    heights = jax.vmap(height)(nodes)
    total = jnp.tensordot(jnp.asarray(_WEIGHTS, t.dtype), heights, 1, precision="highest")
    near = top + jnp.log(total * width)
    far = log1mexp(near)
    return jnp.where(is_lower, near, far), jnp.where(is_lower, far, near)


def gamma_logs(shape: Array, log_x: Array) -> Tails:
    """log P(X <= x) and log P(X > x), where X is gamma with this shape and a scale of 1."""

    def log_density(t: Array) -> Array:
        return shape * (1 + t - safe_exp(t)) - log_gamma_excess(shape)

    return log_integrals(log_density, log_x - jnp.log(shape))


def beta_logs(a: Array, b: Array, logit_x: Array) -> Tails:
    """log P(X <= x) and log P(X > x), where X is beta with the shapes a and b."""
    constant = log_gamma_excess(a + b) - log_gamma_excess(a) - log_gamma_excess(b)

    def log_density(t: Array) -> Array:
        log_x, log_rest = logistic_logs(t)
        return constant + a * (log_x + jnp.log1p(b / a)) + b * (log_rest + jnp.log1p(a / b))

    return log_integrals(log_density, logit_x)


def tails_within(
    tails: Callable[[Array], Tails],
    y: Array,
    is_below: Array,
    is_above: Array | bool,
    inside: float,
) -> Tails:
    """`tails(y)`, or certainty where y is outside the range. It then sees `inside` in y's place."""
    lower, upper = tails(jnp.where(is_below | is_above, inside, y))
    never = log_zero(lower)
    return (
        jnp.where(is_below, never, jnp.where(is_above, 0.0, lower)),
        jnp.where(is_below, 0.0, jnp.where(is_above, never, upper)),
    )
