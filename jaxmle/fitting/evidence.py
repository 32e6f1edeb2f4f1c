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
    root, pivots = positive_inverse(
        restrict(covariance(problem, point, plan.cov, equations), solved)
    )
    wald = jnp.sum(apply(root.T, apply(equations, w) - origin) ** 2)
    has_wald = jnp.all(pivots > singular_pivot(w)) & ~jnp.any(problem.on_bound(w) & tested)

    released = dataclasses.replace(problem, constraint=None, fixed=inputs.spare)
    kind = information_kind(problem, plan.cov)
    at_null = released.examine(w, kind, released.interior(w) | tested)
    statistic, exists = select(
        inputs.imposed, (at_null.decrement, at_null.pivot > singular_pivot(w)), (wald, has_wald)
    )
    height = point.value if problem.in_covariance else problem.value(point.x)
    return Evidence(height, jnp.where(exists, statistic, jnp.nan), jnp.sum(solved, dtype=w.dtype))
