"""Say in plain words why a fit has no usable optimum."""

import warnings
from collections.abc import Sequence

import numpy as np

from jaxmle.fitting.plan import Inputs, Plan
from jaxmle.fitting.result import Fit, flatten
from jaxmle.fitting.separation import Separation, find_separation
from jaxmle.models.cells import CellModel
from jaxmle.models.checks import counted_rows
from jaxmle.models.custom import Likelihood
from jaxmle.models.evaluate import information
from jaxmle.models.nonlinear import Nonlinear
from jaxmle.numerics.loop import Status


class FitWarning(UserWarning):
    """A fit has no usable optimum. The message gives the cause and what to try."""


def warn(trouble: str | None) -> None:
    """Warn the caller of the public function that calls this."""
    if trouble:
        warnings.warn(trouble, FitWarning, stacklevel=3)


def separation_in(model: CellModel, inputs: Inputs, coefficients: int) -> Separation | None:
    """The linear program's verdict on a cell model's data."""
    data, counted = inputs.data, counted_rows(model, inputs.data)
    outcomes = np.asarray(model.outcomes(data))
    rest = model.size(data) - outcomes.sum(axis=0)
    table = np.vstack([np.where(rest > 1e-12 * model.size(data), rest, 0.0), outcomes]).T
    matrix = None if inputs.constraint is None else inputs.constraint.matrix[:, :coefficients]
    return find_separation(
        data.X[counted], table[counted], None if matrix is None else np.asarray(matrix)
    )


def listed(names: Sequence[str]) -> str:
    """'a', 'a and b', or 'a, b and c'."""
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"


def explain(
    plan: Plan,
    inputs: Inputs,
    fit: Fit,
    separation: Separation | None,
    dependent: np.ndarray,
    columns: Sequence[str] | None,
) -> str:
    """The text of a `FitWarning`. `columns` names the columns of X."""
    status = Status(fit.status)
    columns = columns or [f"column {j} of X" for j in range(plan.layout.columns)]
    cause, advice = status.meaning, status.advice
    if separation is not None:
        kind = "complete" if separation.complete else "quasi-complete"
        names = listed([columns[j] for j in separation.columns])
        cause = f"no finite estimate exists, because of {kind} separation by {names}"
        advice = "try penalty=jaxmle.Firth(), or drop or merge what separates the outcomes"
    elif status == Status.UNBOUNDED and isinstance(plan.model, CellModel):
        cause, advice = f"{cause}, as under separation", "try penalty=jaxmle.Firth()"
    elif status == Status.SINGULAR and dependent.any():
        names = listed([columns[j] for j in np.flatnonzero(dependent).tolist()])
        cause = f"{names} can be made from earlier columns, so the estimate is not unique"
        advice = "drop what is redundant, or add a constraint or a penalty"
    elif status == Status.SINGULAR and plan.method.when_singular:
        cause, advice = plan.method.when_singular, "try the default method"
    elif status == Status.SINGULAR and (flat := _undetermined(plan, inputs, fit)):
        cause = f"the likelihood is flat or curves upwards in {listed(flat)} at the point reached"
    elif status == Status.MAX_STEPS:
        cause = f"{type(plan.method).__name__} stopped short of an optimum after {fit.steps} steps"
    return f"{status.name}: {cause}; {advice}."


def missing_errors(plan: Plan, fit: Fit) -> str | None:
    """The words for an estimate that should have standard errors and has none."""
    if (
        fit.status != Status.CONVERGED
        or not plan.method.has_covariance
        or not np.isnan(fit.cov).all()
    ):
        return None
    cause = "the information is not positive definite"
    if isinstance(plan.model, Likelihood) and plan.model.has_expected and plan.cov != "observed":
        cause += ", or the probabilities of the support do not sum to 1"
    elif plan.cov == "sandwich":
        cause += ", or there is only one cluster"
    elif isinstance(plan.model, Nonlinear):
        cause = "no degrees of freedom are left for the error variance"
    return f"there are no standard errors: {cause}."


def _undetermined(plan: Plan, inputs: Inputs, fit: Fit) -> list[str]:
    """The parameters that take part in the direction of least curvature."""
    if inputs.constraint is not None or not np.isfinite(flatten(fit.params)).all():
        return []
    matrix = information(plan.model, fit.params, inputs.data, "observed")
    if not np.isfinite(matrix).all():
        return []
    scale = np.sqrt(np.where(np.diag(matrix) != 0, np.abs(np.diag(matrix)), 1.0))
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    share = np.linalg.norm(vectors[:, values <= max(values[0], 1e-10)], axis=1)
    return [name for name, part in zip(fit.names, share, strict=True) if part > 1e-2]
