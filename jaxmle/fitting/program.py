"""The compiled part of a fit, from checked shapes to a `Fit`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.fitting.covariance import covariance, examine_for_covariance, information_kind
from jaxmle.fitting.penalty import Firth, penalty_function
from jaxmle.fitting.plan import Inputs, Plan
from jaxmle.fitting.precondition import precondition
from jaxmle.fitting.result import Fit, History
from jaxmle.models.cells import CellModel
from jaxmle.models.checks import is_valid
from jaxmle.models.custom import Likelihood, Rebased
from jaxmle.models.data import Data
from jaxmle.models.evaluate import differentiable_rows
from jaxmle.models.nonlinear import SumOfSquares
from jaxmle.models.rows import Rows, keep_rows
from jaxmle.numerics.elimination import eliminate
from jaxmle.numerics.implicit import opaque, with_derivative
from jaxmle.numerics.linalg import apply, diagonal, invert_upper
from jaxmle.numerics.loop import Status, code, first_status, is_usable
from jaxmle.solvers.ascent import Maximiser
from jaxmle.solvers.least_squares import LeastSquares
from jaxmle.solvers.method import Budget, Solution
from jaxmle.solvers.objective import Point
from jaxmle.solvers.problem import Problem


class Symptoms(NamedTuple):
    """What a direct call needs in order to diagnose a fit.

    Attributes:
        doubt: The largest variance of a whitened coefficient, times the number of observations.
            It is the inverse of a mean curvature, and huge near separation.
        pivot: The least relative pivot of the information.
        dependent: Which columns of X depend on those before them.
    """

    doubt: Array
    pivot: Array
    dependent: Any


class Outcome(NamedTuple):
    """A fit in flat form. The kernel leaves out the constant, which is free if nobody reads it."""

    params: Array
    cov: Array
    kernel: Array
    steps: Array
    status: Array
    rank: Array
    symptoms: Symptoms
    history: tuple[Array, Array] | None
    note: Any


def pose(plan: Plan, inputs: Inputs, differentiable: bool = False) -> tuple[Problem, Array]:
    """The problem that the method sees, and which columns of X depend on those before them."""
    model, layout, data = plan.model, plan.layout, inputs.data
    dtype = data.y.dtype
    to_params = from_params = jnp.eye(layout.size, dtype=dtype)
    rows, dependent = Rows(data), jnp.zeros(0, bool)
    if layout.columns:
        mass = model.mass(data) if inputs.emphasis is None else inputs.emphasis
        whitening = precondition(data.X, mass)
        source = data.replace(X=whitening.tied(data.X)) if differentiable else data
        rows = Rows(source, whitening.shift, whitening.whitener, whitening.benign)
        to_params, from_params = map(layout.spread, (whitening.to_params, whitening.from_params))
        dependent = whitening.dependent
    elif inputs.basis is not None and isinstance(model, Likelihood):
        to_params, from_params = inputs.basis, invert_upper(inputs.basis)
        model = Rebased(model, layout, inputs.basis)
    likelihood = model.bind(layout, rows)

    limits, bounds = model.bounds(layout), None
    bounded = jnp.zeros(layout.size, bool)
    if limits is not None:
        bounds = jnp.asarray(limits[0], dtype), jnp.asarray(limits[1], dtype)
        bounded = jnp.isfinite(bounds[0]) | jnp.isfinite(bounds[1])
    affine = (
        None if inputs.constraint is None else eliminate(*inputs.constraint, to_params, bounded)
    )
    penalty = (
        None if plan.penalty is None else penalty_function(plan.penalty, likelihood, to_params)
    )
    squares = isinstance(likelihood, SumOfSquares) and penalty is None
    kind: type[Problem] = LeastSquares if squares else Problem
    return kind(
        likelihood=likelihood,
        data=data,
        to_params=to_params,
        from_params=from_params,
        bounds=bounds,
        constraint=affine,
        fixed=None if affine is None else affine.solved,
        penalty=penalty,
        in_covariance=not isinstance(plan.penalty, Firth),
        unit=1.0 if data.weights is None else jnp.minimum(jnp.max(data.weights), 1.0),
    ), dependent


def counted(inputs: Inputs) -> Inputs:
    """The inputs with every weightless row made harmless."""
    data = inputs.data
    return (
        inputs if data.weights is None else inputs._replace(data=keep_rows(data, data.weights != 0))
    )


def estimate(plan: Plan, inputs: Inputs, valid: Any = True) -> Outcome:
    """Run the method. Nothing here is differentiated."""
    problem, dependent = pose(plan, inputs)
    if problem.constraint is not None:
        valid &= problem.constraint.consistent
    found = plan.method.solve(problem, _start(plan, inputs, problem), plan.budget)
    identified = inputs.constraint is not None or callable(plan.penalty)
    endless = ~jnp.asarray(plan.model.has_estimate(inputs.data, found.x))
    if isinstance(plan.model, CellModel) and not plan.model.extras and plan.penalty is None:
        # With a design of full rank, only probabilities of 0 or 1 leave a direction flat.
        endless |= (found.status == int(Status.SINGULAR)) & ~jnp.any(dependent)
    if inputs.constraint is not None or plan.penalty is not None:
        endless &= ~is_usable(found.status)
    status = first_status(
        (~jnp.asarray(valid), Status.INVALID_DATA),
        (jnp.any(dependent) & (not identified), Status.SINGULAR),
        (endless & isinstance(plan.method, Maximiser), Status.UNBOUNDED),
        default=found.status,
    )
    point = _reusable_point(plan, problem, found) or examine_for_covariance(
        problem, found.x, plan.cov
    )
    params, cov, kernel = _summarise(plan, problem, found.x, point)
    history = None
    if found.path is not None:
        history = _history(problem, found.path, found.steps)
    invalid = status == int(Status.INVALID_DATA)
    params, kernel, history = jax.tree.map(
        lambda value: jnp.where(invalid, jnp.nan, value), (params, kernel, history)
    )
    cov = jnp.where(is_usable(status), cov, jnp.nan)
    rank = jnp.sum(problem.movable(found.x), dtype=jnp.int32)
    doubt = jnp.max(point.variance) * problem.likelihood.observations()
    return Outcome(
        params,
        cov,
        kernel,
        found.steps,
        status,
        rank,
        Symptoms(doubt, point.pivot, dependent),
        history,
        found.note,
    )


def _start(plan: Plan, inputs: Inputs, problem: Problem) -> Array | None:
    if inputs.start is not None:
        return problem.project(apply(problem.from_params, inputs.start))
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


def _reusable_point(plan: Plan, problem: Problem, found: Solution) -> Point | None:
    """The method's last point, if it holds the information that the covariance needs."""
    if not isinstance(plan.method, Maximiser) or not problem.in_covariance:
        return None
    same = plan.method.curvature == information_kind(problem, plan.cov)
    return found.point if same or plan.model.is_canonical else None


