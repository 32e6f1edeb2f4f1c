"""A direct call: check the values, run a compiled program, and look into any failure."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxmle.compiling.modes import Packed, to_host
from jaxmle.compiling.programs import quickly_compiled
from jaxmle.fitting.covariance import covariance, examine_for_covariance
from jaxmle.fitting.diagnosis import explain, missing_errors, separation_in
from jaxmle.fitting.plan import Inputs, Plan
from jaxmle.fitting.program import Symptoms, counted, fit_checked, pose
from jaxmle.fitting.result import Fit, flatten
from jaxmle.fitting.second_attempt import with_basis, with_emphasis
from jaxmle.fitting.staging import stage
from jaxmle.models.cells import CellModel
from jaxmle.models.checks import require_valid
from jaxmle.models.custom import Likelihood
from jaxmle.models.data import array_module
from jaxmle.numerics.loop import Status
from jaxmle.solvers.ascent import Maximiser

SUSPECT_DOUBT = 1e8
SUSPECT_PIVOT = 1e-8
MAX_RESUMPTIONS = 3


@quickly_compiled
def _fit_checked(plan: Plan, inputs: Inputs) -> Packed:
    return Packed.of(fit_checked(plan, inputs))


class Report(NamedTuple):
    """A fit, the words for what went wrong, and which columns of X depend on earlier ones."""

    fit: Fit
    trouble: str | None
    dependent: np.ndarray


def fit_directly(plan: Plan, inputs: Inputs, columns: Sequence[str] | None = None) -> Report:
    """Fit data whose values are known. `columns` names the columns of X."""
    require_valid(plan.model, inputs.data, plan.rules(inputs.data))
    on_host = array_module(inputs.data) is np
    inputs = staged(plan, inputs)
    fit, symptoms = _run(plan, inputs)
    if fit.status == Status.INVALID_DATA:
        raise ValueError("the constraint has no solution: its rows contradict each other")

    separation = None
    if on_host and isinstance(plan.model, CellModel) and _is_suspect(plan, fit, symptoms):
        separation = separation_in(plan.model, inputs, plan.layout.coefficients)
        fit = _resumed(plan, inputs, fit) if separation is None else _unbounded(fit)
    elif (
        on_host
        and isinstance(plan.model, Likelihood)
        and (_is_lost(plan, fit) or symptoms.pivot < SUSPECT_PIVOT)
    ):
        further = _carried_on(plan, inputs, fit, with_basis)
        fit = further if further is not None and further.converged else fit
    if fit.converged:
        return Report(fit, missing_errors(plan, fit), symptoms.dependent)
    trouble = explain(plan, inputs, fit, separation, symptoms.dependent, columns)
    return Report(fit, trouble, symptoms.dependent)


def staged(plan: Plan, inputs: Inputs) -> Inputs:
    """Valid inputs as a compiled program wants them."""
    if array_module(inputs.data) is not np:
        return counted(inputs)
    pad = all(method.pads for method in (plan.method, plan.starter) if method is not None)
    return inputs._replace(data=stage(inputs.data, pad))


def _run(plan: Plan, inputs: Inputs) -> tuple[Fit, Symptoms]:
    fit, symptoms = _fit_checked(plan, inputs).to_host()
    history = fit.history and jax.tree.map(lambda rows: rows[: fit.steps + 1].copy(), fit.history)
    return dataclasses.replace(fit, status=Status(fit.status), history=history), symptoms


def covariance_factors(plan: Plan, inputs: Inputs, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """T and a well-conditioned V, where `fit.cov` is T V T'. Call it with float64 on."""
    transform, cov = to_host(_factors(plan, staged(plan, inputs), flatten(fit.params)))
    return transform, cov if fit.converged and plan.method.has_covariance else cov * np.nan


@quickly_compiled
def _factors(plan: Plan, inputs: Inputs, params: jax.Array) -> tuple[jax.Array, jax.Array]:
    problem, _ = pose(plan, inputs)
    point = examine_for_covariance(problem, problem.locate(params), plan.cov)
    return problem.jacobian(), covariance(problem, point, plan.cov, jax.numpy.eye(len(params)))


def _is_suspect(plan: Plan, fit: Fit, symptoms: Symptoms) -> bool:
    """Whether the fit may be separated. A healthy fit never pays for the linear program."""
    if plan.penalty is not None or (fit.status == Status.SINGULAR and symptoms.dependent.any()):
        return False
    if not isinstance(plan.method, Maximiser):
        return fit.status == Status.UNBOUNDED
    lost = fit.status in (Status.UNBOUNDED, Status.SINGULAR, Status.NOT_FINITE)
    return lost or not symptoms.doubt < SUSPECT_DOUBT


def _unbounded(fit: Fit) -> Fit:
    stderr, cov = jax.tree.map(lambda value: value * np.nan, (fit.stderr, fit.cov))
    return dataclasses.replace(fit, status=Status.UNBOUNDED, stderr=stderr, cov=cov)


def _resumed(plan: Plan, inputs: Inputs, fit: Fit) -> Fit:
    """Carry on with a fit that only looked separated, as one with a gross outlier in X does."""
    for _ in range(MAX_RESUMPTIONS):
        if (
            not _is_lost(plan, fit)
            or (further := _carried_on(plan, inputs, fit, with_emphasis)) is None
        ):
            break
        fit = further
    if fit.status == Status.UNBOUNDED:
        return dataclasses.replace(fit, status=Status.SINGULAR)
    return fit


def _is_lost(plan: Plan, fit: Fit) -> bool:
    out_of_steps = fit.status == Status.MAX_STEPS and plan.budget.max_steps == plan.method.max_steps
    return out_of_steps or fit.status in (Status.UNBOUNDED, Status.SINGULAR)


def _carried_on(
    plan: Plan, inputs: Inputs, fit: Fit, precondition: Callable[[Plan, Inputs], Inputs | None]
) -> Fit | None:
    """The fit continued under a preconditioner made where it stopped, if one can be."""
    start = flatten(fit.params)
    if (
        not np.isfinite(start).all()
        or (better := precondition(plan, inputs._replace(start=start))) is None
    ):
        return None
    further, _ = _run(plan, better)
    history = jax.tree.map(
        lambda old, new: np.concatenate([old[:-1], new]), fit.history, further.history
    )
    return dataclasses.replace(further, steps=fit.steps + further.steps, history=history)
