"""Preconditioners that need a first attempt, whose end is `inputs.start`."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.fitting.plan import Inputs, Plan
from jaxmle.likelihood import per_row
from jaxmle.likelihood.derivatives import second_order
from jaxmle.likelihood.loglikelihood import likelihood_of
from jaxmle.likelihood.model import Model
from jaxmle.likelihood.rows import Rows, weighted
from jaxmle.spec.data import Data, row_weights
from jaxmle.tracing.options import Tier
from jaxmle.tracing.programs import compiled


def with_working_weights(plan: Plan, inputs: Inputs) -> Inputs | None:
    """For a family: make the design orthonormal on the rows that still carry information."""
    working_weights = np.asarray(_row_curvature(plan.model, inputs.data, inputs.start))
    if not working_weights.max() > 0:
        return None
    is_informative = working_weights > 1e-6 * working_weights.max()
    return inputs._replace(working_weights=np.where(is_informative, working_weights, 0.0))


def with_basis(plan: Plan, inputs: Inputs) -> Inputs | None:
    """For a user's model: make the rows' scores orthonormal, if they are nearly collinear."""
    bounds = plan.model.predictors.bounds()
    free = np.ones(plan.predictors.size, bool)
    if bounds is not None:
        free &= ~np.isfinite(bounds[:2]).any(axis=0)
    scores = np.asarray(row_scores(plan.model, inputs.data, inputs.start))[:, free]
    if not 1 < free.sum() <= len(scores) or not np.isfinite(scores).all():
        return None
    upper, lengths = np.linalg.qr(scores, mode="r"), np.linalg.norm(scores, axis=0)
    if not lengths.all() or not 1e-12 < np.min(np.abs(np.diag(upper)) / lengths) < 1e-3:
        return None
    basis = np.eye(plan.predictors.size)
    basis[np.ix_(free, free)] = np.linalg.inv(upper)
    return inputs._replace(basis=basis)


@compiled(Tier.INTERACTIVE)
def _row_curvature(model: Model, data: Data, flat: Array) -> Array:
    def of_row(row: Data, *arguments: Array) -> Array:
        if model.has_expected:
            block = per_row.information(model, row, *arguments)[0][0]
        else:
            block = second_order(functools.partial(model.log_prob, row), arguments)[2][0][0]
        return jnp.abs(block.trace() if block.ndim else block)

    return weighted(data, model.by_row(of_row, data, flat))


@compiled(Tier.INTERACTIVE)
def row_scores(model: Model, data: Data, flat: Array) -> Array:
    """Each row's score, times the square root of its weight."""
    return likelihood_of(model, Rows(data)).scores(flat) * row_weights(data)[:, None] ** 0.5
