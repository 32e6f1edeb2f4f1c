"""Preconditioners that need a first attempt, whose end is `inputs.start`."""

import numpy as np
from jax import Array

from jaxmle.compiling.programs import quickly_compiled
from jaxmle.fitting.plan import Inputs, Plan
from jaxmle.models.data import row_weights
from jaxmle.models.rows import Rows, weighted


def with_emphasis(plan: Plan, inputs: Inputs) -> Inputs | None:
    """For a cell model: make the design orthonormal on the rows that still carry information."""
    emphasis = np.asarray(_row_information(plan, inputs))
    if not emphasis.max() > 0:
        return None
    return inputs._replace(emphasis=np.where(emphasis > 1e-6 * emphasis.max(), emphasis, 0.0))


def with_basis(plan: Plan, inputs: Inputs) -> Inputs | None:
    """For a user's model: make the rows' scores orthonormal, if they are nearly collinear."""
    bounds = plan.model.bounds(plan.layout)
    free = np.ones(plan.layout.size, bool) if bounds is None else ~np.isfinite(bounds).any(axis=0)
    scores = np.asarray(_row_scores(plan, inputs))[:, free]
    if not 1 < free.sum() <= len(scores) or not np.isfinite(scores).all():
        return None
    upper, lengths = np.linalg.qr(scores, mode="r"), np.linalg.norm(scores, axis=0)
    if not lengths.all() or not 1e-12 < np.min(np.abs(np.diag(upper)) / lengths) < 1e-3:
        return None
    basis = np.eye(plan.layout.size)
    basis[np.ix_(free, free)] = np.linalg.inv(upper)
    return inputs._replace(basis=basis)


@quickly_compiled
def _row_information(plan: Plan, inputs: Inputs) -> Array:
    data, model = inputs.data, plan.model
    block = model.bind(plan.layout, Rows(data)).by_row(model.information, data, inputs.start)[0][0]
    return weighted(data, block.trace() if block.ndim > 1 else block)


@quickly_compiled
def _row_scores(plan: Plan, inputs: Inputs) -> Array:
    scores = plan.model.bind(plan.layout, Rows(inputs.data)).scores(inputs.start)
    return scores * row_weights(inputs.data)[:, None] ** 0.5
