"""Models of counts over a few cells whose log-probabilities depend on linear predictors."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.models.data import Data, row_weights
from jaxmle.models.derivatives import score_products
from jaxmle.models.layout import Blocks
from jaxmle.models.links import LINKS, Link, resolve_link
from jaxmle.models.model import Model
from jaxmle.models.rows import Rows
from jaxmle.numerics.linalg import matmul

Cells = tuple[Array, ...]
"""A value for each cell: as separate scalars, which vectorise best, or as one vector."""


class CellModel(Model):
    """A subclass states `log_cells`, `counts` and `outcomes`. The rest follows from those."""

    @property
    def has_expected(self) -> bool:
        return True

    def log_cells(self, row: Data, *arguments: Any) -> Cells:
        """The log-probability that one subject falls in each cell."""
        raise NotImplementedError

    def counts(self, row: Data) -> Cells:
        """The number of one row's subjects in each cell."""
        raise NotImplementedError

    def outcomes(self, data: Data) -> Any:
        """How much of each row's `size` pulls each linear predictor up: (predictors, rows).

        The rest of the size pulls it down.
        """
        raise NotImplementedError

    def null_predictors(self, shares: Array) -> tuple[Array, Array]:
        """The predictors that give these shares of the outcomes, and their Jacobian in them."""
        raise NotImplementedError

    def log_prob(self, row: Data, *arguments: Any) -> Array:
        cells = zip(self.counts(row), self.log_cells(row, *arguments), strict=True)
        return functools.reduce(jnp.add, (jnp.sum(count * log_p) for count, log_p in cells))

    def information(self, row: Data, *arguments: Any) -> tuple[Blocks, ...]:
        size = sum(jnp.sum(count) for count in self.counts(row))
        means = [size * jnp.exp(log_p) for log_p in self.log_cells(row, *arguments)]
        return score_products(functools.partial(self.log_cells, row), means, arguments)

    def score_products(self, row: Data, *arguments: Any) -> tuple[Blocks, ...]:
        return score_products(functools.partial(self.log_cells, row), self.counts(row), arguments)

    def start(self, rows: Rows) -> Array:
        """One scoring step from the model in which every row has the same probabilities."""

        def moments(data: Data) -> tuple[Array, ...]:
            # A column of ones beside X gives the totals in the same product.
            size = self.size(data)
            X = jnp.column_stack([data.X, jnp.ones_like(size)]) * row_weights(data)[:, None]
            offset = jnp.zeros_like(size) if data.offset is None else data.offset
            shifts = jnp.atleast_2d(offset.T) * size[None, :]
            return matmul(self.outcomes(data), X), matmul(size, X), matmul(shifts, X)

        outcomes, ones, offsets = rows.reduce(moments)
        count, shares = ones[-1], outcomes[:, -1] / ones[-1]
        mixed = jnp.all(shares > 0) & (jnp.sum(shares) < 1)
        shares = jnp.where(mixed, shares, 1 / (len(shares) + 1))
        null, jacobian = self.null_predictors(shares)
        level = (jnp.outer(null, ones) - offsets)[:, :-1] / count
        tilt = matmul(jacobian, outcomes - jnp.outer(shares, ones))[:, :-1] / count
        # With rare outcomes that step overshoots into a tail, so limit it.
        reach = rows.reduce(lambda data: jnp.max(matmul(tilt, data.X.T) ** 2), jnp.maximum)
        return (level + tilt * 4 * jax.lax.rsqrt(jnp.maximum(reach, 16.0))).ravel()


@dataclass(frozen=True)
class LinkedModel(CellModel):
    """A cell model with one linear predictor, which a link turns into a probability."""

    link: str | Link = "logit"

    def __post_init__(self) -> None:
        object.__setattr__(self, "_link", resolve_link(self.link))

    @property
    def distribution(self) -> Link:
        """The link as a `Link`, whether it was given so or by name."""
        return vars(self)["_link"]

    @property
    def is_logit(self) -> bool:
        """Whether the link is the built-in logit."""
        return self.distribution is LINKS["logit"]

    def null_predictors(self, shares: Array) -> tuple[Array, Array]:
        eta, slope = jax.jvp(self.distribution.inverse, (shares,), (jnp.ones_like(shares),))
        return eta, slope[:, None]

    def curvature_bound(self, row: Data) -> Array:
        """For the logit link, an upper bound on a row's curvature in its linear predictor."""
        raise NotImplementedError
