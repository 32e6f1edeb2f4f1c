"""The covariance of an estimate."""

import dataclasses
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.fitting.coordinates import Setup
from jaxmle.fitting.plan import Inputs, Plan
from jaxmle.fitting.small_samples import Dispersion
from jaxmle.likelihood.derivatives import Kind
from jaxmle.likelihood.predictors import Bounds
from jaxmle.likelihood.rows import weighted
from jaxmle.models.data import row_weights
from jaxmle.numerics import tolerances
from jaxmle.numerics.linalg import (
    apply,
    congruent,
    diagonal,
    gram,
    matmul,
    positive_inverse,
    restrict,
)
from jaxmle.numerics.tolerances import epsilon
from jaxmle.solvers.least_squares import LeastSquares
from jaxmle.solvers.objective import Point
from jaxmle.solvers.problem import Problem
from jaxmle.tracing.batching import select
from jaxmle.tracing.modes import array_module


def information_kind(problem: Problem, cov: str) -> Kind:
    """The information behind a covariance. A sandwich takes the expected, as R's does."""
    return "expected" if cov != "observed" and problem.model.has_expected else "observed"


def examine_for_covariance(problem: Problem, x: Array, cov: str) -> Point:
    """The point whose inverse curvature is the covariance, or the bread of its sandwich."""
    if not problem.in_covariance:
        problem = dataclasses.replace(problem, penalty=None)
    return problem.examine(x, information_kind(problem, cov), problem.interior(x))


def residual_df(problem: Problem, x: Array) -> Array | None:
    """The degrees of freedom that are left for an error variance, if the model has one."""
    if not problem.model.combination.has_variance:
        return None
    left = problem.likelihood.observations() - jnp.sum(problem.movable(x), dtype=x.dtype)
    return jnp.where(left > 0, left, jnp.nan)


def covariance(problem: Problem, point: Point, plan: Plan, jacobian: Array) -> Array:
    """The covariance of `jacobian @ x`, given that any parameter on a bound stays there."""
    root = matmul(jacobian, point.root)
    matrix = gram(root)
    if plan.cov == "sandwich":
        matrix = _sandwich(problem, point, root, diagonal(matrix), plan.has_sampling_weights)
    elif (df := residual_df(problem, point.x)) is not None:
        matrix *= problem.likelihood.observations() / df
    return jnp.where(point.pivot > tolerances.SINGULAR_PIVOT(root), matrix, jnp.nan)


def _sandwich(
    problem: Problem, point: Point, root: Array, model_variance: Array, is_sampled: bool
) -> Array:
    """HC0, or by cluster. A variance is NaN where its units' scores vanish by construction."""
    likelihood, w = problem.likelihood, problem.lift(point.x)
    model, data = problem.model, likelihood.rows.source
    whiten = point.root.T
    if problem.constraint is not None:
        whiten = matmul(whiten, problem.constraint.basis.T)
    meat = by_unit = congruent(whiten, likelihood.score_products(w))
    if data.cluster is not None:
        rows, labels = len(data.y), jax.lax.stop_gradient(data.cluster)
        _, index = jnp.unique(labels, return_inverse=True, size=rows)
        totals = jax.ops.segment_sum(weighted(data, likelihood.scores(w).T).T, index, rows)
        clusters = jnp.sum(
            jax.ops.segment_sum(model.family.frequency(data), index, rows) > 0, dtype=w.dtype
        )
        meat = congruent(whiten, gram(totals.T))
        meat *= jnp.where(clusters > 1, clusters / (clusters - 1), jnp.nan)
    elif is_sampled:  # a row is one unit, whose score its weight multiplies
        meat = congruent(whiten, gram(weighted(data, likelihood.scores(w).T)))
    matrix = congruent(root, meat)
    # Copies of a row share its score, and a user's log-probability may be in any units.
    rank = jnp.sum(point.variance > 0, dtype=w.dtype)
    units = jnp.sum(jnp.where(row_weights(data) > 0, model.family.units(data), 0.0))
    dispersion = jnp.where(units > rank, jnp.minimum(jnp.trace(by_unit) / rank, 1.0), jnp.inf)
    if is_sampled:  # whose scale means nothing
        dispersion *= jnp.sum(row_weights(data) ** 2) / jnp.sum(row_weights(data))
    known = ~(diagonal(matrix) < tolerances.SUM_ROUNDING(w) * dispersion * model_variance)
    return jnp.where(jnp.outer(known, known), matrix, jnp.nan)


class TestStatistics(NamedTuple):
    """It is computed where the design is orthonormal.

    Attributes:
        loglik: The maximised objective, for the likelihood ratio.
        statistic: The score statistic under the null, and otherwise Wald's.
        df: The number of independent equations in the hypothesis.
        on_bounds: How many parameters the hypothesis puts on a bound.
        w: The estimate, with the `gradient` and the `curvature` of the objective there.
        noise: The error in `loglik` that the rounding of w may cause.
        denominator_df: Under REML, that of the F test.
    """

    loglik: Array
    statistic: Array
    df: Array
    on_bounds: Array
    w: Array
    gradient: Array
    curvature: Array
    noise: Array
    dispersion: Dispersion | None = None
    denominator_df: Array | None = None


