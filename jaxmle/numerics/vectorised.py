"""Logarithms, the sigmoid and the log-factorial in plain arithmetic.

On a CPU, XLA's float64 `log` is a library call for each element, which also keeps the loop around
it from using vector instructions, and its `lgamma` makes several. These are nearly as accurate, and
two to twenty times faster in a batch. A small direct call keeps XLA's, which compile sooner.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.tracing.batching import by_platform
from jaxmle.tracing.modes import UNOPTIMISED

_LOG_2 = math.log(2)
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


def _instead_of(native: Callable[[Array], Array]) -> Callable[..., Callable[[Array], Array]]:
    """Use the decorated function where XLA's own is slow: in float64 on a CPU."""

    def decorate(ours: Callable[[Array], Array]) -> Callable[[Array], Array]:
        @jax.jit
        @functools.wraps(ours)
        def either(x: Array) -> Array:
            if x.dtype != jnp.float64 or UNOPTIMISED.value:
                return native(x)
            return by_platform(lambda: ours(x), lambda: native(x))

        return either

    return decorate


def log1p_near(x: Array, most: float = 1.0) -> Array:
    """log(1 + x), for |log(1 + x)| up to log(1 + most)."""
    return jnp.log1p(x) if UNOPTIMISED.value else log1p_ratio_near(x, most) * x


@functools.partial(jax.jit, static_argnums=1)
def log1p_ratio_near(x: Array, most: float) -> Array:
    """log(1 + x) / x in the same range, from the series of 2 atanh(x / (2 + x))."""
    inverse = 1 / (2 + x)
    s = x * inverse
    count = math.ceil(math.log(jnp.finfo(x.dtype).eps) / (2 * math.log(most / (2 + most)))) - 1
    return polynomial(tuple(2 / (2 * k + 1) for k in range(count)), s * s) * inverse


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """From the constant up, by Estrin's scheme, whose multiplications do not wait on each other."""
    terms: list[Any] = list(coefficients)
    while len(terms) > 1:
        last = terms[len(terms) // 2 * 2 :]
        terms = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)] + last
        x = x * x
    return terms[0] if len(coefficients) > 1 else jnp.full_like(x, sum(coefficients))


@polynomial.defjvp
def _polynomial_jvp(
    coefficients: tuple[float, ...], primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    lowered = tuple(k * term for k, term in enumerate(coefficients))[1:]
    return polynomial(coefficients, *primals), tangents[0] * polynomial(lowered, *primals)


@jax.custom_jvp
@_instead_of(jnp.log)
def log(x: Array) -> Array:
    """log x."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    fraction = jax.lax.bitcast_convert_type(bits - (exponent << 52), x.dtype)
    # JAX can lose a custom rule inside a loop that it differentiates twice, so the bits need a
    # slope.
    slope = jax.lax.bitcast_convert_type((1023 - jnp.minimum(exponent, 1022)) << 52, x.dtype)
    fraction += (x - jax.lax.stop_gradient(x)) * slope
    value = log1p_near(fraction - 1, 0.42) + exponent.astype(jnp.int32).astype(x.dtype) * _LOG_2
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, special)


@jax.custom_jvp
def log1p(x: Array) -> Array:
    """log(1 + x), for x that is finite and above -1."""
    if UNOPTIMISED.value:
        return jnp.log1p(x)
    return jnp.where(jnp.abs(x) < 0.25, log1p_near(x, 0.34), log(1 + x))


@jax.custom_jvp
@_instead_of(jax.nn.sigmoid)
def sigmoid(x: Array) -> Array:
    """1 / (1 + exp(-x)), to a relative error of about (5 + |x|) eps, and at least 2^-1000.

    XLA's own divides twice. Here exp is 2^k times a Pade fraction, which shares the one division.
    """
    power = jnp.clip(x * (-1 / _LOG_2), -1000.0, 1000.0)
    whole = jax.lax.round(power, jax.lax.RoundingMethod.TO_NEAREST_EVEN)
    # Adding 2^52 moves a whole number into the low bits, from where it shifts into the exponent.
    bits = jax.lax.bitcast_convert_type(whole + (2.0**52 + 1023), jnp.int64) << 52
    rest = power - whole
    square = rest * rest
    even = 1 + square * (_LOG_2**2 / 9 + square * (_LOG_2**4 / 1008))
    odd = rest * (_LOG_2 / 2 + square * (_LOG_2**3 / 72 + square * (_LOG_2**5 / 30240)))
    below = even - odd
    return below / (below + jax.lax.bitcast_convert_type(bits, x.dtype) * (even + odd))


def stirling_series(inverse: Array) -> Array:
    """log Gamma(x) less Stirling's approximation, from 1 / x, for x of at least 8."""
    return polynomial(_STIRLING, inverse * inverse) * inverse


@_instead_of(lambda x: jax.lax.lgamma(x + 1))
def _stirling(x: Array) -> Array:
    """log Gamma(x + 1) by Stirling's series, after raising x to 8 or more."""
    raised = jnp.where(x < 8, x + 8, x)
    passed = jnp.where(x < 8, math.prod(x + k for k in range(1, 9)), 1.0)
    value = (raised + 0.5) * log(raised) - raised + 0.5 * math.log(2 * math.pi)
    value += stirling_series(1 / raised)
    return jnp.where((x == 0) | (x == 1), 0.0, value - log(passed))  # exact at 0 and 1


@jax.custom_jvp
def log_factorial(x: Array) -> Array:
    """log Gamma(x + 1), for x from 0 up."""
    return _stirling(x)


log_factorial.defjvps(lambda tangent, _, x: tangent * jax.lax.digamma(x + 1))
sigmoid.defjvps(lambda tangent, p, x: tangent * p * sigmoid(-x))
log.defjvps(lambda tangent, _, x: tangent / x)
log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))
