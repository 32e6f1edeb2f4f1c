"""A term's covariance matrix, from its sds and correlations or from a free Cholesky factor.

A user sees the sds and the correlations. They are poor coordinates to climb in: a correlation has
no meaning at an sd of 0, and nears 1 as a covariate's origin moves away. So a fit writes Z = Q R,
with Q orthonormal, and moves the entries of a lower triangular L, where R S R' = L L'. They have no
bounds, and fill the same places: the diagonal first. Only a constraint on a term's own parameters
makes the fit move those.
"""

import itertools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.likelihood.model import Model
from jaxmle.numerics import tolerances
from jaxmle.numerics.linalg import gram, invert_upper, matmul


def term_places(model: Model) -> list[slice]:
    """Where each term's parameters lie among the flat ones."""
    counts = [term.size * (term.size + 1) // 2 for term in model.random]
    ends = itertools.accumulate(counts, initial=model.predictors.size - sum(counts))
    return [slice(*pair) for pair in itertools.pairwise(ends)]


def marks_smooths(model: Model) -> np.ndarray:
    """The flat parameters that are smooths' sds."""
    marks = np.zeros(model.predictors.size, bool)
    for term, place in zip(model.random, term_places(model), strict=True):
        marks[place] = term.is_smooth
    return marks


def pairs_of(size: int) -> list[tuple[int, int]]:
    """The row and the column of each of a term's parameters, in a lower triangle."""
    return [(i, i) for i in range(size)] + [
        (j, i) for i, j in itertools.combinations(range(size), 2)
    ]


def _lower(entries: Array, size: int) -> Array:
    named, zero = dict(zip(pairs_of(size), entries, strict=True)), jnp.zeros_like(entries[0])
    return jnp.array([[named.get((i, j), zero) for j in range(size)] for i in range(size)])


def _entries(lower: Array) -> Array:
    return jnp.stack([lower[pair] for pair in pairs_of(len(lower))])


def _root(x: Array) -> Array:
    """The square root, with a slope of 0 at 0."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1.0)), 0 * x)


def singular_cholesky(matrix: list[list[Array]], floor: float) -> Array:
    """The factor of a matrix that may be singular. A pivot below the floor takes that value."""
    size = len(matrix)
    rows: dict[tuple[int, int], Array] = {}
    for j in range(size):
        for i in range(j, size):
            rest = matrix[i][j] - sum(rows[i, k] * rows[j, k] for k in range(j))
            if i == j:
                raised = rest + jax.lax.stop_gradient(jnp.maximum(floor - rest, 0.0))
                is_possible = rest >= -tolerances.SHORT_STEP(rest) * matrix[j][j]
                rows[j, j] = _root(jnp.where(is_possible, raised, jnp.nan))
            else:
                rows[i, j] = rest / jnp.where(rows[j, j] == 0, jnp.inf, rows[j, j])
    return _lower(jnp.stack([rows[pair] for pair in pairs_of(size)]), size)


def natural_factor(entries: Array, size: int, is_smooth: bool = True) -> Array:
    """F with F F' = S, from the sds and the correlations; NaN if they describe no matrix.

    At a correlation of 1 the factor has an infinite slope, though the likelihood does not. If it
    `is_smooth`, the factor is taken just inside.
    """
    if size == 1:
        return entries[:, None]
    given, one = _lower(entries, size), jnp.ones_like(entries[0])
    correlations = [[one if i == j else given[i, j] for j in range(size)] for i in range(size)]
    floor = tolerances.POOR_PIVOT(entries) if is_smooth else 0.0
    return entries[:size, None] * singular_cholesky(correlations, floor)


def orthonormalised(Z: Array, mass: Array, targets: tuple[str, ...]) -> tuple[Array, Array]:
    """Q and R, by modified Gram-Schmidt in the mean over the rows. R has no derivative.

    Columns that have different `targets` are in different predictors, and so orthogonal already.
    """
    size, shares, columns = Z.shape[1], mass / jnp.sum(mass), list(Z.T)
    upper = [[jnp.zeros((), Z.dtype)] * size for _ in range(size)]
    for j in range(size):
        length = jnp.sqrt(jax.lax.stop_gradient(matmul(shares, columns[j] ** 2)))
        upper[j][j] = jnp.where(length > 0, length, 1.0)
        columns[j] = columns[j] / upper[j][j]
        for k in (k for k in range(j + 1, size) if targets[k] == targets[j]):
            upper[j][k] = jax.lax.stop_gradient(matmul(shares, columns[j] * columns[k]))
            columns[k] = columns[k] - upper[j][k] * columns[j]
    return jnp.stack(columns, axis=1), jnp.array(upper)


@dataclass(frozen=True, eq=False)
class Chart:
    """The coordinates of one term that has several effects.

    Attributes:
        place: Where its entries lie among the flat parameters.
        Q: The orthonormal columns of its design, with `R`.
        is_natural: Whether the entries are the sds and the correlations, and not those of L.
    """

    place: slice
    Q: Array
    R: Array
    is_natural: Array | bool

    def _harmless(self, entries: Array, is_used: Array | bool) -> Array:
        """The entries, or the identity's where the other kind is meant, so that nothing is NaN."""
        identity = np.arange(len(entries)) < len(self.R)
        return jnp.where(is_used, entries, jnp.asarray(identity, entries.dtype))

    def factor(self, flat: Array) -> Array:
        """The factor by which Q is multiplied."""
        entries, size = flat[self.place], len(self.R)
        if self.is_natural is False:
            return _lower(entries, size)
        natural = natural_factor(self._harmless(entries, self.is_natural), size)
        return jnp.where(self.is_natural, matmul(self.R, natural), _lower(entries, size))

    def as_natural(self, entries: Array) -> Array:
        """The sds and correlations from the entries of L. Beside an sd of 0, the latter is 0."""
        size = len(self.R)
        matrix = gram(matmul(invert_upper(self.R), _lower(entries, size)))
        sds = _root(jnp.diagonal(matrix))
        divisors = jnp.where(sds > 0, sds, jnp.inf)
        correlations = jnp.clip(_entries(matrix / jnp.outer(divisors, divisors))[size:], -1, 1)
        if size == 2:
            correlations = jnp.where(
                jnp.any(entries[:2] == 0), jnp.sign(correlations), correlations
            )
        return jnp.concatenate([sds, correlations])

    def reported(self, flat: Array) -> Array:
        """The flat parameters, with this term's sds and correlations in its place."""
        entries = flat[self.place]
        return flat.at[self.place].set(
            jnp.where(self.is_natural, entries, self.as_natural(entries))
        )

    def located(self, flat: Array) -> Array:
        """The inverse of `reported`."""
        entries, size = flat[self.place], len(self.R)
        matrix = gram(matmul(self.R, natural_factor(entries, size, False)))
        lower = _entries(singular_cholesky([list(row) for row in matrix], 0.0))
        is_noise = jnp.abs(lower) < 10 * tolerances.RIDGE_PIVOT(lower) * jnp.max(jnp.abs(lower))
        free = jnp.where(is_noise, 0.0, lower)
        return flat.at[self.place].set(jnp.where(self.is_natural, entries, free))

    def is_singular(self, flat: Array) -> Array:
        """Whether L has a 0 on its diagonal."""
        return ~jnp.asarray(self.is_natural) & jnp.any(flat[self.place][: len(self.R)] == 0)

    def meaningless(self, is_zero: Array) -> Array:
        """Marks among the flat parameters for the correlations with an sd that `is_zero`."""
        own, size = is_zero[self.place], len(self.R)
        marks = jnp.stack([(own[i] | own[j]) & (i != j) for i, j in pairs_of(size)])
        return jnp.zeros_like(is_zero).at[self.place].set(marks)
