"""What the likelihoods with random effects share: all but the integral itself."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.likelihood.derivatives import Expansion, Kind, Quadratics, expand, unit_tangents
from jaxmle.likelihood.draws import draw_rows
from jaxmle.likelihood.loglikelihood import LogLikelihood
from jaxmle.likelihood.model import Model, RandomTerm
from jaxmle.likelihood.predictors import Arguments
from jaxmle.likelihood.products import crossproduct
from jaxmle.likelihood.rows import Rows, weighted
from jaxmle.likelihood.starts import find_start
from jaxmle.likelihood.structure import has_one_scale
from jaxmle.mixed.covariances import natural_factor, term_places
from jaxmle.mixed.identification import unidentified_terms
from jaxmle.mixed.shifts import ByPredictor, with_shifts
from jaxmle.numerics.linalg import matmul
from jaxmle.spec.data import Data, row_weights, term_columns
from jaxmle.spec.domains import Positive, Real
from jaxmle.tracing.modes import PyTree

ELEMENTS_AT_ONCE = 2**21
"""Working numbers times parameters, beyond which the parameters are taken one at a time."""


@dataclass(frozen=True, eq=False)
class Integrated(LogLikelihood):
    """A sum of logs of integrals, one for each group of the largest factor.

    A subclass writes `_modes`, which is never differentiated, and `_log_integrals`.

    Attributes:
        numbers: By factor, each row's group, numbered from 0 in the order of the labels.
        order: To which order the derivatives are exact.
    """

    numbers: dict[int, Array] = field(init=False)
    order: int = field(default=4, kw_only=True)

    is_integral = True

    def __post_init__(self) -> None:
        data = self.rows.source
        placed = zip(self.model.random, term_columns(data), strict=True)
        labels = {term.factor: labels for term, (_, labels, _) in placed if not term.is_smooth}
        numbers = {factor: group_numbers(labels) for factor, labels in labels.items()}
        vars(self)["numbers"] = numbers or {
            0: jnp.zeros(len(data.y), jnp.int32)
        }  # outside any loop

    @classmethod
    def unidentified(
        cls, model: Model, data: Data, is_pinned: np.ndarray
    ) -> Iterator[tuple[str, str]]:
        return unidentified_terms(model, data, cls.has_own_variance(model, data), is_pinned)

    @classmethod
    def has_own_variance(cls, model: Model, data: Data) -> bool:
        """Whether an effect for each row could not be told from the family's own variation."""
        is_binary = model.categories == 2 and model.family.size(data).max() <= 1
        is_latent = model.family.outcome.has_classes and not model.family.is_table
        # Known precisions tell the two apart, as in a meta-analysis.
        is_alike = data.precision is None or np.ptp(data.precision) == 0
        return bool((model.family.has_scale and is_alike) or is_binary or is_latent)

    def for_fitting(self, is_constrained: Array | None, order: int) -> Self:
        return replace(self, order=order)

    def _modes(self, flat: Array) -> PyTree:
        raise NotImplementedError

    def _log_integrals(self, flat: Array, modes: PyTree) -> Array:
        raise NotImplementedError

    @property
    def _working_size(self) -> int:
        """About how many numbers one value of the likelihood holds at a time."""
        return len(self.rows.source.y)

    @property
    def _groups(self) -> int:
        return next((term.groups for term in self.model.random if not term.factor), 1)

    def _by_group(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.numbers[0], self._groups)

    def _shifted(self, flat: Array) -> Callable[..., Array]:
        """From the shifts of the rows' predictors to each row's weighted kernel."""
        return self._shifted_at(self.predictors.arguments(flat, self.rows.whole))

    def _shifted_at(self, arguments: Arguments) -> Callable[..., Array]:
        model, data = self.model, self.rows.whole

        def of_row(row_and_shifts: tuple[Data, ByPredictor], *given: Array) -> Array:
            row, shifted = with_shifts(model, row_and_shifts[0], given, row_and_shifts[1])
            if self.predictors.has_latent:  # a term in the row alone is then no constant
                return model.log_prob(row, *shifted)
            return self.terms(row, *given).varying(*shifted)

        return lambda *shifts: weighted(
            data, self.predictors.over_rows(of_row, (data, shifts), arguments)
        )

    @property
    def _needs_only_quadratics(self) -> bool:
        """Whether two orders are enough, and each of a row's arguments is a scalar."""
        has_vectors = any(block.shape for block in self.predictors.blocks)
        return self.order <= 2 and not (self.predictors.has_latent or has_vectors)

    def _row_arguments(self, flat: Array, *shifts: Array) -> Arguments:
        """The family's arguments, shifted."""
        data = self.rows.whole
        arguments = with_shifts(self.model, data, self.predictors.arguments(flat, data), shifts)[1]
        return arguments[: len(self.model.family.parameters)]

    def _measure_at(self, measure: Callable[..., PyTree], flat: Array, *arguments: Array) -> PyTree:
        """`measure` of the rows' kernels, at some `_row_arguments` and no further shift."""
        unread = self.predictors.arguments(flat, self.rows.whole)[len(arguments) :]
        shifted = self._shifted_at((*arguments, *jax.lax.stop_gradient(unread)))
        return measure(shifted, *[jnp.zeros_like(arguments[0])] * len(self.model.shifted))

    def _near(
        self, measure: Callable[..., PyTree], flat: Array, *shifts: Array
    ) -> Callable[..., PyTree]:
        """`measure(self._shifted(flat), *shifts)`, as a function that need hold only at this point.

        If it can be, the family is differentiated here in a row's arguments alone, and not again
        for each parameter and each call.
        """
        if not self._needs_only_quadratics:
            return lambda flat, *shifts: measure(self._shifted(flat), *shifts)
        of_arguments = functools.partial(self._measure_at, measure, flat)
        near = Quadratics.of(of_arguments, self._row_arguments(flat, *shifts))
        return lambda flat, *shifts: near(*self._row_arguments(flat, *shifts))

    def _copies(self) -> Array:
        """How many times each group counts: 0 for room that is not used."""
        data = self.rows.source
        if not self.model.has_separate_groups:
            return jnp.ones(self._groups, data.y.dtype)
        counted = (self.model.family.frequency(data) > 0).astype(data.y.dtype)
        copies = counted if data.copies is None else counted * data.copies
        return self._by_group(copies) / jnp.maximum(self._by_group(counted), 1)

    def kernel(self, flat: Array) -> Array:
        return matmul(self._log_integrals(flat, self._modes(flat)), self._copies())

    def constant(self, roughly: bool = False) -> Array:
        data = self.rows.source
        if self.predictors.has_latent:
            return jnp.zeros((), data.y.dtype)
        weights = data.weights if data.copies is None else row_weights(data) * data.copies
        return LogLikelihood(self.model, Rows(data.replace(weights=weights))).constant(roughly)

    def expand(self, flat: Array, kind: Kind) -> Expansion:
        return self._expand_at(flat, self._modes(flat))

    def _expand_at(self, flat: Array, modes: PyTree) -> Expansion:
        copies = self._copies()
        in_turn = self._working_size * len(flat) > ELEMENTS_AT_ONCE
        return expand(lambda at: matmul(self._log_integrals(at, modes), copies), flat, in_turn)

    def _group_scores(self, flat: Array) -> Array:
        modes = self._modes(flat)
        return jax.lax.map(
            lambda unit: jax.jvp(lambda at: self._log_integrals(at, modes), (flat,), (unit,))[1],
            unit_tangents(flat),
        ).T

    def scores(self, flat: Array) -> Array:
        """Each group's score, shared among its rows."""
        sizes = self._by_group(row_weights(self.rows.source))
        portions = self._copies() / jnp.where(sizes > 0, sizes, 1)
        return (self._group_scores(flat) * portions[:, None])[self.numbers[0]]

    def score_products(self, flat: Array) -> Array:
        return crossproduct(self._group_scores(flat), self._copies())

    def start(self, levels: dict[str, Any] | None = None) -> Array:
        """Each effect starts with a typical share of the spread, and no correlation."""
        levels, blocks = levels or {}, self.predictors.blocks
        first = term_places(self.model)[0].start if self.model.random else self.predictors.size
        names = [block.name for block in blocks[len(blocks) - (self.predictors.size - first) :]]
        flat = find_start(self.model, self.rows, dict.fromkeys(names, 0.0) | levels)
        if has_one_scale(self.model) and self.model.family.parameters[1] not in levels:
            flat = self._with_residual_scale(flat)
        is_given = np.isin(
            np.arange(len(flat)), [first + i for i, n in enumerate(names) if n in levels]
        )
        return jnp.where(is_given | (np.arange(len(flat)) < first), flat, self._typical_sds(flat))

    def _with_residual_scale(self, flat: Array) -> Array:
        """A start's sigma is that of y. If X explains much of y, the sds would then fall to 0."""
        location, scale = self.predictors.blocks[:2]
        if not (isinstance(location.domain, Real) and isinstance(scale.domain, Positive)):
            return flat
        is_scale = np.arange(len(flat)) == location.size
        shares = np.where(is_scale, 0.5 ** np.arange(12)[:, None], 1.0).astype(flat.dtype)
        tried = flat[None] * shares
        values = jax.lax.map(functools.partial(self.total, self.model.log_prob), tried)
        return tried[jnp.argmax(jnp.where(jnp.isnan(values), -jnp.inf, values))]

    def _typical_sds(self, flat: Array) -> Array:
        """In the places of the sds, those that move the predictor by a typical amount."""
        sds, weights = jnp.zeros_like(flat), row_weights(self.rows.source)
        columns = term_columns(self.rows.source)
        for term, place, (_, _, Z) in zip(
            self.model.random, term_places(self.model), columns, strict=True
        ):
            squares = 1.0 if Z is None else matmul(weights / jnp.sum(weights), Z**2)
            squares = jnp.sum(squares) if term.is_smooth else squares
            sizes = self._typical_shifts(flat, term) / jnp.sqrt(jnp.where(squares > 0, squares, 1))
            sds = sds.at[place.start : place.start + term.size].set(sizes)
        return sds

    def _typical_shifts(self, flat: Array, term: RandomTerm) -> Array:
        """For each of a term's effects, its share of a typical shift of its predictor."""
        sizes = {name: self._typical_sd(flat, name) for name in dict.fromkeys(term.targets)}
        terms = {name: sum(name in t.targets for t in self.model.random) for name in sizes}
        return jnp.stack(
            [sizes[n] / (terms[n] * term.targets.count(n)) ** 0.5 for n in term.targets]
        )

    def _typical_sd(self, flat: Array, parameter: str) -> Array:
        """1 on the scale of a link, and otherwise half of what the rows' own spread amounts to."""
        model, place = self.model, self.predictors.place_of(parameter)
        is_linked = place is None or not isinstance(self.predictors.blocks[place].domain, Real)
        if model.family.support is not None or place is None or is_linked:
            return jnp.full((), 0.5 if place else 1.0, flat.dtype)

        def squared_score(row: Data, *arguments: Array) -> Array:
            return jnp.sum(jax.grad(model.log_prob, place + 1)(row, *arguments) ** 2)

        sd = 0.5 * jnp.sqrt(self.observations() / self.total(squared_score, flat))
        return jnp.where(jnp.isfinite(sd), sd, 1.0)

    def may_stop_at_zero(self) -> np.ndarray:
        """The sds of terms with one effect."""
        alone = [place.start for place in term_places(self.model) if place.stop == place.start + 1]
        return np.isin(np.arange(self.predictors.size), alone)

    def second_start(self, flat: Array) -> Array:
        return 3 * self._typical_sds(flat)

    def draw(self, key: Array, flat: Array, has_y: bool = True) -> Data:
        model, data = self.model, self.rows.source
        if any(term.is_smooth for term in model.random):
            raise ValueError(
                "a smooth is part of the curve, which its sd does not give; draw from a result of "
                "regress, by its own simulate or bootstrap"
            )
        group_key, key = jax.random.split(key)

        def effects(key: Array, size: int, number: Array) -> Array:
            """A key for each group, so that room for more changes no draw."""
            shape = (size,) if size > 1 else ()
            return jax.random.normal(jax.random.fold_in(key, number), shape, flat.dtype).ravel()

        shifts = dict.fromkeys(model.shifted, jnp.zeros(len(data.y), flat.dtype))
        terms = zip(model.random, term_places(model), term_columns(data), strict=True)
        for i, (term, place, (_, _, Z)) in enumerate(terms):
            own_key = jax.random.fold_in(group_key, np.uint32(2**31 + i)) if i else group_key
            of_group = functools.partial(effects, own_key, term.size)
            u = jax.vmap(of_group)(jnp.arange(term.groups, dtype=np.uint32))
            by_group = matmul(u, natural_factor(flat[place], term.size, False).T)
            b = by_group[self.numbers[term.factor]]
            moves = b if Z is None else Z * b
            names = dict.fromkeys(term.targets)
            for name in names:
                own_moves = moves[:, np.equal(term.targets, name)] if len(names) > 1 else moves
                shifts[name] += jnp.sum(own_moves, axis=1)
        arguments = self.predictors.arguments(flat, data)
        drawn = draw_rows(model, key, *with_shifts(model, data, arguments, [*shifts.values()]))
        return drawn.replace(offset=data.offset, named=data.named)


def group_numbers(labels: Array) -> Array:
    """Each row's group, numbered from 0 in the order of the labels."""
    labels = jax.lax.stop_gradient(labels)
    order = jnp.argsort(labels)
    ordered = labels[order]
    numbers = jnp.cumsum(jnp.pad(ordered[1:] != ordered[:-1], (1, 0)), dtype=jnp.int32)
    return jnp.zeros_like(numbers).at[order].set(numbers)
