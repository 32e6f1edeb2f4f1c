"""The matrix H = I + A'WA of all the random effects: its factor, its inverse and its determinant.

A row has a few effects: those of its group in the largest factor, and then the others. The groups
of the largest factor make small blocks on the diagonal of H, which are eliminated together. The
other effects are left in one dense Schur complement, as in MixedModels.jl.

Arrays have their short axes first and their rows or groups last, and sums over a short axis are
written out. XLA then makes one vector loop of what would be many small reductions.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.numerics.linalg import diagonal, gram, inverse_root, matmul, raised_cholesky
from jaxmle.tracing.batching import where_needed

LEAST_PIVOT = 1e-3
"""The prior alone gives each effect a curvature of 1."""


def dot(left: Array, right: Array) -> Array:
    """The sum of products over a short first axis."""
    return functools.reduce(jnp.add, map(jnp.multiply, left, right))


def transposed_times(left: Array, right: Array) -> Array:
    """L'R, for small matrices along the last axis."""
    return dot(left[:, :, None], right[:, None])


def outer(vectors: Array, weights: Array) -> Array:
    """Each row's W a a'."""
    return (vectors * weights[None])[:, None] * vectors[None]


class Effects(NamedTuple):
    """A value for each effect: of the largest factor by group, and of the others in one vector."""

    largest: Array
    others: Array

    def plus(self, step: Self) -> "Effects":
        return Effects(self.largest + step.largest, self.others + step.others)

    def times(self, factor: float) -> "Effects":
        return Effects(self.largest * factor, self.others * factor)

    def dot(self, other: Self) -> Array:
        return jnp.sum(self.largest * other.largest) + jnp.sum(self.others * other.others)


@dataclass(frozen=True, eq=False)
class Incidence:
    """Which effects each row has.

    Attributes:
        numbers: Each row's group in the largest factor, which has `groups` of `size` effects.
        places: Where a row's other effects lie among all `count` of them.
        is_nested: Whether the rows of a group all have the same other effects.
    """

    numbers: Array
    places: Array
    size: int
    groups: int
    count: int
    is_nested: bool

    def at_rows(self, u: Effects) -> Array:
        """Each row's effects."""
        largest = u.largest[:, self.numbers]
        return jnp.concatenate([largest, u.others[self.places]]) if self.count else largest

    def summed(self, values: Array) -> Effects:
        """For each effect, the sum of its rows' values."""
        others = jnp.zeros(self.count, values.dtype)
        return Effects(
            self.by_group(values[: self.size]),
            others.at[self.places].add(values[self.size :]) if self.count else others,
        )

    def by_group(self, values: Array) -> Array:
        """Sums over the last axis, by the groups of the largest factor."""
        zeros = jnp.zeros((*values.shape[:-1], self.groups), values.dtype)
        return zeros.at[..., self.numbers].add(values)

    def cross(self, values: Array) -> "Crossed | Nested":
        """Sums for each effect of the largest factor with each other one."""
        return (Nested if self.is_nested else Crossed).of(self, values)

    def among_others(self, values: Array) -> Array:
        """Sums for each pair of the other effects."""
        zeros = jnp.zeros((self.count, self.count), values.dtype)
        return zeros.at[self.places[:, None], self.places[None]].add(values)


class Crossed(NamedTuple):
    """A matrix C, with a row for each effect of the largest factor and a column for each other."""

    matrix: Array

    @classmethod
    def of(cls, rows: Incidence, values: Array) -> Self:
        zeros = jnp.zeros((rows.size, rows.groups, rows.count), values.dtype)
        return cls(zeros.at[_crossings(rows)].add(values))

    def times(self, others: Array) -> Array:
        """C v."""
        return matmul(self.matrix, others)

    def transposed_times(self, largest: Array, count: int) -> Array:
        """C'v."""
        return matmul(largest.ravel(), self.matrix.reshape(-1, count))

    def inner(self, other: Any, count: int) -> Array:
        """C'D."""
        # Kept apart, the transpose lets XLA use its faster matrix product.
        columns = jax.lax.optimization_barrier(self.matrix.reshape(-1, count).T)
        return matmul(columns, other.matrix.reshape(-1, count))

    def product_at(self, square: Array, rows: Incidence) -> Array:
        """For each of any rows, its entries in C M."""
        return matmul(self.matrix, square)[_crossings(rows)]

    def sandwich(self, square: Array) -> Array:
        """Each group's block on the diagonal of C M C'."""
        return jnp.sum(matmul(self.matrix, square)[:, None] * self.matrix[None], axis=-1)


