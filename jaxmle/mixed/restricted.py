"""REML, which integrates the coefficients out too (Patterson and Thompson 1971; Harville 1974).

Its log-likelihood is less than Laplace's by log det(X'V^-1 X / 2 pi) / 2. That does not depend on
the coefficients, so they are still found by maximising.
"""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxmle.likelihood.derivatives import Expansion, expand, unit_tangents
from jaxmle.likelihood.model import Model
from jaxmle.likelihood.products import crossproduct
from jaxmle.mixed.laplace import Laplace
from jaxmle.mixed.modes import Mode
from jaxmle.mixed.schur import Effects, dot, pairwise
from jaxmle.mixed.shifts import elementwise_derivatives
from jaxmle.numerics.linalg import diagonal, gram, log_determinant, matmul, restrict
from jaxmle.spec.data import Data, row_weights


@dataclass(frozen=True, eq=False)
class Restricted(Laplace):
    """REML's likelihood, for a normal family."""

    is_restricted = True

    @classmethod
    def has_own_variance(cls, model: Model, data: Data) -> bool:
        is_alike = data.precision is None or np.ptp(data.precision) == 0
        return len(model.family.parameters) > 1 and bool(is_alike)

    def coefficient_information(self, flat: Array) -> Array:
        """X'V^-1 X, the information about the first design's coefficients given the rest."""
        return self._residuals(flat, self._modes(flat), 1)[2]

    def _loadings_and_precisions(self, flat: Array) -> tuple[Array, Array]:
        """A and W."""
        (A,) = self._loadings(flat)
        return A, elementwise_derivatives(self._shifted(flat), jnp.zeros_like(A[0]))[2]

    def _residuals(self, flat: Array, mode: Mode, order: int) -> tuple[Array, Effects, Array]:
        """X - A U, U and X'V^-1 X, which is the least (X - A U)'W(X - A U) + U'U.

        The columns of X are on the first axis. Each step in U adds two orders of derivatives.
        """
        rows, (A, W) = self._incidence(), self._loadings_and_precisions(flat)
        columns = self.predictors.by_design(self.rows.whole.X)[0].T

        def of_column(column: Array) -> tuple[Array, Effects]:
            u = jax.lax.stop_gradient(mode.H.solve(rows.summed(A * (W * column)[None])))
            for _ in range(order // 2):
                left = column - dot(A, rows.at_rows(u))
                u = u.plus(mode.H.solve(rows.summed(A * (W * left)[None]).plus(u.times(-1))))
            return column - dot(A, rows.at_rows(u)), u

        left, U = jax.vmap(of_column)(columns)
        effects = jnp.hstack([U.largest.reshape(len(columns), -1), U.others])
        return left, U, matmul(left * W[None], left.T) + gram(effects)

    def _restriction(self, information: Array) -> tuple[Array, Array]:
        """Half of log det(X'X) less log det(X'V^-1 X), which is the same in any basis of X.

        Also returns X'V^-1 X, with the identity in place of any padding.
        """
        X = self.predictors.by_design(self.rows.whole.X)[0]
        squares = crossproduct(X, row_weights(self.rows.source))
        used = diagonal(squares) > 0
        information = restrict(information, used)
        value = log_determinant(restrict(squares, used)) - log_determinant(information)
        return value / 2, information

    def _log_integrals(self, flat: Array, modes: Mode) -> Array:
        restriction, _ = self._restriction(self._residuals(flat, modes, self.order)[2])
        return super()._log_integrals(flat, modes).at[0].add(restriction)

    def _expand_restriction(self, flat: Array, mode: Mode, count: int) -> Expansion:
        """In the parameters after the first `count`, which are the coefficients.

        Take the basis of X in which G = X'V^-1 X is the identity. With U held, let G change by D,
        and let b be the change in A'W(X - A U). Then log det(G) has the slope tr(D), and the second
        derivative tr(D') - tr(D D) - 2 tr(b'H^-1 b). Only tr(D') needs two orders, and it is a sum
        over the rows that is quadratic in A.
        """
        rows, (A, W) = self._incidence(), self._loadings_and_precisions(flat)
        left, U, information = self._residuals(flat, mode, 0)
        value, information = self._restriction(information)
        identity = jnp.eye(len(left), dtype=flat.dtype)
        basis = solve_triangular(jnp.linalg.cholesky(information), identity, lower=True)
        left, U = jax.tree.map(
            lambda part: jnp.tensordot(basis, part, 1, precision="highest"), (left, U)
        )
        effects = jax.vmap(rows.at_rows, out_axes=1)(U)
        constant, linear = jnp.sum(left**2, axis=0), jnp.sum(effects * left[None], axis=1)
        quadratic = jnp.sum(effects[:, None] * effects[None], axis=2)

        def parts(at: Array) -> tuple[Array, Array]:
            return self._loadings_and_precisions(jnp.concatenate([flat[:count], at]))

        def with_effects_held(unit: Array) -> tuple[Array, Effects]:
            """D and b along one parameter."""
            dA, dW = jax.jvp(parts, (flat[count:],), (unit,))[1]
            half = left * (dW / 2)[None] - dot((dA * W[None])[:, None], effects)
            half = matmul(half, left.T)

            def pulls(left: Array, effects: Array) -> Effects:
                change = (dA * W[None] + A * dW[None]) * left[None]
                return rows.summed(change - A * (W * dot(dA, effects))[None])

            return half + half.T, jax.vmap(pulls, (0, 1))(left, effects)

        def trace(at: Array) -> Array:
            moved, W = parts(at)
            change = moved - A
            return matmul(W, constant + dot(change, dot(quadratic, change[:, None]) - 2 * linear))

        D, b = jax.lax.map(with_effects_held, unit_tangents(flat[count:]))
        _, slopes, curvature = expand(trace, flat[count:])
        steps = jax.vmap(jax.vmap(mode.H.solve))(b)
        curvature += pairwise(D, D) + 2 * jnp.add(*map(pairwise, b, steps))
        return Expansion(value, -slopes / 2, -curvature / 2)

    def _to_second_order(self, flat: Array, mode: Mode) -> Expansion:
        count = self.predictors.blocks[0].size
        restriction = self._expand_restriction(flat, mode, count)
        padded = (
            jnp.pad(part, [(count, 0)] * part.ndim) if part.ndim else part for part in restriction
        )
        return Expansion(*map(jnp.add, super()._to_second_order(flat, mode), padded))

    def constant(self, roughly: bool = False) -> Array:
        data = self.rows.source
        if roughly:
            return super().constant(roughly)
        X = self.predictors.by_design(data.X)[0]
        weights = jax.lax.stop_gradient(row_weights(data))
        used = jnp.any(X * weights[:, None] != 0, axis=0)
        # X'X would lose the digits of a large origin, so one QR factor comes first.
        rows = jnp.vstack([X * jnp.sqrt(weights)[:, None], jnp.diag((~used).astype(X.dtype))])
        upper = jnp.linalg.qr(jax.lax.stop_gradient(rows), mode="r")
        Q = solve_triangular(upper, X.T, trans="T").T
        squares = log_determinant(restrict(crossproduct(Q, row_weights(data)), used))
        squares += 2 * jnp.sum(jnp.log(jnp.abs(diagonal(upper))))
        normalising = (jnp.sum(used, dtype=X.dtype) * math.log(2 * math.pi) - squares) / 2
        return super().constant() + normalising
