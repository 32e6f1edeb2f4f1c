"""Give a user's function the derivatives that JAX lacks, or say which are missing."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.tracing.batching import batched_like
from jaxmle.tracing.interpreter import as_traced, interpret
from jaxmle.tracing.jaxprs import FORWARD_RULE, REVERSE_RULE, Equation, kind, operation_name
from jaxmle.tracing.modes import PyTree, full_precision

_MISSING = {
    "igamma_grad_a": "the second derivative of gammainc or gammaincc in its first argument",
    "Betainc gradient": "the derivative of betainc in its first two arguments",
    "Reverse-mode differentiation does not work": "the reverse-mode derivative of a while_loop, or "
    "of a fori_loop with traced limits",
    "do not support JVP": "the derivative of a callback",
    "Differentiation rule for": "a first or second derivative of one of its operations",
}


def with_derivative_fixes(equation: Equation, inputs: list[Any]) -> list[Array]:
    """An operation, in a form that has first and second derivatives in both modes."""
    if kind(equation) == "pow" and jnp.result_type(inputs[0]).kind == "f":
        return [_power(*inputs)]
    if kind(equation) == REVERSE_RULE:
        return list(_with_forward_mode(lambda *inputs: as_traced(equation, list(inputs)))(*inputs))
    if operation_name(equation) == FORWARD_RULE:
        return list(_with_exact_rule(lambda *inputs: as_traced(equation, list(inputs)))(*inputs))
    return as_traced(equation, inputs)


def _with_exact_rule(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function with a user's derivative rule, whose products keep full precision.

    JAX traces a rule only when it is needed, which may be in a `grad` outside our program.
    """
    exact = jax.custom_jvp(function)

    def derivative(
        primals: tuple[Array, ...], moving: dict[int, Array]
    ) -> tuple[list[Array], list[Array]]:
        def of_moving(values: dict[int, Array]) -> list[Array]:
            return function(*(values.get(i, value) for i, value in enumerate(primals)))

        return jax.jvp(of_moving, ({i: primals[i] for i in moving},), (moving,))

    def rule(
        primals: tuple[Array, ...], tangents: tuple[object, ...]
    ) -> tuple[list[Array], list[Array]]:
        zero = jax.custom_derivatives.SymbolicZero
        given = primals, {i: own for i, own in enumerate(tangents) if not isinstance(own, zero)}
        with full_precision():
            closed, shapes = jax.make_jaxpr(derivative, return_shape=True)(*given)
        results = interpret(closed, jax.tree.leaves(given), with_derivative_fixes)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    exact.defjvp(rule, symbolic_zeros=True)
    return exact


def _power(base: Any, exponent: Array) -> Array:
    """base ** exponent, whose derivatives at a base of 0 are finite.

    So a base that stays at 0, as a dose of 0 does, contributes none. An infinite first derivative
    becomes a large one, which shows the way. An infinite second derivative becomes 0: a large one
    would shrink the Newton decrement, and make any point look like a maximum.
    """
    base = jnp.asarray(base)
    base, exponent = jnp.broadcast_arrays(base, jnp.asarray(exponent).astype(base.dtype))
    zero, held = base == 0, jax.lax.stop_gradient(exponent)
    power = jax.lax.pow(jnp.where(zero, 1.0, base), exponent)
    value = jnp.where(held < 0, jnp.inf, (held == 0).astype(base.dtype))
    steep = jax.lax.pow(jnp.full_like(held, jnp.finfo(base.dtype).eps), jnp.clip(held, 0, 1) - 1)
    first = jnp.where((held > 0) & (held <= 1), held * steep, 0.0)
    near = jnp.where(zero, base, 0.0)
    return jnp.where(zero, value + near * (first + jnp.where(held == 2, near, 0.0)), power)


def _with_forward_mode(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that has only reverse mode, as `odeint` does, with forward mode by Jacobians."""

    @jax.custom_jvp
    def forward(*inputs: Array) -> list[PyTree]:
        with full_precision():  # a user's backward rule is traced only here
            values = function(*inputs)
        # JAX takes a rule's results to be batched as the function's are, even a constant Jacobian.
        floats = [value for value in map(jnp.asarray, inputs) if value.dtype.kind == "f"]
        return functools.reduce(lambda tree, value: batched_like(value, tree), floats, values)

    def rule(
        primals: tuple[Array, ...], tangents: tuple[Array, ...]
    ) -> tuple[list[PyTree], list[PyTree]]:
        zero = jax.custom_derivatives.SymbolicZero
        moving = tuple(i for i, tangent in enumerate(tangents) if not isinstance(tangent, zero))
        jacobians = _with_forward_mode(jax.jacrev(function, moving))(*primals)

        def change(value: Array, slopes: tuple[Array, ...]) -> Any:
            return sum(
                jnp.tensordot(slope, tangents[i], tangents[i].ndim, precision="highest")
                for i, slope in zip(moving, slopes, strict=True)
            )

        values = forward(*primals)
        return values, jax.tree.map(change, values, jacobians)

    forward.defjvp(rule, symbolic_zeros=True)
    return forward


@contextlib.contextmanager
def explaining_missing_derivatives() -> Iterator[None]:
    """Restate JAX's complaint that it cannot differentiate something."""
    try:
        yield
    except (NotImplementedError, ValueError) as error:
        missing = next((words for sign, words in _MISSING.items() if sign in str(error)), None)
        if missing is None:
            raise
        raise ValueError(
            f"the fit needs {missing}, which JAX does not have ({str(error).splitlines()[0]}). "
            "Hold that parameter fixed, rewrite the function, or give it a jax.custom_jvp"
        ) from None
