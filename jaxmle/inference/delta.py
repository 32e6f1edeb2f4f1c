"""The delta method."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmle.fitting.result import Fit
from jaxmle.numerics.linalg import matmul
from jaxmle.tracing.modes import PyTree, deliver, full_precision, precision


class Estimate(NamedTuple):
    """A value and its standard error, of the same shape."""

    value: PyTree
    stderr: PyTree


def delta(g: Callable[[PyTree], PyTree], fit: Fit) -> Estimate:
    """`g(fit.params)` and its standard error, sqrt(g' cov g), where g is a JAX function.

    The probability that a Weibull lifetime exceeds 5:

    >>> import jaxmle as jm
    >>> fit = jm.fit(jm.Weibull(), jm.Data([2.0, 3.5, 4.1, 6.0, 7.7]))
    >>> survival = delta(lambda p: jnp.exp(-((5 / p[0]) ** p[1])), fit)
    >>> print(f"{survival.value:.3f} {survival.stderr:.3f}")
    0.417 0.179
    """
    if np.ndim(fit.cov) != 2:
        raise ValueError("delta takes one fit; use jax.vmap for a batch")
    with precision(), full_precision():
        flat, unravel = ravel_pytree(jax.tree.map(jnp.asarray, fit.params))
        cov = jnp.asarray(fit.cov, flat.dtype)

        def of_flat(flat: jax.Array) -> tuple[Array, Array]:
            value = g(unravel(flat))
            return value, value

        def stderr(slopes: jax.Array) -> jax.Array:
            # A parameter with no variance of its own, as on a bound, matters only if g uses it.
            unknown = jnp.isnan(jnp.diagonal(cov))
            variance = jnp.sum(matmul(slopes, jnp.where(jnp.isnan(cov), 0.0, cov)) * slopes, -1)
            lost = jnp.any((slopes != 0) & jnp.broadcast_to(unknown, slopes.shape), axis=-1)
            return jnp.where(lost, jnp.nan, jnp.sqrt(variance))

        slopes, value = jax.jacfwd(of_flat, has_aux=True)(flat)
        return deliver(Estimate(value, jax.tree.map(stderr, slopes)))
