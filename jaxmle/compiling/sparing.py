"""Spend an expensive step only on the members of a batch that need it."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.compiling.batching import (
    batch_size_for,
    by_platform,
    is_sharded,
    is_symbolic,
    select,
    varying,
)

GATHERED_ELEMENTS = 2**10
FEWEST_GATHERED = 16  # fewer do not fill the vector registers, and one alone has no last axis


def only_if(needed: Array, function: Callable[[Any], Any], inputs: Any, otherwise: Any) -> Any:
    """`function(inputs)` if `needed`, and else `otherwise`. It cannot be differentiated.

    A batched `cond` runs the function for every member. On a CPU this gathers the members that
    need it, a few at a time, and lays them along the last axis, where vector instructions reach
    them. So the function must broadcast over a last axis added to all its inputs, return scalars,
    and close over no traced value.
    """

    @jax.custom_batching.custom_vmap
    def chosen(needed: Array, otherwise: Any, inputs: Any) -> Any:
        return jax.lax.cond(needed, lambda: varying(function(inputs)), lambda: varying(otherwise))

    @chosen.def_vmap
    def rule(count: int, in_batched: list[Any], needed: Array, otherwise: Any, inputs: Any) -> Any:
        mapped = in_batched[2]
        needed, otherwise = jax.tree.map(
            lambda x: jnp.broadcast_to(x, (count,)), (needed, otherwise)
        )
        elements = jax.tree.map(lambda x, flag: math.prod(x.shape[flag:]), inputs, mapped)
        size = batch_size_for(max(jax.tree.leaves(elements)), GATHERED_ELEMENTS)
        size = size if size >= FEWEST_GATHERED else 1

        def run(take: Callable[[Array], Array]) -> Any:
            def members_last(x: Array, flag: bool) -> Array:
                return jnp.moveaxis(take(x), 0, -1) if flag else x[..., None]

            return function(jax.tree.map(members_last, inputs, mapped))

        def for_all() -> Any:
            return select(needed, run(lambda x: x), otherwise)

        def for_those_in_need() -> Any:
            queue, length = _queue(needed, count + size)

            def serve(turn: Array, outputs: Any) -> Any:
                members = jax.lax.dynamic_slice_in_dim(queue, turn * size, size)
                results = run(lambda x: jnp.take(x, members, axis=0, mode="clip"))
                return varying(
                    jax.tree.map(lambda x, y: x.at[members].set(y, mode="drop"), outputs, results)
                )

            turns = -(-length // size)
            return jax.lax.fori_loop(jnp.zeros_like(turns), turns, serve, varying(otherwise))

        few = is_symbolic(count) or count <= size or is_sharded(needed)
        outputs = for_all() if few else by_platform(for_those_in_need, for_all)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return chosen(needed, otherwise, inputs)


def _queue(needed: Array, room: int) -> tuple[Array, Array]:
    """The numbers of the members in need, then one that is out of range; and how many they are."""
    places, numbers = jnp.cumsum(needed, dtype=jnp.int32), jnp.arange(len(needed), dtype=jnp.int32)
    queue = jnp.full(room, len(needed), jnp.int32)
    return queue.at[jnp.where(needed, places - 1, room)].set(numbers, mode="drop"), places[-1]
