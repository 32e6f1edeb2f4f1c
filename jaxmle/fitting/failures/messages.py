"""Say in plain words why a fit has no usable optimum."""

import itertools
import warnings

import numpy as np
from jax import Array

from jaxmle.fitting.estimation import Outcome
from jaxmle.fitting.evaluate import information
from jaxmle.fitting.failures.checks import Labels, kinked, listed, not_finite
from jaxmle.fitting.failures.separation import Separation
from jaxmle.fitting.plan import Inputs, Plan
from jaxmle.likelihood.checks import counted_rows
from jaxmle.likelihood.model import Model
from jaxmle.models.data import Data
from jaxmle.numerics.loop import Status
from jaxmle.solvers.ascent import Maximiser


class FitWarning(UserWarning):
    """A fit has no usable optimum. The message gives the cause and what to try."""


def warn(*troubles: str | None) -> None:
    """Warn the caller of the public function that calls this."""
    for trouble in filter(None, troubles):
        warnings.warn(trouble, FitWarning, stacklevel=3)


def cautions(model: Model, data: Data, cov: str | None) -> list[str]:
    """The words for columns that may not do what the user meant. `cov` is as the user gave it."""
    found = []
    if data.cluster is not None and cov is None:
        found.append('the standard errors ignore the clusters, which need cov="sandwich".')
    if (
        model.combination.has_variance
        and data.weights is not None
        and np.any(np.asarray(data.weights) % 1)
    ):
        found.append(
            "weights count copies of a row, but these are not whole; for relative inverse "
            "variances such as 1 / sigma^2, use precision= in their place."
        )
    return found


def explain(
    plan: Plan, inputs: Inputs, outcome: Outcome, separation: Separation | None, labels: Labels
) -> str:
    """The text of a `FitWarning`."""
    status = Status(outcome.status)
    with np.errstate(all="ignore"):
        words = _separated(plan, separation, labels) or _cause(plan, inputs, outcome, labels)
    cause, advice = words or (status.meaning, status.advice)
    return f"{status.name}: {cause}; {advice}."


def _separated(plan: Plan, separation: Separation | None, labels: Labels) -> tuple[str, str] | None:
    if separation is None:
        return None
    names = listed(labels.parameters[j] for j in separation.columns)
    firth = "try penalty=jaxmle.Firth(), or " if plan.model.has_expected else ""
    if not plan.model.categories:
        cause = f"the coefficient of {names} runs off, as when a level has only zeros or no events"
        return f"no finite estimate exists, since {cause}", f"{firth}drop or merge those rows"
    kind = "complete" if separation.complete else "quasi-complete"
    cause = f"no finite estimate exists, because of {kind} separation by {names}"
    return cause, f"{firth}drop or merge what separates the outcomes"


def _cause(plan: Plan, inputs: Inputs, outcome: Outcome, labels: Labels) -> tuple[str, str] | None:
    model, status, diagnostics = plan.model, Status(outcome.status), outcome.diagnostics
    data, params = inputs.data, np.asarray(outcome.estimates.params)

    def named(marks: np.ndarray | Array) -> str:
        return listed(itertools.compress(labels.parameters, marks))

    if status == Status.SINGULAR and diagnostics.dependent.any():
        has_cuts = bool(model.predictors.cut_points())
        earlier = "earlier columns or the cut points" if has_cuts else "earlier columns"
        cause = f"{named(diagnostics.dependent)} can be made from {earlier}"
        advice = "drop what is redundant, or add a constraint or a penalty"
        return f"{cause}, so the estimate is not unique", advice
    if status == Status.SINGULAR and plan.method.when_singular:
        return plan.method.when_singular, "try the default method"
    if not np.isfinite(params).all():
        return None
    if status == Status.NOT_FINITE:
        return not_finite(model, data, params, labels)
    if status == Status.UNBOUNDED and (running := _running_off(model, data, outcome)).any():
        cause = f"the likelihood keeps rising as {named(running)} goes to infinity or to an edge"
        firth = ", such as jaxmle.Firth() under separation" if model.categories else ""
        return f"no estimate exists, since {cause} of its range", status.advice + firth
    if (
        isinstance(plan.method, Maximiser)
        and (kinks := kinked(model, data, params, np.asarray(diagnostics.newton_step))).any()
    ):
        return (
            f"the likelihood is not smooth: its slope in {named(kinks)} jumps at the point reached",
            "these methods need two derivatives, so smooth any abs, max or threshold",
        )
    if status == Status.SINGULAR and (flat := _undetermined(plan, inputs, params)).any():
        cause = f"the likelihood is flat or curves upwards in {named(flat)} at the point reached"
        return cause, status.advice
    if status == Status.MAX_STEPS:
        method = type(plan.method).__name__
        return f"{method} stopped short of an optimum after {outcome.steps} steps", status.advice
    return None


