"""Find out from `log_prob` itself whether a family is normal, or a generalised linear model.

A user's family is thereby treated as a built-in one is. Each test is of one row, at parameters at
which nothing special happens.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmle.likelihood.model import Model
from jaxmle.likelihood.predictors import with_columns
from jaxmle.numerics import tolerances
from jaxmle.spec.data import Data
from jaxmle.tracing.modes import PyTree, precision
from jaxmle.tracing.options import Tier
from jaxmle.tracing.programs import compiled

RowTest = Callable[[Model, Data], Array]

TESTED_ROWS = 32
NEAR = (0.0, 1.3, -2.1)
FAR = (40.0, -40.0, 1e4, -1e4, 1e9, -1e9, 1e14, -1e14)
"""In sds from a row's own mode. A heavy tail or a truncation may show only far away."""


def _agree(first: Array, second: Array) -> Array:
    return jnp.abs(first - second) <= 1e-3 * jnp.abs(second)


def predictor_derivatives(model: Model, row: Data, eta: Array, *rest: Array) -> tuple[Array, Array]:
    """The row's score and its observed information in the first linear predictor."""
    score = jax.grad(lambda eta: model.log_prob(row, eta, *rest))
    value, slope = jax.jvp(score, (eta,), (jnp.ones_like(eta),))
    return value, -slope


def quasi_derivatives(model: Model, row: Data, eta: Array, *rest: Array) -> tuple[Array, Array]:
    """Wedderburn's (1974) quasi-score (y - mean) mean' / variance, and mean'^2 / variance."""
    mean, slope = jax.jvp(
        lambda eta: model.member("mean", row, eta, *rest), (eta,), (jnp.ones_like(eta),)
    )
    ratio = slope / model.member("variance", row, eta, *rest)
    return (row.y - mean) * ratio, slope * ratio


def is_normal(model: Model, row: Data) -> Array:
    """Whether the curvature in the first predictor is the same for every predictor and y."""
    eta, *rest = model.predictors.typical_arguments(row.y.dtype)
    score, information = predictor_derivatives(model, row, eta, *rest)
    mode, sd = eta + score / information, jax.lax.rsqrt(information)

    def information_at(distance: Array, stretch: Array) -> Array:
        moved = row.replace(y=row.y * stretch)
        return predictor_derivatives(model, moved, mode + distance * sd, *rest)[1]

    distances = jnp.array([*NEAR, *FAR, 0.0], eta.dtype)
    others = jax.vmap(information_at)(distances, jnp.ones_like(distances).at[-1].set(0.9))
    may_overflow = np.arange(len(others)) >= len(NEAR)
    return jnp.all(_agree(others, information) | (may_overflow & ~jnp.isfinite(others)))


def has_quasi_score(model: Model, row: Data) -> Array:
    """Whether each parameter that moves the mean has the score (y - mean) mean' / variance."""
    arguments = model.predictors.typical_arguments(row.y.dtype)
    mean, pull_back = jax.vjp(lambda at: model.member("mean", row, *at), arguments)
    (quasi,) = pull_back((row.y - mean) / model.member("variance", row, *arguments))
    scores = jax.grad(lambda at: model.log_prob(row, *at))(arguments)
    moving = [block.name not in model.family.dispersions for block in model.predictors.blocks]
    pairs = itertools.compress(zip(scores, quasi, strict=True), moving)
    return jnp.all(jnp.hstack([(_agree(a, b) | (jnp.abs(a - b) < 1e-5)).ravel() for a, b in pairs]))


