"""The sandwich (Huber 1967; White 1982): over rows, clusters or sampled units."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.fitting.covariances.base import Assessment, Covariance, SampledUnits, has_fractions
from jaxmle.fitting.covariances.degrees import Fixed
from jaxmle.likelihood.loglikelihood import LogLikelihood
from jaxmle.likelihood.model import Model
from jaxmle.likelihood.rows import weighted
from jaxmle.numerics import tolerances
from jaxmle.numerics.linalg import congruent, diagonal, gram, matmul
from jaxmle.solvers.objective import Point
from jaxmle.solvers.problem import Problem
from jaxmle.spec.data import Data, row_weights
from jaxmle.tracing.modes import Numbers, array_module


@dataclass(frozen=True)
class Sandwich(Covariance):
    """The sum of the squares of the units' influences: HC0, or G / (G - 1) times it by cluster.

    The bread is the expected information where the model has it, as in R's sandwich.
    """

    name: ClassVar[str] = "sandwich"
    tests, trusts_variance = ("wald",), False
    no_profile = (
        "a profile comes from the likelihood, which knows nothing of a sandwich or of clusters; "
        "use Wald intervals"
    )
    no_comparison = "a likelihood ratio does not hold where a sandwich is needed; use test()"

    @classmethod
    def of(cls, model: Model) -> Covariance:
        if not model.has_separate_groups:
            raise ValueError(
                "a sandwich cannot go with a smooth, with reml, or with random effects of several "
                "factors"
            )
        return cls()

    def cautions(self, model: Model, data: Data) -> Iterator[str]:
        if model.combination.has_variance:
            yield from super().cautions(model, data)
        elif data.cluster is None and has_fractions(data.weights):
            yield (
                "the sandwich counts a weight as copies of a row, but these are not whole; for "
                'survey or inverse-probability weights, use cov="sampling".'
            )

    def row_meat(self, likelihood: LogLikelihood, w: Array, by_copy: Array) -> Array:
        """The meat where there are no clusters. `by_copy` takes each copy of a row as a unit."""
        return by_copy

    def from_root(self, problem: Problem, point: Point, root: Array) -> Array:
        """A variance is NaN where its units' scores vanish by construction."""
        likelihood, w = problem.likelihood, problem.lift(point.x)
        model, data = problem.model, likelihood.rows.source
        whiten = point.root.T
        if problem.constraint is not None:
            whiten = matmul(whiten, problem.constraint.basis.T)
        by_copy = likelihood.score_products(w)
        if data.cluster is None:
            meat = self.row_meat(likelihood, w, by_copy)
        else:
            numbers, copies = cluster_copies(model.family.frequency(data), data)
            totals = jax.ops.segment_sum(_row_scores(likelihood, w), numbers, len(numbers))
            count = jnp.sum(copies)
            meat = _squares(totals, copies) * jnp.where(count > 1, count / (count - 1), jnp.nan)
        matrix = congruent(root, congruent(whiten, meat))

        # Copies of a row share its score, and a user's log-probability may be in any units.
        rank = jnp.sum(point.variance > 0, dtype=w.dtype)
        units = jnp.sum(jnp.where(row_weights(data) > 0, model.family.units(data), 0.0))
        spread = jnp.minimum(jnp.trace(congruent(whiten, by_copy)) / rank, 1.0)
        least = tolerances.SUM_ROUNDING(w) * jnp.where(units > rank, spread, jnp.inf)
        known = ~(diagonal(matrix) < least * diagonal(gram(root)))
        return jnp.where(jnp.outer(known, known), matrix, jnp.nan)

    def row_copies(self, model: Model, data: Data) -> np.ndarray:
        """How many independent units each row stands for."""
        return model.family.units(data) * (1.0 if data.weights is None else data.weights)

    def sampled_units(self, model: Model, data: Data) -> SampledUnits:
        labels = jax.tree.leaves((data.cluster, data.group))
        if not labels:
            copies = self.row_copies(model, data)
            return SampledUnits(np.arange(len(copies)), 1 / np.where(copies > 0, copies, np.inf))
        numbers = np.unique(labels[0], return_inverse=True)[1]
        count = len(np.unique(numbers[model.family.frequency(data) > 0]))
        factor = 1.0 if data.cluster is None else count / max(count - 1, 1)
        return SampledUnits(numbers, np.full(numbers.max() + 1, factor))

    def describe(self, model: Model, df: Numbers | None, clusters: str | None) -> str:
        if clusters is None:
            return "Sandwich (HC0) standard errors"
        reference = "" if df is None else f", with t on {df:g} df"
        return f"Sandwich standard errors over {clusters}{reference}"

    def why_missing(self, model: Model) -> str:
        return (
            "too few independent units, rows or clusters, for a sandwich, whose scores then vanish"
        )