def _crossings(rows: Incidence) -> tuple[Array, ...]:
    within = jnp.arange(rows.size, dtype=rows.numbers.dtype)
    return within[:, None, None], rows.numbers[None, None], rows.places[None]


class Nested(NamedTuple):
    """The same matrix, where each group has entries in only the few columns at its `places`."""

    entries: Array
    places: Array

    @classmethod
    def of(cls, rows: Incidence, values: Array) -> Self:
        places = jnp.zeros((len(rows.places), rows.groups), rows.places.dtype)
        places = places.at[:, rows.numbers].set(rows.places)
        is_nested = places[:, rows.numbers] == rows.places
        return cls(rows.by_group(jnp.where(is_nested[None], values, jnp.nan)), places)

    def times(self, others: Array) -> Array:
        return dot(self.entries.swapaxes(0, 1), others[self.places][:, None])

    def transposed_times(self, largest: Array, count: int) -> Array:
        zeros = jnp.zeros(count, largest.dtype)
        return zeros.at[self.places].add(dot(self.entries, largest[:, None]))

    def inner(self, other: Any, count: int) -> Array:
        zeros = jnp.zeros((count, count), self.entries.dtype)
        products = transposed_times(self.entries, other.entries)
        return zeros.at[self.places[:, None], self.places[None]].add(products)

    def product_at(self, square: Array, rows: Incidence) -> Array:
        own = square[self.places[:, None, rows.numbers], rows.places[None]]
        return transposed_times(self.entries.swapaxes(0, 1)[..., rows.numbers], own)

    def sandwich(self, square: Array) -> Array:
        own, turned = square[self.places[:, None], self.places[None]], self.entries.swapaxes(0, 1)
        return transposed_times(transposed_times(own, turned), turned)


class Elimination(NamedTuple):
    """H with its blocks eliminated.

    Attributes:
        roots: For each block, an R with R R' its inverse.
        log_determinants: Those of the blocks.
        cross: C, which is R' times each block's rows of H in the other effects.
        schur: S, the Schur complement.
    """

    roots: Array
    log_determinants: Array
    cross: Crossed | Nested
    schur: Array

    @classmethod
    def of(cls, rows: Incidence, products: Array) -> Self:
        """From each row's W a a'."""
        k, dtype = rows.size, products.dtype
        blocks = rows.by_group(products[:k, :k]) + jnp.eye(k, dtype=dtype)[:, :, None]
        floors = jnp.full(k, LEAST_PIVOT, dtype)
        roots, pivots = jax.vmap(inverse_root, (-1, None), -1)(blocks, floors)
        cross: Crossed | Nested = Crossed(jnp.zeros((k, rows.groups, 0), dtype))
        schur = jnp.eye(rows.count, dtype=dtype)
        if rows.count:
            cross = rows.cross(transposed_times(roots[..., rows.numbers], products[:k, k:]))
            schur += rows.among_others(products[k:, k:]) - cross.inner(cross, rows.count)
        return cls(roots, functools.reduce(jnp.add, jnp.log(pivots)), cross, schur)


