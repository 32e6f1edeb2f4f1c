"""Whether a step is good enough, and what the point that it reaches amounts to."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmle.numerics.linalg import epsilon, singular_pivot
from jaxmle.numerics.loop import Status, first_status
from jaxmle.solvers.objective import Objective, Point

LONG_ESCAPE = 5


def improves(old: Point, new: Point, sufficient_gain: float) -> Array:
    """Armijo's test. Where rounding hides the gain, the two slopes measure it instead."""
    move, gain, eps = new.x - old.x, new.value - old.value, epsilon(new.x)
    before, after = jnp.sum(old.gradient * move), jnp.sum(new.gradient * move)
    needed = sufficient_gain * jnp.maximum(before, 0.0)
    blur = eps**0.6 * (1 + jnp.abs(old.value)) + 10 * jnp.sqrt(old.noise)
    hidden = (jnp.abs(gain) < blur) & (jnp.abs(before) < blur)
    at_rest = old.decrement < eps ** (7 / 8) + old.noise
    return jnp.where(hidden, ((before + after) / 2 >= needed) | at_rest, gain >= needed)


def is_soaring(first: Any, new: Point, power: float) -> Any:
    """Whether some curvature has grown from `first` by the machine precision to minus a power."""
    if new.sharpness is None:
        return False
    return jnp.any((first > 0) & (new.sharpness * epsilon(new.x) ** power > first))


def is_rough(objective: Objective, old: Point, new: Point, escape: Array) -> Array:
    """Whether a long escape has reached where rounding in the function hides what is left of it.

    A difference of log-gammas does so long before the decrement vanishes. One sign is a gain
    that the slopes at the two ends of the step do not account for. Another is a slope that rounds
    to 0, far sooner than Newton's method could bring it there. `escape` is the decrement at the
    escape's last step, which may be some steps back, since rounding also breaks its stride.
    """
    move, size = new.x - old.x, epsilon(new.x) * (1 + jnp.abs(old.value))
    before, after = jnp.sum(old.gradient * move), jnp.sum(new.gradient * move)
    gain = new.value - old.value
    unexplained = jnp.abs(gain - (before + after) / 2)
    # A large loss is only an overshoot, and a large decrement shows that the plateau was left.
    faint = escape - jnp.minimum(gain, 0.0) < 2 * size * epsilon(new.x) ** -0.65
    faint &= old.decrement < escape * 1e4
    uneven = unexplained > jnp.abs(before) / 4 + escape / 100 + 100 * size
    abrupt = (old.decrement > escape / 1e3) & (new.decrement < 1e-10 * old.decrement)
    return faint & (uneven | (abrupt & ~jnp.any(objective.on_bound(new.x))))


def judge(
    objective: Objective, old: Point, new: Point, drift: Array, first: Array
) -> tuple[Array, Array]:
    """The status at a new point, and the drift: steps spent escaping, or minus those stuck.

    A small decrement alone is not convergence: it also vanishes on the way to an optimum at
    infinity. There the variances keep changing by a factor while the steps keep their length.
    """
    eps = epsilon(new.x)
    grew, shrank = new.variance > 1.3 * old.variance, 1.3 * new.variance < old.variance
    striding = jnp.abs(new.step) > 0.75 * jnp.abs(old.step)
    definite = new.pivot > singular_pivot(new.x)
    leaving = new.decrement > 2 * old.decrement + new.noise + eps**1.5  # as from a saddle
    flat = ~definite & (new.decrement < eps**0.4 + new.noise) & ~leaving
    escaping = jnp.any(grew & striding) & (new.decrement <= old.decrement + new.noise)
    lingering = jnp.where(flat, jnp.minimum(drift, 0) - 1, 0)
    drift = jnp.where(first, 0, jnp.where(escaping, jnp.maximum(drift, 0) + 1, lingering))

    small = new.decrement < eps ** (7 / 8) * objective.unit + new.noise
    vanished = new.decrement < eps**0.7 * objective.unit + new.noise
    blind = (new.pivot < eps**0.65) & (new.decrement < 1e-2)
    return drift, first_status(
        (~first & small & definite & ~jnp.any(grew | shrank), Status.CONVERGED),
        ((drift >= 3) & (vanished | blind), Status.UNBOUNDED),
        (drift <= -3, Status.SINGULAR),
    )
