"""Covariances that are scaled by Pearson's dispersion, with t and F: R's quasi, `glm` and `lm`."""

import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.fitting.covariances.base import IGNORES_CLUSTERS, Assessment, Covariance
from jaxmle.fitting.covariances.degrees import Fixed, free_responses, left_over
from jaxmle.fitting.covariances.information import ErrorVariance
from jaxmle.fitting.covariances.records import (
    Correction,
    Dispersion,
    Estimates,
    TestStatistics,
    loglik_gain,
)
from jaxmle.likelihood import per_row
from jaxmle.likelihood.loglikelihood import LogLikelihood
from jaxmle.likelihood.model import Model
from jaxmle.likelihood.predictors import RowFunction
from jaxmle.likelihood.structure import (
    RowTest,
    by_tested_row,
    has_one_scale,
    has_pure_scale,
    has_quasi_score,
    is_normal,
    predictor_derivatives,
    quasi_derivatives,
)
from jaxmle.solvers.problem import Problem
from jaxmle.spec.data import Data
from jaxmle.tracing.batching import select
from jaxmle.tracing.modes import Numbers, PyTree, array_module


@dataclass(frozen=True)
class Quasi(Covariance):
    """The information about the mean, over Pearson's dispersion (Wedderburn 1974)."""

    name: ClassVar[str] = "quasi"
    trusts_variance, has_dispersion, units = False, True, "rows"
    no_comparison: ClassVar[str | None] = (
        "a quasi-likelihood has no likelihood ratio; use test() or anova(), which give F"
    )

    @classmethod
    def of(cls, model: Model) -> Covariance:
        if model.is_integral:
            raise ValueError('cov="quasi" cannot go with random effects or reml')
        if not per_row.has_measure(model, "pearson"):
            raise ValueError(
                f'cov="quasi" needs Pearson residuals, which {model.name} has only with the '
                "members `mean` and `variance` and with no censoring"
            )
        return ErrorVariance("expected") if model.combination.has_variance else cls()

    def mistakes(self, model: Model, data: Data) -> dict[str, Array]:
        if model.categories:  # the score is linear in their counts
            return {}
        words = (
            f'cov="{self.name}" needs a score that is (y - mean) / variance times the slope of the '
            f'mean, as a GLM has and {model.name} has not; use cov="sandwich"'
        )
        return {words: ~by_tested_row(has_quasi_score, model, data)}

    def cautions(self, model: Model, data: Data) -> Iterator[str]:
        if data.cluster is not None:
            yield IGNORES_CLUSTERS

    def marks_mean(self, model: Model) -> np.ndarray:
        """The flat parameters whose information is scaled."""
        return ~model.marks_dispersions()

    def derivatives(self, model: Model, row: Data, *arguments: Array) -> tuple[Array, Array]:
        """A row's score and its expected information in the first linear predictor."""
        return quasi_derivatives(model, row, *arguments)

    def pearson(self, model: Model, row: Data, *arguments: Array) -> Array:
        """A row's part of Pearson's statistic."""
        return per_row.pearson(model, row, *arguments)

    def deviance(self, model: Model) -> RowFunction | None:
        """A row's deviance, if the family has a scale and that is free of it."""
        is_constant = not any(block.columns for block in model.predictors.blocks[1:])
        if not (model.family.has_scale and is_constant and per_row.has_measure(model, "deviance")):
            return None
        return functools.partial(per_row.deviance, model)

    def assess(self, problem: Problem, x: Array) -> Assessment:
        likelihood, model, w = problem.likelihood, problem.model, problem.lift(x)
        blocks, is_mean = model.predictors.blocks, self.marks_mean(model)
        responses = free_responses(model, likelihood.rows.source)
        df = left_over(responses, problem.movable(x) & is_mean)
        pearson = likelihood.total(functools.partial(self.pearson, model), w) / df
        known = problem.known or likelihood.expand(w, self.information(model))

        def information(row: Data, *arguments: Array) -> list[PyTree]:
            first, places = self.derivatives(model, row, *arguments)[1], range(len(blocks))
            return [[first * float(i == j == 0) for j in places] for i in places]

        is_glm = not (model.categories or is_mean[blocks[0].size :].any())
        is_glm &= not any(block.shape for block in blocks)
        of_mean = likelihood.matrix(information, w) if is_glm else known.curvature
        apart = jnp.where(np.outer(~is_mean, ~is_mean), known.curvature, 0.0)
        curvature = jnp.where(np.outer(is_mean, is_mean), of_mean / pearson, apart)

        deviance, scale = None, jnp.ones_like(pearson)
        if is_glm and (of_row := self.deviance(model)) is not None:
            deviance, scale = likelihood.total(of_row, w), _deviance_scale(likelihood, of_row, w)
        return Assessment(
            dataclasses.replace(problem, known=known._replace(curvature=curvature)),
            Fixed(df),
            Dispersion(pearson, df, deviance, scale, responses),
        )

    def gain(self, wider: TestStatistics, narrower: TestStatistics, full: TestStatistics) -> Any:
        best, wide, narrow = (cast(Dispersion, fit.dispersion) for fit in (full, wider, narrower))
        if best.deviance is None:
            return loglik_gain(wider, narrower) / best.pearson
        xp = array_module(wider, narrower)
        in_mean = (narrow.deviance - wide.deviance) / 2 * best.scale / best.pearson
        # A hypothesis about the scale is tested by the adjusted likelihood (Cox and Reid 1987).
        lost, ratio = wide.responses - wide.df, narrow.scale / wide.scale
        adjustment = wide.df * xp.log(wide.df / wide.responses) + lost * (1 + xp.log(ratio))
        in_scale = loglik_gain(wider, narrower) + adjustment / 2
        return xp.where(narrower.holds_last > wider.holds_last, in_scale, in_mean)

    def statistics(
        self, full: TestStatistics, null: TestStatistics, rank: Array
    ) -> tuple[list[Any], list[Any]]:
        (lr, wald, score), _ = super().statistics(full, null, rank)
        ours, theirs = (cast(Dispersion, fit.dispersion) for fit in (full, null))
        score = score * ours.scale / (theirs.scale * theirs.pearson * ours.pearson)
        if ours.deviance is not None:
            score = array_module(full).where(null.holds_last > 0, np.nan, score)
        return [lr, wald, score], [lr, wald, score]

    def describe(self, model: Model, df: Numbers | None, clusters: str | None) -> str:
        return f"Standard errors scaled by Pearson's dispersion, on {df:g} df"


