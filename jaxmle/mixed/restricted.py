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

from jaxmle.likelihood.derivatives import Expansion, expand
from jaxmle.likelihood.model import Model
from jaxmle.likelihood.products import crossproduct
from jaxmle.mixed.integrated import ELEMENTS_AT_ONCE
from jaxmle.mixed.laplace import Laplace
from jaxmle.mixed.modes import Mode
from jaxmle.mixed.schur import Effects, dot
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
        return self._information(flat, self._modes(flat), 1)

    def _information(self, flat: Array, mode: Mode, order: int) -> Array:
        """X'V^-1 X is the least (X - A U)'W(X - A U) + U'U. Each step in U adds two orders."""
        rows, (A,) = self._incidence(), self._loadings(flat)
        columns = self.predictors.by_design(self.rows.whole.X)[0].T
        W = elementwise_derivatives(self._shifted(flat), jnp.zeros_like(columns[0]))[2]

        def residuals(column: Array) -> tuple[Array, Effects]:
            u = jax.lax.stop_gradient(mode.H.solve(rows.summed(A * (W * column)[None])))
            for _ in range(order // 2):
                left = column - dot(A, rows.at_rows(u))
                u = u.plus(mode.H.solve(rows.summed(A * (W * left)[None]).plus(u.times(-1))))
            return column - dot(A, rows.at_rows(u)), u

        left, U = jax.vmap(residuals)(columns)
        effects = jnp.hstack([U.largest.reshape(len(columns), -1), U.others])
        return matmul(left * W[None], left.T) + gram(effects)

    def _restriction(self, flat: Array, mode: Mode) -> Array:
        """Half of log det(X'X) less log det(X'V^-1 X), which is the same in any basis of X."""
        X = self.predictors.by_design(self.rows.whole.X)[0]
        squares = crossproduct(X, row_weights(self.rows.source))
        used = diagonal(squares) > 0  # not padding
        information = restrict(self._information(flat, mode, self.order), used)
        return (log_determinant(restrict(squares, used)) - log_determinant(information)) / 2

    def _log_integrals(self, flat: Array, modes: Mode) -> Array:
        return super()._log_integrals(flat, modes).at[0].add(self._restriction(flat, modes))

    def _to_second_order(self, flat: Array, mode: Mode) -> Expansion:
        """The restriction is differentiated only in the parameters that it depends on."""
        count = self.predictors.blocks[0].size
        coefficients, others = flat[:count], flat[count:]
        in_turn = len(self.numbers[0]) * count * len(others) > ELEMENTS_AT_ONCE
        restriction = expand(
            lambda at: self._restriction(jnp.concatenate([coefficients, at]), mode), others, in_turn
        )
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
        Q = jax.scipy.linalg.solve_triangular(upper, X.T, trans="T").T
        squares = log_determinant(restrict(crossproduct(Q, row_weights(data)), used))
        squares += 2 * jnp.sum(jnp.log(jnp.abs(diagonal(upper))))
        return (
            super().constant()
            + (jnp.sum(used, dtype=X.dtype) * math.log(2 * math.pi) - squares) / 2
        )
