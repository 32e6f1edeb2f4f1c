"""Catch an index that is out of range, which JAX would clamp without a word."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from jaxmle.tracing.interpreter import as_traced, interpret
from jaxmle.tracing.jaxprs import ALL_BODIES, Atom, Equation, Jaxpr, equations, kind
from jaxmle.tracing.modes import Numbers, PyTree

_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "lt": operator.lt,
    "add": operator.add,
    "select_n": lambda which, *cases: cases[int(which)],
    "convert_element_type": lambda value: value,
}


UNKNOWN_INDEX = -1  # for one inside a loop; -1 itself is never out of range
STRAY_INDEX = "{number} is out of range in row {row}; check the length of start, and X"


class IndexOutOfRange(IndexError, ValueError):
    """A user's function reads past the end of an array."""


def require_indices_in_range(closed: Jaxpr) -> None:
    """Raise if an index that is written in the function is out of range."""
    known: dict[Any, Any] = {}

    def value(atom: Atom) -> Any:
        if not isinstance(atom, Literal):
            return known.get(atom)
        value = np.asarray(atom.val)
        return int(value) if value.shape == () and value.dtype.kind in "iu" else None

    for equation in equations(closed):
        name, inputs = kind(equation), [value(atom) for atom in equation.invars]
        if name in _ARITHMETIC and None not in inputs:
            known[equation.outvars[0]] = _ARITHMETIC[name](*inputs)
        elif name == "dynamic_slice":
            shape, sizes = equation.invars[0].aval.shape, equation.params["slice_sizes"]
            for index, length, size in zip(inputs[1:], shape, sizes, strict=True):
                if index is not None and size == 1 and not 0 <= index < length:
                    raise IndexOutOfRange(
                        f"index {index if index >= 0 else index - length} is out of range for an "
                        f"array of shape {shape}; check the length of start and the columns of X"
                    )


def stray_index(function: Callable[..., Array], *arguments: PyTree) -> Array | None:
    """For each result, a computed index that is out of range and affects it, or else 0.

    It is None if the function computes no index. A clamped value that is masked does no harm.
    """
    closed = jax.make_jaxpr(function)(*arguments)
    if not any(map(_clamps, equations(closed))):
        return None

    def disturbed(equation: Equation, inputs: list[Numbers]) -> list[Array]:
        """What is read out of range moves by 1."""
        outputs = as_traced(equation, inputs)
        if not _clamps(equation):
            return outputs
        stray = _read_strays(equation, inputs)
        if any(equation is own for own in closed.eqns):
            strays.append(stray.ravel()[jnp.argmax(stray.ravel() != 0)])
        return [outputs[0] + (stray != 0).astype(outputs[0].dtype)]

    strays: list[Array] = []
    (moved,) = interpret(closed, jax.tree.leaves(arguments), disturbed, enter=ALL_BODIES)
    (plain,) = interpret(closed, jax.tree.leaves(arguments), as_traced)
    index = jnp.asarray(UNKNOWN_INDEX, jnp.int32)
    for stray in strays:
        index = jnp.where(stray != 0, stray, index)
    # Compiled code may round the two differently.
    return jnp.where(jnp.abs(moved - plain) > 1e-4 * jnp.abs(plain), index, 0)


def _clamps(equation: Equation) -> bool:
    name, settings = kind(equation), equation.params
    if name == "gather":
        return settings["mode"] == jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS
    return name == "dynamic_slice" and 1 in settings["slice_sizes"]


def _read_strays(equation: Equation, inputs: list[Numbers]) -> Array:
    """In the shape of what is read: the index where it is out of range, and otherwise 0."""
    shape, sizes = jnp.shape(inputs[0]), equation.params["slice_sizes"]
    output = equation.outvars[0].aval.shape
    if kind(equation) == "dynamic_slice":
        indices, kept = dict(enumerate(inputs[1:])), []
    else:
        numbers = equation.params["dimension_numbers"]
        indices = {axis: inputs[1][..., i] for i, axis in enumerate(numbers.start_index_map)}
        kept = [axis for axis in range(len(output)) if axis not in numbers.offset_dims]
    stray = jnp.zeros([output[axis] for axis in kept], jnp.int32)
    for axis, index in indices.items():
        if sizes[axis] == 1:
            index = jnp.asarray(index).astype(jnp.int32)
            stray = jnp.where(index >= shape[axis], index, stray)
            stray = jnp.where(index < 0, index - shape[axis], stray)
    return jax.lax.broadcast_in_dim(stray, output, kept)
