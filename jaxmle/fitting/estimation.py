"""The compiled part of a fit, from checked shapes to its outcome."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.fitting.coordinates import Setup, build_problem, mask_weightless
from jaxmle.fitting.covariance import (
    TestStatistics,
    covariance,
    examine_for_covariance,
    hypothesis_statistics,
    information_kind,
    residual_df,
)
from jaxmle.fitting.evaluate import differentiable_rows
from jaxmle.fitting.penalty import Firth, Lasso
from jaxmle.fitting.plan import Inputs, Plan, are_lasso_settings
from jaxmle.fitting.result import Fit, History
from jaxmle.fitting.small_samples import Satterthwaite, with_dispersion, with_restricted_errors
from jaxmle.likelihood.checks import is_valid, mistakes
from jaxmle.likelihood.rows import Rows
from jaxmle.models.data import Data
from jaxmle.numerics.implicit import opaque, with_derivative
from jaxmle.numerics.linalg import apply, diagonal
from jaxmle.numerics.loop import Status, code, first_status, is_usable
from jaxmle.solvers.ascent import Maximiser
from jaxmle.solvers.method import Budget, Method, Solution
from jaxmle.solvers.objective import Point
from jaxmle.solvers.problem import Problem
from jaxmle.solvers.subsample import is_worth_a_subsample, start_from_subsample
from jaxmle.tracing.batching import where_needed
from jaxmle.tracing.modes import array_module


class Diagnostics(NamedTuple):
    """What a direct call needs in order to diagnose a fit.

    Attributes:
        max_scaled_variance: The largest variance of a whitened coefficient, times the number of
            observations. It is huge near separation.
        pivot: The least relative pivot of the information.
        dependent: The coefficients whose columns depend on those before them.
        newton_step: The next Newton step in the flat parameters.
        decrements: Each coordinate's part of the Newton decrement.
    """

    max_scaled_variance: Array
    pivot: Array
    dependent: Array
    newton_step: Array
    decrements: Array


class Estimates(NamedTuple):
    """The differentiable part of an outcome.

    Attributes:
        factors: T and a well-conditioned V, where the covariance is T V T'.
    """

    params: Array
    cov: Array
    loglik: Array
    df: Array | None
    statistics: TestStatistics | None
    factors: tuple[Array, Array] | None
    satterthwaite: Satterthwaite | None = None


class Outcome(NamedTuple):
    """A fit in flat form. Until it is `completed`, its log-likelihoods lack their constant."""

    estimates: Estimates
    steps: Array
    status: Any  # a code, which a direct call turns into a `Status`
    rank: Array
    diagnostics: Diagnostics
    history: tuple[Array, Array] | None
    cycle_length: Any


def has_supremum(outcome: Outcome) -> Any:
    """Whether the log-likelihood is at its supremum, which no finite estimate need reach."""
    has_settled = array_module(outcome).sum(outcome.diagnostics.decrements) < 1e-4
    return is_usable(outcome.status) | ((outcome.status == int(Status.UNBOUNDED)) & has_settled)


def estimate(plan: Plan, inputs: Inputs, valid: Any = True) -> Outcome:
    """Run the method. Nothing here is differentiated."""
    setup = build_problem(plan, inputs)
    model, (problem, dependent, _) = plan.model, setup
    found = plan.method.solve(problem, _start(plan, inputs, problem), plan.budget)
    identified: Any = callable(plan.penalty)
    if problem.constraint is not None:
        valid &= problem.constraint.consistent
        identified |= jnp.any(problem.constraint.solved)
    if inputs.lasso is not None:
        valid &= are_lasso_settings(*inputs.lasso)
    for numbers in mistakes(model, inputs.data, inputs.start).values():
        valid &= jnp.all(numbers == 0)
    unbounded = ~is_usable(found.status) & model.predictors.has_touching_cuts(problem.lift(found.x))
    if model.categories and len(plan.predictors.blocks) == 1 and plan.penalty is None:
        # With a design of full rank, only probabilities of 0 or 1 leave a direction flat.
        is_plain = bool(plan.predictors.designs) and not plan.predictors.blocks[0].shared
        unbounded |= (found.status == int(Status.SINGULAR)) & ~jnp.any(dependent) & is_plain
    status = first_status(
        (~jnp.asarray(valid), Status.INVALID_DATA),
        (~jnp.isfinite(problem.likelihood.constant(True)), Status.NOT_FINITE),
        (jnp.any(dependent) & ~jnp.asarray(identified), Status.SINGULAR),
        (unbounded & isinstance(plan.method, Maximiser), Status.UNBOUNDED),
        default=found.status,
    )
    reusable = _reusable_point(plan, inputs, problem, found)
    if found.point is not None and problem.keeps_expansion and _has_information(plan, problem):
        setup = setup._replace(problem=problem.knowing(found.point, found.x))
    estimates, point = _summarise(plan, inputs, setup, found.x, reusable)
    history = None if found.path is None else _history(problem, found.path, found.steps)
    invalid = status == int(Status.INVALID_DATA)
    params, loglik, history = jax.tree.map(
        lambda value: jnp.where(invalid, jnp.nan, value),
        (estimates.params, estimates.loglik, history),
    )
    cov = jnp.where(is_usable(status), estimates.cov, jnp.nan)
    last, is_coefficient = (
        found.point or point,
        np.arange(len(params)) < plan.predictors.coefficients,
    )
    diagnostics = Diagnostics(
        jnp.max(jnp.where(is_coefficient, point.variance, 0.0)) * problem.likelihood.observations(),
        point.pivot,
        dependent,
        apply(problem.jacobian(found.x), last.step),
        jnp.abs(last.gradient * last.step),
    )
    rank = jnp.sum(problem.estimated(found.x), dtype=jnp.int32)
    estimates = estimates._replace(params=params, cov=cov, loglik=loglik)
    return Outcome(estimates, found.steps, status, rank, diagnostics, history, found.cycle_length)


def _start(plan: Plan, inputs: Inputs, problem: Problem) -> Array | None:
    """The start in the problem's coordinates, or None to leave it to the method."""
    is_large = isinstance(plan.method, Maximiser) and is_worth_a_subsample(problem)

    def default() -> Array:
        if plan.starter is not None:
            return _start_by_method(plan.starter, problem)
        if is_large:
            return start_from_subsample(problem, inputs.levels)
        return problem.default_start(inputs.levels)

    if inputs.start is None:
        is_chosen = is_large or plan.starter is not None or inputs.levels is not None
        return default() if is_chosen else None
    given = problem.starting_at(inputs.start)
    if inputs.under_null is None or plan.predictors.needs_start:
        return problem.project(given)
    is_missing, likelihood = jnp.isnan(inputs.start[0]), problem.likelihood
    if plan.starter is None and not likelihood.rows.is_blocked:  # cheap, and projected only once
        return problem.project(jnp.where(is_missing, likelihood.start(inputs.levels), given))
    return where_needed(is_missing, default, problem.project(given))