def _deviance_scale(likelihood: LogLikelihood, deviance: RowFunction, w: Array) -> Array:
    """The ratio of the slopes of -2 log_prob and of the deviance, which all the rows share."""

    def slope(function: RowFunction, row: Data, eta: Array, *rest: Array) -> Array:
        return jax.grad(lambda eta: function(row, eta, *rest))(eta)

    def product(function: RowFunction) -> Array:
        return likelihood.total(lambda *at: slope(function, *at) * slope(deviance, *at), w)

    return -2 * product(likelihood.model.log_prob) / product(deviance)


@dataclass(frozen=True)
class GeneralisedLinear(Quasi):
    """R's `glm` for a family with a scale, such as the gamma. The family itself is believed."""

    name = "glm"
    trusts_variance, units, no_comparison = True, "individuals", None
    row_tests: ClassVar[tuple[RowTest, ...]] = has_quasi_score, has_pure_scale

    @classmethod
    def may_suit(cls, model: Model) -> bool:
        """Whether the model has the right form. Its rows must also pass the `row_tests`."""
        return has_one_scale(model) and per_row.has_measure(model, "pearson")

    @classmethod
    def of(cls, model: Model) -> Covariance:
        if model.is_integral or not cls.may_suit(model):
            raise ValueError(
                f'cov="{cls.name}" needs a family with one linear predictor and one constant '
                "scale, such as Normal(), and no random effects, reml or censoring"
            )
        return cls()

    def mistakes(self, model: Model, data: Data) -> dict[str, Array]:
        passed = jnp.stack([by_tested_row(test, model, data) for test in self.row_tests])
        words = f'cov="{self.name}" does not suit {model.name}, which is no such model in R'
        return {words: ~jnp.all(passed, axis=0)}

    def marks_mean(self, model: Model) -> np.ndarray:
        return np.arange(model.predictors.size) < model.predictors.coefficients

    def deviance(self, model: Model) -> RowFunction | None:
        def at_fixed_scale(row: Data, eta: Array, _: Array) -> Array:
            return -2 * model.log_prob(row, eta, model.predictors.typical_arguments(eta.dtype)[1])

        return super().deviance(model) or at_fixed_scale

    def assess(self, problem: Problem, x: Array) -> Assessment:
        found, model = super().assess(problem, x), problem.model
        dispersion, domain = cast(Dispersion, found.dispersion), model.predictors.blocks[1].domain
        row = jax.tree.map(lambda column: column[0], problem.likelihood.rows.source)
        eta, typical = model.predictors.typical_arguments(x.dtype)

        def log_information(level: Array) -> Array:
            return jnp.log(self.derivatives(model, row, eta, domain.value(level))[1])

        share = dispersion.df / dispersion.responses
        shift = jnp.log(share) / jax.grad(log_information)(domain.predictor(typical))
        value, slope = jax.jvp(
            lambda scale: domain.value(domain.predictor(scale) + shift),
            (problem.lift(x)[-1],),
            (jnp.ones_like(shift),),
        )
        # A scale that a constraint holds is known, and needs no correction.
        correction = Correction(value, slope * jax.lax.rsqrt(share))
        unchanged = Correction(problem.lift(x)[-1], jnp.ones_like(value))
        return found._replace(correction=select(problem.movable(x)[-1], correction, unchanged))


