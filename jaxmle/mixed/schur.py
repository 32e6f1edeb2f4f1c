"""The matrix H = I + A'WA of all the random effects: its factor, its inverse and its determinant.

A row has a few effects: those of its group in the largest factor, and then the others. The groups
of the largest factor make small blocks on the diagonal of H, which are eliminated together. The
other effects are left in one dense Schur complement, as in MixedModels.jl. Last among those are the
effects of smooths. A row sees each smooth as one effect, which is the height of its curve there.

A has a part for each predictor with effects, and a row's W is a small matrix over those predictors.

Arrays have their short axes first and their rows or groups last, and sums over a short axis are
written out. XLA then makes one vector loop of what would be many small reductions.
"""

import functools
import itertools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.mixed.shifts import ByPredictor, Curvatures
from jaxmle.numerics.linalg import diagonal, gram, inverse_root, matmul, raised_cholesky, row_sum
from jaxmle.tracing.batching import where_needed

LEAST_PIVOT = 1e-3
"""The prior alone gives each effect a curvature of 1."""


LONGEST_WRITTEN_OUT = 12


def dot(left: Array, right: Array) -> Array:
    """The sum of products over a first axis, which is usually short."""
    if len(left) > LONGEST_WRITTEN_OUT:
        return jnp.sum(left * right, axis=0)
    return functools.reduce(jnp.add, map(jnp.multiply, left, right))


def transposed_times(left: Array, right: Array) -> Array:
    """L'R, for small matrices along the last axis."""
    return dot(left[:, :, None], right[:, None])


def shifts_of(A: ByPredictor, effects: Array) -> ByPredictor:
    """What each row's effects add to its predictors."""
    return tuple(dot(part, effects) for part in A)


def pulled(A: ByPredictor, slopes: ByPredictor) -> Array:
    """Each row's slopes in its effects, from those in its predictors."""
    return functools.reduce(jnp.add, (a * slope[None] for a, slope in zip(A, slopes, strict=True)))


def products_of(A: ByPredictor, W: Curvatures) -> Array:
    """Each row's part of A'WA."""
    parts = (pulled(A, row)[:, None] * a[None] for row, a in zip(W, A, strict=True))
    return functools.reduce(jnp.add, parts)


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
        bases: Each smooth's design, with the rows last. Its effects are not in `places`.
    """

    numbers: Array
    places: Array
    size: int
    groups: int
    count: int
    is_nested: bool
    bases: tuple[Array, ...]

    @property
    def sparse(self) -> int:
        """How many of a row's effects are its groups'."""
        return self.size + len(self.places)

    @property
    def dense(self) -> int:
        """How many of the other effects are smooths'."""
        return sum(map(len, self.bases))

    @property
    def _smooths(self) -> list[tuple[slice, Array]]:
        """Each smooth's place among the smooths' effects, and its basis."""
        ends = itertools.accumulate(map(len, self.bases))
        return [(slice(end - len(Z), end), Z) for end, Z in zip(ends, self.bases, strict=True)]

    def spread(self, values: Array) -> Array:
        """From a value for each smooth to one for each of its effects, on the last axis but one."""
        parts = (
            values[..., i, None, :] * jnp.expand_dims(Z, range(values.ndim - 2))
            for i, Z in enumerate(self.bases)
        )
        return jnp.concatenate(list(parts), axis=-2)

    def gathered(self, values: Array) -> Array:
        """The transpose of `spread`."""
        parts = (
            jnp.sum(values[..., place, :] * jnp.expand_dims(Z, range(values.ndim - 2)), axis=-2)
            for place, Z in self._smooths
        )
        return jnp.stack(list(parts), axis=-2)

    def at_rows(self, u: Effects) -> Array:
        """Each row's effects."""
        parts = [u.largest[:, self.numbers], *[u.others[self.places]] * (self.count > self.dense)]
        parts += [matmul(u.others[-self.dense :][place], Z)[None] for place, Z in self._smooths]
        return jnp.concatenate(parts) if self.count else parts[0]

    def summed(self, values: Array) -> Effects:
        """For each effect, the sum of its rows' values."""
        others = jnp.zeros(self.count - self.dense, values.dtype)
        if len(others):
            others = others.at[self.places].add(values[self.size : self.sparse])
        if self.bases:
            others = jnp.concatenate([others, *map(matmul, self.bases, values[self.sparse :])])
        return Effects(self.by_group(values[: self.size]), others)

    def by_group(self, values: Array) -> Array:
        """Sums over the last axis, by the groups of the largest factor."""
        if self.groups == 1:
            return row_sum(values)[..., None]
        zeros = jnp.zeros((*values.shape[:-1], self.groups), values.dtype)
        return zeros.at[..., self.numbers].add(values)

    def cross(self, values: Array) -> "Crossed | Nested":
        """Sums for each effect of the largest factor with each other one."""
        return (Nested if self.is_nested else Crossed).of(self, values)

    def among_others(self, products: Array) -> Array:
        """Sums for each pair of the other effects."""
        values, few = products[self.size :, self.size :], len(self.places)
        sums = jnp.zeros((self.count - self.dense,) * 2, values.dtype)
        if few:
            sums = sums.at[self.places[:, None], self.places[None]].add(values[:few, :few])
        if not self.bases:
            return sums
        between = jnp.zeros((len(sums), self.dense), values.dtype)
        if few:
            between = between.at[self.places].add(self.spread(values[:few, few:]).swapaxes(1, 2))
        dense = jnp.zeros((self.dense, self.dense), values.dtype)
        for i, (place, Z) in enumerate(self._smooths):  # the blocks on and above the diagonal
            earlier = replace(self, bases=self.bases[: i + 1]).spread(values[few + i, few:])
            dense = dense.at[: place.stop, place].set(matmul(earlier, Z.T))
        return jnp.block([[sums, between], [between.T, jnp.triu(dense) + jnp.triu(dense, 1).T]])

    def entries_in(self, square: Array) -> Array:
        """Each row's entries in a matrix over the other effects: the transpose of that sum."""
        entries = square[self.places[:, None], self.places[None]]
        if not self.bases:
            return entries
        between = self.gathered(square[self.places, -self.dense :].swapaxes(1, 2))
        corner = square[-self.dense :, -self.dense :]
        dense = jnp.stack([self.gathered(matmul(corner[:, at], Z)) for at, Z in self._smooths])
        return jnp.vstack(
            [jnp.hstack([entries, between]), jnp.hstack([between.swapaxes(0, 1), dense])]
        )


