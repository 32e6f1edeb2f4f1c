"""The two ways to be called: directly, or inside a JAX transformation."""

import dataclasses
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np

PyTree: TypeAlias = Any
"""Arrays in any nest of dicts, lists and tuples, for which Python has no type."""

Numbers: TypeAlias = jax.Array | np.ndarray
"""An array as NumPy holds it in a direct call, or as JAX does inside a transformation."""

with jax.core.eval_context():
    _TOP_LEVEL = jax.extend.core.get_opaque_trace_state()


def is_direct() -> bool:
    """Whether no `jit`, `vmap` or `grad` encloses the caller."""
    return bool(jax.extend.core.get_opaque_trace_state() == _TOP_LEVEL)


@contextmanager
def precision() -> Iterator[None]:
    """Float64 in a direct call; the caller's setting inside a transformation."""
    try:
        with jax.enable_x64(True) if is_direct() else nullcontext():
            yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if "Incorrect output dtype" not in str(error) or jax.enable_x64.value:
            raise
        raise ValueError(
            "a callback ran in one of XLA's threads, where float64 is off; start the program with "
            'jax.config.update("jax_enable_x64", True)'
        ) from None


def full_precision() -> AbstractContextManager[Any]:
    """Exact matrix products, unless the caller has chosen. A GPU's default keeps three digits."""
    chosen = jax.default_matmul_precision.value
    return jax.default_matmul_precision(chosen or "highest")


def default_platform() -> str:
    """The kind of device on which a program runs unless its arguments are elsewhere."""
    device = jax.default_device.value
    return str(getattr(device, "platform", device) or jax.default_backend())


def to_host(tree: PyTree) -> PyTree:
    """NumPy arrays and scalars in place of JAX arrays."""
    return jax.tree.map(lambda leaf: np.array(leaf)[()], tree)


def deliver(tree: PyTree) -> PyTree:
    """A result as the caller expects it: NumPy if direct, JAX otherwise."""
    return to_host(tree) if is_direct() else tree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """A pytree of small arrays as one vector, since each transfer to the host has a fixed cost."""

    vector: Any
    structure: jax.tree_util.PyTreeDef = dataclasses.field(metadata={"static": True})
    leaves: Any = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: PyTree) -> "Packed":
        """Pack a tree, in float64."""
        leaves, structure = jax.tree.flatten(tree)
        vector = jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in leaves])
        return cls(vector, structure, tuple((leaf.size, leaf.shape, leaf.dtype) for leaf in leaves))

    def to_host(self) -> PyTree:
        """The tree again, as NumPy arrays and scalars."""
        vector, start, leaves = np.asarray(self.vector), 0, []
        for size, shape, dtype in self.leaves:
            leaves.append(vector[start : start + size].astype(dtype).reshape(shape)[()])
            start += size
        return self.structure.unflatten(leaves)


def array_module(*trees: PyTree) -> ModuleType:
    """NumPy, unless one of the trees holds a JAX array."""
    leaves = jax.tree.leaves(trees)
    return (
        jnp if any(type(x) is not np.ndarray and isinstance(x, jax.Array) for x in leaves) else np
    )


UNOPTIMISED = jax.make_user_context(False)
"""Whether the program being traced should be quick to compile rather than quick to run."""
