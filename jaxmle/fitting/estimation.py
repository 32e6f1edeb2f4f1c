"""The compiled part of a fit, from checked shapes to its outcome."""

import dataclasses
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.fitting.coordinates import Setup, build_problem, mask_weightless
from jaxmle.fitting.covariances.records import Correction, Estimates
from jaxmle.fitting.evaluate import differentiable_rows
from jaxmle.fitting.penalty import Firth, Lasso
from jaxmle.fitting.plan import Inputs, Plan, are_lasso_settings
from jaxmle.fitting.result import Fit, History
from jaxmle.fitting.several_starts import from_several_starts
from jaxmle.fitting.statistics import hypothesis_statistics
from jaxmle.likelihood.checks import is_valid
from jaxmle.likelihood.loglikelihood import likelihood_of
from jaxmle.likelihood.rows import Rows
from jaxmle.mixed.covariances import marks_smooths
from jaxmle.numerics.constraints import Affine
from jaxmle.numerics.implicit import opaque, with_derivative
from jaxmle.numerics.linalg import apply, diagonal, gram
from jaxmle.numerics.loop import Status, code, first_status, is_usable
from jaxmle.solvers.ascent import Maximiser
from jaxmle.solvers.method import Method
from jaxmle.solvers.objective import Point
from jaxmle.solvers.problem import Problem
from jaxmle.solvers.solution import Budget, Solution
from jaxmle.solvers.subsample import is_worth_a_subsample, start_from_subsample
from jaxmle.spec.data import Data
from jaxmle.tracing.batching import select, where_needed
from jaxmle.tracing.modes import Numbers, array_module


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


class Outcome(NamedTuple):
    """A fit in flat form. Until it is `completed`, its log-likelihoods lack their constant."""

    estimates: Estimates
    steps: Array
    status: Any  # a code, which a direct call turns into a `Status`
    rank: Array
    diagnostics: Diagnostics
    history: tuple[Array, Array] | None
    cycle_length: Numbers
    maxima: Array | None


def has_supremum(outcome: Outcome) -> Numbers | bool:
    """Whether the log-likelihood is at its supremum, which no finite estimate need reach."""
    has_settled = array_module(outcome).sum(outcome.diagnostics.decrements) < 1e-4
    return is_usable(outcome.status) | ((outcome.status == int(Status.UNBOUNDED)) & has_settled)


def estimate(plan: Plan, inputs: Inputs, valid: Any = True) -> Outcome:
    """Run the method. Nothing here is differentiated."""
    setup = build_problem(plan, inputs)
    model, (problem, dependent, _) = plan.model, setup
    start, maxima = _start(plan, inputs, problem), None
    if plan.starts > 1:
        centre = problem.default_start() if start is None else start
        found, maxima = from_several_starts(plan.method, problem, centre, plan.budget, plan.starts)
    else:
        found = plan.method.solve(problem, start, plan.budget)
    found = problem.completed(found, lambda rest: plan.method.solve(rest, found.x, plan.budget))
    identified: Any = callable(plan.penalty)
    if problem.constraint is not None:
        valid &= problem.constraint.consistent
        identified |= jnp.any(problem.constraint.solved)
    if inputs.lasso is not None:
        valid &= are_lasso_settings(*inputs.lasso)
    for numbers in plan.mistakes(inputs).values():
        valid &= jnp.all(numbers == 0)
    unbounded = ~is_usable(found.status) & model.predictors.has_touching_cuts(problem.lift(found.x))
    if model.categories and len(plan.predictors.blocks) == 1 and plan.penalty is None:
        # With a design of full rank, only probabilities of 0 or 1 leave a direction flat.
        is_plain = bool(plan.predictors.designs) and not plan.predictors.blocks[0].shared
        unbounded |= (found.status == int(Status.SINGULAR)) & ~jnp.any(dependent) & is_plain
    if (is_smooth := marks_smooths(model)).any():  # a straight line is an ordinary result
        is_ordinary = (found.status == int(Status.BOUNDARY)) & ~jnp.any(
            problem.held(found.x) & ~is_smooth
        )
        found = found._replace(
            status=first_status((is_ordinary, Status.CONVERGED), default=found.status)
        )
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
    last = found.point or point
    is_coefficient = np.arange(len(found.x)) < plan.predictors.coefficients
    diagnostics = Diagnostics(
        jnp.max(jnp.where(is_coefficient, point.variance, 0.0)) * problem.likelihood.observations(),
        point.pivot,
        dependent,
        apply(problem.jacobian(found.x), last.step),
        jnp.abs(last.gradient * last.step)[: len(params)],
    )
    rank = jnp.sum(problem.estimated(found.x), dtype=jnp.int32)
    estimates = estimates._replace(params=params, cov=cov, loglik=loglik)
    return Outcome(
        estimates, found.steps, status, rank, diagnostics, history, found.cycle_length, maxima
    )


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
    return found.point if is_enough and _has_information(plan, problem) else None