def _start_by_method(starter: Method, problem: Problem) -> Array:
    free = dataclasses.replace(problem, constraint=None, fixed=None, penalty=None)
    setup = problem if isinstance(starter, Maximiser) else free
    x = setup.lift(starter.solve(setup, None, Budget(starter.max_steps)).x)
    # A starter that fails, as one with no usable pair does, must not cost the fit.
    fallback = problem.likelihood.start()
    return problem.project(jnp.where(jnp.all(jnp.isfinite(x)), x, fallback))


def _history(problem: Problem, path: Array, steps: Array) -> tuple[Array, Array]:
    """The parameters and the objective along a path. Rows that were not reached cost nothing."""
    values = jax.lax.fori_loop(
        code(0), steps + 1, lambda i, values: values.at[i].set(problem.value(path[i])), path[:, 0]
    )
    reached = jnp.minimum(jnp.arange(len(path), dtype=jnp.int32), steps)
    return jax.vmap(problem.params)(path), values[reached]


def _reusable_point(plan: Plan, inputs: Inputs, problem: Problem, found: Solution) -> Point | None:
    """The method's last point, if it holds all the information that the summary needs."""
    is_enough = problem.in_covariance and inputs.under_null is None
    is_enough &= plan.cov != "quasi" and not plan.model.is_restricted
    return found.point if is_enough and _has_information(plan, problem) else None


def _has_information(plan: Plan, problem: Problem) -> bool:
    """Whether the method's points have the kind of information that the covariance needs."""
    if not isinstance(plan.method, Maximiser):
        return False
    is_same = plan.method.curvature == information_kind(problem, plan.cov)
    return is_same or plan.model.is_canonical or isinstance(plan.penalty, Lasso)


