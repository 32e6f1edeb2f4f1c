"""Integrate any random terms out by Laplace's approximation.

Write each term's effects as F u, with F F' their covariance and u standard normal. Let h(u) be the
log of the joint density of u and the data, m its mode, and H = -h''(m) = I + A'WA, where A = Z F
and W holds the rows' observed curvatures in the predictors that have effects. Then

    log-likelihood = h(m) - log det(H) / 2.

The mode is found with no derivatives. Each Newton step from it, with H frozen, then makes one more
order of its derivatives exact, and autodiff does the rest. A fit needs only two orders, in the
parameters alone, and `Laplace._to_second_order` takes a shorter way to those.
"""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.likelihood.derivatives import Expansion, Kind, expand, unit_tangents
from jaxmle.likelihood.model import RandomTerm
from jaxmle.mixed.covariances import Chart, natural_factor, orthonormalised, term_places
from jaxmle.mixed.integrated import Integrated
from jaxmle.mixed.modes import Mode, find_mode
from jaxmle.mixed.schur import Effects, Elimination, Incidence, dot, products_of, pulled, shifts_of
from jaxmle.mixed.shifts import ByPredictor, Curvatures, row_derivatives, row_slopes
from jaxmle.numerics.implicit import undifferentiated
from jaxmle.numerics.linalg import matmul
from jaxmle.spec.data import row_weights, term_columns
from jaxmle.tracing.batching import materialised
from jaxmle.tracing.modes import PyTree

MOST_HELD_ELEMENTS = 2**26
"""The shorter way holds a Schur complement, and the rows' W a a', for each parameter."""


class Guess(NamedTuple):
    """Each row's first predictor at the mode for other parameters, if there has been one."""

    eta: Array
    is_known: Array


