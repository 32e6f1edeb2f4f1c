"""`RandomIntercept` as a model: the likelihood of each group is an integral."""

import copy
import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.compiling.modes import array_module
from jaxmle.families.random_intercept import RandomIntercept
from jaxmle.likelihood.cells import CellModel
from jaxmle.likelihood.derivatives import Expansion, Kind, expand
from jaxmle.likelihood.family import FamilyModel
from jaxmle.likelihood.layout import Blocks
from jaxmle.likelihood.model import Model, Rule
from jaxmle.likelihood.products import crossproduct
from jaxmle.likelihood.rows import Rows, weighted
from jaxmle.likelihood.starts import find_start
from jaxmle.likelihood.total import LogLikelihood
from jaxmle.models.data import Data, row_weights
from jaxmle.models.domains import Real
from jaxmle.numerics.linalg import matmul
from jaxmle.numerics.quadrature import Heights, log_integrals, peaks

DEFAULT_NODES = 25
MOST_CHECKING_NODES = 300  # beyond this the weights underflow
ELEMENTS_AT_ONCE = 2**21
"""Rows times nodes, or times parameters, beyond which those are taken a few at a time."""

_BY_ROW_ALONE = ("surrogate", "curvature_bound", "information", "canonical")


@dataclass(frozen=True)
class Grouped(FamilyModel):
    """The last argument is the sd.

    Attributes:
        groups: Room for this many groups.
        is_adaptive: Whether the user left the number of nodes to us.
    """

    groups: int = field(kw_only=True)
    is_adaptive: bool = field(kw_only=True)

    is_grouped = True

    @property
    def nodes(self) -> int:
        """The number of quadrature nodes."""
        return cast(RandomIntercept, self.spec).nodes or DEFAULT_NODES

    @property
    def effort(self) -> int:
        return self.nodes

    @property
    def has_expected(self) -> bool:
        return False

    def refined(self) -> Model | None:
        if not self.is_adaptive:
            return None
        finer = copy.copy(self.spec)
        vars(finer)["nodes"] = min(2 * self.nodes, MOST_CHECKING_NODES)
        return dataclasses.replace(self, spec=finer)

    def offers(self, member: str) -> bool:
        return member not in _BY_ROW_ALONE and super().offers(member)

    def bind(self, rows: Rows) -> LogLikelihood:
        return Marginal(self, rows)

    def numbers(self, data: Data) -> Array:
        """Each row's group, numbered from 0 in the order of the labels."""
        labels = jax.lax.stop_gradient(data.group)
        order = jnp.argsort(labels)
        ordered = labels[order]
        numbers = jnp.cumsum(jnp.pad(ordered[1:] != ordered[:-1], (1, 0)), dtype=jnp.int32)
        return jnp.zeros_like(numbers).at[order].set(numbers)

    def shifted(self, data: Data, arguments: Blocks, intercepts: Array) -> tuple[Data, Blocks]:
        """The rows and their arguments, with an intercept added to each first predictor."""
        if self.domain is None:  # cut points absorbed it, and `values` reads the offset
            return data.replace(offset=intercepts), arguments
        return data, (
            arguments[0] + jnp.broadcast_to(intercepts, arguments[0].shape),
            *arguments[1:],
        )

    def rules(self, data: Data) -> Iterator[Rule]:
        yield from super().rules(data)
        if data.cluster is not None and array_module(data) is np:
            _, first, number = np.unique(data.group, return_index=True, return_inverse=True)
            yield Rule(
                "cluster", data.cluster == data.cluster[first[number]], "must not split a group"
            )

    def start(self, rows: Rows) -> Array:
        """An sd of 1 on the scale of a link, and otherwise of half the rows' own spread."""
        flat = find_start(self, self.domains, rows, {"sd": 1.0})
        if self.cells or not isinstance(self.domain, Real):
            return flat

        def first_slopes(row: Data, eta: Array, *rest: Array) -> Array:
            return jnp.sum(jax.grad(lambda eta: self.log_prob(row, eta, *rest))(eta) ** 2)

        alone = LogLikelihood(self, rows)
        sd = 0.5 * jnp.sqrt(alone.observations() / alone.total(first_slopes, flat))
        return flat.at[-1].set(jnp.where(jnp.isfinite(sd), sd, 1.0))

    def draw(self, key: Array, data: Data, flat: Array, has_y: bool) -> Data:
        group_key, key = jax.random.split(key)
        # A key for each group makes its draw the same however much room there is.
        keys = jax.vmap(jax.random.fold_in, (None, 0))(
            group_key, np.arange(self.groups, dtype=np.uint32)
        )
        intercepts = flat[-1] * jax.vmap(lambda key: jax.random.normal(key, dtype=flat.dtype))(keys)
        moved, arguments = self.shifted(
            data, self.arguments(flat, data), intercepts[self.numbers(data)]
        )
        return self.draw_at(key, moved, arguments).replace(offset=data.offset)


