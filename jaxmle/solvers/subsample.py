"""A start for a very large fit, so near the maximum that Newton's method needs two passes.

X'WX is the costly part of a pass over the rows. A subsample's fit gives a rough estimate and a
rough curvature. Quasi-Newton steps then improve both from the gradient of all the rows.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.likelihood.derivatives import Expansion
from jaxmle.likelihood.rows import WHOLE_ROWS, Rows
from jaxmle.numerics.linalg import apply, gram, matmul
from jaxmle.numerics.loop import Status, code
from jaxmle.solvers.ascent import NEWTON, ascend
from jaxmle.solvers.problem import Problem
from jaxmle.solvers.solution import Budget
from jaxmle.tracing.batching import select, varying, where_needed

SUBSAMPLE_ROWS = WHOLE_ROWS

LEAST_ELEMENTS = 2**23
"""Rows times parameters, below which the time saved would not repay compiling a second fit."""

MOST_STEPS = 15

NEAR_DECREMENT = 1e-5
"""From this near, one Newton step reaches the tolerance."""


def is_worth_a_subsample(problem: Problem) -> bool:
    """Whether the problem is a plain sum over very many rows."""
    rows, model = problem.likelihood.rows, problem.model
    count = len(rows.source.y)
    is_sum = type(problem) is Problem and model.combination.has_independent_rows
    is_large = count >= 4 * SUBSAMPLE_ROWS and count * model.predictors.size >= LEAST_ELEMENTS
    return is_sum and not model.is_integral and is_large and rows.is_blocked


def start_from_subsample(problem: Problem, levels: dict[str, Any] | None = None) -> Array:
    """Nearly the unpenalised maximum, or the model's own start if the subsample has none."""
    problem, likelihood = replace(problem, penalty=None, keeps_expansion=False), problem.likelihood
    thinned = replace(likelihood, rows=likelihood.rows.thinned(SUBSAMPLE_ROWS))
    sample = replace(problem, likelihood=thinned)
    found = ascend(sample, NEWTON, sample.default_start(levels), Budget(MOST_STEPS))
    assert found.point is not None
    inverse = gram(found.point.root) * thinned.observations() / likelihood.observations()
    has_maximum = found.status == int(Status.CONVERGED)  # it may miss a rare outcome or level
    start, is_finite = _quasi_newton(problem, found.x, inverse, has_maximum)
    return where_needed(~is_finite, lambda: problem.default_start(levels), start)


class _State(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    inverse: Array
    steps: Array
    is_running: Array


def _quasi_newton(
    problem: Problem, start: Array, inverse: Array, run: Array
) -> tuple[Array, Array]:
    """Take BFGS steps while they climb. Also returns whether any point had a finite value."""

    def iteration(old: _State) -> _State:
        x = problem.clip(old.x + apply(old.inverse, old.gradient))
        value, gradient = _first_order(problem, x)
        inverse = _bfgs_update(old.inverse, x - old.x, old.gradient - gradient)
        decrement = jnp.sum(gradient * apply(inverse, gradient))
        is_running = (decrement > NEAR_DECREMENT) & (old.steps < MOST_STEPS)
        new = _State(x, value, gradient, inverse, old.steps + 1, is_running)
        climbs = (value > old.value) & jnp.isfinite(value + decrement)
        return varying(select(climbs, new, old._replace(is_running=jnp.array(False))))

    state = _State(start, jnp.array(-jnp.inf, start.dtype), 0 * start, inverse, code(0), run)
    state = jax.lax.while_loop(lambda state: state.is_running, iteration, varying(state))
    return state.x, jnp.isfinite(state.value)


def _bfgs_update(inverse: Array, step: Array, fall: Array) -> Array:
    """The inverse curvature, changed so that it takes this `fall` in the gradient to the `step`."""
    predicted, curvature = apply(inverse, fall), jnp.sum(step * fall)
    safe = jnp.where(curvature > 0, curvature, 1.0)
    half = jnp.outer(step * (1 + jnp.sum(fall * predicted) / safe) / 2 - predicted, step / safe)
    return inverse + jnp.where(curvature > 0, half + half.T, 0.0)


def _first_order(problem: Problem, x: Array) -> tuple[Array, Array]:
    """The value and gradient. A start can spare the digits that unwhitened rows cost."""
    likelihood, rows = problem.likelihood, problem.likelihood.rows
    if rows.whitener is None:
        return problem.expand(x, "observed")[:2]
    whitener = likelihood.predictors.spread(rows.whitener)
    unwhitened = replace(likelihood, rows=Rows(rows.source, rows.shift))
    value, gradient, _ = unwhitened.expand(apply(whitener, problem.lift(x)), "observed")
    return problem.complete(Expansion(value, matmul(gradient, whitener), 0 * whitener), x)[:2]
