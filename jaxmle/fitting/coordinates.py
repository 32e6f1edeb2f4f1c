"""The coordinates in which a method works: the designs orthonormal, the constraint solved."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.fitting.penalty import Firth, Lasso, penalty_function
from jaxmle.fitting.plan import Inputs, Plan
from jaxmle.likelihood import categories
from jaxmle.likelihood.model import Model
from jaxmle.likelihood.predictors import Bounds, PytreeParameters
from jaxmle.likelihood.products import crossproduct
from jaxmle.likelihood.rows import Rows, first_row, keep_rows
from jaxmle.mixed.integrated import Integrated
from jaxmle.models.data import Data
from jaxmle.numerics import tolerances
from jaxmle.numerics.elimination import Affine, eliminate
from jaxmle.numerics.linalg import (
    apply,
    column_sums,
    diagonal,
    inverse_root,
    invert_upper,
    matmul,
    row_sum,
)
from jaxmle.numerics.tolerances import epsilon
from jaxmle.solvers.charted import Charted, free_of_bounds
from jaxmle.solvers.least_squares import LeastSquares
from jaxmle.solvers.problem import Problem
from jaxmle.solvers.sparse import Sparse
from jaxmle.tracing.batching import select, where_needed


class Preconditioner(NamedTuple):
    """The design `(X - shift) @ whitener`, whose coefficients w stand for `to_params @ w`.

    A column that depends on those before it becomes zero, and its w moves no prediction.
    """

    shift: Array
    unshift: Array
    whitener: Array
    to_params: Array
    from_params: Array
    dependent: Array


def tied(X: Array, unshift: Array) -> Array:
    """X again, with the derivative of a shift that is a multiple of the intercept column."""
    return X - matmul(X - jax.lax.stop_gradient(X), unshift)


def _first_constant(level: Array, spread: Array) -> Array:
    """Marks the intercept among columns with these levels and spreads, if there is one."""
    constant = (spread == 0) & (level != 0)
    return constant & (jnp.arange(len(level)) == jnp.argmax(constant))


def precondition(X: Array, mass: Array, centred: Array | None = None) -> Preconditioner:
    """Orthonormalise the columns of X in the mean over rows weighted by `mass`.

    This is Cholesky QR, repeated where one pass is not enough (Fukaya et al. 2014). Shifting by
    one row first removes a large origin, such as a timestamp's, without rounding. If `centred`,
    something other than a column of X plays the intercept, and the caller makes up for the shift.
    """
    if X.ndim == 3:
        X, mass = X.reshape(-1, X.shape[2]), jnp.repeat(mass, X.shape[1])
    mass = jax.lax.optimization_barrier(mass)  # XLA is very slow to fold a long constant
    data = jax.lax.stop_gradient(Data(mass, X, weights=mass))
    size, dtype = data.X.shape[1], data.X.dtype
    identity = jnp.eye(size, dtype=dtype)
    anchor = first_row(data.X, data.weights >= jnp.max(data.weights))
    total = row_sum(data.weights)
    spread = Rows(data, anchor).reduce(
        lambda rows: column_sums(jnp.abs(rows.X), rows.weights / total)
    )
    intercept = _first_constant(anchor, spread)
    shift = jnp.where(jnp.any(intercept) & ~intercept, anchor, 0.0)
    unshift = jnp.outer(jnp.where(intercept, 1 / anchor, 0.0), shift)
    if centred is not None:
        mean = anchor + Rows(data, anchor).reduce(lambda rows: matmul(rows.weights / total, rows.X))
        shift, unshift = select(centred, (mean, jnp.zeros_like(unshift)), (shift, unshift))
    extent = spread + jnp.abs(anchor)
    width = spread + jnp.abs(anchor - shift)
    width = jnp.where(width > 0, width, jnp.where(extent > 0, extent, 1.0))

    def whiten(transform: Callable[[Array], Array], floor: Array) -> tuple[Array, Array]:
        moments = Rows(data, shift).reduce(
            lambda rows: crossproduct(transform(rows.X), rows.weights)
        )
        moments /= total
        scale = jnp.where(diagonal(moments) > 0, diagonal(moments), 1.0)
        root, pivots = inverse_root(
            moments, jnp.maximum(floor, tolerances.SINGULAR_PIVOT(scale) * scale), True
        )
        return root, pivots

    def rounding(whitener: Array) -> Array:
        """The mean square that rounding in X leaves in each new column, with a margin."""
        return (20 * epsilon(extent) * apply(jnp.abs(whitener).T, extent)) ** 2

    root, pivots = whiten(lambda X: X * (1 / width)[None, :], jnp.zeros_like(width))
    once = root / width[:, None]

    def again() -> tuple[Array, Array]:
        root, pivots = whiten(lambda X: matmul(X, once), rounding(once))
        return matmul(once, root), ~(pivots > rounding(once))

    enough = jnp.all(pivots > tolerances.ONE_PASS_PIVOT(pivots)) & jnp.all(rounding(once) < 1)
    whitener, dependent = where_needed(~enough, again, (once, jnp.zeros(size, bool)))
    return Preconditioner(
        shift,
        unshift,
        jnp.where(dependent[None, :], 0.0, whitener),
        matmul(identity - unshift, whitener),
        matmul(invert_upper(whitener), identity + unshift),
        dependent,
    )


def standardise(X: Array, mass: Array) -> Preconditioner:
    """Only centre and scale the columns, since the lasso's zeros would not survive mixing them.

    The first constant column is the intercept. Any other is marked as dependent.
    """
    mean, sd = jax.lax.stop_gradient(_moments(X, mass))
    identity, intercept = jnp.eye(len(sd), dtype=sd.dtype), _first_constant(mean, sd)
    shift = jnp.where(jnp.any(intercept) & ~intercept, mean, 0.0)
    unshift = jnp.outer(jnp.where(intercept, 1 / mean, 0.0), shift)
    width = jnp.where(intercept, mean, jnp.where(sd > 0, sd, 1.0))
    to_params, from_params = (
        (identity - unshift) / width[None],
        (identity + unshift) * width[:, None],
    )
    return Preconditioner(
        shift, unshift, jnp.diag(1 / width), to_params, from_params, (sd == 0) & ~intercept
    )


def _moments(X: Array, mass: Array) -> tuple[Array, Array]:
    """Each column's mean, and its sd with divisor n, which is exactly 0 for a constant."""
    if X.ndim == 3:
        X, mass = X.reshape(-1, X.shape[2]), jnp.repeat(mass, X.shape[1])
    anchor, shares = jax.lax.stop_gradient(first_row(X, mass > 0)), mass / row_sum(mass)
    mean = matmul(shares, X - anchor[None])
    variance = matmul(shares, (X - anchor[None] - mean[None]) ** 2)
    return anchor + mean, jnp.where(
        variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1.0)), 0.0
    )