def _summarise(
    plan: Plan, inputs: Inputs, setup: Setup, x: Array, point: Point | None = None
) -> tuple[Estimates, Point]:
    """The estimates at an estimate, and the point that examines it."""
    problem, statistics, factors = setup.problem, None, None
    kind, dispersion, satterthwaite = information_kind(problem, plan.cov), None, None
    if plan.model.is_restricted:
        problem, satterthwaite = with_restricted_errors(problem, x)
    elif plan.cov == "quasi":
        problem, dispersion = with_dispersion(problem, x, kind)
    elif inputs.under_null is not None and problem.known is None:
        known = problem.likelihood.expand(problem.lift(x), kind)
        problem = dataclasses.replace(problem, known=known)
    point, jacobian = point or examine_for_covariance(problem, x, plan.cov), problem.jacobian(x)
    cov = covariance(problem, point, plan, jacobian)
    if inputs.under_null is not None:
        statistics = hypothesis_statistics(plan, inputs, setup._replace(problem=problem), point)
        statistics = statistics._replace(dispersion=dispersion)
        if satterthwaite is not None and inputs.constraint is not None:
            below = satterthwaite.joint_df(inputs.constraint.matrix, statistics.df)
            statistics = statistics._replace(denominator_df=below)
        factors = jacobian, covariance(problem, point, plan, jnp.eye(len(x), dtype=x.dtype))
    if problem.bounds is not None:
        held = problem.held(x)
        cov = jnp.where(held[:, None] | held[None, :], jnp.nan, cov)
    if not plan.has_covariance:
        cov = jnp.full_like(cov, jnp.nan)
    kernel = point.value if problem.penalty is None else problem.likelihood.kernel(problem.lift(x))
    df = residual_df(problem, x) if dispersion is None else dispersion.df
    return Estimates(problem.params(x), cov, kernel, df, statistics, factors, satterthwaite), point


def completed(plan: Plan, data: Data, outcome: Outcome) -> Outcome:
    """The outcome with the constant in its log-likelihoods. That is free if nobody reads them."""
    constant = plan.model.bind(Rows(data)).constant()
    estimates, history = outcome.estimates, outcome.history
    return outcome._replace(
        estimates=estimates._replace(loglik=estimates.loglik + constant),
        history=history and (history[0], history[1] + constant),
    )


def _estimate_if_valid(plan: Plan, inputs: Inputs) -> Outcome:
    valid = is_valid(plan.model, inputs.data, plan.requirements(inputs.data))
    return estimate(plan, mask_weightless(plan, inputs), valid)


def fit_unchecked(plan: Plan, inputs: Inputs) -> Outcome:
    """The fit of any data, with no derivatives."""
    return completed(plan, mask_weightless(plan, inputs).data, _estimate_if_valid(plan, inputs))


def fit_traced(plan: Plan, inputs: Inputs) -> Outcome:
    """The fit of any data, with derivatives by the implicit function theorem."""
    outcome: Outcome = opaque(lambda: _estimate_if_valid(plan, inputs))
    data = differentiable_rows(plan.model, outcome.estimates.params, inputs.data)

    def implicit_estimate() -> Estimates:
        moving = inputs._replace(data=data)
        setup = build_problem(plan, moving, differentiable=True)
        x = jax.lax.stop_gradient(setup.problem.locate(outcome.estimates.params))
        x = plan.method.implicit_estimate(setup.problem, x, outcome.cycle_length)
        return _summarise(plan, inputs, setup, x)[0]

    estimates = with_derivative(
        outcome.estimates, implicit_estimate, is_usable(outcome.status), plan.on_failure == "nan"
    )
    return completed(plan, data, outcome._replace(estimates=estimates))


def as_fit(plan: Plan, outcome: Outcome) -> Fit:
    """An outcome in the user's own predictors."""
    predictors, estimates, history = plan.predictors, outcome.estimates, outcome.history
    xp = array_module(estimates.cov)
    if plan.on_failure == "nan":
        mask = xp.where(is_usable(outcome.status), 1.0, xp.nan).astype(estimates.cov.dtype)
        estimates = estimates._replace(
            params=estimates.params * mask, loglik=estimates.loglik * mask
        )
    variance = estimates.cov.diagonal().copy() if xp is np else diagonal(estimates.cov)
    # The square root has no derivative at a zero or missing variance.
    stderr = xp.where(variance > 0, xp.sqrt(xp.where(variance > 0, variance, 1.0)), variance * 0)
    return Fit(
        predictors.unflatten(estimates.params),
        predictors.unflatten(stderr),
        estimates.cov,
        estimates.loglik,
        outcome.steps,
        outcome.status,
        outcome.rank,
        history and History(predictors.unflatten(history[0]), history[1]),
        predictors.names(),
        isinstance(plan.penalty, Firth),
        estimates.df
        if estimates.satterthwaite is None
        else estimates.satterthwaite.df(xp.eye(predictors.size, dtype=variance.dtype)),
        isinstance(plan.penalty, Lasso),
        "sampling" if plan.has_sampling_weights else "quasi" if plan.cov == "quasi" else None,
    )