class Factor(NamedTuple):
    """H ready to solve with: its elimination, and the Cholesky factor and log-determinant of S.

    If S is not positive definite, its diagonal is raised, and its log-determinant is NaN.
    """

    elimination: Elimination
    lower: Array
    log_determinant: Array

    @classmethod
    def of(cls, rows: Incidence, products: Array) -> Self:
        """From each row's W a a'."""
        elimination = Elimination.of(rows, products)
        if not rows.count:
            return cls(elimination, elimination.schur, jnp.zeros((), products.dtype))
        lower, is_raised = raised_cholesky(elimination.schur)
        logarithm = 2 * jnp.sum(jnp.log(diagonal(lower)))
        return cls(elimination, lower, jnp.where(is_raised, jnp.nan, logarithm))

    @property
    def inverse(self) -> Array:
        """S^-1."""
        if not len(self.lower):
            return self.lower
        identity = jnp.eye(len(self.lower), dtype=self.lower.dtype)
        return gram(jax.scipy.linalg.solve_triangular(self.lower, identity, lower=True).T)

    def solve(self, values: Effects) -> Effects:
        """H^-1 values."""
        roots, _, cross, _ = self.elimination
        largest, others = dot(roots, values.largest[:, None]), values.others
        if len(others):
            others -= cross.transposed_times(largest, len(others))
            others = jax.scipy.linalg.cho_solve((self.lower, True), others)
            largest -= cross.times(others)
        return Effects(dot(roots.swapaxes(0, 1), largest[:, None]), others)

    def inverse_at(self, rows: Incidence, inverse: Array) -> Array:
        """For each of any rows, the entries of H^-1 among its own effects, given S^-1."""
        roots, _, cross, _ = self.elimination
        turned = roots.swapaxes(0, 1)
        if not rows.count:
            return transposed_times(turned, turned)[..., rows.numbers]
        middle = cross.sandwich(inverse) + jnp.eye(rows.size, dtype=inverse.dtype)[:, :, None]
        largest = transposed_times(transposed_times(middle, turned), turned)[..., rows.numbers]
        between = -transposed_times(turned[..., rows.numbers], cross.product_at(inverse, rows))
        others = inverse[rows.places[:, None], rows.places[None]]
        return jnp.concatenate(
            [jnp.hstack([largest, between]), jnp.hstack([between.swapaxes(0, 1), others])]
        )

    def traces(
        self, rows: Incidence, inverse: Array, products: Array, changes: Array, copies: Array
    ) -> Array:
        """tr(H^-1 D H^-1 E) for each pair of some changes in H, which come as those in `products`.

        Write R' times D's rows of the largest factor as [b R^-1, c], and let e = c - b C. The trace
        is the sum of the blocks' tr(b b), twice tr(e S^-1 e'), and tr(S^-1 dS S^-1 dS), each with
        one factor from D and one from E. A group counts as often as it has `copies`.
        """
        (roots, _, cross, _), k = self.elimination, rows.size

        def whitened(change: Array) -> Array:
            return transposed_times(transposed_times(rows.by_group(change[:k, :k]), roots), roots)

        blocks = jax.vmap(whitened)(changes)
        within = _pairwise(blocks * copies[None, None, None], blocks)
        if not rows.count:
            return within
        own_roots = roots[..., rows.numbers]
        C = transposed_times(own_roots, products[:k, k:])

        def dense_parts(change: Array, b: Array) -> tuple[Array, Array, Array]:
            c = transposed_times(own_roots, change[:k, k:])
            e = c - transposed_times(b[..., rows.numbers], C)
            half = rows.cross((c + e) / 2).inner(cross, rows.count)
            in_schur = rows.among_others(change[k:, k:]) - half - half.T
            return e, rows.cross(e).product_at(inverse, rows), matmul(inverse, in_schur)

        def unless_zero(own: tuple[Array, Array]) -> tuple[Array, Array, Array]:
            """A normal family's coefficients do not change H."""
            zeros = jnp.zeros_like(C), jnp.zeros_like(C), jnp.zeros_like(inverse)
            return where_needed(jnp.any(own[0] != 0), lambda: dense_parts(*own), zeros)

        e, passed, ratios = jax.lax.map(unless_zero, (changes, blocks))
        return within + 2 * _pairwise(e, passed) + _pairwise(ratios, ratios.swapaxes(1, 2))


def _pairwise(left: Array, right: Array) -> Array:
    """The inner products of the members of two stacks."""
    return matmul(left.reshape(len(left), -1), right.reshape(len(right), -1).T)