class Crossed(NamedTuple):
    """A matrix C, with a row for each effect of the largest factor and a column for each other."""

    matrix: Array

    @classmethod
    def of(cls, rows: Incidence, values: Array) -> Self:
        matrix = jnp.zeros((rows.size, rows.groups, rows.count - rows.dense), values.dtype)
        if sparse := len(rows.places):
            matrix = matrix.at[_crossings(rows)].add(values[:, :sparse])
        if rows.dense:
            dense = rows.by_group(rows.spread(values[:, sparse:]))
            matrix = jnp.concatenate([matrix, dense.swapaxes(1, 2)], 2)
        return cls(matrix)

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
        product = matmul(self.matrix, square)
        if not rows.dense:
            return product[_crossings(rows)]
        dense = product[..., -rows.dense :].swapaxes(1, 2)[..., rows.numbers]
        return jnp.hstack([product[_crossings(rows)], rows.gathered(dense)])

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
        """From each row's part of A'WA."""
        k, dtype = rows.size, products.dtype
        blocks = rows.by_group(products[:k, :k]) + jnp.eye(k, dtype=dtype)[:, :, None]
        floors = jnp.full(k, LEAST_PIVOT, dtype)
        roots, pivots = jax.vmap(inverse_root, (-1, None), -1)(blocks, floors)
        cross: Crossed | Nested = Crossed(jnp.zeros((k, rows.groups, 0), dtype))
        schur = jnp.eye(rows.count, dtype=dtype)
        if rows.count:
            cross = rows.cross(transposed_times(roots[..., rows.numbers], products[:k, k:]))
            schur += rows.among_others(products) - cross.inner(cross, rows.count)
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
        """From each row's part of A'WA."""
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

    def coloured(self, noise: Effects) -> Effects:
        """From independent standard normal values, ones whose covariance is H^-1."""
        (roots, _, cross, _), (largest, others) = self.elimination, noise
        if len(others):
            others = jax.scipy.linalg.solve_triangular(self.lower, others, "T", lower=True)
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
        below = jnp.hstack([between.swapaxes(0, 1), rows.entries_in(inverse)])
        return jnp.concatenate([jnp.hstack([largest, between]), below])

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
        within = pairwise(blocks * copies[None, None, None], blocks)
        if not rows.count:
            return within
        own_roots = roots[..., rows.numbers]
        C = transposed_times(own_roots, products[:k, k:])

        def dense_parts(change: Array, b: Array) -> tuple[Array, Array, Array]:
            c = transposed_times(own_roots, change[:k, k:])
            e = c - transposed_times(b[..., rows.numbers], C)
            half = rows.cross((c + e) / 2).inner(cross, rows.count)
            in_schur = rows.among_others(change) - half - half.T
            return e, rows.cross(e).product_at(inverse, rows), matmul(inverse, in_schur)

        def unless_zero(own: tuple[Array, Array]) -> tuple[Array, Array, Array]:
            """A normal family's coefficients do not change H."""
            zeros = jnp.zeros_like(C), jnp.zeros_like(C), jnp.zeros_like(inverse)
            return where_needed(jnp.any(own[0] != 0), lambda: dense_parts(*own), zeros)

        e, passed, ratios = jax.lax.map(unless_zero, (changes, blocks))
        return within + 2 * pairwise(e, passed) + pairwise(ratios, ratios.swapaxes(1, 2))


def pairwise(left: Array, right: Array) -> Array:
    """The inner products of the members of two stacks."""
    return matmul(left.reshape(len(left), -1), right.reshape(len(right), -1).T)
