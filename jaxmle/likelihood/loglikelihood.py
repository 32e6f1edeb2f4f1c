"""How rows combine into the log-likelihood of a data set, and the plain case: they are summed.

A family is differentiated row by row with respect to its linear predictors, and the chain rule
then gives X'g and X'WX as matrix products.
"""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.likelihood import per_row
from jaxmle.likelihood.derivatives import Expansion, Kind, expand, jacobians, second_order
from jaxmle.likelihood.draws import draw_rows
from jaxmle.likelihood.model import Combination, Model
from jaxmle.likelihood.predictors import Arguments, Predictors, RowFunction
from jaxmle.likelihood.products import Arranged, chain_matrix, chain_rows, chain_vector
from jaxmle.likelihood.rows import Rows, weighted
from jaxmle.likelihood.starts import find_start
from jaxmle.numerics.linalg import row_sum
from jaxmle.spec.data import Data
from jaxmle.tracing.modes import Numbers, PyTree
from jaxmle.tracing.terms import Terms


@dataclass(frozen=True, eq=False)
class LogLikelihood(Combination):
    """A model with its data, as a function of the flat parameters. The rows are independent.

    Another way to combine rows overrides `kernel`, `constant`, `expand`, `scores`,
    `score_products`, `start` and `draw`. Those are all that the layers above call.
    """

    model: Model
    rows: Rows

    def for_fitting(self, is_constrained: Array | None, order: int) -> Self:
        """The same likelihood in the coordinates of a fit, with derivatives to this order."""
        return self

    def may_stop_at_zero(self) -> np.ndarray:
        """The flat parameters that can have a maximum at 0, and a higher one inside."""
        return np.zeros(self.predictors.size, bool)

    def may_lead_astray(self) -> np.ndarray:
        """The flat parameters in which a long step could pass the maximum and never come back."""
        return np.zeros(self.predictors.size, bool)

    def second_start(self, flat: Array) -> Array:
        """For those, values that are well away from 0."""
        return flat

    def conditional_draw(self, key: Array, flat: Array) -> tuple[Array, ...]:
        """What one draw of the random effects, given the data, adds to each shifted predictor."""
        return (jnp.zeros(len(self.rows.source.y), flat.dtype),)

    def coefficient_information(self, flat: Array) -> Array:
        """The information about the first design's coefficients, given the other parameters."""
        count = self.predictors.blocks[0].size
        return self.expand(flat, "observed").curvature[:count, :count]

    def reported(self, flat: Array) -> Array:
        """The flat parameters as the user sees them, from those that this object takes."""
        return flat

    @property
    def predictors(self) -> Predictors:
        """How the parameters are arranged."""
        return self.model.predictors

    def total(self, function: RowFunction, *points: Array) -> Array:
        """The weighted sum of `function(row, *arguments)`."""
        return self.rows.reduce(
            lambda data: row_sum(weighted(data, self.model.by_row(function, data, *points)))
        )

    def terms(self, row: Data, *arguments: PyTree) -> Terms:
        """One row's log-probability, split into its kernel and its constant."""
        return Terms(functools.partial(self.model.log_prob, row), *arguments)

    def contributions(self, flat: Array) -> Array:
        """Each row's log-probability, before weighting."""
        return self.model.by_row(self.model.log_prob, self.rows.whole, flat)

    def kernel(self, flat: Array) -> Array:
        """The log-likelihood without its constant."""
        return self.total(self._row_kernel, flat)

    def constant(self, roughly: bool = False) -> Array:
        """The rest of the log-likelihood. If `roughly`, only whether it is finite is right."""
        data = self.rows.source
        shapes = [np.zeros(block.shape, data.y.dtype) for block in self.predictors.blocks]
        anywhere = shapes or [
            self.predictors.unflatten(np.zeros(self.predictors.size, data.y.dtype))
        ]
        values = jax.vmap(lambda row: self.terms(row, *anywhere).constant(roughly))(data)
        return row_sum(weighted(data, values))

    def observations(self) -> Array:
        """The number of observations, counting weights and trials."""
        return row_sum(self.model.family.frequency(self.rows.source))

    def expand(self, flat: Array, kind: Kind) -> Expansion:
        """The kernel, the score and the information."""
        expected = kind == "expected" and not self.model.is_canonical
        information = functools.partial(per_row.information, self.model) if expected else None
        if self.predictors.blocks:
            return self.expand_rows(self.model.log_prob, flat, information=information)
        if information is None and self.has_independent_rows:
            return self.rows.reduce(functools.partial(self._expand_block, flat))
        if information is None:
            return expand(self.kernel, flat)
        return Expansion(*jax.value_and_grad(self.kernel)(flat), self.matrix(information, flat))

    def blank_guess(self) -> Any:
        """Where the first search for any random effects' modes starts."""
        return None

    def expand_from(self, flat: Array, kind: Kind, guess: Any) -> tuple[Expansion, Any]:
        """The expansion, and a guess at the modes for the next one."""
        return self.expand(flat, kind), guess

    def _expand_block(self, flat: Array, data: Data) -> Expansion:
        """Differentiating outside the loop over blocks would lose a user's derivative rules."""

        def kernel(flat: Array) -> Array:
            values = self.model.by_row(self._row_kernel, data, flat)
            return row_sum(weighted(data, values))

        return expand(kernel, flat)

    def _row_kernel(self, row: Data, *arguments: PyTree) -> Array:
        return self.terms(row, *arguments).varying(*arguments)

    def expand_rows(
        self,
        function: RowFunction,
        flat: Array,
        *fixed: Array,
        information: RowFunction | None = None,
    ) -> Expansion:
        """Expand `total(function, flat, *fixed)` in `flat`, less its constant, a row at a time."""
        count = len(self.predictors.blocks)

        def of_row(row: Data, *arguments: Array) -> tuple[Array, Arguments, Arguments]:
            moving = arguments[:count]
            value = Terms(lambda *at: function(row, *at, *arguments[count:]), *moving).varying
            if information is None:
                return second_order(value, moving)
            return value(*moving), jacobians(value, moving), information(row, *moving)

        def of_block(data: Data) -> Expansion:
            designs = self._designs(data)
            points = (
                self.model.predictors.arguments(point, data, designs) for point in (flat, *fixed)
            )
            parts = self.model.predictors.over_rows(of_row, data, *points)
            value, gradient, curvature = jax.tree.map(functools.partial(weighted, data), parts)
            slopes = jnp.concatenate([*map(chain_vector, gradient, designs)])
            return Expansion(row_sum(value), slopes, self._matrix(curvature, data))

        return self.rows.reduce(of_block)

    def matrix(self, function: RowFunction, flat: Array) -> Array:
        """The weighted sum of a row's matrix about its arguments, as one about the parameters."""

        def of_block(data: Data) -> Array:
            blocks = self.model.by_row(function, data, flat)
            return self._matrix(jax.tree.map(functools.partial(weighted, data), blocks), data)

        return self.rows.reduce(of_block)

    def scores(self, flat: Array) -> Array:
        """Each row's score, before weighting, with shape (rows, parameters)."""
        data = self.rows.whole

        def of_row(row: Data, *arguments: Array) -> Arguments:
            return jacobians(functools.partial(self.model.log_prob, row), arguments)

        slopes = self.model.by_row(of_row, data, flat)
        placed = zip(slopes, self._designs(data), strict=True)
        return jnp.concatenate([chain_rows(own, d and d.X) for own, d in placed], axis=1)

    def score_products(self, flat: Array) -> Array:
        """The sum of s s' over the independent units: the middle of the sandwich."""
        return self.matrix(functools.partial(per_row.score_products, self.model), flat)

    def start(self, levels: dict[str, Numbers] | None = None) -> Array:
        """Flat starting values for orthonormal designs, given some parameters' levels by name."""
        return find_start(self.model, self.rows, levels)

    def draw(self, key: Array, flat: Array, has_y: bool = True) -> Data:
        """The data with new responses. `has_y` is false if their y is only a stand-in."""
        data = self.rows.source
        return draw_rows(self.model, key, data, self.predictors.arguments(flat, data))

    def _designs(self, data: Data) -> list[Arranged | None]:
        """Each argument's design, or None."""
        designs = [*map(self.rows.arranged, self.predictors.by_design(data.X))]
        return designs + [None] * (max(len(self.predictors.blocks), 1) - len(designs))

    def _matrix(self, blocks: Arguments, data: Data) -> Array:
        designs = self._designs(data)
        sizes = [math.prod(block.shape) for block in self.predictors.blocks] or [
            self.predictors.size
        ]
        parts: dict[tuple[int, int], Array] = {}
        for i, j in itertools.combinations_with_replacement(range(len(blocks)), 2):
            block = blocks[i][j].reshape(sizes[i], sizes[j], len(data.y))
            parts[i, j] = chain_matrix(block, designs[i], designs[j])
            parts.setdefault((j, i), parts[i, j].T)
        return jnp.block([[parts[i, j] for j in range(len(blocks))] for i in range(len(blocks))])


def likelihood_of(model: Model, rows: Rows) -> LogLikelihood:
    """The model's log-likelihood of these rows."""
    assert issubclass(model.combination, LogLikelihood)
    return model.combination(model, rows)
