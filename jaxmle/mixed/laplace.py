"""Integrate any random terms out by Laplace's approximation.

Write each term's effects as F u, with F F' their covariance and u standard normal. Let h(u) be the
log of the joint density of u and the data, m its mode, and H = -h''(m) = I + A'WA, where A = Z F
and W holds the rows' observed curvatures. Then

    log-likelihood = h(m) - log det(H) / 2.

The mode is found with no derivatives. Each Newton step from it, with H frozen, then makes one more
order of its derivatives exact, and autodiff does the rest. A fit needs only two orders, in the
parameters alone, and `Laplace._to_second_order` takes a shorter way to those.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.likelihood.derivatives import Expansion, Kind, expand, unit_tangents
from jaxmle.mixed.covariances import Chart, natural_factor, orthonormalised, term_places
from jaxmle.mixed.integrated import Integrated, elementwise_derivatives
from jaxmle.mixed.schur import Effects, Elimination, Factor, Incidence, dot, outer
from jaxmle.numerics import tolerances
from jaxmle.numerics.implicit import undifferentiated
from jaxmle.numerics.linalg import matmul, row_sum
from jaxmle.numerics.loop import code
from jaxmle.spec.data import row_weights, term_columns
from jaxmle.tracing.batching import any_in_batch, select, varying

MOST_ITERATIONS = 60
MOST_HELD_ELEMENTS = 2**26
"""The shorter way holds a Schur complement, and the rows' W a a', for each parameter."""


class Mode(NamedTuple):
    """The mode, and H there."""

    u: Effects
    H: Factor


class Guess(NamedTuple):
    """Each row's first predictor at the mode for other parameters, if there has been one."""

    eta: Array
    is_known: Array


