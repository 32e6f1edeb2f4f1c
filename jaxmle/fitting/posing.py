"""Pose the problem that a method sees: preconditioned, constrained and penalised."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.compiling.batching import select
from jaxmle.fitting.coordinates import coordinates
from jaxmle.fitting.penalty import Firth, penalty_function
from jaxmle.fitting.plan import Inputs, Plan
from jaxmle.fitting.precondition import tied
from jaxmle.likelihood.free_form import rebased
from jaxmle.likelihood.model import Bounds
from jaxmle.likelihood.rows import Rows, keep_rows
from jaxmle.numerics.elimination import Affine
from jaxmle.solvers.least_squares import LeastSquares
from jaxmle.solvers.problem import Problem


class Posed(NamedTuple):
    """A problem, the coefficients whose columns depend on earlier ones, and the hypothesis."""

    problem: Problem
    dependent: Array
    hypothesis: Affine | None


def pose(plan: Plan, inputs: Inputs, differentiable: bool = False) -> Posed:
    """The problem for these inputs, in their `coordinates`."""
    model, data, size = plan.model, inputs.data, plan.layout.size
    axes = coordinates(plan, inputs)
    to_params, from_params, dependent, hypothesis = axes[:4]
    dtype, source = data.y.dtype, data
    if plan.layout.designs and differentiable:
        source = data.replace(X=jax.tree.map(tied, data.X, axes.unshift))
    if not plan.layout.designs and inputs.basis is not None:
        model = rebased(model, inputs.basis)
    likelihood = model.bind(Rows(source, axes.shift, axes.whitener))

    if (bounds := model.bounds()) is not None:
        bounds = Bounds(
            jnp.asarray(bounds.lower, dtype), jnp.asarray(bounds.upper, dtype), bounds.open
        )
    affine = hypothesis
    if hypothesis is not None and inputs.imposed is not None:
        identity = jnp.eye(size, dtype=dtype)
        free = Affine(identity, 0 * identity[0], jnp.zeros(size, bool), jnp.array(True))
        affine = select(inputs.imposed, hypothesis, free)
    fixed = None if affine is None else affine.solved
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


def counted(plan: Plan, inputs: Inputs) -> Inputs:
    """The inputs with every weightless row made harmless."""
    data = inputs.data
    if data.weights is None or not plan.model.has_rows:
        return inputs
    return inputs._replace(data=keep_rows(data, data.weights != 0))
