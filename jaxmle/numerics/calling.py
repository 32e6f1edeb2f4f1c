"""The two ways to be called: directly, or inside a JAX transformation."""

import dataclasses
import functools
import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np

from jaxmle.compiling.options import ONE_CORE, QUICK, with_known
from jaxmle.numerics.signature import Static

SMALL_ELEMENTS = 20_000
TINY_ROWS = 256

with jax.core.eval_context():
    _TOP_LEVEL = jax.extend.core.get_opaque_trace_state()


def is_direct() -> bool:
    """Whether no `jit`, `vmap` or `grad` encloses the caller."""
    return bool(jax.extend.core.get_opaque_trace_state() == _TOP_LEVEL)


def precision() -> AbstractContextManager[Any]:
    """Float64 in a direct call; the caller's setting inside a transformation."""
    return jax.enable_x64(True) if is_direct() else nullcontext()


def to_host(tree: Any) -> Any:
    """NumPy arrays and scalars in place of JAX arrays."""
    return jax.tree.map(lambda leaf: np.array(leaf)[()], tree)


def deliver(tree: Any) -> Any:
    """A result as the caller expects it: NumPy if direct, JAX otherwise."""
    return to_host(tree) if is_direct() else tree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """A pytree of small arrays as one vector, since each transfer to the host has a fixed cost."""

    vector: Any
    structure: Any = dataclasses.field(metadata={"static": True})
    leaves: Any = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Any) -> "Packed":
        """Pack a tree, in float64."""
        leaves, structure = jax.tree.flatten(tree)
        vector = jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in leaves])
        return cls(vector, structure, tuple((leaf.size, leaf.shape, leaf.dtype) for leaf in leaves))

    def to_host(self) -> Any:
        """The tree again, as NumPy arrays and scalars."""
        vector, start, leaves = np.asarray(self.vector), 0, []
        for size, shape, dtype in self.leaves:
            leaves.append(vector[start : start + size].astype(dtype).reshape(shape)[()])
            start += size
        return self.structure.unflatten(leaves)


def _effort(arguments: Any) -> int | None:
    """LLVM's optimisation level for a program that takes far longer to compile than to run."""
    sizes = [leaf.shape for leaf in jax.tree.leaves(arguments) if hasattr(leaf, "shape")]
    if sum(map(math.prod, sizes)) > SMALL_ELEMENTS or jax.default_backend() != "cpu":
        return None
    return int(any(shape[0] > TINY_ROWS for shape in sizes if shape))


def _sharded_by_compiler(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """Call the function so that XLA places the sums over sharded rows, on any kind of mesh."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arguments))
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(*arguments)
    with jax.sharding.use_abstract_mesh(mesh):
        everywhere = jax.sharding.PartitionSpec()
        return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=everywhere)(
            *arguments
        )


def compiled(
    function: Callable[..., Any], quick: bool = False, one_core: bool = False
) -> Callable[..., Any]:
    """`jit` with the first argument static.

    A plain `jit` goes on using the values that a user's function captured when it was first
    traced. This one traces again when such a number, array or function is replaced. If `quick`,
    a direct call on small arrays is compiled with little optimisation. If `one_core`, a direct call
    on a CPU is tuned for callers that keep the other cores busy themselves.
    """

    def run(static: Static, *arguments: Any) -> Any:
        return _sharded_by_compiler(functools.partial(function, static.value), arguments)

    @functools.cache
    def jitted(**options: Any) -> Any:
        return jax.jit(run, static_argnums=0, compiler_options=options)

    run.__name__ = function.__name__

    @functools.wraps(function)
    def call(static: Any, *arguments: Any) -> Any:
        options: Any = {}
        if is_direct() and one_core and jax.default_backend() == "cpu":
            options = ONE_CORE
        elif is_direct() and quick and (effort := _effort(arguments)) is not None:
            options = {"xla_backend_optimization_level": effort, **QUICK}
        return with_known(options, lambda known: jitted(**known)(Static(static), *arguments))

    return call