def _lasso_penalty(model: Model, inputs: Inputs) -> dict[str, Any]:
    """The fields of a `Sparse` problem. They follow the data, as the standardisation does."""
    assert inputs.lasso is not None
    (strength, mix, weights), predictors = inputs.lasso, model.predictors
    mass = model.family.frequency(inputs.data)
    placed = zip(predictors.designs, predictors.by_design(inputs.data.X), strict=True)
    moments = [own for b, X in placed for own in [_moments(X, mass)] * (b.size // b.columns)]
    sds = jnp.concatenate([sd for _, sd in moments])
    is_slope = sds > 0
    if len(weights) < len(sds):  # they leave out the intercepts
        is_intercept = jnp.concatenate([_first_constant(*own) for own in moments])
        weights = weights[jnp.cumsum(~is_intercept, dtype=jnp.int32) - 1] if len(weights) else sds
        weights *= jnp.where(jnp.sum(is_intercept) == len(moments), 1.0, jnp.nan)
    ratio = jnp.where(is_slope, sds / jax.lax.stop_gradient(jnp.where(is_slope, sds, 1.0)), 0.0)
    size, room = strength * row_sum(mass) * weights, (0, predictors.size - len(sds))
    absolute, squared = (
        jnp.pad(size * mix * ratio, room),
        jnp.pad(size * (1 - mix) * ratio**2, room),
    )
    return {
        "penalty": lambda x: jnp.sum(absolute * jnp.abs(x) + squared * x**2 / 2),
        "absolute": absolute,
        "squared": squared,
        "is_slope": jnp.pad(is_slope, room),
    }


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
    shift: Any = None
    unshift: Any = None
    whitener: Any = None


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
    data, predictors, absorption = (
        inputs.data,
        model.predictors,
        categories.cuts_as_intercept(model, inputs.data),
    )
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

    def like_X(parts: Iterable[Array]) -> Any:
        named = {block.name: part for block, part in zip(predictors.designs, parts, strict=True)}
        return named if isinstance(data.X, dict) else named.popitem()[1]

    joint = Preconditioner(*map(like_X, zip(*each, strict=True)))
    to_params, from_params = (
        predictors.spread(joint.to_params),
        predictors.spread(joint.from_params),
    )
    if absorption is not None:
        taken = jnp.outer(
            absorption, jnp.pad(each[0].shift, (0, predictors.size - len(each[0].shift)))
        )
        to_params, from_params = to_params + matmul(taken, to_params), from_params - taken
    dependent = jnp.concatenate(
        [
            jnp.tile(own.dependent, b.size // b.columns)
            for b, own in zip(predictors.designs, each, strict=True)
        ]
    )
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
    likelihood = model.bind(Rows(source, axes.shift, axes.whitener))
    if isinstance(likelihood, Integrated):
        likelihood = likelihood.for_fitting(_constrained(inputs), 4 if differentiable else 2)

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
    penalty, fields = None, {}
    if isinstance(plan.penalty, Lasso):
        fields, fixed, dependent = _lasso_penalty(model, inputs), dependent, jnp.zeros(size, bool)
        penalty = fields.pop("penalty")
    elif plan.penalty is not None:
        penalty = penalty_function(plan.penalty, likelihood, to_params)
    kind: type[Problem] = (
        LeastSquares if model.combination.has_variance and penalty is None else Problem
    )
    if charts := getattr(likelihood, "charts", None):
        kind, bounds = Charted, free_of_bounds(cast(Bounds, bounds), charts.values())
    is_tested = inputs.under_null is not None
    problem = (Sparse if fields else kind)(
        **fields,
        likelihood=likelihood,
        data=data,
        to_params=to_params,
        from_params=from_params,
        bounds=bounds,
        constraint=affine,
        fixed=fixed,
        penalty=penalty,
        keeps_expansion=bool(model.random) or (is_tested and kind is Problem and not fields),
        in_covariance=not isinstance(plan.penalty, Firth),
        is_rebased=inputs.basis is not None,
        unit=1.0 if data.weights is None else jnp.minimum(jnp.max(data.weights), 1.0),
    )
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
