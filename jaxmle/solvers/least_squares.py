"""Examine a sum of squares through its Jacobian, without squaring the condition number."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.likelihood.derivatives import Kind
from jaxmle.likelihood.least_squares import SumOfSquares
from jaxmle.numerics import tolerances
from jaxmle.numerics.linalg import (
    apply,
    congruent,
    invert_upper,
    matmul,
    orthogonalise,
    positive_inverse,
)
from jaxmle.numerics.tolerances import epsilon
from jaxmle.solvers.objective import Point
from jaxmle.solvers.problem import Problem
from jaxmle.spec.data import row_weights


@dataclass(frozen=True, eq=False, kw_only=True)
class LeastSquares(Problem):
    """A `Nonlinear` problem with no penalty. Its steps are those for the sum of squares."""

    likelihood: SumOfSquares

    @property
    def may_diverge(self) -> bool:
        return False  # the variance has a floor, so that an exact fit converges

    @property
    def may_have_ridge(self) -> bool:
        return False  # the Jacobian loses rank on one, whatever the residuals

    def residuals(self, x: Array) -> Array:
        """The weighted residuals."""
        return self.likelihood.residuals(self.lift(x))

    def examine(self, x: Array, kind: Kind, free: Array | None = None) -> Point:
        likelihood, push = self.likelihood, jnp.zeros_like(x)
        jacobian, residuals = jax.jacfwd(lambda x: (self.residuals(x),) * 2, has_aux=True)(x)
        variance = likelihood.variance(self.lift(x))
        columns, target = -jacobian.T * jax.lax.rsqrt(variance), residuals * jax.lax.rsqrt(variance)
        gradient = matmul(columns, target)
        if free is None:
            free, push, _ = self.active_set(x, gradient, jnp.sum(columns**2, axis=1))
        if self.bounds is not None:  # a held coordinate may have infinite slopes
            columns = jnp.where(free[:, None] | jnp.isfinite(columns), columns, 0.0)
            gradient = jnp.where(free | jnp.isfinite(gradient), gradient, 0.0)
        upper, whitened, sines = orthogonalise(columns, target, free, tolerances.DEPENDENT_SINE(x))
        root = jnp.where((free & (sines > 0))[:, None], invert_upper(upper), 0.0)
        # A QR factor resolves more than a Cholesky factor does, so its pivots count for more.
        pivots = sines**1.25
        if kind == "observed":
            bending = jax.hessian(lambda x: jnp.vdot(residuals, self.residuals(x)))(x) / variance
            rest = jnp.eye(len(x), dtype=x.dtype) + congruent(root.T, bending)
            rotation, curvatures = positive_inverse(rest, jnp.ones_like(x))
            root, whitened = matmul(root, rotation), apply(rotation.T, whitened)
            pivots = jnp.minimum(pivots, jnp.where(curvatures > 0, curvatures**2, curvatures))
        count = jnp.sum(row_weights(self.data))
        noise = likelihood.rounding() / variance / 4 + jnp.sum(
            (2 * epsilon(x) * x[:, None] * columns) ** 2
        )
        noise += count * jnp.sum(jnp.where(sines > 0, epsilon(x) / sines, 0.0) ** 2)
        # A NaN in a dropped column must still mark the point as not finite.
        decrement = jnp.sum(whitened**2 + gradient * push) + 0 * jnp.sum(columns)
        value = self.complete_value(-count / 2 * jnp.log(variance), self.lift(x))
        step = apply(root, whitened) + push
        return Point(x, value, gradient, step, decrement, noise, root, pivots)
