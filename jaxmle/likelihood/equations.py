"""Estimating equations (Godambe 1960; Huber 1967): the estimate is the root of a sum over rows.

Let g be that sum, and A minus its Jacobian. With M any positive diagonal matrix, M A^-1 g has the
same root, and the information M. So to the layers above, the rows' terms of it are scores like any
others, and the sandwich of those is A^-1 B A^-T. M holds the inverse variances, to be free of
units.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.likelihood.derivatives import Expansion, Kind, linearised
from jaxmle.likelihood.loglikelihood import LogLikelihood
from jaxmle.numerics.linalg import general_inverse, matmul, restrict, smallest_divisor
from jaxmle.spec.data import Data, row_weights

ELEMENTS_AT_ONCE = 2**22


@dataclass(frozen=True, eq=False)
class EstimatingEquations(LogLikelihood):
    """A user's `Equations`, which are given a row at a time."""

    has_likelihood = False

    def _given(self, flat: Array) -> Array:
        of_row = functools.partial(self.model.member, "log_prob")
        return self.model.by_row(of_row, self.rows.whole, flat).T

    def equations(self, flat: Array) -> Array:
        """Each row's terms, before weighting, with shape (rows, parameters)."""
        terms = self._given(flat)
        if terms.shape[1] != len(flat):
            amount = "too few" if terms.shape[1] < len(flat) else "too many"
            raise ValueError(
                f"psi gives {amount} equations: {terms.shape[1]} for the {len(flat)} parameters "
                f"{list(self.predictors.names())}; there must be one for each"
            )
        return terms

    def summed(self, terms: Array) -> Array:
        """The weighted sum of the rows' terms."""
        return matmul(row_weights(self.rows.source), terms)

    def slope(self, equations: Callable[[Array], Array], flat: Array) -> Array:
        """Minus the Jacobian of the sum of some equations."""
        in_turn = len(self.rows.source.y) * len(flat) ** 2 > ELEMENTS_AT_ONCE
        return -linearised(lambda at: self.summed(equations(at)), flat, in_turn)[1].T

    def bread(self, flat: Array) -> Array:
        """The A of the sandwich."""
        return self.slope(self.equations, flat)

    def _influences(self, flat: Array) -> tuple[Array, Array]:
        """Each row's influence, and M. A parameter on a bound stays there."""
        free, bounds = jnp.ones(len(flat), bool), self.predictors.bounds()
        if bounds is not None:
            free = (flat > bounds.lower.astype(flat.dtype)) & (
                flat < bounds.upper.astype(flat.dtype)
            )
        inverse = general_inverse(restrict(self.bread(flat), free))[0]
        influences = matmul(jnp.where(free[None], self.equations(flat), 0.0), inverse.T)
        variances = jax.lax.stop_gradient(self.summed(influences**2))
        return influences, 1 / jnp.where(variances > smallest_divisor(flat), variances, 1.0)

    def contributions(self, flat: Array) -> Array:
        return jnp.sum(self._given(flat), axis=1)

    def kernel(self, flat: Array) -> Array:
        return jnp.zeros((), flat.dtype)

    def constant(self, roughly: bool = False) -> Array:
        return jnp.asarray(0.0 if roughly else jnp.nan, self.rows.source.y.dtype)

    def scores(self, flat: Array) -> Array:
        influences, precisions = self._influences(flat)
        return influences * precisions[None]

    def score_products(self, flat: Array) -> Array:
        scores = self.scores(flat)
        return matmul(scores.T * row_weights(self.rows.source)[None], scores)

    def expand(self, flat: Array, kind: Kind) -> Expansion:
        influences, precisions = self._influences(flat)
        gradient = self.summed(influences) * precisions
        return Expansion(self.kernel(flat), gradient, jnp.diag(precisions))

    def draw(self, key: Array, flat: Array, has_y: bool = True) -> Data:
        raise ValueError(
            'Equations have no distribution to draw from; write a generator, or use kind="cases"'
        )


@dataclass(frozen=True, eq=False)
class WholeEquations(EstimatingEquations):
    """`Equations` with `whole=True`."""

    has_independent_rows = False

    def _given(self, flat: Array) -> Array:
        data = self.rows.source
        terms = self.model.member("log_prob", data, self.predictors.unflatten(flat))
        return terms if data.weights is None else jnp.where(data.weights[:, None] == 0, 0.0, terms)