def _running_off(model: Model, data: Data, outcome: Outcome) -> np.ndarray:
    """The parameters that carry the Newton decrement and, in a design, move the predictor."""
    predictors, decrements = model.predictors, np.nan_to_num(outcome.diagnostics.decrements)
    params, newton_step = outcome.estimates.params, outcome.diagnostics.newton_step
    if (bounds := model.predictors.bounds()) is not None:
        gap = np.abs(np.where(newton_step > 0, bounds.upper, bounds.lower) - params)
        if (to_bound := (decrements > 0) & (np.abs(newton_step) > 0.1 * gap) & (gap > 0)).any():
            return to_bound
    # As a spread goes to 0, rounding gives the parameters that stay put as large a decrement.
    decrements = np.where(np.abs(newton_step) > 1e-6 * np.abs(params), decrements, 0.0)
    counted = np.asarray(counted_rows(model, data))
    designs = [
        np.asarray(X)[counted].reshape(-1, X.shape[-1]) for X in predictors.by_design(data.X)
    ]
    for X, place in zip(designs, predictors.places(), strict=False):
        sizes = np.resize(np.abs(X).max(axis=0), len(newton_step[place]))
        predictor = np.abs(params[place].reshape(-1, X.shape[1]) @ X.T).max()
        decrements[place] *= np.abs(newton_step[place]) * sizes > 1e-10 * predictor
    running = decrements > 0.2 * decrements.max()
    for X, place in zip(designs, predictors.places(), strict=False):
        moved = np.abs(newton_step[place]) * np.resize(np.ptp(X, axis=0), len(newton_step[place]))
        if not moved.max() > 1e-3:  # only an intercept moves
            moved = np.abs(newton_step[place])
        running[place] = running[place].any() & (moved > 0.05 * moved.max())
    return running


def missing_errors(plan: Plan, outcome: Outcome) -> str | None:
    """The words for an estimate that should have standard errors and lacks some."""
    missing, model = np.isnan(outcome.estimates.cov.diagonal()), plan.model
    if outcome.status != Status.CONVERGED or not (plan.method.has_covariance and missing.any()):
        return None
    if plan.cov == "sandwich" and outcome.diagnostics.pivot > 0:
        which = "" if missing.all() else " for some parameters"
        return (
            f"there are no standard errors{which}: too few "
            "independent units, rows or clusters, for a sandwich, whose scores then vanish."
        )
    cause = "the information is not positive definite"
    if model.combination.has_variance:
        cause = "no degrees of freedom are left for the error variance"
    elif model.predictors.needs_start and plan.cov == "expected":
        cause += ", or the probabilities of the support do not sum to 1"
    return f"there are no standard errors: {cause}."


def _undetermined(plan: Plan, inputs: Inputs, params: np.ndarray) -> np.ndarray:
    """The parameters that take part in the direction of least curvature."""
    matrix = information(
        plan.model.spec, plan.predictors.unflatten(params), inputs.data, "observed"
    )
    is_constrained = inputs.constraint is not None and inputs.under_null in (None, True)
    if is_constrained or not np.isfinite(matrix).all():
        return np.zeros(len(params), bool)
    scale = np.sqrt(np.where(np.diag(matrix) != 0, np.abs(np.diag(matrix)), 1.0))
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return np.linalg.norm(vectors[:, values <= max(values[0], 1e-10)], axis=1) > 1e-2