@dataclass(frozen=True, eq=False)
class Laplace(Integrated):
    """The likelihood of any random terms.

    Attributes:
        charts: By the number of a term, the coordinates that a fit has chosen for it.
    """

    charts: dict[int, Chart] = dataclasses.field(default_factory=dict)

    def for_fitting(self, is_constrained: Array | None, order: int) -> Self:
        data, charts = self.rows.source, {}
        placed = zip(term_places(self.model), term_columns(data), strict=True)
        for i, (place, (_, _, Z)) in enumerate(placed):
            if (term := self.model.random[i]).size > 1:
                is_natural = False if is_constrained is None else jnp.any(is_constrained[place])
                charts[i] = Chart(
                    place, *orthonormalised(Z, row_weights(data), term.targets), is_natural
                )
        return dataclasses.replace(self, charts=charts, order=order)

    def reported(self, flat: Array) -> Array:
        for chart in self.charts.values():
            flat = chart.reported(flat)
        return flat

    def start(self, levels: dict[str, Any] | None = None) -> Array:
        flat = super().start(levels)
        for i, chart in self.charts.items():
            sds = self._typical_shifts(flat, self.model.random[i])
            free = jnp.zeros_like(flat[chart.place]).at[: len(sds)].set(sds)
            flat = flat.at[chart.place].set(
                jnp.where(chart.is_natural, chart.as_natural(free), free)
            )
        return flat

    @property
    def _working_size(self) -> int:
        rows = self._incidence()
        size = rows.sparse + rows.dense * len(rows.bases)
        columns = len(rows.places) if rows.is_nested else rows.count
        return len(rows.numbers) * size + rows.groups * rows.size * columns

    def _in_order(self, by_term: Sequence[object]) -> tuple[list[PyTree], list[PyTree]]:
        """Those of the terms of the largest factor, and those of the others."""
        pairs = list(zip(self.model.random, by_term, strict=True))
        return [own for t, own in pairs if not t.factor], [own for t, own in pairs if t.factor]

    def _incidence(self, numbers: Sequence[Array] | None = None) -> Incidence:
        """For the data's rows, or for rows with these group numbers in each term."""
        terms = self.model.random
        numbers = numbers or [self.numbers[0 if term.is_smooth else term.factor] for term in terms]
        largest, others = self._in_order(list(zip(terms, numbers, strict=True)))
        own = largest[0][1] if largest else self.numbers[0]
        places, count = [jnp.zeros((0, len(own)), jnp.int32)], 0
        for term, groups in (pair for pair in others if not pair[0].is_smooth):
            places += [(count + groups * term.size + j)[None] for j in range(term.size)]
            count += term.groups * term.size
        size = max(sum(term.size for term, _ in largest), 1)
        is_nested = all(term.holds_largest for term, _ in others)
        columns = zip(terms, term_columns(self.rows.source), strict=True)
        bases = tuple(Z.T for term, (_, _, Z) in columns if term.is_smooth)
        count += sum(map(len, bases))
        return Incidence(own, jnp.concatenate(places), size, self._groups, count, is_nested, bases)

    def _loadings(self, flat: Array, designs: Sequence[Array | None] | None = None) -> ByPredictor:
        """Each row's entries in A: for the data's rows, or for rows with these designs."""
        terms, count = self.model.random, len(jax.tree.leaves(designs or self.numbers)[0])
        if designs is None:
            designs = [Z for _, _, Z in term_columns(self.rows.source)]
            designs = [self.charts[i].Q if i in self.charts else Z for i, Z in enumerate(designs)]
        factors = [
            self.charts[i].factor(flat)
            if i in self.charts
            else natural_factor(flat[place], term.size)
            for i, (term, place) in enumerate(zip(terms, term_places(self.model), strict=True))
        ]

        def of_term(name: str, term: RandomTerm, F: Array, Z: Array | None) -> Array:
            if name not in term.targets:
                return jnp.zeros((term.size, count), flat.dtype)
            if Z is None or term.is_smooth:
                return jnp.broadcast_to(F, (1, count))
            if len(set(term.targets)) > 1:
                F = jnp.where(np.equal(term.targets, name)[:, None], F, 0.0)
            return matmul(F.T, Z.T)

        def of_predictor(name: str) -> Array:
            parts = map(functools.partial(of_term, name), terms, factors, designs)
            largest, others = self._in_order(list(parts))
            return jnp.concatenate((largest or [jnp.zeros((1, count), flat.dtype)]) + others)

        return tuple(map(of_predictor, self.model.shifted))

    @property
    def _is_concave(self) -> bool:
        """Whether h is known to be, so that its mode does not depend on where the search starts."""
        family, has_vectors = self.model.family, any(b.shape for b in self.predictors.blocks)
        is_plain = self.model.shifts_first_only and not (family.has_event or has_vectors)
        return is_plain and (family.canonical or self.is_restricted)

    def may_lead_astray(self) -> np.ndarray:
        """With large sds, effects in two predictors can give h two modes.

        Where those merge, H is singular and the approximation has a spike, which draws a climb in.
        """
        marks = np.zeros(self.predictors.size, bool)
        for term, place in zip(self.model.random, term_places(self.model), strict=True):
            marks[place] = not term.is_smooth and {*term.targets} != {
                self.model.family.parameters[0]
            }
        return marks

    def blank_guess(self) -> Guess | None:
        if not (self._is_concave and self.model.family.canonical) or self.predictors.has_latent:
            return None
        return Guess(jnp.zeros(len(self.numbers[0]), self.rows.source.y.dtype), jnp.array(False))

    def _modes(self, flat: Array, guess: Guess | None = None) -> Mode:
        def search() -> Mode:
            gaps = guess and (
                guess.eta - self._row_arguments(flat, 0 * guess.eta)[0],
                guess.is_known,
            )
            given = self._incidence(), self._loadings(flat), self._shifted(flat)
            return find_mode(*given, self._is_concave, gaps)

        return undifferentiated(search)

    def _moved(self, flat: Array, mode: Mode, steps: int) -> Effects:
        """The mode, with this many orders of its derivatives in the parameters and the data."""
        rows, A, shifted, u = self._incidence(), self._loadings(flat), self._shifted(flat), mode.u
        for _ in range(steps):
            slopes = row_slopes(shifted, *shifts_of(A, rows.at_rows(u)))
            u = u.plus(mode.H.solve(rows.summed(pulled(A, slopes)).plus(u.times(-1))))
        return u

    def _log_integrals(self, flat: Array, modes: Mode) -> Array:
        """By group. What belongs to no one group is added to the first."""
        # A normal family's H does not depend on the mode, and h has no slope there.
        u = self._moved(flat, modes, self.order // 2 if self.is_restricted else self.order)
        rows, A = self._incidence(), self._loadings(flat)
        values, _, W = row_derivatives(self._shifted(flat), *shifts_of(A, rows.at_rows(u)))
        H = Elimination.of(rows, products_of(A, W))
        by_group = self._by_group(values) - (dot(u.largest, u.largest) + H.log_determinants) / 2
        if not rows.count:
            return by_group
        # The series of log det(I + M), which needs no factor of the moving matrix.
        M = power = matmul(modes.H.inverse, H.schur) - jnp.eye(rows.count, dtype=flat.dtype)
        logarithm = modes.H.log_determinant + jnp.trace(M)
        for k in range(2, self.order + 1):
            logarithm -= (-1) ** k * jnp.sum(power * M.T) / k
            power = matmul(power, M)
        return by_group.at[0].add(-(logarithm + jnp.sum(u.others**2)) / 2)

    def expand(self, flat: Array, kind: Kind) -> Expansion:
        return self.expand_from(flat, kind, None)[0]

    def expand_from(
        self, flat: Array, kind: Kind, guess: Guess | None
    ) -> tuple[Expansion, Guess | None]:
        rows, mode = self._incidence(), self._modes(flat, guess)
        if guess is not None:
            shifts = shifts_of(self._loadings(flat), rows.at_rows(mode.u))
            guess = Guess(self._row_arguments(flat, *shifts)[0], jnp.array(True))
        held = rows.count**2 + len(rows.numbers) * (rows.sparse + len(rows.bases)) ** 2
        if self.order > 2 or len(flat) * held > MOST_HELD_ELEMENTS:
            return self._expand_at(flat, mode), guess
        return self._to_second_order(flat, mode), guess

    def _to_second_order(self, flat: Array, mode: Mode) -> Expansion:
        """The expansion, from a function that is a sum over the rows and has the same one.

        With H^-1 frozen, log det(H) changes by tr(H^-1 dH) - tr((H^-1 dH)^2) / 2, and the first
        term is the change in the sum of W a'H^-1 a. The mode moves along its tangents. What its
        curvature would add is the change in l'h'(u), where H l is the log-likelihood's slope in u.
        """
        rows, copies, schur_inverse = self._incidence(), self._copies(), mode.H.inverse
        at_mode, inverse = rows.at_rows(mode.u), mode.H.inverse_at(rows, schur_inverse)
        A = self._loadings(flat)
        shifts = shifts_of(A, at_mode)
        derivatives = self._near(row_derivatives, flat, *shifts)

        def of_rows(flat: Array, u: Array) -> tuple[ByPredictor, Array, ByPredictor, Curvatures]:
            A = self._loadings(flat)
            shifts = shifts_of(A, u)
            # With several predictors, XLA would fuse the reverse pass into one scalar loop.
            values, slopes, W = derivatives(flat, *(materialised(shifts) if A[1:] else shifts))
            return A, values, slopes, W

        def trace(A: ByPredictor, W: Curvatures) -> Array:
            if len(A) == 1:
                return W[0][0] * _quadratic_form(inverse, *A)
            terms = (
                dot(pulled(A, row), dot(inverse, a[:, None])) for row, a in zip(W, A, strict=True)
            )
            return functools.reduce(jnp.add, terms)

        def tangents(unit: Array) -> tuple[Effects, Array]:
            """Along a parameter, those of the mode and of the rows' parts of A'WA."""

            def pull(flat: Array) -> Array:
                A, _, slopes, _ = of_rows(flat, at_mode)
                return pulled(A, slopes)

            def products(flat: Array, u: Array) -> Array:
                A, _, _, W = of_rows(flat, u)
                return products_of(A, W)

            move = mode.H.solve(rows.summed(jax.jvp(pull, (flat,), (unit,))[1]))
            return move, jax.jvp(products, (flat, at_mode), (unit, rows.at_rows(move)))[1]

        moves, changes = jax.vmap(tangents)(unit_tangents(flat))
        values, _, W = derivatives(flat, *shifts)
        steepening = row_slopes(lambda *shifts: trace(A, derivatives(flat, *shifts)[2]), *shifts)
        multipliers = mode.H.solve(rows.summed(-pulled(A, steepening) / 2))
        own_multipliers, own_moves = rows.at_rows(multipliers), jax.vmap(rows.at_rows)(moves)

        def over_rows(move: Array) -> Array:
            A, values, slopes, W = of_rows(flat + move, at_mode + jnp.tensordot(move, own_moves, 1))
            along = map(jnp.multiply, slopes, shifts_of(A, own_multipliers))
            return matmul(sum(along, values - trace(A, W) / 2), copies[rows.numbers])

        def prior(u: Effects, v: Effects) -> Array:
            return Effects(u.largest * copies[None], u.others).dot(v)

        _, gradient, curvature = expand(over_rows, jnp.zeros_like(flat))
        determinants = matmul(mode.H.elimination.log_determinants, copies) + mode.H.log_determinant
        return Expansion(
            matmul(values, copies[rows.numbers]) - (prior(mode.u, mode.u) + determinants) / 2,
            gradient - jax.vmap(prior, (0, None))(moves, mode.u.plus(multipliers)),
            curvature
            + jax.vmap(jax.vmap(prior, (0, None)), (None, 0))(moves, moves)
            - mode.H.traces(rows, schur_inverse, products_of(A, W), changes, copies) / 2,
        )

    def conditional(
        self, flat: Array, numbers: Sequence[Array], designs: Sequence[Array]
    ) -> tuple[Array, Array]:
        """For any rows, the modes of their predictors' shifts, and the covariance of those.

        Any smooths must first have been made coefficients.
        """
        mode, rows, A = self._modes(flat), self._incidence(numbers), self._loadings(flat, designs)
        inverse, frozen = mode.H.inverse_at(rows, mode.H.inverse), jax.lax.stop_gradient(A)
        covariances = jnp.array([shifts_of(frozen, dot(inverse, a[:, None])) for a in frozen])
        return jnp.stack(shifts_of(A, rows.at_rows(self._moved(flat, mode, 1)))), covariances

    def smooth_effects(self, flat: Array) -> tuple[Array, Array]:
        """The mode of the smooths' u, and its covariance given the parameters."""
        mode, dense = self._modes(flat), self._incidence().dense
        return self._moved(flat, mode, 1).others[-dense:], mode.H.inverse[-dense:, -dense:]

    def conditional_draw(self, key: Array, flat: Array) -> ByPredictor:
        """The effects are drawn from their normal approximation."""
        mode, keys = self._modes(flat), jax.random.split(key)
        noise = (jax.random.normal(k, u.shape, u.dtype) for k, u in zip(keys, mode.u, strict=True))
        drawn = mode.u.plus(mode.H.coloured(Effects(*noise)))
        return shifts_of(self._loadings(flat), self._incidence().at_rows(drawn))


@jax.custom_jvp
def _quadratic_form(matrices: Array, vectors: Array) -> Array:
    """a'M a for each row, where M is symmetric and frozen."""
    return dot(vectors, dot(matrices, vectors[:, None]))


_quadratic_form.defjvps(None, lambda change, _, M, a: 2 * dot(change, dot(M, a[:, None])))
