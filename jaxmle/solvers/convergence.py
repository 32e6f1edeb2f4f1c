"""Whether a step is good enough, and whether the point that it reaches ends the fit."""

import jax.numpy as jnp
from jax import Array

from jaxmle.numerics import tolerances
from jaxmle.numerics.linalg import apply
from jaxmle.numerics.loop import Status, first_status
from jaxmle.numerics.tolerances import Tolerance, epsilon
from jaxmle.solvers.objective import Objective, Point

LONG_DIVERGENCE = 5
"""After this many diverging steps, the driver watches for `lost_in_rounding`."""


def improves(old: Point, new: Point, sufficient_gain: float) -> Array:
    """Armijo's test. Where rounding hides the gain, the two gradients measure it instead."""
    move, gain = new.x - old.x, new.value - old.value
    before, after = jnp.sum(old.gradient * move), jnp.sum(new.gradient * move)
    needed = sufficient_gain * jnp.maximum(before, 0.0)
    rounding = tolerances.SUM_ROUNDING(move) * (1 + jnp.abs(old.value)) + 10 * jnp.sqrt(old.noise)
    hidden = (jnp.abs(gain) < rounding) & (jnp.abs(before) < rounding)
    at_rest = old.decrement < tolerances.CONVERGED_DECREMENT(move) + old.noise
    return jnp.where(hidden, ((before + after) / 2 >= needed) | at_rest, gain >= needed)


def diverges(first_curvatures: Array | None, new: Point, shrinkage: Tolerance) -> Array | bool:
    """Whether some parameter's variance has shrunk by this factor since the start.

    That shows a likelihood with no upper limit. Example: a normal sd on identical values.
    """
    if new.curvatures is None or first_curvatures is None:
        return False
    return jnp.any((first_curvatures > 0) & (new.curvatures * shrinkage(new.x) > first_curvatures))


def lost_in_rounding(objective: Objective, old: Point, new: Point, decrement: Array) -> Array:
    """Detect an estimate that is going to infinity after rounding error hides the gain.

    Example: the size of a hand-written negative binomial on Poisson data. There are two signs.
    One is a gain that the gradients at the two ends of the step do not account for. The other is
    a gradient that rounds to 0 far sooner than Newton's method could bring it there.

    `decrement` is from the last step that was seen to diverge, which may be some steps back.
    """
    move, size = new.x - old.x, 1 + jnp.abs(old.value)
    before, after = jnp.sum(old.gradient * move), jnp.sum(new.gradient * move)
    gain = new.value - old.value
    unexplained = jnp.abs(gain - (before + after) / 2)
    # A large loss is only an overshoot, and a large decrement shows that the plateau was left.
    is_faint = decrement - jnp.minimum(gain, 0.0) < 2 * size * tolerances.NOISY_GAIN(move)
    is_faint &= old.decrement < decrement * 1e4
    is_uneven = unexplained > jnp.abs(before) / 4 + decrement / 100 + 100 * size * epsilon(move)
    is_abrupt = (old.decrement > decrement / 1e3) & (new.decrement < 1e-10 * old.decrement)
    return is_faint & (is_uneven | (is_abrupt & ~jnp.any(objective.on_bound(new.x))))


def check_convergence(
    objective: Objective, old: Point, new: Point, diverging_steps: Array, first: Array
) -> tuple[Array, Array]:
    """Update the count of diverging steps, and give the status at a new point.

    A small decrement alone is not convergence: it also vanishes on the way to a maximum at
    infinity. There the variances keep changing by a factor while the steps keep their length.
    The count is negative for steps spent on a flat ridge.
    """

    def is_below(tolerance: Tolerance, unit: Array | float = 1.0) -> Array:
        return new.decrement < tolerance(new.x) * unit + new.noise

    grew, shrank = new.variance > 1.3 * old.variance, 1.3 * new.variance < old.variance
    keeps_length = jnp.abs(new.step) > 0.75 * jnp.abs(old.step)
    is_diverging = jnp.any(grew & keeps_length) & (new.decrement <= old.decrement + new.noise)
    is_definite = new.pivot > tolerances.SINGULAR_PIVOT(new.x)
    leaves_saddle = new.decrement > 2 * old.decrement + new.noise + tolerances.ZERO_DECREMENT(new.x)
    is_flat = ~is_definite & is_below(tolerances.FLAT_DECREMENT) & ~leaves_saddle
    flat_steps = jnp.where(is_flat, jnp.minimum(diverging_steps, 0) - 1, 0)
    count = jnp.where(is_diverging, jnp.maximum(diverging_steps, 0) + 1, flat_steps)
    count = jnp.where(first, 0, count)

    is_small = is_below(tolerances.CONVERGED_DECREMENT, objective.unit)
    has_vanished = is_below(tolerances.VANISHED_DECREMENT, objective.unit)
    has_no_digits = (new.pivot < tolerances.POOR_PIVOT(new.x)) & (new.decrement < 1e-2)
    return count, first_status(
        (~first & is_small & is_definite & ~jnp.any(grew | shrank), Status.CONVERGED),
        ((count >= 3) & (has_vanished | has_no_digits), Status.UNBOUNDED),
        (count <= -3, Status.SINGULAR),
    )


def ridge_check(point: Point) -> Array:
    """A step of a small part of a standard error, in the direction of least curvature."""
    is_weakest = point.pivots == point.pivot
    return tolerances.SHORT_STEP(point.x) * apply(point.root, is_weakest.astype(point.x.dtype))


def is_quadratic(old: Point, new: Point) -> Array:
    """Whether the log-likelihood fell by about as little over `ridge_check` as the Hessian says.

    On a curved ridge, such as sigma^2 + sd^2 = constant, the tiny curvature comes only from being
    just off the ridge. The standard error is then so large that this step leaves it altogether.
    """
    rounding = tolerances.SUM_ROUNDING(old.x) * jnp.abs(old.value) + 10 * jnp.sqrt(old.noise)
    return jnp.abs(new.value - old.value) < 100 * tolerances.SHORT_STEP(old.x) ** 2 + rounding


def is_at_open_bound(objective: Objective, point: Point) -> Array | bool:
    """Whether a parameter has gone to a bound that it cannot reach, such as an odds ratio of 0.

    Either it is being sent there with nothing left to gain, or it is far less than a standard error
    away. The curvature can grow so fast near such a bound that the decrement vanishes.
    """
    if objective.bounds is None or not objective.bounds.open.any():
        return False
    x, (lower, upper, is_open) = point.x, objective.bounds
    is_sent = (point.variance == 0) & (point.step != 0)
    is_sent &= point.decrement < tolerances.FLAT_DECREMENT(x)
    gap = jnp.minimum(x - lower, upper - x)
    is_near = gap**2 < tolerances.SHORT_STEP(x) ** 2 * point.variance * objective.unit
    is_near &= point.decrement < tolerances.CONVERGED_DECREMENT(x) + point.noise
    return jnp.any(objective.movable(x) & is_open & (is_sent | is_near))
