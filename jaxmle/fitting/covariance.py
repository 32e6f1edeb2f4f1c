"""The covariance of an estimate."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.likelihood.derivatives import Kind
from jaxmle.likelihood.rows import weighted
from jaxmle.models.data import row_weights
from jaxmle.numerics.linalg import congruent, diagonal, epsilon, gram, matmul, singular_pivot
from jaxmle.solvers.objective import Point
from jaxmle.solvers.problem import Problem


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
    if not problem.model.has_variance:
        return None
    left = problem.likelihood.observations() - jnp.sum(problem.movable(x), dtype=x.dtype)
    return jnp.where(left > 0, left, jnp.nan)


def covariance(problem: Problem, point: Point, cov: str, jacobian: Array) -> Array:
    """The covariance of `jacobian @ x`, given that any parameter on a bound stays there."""
    root = matmul(jacobian, point.root)
    matrix = gram(root)
    if cov == "sandwich":
        matrix = _sandwich(problem, point, root, diagonal(matrix))
    elif (df := residual_df(problem, point.x)) is not None:
        matrix *= problem.likelihood.observations() / df
    return jnp.where(point.pivot > singular_pivot(root), matrix, jnp.nan)


def _sandwich(problem: Problem, point: Point, root: Array, model_variance: Array) -> Array:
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
            jax.ops.segment_sum(model.frequency(data), index, rows) > 0, dtype=w.dtype
        )
        meat = congruent(whiten, gram(totals.T))
        meat *= jnp.where(clusters > 1, clusters / (clusters - 1), jnp.nan)
    matrix = congruent(root, meat)
    # Copies of a row share its score, and a user's log-probability may be in any units.
    rank = jnp.sum(point.variance > 0, dtype=w.dtype)
    units = jnp.sum(jnp.where(row_weights(data) > 0, model.units(data), 0.0))
    dispersion = jnp.where(units > rank, jnp.minimum(jnp.trace(by_unit) / rank, 1.0), jnp.inf)
    known = ~(diagonal(matrix) < epsilon(w) ** 0.6 * dispersion * model_variance)
    return jnp.where(jnp.outer(known, known), matrix, jnp.nan)
