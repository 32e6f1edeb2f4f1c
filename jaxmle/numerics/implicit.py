"""Keep derivatives out of an iteration, and attach the right ones to its result."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.numerics.linalg import matmul
from jaxmle.tracing.batching import any_in_batch, in_cache_sized_batches
from jaxmle.tracing.interpreter import closure_converted
from jaxmle.tracing.modes import PyTree


def undifferentiated(
    function: Callable[[], PyTree], wrap: Callable[..., Any] = lambda run: run
) -> PyTree:
    """`function()`, as a constant to differentiation, whatever it closes over."""
    run, captured = closure_converted(function)
    return wrap(run)(jax.lax.stop_gradient(captured))


def opaque(function: Callable[[], PyTree]) -> PyTree:
    """The same for a whole fit, a batch of which runs in pieces."""
    return undifferentiated(function, in_cache_sized_batches)


def push_forward(
    function: Callable[..., Any], inputs: Sequence[PyTree], tangents: Sequence[PyTree]
) -> PyTree:
    """The tangent of `function(inputs)`, skipping the inputs that are not perturbed."""
    zero = jax.custom_derivatives.SymbolicZero
    moving = {i: tangent for i, tangent in enumerate(tangents) if not isinstance(tangent, zero)}

    def of_moving(values: dict[int, Array]) -> PyTree:
        return function([values.get(i, value) for i, value in enumerate(inputs)])

    return jax.jvp(of_moving, ({i: inputs[i] for i in moving},), (moving,))[1]


def with_derivative(
    value: PyTree, function: Callable[[], PyTree], valid: Array, spoils: bool = False
) -> PyTree:
    """`value`, with the derivatives of `function()`, which must equal it and runs only for them.

    Where not `valid` the derivatives are zero, and no NaN reaches an input shared by a batch. If it
    `spoils`, they are NaN there instead.
    """
    run, captured = closure_converted(function)
    captured = [x if isinstance(x, Array) else jnp.asarray(x) for x in captured]

    def differentiable(inputs: Sequence[Array], valid: Array) -> PyTree:
        if spoils:
            return jax.tree.map(
                lambda x: x * jnp.where(valid, 1.0, jnp.nan).astype(x.dtype), run(inputs)
            )
        # Guarding an input by each member's own flag would give each a copy of what they share.
        inputs = _guarded(list(inputs), any_in_batch(valid))
        return _guarded(run(_borrowed(inputs, valid)), valid)

    @jax.custom_jvp
    def attached(value: PyTree, valid: Array, inputs: list[Array]) -> PyTree:
        return value

    def rule(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> tuple[PyTree, PyTree]:
        _, valid, inputs = primals
        tangent = push_forward(lambda moved: differentiable(moved, valid), inputs, tangents[2])
        return attached(*primals), tangent

    attached.defjvp(rule, symbolic_zeros=True)
    return attached(value, valid, captured)


@jax.custom_batching.custom_vmap
def _from_a_valid_member(inputs: list[Array], valid: Array) -> list[Array]:
    return inputs


@_from_a_valid_member.def_vmap
def _borrow(
    count: int, in_batched: list[PyTree], inputs: list[Array], valid: Array
) -> tuple[list[Array], list[bool]]:
    if not in_batched[1]:
        return _from_a_valid_member(inputs, valid), in_batched[0]
    is_donor = valid & (jnp.cumsum(valid, dtype=jnp.int32) == 1)

    def replaced(values: Array) -> Array:
        own, donor = (jax.lax.broadcast_in_dim(f, values.shape, (0,)) for f in (valid, is_donor))
        donated = jnp.sum(jnp.where(donor, values, np.zeros((), values.dtype)), axis=0)
        return jnp.where(own, values, donated.astype(values.dtype)[None])

    pairs = zip(inputs, in_batched[0], strict=True)
    inputs = [replaced(x) if is_own and _axes(x) == _axes(valid) else x for x, is_own in pairs]
    return _from_a_valid_member(inputs, jnp.any(valid)), in_batched[0]


@jax.custom_jvp
def _borrowed(inputs: list[Array], valid: Array) -> list[Array]:
    """In a batch, a member that is not valid takes the inputs of one that is, to make no NaN."""
    return _from_a_valid_member(inputs, valid)


@functools.partial(_borrowed.defjvp, symbolic_zeros=True)
def _borrowed_jvp(primals: tuple[PyTree, ...], tangents: PyTree) -> tuple[PyTree, PyTree]:
    return _borrowed(*primals), tangents[0]


def _axes(value: Array) -> frozenset[Any]:
    return frozenset(jax.typeof(value).manual_axis_type.varying)


def _guarded(values: PyTree, valid: Array) -> PyTree:
    """The same values, through which derivatives pass only if `valid`."""

    def guard(value: Array) -> Array:
        # Inside a `shard_map`, a value that is the same on every device must stay so.
        if not jnp.issubdtype(value.dtype, jnp.inexact) or _axes(value) < _axes(valid):
            return value
        return jnp.where(valid, value, jax.lax.stop_gradient(value))

    return jax.tree.map(guard, values)


def implicit_root(
    residual: Callable[[Array], Array], inverse_slope: Callable[[Array], Array], root: Array
) -> Array:
    """`root`, with the derivatives that keep `residual(root) = 0`, to any order.

    `inverse_slope(x)` is the inverse of minus the Jacobian of the residual. By the implicit
    function theorem, the root moves by that matrix times the change in the residual. For separate
    equations it may be the diagonal alone.
    """
    run_residual, residual_inputs = closure_converted(residual, root)
    run_inverse, inverse_inputs = closure_converted(inverse_slope, root)

    @jax.custom_jvp
    def solved(root: Array, residual_inputs: list[Array], inverse_inputs: list[Array]) -> Array:
        return root

    def rule(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> tuple[Array, Array]:
        x = solved(*primals)
        change = push_forward(lambda moved: run_residual(moved, x), primals[1], tangents[1])
        inverse = run_inverse(primals[2], x)
        return x, matmul(inverse, change) if inverse.ndim > 1 else inverse * change

    solved.defjvp(rule, symbolic_zeros=True)
    return solved(root, residual_inputs, inverse_inputs)
