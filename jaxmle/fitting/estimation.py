"""The compiled part of a fit, from checked shapes to its outcome."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.fitting.coordinates import Posed, counted, pose
from jaxmle.fitting.covariance import (
    Evidence,
    covariance,
    examine_for_covariance,
    information_kind,
    residual_df,
    weigh,
)
from jaxmle.fitting.evaluate import differentiable_rows
from jaxmle.fitting.penalty import Firth
from jaxmle.fitting.plan import Inputs, Plan
from jaxmle.fitting.result import Fit, History
from jaxmle.likelihood.checks import is_valid
from jaxmle.likelihood.rows import Rows
from jaxmle.models.data import Data
from jaxmle.numerics.implicit import opaque, with_derivative
from jaxmle.numerics.linalg import apply, diagonal
from jaxmle.numerics.loop import Status, code, first_status, is_usable
from jaxmle.solvers.ascent import Maximiser, default_start
from jaxmle.solvers.method import Budget, Solution
from jaxmle.solvers.objective import Point
from jaxmle.solvers.problem import Problem
from jaxmle.tracing.batching import where_needed
from jaxmle.tracing.modes import array_module
from jaxmle.tracing.statics import is_ours


class Symptoms(NamedTuple):
    """What a direct call needs in order to diagnose a fit.

    Attributes:
        doubt: The largest variance of a whitened coefficient, times the number of observations.
            It is the inverse of a mean curvature, and huge near separation.
        pivot: The least relative pivot of the information.
        dependent: The coefficients whose columns depend on those before them.
        heading: The next Newton step in the flat parameters.
        promise: Each coordinate's part in the gain which that step promises.
    """

    doubt: Array
    pivot: Array
    dependent: Array
    heading: Array
    promise: Array


class Figures(NamedTuple):
    """The differentiable part of an outcome.

    Attributes:
        factors: T and a well-conditioned V, where the covariance is T V T'.
    """

    params: Array
    cov: Array
    loglik: Array
    df: Array | None
    evidence: Evidence | None
    factors: tuple[Array, Array] | None


class Outcome(NamedTuple):
    """A fit in flat form. Until it is `completed`, its log-likelihoods lack their constant."""

    figures: Figures
    steps: Array
    status: Any  # a code, which a direct call turns into a `Status`
    rank: Array
    symptoms: Symptoms
    history: tuple[Array, Array] | None
    note: Any


def estimate(plan: Plan, inputs: Inputs, valid: Any = True) -> Outcome:
    """Run the method. Nothing here is differentiated."""
    posed = pose(plan, inputs)
    model, (problem, dependent, _) = plan.model, posed
    found = plan.method.solve(problem, _start(plan, inputs, problem), plan.budget)
    identified: Any = callable(plan.penalty)
    if problem.constraint is not None:
        valid &= problem.constraint.consistent
        identified |= jnp.any(problem.constraint.solved)
    for numbers in model.mistakes(inputs.data, inputs.start).values():
        valid &= jnp.all(numbers == 0)
    endless = ~is_usable(found.status) & model.is_degenerate(problem.lift(found.x))
    if model.cells and len(plan.layout.blocks) == 1 and plan.penalty is None:
        # With a design of full rank, only probabilities of 0 or 1 leave a direction flat.
        is_plain = bool(plan.layout.designs) and not plan.layout.blocks[0].shared
        endless |= (found.status == int(Status.SINGULAR)) & ~jnp.any(dependent) & is_plain
    # A family's own rules keep its constant finite, and the constant is costly.
    is_checked = (
        model.has_variance
        or model.offers("requires")
        or (is_ours(type(model.spec)) and not model.needs_start)
    )
    status = first_status(
        (~jnp.asarray(valid), Status.INVALID_DATA),
        (not is_checked and ~jnp.isfinite(problem.likelihood.constant(True)), Status.NOT_FINITE),
        (jnp.any(dependent) & ~jnp.asarray(identified), Status.SINGULAR),
        (endless & isinstance(plan.method, Maximiser), Status.UNBOUNDED),
        default=found.status,
    )
    reusable = _reusable_point(plan, inputs, problem, found)
    figures, point = _summarise(plan, inputs, posed, found.x, reusable)
    history = None if found.path is None else _history(problem, found.path, found.steps)
    invalid = status == int(Status.INVALID_DATA)
    params, loglik, history = jax.tree.map(
        lambda value: jnp.where(invalid, jnp.nan, value), (figures.params, figures.loglik, history)
    )
    cov = jnp.where(is_usable(status), figures.cov, jnp.nan)
    last, is_coefficient = found.point or point, np.arange(len(params)) < plan.layout.coefficients
    symptoms = Symptoms(
        jnp.max(jnp.where(is_coefficient, point.variance, 0.0)) * problem.likelihood.observations(),
        point.pivot,
        dependent,
        apply(problem.jacobian(), last.step),
        jnp.abs(last.gradient * last.step),
    )
    rank = jnp.sum(problem.movable(found.x), dtype=jnp.int32)
    figures = figures._replace(params=params, cov=cov, loglik=loglik)
    return Outcome(figures, found.steps, status, rank, symptoms, history, found.note)


def _start(plan: Plan, inputs: Inputs, problem: Problem) -> Array | None:
    if inputs.start is None:
        return _own_start(plan, problem)
    given = apply(problem.from_params, inputs.start)
    if inputs.imposed is None or plan.model.needs_start:
        return problem.project(given)
    is_missing, rows = jnp.isnan(inputs.start[0]), problem.likelihood.rows
    if plan.starter is None and not rows.is_blocked:  # cheap, and one projection then serves both
        return problem.project(jnp.where(is_missing, problem.model.start(rows), given))

    def default() -> Array:
        own = _own_start(plan, problem)
        return default_start(problem) if own is None else own

    return where_needed(is_missing, default, problem.project(given))


def _own_start(plan: Plan, problem: Problem) -> Array | None:
    if plan.starter is None:
        return None
    free = dataclasses.replace(problem, constraint=None, fixed=None, penalty=None)
    posed = problem if isinstance(plan.starter, Maximiser) else free
    x = posed.lift(plan.starter.solve(posed, None, Budget(plan.starter.max_steps)).x)
    # A starter that fails, as one with no usable pair does, must not cost the fit.
    spare = problem.model.start(problem.likelihood.rows)
    return problem.project(jnp.where(jnp.all(jnp.isfinite(x)), x, spare))


def _history(problem: Problem, path: Array, steps: Array) -> tuple[Array, Array]:
    """The parameters and the objective along a path. Rows that were not reached cost nothing."""
    values = jax.lax.fori_loop(
        code(0), steps + 1, lambda i, values: values.at[i].set(problem.value(path[i])), path[:, 0]
    )
    reached = jnp.minimum(jnp.arange(len(path), dtype=jnp.int32), steps)
    return jax.vmap(problem.params)(path), values[reached]


def _reusable_point(plan: Plan, inputs: Inputs, problem: Problem, found: Solution) -> Point | None:
    """The method's last point, if it holds all the information that the summary needs."""
    is_enough = problem.in_covariance and inputs.imposed is None
    if not (is_enough and isinstance(plan.method, Maximiser)):
        return None
    same = plan.method.curvature == information_kind(problem, plan.cov)
    return found.point if same or plan.model.is_canonical else None


