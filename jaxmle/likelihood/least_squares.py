"""Nonlinear least squares: Gaussian errors, with their variance profiled out."""

import functools
import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmle.likelihood import per_row
from jaxmle.likelihood.derivatives import Expansion, Kind, expand
from jaxmle.likelihood.loglikelihood import LogLikelihood
from jaxmle.likelihood.rows import weighted
from jaxmle.numerics.linalg import row_sum
from jaxmle.numerics.tolerances import epsilon
from jaxmle.spec.data import Data, row_weights


def _root_precision(data: Data) -> ArrayLike:
    return 1.0 if data.precision is None else jnp.sqrt(data.precision)


@dataclass(frozen=True, eq=False)
class SumOfSquares(LogLikelihood):
    """The Gaussian log-likelihood at the variance that maximises it."""

    has_variance = True

    def residuals(self, flat: Array) -> Array:
        """The residuals, times the square roots of their weights."""
        data = self.rows.source
        residuals = self.model.by_row(
            functools.partial(per_row.standardised, self.model), data, flat
        )
        weights = row_weights(data)
        return residuals * jnp.where(
            weights > 0, jnp.sqrt(jnp.where(weights > 0, weights, 1.0)), 0.0
        )

    def rounding(self) -> Array:
        """The sum of squares that rounding leaves in an exact fit, with a margin."""
        data = jax.lax.stop_gradient(self.rows.source)
        floor = jnp.finfo(data.y.dtype).tiny ** 0.9  # far enough above underflow to divide by
        errors = 8 * epsilon(data.y) * data.y * _root_precision(data)
        return jnp.sum(row_weights(data) * errors**2) + floor

    def constant(self, roughly: bool = False) -> Array:
        data = self.rows.source
        values = jnp.full_like(data.y, -(math.log(2 * math.pi) + 1) / 2)
        return row_sum(weighted(data, values + jnp.log(_root_precision(data))))

    def variance(self, flat: Array) -> Array:
        """The maximum-likelihood error variance."""
        return (self.rounding() - 2 * super().kernel(flat)) / self.observations()

    def kernel(self, flat: Array) -> Array:
        return -self.observations() / 2 * jnp.log(self.variance(flat))

    def expand(self, flat: Array, kind: Kind) -> Expansion:
        if kind == "observed":
            return expand(self.kernel, flat)
        of_row = functools.partial(per_row.information, self.model)
        information = self.matrix(of_row, flat) / self.variance(flat)
        return Expansion(*jax.value_and_grad(self.kernel)(flat), information)

    def scores(self, flat: Array) -> Array:
        return super().scores(flat) / self.variance(flat)

    def score_products(self, flat: Array) -> Array:
        return super().score_products(flat) / self.variance(flat) ** 2

    def draw(self, key: Array, flat: Array, has_y: bool = True) -> Data:
        """The errors' sd is the model's `sigma`, or else that of the residuals, or else 1."""
        data, model = self.rows.source, self.model
        means = model.by_row(functools.partial(model.member, "mean"), data, flat)
        sigma: Array | float = 1.0 if model.family.sigma is None else model.family.sigma
        if model.family.sigma is None and has_y:
            squares = jnp.sum(((data.y - means) * _root_precision(data)) ** 2)
            sigma = jnp.sqrt(squares / (len(means) - len(flat)))
        errors = sigma * jax.random.normal(key, means.shape, means.dtype)
        return data.replace(y=means + errors / _root_precision(data))
