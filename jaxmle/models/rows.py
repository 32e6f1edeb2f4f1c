"""Sums over the rows of the data, with no temporary of the size of X."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.models.data import Data, row_weights
from jaxmle.numerics.batching import is_sharded
from jaxmle.numerics.linalg import matmul

BLOCK_ROWS = 2048
WHOLE_ROWS = 8 * BLOCK_ROWS


@dataclass(frozen=True, eq=False)
class Rows:
    """Data whose design is read as `(X - shift) @ whitener`."""

    source: Data
    shift: Array | None = None
    whitener: Array | None = None

    def __post_init__(self) -> None:
        # Computed here, outside any loop. It costs nothing where only blocks are read.
        _ = self.whole

    @cached_property
    def whole(self) -> Data:
        """All the rows at once."""
        return self._transformed(self.source)

    @property
    def is_blocked(self) -> bool:
        """Whether sums run over blocks of rows."""
        return len(self.source.y) > WHOLE_ROWS and not any(
            map(is_sharded, jax.tree.leaves(self.source))
        )

    def _transformed(self, data: Data) -> Data:
        X = data.X if self.shift is None else data.X - self.shift[None, :]
        return data.replace(X=X if self.whitener is None else matmul(X, self.whitener))

    def reduce(
        self, function: Callable[[Data], Any], combine: Callable[..., Array] = jnp.add
    ) -> Any:
        """Combine `function(block)` over blocks of rows. It must honour `block.weights`."""
        if not self.is_blocked:
            return function(self.whole)
        count = len(self.source.y)

        def of_block(first: Array) -> Any:
            # The last block overlaps the one before it, and gives those rows no weight.
            start = jnp.minimum(first, count - BLOCK_ROWS)
            block = jax.tree.map(
                lambda column: jax.lax.dynamic_slice_in_dim(column, start, BLOCK_ROWS), self.source
            )
            fresh = start + jnp.arange(BLOCK_ROWS) >= first
            weights = jnp.where(fresh, row_weights(block), 0.0)
            return function(self._transformed(block.replace(weights=weights)))

        def accumulate(total: Any, first: Array) -> tuple[Any, None]:
            return jax.tree.map(combine, total, jax.checkpoint(of_block)(first)), None

        firsts = jnp.arange(0, count, BLOCK_ROWS)
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_block, firsts[0]))
        return jax.lax.scan(accumulate, zeros, firsts)[0]


def weighted(data: Data, values: Array) -> Array:
    """Values with the rows on the last axis, times the weights."""
    if data.weights is None:
        return values
    return values * jnp.broadcast_to(data.weights, values.shape)


def row_sum(values: Array) -> Array:
    """The sum over the last axis. On a CPU, XLA runs this product far faster than a reduction."""
    ones = jax.lax.optimization_barrier(jnp.ones(values.shape[-1], values.dtype))
    return matmul(values, ones)


def first_row(column: Array, among: Array) -> Array:
    """The first of the marked rows, found without gathering a column that is sharded."""
    if not is_sharded(column):
        return column[jnp.argmax(among)]
    chosen = jnp.arange(len(among)) == jnp.argmax(among)
    return jnp.sum(jnp.where(_as_rows(chosen, column), column, 0), axis=0)


def _as_rows(flags: Array, column: Array) -> Array:
    return jnp.expand_dims(flags, tuple(range(1, column.ndim)))


def keep_rows(data: Data, keep: Array) -> Data:
    """Replace the other rows by copies of one that counts, so that no NaN meets a zero weight."""
    if data.weights is None:
        return data

    def masked(column: Array) -> Array:
        spare = jax.lax.stop_gradient(first_row(column, data.weights > 0))
        return jnp.where(_as_rows(keep, column), column, spare[None])

    return jax.tree.map(masked, data.replace(weights=None)).replace(weights=data.weights)
