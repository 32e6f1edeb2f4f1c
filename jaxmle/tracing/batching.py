"""Run large batches in pieces that stay in the processor's cache."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.tracing.modes import Numbers, PyTree, array_module

ONE_CORE_ELEMENTS = 2**15
SHARED_ELEMENTS = 2**17  # enough for XLA to split each operation among cores
WIDE_ELEMENTS = 2**21
MOST_AT_ONCE = 1024
FEWEST_VECTORS = 48
FEWEST_MATRICES = 4


def is_sharded(array: Numbers) -> bool:
    """Whether the compiler spreads an array over devices, so that slicing it would gather it."""
    mesh = jax.typeof(array).sharding.mesh
    return mesh.size > 1 and not mesh.are_all_axes_manual


def batch_size_for(elements: int, budget: int = ONE_CORE_ELEMENTS) -> int:
    """How many members with this many numbers each to run at once on a CPU."""
    return min(max(budget // max(elements, 1), 1), MOST_AT_ONCE)


@jax.custom_batching.custom_vmap
def any_in_batch(flags: Array) -> Array:
    """Whether any flag is set. Under `vmap` it is one answer for the whole batch."""
    return jnp.any(flags)


any_in_batch.def_vmap(lambda count, in_batched, flags: (any_in_batch(flags), False))


def in_cache_sized_batches(
    function: Callable[[Sequence[Any]], Any],
) -> Callable[[Sequence[Any]], Any]:
    """The same function, whose `vmap` on a CPU works through the batch a piece at a time.

    Besides the cache, this confines the cost of a slow member to its own piece, since a batched
    loop runs until its slowest member stops.
    """
    batched = jax.custom_batching.custom_vmap(function)

    @batched.def_vmap
    def rule(
        count: int, in_batched: list[list[bool]], inputs: Sequence[Numbers]
    ) -> tuple[Any, Any]:
        mapped = in_batched[0]
        over_members = jax.vmap(function, ([0 if flag else None for flag in mapped],))
        if is_symbolic(count) or any(map(is_sharded, inputs)):
            outputs = over_members(list(inputs))
            return outputs, jax.tree.map(lambda _: True, outputs)
        shapes = (x.shape[1:] for x, flag in zip(inputs, mapped, strict=True) if flag)
        elements, axes = max((math.prod(shape), len(shape)) for shape in shapes)
        # A matrix product needs some width, even where that leaves the cache.
        fewest = FEWEST_VECTORS if axes < 2 else FEWEST_MATRICES
        size = max(
            batch_size_for(elements, SHARED_ELEMENTS),
            min(batch_size_for(elements, WIDE_ELEMENTS), fewest),
        )

        def piece(first: Array) -> PyTree:
            return over_members(
                [
                    jax.lax.dynamic_slice_in_dim(x, first, size) if flag else x
                    for x, flag in zip(inputs, mapped, strict=True)
                ]
            )

        whole = functools.partial(over_members, list(inputs))
        outputs = (
            whole() if count <= size else by_platform(lambda: _joined(piece, count, size), whole)
        )
        return outputs, jax.tree.map(lambda _: True, outputs)

    return batched


def _joined(piece: Callable[[Array], Any], count: int, size: int) -> PyTree:
    """The pieces end to end. The last overlaps its neighbour, so that all share one shape."""
    firsts = jnp.minimum(jnp.arange(0, count, size), count - size)
    overlap = len(firsts) * size - count

    def join(pieces: Array) -> Array:
        head = pieces[:-1].reshape((len(firsts) - 1) * size, *pieces.shape[2:])
        return jnp.concatenate([head, pieces[-1, overlap:]])

    return jax.tree.map(join, jax.lax.map(piece, firsts))


def select(condition: Array, chosen: PyTree, otherwise: PyTree) -> PyTree:
    """`where` over two pytrees."""
    xp = array_module(condition, chosen, otherwise)
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), chosen, otherwise)


def batched_like(values: Array, tree: PyTree) -> PyTree:
    """A loop's carry, which under `vmap` is batched if these values are.

    JAX would find that out by tracing the loop several times. XLA drops the `where`.
    """
    return select(jnp.isnan(values.sum()), tree, tree)


def varying(tree: PyTree) -> Any:
    """A loop's carry, typed as differing between devices if the loop is inside a `shard_map`."""
    axes = jax.sharding.get_abstract_mesh().manual_axes

    def cast(leaf: Array) -> Array:
        missing = tuple(
            axis for axis in axes if axis not in jax.typeof(leaf).manual_axis_type.varying
        )
        return jax.lax.pcast(leaf, missing, to="varying")

    return jax.tree.map(cast, tree) if axes else tree


def by_platform(cpu: Callable[[], Any], other: Callable[[], Any]) -> PyTree:
    """One of two ways to a result. The platform that is lowered for decides, not the host."""
    return jax.lax.platform_dependent(cpu=lambda: varying(cpu()), default=lambda: varying(other()))


def is_symbolic(count: object) -> bool:
    """Whether a size is left open, as in an export for any batch size."""
    return not isinstance(count, int)


def where_needed(needed: Array, function: Callable[[], Any], otherwise: PyTree) -> PyTree:
    """`function()` if `needed`. A batched `cond` would run it even if no member needed it."""
    return jax.lax.cond(
        any_in_batch(needed),
        lambda: varying(select(needed, function(), otherwise)),
        lambda: varying(otherwise),
    )


def materialised(values: PyTree) -> PyTree:
    """The same values, computed in their own order before anything reads them in another.

    On a CPU, XLA drops an `optimization_barrier` before it fuses, but cannot fuse through a `cond`.
    """
    return jax.lax.cond(
        jax.lax.optimization_barrier(True),
        lambda: values,
        lambda: jax.tree.map(jnp.negative, values),
    )
