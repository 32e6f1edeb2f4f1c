"""Generalised estimating equations with an exchangeable working correlation (Liang and Zeger 1986).

A cluster's equations are D'V^-1 (y - mean), where V is the family's variance with a correlation of
alpha between any two rows. Write e for Pearson's residuals, and d for the rows of D over their sds.
Up to a constant, a cluster of n rows then gives the sum of d (e - c sum(e)), with
c = alpha / (1 + (n - 1) alpha). Any further parameter solves its own score equation.
"""

import dataclasses
import functools
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.likelihood.equations import EstimatingEquations
from jaxmle.likelihood.loglikelihood import LogLikelihood
from jaxmle.likelihood.model import Model
from jaxmle.likelihood.rows import Rows
from jaxmle.mixed.integrated import group_numbers
from jaxmle.spec.data import Data, row_weights
from jaxmle.tracing.options import Tier
from jaxmle.tracing.programs import compiled

WORKING_CORRELATIONS = ("independence", "exchangeable")
INSIDE = 0.999
"""The share of its range that alpha may use, so that every V is positive definite."""


@dataclass(frozen=True, eq=False)
class Exchangeable(EstimatingEquations):
    """The equations of a family's rows in clusters. A weight counts copies within its cluster."""

    numbers: Array = field(init=False)

    def __post_init__(self) -> None:
        vars(self)["numbers"] = group_numbers(self.rows.source.cluster)

    @property
    def _copies(self) -> Array | float:
        copies = self.rows.source.copies
        return 1.0 if copies is None else jnp.maximum(copies, 1.0)

    def _cluster_sums(self, values: Array) -> Array:
        """For each row, the sum over one copy of its cluster."""
        data = self.rows.source
        weights = jnp.where(self.model.family.size(data) > 0, row_weights(data), 0.0) / self._copies
        return jax.ops.segment_sum(weights * values, self.numbers, len(values))[self.numbers]

    def _moments(self, flat: Array) -> tuple[Array, Array, Array]:
        """Each row's mean, its slope in the linear predictor, and 1 over its sd."""

        def of_row(row: Data, eta: Array, *rest: Array) -> tuple[Array, Array, Array]:
            mean, slope = jax.jvp(
                lambda eta: self.model.member("mean", row, eta, *rest),
                (eta,),
                (jnp.ones_like(eta),),
            )
            variance = jnp.asarray(self.model.member("variance", row, eta, *rest), eta.dtype)
            return mean, slope, jax.lax.rsqrt(jnp.where(variance == 0, jnp.inf, variance))

        return self.model.by_row(of_row, self.rows.whole, flat)

    def correlation(self, flat: Array) -> Array:
        """The mean product of two residuals in a cluster, over the mean square, as in geepack."""
        mean, _, scale = self._moments(flat)
        residuals = (self.rows.source.y - mean) * scale
        is_counted = (self.model.family.size(self.rows.source) > 0).astype(flat.dtype)
        others = (self._cluster_sums(is_counted) - 1) * is_counted
        products = self.summed(residuals * (self._cluster_sums(residuals) - residuals))
        expected = self.summed(others) * self.summed(residuals**2) / self.summed(is_counted)
        alpha = products / jnp.where(expected > 0, expected, jnp.inf)
        return jnp.clip(alpha, -INSIDE / jnp.maximum(jnp.max(others), 1.0), INSIDE)

    def _terms(self, flat: Array, moved: Array) -> Array:
        """The residuals and the further scores are taken at `moved`, and all else at `flat`."""
        (_, slope, scale), alpha = self._moments(flat), self.correlation(flat)
        residuals = (self.rows.source.y - self._moments(moved)[0]) * scale
        share = alpha / (1 + (self._cluster_sums(jnp.ones_like(scale)) - 1) * alpha)
        pulls = slope * scale * (residuals - share * self._cluster_sums(residuals))
        terms = pulls[:, None] * self.predictors.by_design(self.rows.whole.X)[0]
        if terms.shape[1] == len(flat):
            return terms
        scores = LogLikelihood(self.model, self.rows).scores(moved)
        return jnp.hstack([terms, scores[:, terms.shape[1] :]])

    def equations(self, flat: Array) -> Array:
        return self._terms(flat, flat)

    def bread(self, flat: Array) -> Array:
        """D'V^-1 D, which leaves out the terms whose mean is 0."""
        return self.slope(functools.partial(self._terms, flat), flat)

    def contributions(self, flat: Array) -> Array:
        return LogLikelihood.contributions(self, flat)

    def draw(self, key: Array, flat: Array, has_y: bool = True) -> Data:
        return LogLikelihood.draw(self, key, flat, has_y)


def with_working(model: Model, data: Data, working: str | None) -> Model:
    """The model under this working correlation. Under independence it is the likelihood's."""
    if working not in (None, *WORKING_CORRELATIONS):
        raise ValueError(f"working must be one of {list(WORKING_CORRELATIONS)}, not {working!r}")
    if working is not None and data.cluster is None:
        raise ValueError("working= is the correlation within clusters, so it needs cluster=")
    if working != "exchangeable":
        return model
    if model.is_integral:
        raise ValueError("working= cannot go with random terms or reml; choose one of the two")
    family, predictors = model.family, model.predictors
    is_number = data.y.ndim == 1 and not (family.outcome.has_classes or family.has_event)
    if not is_number or predictors.domain is None or predictors.blocks[0].shape:
        raise ValueError("working= needs a family whose y is one uncensored number, and an X")
    for member in ("mean", "variance"):
        if not family.offers(member):
            raise ValueError(f"working= needs the member `{member}`, which {model.name} lacks")
    return dataclasses.replace(model, combination=Exchangeable)


@compiled(Tier.INTERACTIVE)
def working_correlation(model: Model, data: Data, flat: Array) -> Array:
    """Alpha at these parameters."""
    return Exchangeable(model, Rows(data)).correlation(flat)
