"""Give a user's function the derivatives that JAX lacks, or say which are missing."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.tracing.interpreter import as_traced

_MISSING = {
    "igamma_grad_a": "the second derivative of gammainc or gammaincc in its first argument",
    "Betainc gradient": "the derivative of betainc in its first two arguments",
    "Reverse-mode differentiation does not work": "the reverse-mode derivative of a while_loop, or "
    "of a fori_loop with traced limits",
    "do not support JVP": "the derivative of a callback",
    "Differentiation rule for": "a first or second derivative of one of its operations",
}


def with_derivative_fixes(equation: Any, inputs: list[Any]) -> list[Any]:
    """An operation, in a form that has first and second derivatives in both modes."""
    if equation.primitive.name == "pow" and jnp.result_type(inputs[0]).kind == "f":
        return [_power(*inputs)]
    if equation.primitive.name == "custom_vjp_call":
        return list(_with_forward_mode(lambda *inputs: as_traced(equation, list(inputs)))(*inputs))
    return as_traced(equation, inputs)


def _power(base: Any, exponent: Any) -> Array:
    """At a base of 0 the slopes are huge but finite, so that a base that stays at 0 has none."""
    base = jnp.asarray(base)
    base, exponent = jnp.broadcast_arrays(base, jnp.asarray(exponent).astype(base.dtype))
    zero, held = base == 0, jax.lax.stop_gradient(exponent)
    nudged = jnp.where(zero, base + float(jnp.finfo(base.dtype).eps) ** 2, base)
    power = jax.lax.pow(nudged, jnp.where(zero, jnp.maximum(held, 0.0), exponent))
    exact = jnp.where(held < 0, jnp.inf, (held == 0).astype(base.dtype))
    return jnp.where(zero, exact + (power - jax.lax.stop_gradient(power)), power)


def _with_forward_mode(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that has only reverse mode, as `odeint` does, with forward mode by Jacobians."""
    forward = jax.custom_jvp(function)

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        zero = jax.custom_derivatives.SymbolicZero
        moving = tuple(i for i, tangent in enumerate(tangents) if not isinstance(tangent, zero))
        jacobians = _with_forward_mode(jax.jacrev(function, moving))(*primals)

        def change(value: Any, slopes: tuple[Array, ...]) -> Any:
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
