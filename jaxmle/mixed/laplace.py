"""Integrate any random terms out by Laplace's approximation, and the coefficients too for REML.

Write each term's effects as F u, with F F' their covariance and u standard normal. Let h(u) be the
log of the joint density of u and the data, m its mode, and H = -h''(m) = I + A'WA, where A = Z F
and W holds the rows' observed curvatures. Then

    log-likelihood = h(m) - log det(H) / 2.

In H the groups of the largest factor make small blocks on the diagonal, which are eliminated
together. The other effects are left in one dense Schur complement, as in MixedModels.jl.

The mode is found with no derivatives. Each Newton step from it, with H frozen, then makes one more
order of its derivatives exact, and autodiff does the rest.

REML's log-likelihood is less by log det(X'V^-1 X / 2 pi) / 2, with X'V^-1 X = X'WX - X'WA H^-1
A'WX. That does not depend on the coefficients, so they are still found by maximising.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.likelihood.model import Model
from jaxmle.likelihood.products import crossproduct
from jaxmle.mixed.covariances import Chart, natural_factor, orthonormalised, term_places
from jaxmle.mixed.identification import unidentified_terms
from jaxmle.mixed.integrated import Integrated, elementwise_derivatives
from jaxmle.models.data import Data, row_weights, term_columns
from jaxmle.numerics import tolerances
from jaxmle.numerics.implicit import undifferentiated
from jaxmle.numerics.linalg import diagonal, gram, inverse_root, log_determinant, matmul, restrict
from jaxmle.numerics.loop import code
from jaxmle.tracing.batching import any_in_batch, select, varying

MOST_ITERATIONS = 60
LEAST_PIVOT = 1e-3
"""The prior alone gives each effect a curvature of 1."""


class Effects(NamedTuple):
    """A value for each effect: of the largest factor by group, and of the others in one vector."""

    largest: Array
    others: Array


class Loadings(NamedTuple):
    """The matrix A by rows: its entries for the largest factor, and the others and their places."""

    numbers: Array
    largest: Array
    places: Array
    others: Array

    def times(self, u: Effects) -> Array:
        """A u."""
        total = jnp.sum(self.largest * u.largest[self.numbers], axis=1)
        return total + jnp.sum(self.others * u.others[self.places], 1) if len(u.others) else total

    def transposed(self, values: Array, like: Effects) -> Effects:
        """A' values, for a matrix with a row a row. Its columns are the results' last axis."""
        largest, others = (own[:, :, None] * values[:, None, :] for own in self[1::2])
        spare = jnp.zeros((len(like.others), values.shape[1]), values.dtype)
        return Effects(
            jax.ops.segment_sum(largest, self.numbers, len(like.largest)),
            spare.at[self.places].add(others) if len(like.others) else spare,
        )


class Elimination(NamedTuple):
    """H with its blocks eliminated.

    Attributes:
        roots: For each block, an R with R R' its inverse.
        log_determinants: Those of the blocks.
        cross: R' times each block's rows of H in the other effects.
        schur: The Schur complement.
    """

    roots: Array
    log_determinants: Array
    cross: Array
    schur: Array

    @classmethod
    def of(cls, A: Loadings, W: Array, like: Effects) -> Self:
        (groups, size), count, dtype = like.largest.shape, len(like.others), W.dtype
        weighted = A.largest * W[:, None]
        blocks = jax.ops.segment_sum(_outer(weighted, A.largest), A.numbers, groups)
        floors = jnp.full((groups, size), LEAST_PIVOT, dtype)
        roots, pivots = jax.vmap(inverse_root)(blocks + jnp.eye(size, dtype=dtype)[None], floors)
        cross, schur = jnp.zeros((groups, size, count), dtype), jnp.eye(count, dtype=dtype)
        if count:
            reduced = jnp.sum(roots[A.numbers] * weighted[:, :, None], axis=1)
            places = A.places[:, None, :]
            within = jnp.arange(size, dtype=places.dtype)[None, :, None]
            cross = cross.at[A.numbers[:, None, None], within, places].add(
                _outer(reduced, A.others)
            )
            schur = schur.at[A.places[:, :, None], places].add(
                _outer(A.others * W[:, None], A.others)
            )
            schur -= _squared(cross.reshape(-1, count))
        return cls(roots, jnp.sum(jnp.log(pivots), axis=1), cross, schur)

    def reduce(self, values: Effects) -> Effects:
        """The right sides after the elimination. They have a last axis of columns."""
        largest = jnp.sum(self.roots[:, :, :, None] * values.largest[:, :, None, :], axis=1)
        passed = jnp.tensordot(self.cross, largest, ((0, 1), (0, 1)), precision="highest")
        return Effects(largest, values.others - passed)


class Mode(NamedTuple):
    """The mode, H there, and its Schur complement's inverse and log-determinant."""

    u: Effects
    elimination: Elimination
    inverse: Array
    log_determinant: Array

    def solve(self, gradient: Effects) -> Effects:
        """H^-1 gradient."""
        roots, _, cross, _ = self.elimination
        reduced = self.elimination.reduce(Effects(*(own[..., None] for own in gradient)))
        others = matmul(self.inverse, reduced.others[:, 0])
        largest = reduced.largest[..., 0] - matmul(cross, others)
        return Effects(jnp.sum(roots * largest[:, None, :], axis=2), others)