def loglik_gain(wider: TestStatistics, narrower: TestStatistics) -> Any:
    """The difference of two maxima, or NaN if rounding has left it no digit.

    With large counts or in float32, each log-likelihood is a large sum whose rounding can swamp the
    difference. The estimates are then so close that Hermite's rule gives it from the derivatives,
    which do not cancel: with d = w1 - w0, it is (g0 + g1)'d / 2 + d'(I1 - I0)d / 12.
    """
    xp, move = array_module(wider, narrower), wider.w - narrower.w
    direct = wider.loglik - narrower.loglik
    correction = xp.sum(move * matmul(wider.curvature - narrower.curvature, move)) / 12
    by_rule = xp.sum((wider.gradient + narrower.gradient) * move) / 2 + correction
    rule_error = correction**2 / xp.maximum(xp.abs(by_rule), 1e-6)
    direct_error = epsilon(move) * xp.abs(narrower.loglik)
    is_better = (direct_error > 1e-9) & (rule_error < direct_error)
    is_better &= xp.abs(by_rule - direct) < 100 * direct_error
    gain, error = (
        xp.where(is_better, by_rule, direct),
        xp.where(is_better, rule_error, direct_error),
    )
    return xp.where(error + wider.noise > 0.2 * xp.maximum(gain, 1.0), xp.nan, gain)


def scaled_gain(wider: TestStatistics, narrower: TestStatistics, full: TestStatistics) -> Any:
    """`loglik_gain`, over the dispersion of the full fit if the likelihood is a quasi one."""
    if full.dispersion is None or wider.dispersion is None or narrower.dispersion is None:
        return loglik_gain(wider, narrower)
    if full.dispersion.deviance is None:
        return loglik_gain(wider, narrower) / full.dispersion.pearson
    gain = (narrower.dispersion.deviance - wider.dispersion.deviance) / 2
    return gain * full.dispersion.scale / full.dispersion.pearson


def hypothesis_statistics(plan: Plan, inputs: Inputs, setup: Setup, point: Point) -> TestStatistics:
    """The statistics at an estimate, which `point` examines for its covariance."""
    assert inputs.constraint is not None and setup.hypothesis is not None
    problem, (basis, origin, solved, _) = setup.problem, setup.hypothesis
    w, tested = problem.lift(point.x), jnp.any(inputs.constraint.matrix != 0, axis=0)

    equations = jnp.eye(len(w), dtype=w.dtype) - basis
    spread = restrict(covariance(problem, point, plan, equations), solved)
    wald = spread, apply(equations, w) - origin
    released = dataclasses.replace(problem, constraint=None, fixed=inputs.is_padding)
    kind, free = information_kind(problem, plan.cov), released.interior(w) | tested
    _, gradient, curvature = released.expand(w, kind)
    score = restrict(curvature, free), jnp.where(free, gradient, 0.0)
    if isinstance(problem, LeastSquares):  # whose own factor keeps more digits
        at_null = released.examine(w, kind, free)
        unit = jnp.eye(len(w), dtype=w.dtype) * jnp.where(
            at_null.pivot > tolerances.SINGULAR_PIVOT(w), 1, 0
        )
        score = unit, apply(at_null.root.T, at_null.gradient)

    # Each statistic is a vector's squared length under the inverse of a matrix.
    matrix, vector = select(inputs.under_null, score, wald)
    root, pivots = positive_inverse(matrix, is_rare=True)
    statistic = jnp.sum(apply(root.T, vector) ** 2)
    is_held = ~inputs.under_null & jnp.any(problem.on_bound(w) & tested)
    is_held |= jnp.any(problem.is_nonlinear(w) & tested)
    exists = jnp.all(pivots > tolerances.SINGULAR_PIVOT(w)) & ~is_held
    loglik = point.value if problem.in_covariance else problem.value(point.x)
    on_bounds, counted = jnp.zeros((), w.dtype), solved
    if problem.bounds is not None:
        lower, upper, is_open = cast(Bounds, problem.model.predictors.bounds())
        lower, upper = jnp.asarray(lower, w.dtype), jnp.asarray(upper, w.dtype)
        is_pinned = solved & jnp.all(basis == 0, axis=1) & ~is_open
        on_bounds = jnp.sum(is_pinned & ((origin == lower) | (origin == upper)), dtype=w.dtype)
        counted |= problem.meaningless(is_pinned & (origin == 0))
    statistic, df = jnp.where(exists, statistic, jnp.nan), jnp.sum(counted, dtype=w.dtype)
    noise = jnp.zeros_like(df) if isinstance(problem, LeastSquares) else point.noise
    gradient, curvature = (
        jnp.where(jnp.isfinite(part), part, 0.0) for part in (gradient, curvature)
    )
    return TestStatistics(loglik, statistic, df, on_bounds, w, gradient, curvature, noise)