def _has_information(plan: Plan, problem: Problem) -> bool:
    """Whether the method's points have the kind of information that the covariance needs."""
    if not isinstance(plan.method, Maximiser):
        return False
    is_same = plan.method.curvature == plan.covariance.information(problem.model)
    return is_same or plan.model.is_canonical or isinstance(plan.penalty, Lasso)


def _summarise(
    plan: Plan, inputs: Inputs, setup: Setup, x: Array, point: Point | None = None
) -> tuple[Estimates, Point]:
    """The estimates at an estimate, and the point that examines it."""
    covariance, statistics, factors = plan.covariance, None, None
    assessment = covariance.assess(setup.problem, x)
    problem = assessment.problem
    if inputs.under_null is not None and problem.known is None:
        known = problem.likelihood.expand(problem.lift(x), covariance.information(problem.model))
        problem = dataclasses.replace(problem, known=known)
    if point is None or problem is not setup.problem:
        point = covariance.examine(problem, x)

    jacobian = problem.jacobian(x)
    cov = covariance.matrix(problem, point, jacobian)
    if inputs.under_null is not None:
        hypothesis = cast(Affine, setup.hypothesis)
        assessment = assessment._replace(problem=problem)
        statistics = hypothesis_statistics(plan, inputs, hypothesis, assessment, point)
        factors = jacobian, covariance.matrix(problem, point, jnp.eye(len(x), dtype=x.dtype))
    if problem.bounds is not None:
        held = problem.held(x)
        cov = jnp.where(held[:, None] | held[None, :], jnp.nan, cov)
    if not plan.has_covariance:
        cov = jnp.full_like(cov, jnp.nan)

    kernel = point.value if plan.penalty is None else problem.likelihood.kernel(problem.lift(x))
    estimates = Estimates(
        params=problem.params(x),
        cov=cov,
        loglik=kernel,
        df=assessment.df,
        statistics=statistics,
        factors=factors,
        correction=assessment.correction,
        effective_rank=_effective_rank(plan, problem, x, point),
    )
    return estimates, point


def _effective_rank(plan: Plan, problem: Problem, x: Array, point: Point) -> Array | None:
    """tr((I + P)^-1 I) for a penalty with Hessian P, the coefficients apart from the constants."""
    if (penalty := problem.penalty_curvature(x)) is None:
        return None
    if not plan.has_covariance:  # the lasso's own point has only a diagonal
        point = plan.covariance.examine(problem, x)
    # The root is triangular, so its first block is that of the coefficients given the constants.
    places = np.arange(len(x))
    is_constant = (places >= plan.predictors.coefficients) & (places < plan.predictors.size)
    is_alike = np.equal.outer(is_constant, is_constant)
    root = point.root if is_alike.all() else jnp.where(is_alike, point.root, 0.0)
    return jnp.sum(problem.estimated(x), dtype=x.dtype) - jnp.sum(penalty * gram(root))


def completed(plan: Plan, data: Data, outcome: Outcome) -> Outcome:
    """The outcome with the constant in its log-likelihoods. That is free if nobody reads them."""
    constant = likelihood_of(plan.model, Rows(data)).constant()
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


def standard_errors(cov: Array) -> Array:
    """The roots of the diagonal."""
    xp = array_module(cov)
    variance = cov.diagonal().copy() if xp is np else diagonal(cov)
    # The square root has no derivative at a zero or missing variance.
    return xp.where(variance > 0, xp.sqrt(xp.where(variance > 0, variance, 1.0)), variance * 0)


def as_fit(plan: Plan, outcome: Outcome) -> Fit:
    """An outcome in the user's own predictors."""
    predictors, history = plan.predictors, outcome.history
    estimates, xp = outcome.estimates, array_module(outcome.estimates.cov)
    if estimates.correction is not None:  # a failed fit shows its last iterate
        last = Correction(estimates.params[-1], xp.ones_like(estimates.loglik))
        is_defined = is_usable(outcome.status) & xp.isfinite(estimates.correction.value)
        estimates = estimates._replace(correction=select(is_defined, estimates.correction, last))
    estimates = plan.covariance.reported(estimates)
    if plan.on_failure == "nan":
        mask = xp.where(is_usable(outcome.status), 1.0, xp.nan).astype(estimates.cov.dtype)
        estimates = estimates._replace(
            params=estimates.params * mask, loglik=estimates.loglik * mask
        )
    corrected = None if estimates.correction is None else estimates.corrected()
    return Fit(
        params=predictors.unflatten(estimates.params),
        stderr=predictors.unflatten(standard_errors(estimates.cov)),
        cov=estimates.cov,
        loglik=estimates.loglik,
        steps=outcome.steps,
        status=outcome.status,
        rank=outcome.rank,
        history=history and History(predictors.unflatten(history[0]), history[1]),
        names=predictors.names(),
        df=estimates.df.of(np.eye(predictors.size, dtype=estimates.cov.dtype)),
        maxima=outcome.maxima,
        _firth=isinstance(plan.penalty, Firth),
        _lasso=isinstance(plan.penalty, Lasso),
        _cov=plan.covariance.name,
        _effective_rank=estimates.effective_rank,
        _corrected=corrected and (corrected.params, standard_errors(corrected.cov)),
    )