def _summarise(plan: Plan, problem: Problem, x: Array, point: Point) -> tuple[Array, Array, Array]:
    """The user's parameters, their covariance and the kernel of the log-likelihood."""
    jacobian = problem.jacobian()
    cov = covariance(problem, point, plan.cov, jacobian)
    if problem.bounds is not None:
        held = jnp.any((jacobian != 0) & problem.on_bound(x)[None, :], axis=1)
        cov = jnp.where(held[:, None] | held[None, :], jnp.nan, cov)
    if not plan.method.has_covariance:
        cov = jnp.full_like(cov, jnp.nan)
    kernel = point.value if problem.penalty is None else problem.likelihood.kernel(problem.lift(x))
    return problem.params(x), cov, kernel


def fit_checked(plan: Plan, inputs: Inputs) -> tuple[Fit, Symptoms]:
    """The fit of data that are known to be valid, with no derivatives."""
    outcome = estimate(plan, inputs)
    return _as_fit(plan, inputs.data, outcome), outcome.symptoms


def _estimate_if_valid(plan: Plan, inputs: Inputs) -> Outcome:
    valid = is_valid(plan.model, inputs.data, plan.rules(inputs.data))
    return estimate(plan, counted(inputs), valid)


def fit_unchecked(plan: Plan, inputs: Inputs) -> Fit:
    """The fit of any data, with no derivatives."""
    return _as_fit(plan, counted(inputs).data, _estimate_if_valid(plan, inputs))


def fit_traced(plan: Plan, inputs: Inputs) -> Fit:
    """The fit of any data, with derivatives by the implicit function theorem."""
    outcome: Outcome = opaque(lambda: _estimate_if_valid(plan, inputs))
    data = differentiable_rows(plan.model, plan.layout, outcome.params, inputs.data)

    def restate() -> tuple[Array, Array, Array]:
        problem, _ = pose(plan, inputs._replace(data=data), differentiable=True)
        x = jax.lax.stop_gradient(problem.locate(outcome.params))
        x = plan.method.restate(problem, x, outcome.note)
        return _summarise(plan, problem, x, examine_for_covariance(problem, x, plan.cov))

    values = outcome.params, outcome.cov, outcome.kernel
    params, cov, kernel = with_derivative(values, restate, is_usable(outcome.status))
    return _as_fit(plan, data, outcome._replace(params=params, cov=cov, kernel=kernel))


def _as_fit(plan: Plan, data: Data, outcome: Outcome) -> Fit:
    layout = plan.layout
    constant = plan.model.bind(layout, Rows(data)).constant()
    history = None
    if outcome.history is not None:
        history = History(layout.unflatten(outcome.history[0]), outcome.history[1] + constant)
    variance = diagonal(outcome.cov)
    # The square root has no derivative at a zero or missing variance.
    stderr = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1.0)), variance * 0)
    return Fit(
        layout.unflatten(outcome.params),
        layout.unflatten(stderr),
        outcome.cov,
        outcome.kernel + constant,
        outcome.steps,
        outcome.status,
        outcome.rank,
        history,
        layout.names(),
        isinstance(plan.penalty, Firth),
    )
