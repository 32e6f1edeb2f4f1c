"""The part of a hypothesis test that each of its two fits computes."""

import dataclasses
from typing import cast

import jax.numpy as jnp
from jax import Array

from jaxmle.fitting.covariances.base import Assessment
from jaxmle.fitting.covariances.records import TestStatistics
from jaxmle.fitting.hypotheses import Constraint
from jaxmle.fitting.plan import Inputs, Plan
from jaxmle.likelihood.predictors import Bounds
from jaxmle.likelihood.structure import has_fixed_curvature
from jaxmle.numerics import tolerances
from jaxmle.numerics.constraints import Affine
from jaxmle.numerics.linalg import apply, positive_inverse, restrict
from jaxmle.solvers.least_squares import LeastSquares
from jaxmle.solvers.objective import Point
from jaxmle.tracing.batching import select


def hypothesis_statistics(
    plan: Plan, inputs: Inputs, hypothesis: Affine, assessment: Assessment, point: Point
) -> TestStatistics:
    """The statistics at an estimate, which `point` examines for its covariance."""
    problem = assessment.problem
    covariance = plan.covariance
    basis, origin, solved, _ = hypothesis
    contrasts = cast(Constraint, inputs.constraint).matrix
    w, tested = problem.lift(point.x), jnp.any(contrasts != 0, axis=0)
    equations = slopes = jnp.eye(len(w), dtype=w.dtype) - basis
    centre = w
    if (correction := assessment.correction) is not None:
        centre, slopes = correction.of(w), correction.of_rows(equations.T).T
    spread = restrict(covariance.matrix(problem, point, slopes), solved)
    wald = spread, apply(equations, centre) - origin

    released = dataclasses.replace(problem, constraint=None, fixed=inputs.is_padding)
    kind, free = covariance.information(problem.model), released.interior(w) | tested
    _, gradient, curvature = released.expand(w, kind)
    score = restrict(curvature, free), jnp.where(free, gradient, 0.0)
    if isinstance(problem, LeastSquares):  # whose own factor keeps more digits
        at_null = released.examine(w, kind, free)
        is_definite = at_null.pivot > tolerances.SINGULAR_PIVOT(w)
        unit = jnp.where(is_definite, jnp.eye(len(w), dtype=w.dtype), 0.0)
        score = unit, apply(at_null.root.T, at_null.gradient)

    # Each statistic is a vector's squared length under the inverse of a matrix.
    matrix, vector = select(inputs.under_null, score, wald)
    root, pivots = positive_inverse(matrix, is_rare=True)
    is_held = ~inputs.under_null & jnp.any(problem.on_bound(w) & tested)
    is_held |= jnp.any(problem.is_nonlinear(w) & tested)
    exists = jnp.all(pivots > tolerances.SINGULAR_PIVOT(w)) & ~is_held

    on_bounds, counted = jnp.zeros((), w.dtype), solved
    if problem.bounds is not None:
        lower, upper, is_open = cast(Bounds, problem.model.predictors.bounds())
        lower, upper = jnp.asarray(lower, w.dtype), jnp.asarray(upper, w.dtype)
        is_pinned = solved & jnp.all(basis == 0, axis=1) & ~is_open
        on_bounds = jnp.sum(is_pinned & ((origin == lower) | (origin == upper)), dtype=w.dtype)
        counted |= problem.meaningless(is_pinned & (origin == 0))
    df = jnp.sum(counted, dtype=w.dtype)

    is_expected: Array | bool = True
    if "score" in covariance.tests and not (
        problem.model.has_expected or covariance.has_dispersion
    ):
        is_expected = has_fixed_curvature(problem.model, problem.likelihood.rows.whole, w)
    return TestStatistics(
        loglik=point.value if problem.in_covariance else problem.value(point.x),
        statistic=jnp.where(exists, jnp.sum(apply(root.T, vector) ** 2), jnp.nan),
        df=df,
        on_bounds=on_bounds,
        w=w,
        gradient=jnp.where(jnp.isfinite(gradient), gradient, 0.0),
        curvature=jnp.where(jnp.isfinite(curvature), curvature, 0.0),
        noise=jnp.zeros_like(df) if isinstance(problem, LeastSquares) else point.noise,
        is_expected=jnp.asarray(is_expected, w.dtype),
        holds_last=(inputs.under_null & tested[-1]).astype(w.dtype),
        dispersion=assessment.dispersion,
        denominator_df=assessment.df.joint(contrasts, df),
    )
