"""A family with a finite support, whose rows count subjects in a few cells."""

import functools
import operator
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.likelihood.derivatives import RowFunction, score_products
from jaxmle.likelihood.family import FamilyModel
from jaxmle.likelihood.model import Requirement, support_rule
from jaxmle.likelihood.predictors import Blocks
from jaxmle.models.data import Data
from jaxmle.models.domains import Increasing
from jaxmle.models.family import is_written
from jaxmle.numerics.logs import is_log_zero, log_zero, safe_exp, safe_log
from jaxmle.numerics.random import pick
from jaxmle.tracing.statics import is_ours

Cells = tuple[Array, ...]
"""A value for each cell: as separate scalars, which vectorise best, or as one vector."""

MOST_SEPARATE_CELLS = 4


@dataclass(frozen=True)
class CellModel(FamilyModel):
    """A row is one subject, a table of subjects by cell, or the sum of several trials."""

    support: tuple[Any, ...]
    is_table: bool

    @property
    def has_expected(self) -> bool:
        return True

    @property
    def cells(self) -> int:
        return len(self.support)

    def log_cells(self, row: Data, *arguments: Any) -> Cells:
        """The log-probability that one subject falls in each cell."""
        if self.offers("log_probs"):
            return self._as_cells(self.member("log_probs", row, *arguments))
        if self.family.sums_trials and row.trials is not None:
            row = row.replace(trials=jnp.ones_like(row.trials))
        support = jnp.asarray(self.support, row.y.dtype)
        one = functools.partial(FamilyModel.log_prob, self)
        cells = jax.vmap(lambda y: one(row.replace(y=y, event=None), *arguments))(support)
        return self._as_cells(jnp.where(cells == -jnp.inf, log_zero(cells), cells))

    def _as_cells(self, values: Any) -> Cells:
        return tuple(values) if self.categories <= MOST_SEPARATE_CELLS else (jnp.asarray(values),)

    def counts(self, row: Data) -> Cells:
        """The number of one row's subjects in each cell."""
        if self.family.sums_trials:
            return (1 if row.trials is None else row.trials) - row.y, row.y
        if self.is_table:
            return self._as_cells(row.y)
        support = jnp.asarray(self.support, row.y.dtype).reshape(self.categories, -1)
        matches = jnp.all(jnp.abs(support - row.y.reshape(1, -1)) < 1e-3, axis=1)
        return self._as_cells(matches.astype(row.y.dtype))

    def size(self, data: Data) -> Any:
        if self.is_table:
            return data.y.sum(axis=1)
        return (
            data.trials
            if self.family.sums_trials and data.trials is not None
            else super().size(data)
        )

    def units(self, data: Data) -> Any:
        # A row of trials is one unit, so that a sandwich allows for extra-binomial variation.
        return self.size(data) if self.is_table else super().units(data)

    def _row_size(self, row: Data) -> Array:
        return self.size(jax.tree.map(lambda column: jnp.asarray(column)[None], row))[0]

    def _over_subjects(self, function: RowFunction, row: Data, *arguments: Any) -> Array:
        """The sum of a function of one subject over the row's subjects."""
        if not self.is_table:
            return function(row, *arguments)
        support = jnp.asarray(self.support, row.y.dtype)
        values = jax.vmap(lambda y: function(row.replace(y=y), *arguments))(support)
        return jnp.sum(row.y * jnp.where(row.y == 0, 0.0, values))

    def log_prob(self, row: Data, *arguments: Any) -> Array:
        if not self.is_table:
            return super().log_prob(row, *arguments)
        return _sum(map(operator.mul, self.counts(row), self.log_cells(row, *arguments)))

    def surrogate(self, row: Data, *arguments: Any) -> Array:
        return self._over_subjects(super().surrogate, row, *arguments)

    def curvature_bound(self, row: Data) -> Array:
        return super().curvature_bound(row) * (jnp.sum(row.y) if self.is_table else 1)

    def observed(self, row: Data, *arguments: Any) -> Array:
        """The row's mean response on the scale of the predictions."""
        if self.offers("observed"):
            total = self._over_subjects(functools.partial(self.member, "observed"), row, *arguments)
        else:
            total = self._over_subjects(lambda row: row.y, row)
        return total / jnp.sum(row.y) if self.is_table else total

    def information(self, row: Data, *arguments: Any) -> tuple[Blocks, ...]:
        means = [self._row_size(row) * jnp.exp(log_p) for log_p in self.log_cells(row, *arguments)]
        return score_products(functools.partial(self.log_cells, row), means, arguments)

    def score_products(self, row: Data, *arguments: Any) -> tuple[Blocks, ...]:
        if not self.is_table:
            return super().score_products(row, *arguments)
        return score_products(functools.partial(self.log_cells, row), self.counts(row), arguments)

    def measures(self, name: str, data: Data) -> bool:
        return data.event is None

    def degrees_of_freedom(self, row: Data) -> Any:
        """One less than the number of cells that the row's subjects can fall in."""
        cells = self.log_cells(row, *self.typical_arguments(row.y.dtype))
        return _sum((~is_log_zero(log_p)).astype(row.y.dtype) for log_p in cells) - 1

    def deviance(self, row: Data, *arguments: Any) -> Array:
        """Twice the log of the likelihood ratio of one row's own shares to the model's."""
        cells = self._against_means(row, *arguments)
        return 2 * _sum(n * (safe_log(n) - log_mean) for n, log_mean in cells)

    def pearson(self, row: Data, *arguments: Any) -> Array:
        """One row's sum of (count - mean)^2 / mean."""
        cells = self._against_means(row, *arguments)
        return _sum(
            (n - jnp.exp(log_mean)) * (n * safe_exp(-log_mean) - 1) for n, log_mean in cells
        )

    def _against_means(self, row: Data, *arguments: Any) -> list[tuple[Array, Array]]:
        counts, log_cells = self.counts(row), self.log_cells(row, *arguments)
        log_size = safe_log(_sum(counts))
        return [(n, log_size + log_p) for n, log_p in zip(counts, log_cells, strict=True)]

    def requirements(self, data: Data) -> Iterator[Requirement]:
        yield from super().requirements(data)
        if self.is_table:
            yield Requirement("y", data.y >= 0, "must not be negative")
        elif not self.family.sums_trials:
            yield support_rule(data.y, self.support)

    def mistakes(self, data: Data, start: Array | None) -> dict[str, Array]:
        if is_ours(type(self.family)):
            return {}
        arguments = self.typical_arguments(data.y.dtype)
        totals = jax.vmap(lambda row: _sum(map(jnp.exp, self.log_cells(row, *arguments))))(data)
        words = (
            f"the probabilities of {self.name}'s support must sum to 1, but are off by {{number}}"
        )
        return {words: jnp.where(jnp.abs(totals - 1) > 1e-3, totals - 1, 0.0)}

    def absorption(self, data: Data) -> Array | None:
        """Cut points may move with the predictor or against it, so try both."""
        if self.domain is None or not self.ordered():
            return None
        row, dtype = jax.tree.map(lambda column: column[0], data), data.y.dtype
        cuts = [isinstance(domain, Increasing) for domain in self.domains]

        def cells(shift: float, sign: int) -> Array:
            eta, *rest = self.typical_arguments(dtype)
            moved = [a + sign * shift * is_cut for a, is_cut in zip(rest, cuts[1:], strict=True)]
            return jnp.hstack(self.log_cells(row, eta + shift, *moved))

        signs = [
            s * jnp.allclose(cells(0.7, s), cells(0.0, s), 1e-4).astype(dtype) for s in (1, -1)
        ]
        marks = np.repeat(cuts, [block.size for block in self.predictors.blocks])
        return jax.lax.stop_gradient(signs[0] + signs[1]) * jnp.asarray(marks, dtype)

    def draws_by_row(self, data: Data) -> bool:
        is_multinomial = self.is_table or (
            self.family.sums_trials and not is_ours(type(self.family))
        )
        return super().draws_by_row(data) and not is_multinomial

    def draw_at(self, key: Array, data: Data, arguments: Blocks) -> Data:
        if not self.is_table and (
            is_written(type(self.family), "sample") or self.is_censored(data)
        ):
            return super().draw_at(key, data, arguments)
        p = jnp.exp(jnp.vstack(self.over_rows(self.log_cells, data, arguments)))
        if not is_ours(type(self.family)):
            p = jnp.where(jnp.abs(jnp.sum(p, axis=0, keepdims=True) - 1) < 1e-3, p, jnp.nan)
        p = jax.lax.stop_gradient(p)
        if not (self.is_table or self.family.sums_trials):
            return data.replace(y=pick(key, self.support, p))
        table = jax.random.multinomial(key, jnp.round(self.size(data)), p.T, dtype=p.dtype)
        return data.replace(y=table if self.is_table else table[:, 1])


def _sum(cells: Iterable[Array]) -> Array:
    return functools.reduce(jnp.add, map(jnp.sum, cells))
