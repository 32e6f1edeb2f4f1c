"""Sums over the rows of the data, with no temporary of the size of X."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.likelihood.products import Arranged
from jaxmle.numerics.linalg import matmul
from jaxmle.spec.data import Data, row_weights
from jaxmle.tracing.batching import by_platform, is_sharded, varying
from jaxmle.tracing.modes import PyTree

BLOCK_ROWS = 8192  # with fewer, XLA shares a product badly among the cores
WHOLE_ROWS = 2 * BLOCK_ROWS
MOST_STORED_ELEMENTS = 2**26

WIDE = 64
"""With more columns, a fit's time goes to the arithmetic of its products, and not to reading X."""


@dataclass(frozen=True, eq=False)
class Rows:
    """Data whose design is read as `(X - shift) @ whitener`.

    Where X is a dict of designs, so are those two.
    """

    source: Data
    shift: PyTree = None
    whitener: PyTree = None

    def __post_init__(self) -> None:
        _ = self.whole, self._arranged  # made here, outside any loop, and dropped if unread

    @cached_property
    def whole(self) -> Data:
        """All the rows at once."""
        return self._at_once()

    @cached_property
    def _arranged(self) -> dict[int, Arranged]:
        if self.whitener is None:
            return {}
        return {id(X): Arranged.of(X, not self.is_blocked) for X in jax.tree.leaves(self.whole.X)}

    def arranged(self, X: Array) -> Arranged:
        """One of the designs of `whole`, or of a block, as products want it."""
        return self._arranged.get(id(X)) or Arranged.of(X)

    @property
    def is_blocked(self) -> bool:
        """Whether a CPU sums over blocks of rows."""
        return len(self.source.y) > WHOLE_ROWS and not any(
            map(is_sharded, jax.tree.leaves(self.source))
        )

    def thinned(self, count: int) -> "Rows":
        """Some rows from all along the data. The stride is irrational, so no period aliases it."""
        places = np.arange(count) * (math.sqrt(5) - 1) / 2 % 1
        chosen = np.sort((places * len(self.source.y)).astype(int))
        return Rows(
            jax.tree.map(lambda column: column[chosen], self.source), self.shift, self.whitener
        )

    def reduce(self, function: Callable[[Data], PyTree]) -> PyTree:
        """Sum `function(block)` over blocks of rows. It must honour `block.weights`."""
        if not self.is_blocked:
            return function(self.whole)
        return by_platform(lambda: self._in_blocks(function), lambda: function(self._at_once()))

    def _at_once(self) -> Data:
        return self.source.replace(X=_changed(self.source.X, self.shift, self.whitener))

    def _in_blocks(self, function: Callable[[Data], PyTree]) -> Array:
        count, designs = len(self.source.y), jax.tree.leaves(self.source.X)
        # Whitening many columns costs as much as X'WX, so it is done once if there is room.
        is_stored = self.whitener is not None and any(X.shape[-1] > WIDE for X in designs)
        is_stored &= sum(X.size for X in designs) <= MOST_STORED_ELEMENTS
        rows = Rows(self.whole) if is_stored else self

        def of_block(first: Array) -> Array:
            # The last block overlaps the one before it, and gives those rows no weight.
            start = jnp.minimum(first, count - BLOCK_ROWS)

            block = jax.tree.map(
                lambda column: jax.lax.dynamic_slice_in_dim(column, start, BLOCK_ROWS), rows.source
            )
            weights = jnp.where(start + jnp.arange(BLOCK_ROWS) >= first, row_weights(block), 0.0)
            return function(
                block.replace(weights=weights, X=_changed(block.X, rows.shift, rows.whitener))
            )

        def accumulate(total: Array, first: Array) -> tuple[Array, None]:
            return jax.tree.map(jnp.add, total, jax.checkpoint(of_block)(first)), None

        firsts = jnp.arange(0, count, BLOCK_ROWS)
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_block, firsts[0]))
        return jax.lax.scan(accumulate, varying(zeros), firsts)[0]


def _changed(X: PyTree, shift: PyTree, whitener: PyTree) -> PyTree:
    if shift is not None:
        X = jax.tree.map(lambda X, shift: X - jnp.broadcast_to(shift, X.shape), X, shift)
    return X if whitener is None else jax.tree.map(matmul, X, whitener)


def weighted(data: Data, values: Array) -> Array:
    """Values with the rows on the last axis, times the weights."""
    if data.weights is None:
        return values
    return values * jnp.broadcast_to(data.weights, values.shape)


def first_row(column: Array, among: Array) -> Array:
    """The first of the marked rows, found without gathering a column that is sharded."""
    among = jax.lax.optimization_barrier(among)  # XLA is very slow to fold a long constant
    if not is_sharded(column):
        return column[jnp.argmax(among)]
    chosen = jnp.arange(len(among)) == jnp.argmax(among)
    kept = jnp.where(_as_rows(chosen, column), column, np.zeros((), column.dtype))
    return jnp.sum(kept, axis=0).astype(column.dtype)


def _as_rows(flags: Array, column: Array) -> Array:
    return jnp.expand_dims(flags, tuple(range(1, column.ndim)))


def keep_rows(data: Data, keep: Array) -> Data:
    """Replace the other rows by copies of one that counts, so that no NaN meets a zero weight."""
    if data.weights is None:
        return data

    def masked(column: Array) -> Array:
        fallback = jax.lax.stop_gradient(first_row(column, data.weights > 0))
        return jnp.where(_as_rows(keep, column), column, fallback[None])

    return jax.tree.map(masked, data.replace(weights=None)).replace(weights=data.weights)
