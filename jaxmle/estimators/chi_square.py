"""Berkson's two rivals to maximum likelihood, as compared by Al-Sarraf (2008)."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmle.estimators.closed_form import ClosedForm, solve_normal
from jaxmle.estimators.groups import grouped_requirements, is_binomial
from jaxmle.likelihood import categories
from jaxmle.likelihood.checks import Requirement
from jaxmle.likelihood.derivatives import Expansion, Kind
from jaxmle.likelihood.loglikelihood import LogLikelihood
from jaxmle.likelihood.model import Model
from jaxmle.solvers.ascent import NEWTON, ascend
from jaxmle.solvers.method import Method
from jaxmle.solvers.problem import Problem
from jaxmle.solvers.solution import Budget, Solution
from jaxmle.spec.data import Data, row_weights


@dataclass(frozen=True, eq=False)
class _Pearson(LogLikelihood):
    """Minus half of Pearson's statistic, in place of the log-likelihood."""

    def _of_row(self, row: Data, *arguments: Array) -> Array:
        return -categories.pearson(self.model, row, *arguments) / 2

    def kernel(self, flat: Array) -> Array:
        return self.total(self._of_row, flat)

    def expand(self, flat: Array, kind: Kind) -> Expansion:
        return self.expand_rows(self._of_row, flat)


def _with_pearson(problem: Problem) -> Problem:
    return dataclasses.replace(problem, likelihood=_Pearson(problem.model, problem.likelihood.rows))


@dataclass(frozen=True)
class MinChiSquare(Method):
    """Minimise Pearson's statistic. The covariance is the MLE's, which holds for large groups."""

    needs = "Binomial"

    @property
    def pads(self) -> bool:
        return True

    def suits(self, model: Model) -> bool:
        return is_binomial(model)

    def requirements(self, model: Model, data: Data) -> Iterator[Requirement]:
        return grouped_requirements(data)

    def solve(self, problem: Problem, start: Array | None, budget: Budget) -> Solution:
        start = problem.default_start() if start is None else start
        return ascend(_with_pearson(problem), NEWTON, start, budget)

    def implicit_estimate(self, problem: Problem, x: Array, cycle_length: ArrayLike) -> Array:
        return NEWTON.implicit_estimate(_with_pearson(problem), x, cycle_length)


@dataclass(frozen=True)
class EmpiricalLogit(ClosedForm):
    """Weighted least squares of log(p / q) on X, with observed proportions and weights n p q.

    A group at 0 or n has no weight, unless `correction=0.5` adds a half to every group's
    successes and failures. The covariance is the MLE's, which holds for large groups.
    """

    correction: float = 0.0

    needs = 'Binomial("logit")'
    has_covariance = True
    when_singular = "too few groups have both successes and failures, which correction=0.5 allows"

    def __post_init__(self) -> None:
        if isinstance(self.correction, bool) or not 0 <= self.correction <= 1:
            raise ValueError(f"correction must be from 0 to 1, as 0.5 is, not {self.correction}")

    def suits(self, model: Model) -> bool:
        return is_binomial(model) and model.predictors.is_logit

    def requirements(self, model: Model, data: Data) -> Iterator[Requirement]:
        return grouped_requirements(data)

    def formula(self, problem: Problem) -> Array:
        data = problem.likelihood.rows.whole
        counts = jnp.stack([data.y, data.trials - data.y]) + self.correction
        used = jnp.all(counts > 0, axis=0) & (data.trials > 0)
        up, down = jnp.where(used[None, :], counts, 1.0)
        weights = jnp.where(used, row_weights(data) * up * down / (up + down), 0.0)
        logits = jnp.log(up / down) - (0.0 if data.offset is None else data.offset)
        return solve_normal(data.X, weights, weights * logits)
