"""Find the mode of the random effects, by Newton steps from 0 that are cut short if h falls.

A nonlinear mean or a heavy tail makes h convex in places, where Newton's step can be huge or lead
to a far mode. Unless h is known to be concave, each step therefore keeps within a radius, in the
effects' own sds. Groups that share no effect each have their own radius and their own line search.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.mixed.schur import Effects, Factor, Incidence, dot, products_of, pulled, shifts_of
from jaxmle.mixed.shifts import ByPredictor, row_derivatives
from jaxmle.numerics import tolerances
from jaxmle.numerics.linalg import row_sum
from jaxmle.numerics.loop import code
from jaxmle.tracing.batching import any_in_batch, select, varying

MOST_ITERATIONS = 60
FIRST_RADIUS = 3.0


class Mode(NamedTuple):
    """The mode, and H there."""

    u: Effects
    H: Factor


class _Search(NamedTuple):
    """The loop that finds the mode.

    Attributes:
        u: The best point so far, where h is `value`. The mode is a `distance` from it, in sds.
        last_distance: That from the best point before it.
        radius: The longest step that may be taken, if there is a limit.
    """

    u: Effects
    value: Array
    step: Effects
    distance: Array
    last_distance: Array
    radius: Array | None


def find_mode(
    rows: Incidence,
    A: ByPredictor,
    kernels: Callable[..., Array],
    is_concave: bool,
    guess: tuple[Array, Array] | None = None,
) -> Mode:
    """The mode, which is NaN if the search fails. `kernels` takes the shifts of the predictors.

    A `guess` is the shifts of one predictor, and whether they are known. As in IRLS, the first step
    then expands each row there. The data hold that in place, even where the mode has moved far.
    """
    is_separate, dtype = not (is_concave or rows.count), A[0].dtype

    def inner(first: Effects, second: Effects) -> Array:
        return dot(first.largest, second.largest) if is_separate else first.dot(second)

    def longest(step: Effects) -> Array:
        largest = jnp.max(jnp.abs(step.largest), axis=0 if is_separate else None)
        return jnp.maximum(largest, jnp.max(jnp.abs(step.others))) if rows.count else largest

    def chosen(accepted: Array, new: _Search, old: _Search) -> _Search:
        if not is_separate:
            return select(accepted, new, old)
        return jax.tree.map(
            lambda a, b: jnp.where(jnp.broadcast_to(accepted, a.shape), a, b) if a.size else a,
            new,
            old,
        )

    @jax.jit
    def examine(u: Effects, is_guessed: Array) -> tuple[Array, Effects, Mode]:
        shifts = shifts_of(A, rows.at_rows(u))
        if guess is not None:
            gap = jnp.where(is_guessed, guess[0], 0.0)
            shifts = (shifts[0] + gap,)
        values, slopes, W = row_derivatives(kernels, *shifts)
        slopes = slopes if guess is None else (slopes[0] + W[0][0] * gap,)
        gradient = rows.summed(pulled(A, slopes)).plus(u.times(-1))
        value = (rows.by_group(values) if is_separate else row_sum(values)) - inner(u, u) / 2
        return value, gradient, Mode(u, Factor.of(rows, products_of(A, W)))

    def iteration(carry: tuple[_Search, Array, Mode]) -> tuple[_Search, Array, Mode]:
        old, count, _ = carry
        is_guessed = (count == 0) & (guess is not None and guess[1])
        value, gradient, trial = examine(old.u.plus(old.step), is_guessed)
        step, radius, shrunk = trial.H.solve(gradient), old.radius, old.radius
        distance = jnp.sqrt(jnp.abs(inner(gradient, step)))
        if old.radius is not None:
            taken = longest(old.step)
            radius, shrunk = jnp.maximum(old.radius, 3 * taken), taken / 4
            share = jnp.minimum(radius / longest(step), 1.0)
            if is_separate:
                step = step._replace(largest=step.largest * share[None])
            else:
                step = step.times(share)
        # So near the mode, rounding may hide the gain.
        rounding = tolerances.SUM_ROUNDING(value) * jnp.abs(old.value)
        is_near = old.distance < 1e-3 + jnp.sqrt(rounding) / 30
        accepted = ((value >= old.value) | is_near) & jnp.isfinite(value + distance)
        moved = _Search(trial.u, value, step, distance, old.distance, radius)
        if guess is not None:  # at a guess, neither the value nor the distance is that of h
            moved = select(is_guessed, old._replace(step=step), moved)
        shorter = old._replace(
            step=old.step.times(1 / 4),
            distance=jnp.where(count > 0, old.distance, jnp.nan),
            radius=shrunk,
        )
        return varying((chosen(accepted, moved, shorter), count + 1, trial))

    limit = tolerances.MODE_DISTANCE(A[0]) * math.sqrt(1 + len(rows.numbers) / 1000)

    def is_unfinished(carry: tuple[_Search, Array, Mode]) -> Array:
        """A step from within the limit leaves only rounding error."""
        is_far = (carry[0].last_distance > limit) & (carry[0].distance > limit / 1000)
        return any_in_batch(is_far & (carry[1] < MOST_ITERATIONS))

    far = jnp.ones((rows.groups,) * is_separate, dtype)
    zeros = Effects(jnp.zeros((rows.size, rows.groups), dtype), jnp.zeros(rows.count, dtype))
    blank = jax.tree.map(jnp.zeros_like, examine.eval_shape(zeros, False)[2])
    start = _Search(
        zeros, -far * jnp.inf, zeros, far, far, None if is_concave else FIRST_RADIUS * far
    )
    end, _, (u, H) = jax.lax.while_loop(is_unfinished, iteration, varying((start, code(0), blank)))
    spoiler = jnp.where(jnp.all(end.distance < 1e-3 + limit), jnp.zeros((), dtype), jnp.nan)
    return Mode(Effects(u.largest + spoiler, u.others + spoiler), H)