def _row_scores(likelihood: LogLikelihood, w: Array) -> Array:
    return weighted(likelihood.rows.source, likelihood.scores(w).T).T


def _squares(totals: Array, copies: Array) -> Array:
    """The sum of s s' over the units, where each total is that of some copies of one unit."""
    return matmul(totals.T, totals / jnp.maximum(copies, 1.0)[:, None])


def cluster_copies(frequency: Array, data: Data) -> tuple[Array, Array]:
    """Each row's cluster, and how often each cluster counts. A resample may draw one again."""
    rows, frequency = len(data.y), jax.lax.stop_gradient(frequency)
    _, numbers = jnp.unique(jax.lax.stop_gradient(data.cluster), return_inverse=True, size=rows)
    copies = jnp.where(frequency > 0, 1.0 if data.copies is None else data.copies, 0.0)
    return numbers, jnp.zeros_like(frequency).at[numbers].max(copies.astype(frequency.dtype))


@dataclass(frozen=True)
class FewClusters(Sandwich):
    """The sandwich with t and F on G - 1 degrees of freedom (Cameron and Miller 2015)."""

    name = "cluster"

    def assess(self, problem: Problem, x: Array) -> Assessment:
        data = problem.likelihood.rows.source
        if data.cluster is None:
            raise ValueError(f'cov="{self.name}" needs the clusters, as cluster=')
        count = jnp.sum(cluster_copies(problem.model.family.frequency(data), data)[1])
        return Assessment(problem, Fixed(jnp.where(count > 1, count - 1, jnp.nan)))


@dataclass(frozen=True)
class Sampling(Sandwich):
    """The sandwich for survey or inverse-probability weights (Binder 1983).

    A row is one unit, whose score its weight multiplies. The weights are scaled to a mean of 1,
    so that nothing depends on their units.
    """

    name = "sampling"
    has_likelihood, units = False, "sampled rows"
    no_profile = "a profile would count sampling weights as copies of rows; use Wald intervals"

    @classmethod
    def of(cls, model: Model) -> Covariance:
        if model.random:
            raise ValueError(
                'cov="sampling", the default of regress for weights that are not whole, cannot go '
                "with random effects, in whose groups a weight counts rows; for that meaning give "
                'cov="observed"'
            )
        return super().of(model)

    def weighed(self, data: Data) -> Data:
        if (weights := data.weights) is None:
            return data
        xp = array_module(weights)
        units = xp.sum(xp.where(weights > 0, 1.0 if data.copies is None else data.copies, 0.0))
        total = xp.sum(weights)
        # Weights that will be refused keep their values for the message.
        is_valid = xp.all(weights >= 0) & (total > 0) & (total < np.inf)
        scale = xp.where(is_valid, units.astype(total.dtype) / xp.where(is_valid, total, 1.0), 1.0)
        return data.replace(weights=weights * scale)

    def cautions(self, model: Model, data: Data) -> Iterator[str]:
        return iter(())

    def row_meat(self, likelihood: LogLikelihood, w: Array, by_copy: Array) -> Array:
        scores, copies = _row_scores(likelihood, w), likelihood.rows.source.copies
        return gram(scores.T) if copies is None else _squares(scores, copies)

    def row_copies(self, model: Model, data: Data) -> np.ndarray:
        return np.ones(len(data.y))

    def describe(self, model: Model, df: Numbers | None, clusters: str | None) -> str:
        return f"{super().describe(model, df, clusters)}, for sampling weights"


@dataclass(frozen=True)
class SampledClusters(Sampling, FewClusters):
    """Sampling weights, with t and F on G - 1 degrees of freedom."""

    name = "survey"
