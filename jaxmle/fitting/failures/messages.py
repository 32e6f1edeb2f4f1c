"""Say in plain words why a fit has no usable optimum."""

import itertools
import warnings

import numpy as np
from jax import Array

from jaxmle.fitting.covariances.base import Covariance
from jaxmle.fitting.estimation import Outcome
from jaxmle.fitting.evaluate import information
from jaxmle.fitting.failures.checks import Labels, kinked, listed, not_finite
from jaxmle.fitting.failures.separation import Separation
from jaxmle.fitting.penalty import Lasso
from jaxmle.fitting.plan import Inputs, Plan
from jaxmle.fitting.result import Fit
from jaxmle.likelihood.checks import counted_rows
from jaxmle.likelihood.model import Model
from jaxmle.mixed.covariances import marks_smooths
from jaxmle.numerics.loop import Status
from jaxmle.solvers.ascent import Maximiser
from jaxmle.solvers.mm import Minoriser
from jaxmle.spec.data import Data
from jaxmle.spec.domains import Positive

NO_MODE = (
    "the search for the mode of the random effects failed, so there is no Laplace approximation",
    "give a start nearer the data, or simplify the random terms",
)


class FitWarning(UserWarning):
    """A fit has no usable optimum. The message gives the cause and what to try."""


def warn(*troubles: str | None) -> None:
    """Warn the caller of the public function that calls this."""
    for trouble in filter(None, troubles):
        warnings.warn(trouble, FitWarning, stacklevel=3)


def raise_if_asked(plan: Plan, fit: Fit, trouble: str | None) -> None:
    """Raise if some fit failed under `on_failure="raise"`."""
    if plan.on_failure == "raise" and not np.all(fit.converged):
        raise RuntimeError(trouble or f"some fits failed: {fit}")


def cautions(plan: Plan, data: Data) -> list[str]:
    """The words for columns that may not do what the user meant."""
    found = list(plan.covariance.cautions(plan.model, data)) if plan.has_covariance else []
    if isinstance(plan.predictors.domain, Positive) and _looks_unlogged(data):
        found.append(
            "the offset is added to a logarithm, but it spans a very wide range that y does not "
            "follow; if it is an exposure, give its logarithm."
        )
    return found


def _looks_unlogged(data: Data) -> bool:
    """Whether the rows with the smallest offsets hold far more of y than their exposure gives."""
    if data.offset is None or data.offset.ndim > 1 or data.y.ndim > 1:
        return False
    offset, y = np.asarray(data.offset), np.abs(np.asarray(data.y))
    if not (offset.min() > 0 and np.ptp(offset) > 5 and y.any()):
        return False
    is_low = offset < offset.max() - 5
    exposure = np.exp(offset - offset.max())
    share = y[is_low].sum() / y.sum()
    return bool(share > 0.1 and share > 50 * exposure[is_low].sum() / exposure.sum())


def explain(
    plan: Plan, inputs: Inputs, outcome: Outcome, separation: Separation | None, labels: Labels
) -> str:
    """The text of a `FitWarning`."""
    status = Status(outcome.status)
    with np.errstate(all="ignore"):
        words = (
            _empty_class(plan.model, inputs.data, labels)
            or _separated(plan, separation, labels)
            or _cause(plan, inputs, outcome, labels)
        )
    cause, advice = words or (status.meaning, status.advice)
    return f"{status.name}: {cause}; {advice}."


def _empty_class(model: Model, data: Data, labels: Labels) -> tuple[str, str] | None:
    if not model.family.outcome.has_classes:
        return None
    y = np.asarray(data.y)
    weights = np.ones(len(data.y)) if data.weights is None else np.asarray(data.weights)
    y, weights = y[weights > 0], weights[weights > 0]
    totals = weights @ y if y.ndim > 1 else np.bincount(y.astype(int), weights, model.categories)
    if totals.all():
        return None
    places = np.flatnonzero(totals == 0).tolist()
    empty = listed(str(labels.classes[k] if labels.classes else k) for k in places)
    return (
        f"no estimate exists, since the class {empty} is empty",
        "drop that class or merge it with another",
    )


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
    if (words := plan.method.words_for(status)) is not None:
        return words
    if not np.isfinite(params).all():
        return None
    if (
        getattr(plan.method, "surrogate", None) is not None
        and status != Status.NOT_FINITE
        and (outcome.steps < plan.budget.max_steps or data.weights is not None)
        and outcome.diagnostics.decrements.sum() > 1e-4
    ):
        weights = "" if data.weights is None else ", with each row counted by data.weights"
        return (
            f"{type(plan.method).__name__} had not reached the maximum after {outcome.steps} steps",
            f"check that the surrogate lies below the log-likelihood and touches it{weights}",
        )
    if status == Status.NOT_FINITE:
        return not_finite(model, data, params, labels) or (NO_MODE if model.random else None)
    if status == Status.UNBOUNDED and (running := _running_off(model, data, outcome)).any():
        goes, its = ("goes", "its") if running.sum() == 1 else ("go", "their")
        cause = f"the likelihood keeps rising as {named(running)} {goes} to infinity or to an edge"
        firth = ", such as jaxmle.Firth() under separation" if model.categories else ""
        advice = status.advice + firth
        if isinstance(plan.penalty, Lasso) and not model.is_canonical:
            advice = "raise the lasso's strength, or fix any such constant in a family of your own"
        # Only for a concave likelihood does one climb show that there is no maximum anywhere.
        if model.is_canonical and not model.random:
            return f"no estimate exists, since {cause} of {its} range", advice.partition(", ")[2]
        return f"no maximum was found, since from this start {cause} of {its} range", advice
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
        if outcome.steps < plan.budget.max_steps and isinstance(plan.method, Maximiser):
            advice = "check that log_prob is smooth and that any custom derivative is right"
            if isinstance(plan.method, Minoriser):
                advice = "check that the surrogate lies below the log-likelihood and touches it"
            return f"no step of {method} could climb after {outcome.steps} steps", advice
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
        is_near = np.minimum(params - bounds.lower, bounds.upper - params) < 1e-8
        if (bounds.open & is_near).any():
            return np.asarray(bounds.open & is_near)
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
    model = plan.model
    missing = np.isnan(outcome.estimates.cov.diagonal())[~marks_smooths(model)]
    if outcome.status != Status.CONVERGED or not (plan.has_covariance and missing.any()):
        return None
    which = "" if missing.all() else " for some parameters"
    explaining = plan.covariance if outcome.diagnostics.pivot > 0 else Covariance()
    return f"there are no standard errors{which}: {explaining.why_missing(model)}."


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
