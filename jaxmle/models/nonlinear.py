"""Nonlinear regression with Gaussian errors."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.models.custom import FreeForm, one_number
from jaxmle.models.data import Data, row_weights
from jaxmle.models.derivatives import Expansion, Kind, LogLikelihood, expand, score_products
from jaxmle.models.layout import Blocks, Layout
from jaxmle.models.model import require_shape
from jaxmle.models.rows import Rows
from jaxmle.numerics.linalg import epsilon


@dataclass(frozen=True)
class Nonlinear(FreeForm):
    """y = f(params, x) + a Gaussian error, where x is one row of X.

    The parameters are any pytree, shaped like `start`. The error variance is profiled out of the
    log-likelihood, and the covariance is s^2 (J'J)^-1 with s^2 = SS / (n - p), as in R's `nls`.

    `sigma` is the errors' standard deviation in `sample` and `simulate` alone. By default they
    take it from the residuals of the design's y, or use 1 where the design has no y.
    """

    f: Callable[[Any, Any], Array]
    sigma: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not callable(self.f):
            raise TypeError(f"f must be a function of (params, x), not {self.f!r}")
        if self.sigma is not None and not 0 <= self.sigma < math.inf:
            raise ValueError(f"sigma must be finite and not negative, but is {self.sigma}")

    @property
    def has_expected(self) -> bool:
        return True

    def mean(self, row: Data, params: Any) -> Array:
        """The expected response."""
        return one_number(self.f(params, row.X), "f", row.y.dtype)

    def log_prob(self, row: Data, *arguments: Any) -> Array:
        """The log-density at unit variance, which `SumOfSquares` rescales."""
        return -((row.y - self.mean(row, *arguments)) ** 2) / 2

    def constant(self, data: Data) -> Array:
        return jnp.full_like(data.y, -(math.log(2 * math.pi) + 1) / 2)

    def information(self, row: Data, *arguments: Any) -> tuple[Blocks, ...]:
        one = jnp.ones((), row.y.dtype)
        return score_products(lambda params: (self.mean(row, params),), [one], arguments)

    def conform(self, data: Data) -> Data:
        require_shape("y", data.y, ())
        return data

    def draw(self, key: Array, design: LogLikelihood, flat: Array, has_y: bool) -> Data:
        data = design.rows.source
        means, sigma = design.by_row(self.mean, data, flat), self.sigma
        spread: Any = 1.0 if sigma is None else sigma
        if sigma is None and has_y:
            spread = jnp.sqrt(jnp.sum((data.y - means) ** 2) / (len(means) - len(flat)))
        return data.replace(y=means + spread * jax.random.normal(key, means.shape, means.dtype))

    def bind(self, layout: Layout, rows: Rows) -> "SumOfSquares":
        return SumOfSquares(self, layout, rows)


@dataclass(frozen=True, eq=False)
class SumOfSquares(LogLikelihood):
    """The Gaussian log-likelihood at the variance that maximises it."""

    model: Nonlinear

    def residuals(self, flat: Array) -> Array:
        """The residuals, times the square roots of their weights."""
        data = self.rows.source
        residuals = data.y - self.by_row(self.model.mean, data, flat)
        weights = row_weights(data)
        return residuals * jnp.where(
            weights > 0, jnp.sqrt(jnp.where(weights > 0, weights, 1.0)), 0.0
        )

    def rounding(self) -> Array:
        """The sum of squares that rounding leaves in an exact fit, with a margin."""
        data = jax.lax.stop_gradient(self.rows.source)
        floor = jnp.finfo(data.y.dtype).tiny ** 0.9
        return jnp.sum(row_weights(data) * (8 * epsilon(data.y) * data.y) ** 2) + floor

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

    def inflation(self, parameters: Array) -> Array:
        count = self.observations()
        return jnp.where(count > parameters, count / (count - parameters), jnp.nan)