@dataclass(frozen=True)
class Linear(GeneralisedLinear):
    """R's `lm`, for a family that is normal about its linear predictor. Its t and F are exact.

    The scale is reported with the divisor n - p. The log-likelihood stays the maximum, so that
    AICs compare across families.
    """

    name = "lm"
    corrects_scale = True
    row_tests = is_normal, has_pure_scale

    @classmethod
    def may_suit(cls, model: Model) -> bool:
        return has_one_scale(model)

    def derivatives(self, model: Model, row: Data, *arguments: Array) -> tuple[Array, Array]:
        return predictor_derivatives(model, row, *arguments)

    def pearson(self, model: Model, row: Data, *arguments: Array) -> Array:
        score, information = self.derivatives(model, row, *arguments)
        return score**2 / information

    def deviance(self, model: Model) -> RowFunction | None:
        return lambda row, eta, _: self.pearson(
            model, row, eta, model.predictors.typical_arguments(eta.dtype)[1]
        )

    def reported(self, estimates: Estimates) -> Estimates:
        return estimates.corrected()

    def statistics(
        self, full: TestStatistics, null: TestStatistics, rank: Array
    ) -> tuple[list[Any], list[Any]]:
        """With F on q and n - p df, the ratio is n log(1 + q F / (n - p)), and Rao's is n R^2."""
        (q_f, wald, _), _ = super().statistics(full, null, rank)
        xp, dispersion = array_module(full), cast(Dispersion, full.dispersion)
        count, excess, is_of_mean = dispersion.responses, q_f / dispersion.df, null.holds_last == 0
        lr = xp.where(is_of_mean, count * xp.log1p(excess), q_f)
        score = xp.where(is_of_mean, count * excess / (1 + excess), xp.nan)
        return [lr, wald, score], [q_f, wald, q_f + 0 * score]

    def describe(self, model: Model, df: Numbers | None, clusters: str | None) -> str:
        scale = model.predictors.blocks[1].name
        return f"Standard errors and {scale} on {df:g} residual df, as in least squares"