def _summarise(
    plan: Plan, inputs: Inputs, posed: Posed, x: Array, point: Point | None = None
) -> tuple[Figures, Point]:
    """The figures at an estimate, and the point that examines it."""
    problem, evidence, factors = posed.problem, None, None
    if inputs.imposed is not None:
        known = problem.likelihood.expand(problem.lift(x), information_kind(problem, plan.cov))
        problem = dataclasses.replace(problem, known=known)
    point, jacobian = point or examine_for_covariance(problem, x, plan.cov), problem.jacobian()
    cov = covariance(problem, point, plan.cov, jacobian)
    if inputs.imposed is not None:
        evidence = weigh(plan, inputs, posed._replace(problem=problem), point)
        factors = jacobian, covariance(problem, point, plan.cov, jnp.eye(len(x), dtype=x.dtype))
    if problem.bounds is not None:
        held = jnp.any((jacobian != 0) & problem.on_bound(x)[None, :], axis=1)
        cov = jnp.where(held[:, None] | held[None, :], jnp.nan, cov)
    if not plan.method.has_covariance:
        cov = jnp.full_like(cov, jnp.nan)
    kernel = point.value if problem.penalty is None else problem.likelihood.kernel(problem.lift(x))
    return Figures(
        problem.params(x), cov, kernel, residual_df(problem, x), evidence, factors
    ), point


def completed(plan: Plan, data: Data, outcome: Outcome) -> Outcome:
    """The outcome with the constant in its log-likelihoods. That is free if nobody reads them."""
    constant = plan.model.bind(Rows(data)).constant()
    figures, history = outcome.figures, outcome.history
    return outcome._replace(
        figures=figures._replace(loglik=figures.loglik + constant),
        history=history and (history[0], history[1] + constant),
    )


def _estimate_if_valid(plan: Plan, inputs: Inputs) -> Outcome:
    valid = is_valid(plan.model, inputs.data, plan.rules(inputs.data))
    return estimate(plan, counted(plan, inputs), valid)


def fit_unchecked(plan: Plan, inputs: Inputs) -> Outcome:
    """The fit of any data, with no derivatives."""
    return completed(plan, counted(plan, inputs).data, _estimate_if_valid(plan, inputs))


def fit_traced(plan: Plan, inputs: Inputs) -> Outcome:
    """The fit of any data, with derivatives by the implicit function theorem."""
    outcome: Outcome = opaque(lambda: _estimate_if_valid(plan, inputs))
    data = differentiable_rows(plan.model, outcome.figures.params, inputs.data)

    def restate() -> Figures:
        moving = inputs._replace(data=data)
        posed = pose(plan, moving, differentiable=True)
        x = jax.lax.stop_gradient(posed.problem.locate(outcome.figures.params))
        x = plan.method.restate(posed.problem, x, outcome.note)
        return _summarise(plan, inputs, posed, x)[0]

    figures = with_derivative(outcome.figures, restate, is_usable(outcome.status))
    return completed(plan, data, outcome._replace(figures=figures))


def as_fit(plan: Plan, outcome: Outcome) -> Fit:
    """An outcome in the user's own layout."""
    layout, figures, history = plan.layout, outcome.figures, outcome.history
    xp = array_module(figures.cov)
    variance = figures.cov.diagonal().copy() if xp is np else diagonal(figures.cov)
    # The square root has no derivative at a zero or missing variance.
    stderr = xp.where(variance > 0, xp.sqrt(xp.where(variance > 0, variance, 1.0)), variance * 0)
    return Fit(
        layout.unflatten(figures.params),
        layout.unflatten(stderr),
        figures.cov,
        figures.loglik,
        outcome.steps,
        outcome.status,
        outcome.rank,
        history and History(layout.unflatten(history[0]), history[1]),
        layout.names(),
        isinstance(plan.penalty, Firth),
        figures.df,
    )
