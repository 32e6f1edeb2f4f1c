"""Degrees of freedom: of one contrast's t, and of the denominator of several contrasts' F."""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmle.likelihood import categories
from jaxmle.likelihood.model import Model
from jaxmle.numerics.linalg import matmul
from jaxmle.spec.data import Data, row_weights
from jaxmle.tracing.modes import Numbers, array_module

MOST_DF = 1e8
"""Stands for infinity, which the tail areas cannot take."""


class Fixed(NamedTuple):
    """The same degrees of freedom for every contrast. None means infinitely many, and so z."""

    number: Any = None

    def of(self, contrasts: np.ndarray) -> Any:
        """For each contrast of the flat parameters, along the last axis."""
        return self.number

    def joint(self, contrasts: Numbers, rank: ArrayLike) -> Any:
        """For the F test of all these contrasts, of which `rank` are independent."""
        return self.number

    def among(self, places: np.ndarray) -> Self:
        """For a fit with only these parameters."""
        return self


class Satterthwaite(NamedTuple):
    """Degrees of freedom 2 v^2 / Var(v) for a contrast whose variance is v (Satterthwaite 1946).

    Attributes:
        transform: T, where the covariance of the parameters is T V T' and V is `cov`.
        slopes: The change in V along one standard error of each of some uncorrelated combinations
            of the variance parameters.
    """

    transform: Array
    cov: Array
    slopes: Array

    def of(self, contrasts: np.ndarray) -> Any:
        """For each contrast of the flat parameters, along the last axis."""
        return self._of_rows(matmul(contrasts, self.transform))

    def _of_rows(self, rows: Numbers) -> Numbers:
        xp, flat = array_module(self, rows), rows.reshape(-1, rows.shape[-1])
        variance = xp.sum(matmul(flat, self.cov) * flat, axis=1)
        changes = xp.sum(matmul(flat[None], self.slopes) * flat[None], axis=2)
        shares = xp.sum((changes / xp.where(variance > 0, variance, 1.0)[None]) ** 2, axis=0)
        return (2 / xp.maximum(shares, 2 / MOST_DF)).reshape(rows.shape[:-1])

    def joint(self, contrasts: Numbers, rank: ArrayLike) -> Any:
        """As in lmerTest (Fai and Cornelius 1996): it matches the mean of F, if that exists."""
        xp, rows = array_module(self, contrasts), matmul(contrasts, self.transform)
        vectors = xp.linalg.eigh(xp.nan_to_num(matmul(matmul(rows, self.cov), rows.T)))[1]
        each = self._of_rows(matmul(vectors.T, rows))
        is_used = xp.arange(len(rows), dtype=each.dtype) >= len(rows) - rank
        mean = xp.sum(xp.where(is_used & (each > 2), each / xp.maximum(each - 2, 1e-12), 0.0))
        pooled = 2 * mean / xp.maximum(mean - rank, 1 / MOST_DF)
        least = xp.min(xp.where(is_used, each, MOST_DF))
        are_equal = xp.all(~is_used | (each < least * (1 + 1e-4)))
        return xp.where(are_equal, least, xp.where(least > 2, pooled, 2.0))

    def among(self, places: np.ndarray) -> "Satterthwaite":
        """For a fit with only these parameters."""
        square = np.ix_(places, places)
        return Satterthwaite(self.transform[square], self.cov[square], self.slopes[:, *square])


DegreesOfFreedom = Fixed | Satterthwaite


def free_responses(model: Model, data: Data) -> Array:
    """How many of the responses, or of their counts by category, are free to vary."""
    rows = jnp.where(model.family.size(data) > 0, row_weights(data), 0.0)
    of_row = functools.partial(categories.degrees_of_freedom, model)
    return jnp.sum(rows * jax.vmap(of_row)(data) if model.categories else rows)


def left_over(responses: Array, estimated: Array) -> Array:
    """The responses less the marked parameters, or NaN if that leaves none."""
    left = responses - jnp.sum(estimated, dtype=responses.dtype)
    return jnp.where(left > 0, left, jnp.nan)