class _Search(NamedTuple):
    """The loop that finds the mode.

    Attributes:
        u: The best point so far, where h is `value`. The mode is a `distance` from it, in sds.
        last_distance: That from the best point before it.
        trial: The `Mode` that was examined last.
    """

    u: Effects
    value: Array
    step: Effects
    distance: Array
    last_distance: Array
    iterations: Array
    trial: Any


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
    def _working_size(self) -> int:
        rows = self._incidence()
        size = rows.size + len(rows.places)
        columns = len(rows.places) if rows.is_nested else rows.count
        return len(rows.numbers) * size + rows.groups * rows.size * columns

    def _in_order(self, by_term: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        """Those of the terms of the largest factor, and those of the others."""
        pairs = list(zip(self.model.random, by_term, strict=True))
        return [own for t, own in pairs if not t.factor], [own for t, own in pairs if t.factor]

    def _incidence(self, numbers: Sequence[Array] | None = None) -> Incidence:
        """For the data's rows, or for rows with these group numbers in each term."""
        terms = self.model.random
        numbers = numbers or [self.numbers[term.factor] for term in terms]
        largest, others = self._in_order(list(zip(terms, numbers, strict=True)))
        own = largest[0][1] if largest else self.numbers[0]
        places, count = [jnp.zeros((0, len(own)), jnp.int32)], 0
        for term, groups in others:
            places += [(count + groups * term.size + j)[None] for j in range(term.size)]
            count += term.groups * term.size
        size = max(sum(term.size for term, _ in largest), 1)
        is_nested = all(term.holds_largest for term, _ in others)
        return Incidence(own, jnp.concatenate(places), size, self._groups, count, is_nested)

    def _loadings(self, flat: Array, designs: Sequence[Any] | None = None) -> Array:
        """Each row's entries in A: for the data's rows, or for rows with these designs."""
        terms, count = self.model.random, len(designs[0] if designs else self.numbers[0])
        if designs is None:
            designs = [Z for _, _, Z in term_columns(self.rows.source)]
            designs = [self.charts[i].Q if i in self.charts else Z for i, Z in enumerate(designs)]

        def of_term(i: int, place: slice, Z: Array | None) -> Array:
            chart = self.charts.get(i)
            F = chart.factor(flat) if chart else natural_factor(flat[place], terms[i].size)
            return jnp.broadcast_to(F, (1, count)) if Z is None else matmul(F.T, Z.T)

        by_term = list(map(of_term, range(len(terms)), term_places(self.model), designs))
        largest, others = self._in_order(by_term)
        return jnp.concatenate((largest or [jnp.zeros((1, count), flat.dtype)]) + others)

    def blank_guess(self) -> Guess | None:
        family, has_vectors = self.model.family, any(b.shape for b in self.predictors.blocks)
        # Only where h is concave is its mode sure not to depend on where the search starts.
        if not family.canonical or family.has_event or has_vectors:
            return None
        return Guess(jnp.zeros(len(self.numbers[0]), self.rows.source.y.dtype), jnp.array(False))

    def _modes(self, flat: Array, guess: Guess | None = None) -> Mode:
        return undifferentiated(lambda: self._search(flat, guess))

    def _search(self, flat: Array, guess: Guess | None) -> Mode:
        """Newton steps from 0, which are cut short if h falls. If they fail, the mode is NaN.

        As in IRLS, the first step expands each row about the guess at its predictor. The data hold
        that in place, even where new parameters move the mode far.
        """
        rows, A, shifted = self._incidence(), self._loadings(flat), self._shifted(flat)
        gaps = 0.0 if guess is None else guess.eta - self._row_arguments(flat, 0 * guess.eta)[0]

        @jax.jit
        def examine(u: Effects, is_guessed: Array) -> tuple[Array, Effects, Mode]:
            shifts, gap = dot(A, rows.at_rows(u)), jnp.where(is_guessed, gaps, 0.0)
            values, slopes, W = elementwise_derivatives(shifted, shifts + gap)
            slopes = slopes if guess is None else slopes + W * gap
            gradient = rows.summed(A * slopes[None]).plus(u.times(-1))
            return row_sum(values) - u.dot(u) / 2, gradient, Mode(u, Factor.of(rows, outer(A, W)))

        def iteration(old: _Search) -> _Search:
            is_guessed = (old.iterations == 0) & (guess is not None and guess.is_known)
            value, gradient, trial = examine(old.u.plus(old.step), is_guessed)
            step = trial.H.solve(gradient)
            distance, count = jnp.sqrt(jnp.abs(gradient.dot(step))), old.iterations + 1
            # So near the mode, rounding may hide the gain.
            rounding = tolerances.SUM_ROUNDING(flat) * jnp.abs(old.value)
            is_near = old.distance < 1e-3 + jnp.sqrt(rounding) / 30
            accepted = ((value >= old.value) | is_near) & jnp.isfinite(value + distance)
            moved = _Search(trial.u, value, step, distance, old.distance, count, None)
            if guess is not None:  # at a guess, neither the value nor the distance is that of h
                stepped = old._replace(step=step, iterations=count, trial=None)
                moved = select(is_guessed, stepped, moved)
            shorter = old._replace(
                step=old.step.times(1 / 4),
                distance=jnp.where(count > 1, old.distance, jnp.nan),
                iterations=count,
                trial=None,
            )
            return varying(select(accepted, moved, shorter)._replace(trial=trial))

        limit = tolerances.MODE_DISTANCE(flat) * math.sqrt(1 + len(rows.numbers) / 1000)

        def is_unfinished(state: _Search) -> Array:
            """A step from within the limit leaves only rounding error."""
            is_far = (state.last_distance > limit) & (state.distance > limit / 1000)
            return any_in_batch(is_far & (state.iterations < MOST_ITERATIONS))

        far = jnp.ones((), flat.dtype)
        zeros = Effects(
            jnp.zeros((rows.size, rows.groups), A.dtype), jnp.zeros(rows.count, A.dtype)
        )
        blank = jax.tree.map(jnp.zeros_like, examine.eval_shape(zeros, False)[2])
        start = _Search(zeros, -far * jnp.inf, blank.u, far, far, code(0), blank)
        end = jax.lax.while_loop(is_unfinished, iteration, varying(start))
        u, spoiler = end.trial.u, jnp.where(end.distance < 1e-3 + limit, 0 * far, jnp.nan)
        return Mode(Effects(u.largest + spoiler, u.others), end.trial.H)

    def _moved(self, flat: Array, mode: Mode, steps: int) -> Effects:
        """The mode, with this many orders of its derivatives in the parameters and the data."""
        rows, A, shifted, u = self._incidence(), self._loadings(flat), self._shifted(flat), mode.u
        for _ in range(steps):
            shifts = dot(A, rows.at_rows(u))
            slopes = jax.jvp(shifted, (shifts,), (jnp.ones_like(shifts),))[1]
            u = u.plus(mode.H.solve(rows.summed(A * slopes[None]).plus(u.times(-1))))
        return u

    def _log_integrals(self, flat: Array, modes: Mode) -> Array:
        """By group. What belongs to no one group is added to the first."""
        # A normal family's H does not depend on the mode, and h has no slope there.
        u = self._moved(flat, modes, self.order // 2 if self.is_restricted else self.order)
        rows, A = self._incidence(), self._loadings(flat)
        values, _, W = elementwise_derivatives(self._shifted(flat), dot(A, rows.at_rows(u)))
        H = Elimination.of(rows, outer(A, W))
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
            shifts = dot(self._loadings(flat), rows.at_rows(mode.u))
            guess = Guess(self._row_arguments(flat, shifts)[0], jnp.array(True))
        held = rows.count**2 + len(rows.numbers) * (rows.size + len(rows.places)) ** 2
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
        shifts = dot(A, at_mode)
        derivatives = self._near(elementwise_derivatives, flat, shifts)

        def of_rows(flat: Array, u: Array) -> tuple[Array, ...]:
            A = self._loadings(flat)
            return A, *derivatives(flat, dot(A, u))

        def trace(A: Array, W: Array) -> Array:
            return W * _quadratic_form(inverse, A)

        def tangents(unit: Array) -> tuple[Effects, Array]:
            """Along a parameter, those of the mode and of the rows' W a a'."""

            def pull(flat: Array) -> Array:
                A, _, slopes, _ = of_rows(flat, at_mode)
                return A * slopes[None]

            def products(flat: Array, u: Array) -> Array:
                A, _, _, W = of_rows(flat, u)
                return outer(A, W)

            move = mode.H.solve(rows.summed(jax.jvp(pull, (flat,), (unit,))[1]))
            return move, jax.jvp(products, (flat, at_mode), (unit, rows.at_rows(move)))[1]

        moves, changes = jax.vmap(tangents)(unit_tangents(flat))
        (values, _, W), (_, _, steepening) = jax.jvp(
            lambda shifts: derivatives(flat, shifts), (shifts,), (jnp.ones_like(shifts),)
        )
        multipliers = mode.H.solve(rows.summed(-A * trace(A, steepening)[None] / 2))
        own_multipliers, own_moves = rows.at_rows(multipliers), jax.vmap(rows.at_rows)(moves)

        def over_rows(move: Array) -> Array:
            A, values, slopes, W = of_rows(flat + move, at_mode + jnp.tensordot(move, own_moves, 1))
            each = values + slopes * dot(A, own_multipliers) - trace(A, W) / 2
            return matmul(each, copies[rows.numbers])

        def prior(u: Effects, v: Effects) -> Array:
            return Effects(u.largest * copies[None], u.others).dot(v)

        _, gradient, curvature = expand(over_rows, jnp.zeros_like(flat))
        determinants = matmul(mode.H.elimination.log_determinants, copies) + mode.H.log_determinant
        return Expansion(
            matmul(values, copies[rows.numbers]) - (prior(mode.u, mode.u) + determinants) / 2,
            gradient - jax.vmap(prior, (0, None))(moves, mode.u.plus(multipliers)),
            curvature
            + jax.vmap(jax.vmap(prior, (0, None)), (None, 0))(moves, moves)
            - mode.H.traces(rows, schur_inverse, outer(A, W), changes, copies) / 2,
        )

    def conditional(
        self, flat: Array, numbers: Sequence[Array], designs: Sequence[Any]
    ) -> tuple[Array, Array]:
        """The mode of z'b for any rows, and its variance given the parameters."""
        mode, rows, A = self._modes(flat), self._incidence(numbers), self._loadings(flat, designs)
        inverse = mode.H.inverse_at(rows, mode.H.inverse)
        variances = _quadratic_form(inverse, jax.lax.stop_gradient(A))
        return dot(A, rows.at_rows(self._moved(flat, mode, 1))), variances

    def conditional_draw(self, key: Array, flat: Array) -> Array:
        """Each row's z'b, for one draw of the effects from their normal law given the data.

        A'W^(1/2) e + f has the covariance H, for standard normal e and f.
        """
        mode, rows, A = self._modes(flat), self._incidence(), self._loadings(flat)
        W = elementwise_derivatives(self._shifted(flat), dot(A, rows.at_rows(mode.u)))[2]
        W = jnp.maximum(W, 0.0)
        e, *f = (
            jax.random.normal(part, like.shape, like.dtype)
            for part, like in zip(jax.random.split(key, 3), (W, *mode.u), strict=True)
        )
        noise = rows.summed(A * (jnp.sqrt(W) * e)[None]).plus(Effects(*f))
        return dot(A, rows.at_rows(mode.u.plus(Factor.of(rows, outer(A, W)).solve(noise))))


@jax.custom_jvp
def _quadratic_form(matrices: Array, vectors: Array) -> Array:
    """a'M a for each row, where M is symmetric and frozen."""
    return dot(vectors, dot(matrices, vectors[:, None]))


_quadratic_form.defjvps(None, lambda change, _, M, a: 2 * dot(change, dot(M, a[:, None])))
