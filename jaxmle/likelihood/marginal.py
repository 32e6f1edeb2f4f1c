"""The log-likelihood with a random intercept integrated out, and its derivatives."""

import functools
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.likelihood.derivatives import Expansion, Kind, RowFunction, expand, second_order
from jaxmle.likelihood.layout import Blocks
from jaxmle.likelihood.products import chain_rows, crossproduct
from jaxmle.likelihood.rows import Rows, weighted
from jaxmle.likelihood.total import LogLikelihood
from jaxmle.models.data import Data, row_weights
from jaxmle.numerics.linalg import matmul
from jaxmle.numerics.quadrature import Heights, climb, integrate, peaks, sum_over_nodes

if TYPE_CHECKING:
    from jaxmle.likelihood.grouped import Grouped

ELEMENTS_AT_ONCE = 2**21
"""Rows times parameters, or times nodes too, beyond which those are taken one at a time."""


@dataclass(frozen=True, eq=False)
class Marginal(LogLikelihood):
    """The sum over the groups. An intercept is the sd times u, which is standard normal."""

    model: "Grouped"
    numbers: Array = field(init=False)

    def __post_init__(self) -> None:
        vars(self)["numbers"] = self.model.numbers(self.rows.source)  # here, outside any loop

    def by_group(self, values: Array) -> Array:
        """The sums of the rows' values, which lie along the last axis."""
        return jax.ops.segment_sum(values.T, self.numbers, self.model.groups).T

    def _row_kernel(self, row: Data, arguments: Blocks) -> RowFunction:
        """One row's kernel, as a function of its arguments and then u."""
        model = self.model
        varying = None if model.domain is None else self.terms(row, *arguments).varying

        def kernel(*at: Array) -> Array:
            moved, shifted = model.shifted(row, at[:-1], at[-2] * at[-1])
            return varying(*shifted) if varying else model.log_prob(moved, *shifted)

        return kernel

    def _by_row(self, function: RowFunction, arguments: Blocks, u: Array) -> Any:
        """`function(kernel, point)` for each row, weighted, where each group has its own u."""

        def of_row(row: tuple[Data, Array], *at: Array) -> Any:
            return function(self._row_kernel(row[0], at), (*at, row[1]))

        data = self.rows.whole
        parts = self.model.over_rows(of_row, (data, u[self.numbers]), arguments)
        return jax.tree.map(functools.partial(weighted, data), parts)

    def heights(self, flat: Array) -> Heights:
        """The log of each group's integrand."""
        arguments = self.model.arguments(flat, self.rows.whole)
        return lambda u: self.by_group(self._by_row(lambda f, at: f(*at), arguments, u)) - u**2 / 2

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

    @property
    def _at_once(self) -> bool:
        return len(self.numbers) * self.model.nodes * self.layout.size <= ELEMENTS_AT_ONCE

    def _log_integrals(self, flat: Array) -> Array:
        heights = self.heights(flat)
        placing = peaks(heights, self._climb(flat))
        return integrate(heights, placing, self.model.nodes, self._at_once)[0]

    def kernel(self, flat: Array) -> Array:
        return matmul(self._log_integrals(flat), self._copies())

    def constant(self, roughly: bool = False) -> Array:
        data = self.rows.source
        if self.model.domain is None:
            return jnp.zeros((), data.y.dtype)
        weights = data.weights if data.copies is None else row_weights(data) * data.copies
        return LogLikelihood(self.model, Rows(data.replace(weights=weights))).constant(roughly)

    def expand(self, flat: Array, kind: Kind) -> Expansion:
        """The exact derivatives of `kernel`, in which the nodes move with the parameters.

        The sum over the nodes is expanded in the parameters and in each group's mode and spread.
        Only that quadratic is then differentiated through the placing, which saves a pass over
        all the nodes for each parameter.
        """
        found, copies, size = self._climb(flat), self._copies(), len(flat)
        heights = self.heights(flat)
        placing = peaks(heights, found)
        logs, shares = integrate(heights, placing, self.model.nodes, self._at_once)
        slopes, common, own = self._expand_sums(flat, placing, shares)

        def of_placing(moved: Array) -> Array:
            placed = peaks(self.heights(moved), found)
            step, shift = moved - flat, placed - placing
            bend = (own[:, :size] * step[None, :, None]).sum(1)
            bend += (own[:, size:] * shift[None]).sum(1) / 2
            return matmul((shift * (slopes[size:] - bend)).sum(0) + jnp.log(placed[1]), copies)

        in_turn = len(self.numbers) * size > ELEMENTS_AT_ONCE
        _, gradient, curvature = expand(of_placing, flat, in_turn)
        gradient += matmul(slopes[:size], copies)
        return Expansion(matmul(logs, copies), gradient, curvature + common)

    def _expand_sums(self, flat: Array, placing: Array, shares: Array) -> tuple[Array, ...]:
        """Differentiate each log-sum over the nodes in the parameters, the mode and the spread.

        Its slope is the mean slope of the heights, and its curvature their mean curvature less
        the variance of their slopes (Louis, 1982). Returns each group's slopes, the total
        curvature in the parameters, and each group's two rows of curvature for mode and spread.
        """
        data, copies, size = self.rows.whole, self._copies(), len(flat)
        arguments = self.model.arguments(flat, data)
        designs = [design and design.X for design in self._designs(data)]

        def chained(parts: Blocks) -> Array:
            """Each group's sum of derivatives in the arguments and u, as those in flat and u."""
            rows = [*map(chain_rows, parts, [*designs, None])]
            return self.by_group(jnp.concatenate(rows, axis=1).T)

        def at_node(root: Array, share: Array) -> Any:
            u = placing[0] + placing[1] * root
            _, slopes, bends = self._by_row(second_order, arguments, u)
            slopes = chained(slopes)
            slopes = jnp.concatenate([slopes[:size], slopes[size:] - u[None]])
            own_share = share[self.numbers]
            bends = jax.tree.map(lambda part: part * jnp.broadcast_to(own_share, part.shape), bends)
            shared = slopes * share[None]
            along_u = shared * slopes[size:]
            return (
                (shared, shared[size] * root),
                crossproduct(slopes[:size].T, share * copies),
                [row[:-1] for row in bends[:-1]],
                (bends[-1], jax.tree.map(lambda part: part * root, bends[-1])),
                bends[-1][-1] * root**2,
                (along_u, along_u * root, along_u[size] * root**2),
                (share, share * root, share * root**2),
            )

        (mean, mean_z), outer, blocks, (b0, b1), b2, (o0, o1, o2), (p0, p1, p2) = sum_over_nodes(
            at_node, shares, self._at_once
        )
        slopes = jnp.concatenate([mean, mean_z[None]])
        own_copies = copies[self.numbers]
        blocks = jax.tree.map(lambda part: part * jnp.broadcast_to(own_copies, part.shape), blocks)
        common = self._matrix(blocks, data) - outer + crossproduct(mean[:size].T, copies)
        first, second = (chained(b0) - o0).at[size].add(p0), (chained(b1) - o1).at[size].add(p1)
        last = self.by_group(b2) - o2 + p2
        own = jnp.stack(
            [jnp.concatenate([first, second[size:]]), jnp.concatenate([second, last[None]])]
        )
        return slopes, common, own + slopes[size:, None] * slopes[None]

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
