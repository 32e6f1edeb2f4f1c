"""What one fit contributes to the tests of a hypothesis."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmle.compiling.batching import select
from jaxmle.fitting.covariance import covariance, information_kind
from jaxmle.fitting.plan import Inputs, Plan
from jaxmle.fitting.posing import Posed
from jaxmle.numerics.linalg import apply, positive_inverse, restrict, singular_pivot
from jaxmle.solvers.least_squares import LeastSquares
from jaxmle.solvers.objective import Point


class Evidence(NamedTuple):
    """It is computed where the design is orthonormal.

    Attributes:
        height: The maximised objective, for the likelihood ratio.
        statistic: The score statistic if the hypothesis is imposed, and otherwise Wald's.
        df: The number of independent equations in the hypothesis.
    """

    height: Array
    statistic: Array
    df: Array


def weigh(plan: Plan, inputs: Inputs, posed: Posed, point: Point) -> Evidence:
    """The evidence at an estimate, which `point` examines for its covariance."""
    assert inputs.constraint is not None and posed.hypothesis is not None
    problem, (basis, origin, solved, _) = posed.problem, posed.hypothesis
    w, tested = problem.lift(point.x), jnp.any(inputs.constraint.matrix != 0, axis=0)

    equations = jnp.eye(len(w), dtype=w.dtype) - basis
    spread = restrict(covariance(problem, point, plan.cov, equations), solved)
    wald = spread, apply(equations, w) - origin
    released = dataclasses.replace(problem, constraint=None, fixed=inputs.spare)
    kind, free = information_kind(problem, plan.cov), released.interior(w) | tested
    _, gradient, curvature = released.expand(w, kind)
    score = restrict(curvature, free), jnp.where(free, gradient, 0.0)
    if isinstance(problem, LeastSquares):  # whose own factor keeps more digits
        at_null = released.examine(w, kind, free)
        unit = jnp.eye(len(w), dtype=w.dtype) * jnp.where(at_null.pivot > singular_pivot(w), 1, 0)
        score = unit, apply(at_null.root.T, at_null.gradient)

    # Each statistic is a vector's squared length under the inverse of a matrix.
    matrix, vector = select(inputs.imposed, score, wald)
    root, pivots = positive_inverse(matrix, is_rare=True)
    statistic = jnp.sum(apply(root.T, vector) ** 2)
    is_held = ~inputs.imposed & jnp.any(problem.on_bound(w) & tested)
    exists = jnp.all(pivots > singular_pivot(w)) & ~is_held
    height = point.value if problem.in_covariance else problem.value(point.x)
    return Evidence(height, jnp.where(exists, statistic, jnp.nan), jnp.sum(solved, dtype=w.dtype))
