"""`Nonlinear` as a model: Gaussian errors, with their variance profiled out."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.likelihood.derivatives import Expansion, Kind, expand, score_products
from jaxmle.likelihood.loglikelihood import LogLikelihood
from jaxmle.likelihood.model import Requirement, one_number
from jaxmle.likelihood.predictors import Blocks
from jaxmle.likelihood.rows import Rows, weighted
from jaxmle.likelihood.whole_columns import FreeForm
from jaxmle.models.data import Data, row_weights
from jaxmle.numerics.linalg import row_sum
from jaxmle.numerics.tolerances import epsilon


class Squares(FreeForm):
    """The model at unit variance, which `SumOfSquares` rescales."""

    has_variance = True

    @property
    def has_expected(self) -> bool:
        return True

    def bind(self, rows: Rows) -> "SumOfSquares":
        return SumOfSquares(self, rows)

    def offers(self, member: str) -> bool:
        return member in ("mean", "variance", "deviance")

    def member(self, name: str, row: Data, *arguments: Any) -> Any:
        if not self.offers(name):
            return super().member(name, row, *arguments)
        if name == "variance":
            return jnp.ones_like(row.y) / _root_precision(row) ** 2
        mean = one_number(self.spec.f(arguments[0], row.X), "f", row.y.dtype)
        return mean if name == "mean" else self.residual(row, *arguments) ** 2

    def residual(self, row: Data, params: Any) -> Array:
        """The error, scaled to the variance of a row whose precision is 1."""
        return (row.y - self.member("mean", row, params)) * _root_precision(row)

    def log_prob(self, row: Data, *arguments: Any) -> Array:
        return -(self.residual(row, *arguments) ** 2) / 2

    def information(self, row: Data, *arguments: Any) -> tuple[Blocks, ...]:
        one = jnp.ones((), row.y.dtype)
        return score_products(lambda params: (self.residual(row, params),), [one], arguments)

    def requirements(self, data: Data) -> Iterator[Requirement]:
        yield from super().requirements(data)
        if data.precision is not None:
            yield Requirement("precision", data.precision > 0, "must be positive")

    def draw(self, key: Array, data: Data, flat: Array, has_y: bool) -> Data:
        means = self.by_row(functools.partial(self.member, "mean"), data, flat)
        sigma = 1.0 if self.spec.sigma is None else self.spec.sigma
        if self.spec.sigma is None and has_y:
            squares = jnp.sum(self.by_row(self.residual, data, flat) ** 2)
            sigma = jnp.sqrt(squares / (len(means) - len(flat)))
        errors = sigma * jax.random.normal(key, means.shape, means.dtype)
        return data.replace(y=means + errors / _root_precision(data))


def _root_precision(data: Data) -> Any:
    return 1.0 if data.precision is None else jnp.sqrt(data.precision)


@dataclass(frozen=True, eq=False)
class SumOfSquares(LogLikelihood):
    """The Gaussian log-likelihood at the variance that maximises it."""

    model: Squares

    def residuals(self, flat: Array) -> Array:
        """The residuals, times the square roots of their weights."""
        data = self.rows.source
        residuals = self.model.by_row(self.model.residual, data, flat)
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
        information = self.matrix(self.model.information, flat) / self.variance(flat)
        return Expansion(*jax.value_and_grad(self.kernel)(flat), information)

    def scores(self, flat: Array) -> Array:
        return super().scores(flat) / self.variance(flat)

    def score_products(self, flat: Array) -> Array:
        return super().score_products(flat) / self.variance(flat) ** 2
