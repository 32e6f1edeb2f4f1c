"""The covariance of an estimate."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.models.data import row_weights
from jaxmle.models.derivatives import Kind
from jaxmle.numerics.linalg import congruent, gram, matmul, singular_pivot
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


def covariance(problem: Problem, point: Point, cov: str, jacobian: Array) -> Array:
    """The covariance of `jacobian @ x`, given that any parameter on a bound stays there."""
    root = matmul(jacobian, point.root)
    if cov == "sandwich":
        matrix = congruent(matmul(root, point.root.T), _meat(problem, point.x))
    else:
        free = jnp.sum(problem.movable(point.x), dtype=root.dtype)
        matrix = gram(root) * problem.likelihood.inflation(free)
    return jnp.where(point.pivot > singular_pivot(root), matrix, jnp.nan)


def _meat(problem: Problem, x: Array) -> Array:
    """The sum of the outer products of the scores of independent units: HC0, or by cluster."""
    likelihood, w = problem.likelihood, problem.lift(x)
    data = likelihood.rows.source
    if data.cluster is None:
        meat = likelihood.score_products(w)
    else:
        rows, weights = len(data.y), row_weights(data)
        labels = jax.lax.stop_gradient(data.cluster)
        _, index = jnp.unique(labels, return_inverse=True, size=rows)
        totals = jax.ops.segment_sum(likelihood.scores(w) * weights[:, None], index, rows)
        sizes = jax.ops.segment_sum(problem.model.mass(data), index, rows)
        clusters = jnp.sum(sizes > 0, dtype=x.dtype)
        meat = gram(totals.T) * jnp.where(clusters > 1, clusters / (clusters - 1), jnp.nan)
    return meat if problem.constraint is None else congruent(problem.constraint.basis.T, meat)