def has_pure_scale(model: Model, row: Data) -> Array:
    """Whether the second parameter only multiplies the first one's score, by a power of itself."""
    eta, _, *rest = model.predictors.typical_arguments(row.y.dtype)
    domain = model.predictors.blocks[1].domain

    def score(eta: Array, level: Array) -> Array:
        return predictor_derivatives(model, row, eta, domain.value(level), *rest)[0]

    levels = jnp.array([-0.4, 0.3, 1.0], eta.dtype)
    scores = jax.vmap(jax.vmap(score, (None, 0)), (0, None))(jnp.stack([eta, eta + 0.41]), levels)
    ratios = scores[:, 1:] / scores[:, :-1]
    is_at_mode = scores[:, :-1] == 0
    ratio = jnp.where(is_at_mode[0, 0], ratios[1, 0], ratios[0, 0])
    return jnp.all(_agree(ratios, ratio) | is_at_mode) & ~_agree(ratio, jnp.ones_like(ratio))


def precision_ratio(model: Model, data: Data, scale: Array) -> Array:
    """For a family with a pure scale, the first predictor's score at this scale over that at 1."""
    row, eta = jax.tree.map(lambda column: column[0], data), jnp.array([0.3, 0.71], scale.dtype)

    def scores(scale: Array) -> Array:
        return jax.vmap(lambda eta: predictor_derivatives(model, row, eta, scale)[0])(eta)

    at_unit = scores(model.predictors.blocks[1].domain.value(jnp.zeros_like(scale)))
    return jnp.sum(scores(scale) * at_unit) / jnp.sum(at_unit**2)


def has_one_predictor(model: Model) -> bool:
    """Whether X acts on the first parameter alone, and each y is one uncensored number."""
    predictors, family = model.predictors, model.family
    is_single = predictors.domain is not None and len(predictors.designs) == 1
    is_scalar = not any(block.shape for block in predictors.blocks)
    is_observed = family.outcome.is_number and not (family.has_event or model.categories)
    return is_single and is_scalar and is_observed and not predictors.has_latent


def has_one_scale(model: Model) -> bool:
    """Whether the family is also continuous, and has exactly one further parameter."""
    is_continuous = not model.family.discrete
    return has_one_predictor(model) and is_continuous and len(model.family.parameters) == 2


def by_tested_row(test: RowTest, model: Model, data: Data) -> Array:
    """The test of each row. Only the first few are tried, and the others pass."""
    results = jax.vmap(functools.partial(test, model))(
        jax.tree.map(lambda column: column[:TESTED_ROWS], data)
    )
    return jnp.pad(results, (0, len(data.y) - len(results)), constant_values=True)


@compiled(Tier.INTERACTIVE)
def _passes(static: tuple[tuple[RowTest, ...], Model], data: Data) -> Array:
    tests, model = static
    return jnp.all(jnp.stack([by_tested_row(test, model, data) for test in tests]))


def passes(model: Model, data: Data, usable: np.ndarray, *tests: RowTest) -> bool:
    """Whether the `usable` rows pass these tests, in a direct call."""
    rows = np.resize(np.flatnonzero(usable), TESTED_ROWS)
    data = data.replace(X=None, Z=None, weights=None, offset=None, cluster=None, group=None)
    model = dataclasses.replace(model, predictors=with_columns(model.predictors, lambda _: 1))
    with precision():
        return bool(_passes((tests, model), jax.tree.map(lambda column: column[rows], data)))


def has_fixed_curvature(model: Model, data: Data, flat: Array) -> Array:
    """Whether the observed information is free of y, and so is the expected information."""
    if model.random or model.family.has_event or not model.combination.has_independent_rows:
        return jnp.array(False)

    def curvature(row: Data, *arguments: PyTree) -> Array:
        point, unravel = ravel_pytree(arguments)
        direction = (1 + jnp.abs(point)) * np.cos(np.arange(len(point))).astype(point.dtype)

        def slope(at: Array) -> Array:
            return jax.jvp(lambda x: model.log_prob(row, *unravel(x)), (at,), (direction,))[1]

        return jax.jvp(slope, (point,), (direction,))[1]

    at = jax.jit(lambda y: model.by_row(curvature, data.replace(y=y), flat))  # traced once
    seen, swapped = at(data.y), at(jnp.roll(data.y, 1, 0))
    return ~jnp.any(jnp.abs(seen - swapped) > tolerances.SHORT_STEP(flat) * jnp.abs(seen))
