"""`RandomIntercept` as a model: the likelihood of each group is an integral."""

import copy
import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.likelihood.categories import CellModel
from jaxmle.likelihood.family import FamilyModel
from jaxmle.likelihood.loglikelihood import LogLikelihood
from jaxmle.likelihood.model import Model, Requirement
from jaxmle.likelihood.predictors import Blocks
from jaxmle.likelihood.rows import Rows
from jaxmle.likelihood.starts import find_start
from jaxmle.mixed.quadrature import Marginal
from jaxmle.mixed.random_intercept import RandomIntercept
from jaxmle.models.data import Data
from jaxmle.models.domains import Real
from jaxmle.tracing.modes import array_module

DEFAULT_NODES = 25
MOST_CHECKING_NODES = 300  # beyond this the weights underflow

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
    def n_nodes(self) -> int:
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

    def requirements(self, data: Data) -> Iterator[Requirement]:
        yield from super().requirements(data)
        if data.cluster is not None and array_module(data) is np:
            _, first, number = np.unique(data.group, return_index=True, return_inverse=True)
            yield Requirement(
                "cluster", data.cluster == data.cluster[first[number]], "must not split a group"
            )

    def start(self, rows: Rows) -> Array:
        """An sd of 1 on the scale of a link, and otherwise of half the rows' own spread."""
        flat = find_start(self, self.domains, rows, {"sd": 1.0})
        if self.categories or not isinstance(self.domain, Real):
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


def with_any_groups(model: Model, data: Data) -> Model:
    """The model with room for any grouping of as many rows."""
    return dataclasses.replace(model, groups=len(data.y)) if isinstance(model, Grouped) else model