@dataclass(frozen=True)
class GroupedCells(Grouped, CellModel):
    """The same around a family with a finite support."""


@dataclass(frozen=True, eq=False)
class Marginal(LogLikelihood):
    """The sum over the groups. Everything is differentiated, the placing of the nodes too."""

    model: Grouped
    numbers: Array = field(init=False)

    def __post_init__(self) -> None:
        vars(self)["numbers"] = self.model.numbers(self.rows.source)  # here, outside any loop

    def by_group(self, values: Array) -> Array:
        """The sums of the rows' values."""
        return jax.ops.segment_sum(values, self.numbers, self.model.groups)

    def heights(self, flat: Array) -> Heights:
        """The log of each group's integrand, in a standard normal variable."""
        model, data = self.model, self.rows.whole
        arguments = model.arguments(flat, data)

        def kernel(row: Data, *at: Any) -> Array:
            # With no predictor of its own, the intercept moves in the row.
            return (
                model.log_prob(row, *at)
                if model.domain is None
                else self.terms(row, *at).varying(*at)
            )

        def of(u: Array) -> Array:
            values = model.over_rows(
                kernel, *model.shifted(data, arguments, (flat[-1] * u)[self.numbers])
            )
            return self.by_group(weighted(data, values)) - u**2 / 2

        return of

    def modes(self, flat: Array) -> tuple[Array, Array]:
        """Each group's likeliest intercept, and its standard deviation given the parameters."""
        mode, spread = peaks(self.heights(flat), jnp.zeros(self.model.groups, flat.dtype))
        return flat[-1] * mode, flat[-1] * spread

    def _copies(self) -> Array:
        """How many times each group counts: 0 for room that is not used."""
        data = self.rows.source
        counted = (self.model.frequency(data) > 0).astype(data.y.dtype)
        rows = self.by_group(counted)
        return self.by_group(
            counted if data.copies is None else counted * data.copies
        ) / jnp.maximum(rows, 1)

    def _log_integrals(self, flat: Array) -> Array:
        at_once = len(self.numbers) * self.model.nodes * len(flat) <= ELEMENTS_AT_ONCE
        zeros = jnp.zeros(self.model.groups, flat.dtype)
        return log_integrals(self.heights(flat), zeros, self.model.nodes, at_once)

    def kernel(self, flat: Array) -> Array:
        return matmul(self._log_integrals(flat), self._copies())

    def constant(self, roughly: bool = False) -> Array:
        data = self.rows.source
        if self.model.domain is None:
            return jnp.zeros((), data.y.dtype)
        weights = data.weights if data.copies is None else row_weights(data) * data.copies
        return LogLikelihood(self.model, Rows(data.replace(weights=weights))).constant(roughly)

    def expand(self, flat: Array, kind: Kind) -> Expansion:
        columns = max(ELEMENTS_AT_ONCE // len(self.numbers), 1)
        if columns >= len(flat):
            return expand(self.kernel, flat)

        def column(unit: Array) -> tuple[Array, Array, Array]:
            (value, slope), (_, bend) = jax.jvp(jax.value_and_grad(self.kernel), (flat,), (unit,))
            return value, slope, -bend

        values, slopes, curvature = jax.lax.map(column, jnp.eye(len(flat), dtype=flat.dtype))
        return Expansion(values[0], slopes[0], curvature)

    def _group_scores(self, flat: Array) -> Array:
        return jax.lax.map(
            lambda unit: jax.jvp(self._log_integrals, (flat,), (unit,))[1],
            jnp.eye(len(flat), dtype=flat.dtype),
        ).T

    def scores(self, flat: Array) -> Array:
        """Each group's score, shared among its rows."""
        sizes = self.by_group(row_weights(self.rows.source))
        return (
            self._group_scores(flat) * (self._copies() / jnp.where(sizes > 0, sizes, 1))[:, None]
        )[self.numbers]

    def score_products(self, flat: Array) -> Array:
        return crossproduct(self._group_scores(flat), self._copies())


def with_any_groups(model: Model, data: Data) -> Model:
    """The model with room for any grouping of as many rows."""
    return dataclasses.replace(model, groups=len(data.y)) if isinstance(model, Grouped) else model