@jax.custom_jvp
def _squared(matrix: Array) -> Array:
    """M'M. Its derivative is symmetric, so one product serves where autodiff would take two."""
    return matmul(matrix.T, matrix)


@_squared.defjvp
def _squared_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    half = matmul(primals[0].T, tangents[0])
    return _squared(*primals), half + half.T


def _outer(left: Array, right: Array) -> Array:
    return left[:, :, None] * right[:, None, :]


def _plus(u: Effects, step: Effects) -> Effects:
    return Effects(u.largest + step.largest, u.others + step.others)


def _dot(u: Effects, v: Effects) -> Array:
    return jnp.sum(u.largest * v.largest) + jnp.sum(u.others * v.others)


def _gradient(A: Loadings, slopes: Array, u: Effects) -> Effects:
    pulled = A.transposed(slopes[:, None], u)
    return Effects(pulled.largest[..., 0] - u.largest, pulled.others[:, 0] - u.others)


@dataclass(frozen=True, eq=False)
class Laplace(Integrated):
    """The likelihood of any random terms.

    Attributes:
        charts: By the number of a term, the coordinates that a fit has chosen for it.
        order: To which order the derivatives are exact.
    """

    charts: dict[int, Chart] = dataclasses.field(default_factory=dict)
    order: int = 4

    @classmethod
    def unidentified(cls, model: Model, data: Data) -> Iterator[tuple[str, str]]:
        return unidentified_terms(model, data)

    def for_fitting(self, is_constrained: Array | None, order: int) -> Self:
        """The same likelihood in the coordinates of a fit. Some flat parameters may be marked."""
        data, charts = self.rows.source, {}
        placed = zip(term_places(self.model), term_columns(data), strict=True)
        for i, (place, (_, _, Z)) in enumerate(placed):
            if self.model.random[i].size > 1:
                is_natural = False if is_constrained is None else jnp.any(is_constrained[place])
                charts[i] = Chart(place, *orthonormalised(Z, row_weights(data)), is_natural)
        return dataclasses.replace(self, charts=charts, order=order)

    def reported(self, flat: Array) -> Array:
        for chart in self.charts.values():
            flat = chart.reported(flat)
        return flat

    def start(self, levels: dict[str, Any] | None = None) -> Array:
        flat = super().start(levels)
        for chart in self.charts.values():
            size = len(chart.R)
            sd = self._typical_sd(flat) / math.sqrt(size * len(self.model.random))
            free = jnp.zeros_like(flat[chart.place]).at[:size].set(sd)
            flat = flat.at[chart.place].set(
                jnp.where(chart.is_natural, chart.as_natural(free), free)
            )
        return flat

    @property
    def _zeros(self) -> Effects:
        terms, dtype = self.model.random, self.rows.source.y.dtype
        size = max(sum(term.size for term in terms if not term.factor), 1)
        count = sum(term.groups * term.size for term in terms if term.factor)
        return Effects(jnp.zeros((self._groups, size), dtype), jnp.zeros(count, dtype))

    @property
    def _working_size(self) -> int:
        terms = self.model.random
        largest, others = (
            sum(term.groups * term.size for term in terms if bool(term.factor) == is_other)
            for is_other in (False, True)
        )
        return len(self.rows.source.y) * sum(term.size for term in terms) + largest * others

    def _loadings(self, flat: Array, numbers: Sequence[Array], designs: Sequence[Any]) -> Loadings:
        """A, for rows with these group numbers and designs in each term."""
        count, first = len(numbers[0]) if numbers else len(self.numbers[0]), 0
        largest, others = [], [jnp.zeros((count, 0), flat.dtype)]
        places, own_numbers = [jnp.zeros((count, 0), jnp.int32)], self.numbers[0]
        for i, (term, place) in enumerate(
            zip(self.model.random, term_places(self.model), strict=True)
        ):
            Z = jnp.ones((count, 1), flat.dtype) if designs[i] is None else designs[i]
            F = (
                natural_factor(flat[place], term.size)
                if i not in self.charts
                else self.charts[i].factor(flat)
            )
            A = jnp.sum(Z[:, :, None] * F[None], axis=1)
            if not term.factor:
                largest.append(A)
                own_numbers = numbers[i]
                continue
            within = jnp.arange(term.size, dtype=jnp.int32)[None]
            others.append(A)
            places.append(first + numbers[i][:, None] * term.size + within)
            first += term.groups * term.size
        largest = largest or [jnp.zeros((count, 1), flat.dtype)]
        return Loadings(own_numbers, jnp.hstack(largest), jnp.hstack(places), jnp.hstack(others))

    def _own_loadings(self, flat: Array) -> Loadings:
        designs = [Z for _, _, Z in term_columns(self.rows.source)]
        designs = [self.charts[i].Q if i in self.charts else Z for i, Z in enumerate(designs)]
        return self._loadings(flat, [self.numbers[t.factor] for t in self.model.random], designs)

    def _modes(self, flat: Array) -> Mode:
        return undifferentiated(lambda: self._search(flat))

    def _search(self, flat: Array) -> Mode:
        """Newton steps from 0, which are cut short if h falls. If they fail, the mode is NaN."""
        A, shifted, zeros = self._own_loadings(flat), self._shifted(flat), self._zeros

        @jax.jit
        def examine(u: Effects) -> tuple[Array, Effects, Mode]:
            values, slopes, W = elementwise_derivatives(shifted, A.times(u))
            elimination = Elimination.of(A, W, u)
            root, pivots = elimination.schur, jnp.ones_like(u.others)
            if len(u.others):
                root, pivots = inverse_root(elimination.schur, LEAST_PIVOT * pivots)
            mode = Mode(u, elimination, matmul(root, root.T), jnp.sum(jnp.log(pivots)))
            return jnp.sum(values) - _dot(u, u) / 2, _gradient(A, slopes, u), mode

        def iteration(state: tuple[Any, ...]) -> tuple[Any, ...]:
            u, best, step, distance, count, _ = state
            value, gradient, mode = examine(_plus(u, step))
            newton = mode.solve(gradient)
            decrement = jnp.abs(_dot(gradient, newton))
            # So near the mode, rounding may hide the gain.
            is_near = distance < 1e-3 + jnp.sqrt(tolerances.SUM_ROUNDING(flat) * jnp.abs(best)) / 30
            accepted = ((value >= best) | is_near) & jnp.isfinite(value + decrement)
            moved = mode.u, value, newton, jnp.sqrt(decrement)
            shorter = (
                u,
                best,
                Effects(step.largest / 4, step.others / 4),
                jnp.where(count > 0, distance, jnp.nan),
            )
            return varying((*select(accepted, moved, shorter), count + 1, mode))

        limit = tolerances.MODE_DISTANCE(flat) * math.sqrt(1 + len(A.numbers) / 1000)

        def is_unfinished(state: tuple[Any, ...]) -> Array:
            return any_in_batch((state[3] > limit) & (state[4] < MOST_ITERATIONS))

        blank = jax.tree.map(jnp.zeros_like, examine.eval_shape(zeros)[2])
        far = jnp.ones((), flat.dtype)
        state = varying((zeros, -far * jnp.inf, zeros, far, code(0), blank))
        *_, distance, _, mode = jax.lax.while_loop(is_unfinished, iteration, state)
        spoiler = jnp.where(distance < 1e-3, 0.0, jnp.nan).astype(flat.dtype)
        return mode._replace(u=Effects(mode.u.largest + spoiler, mode.u.others))

    def _moved(self, flat: Array, mode: Mode, steps: int) -> Effects:
        """The mode, with this many orders of its derivatives in the parameters and the data."""
        A, shifted, u = self._own_loadings(flat), self._shifted(flat), mode.u
        for _ in range(steps):
            shifts = A.times(u)
            slopes = jax.jvp(shifted, (shifts,), (jnp.ones_like(shifts),))[1]
            u = _plus(u, mode.solve(_gradient(A, slopes, u)))
        return u

    def _log_integrals(self, flat: Array, modes: Mode) -> Array:
        """By group. What belongs to no one group is added to the first."""
        # A normal family's H does not depend on the mode, and h has no slope there.
        u = self._moved(flat, modes, self.order // 2 if self.is_restricted else self.order)
        A = self._own_loadings(flat)
        values, _, W = elementwise_derivatives(self._shifted(flat), A.times(u))
        H = Elimination.of(A, W, u)
        by_group = self._by_group(values) - (jnp.sum(u.largest**2, 1) + H.log_determinants) / 2
        if self.model.has_separate_groups:
            return by_group
        # The series of log det(I + M), which needs no factor of the moving matrix.
        M = power = matmul(modes.inverse, H.schur) - jnp.eye(len(u.others), dtype=flat.dtype)
        logarithm = modes.log_determinant + jnp.trace(M)
        for k in range(2, self.order + 1):
            logarithm -= (-1) ** k * jnp.sum(power * M.T) / k
            power = matmul(power, M)
        if self.is_restricted:
            logarithm += self._restriction(self._information(A, W, H, modes))
        return by_group.at[0].add(-(logarithm + jnp.sum(u.others**2)) / 2)

    def _information(self, A: Loadings, W: Array, H: Elimination, mode: Mode) -> Array:
        """X'V^-1 X."""
        X = self.predictors.by_design(self.rows.whole.X)[0]
        largest, others = H.reduce(A.transposed(X * W[:, None], mode.u))
        solved = matmul(mode.inverse, others)
        for _ in range(self.order):
            solved += matmul(mode.inverse, others - matmul(H.schur, solved))
        explained = gram(largest.reshape(-1, X.shape[1]).T) + matmul(others.T, solved)
        return crossproduct(X, W) - explained

    def _restriction(self, information: Array) -> Array:
        """log det(X'V^-1 X) less log det(X'X), which is the same in any basis of X."""
        X = self.predictors.by_design(self.rows.whole.X)[0]
        squares = crossproduct(X, row_weights(self.rows.source))
        used = diagonal(squares) > 0  # not padding
        return log_determinant(restrict(information, used)) - log_determinant(
            restrict(squares, used)
        )

    def coefficient_information(self, flat: Array) -> Array:
        """X'V^-1 X, the information about the first design's coefficients given the rest."""
        mode, A = self._modes(flat), self._own_loadings(flat)
        W = elementwise_derivatives(self._shifted(flat), A.times(mode.u))[2]
        return self._information(A, W, Elimination.of(A, W, mode.u), mode)

    def conditional(
        self, flat: Array, numbers: Sequence[Array], designs: Sequence[Any]
    ) -> tuple[Array, Array]:
        """The mode of z'b for any rows, and its variance given the parameters."""
        mode, A = self._modes(flat), self._loadings(flat, numbers, designs)
        roots, _, cross, _ = mode.elimination

        def variance(row: Loadings) -> Array:
            largest = matmul(row.largest, roots[row.numbers])
            others = (-matmul(largest, cross[row.numbers])).at[row.places].add(row.others)
            return jnp.sum(largest**2) + matmul(others, matmul(mode.inverse, others))

        variances = jax.lax.map(variance, jax.lax.stop_gradient(A), batch_size=256)
        return A.times(self._moved(flat, mode, 1)), variances


@dataclass(frozen=True, eq=False)
class Restricted(Laplace):
    """REML's likelihood (Patterson and Thompson 1971; Harville 1974)."""

    is_restricted = True

    def constant(self, roughly: bool = False) -> Array:
        data = self.rows.source
        if roughly:
            return super().constant(roughly)
        X = self.predictors.by_design(data.X)[0]
        weights = jax.lax.stop_gradient(row_weights(data))
        used = jnp.any(X * weights[:, None] != 0, axis=0)
        # X'X would lose the digits of a large origin, so one QR factor comes first.
        rows = jnp.vstack([X * jnp.sqrt(weights)[:, None], jnp.diag((~used).astype(X.dtype))])
        upper = jnp.linalg.qr(jax.lax.stop_gradient(rows), mode="r")
        Q = jax.scipy.linalg.solve_triangular(upper, X.T, trans="T").T
        squares = log_determinant(restrict(crossproduct(Q, row_weights(data)), used))
        squares += 2 * jnp.sum(jnp.log(jnp.abs(diagonal(upper))))
        return (
            super().constant()
            + (jnp.sum(used, dtype=X.dtype) * math.log(2 * math.pi) - squares) / 2
        )
