"""The log-likelihood with a random intercept integrated out, and its derivatives."""

import functools
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.compiling.batching import stored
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
"""Rows times parameters, beyond which the parameters are taken one at a time."""


class _Means(NamedTuple):
    """Means over the nodes, weighted by their shares.

    Attributes:
        slopes: Each group's slopes in the family's parameters, and then in its four own.
        products: The total of the slopes' outer products in the family's parameters.
        own_products: Each group's own slopes times all its slopes.
        bends: Each row's curvature in the family's arguments.
        cross_bends: That between those and the intercept, times the root to the powers 0 and 1.
        own_bends: That in the intercept, times the root to the powers 0 to 2.
        powers: Those powers alone, for each group.
    """

    slopes: Array
    products: Array
    own_products: Array
    bends: list[Blocks]
    cross_bends: list[Blocks]
    own_bends: list[Array]
    powers: Array


@dataclass(frozen=True, eq=False)
class Marginal(LogLikelihood):
    """The sum over the groups. An intercept is the sd times u, which is standard normal."""

    model: "Grouped"
    numbers: Array = field(init=False)

    def __post_init__(self) -> None:
        vars(self)["numbers"] = self.model.numbers(self.rows.source)  # here, outside any loop

    def by_group(self, values: Array) -> Array:
        """The sums of the rows' values, which lie along the last axis.

        Costly values should be `stored`: a loop that fuses with this one is not vectorised.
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
            return self.by_group(stored(values)) - u**2 / 2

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

    def _log_integrals(self, flat: Array) -> Array:
        heights = self.heights(flat)
        placing = peaks(heights, self._climb(flat))
        return integrate(heights, placing, self.model.nodes)[0]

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

        A node lies at u = mode + spread * root, and its intercept is the sd times that. So the sum
        over the nodes is expanded in the family's parameters and in four that are a group's own:
        the mode and spread of its intercept, and of u. Only that quadratic is then differentiated
        through the placing, which saves a pass over all the nodes for each parameter.
        """
        found, copies, size = self._climb(flat), self._copies(), len(flat) - 1
        heights = self.heights(flat)
        placing = peaks(heights, found)
        logs, shares = integrate(heights, placing, self.model.nodes)
        slopes, common, own = self._expand_sums(flat, placing, shares)

        def of_placing(moved: Array) -> Array:
            placed, step = peaks(self.heights(moved), found), (moved - flat)[:size]
            shift = jnp.concatenate([moved[-1] * placed - flat[-1] * placing, placed - placing])
            bend = jnp.tensordot(step, own[:, :size], (0, 1), precision="highest")
            bend += sum(own[:, size + i] * shift[i : i + 1] for i in range(4)) / 2
            return matmul(sum(shift * (slopes[size:] - bend)) + jnp.log(placed[1]), copies)

        in_turn = len(self.numbers) * len(flat) > ELEMENTS_AT_ONCE
        _, gradient, curvature = expand(of_placing, flat, in_turn)
        gradient += jnp.pad(matmul(slopes[:size], copies), (0, 1))
        return Expansion(matmul(logs, copies), gradient, curvature + jnp.pad(common, (0, 1)))

    def _expand_sums(self, flat: Array, placing: Array, shares: Array) -> tuple[Array, ...]:
        """Differentiate each group's log-sum over the nodes.

        Its slope is the mean slope of the heights, and its curvature their mean curvature less
        the variance of their slopes (Louis, 1982). Returns each group's slopes, the total
        curvature in the family's parameters, and each group's four rows of curvature for its own.
        """
        data, copies, size = self.rows.whole, self._copies(), len(flat) - 1
        arguments = self.model.arguments(flat, data)
        designs = [design and design.X for design in self._designs(data)]

        def chained(parts: Blocks) -> Array:
            """Each group's sum of derivatives in the arguments, as those in the parameters."""
            return jnp.concatenate([self.by_group(x.T) for x in map(chain_rows, parts, designs)])

        def at_node(root: Array, share: Array) -> _Means:
            u, powers = placing[0] + placing[1] * root, jnp.stack([root**k for k in range(3)])
            _, slopes, bends = self._by_row(second_order, arguments, flat[-1] * u)
            slopes, bends = chained(stored(slopes)), _times(bends, share[self.numbers])
            slopes = jnp.concatenate([slopes, slopes[size:] * root, -u[None], -u[None] * root])
            shared = slopes * share[None]
            return _Means(
                shared,
                matmul(shared[:size] * copies[None], slopes[:size].T),
                shared[size:, None] * slopes[None],
                [row[:-1] for row in bends[:-1]],
                [_times(bends[-1][:-1], power) for power in powers[:2]],
                [bends[-1][-1] * power for power in powers],
                powers[:, None] * share[None],
            )

        means = sum_over_nodes(at_node, shares)
        slopes, hankel = means.slopes, np.array([[0, 1], [1, 2]])
        common = self._matrix(_times(means.bends, copies[self.numbers]), data) - means.products
        own = slopes[size:, None] * slopes[None] - means.own_products
        own = own.at[:2, :size].add(jnp.stack([*map(chained, means.cross_bends)]))
        own = own.at[:2, size:-2].add(self.by_group(jnp.stack(means.own_bends))[hankel])
        own = own.at[2:, -2:].add(means.powers[hankel])
        return slopes, common + crossproduct(slopes[:size].T, copies), own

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


def _times(parts: Any, factor: Array) -> Any:
    """Each array times a number, or times a number for each row."""
    return jax.tree.map(lambda part: part * jnp.broadcast_to(factor, part.shape), parts)
