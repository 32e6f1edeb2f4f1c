"""The lasso's problem: standardised columns, and the penalty on each coefficient."""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.fitting.plan import Inputs
from jaxmle.fitting.preconditioning import column_moments, first_constant
from jaxmle.likelihood.predictors import Bounds
from jaxmle.likelihood.structure import by_tested_row, has_one_scale, has_pure_scale
from jaxmle.numerics.linalg import row_sum
from jaxmle.solvers.problem import Problem
from jaxmle.solvers.sparse import Sparse, SparseAtUnitScale, SparseClasses


def lasso_problem(problem: Problem, inputs: Inputs, dependent: Array) -> Sparse:
    """The problem with its penalty, which follows the data as the standardisation does."""
    model, (strength, mix, weights) = problem.model, cast(tuple[Array, ...], inputs.lasso)
    predictors, mass = model.predictors, model.family.frequency(inputs.data)
    placed = zip(predictors.designs, predictors.by_design(inputs.data.X), strict=True)
    moments = [
        pair for b, X in placed for pair in [column_moments(X, mass)] * (b.size // b.columns)
    ]
    sds = jnp.concatenate([sd for _, sd in moments])
    is_slope = sds > 0
    if len(weights) < len(sds):  # they leave out the intercepts
        is_intercept = jnp.concatenate([first_constant(*pair) for pair in moments])
        weights = weights[jnp.cumsum(~is_intercept, dtype=jnp.int32) - 1] if len(weights) else sds
        weights *= jnp.where(jnp.sum(is_intercept) == len(moments), 1.0, jnp.nan)

    ratio = jnp.where(is_slope, sds / jax.lax.stop_gradient(jnp.where(is_slope, sds, 1.0)), 0.0)
    size, constants = strength * row_sum(mass) * weights, predictors.size - len(sds)
    parts = {
        "absolute": size * mix * ratio,
        "squared": size * (1 - mix) * ratio**2,
        "is_slope": is_slope,
    }
    if constants:
        parts = {name: jnp.pad(part, (0, constants)) for name, part in parts.items()}
    first = predictors.blocks[0]
    is_by_class = first.shape == (model.categories - 1,) and not first.shared
    if model.family.outcome.has_classes and is_by_class:
        return SparseClasses.like(problem, **_with_reference(parts, problem, dependent))
    if not has_one_scale(model):
        return Sparse.like(problem, **parts, fixed=dependent)
    is_scale = jnp.all(by_tested_row(has_pure_scale, model, jax.lax.stop_gradient(inputs.data)))
    return SparseAtUnitScale.like(problem, **parts, fixed=dependent, holds_scale=is_scale)


def _with_reference(
    parts: dict[str, Array], problem: Problem, dependent: Array
) -> dict[str, Array]:
    """The same fields, and then the reference class's. Only its penalised coefficients move."""
    block = problem.model.predictors.blocks[0]
    by_class = {name: part[: block.size].reshape(-1, block.columns) for name, part in parts.items()}
    reference = {name: jnp.min(part, axis=0) for name, part in by_class.items()}
    is_unpenalised = reference["absolute"] + reference["squared"] == 0
    fields: dict[str, Any] = {name: jnp.append(parts[name], reference[name]) for name in parts}
    if (bounds := problem.bounds) is not None:
        ends = zip(bounds[:2], (-jnp.inf, jnp.inf), strict=True)
        lower, upper = (
            jnp.pad(side, (0, block.columns), constant_values=end) for side, end in ends
        )
        fields["bounds"] = Bounds(lower, upper, np.pad(bounds.open, (0, block.columns)))
    return fields | {"fixed": jnp.append(dependent, is_unpenalised)}
