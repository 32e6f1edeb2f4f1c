"""The coordinates in which a method works: the designs orthonormal, the constraint solved."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.fitting.lasso_problem import lasso_problem
from jaxmle.fitting.penalty import Firth, Lasso, penalty_function
from jaxmle.fitting.plan import Inputs, Plan
from jaxmle.fitting.preconditioning import Preconditioner, precondition, standardise, tied
from jaxmle.likelihood import categories
from jaxmle.likelihood.loglikelihood import likelihood_of
from jaxmle.likelihood.model import Model
from jaxmle.likelihood.predictors import Bounds, PytreeParameters
from jaxmle.likelihood.rows import Rows, keep_rows
from jaxmle.mixed.laplace import Laplace
from jaxmle.numerics.constraints import Affine, eliminate
from jaxmle.numerics.linalg import invert_upper, matmul
from jaxmle.solvers.charted import Charted, free_of_bounds
from jaxmle.solvers.least_squares import LeastSquares
from jaxmle.solvers.problem import Problem
from jaxmle.tracing.batching import select
from jaxmle.tracing.modes import PyTree


class Coordinates(NamedTuple):
    """The maps between the flat parameters and w, in which the designs are orthonormal.

    The last three are those of the designs' `Preconditioner`s, laid out like X.

    Attributes:
        dependent: The coefficients whose columns depend on earlier ones.
        hypothesis: The w that satisfy the constraint.
    """

    to_params: Array
    from_params: Array
    dependent: Array
    hypothesis: Affine | None = None
    shift: Array | None = None
    unshift: Array | None = None
    whitener: Array | None = None


def coordinates(plan: Plan, inputs: Inputs) -> Coordinates:
    """The coordinates for these inputs."""
    size = plan.predictors.size
    identity, none = jnp.eye(size, dtype=inputs.data.y.dtype), jnp.zeros(size, bool)
    if plan.predictors.designs:
        found = _whitened(plan.model, inputs)
    elif inputs.basis is not None:
        found = Coordinates(inputs.basis, invert_upper(inputs.basis), none)
    else:
        found = Coordinates(identity, identity, none)
    if inputs.constraint is None:
        return found
    bounds = plan.model.predictors.bounds()
    bounded = none if bounds is None else jnp.isfinite(bounds.lower) | jnp.isfinite(bounds.upper)
    hypothesis = eliminate(*inputs.constraint, found.to_params, jnp.asarray(bounded))
    return found._replace(hypothesis=hypothesis)


def _whitened(model: Model, inputs: Inputs) -> Coordinates:
    data = inputs.data
    predictors = model.predictors
    absorption = categories.cuts_as_intercept(model, inputs.data)
    absorption = absorption if inputs.lasso is None else None
    mass = (
        model.family.frequency(data) if inputs.working_weights is None else inputs.working_weights
    )
    centred = None if absorption is None else jnp.any(absorption != 0)
    each = [
        precondition(X, mass, None if i else centred)
        if inputs.lasso is None
        else standardise(X, mass)
        for i, X in enumerate(predictors.by_design(data.X))
    ]

    def like_X(parts: Iterable[Array]) -> PyTree:
        named = {block.name: part for block, part in zip(predictors.designs, parts, strict=True)}
        return named if isinstance(data.X, dict) else named.popitem()[1]

    joint = Preconditioner(*map(like_X, zip(*each, strict=True)))
    to_params = predictors.spread(joint.to_params)
    from_params = predictors.spread(joint.from_params)
    if absorption is not None:
        taken = jnp.outer(
            absorption, jnp.pad(each[0].shift, (0, predictors.size - len(each[0].shift)))
        )
        to_params, from_params = to_params + matmul(taken, to_params), from_params - taken
    placed = zip(predictors.designs, each, strict=True)
    dependent = jnp.concatenate([jnp.tile(own.dependent, b.size // b.columns) for b, own in placed])
    dependent = jnp.pad(dependent, (0, predictors.size - predictors.coefficients))
    return Coordinates(
        to_params, from_params, dependent, None, joint.shift, joint.unshift, joint.whitener
    )


class Setup(NamedTuple):
    """A problem, the coefficients whose columns depend on earlier ones, and the hypothesis."""

    problem: Problem
    dependent: Array
    hypothesis: Affine | None


def build_problem(plan: Plan, inputs: Inputs, differentiable: bool = False) -> Setup:
    """The problem for these inputs, in their `coordinates`."""
    model, data, size = plan.model, inputs.data, plan.predictors.size
    axes = coordinates(plan, inputs)
    to_params, from_params, dependent, hypothesis = axes[:4]
    dtype, source = data.y.dtype, data
    if plan.predictors.designs and differentiable:
        source = data.replace(X=jax.tree.map(tied, data.X, axes.unshift))
    if not plan.predictors.designs and inputs.basis is not None:
        rebased = dataclasses.replace(cast(PytreeParameters, model.predictors), basis=inputs.basis)
        model = dataclasses.replace(model, predictors=rebased)
    likelihood = likelihood_of(model, Rows(source, axes.shift, axes.whitener))
    is_constrained = _constrained(inputs) if model.is_integral else None
    likelihood = likelihood.for_fitting(is_constrained, 4 if differentiable else 2)

    if (bounds := model.predictors.bounds()) is not None:
        bounds = Bounds(
            jnp.asarray(bounds.lower, dtype), jnp.asarray(bounds.upper, dtype), bounds.open
        )
    affine = hypothesis
    if hypothesis is not None and inputs.under_null is not None:
        identity = jnp.eye(size, dtype=dtype)
        free = Affine(identity, 0 * identity[0], jnp.zeros(size, bool), jnp.array(True))
        affine = select(inputs.under_null, hypothesis, free)
    fixed = None if affine is None else affine.solved
    if inputs.is_padding is not None:
        fixed = inputs.is_padding if fixed is None else fixed | inputs.is_padding
        dependent &= ~inputs.is_padding
    penalty = None
    if plan.penalty is not None and not isinstance(plan.penalty, Lasso):
        penalty = penalty_function(plan.penalty, likelihood, to_params)
    kind: Callable[..., Problem] = (
        LeastSquares if model.combination.has_variance and penalty is None else Problem
    )
    if isinstance(likelihood, Laplace) and likelihood.charts and bounds is not None:
        kind = functools.partial(Charted, charts=tuple(likelihood.charts.values()))
        bounds = free_of_bounds(bounds, likelihood.charts.values())
    is_tested = inputs.under_null is not None
    problem = kind(
        likelihood=likelihood,
        data=data,
        to_params=to_params,
        from_params=from_params,
        bounds=bounds,
        constraint=affine,
        fixed=fixed,
        penalty=penalty,
        keeps_expansion=model.is_integral or (is_tested and kind is Problem),
        in_covariance=not isinstance(plan.penalty, Firth),
        is_rebased=inputs.basis is not None,
        unit=1.0 if data.weights is None else jnp.minimum(jnp.max(data.weights), 1.0),
    )
    if inputs.lasso is not None:  # which holds any dependent coefficient at 0
        return Setup(lasso_problem(problem, inputs, dependent), jnp.zeros(size, bool), None)
    return Setup(problem, dependent, hypothesis)


def _constrained(inputs: Inputs) -> Array | None:
    """The flat parameters in a constraint that holds, and is not only tested."""
    if inputs.constraint is None:
        return None
    holds = True if inputs.under_null is None else inputs.under_null
    return jnp.any(inputs.constraint.matrix != 0, axis=0) & holds


def mask_weightless(plan: Plan, inputs: Inputs) -> Inputs:
    """The inputs with every weightless row made harmless."""
    data = inputs.data
    if data.weights is None or not plan.model.combination.has_independent_rows:
        return inputs
    return inputs._replace(data=keep_rows(data, data.weights != 0))
