"""A row's influence: the derivative of an estimate in the row's weight, times that weight."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxmle.fitting.coordinates import build_problem, mask_weightless
from jaxmle.fitting.plan import Inputs, Plan
from jaxmle.likelihood.rows import weighted
from jaxmle.numerics.linalg import matmul
from jaxmle.tracing.modes import Numbers, precision, to_host
from jaxmle.tracing.options import Tier
from jaxmle.tracing.programs import compiled


class Penalised(NamedTuple):
    """The derivative of the flat parameters in some free coordinates, and the penalty's Hessian."""

    transform: Numbers
    is_free: Numbers
    curvature: Any


@compiled(Tier.INTERACTIVE)
def _row_influences(plan: Plan, inputs: Inputs) -> tuple[Array, Array]:
    problem = build_problem(plan, inputs).problem
    x = problem.locate(inputs.start)
    scores = weighted(inputs.data, problem.likelihood.scores(problem.lift(x)).T).T
    if problem.constraint is not None:
        scores = matmul(scores, problem.constraint.basis)
    root = plan.covariance.examine(problem, x).root
    return matmul(scores, root), matmul(problem.jacobian(x), root)


def row_influences(plan: Plan, inputs: Inputs, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """S and R, where S R' holds each row's weighted score times the inverse information."""
    with precision():
        inputs = mask_weightless(plan, inputs._replace(start=flat, under_null=None))
        return to_host(_row_influences(plan, inputs))


@compiled(Tier.INTERACTIVE)
def _penalised(plan: Plan, inputs: Inputs) -> Penalised:
    problem = build_problem(plan, inputs).problem
    x = problem.locate(inputs.start)
    return Penalised(problem.jacobian(x), problem.interior(x), problem.penalty_curvature(x))


def penalised_at(plan: Plan, inputs: Inputs, flat: np.ndarray) -> Penalised:
    """What a penalty adds to the information at an estimate."""
    with precision():
        inputs = mask_weightless(plan, inputs._replace(start=flat, under_null=None))
        return to_host(_penalised(plan, inputs))
