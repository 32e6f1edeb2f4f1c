"""Models of counts over a few cells whose log-probabilities depend on linear predictors."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.models.data import Data, row_weights
from jaxmle.models.derivatives import LogLikelihood, score_products
from jaxmle.models.layout import Blocks
from jaxmle.models.links import LINKS, Link, require_link
from jaxmle.models.model import Model, Rule
from jaxmle.models.rows import Rows
from jaxmle.numerics.linalg import matmul, row_sum
from jaxmle.numerics.logs import safe_exp, safe_log
from jaxmle.numerics.random import choose

Cells = tuple[Array, ...]
"""A value for each cell: as separate scalars, which vectorise best, or as one vector."""


class CellModel(Model):
    """A subclass states `log_cells`, and how its rows hold counts. The rest follows from those."""

    @property
    def has_expected(self) -> bool:
        return True

    @property
    def cells(self) -> int:
        """The number of cells."""
        raise NotImplementedError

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

    def size(self, data: Data) -> Any:
        return data.y.sum(axis=1) if data.y.ndim > 1 else super().size(data)

    def freedom(self, data: Data) -> Any:
        """Each row's degrees of freedom."""
        return self.cells - 1

    def log_prob(self, row: Data, *arguments: Any) -> Array:
        cells = zip(self.counts(row), self.log_cells(row, *arguments), strict=True)
        return functools.reduce(jnp.add, (jnp.sum(count * log_p) for count, log_p in cells))

    def information(self, row: Data, *arguments: Any) -> tuple[Blocks, ...]:
        size = sum(jnp.sum(count) for count in self.counts(row))
        means = [size * jnp.exp(log_p) for log_p in self.log_cells(row, *arguments)]
        return score_products(functools.partial(self.log_cells, row), means, arguments)

    def score_products(self, row: Data, *arguments: Any) -> tuple[Blocks, ...]:
        return score_products(functools.partial(self.log_cells, row), self.counts(row), arguments)

    def deviance(self, row: Data, *arguments: Any) -> Array:
        """Twice the log of the likelihood ratio of one row's own shares to the model's."""
        cells = self._against_means(row, *arguments)
        terms = (n * (safe_log(n) - log_mean) for n, log_mean in cells)
        return 2 * functools.reduce(jnp.add, map(jnp.sum, terms))

    def pearson(self, row: Data, *arguments: Any) -> Array:
        """One row's sum of (count - mean)^2 / mean."""
        cells = self._against_means(row, *arguments)
        terms = ((n - jnp.exp(log_mean)) * (n * safe_exp(-log_mean) - 1) for n, log_mean in cells)
        return functools.reduce(jnp.add, map(jnp.sum, terms))

    def _against_means(self, row: Data, *arguments: Any) -> list[tuple[Array, Array]]:
        counts, log_cells = self.counts(row), self.log_cells(row, *arguments)
        log_size = safe_log(functools.reduce(jnp.add, map(jnp.sum, counts)))
        return [(n, log_size + log_p) for n, log_p in zip(counts, log_cells, strict=True)]

    def probabilities(self, likelihood: LogLikelihood, flat: Array) -> Array:
        """The cells' probabilities, of shape (cells, rows)."""
        return jnp.exp(jnp.vstack(likelihood.by_row(self.log_cells, likelihood.rows.whole, flat)))

    def draw(self, key: Array, design: LogLikelihood, flat: Array, has_y: bool) -> Data:
        data, p = design.rows.source, jax.lax.stop_gradient(self.probabilities(design, flat))
        if data.y.ndim == 1:
            return data.replace(y=choose(key, p))
        return data.replace(
            y=jax.random.multinomial(key, jnp.round(self.size(data)), p.T, dtype=p.dtype)
        )

    def start(self, rows: Rows) -> Array:
        """One scoring step from the model in which every row has the same probabilities.

        Dividing by 1 - R^2 makes it the linear discriminant, which suits normal covariates.
        """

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
        covariance = (outcomes - jnp.outer(shares, ones))[:, :-1] / count
        explained = jnp.sum(covariance**2, axis=1) / (shares * (1 - shares))
        tilt = matmul(jacobian, covariance / jnp.maximum(1 - explained, 0.5)[:, None])
        # With rare outcomes that step overshoots into a tail, so limit its reach. A high
        # power's sum stands in for the maximum, which is much slower in a batch.
        powers = rows.reduce(lambda data: row_sum(matmul(tilt, data.X.T).ravel() ** 16))
        return (level + tilt * 5 / jnp.maximum(powers ** (1 / 16), 5.0)).ravel()


def code_rules(y: Any, cells: int) -> Iterator[Rule]:
    """The conditions on a response that is a table of counts, or one cell's number a row."""
    if y.ndim > 1:
        yield Rule("y", y >= 0, "must not be negative")
    else:
        holds = (y >= 0) & (y < cells) & (y == y.round())
        yield Rule("y", holds, f"must be a whole number from 0 to {cells - 1}")


@dataclass(frozen=True)
class LinkedModel(CellModel):
    """A cell model with one linear predictor, which a link turns into a probability."""

    link: str | Link = "logit"

    def __post_init__(self) -> None:
        require_link(self.link)

    @property
    def distribution(self) -> Link:
        """The link as a `Link`, whether it was given so or by name."""
        return self.link if isinstance(self.link, Link) else LINKS[self.link]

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
