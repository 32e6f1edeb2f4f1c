"""Logarithms in plain arithmetic.

On a CPU, XLA's float64 `log` is a library call for each element, which also keeps the loop around
it from using vector instructions. These are as accurate, and several times faster in a batch.
"""

import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


@functools.partial(jax.jit, static_argnums=1)
def log1p_near(x: Array, most: float = 1.0) -> Array:
    """log(1 + x) as the series of 2 atanh(x / (2 + x)), for |log(1 + x)| up to log(1 + most)."""
    s = x / (2 + x)
    count = math.ceil(math.log(jnp.finfo(x.dtype).eps) / (2 * math.log(most / (2 + most)))) - 1
    terms: list[Any] = [2 / (2 * k + 1) for k in range(count)]
    power = s * s
    while len(terms) > 1:  # Estrin's scheme, whose multiplications do not wait for each other
        pairs = itertools.zip_longest(terms[::2], terms[1::2], fillvalue=0.0)
        terms, power = [low + high * power for low, high in pairs], power * power
    return terms[0] * s


@jax.custom_jvp
@jax.jit
def log(x: Array) -> Array:
    """log x."""
    if x.dtype != jnp.float64 or jax.default_backend() != "cpu":
        return jnp.log(x)
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    fraction = jax.lax.bitcast_convert_type(bits - (exponent << 52), x.dtype)
    value = log1p_near(fraction - 1, 0.42) + exponent.astype(jnp.int32).astype(x.dtype) * math.log(
        2
    )
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, special)


@jax.custom_jvp
def log1p(x: Array) -> Array:
    """log(1 + x), for x that is finite and above -1."""
    return jnp.where(jnp.abs(x) < 0.25, log1p_near(x, 0.34), log(1 + x))


log.defjvps(lambda tangent, _, x: tangent / x)
log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))
