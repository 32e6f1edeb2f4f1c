"""The log-likelihood with a random intercept integrated out, and its derivatives."""

import functools
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.likelihood.derivatives import Expansion, Kind, RowFunction, expand
from jaxmle.likelihood.loglikelihood import LogLikelihood
from jaxmle.likelihood.predictors import Blocks
from jaxmle.likelihood.products import crossproduct
from jaxmle.likelihood.rows import Rows, weighted
from jaxmle.models.data import Data, row_weights
from jaxmle.numerics.linalg import matmul
from jaxmle.numerics.quadrature import Heights, climb, integrate, peaks
from jaxmle.tracing.batching import materialised

if TYPE_CHECKING:
    from jaxmle.likelihood.grouped import Grouped

ELEMENTS_AT_ONCE = 2**21
"""Rows times parameters, beyond which the parameters are taken one at a time."""


@dataclass(frozen=True, eq=False)
class Marginal(LogLikelihood):
    """The sum over the groups. An intercept is the sd times u, which is standard normal."""

    model: "Grouped"
    numbers: Array = field(init=False)

    def __post_init__(self) -> None:
        vars(self)["numbers"] = self.model.numbers(self.rows.source)  # here, outside any loop

    def by_group(self, values: Array) -> Array:
        """The sums of the rows' values, which lie along the last axis.

        Costly values should be `materialised`: a loop that fuses with this one is not vectorised.
        """
        return jax.ops.segment_sum(values.T, self.numbers, self.model.groups).T

    def _by_row(self, function: RowFunction, arguments: Blocks, intercepts: Array) -> Any:
        """`function(kernel, point)` for each row, weighted. A point ends with the intercept."""
        model, data = self.model, self.rows.whole

        def of_row(own: tuple[Data, Array], *given: Array) -> Any:
            (row, intercept), sd = own, given[-1]
            varying = None if model.domain is None else self.terms(row, *given).varying

            def kernel(*at: Array) -> Array:
                moved, shifted = model.shifted(row, (*at[:-1], sd), at[-1])
                return varying(*shifted) if varying else model.log_prob(moved, *shifted)

            return function(kernel, (*given[:-1], intercept))

        parts = model.over_rows(of_row, (data, intercepts[self.numbers]), arguments)
        return jax.tree.map(functools.partial(weighted, data), parts)

    def heights(self, flat: Array) -> Heights:
        """The log of each group's integrand."""
        arguments = self.model.arguments(flat, self.rows.whole)

        def at(u: Array) -> Array:
            values = self._by_row(lambda kernel, point: kernel(*point), arguments, flat[-1] * u)
            return self.by_group(materialised(values)) - u**2 / 2

        return at

    def _climb(self, flat: Array) -> Array:
        return climb(self.heights(flat), jnp.zeros(self.model.groups, flat.dtype))

    def modes(self, flat: Array) -> tuple[Array, Array]:
        """Each group's likeliest intercept, and its standard deviation given the parameters."""
        mode, spread = flat[-1] * peaks(self.heights(flat), self._climb(flat))
        return mode, spread

    def _copies(self) -> Array:
        """How many times each group counts: 0 for room that is not used."""
        data = self.rows.source
        counted = (self.model.frequency(data) > 0).astype(data.y.dtype)
        copies = counted if data.copies is None else counted * data.copies
        return self.by_group(copies) / jnp.maximum(self.by_group(counted), 1)

    def _log_integrals(self, flat: Array, found: Array | None = None) -> Array:
        heights = self.heights(flat)
        placing = peaks(heights, self._climb(flat) if found is None else found)
        return integrate(heights, placing, self.model.nodes)

    def kernel(self, flat: Array) -> Array:
        return matmul(self._log_integrals(flat), self._copies())

    def constant(self, roughly: bool = False) -> Array:
        data = self.rows.source
        if self.model.domain is None:
            return jnp.zeros((), data.y.dtype)
        weights = data.weights if data.copies is None else row_weights(data) * data.copies
        return LogLikelihood(self.model, Rows(data.replace(weights=weights))).constant(roughly)

    def expand(self, flat: Array, kind: Kind) -> Expansion:
        found, copies = self._climb(flat), self._copies()
        in_turn = len(self.numbers) * len(flat) > ELEMENTS_AT_ONCE
        return expand(lambda at: matmul(self._log_integrals(at, found), copies), flat, in_turn)

    def _group_scores(self, flat: Array) -> Array:
        return jax.lax.map(
            lambda unit: jax.jvp(self._log_integrals, (flat,), (unit,))[1],
            jnp.eye(len(flat), dtype=flat.dtype),
        ).T

    def scores(self, flat: Array) -> Array:
        """Each group's score, shared among its rows."""
        sizes = self.by_group(row_weights(self.rows.source))
        portions = self._copies() / jnp.where(sizes > 0, sizes, 1)
        return (self._group_scores(flat) * portions[:, None])[self.numbers]

    def score_products(self, flat: Array) -> Array:
        return crossproduct(self._group_scores(flat), self._copies())
