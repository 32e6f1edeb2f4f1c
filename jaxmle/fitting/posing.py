"""Pose the problem that a method sees: preconditioned, constrained and penalised."""

import functools
import operator
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.compiling.batching import select
from jaxmle.fitting.penalty import Firth, penalty_function
from jaxmle.fitting.plan import Inputs, Plan
from jaxmle.fitting.precondition import Preconditioner, precondition
from jaxmle.likelihood.free_form import rebased
from jaxmle.likelihood.model import Bounds, Model
from jaxmle.likelihood.rows import Rows, keep_rows
from jaxmle.numerics.elimination import Affine, eliminate
from jaxmle.numerics.linalg import invert_upper, matmul
from jaxmle.solvers.least_squares import LeastSquares
from jaxmle.solvers.problem import Problem


class Posed(NamedTuple):
    """A problem, the coefficients whose columns depend on earlier ones, and the hypothesis."""

    problem: Problem
    dependent: Array
    hypothesis: Affine | None


def pose(plan: Plan, inputs: Inputs, differentiable: bool = False) -> Posed:
    """The problem for these inputs."""
    model, data, size = plan.model, inputs.data, plan.layout.size
    dtype = data.y.dtype
    to_params = from_params = identity = jnp.eye(size, dtype=dtype)
    rows, dependent = Rows(data), jnp.zeros(size, bool)
    if plan.layout.designs:
        rows, to_params, from_params, dependent = _whitened(model, inputs, differentiable)
    elif inputs.basis is not None:
        to_params, from_params = inputs.basis, invert_upper(inputs.basis)
        model = rebased(model, inputs.basis)
    likelihood = model.bind(rows)

    bounds, bounded = model.bounds(), np.zeros(size, bool)
    if bounds is not None:
        bounded = np.isfinite(bounds.lower) | np.isfinite(bounds.upper)
        bounds = Bounds(
            jnp.asarray(bounds.lower, dtype), jnp.asarray(bounds.upper, dtype), bounds.open
        )
    affine = hypothesis = fixed = None
    if inputs.constraint is not None:
        affine = hypothesis = eliminate(*inputs.constraint, to_params, jnp.asarray(bounded))
        if inputs.imposed is not None:
            free = Affine(identity, 0 * identity[0], jnp.zeros(size, bool), jnp.array(True))
            affine = select(inputs.imposed, affine, free)
        fixed = affine.solved
    if inputs.spare is not None:
        fixed = inputs.spare if fixed is None else fixed | inputs.spare
        dependent &= ~inputs.spare
    penalty = (
        None if plan.penalty is None else penalty_function(plan.penalty, likelihood, to_params)
    )
    kind: type[Problem] = LeastSquares if model.has_variance and penalty is None else Problem
    problem = kind(
        likelihood=likelihood,
        data=data,
        to_params=to_params,
        from_params=from_params,
        bounds=bounds,
        constraint=affine,
        fixed=fixed,
        penalty=penalty,
        in_covariance=not isinstance(plan.penalty, Firth),
        is_rebased=inputs.basis is not None,
        unit=1.0 if data.weights is None else jnp.minimum(jnp.max(data.weights), 1.0),
    )
    return Posed(problem, dependent, hypothesis)


def _whitened(
    model: Model, inputs: Inputs, differentiable: bool
) -> tuple[Rows, Array, Array, Array]:
    """Orthonormal rows, the maps to the parameters and back, and the dependent coefficients."""
    data, layout, absorption = inputs.data, model.layout, model.absorption(inputs.data)
    mass = model.frequency(data) if inputs.emphasis is None else inputs.emphasis
    centred = None if absorption is None else jnp.any(absorption != 0)
    each = [
        precondition(X, mass, None if i else centred)
        for i, X in enumerate(layout.by_design(data.X))
    ]

    def like_X(parts: Iterable[Array]) -> Any:
        named = {block.name: part for block, part in zip(layout.designs, parts, strict=True)}
        return named if isinstance(data.X, dict) else named.popitem()[1]

    joint = Preconditioner(*map(like_X, zip(*each, strict=True)))
    if differentiable:
        data = data.replace(X=like_X(map(Preconditioner.tied, each, layout.by_design(data.X))))
    benign = functools.reduce(operator.and_, [own.benign for own in each])
    to_params, from_params = layout.spread(joint.to_params), layout.spread(joint.from_params)
    if absorption is not None:
        taken = jnp.outer(absorption, jnp.pad(each[0].shift, (0, layout.size - len(each[0].shift))))
        to_params, from_params = to_params + matmul(taken, to_params), from_params - taken
    dependent = jnp.concatenate(
        [
            jnp.tile(own.dependent, b.size // b.columns)
            for b, own in zip(layout.designs, each, strict=True)
        ]
    )
    dependent = jnp.pad(dependent, (0, layout.size - layout.coefficients))
    return Rows(data, joint.shift, joint.whitener, benign), to_params, from_params, dependent


def counted(plan: Plan, inputs: Inputs) -> Inputs:
    """The inputs with every weightless row made harmless."""
    data = inputs.data
    if data.weights is None or not plan.model.has_rows:
        return inputs
    return inputs._replace(data=keep_rows(data, data.weights != 0))
