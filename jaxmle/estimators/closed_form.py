"""Estimators that are a formula, and those of the location-scale models."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmle.likelihood.checks import Requirement
from jaxmle.likelihood.model import Model
from jaxmle.likelihood.products import crossproduct
from jaxmle.likelihood.starts import as_flat, start_columns
from jaxmle.numerics import tolerances
from jaxmle.numerics.linalg import apply, matmul, positive_inverse
from jaxmle.numerics.loop import Status, code, first_status
from jaxmle.solvers.method import Method
from jaxmle.solvers.problem import Problem
from jaxmle.solvers.solution import Budget, Solution
from jaxmle.spec.data import Data


class ClosedForm(Method):
    """An estimator that needs no start and takes no step."""

    has_covariance = False

    @property
    def pads(self) -> bool:
        return True

    def formula(self, problem: Problem) -> Array:
        """The estimate, or NaN where the data do not determine it."""
        raise NotImplementedError

    def solve(self, problem: Problem, start: Array | None, budget: Budget) -> Solution:
        x = self.formula(problem)
        status = first_status((jnp.all(jnp.isfinite(x)), Status.CONVERGED), default=Status.SINGULAR)
        return Solution(x, status, code(0), x[None] if budget.history else None)

    def implicit_estimate(self, problem: Problem, x: Array, cycle_length: ArrayLike) -> Array:
        return self.formula(problem)


def solve_normal(X: Array, weights: Array, values: Array) -> Array:
    """The b of X'WX b = X'v, or NaN unless X'WX is positive definite."""
    root, pivots = positive_inverse(crossproduct(X, weights))
    solution = apply(root, apply(root.T, matmul(values, X)))
    return jnp.where(jnp.all(pivots > tolerances.SINGULAR_PIVOT(root)), solution, jnp.nan)


@dataclass(frozen=True)
class _LineFit(ClosedForm):
    needs = "Weibull or LogisticDistribution"
    when_singular = "the sample has too few distinct, uncensored values"

    member: ClassVar[str]
    """The family's member that gives the estimate."""

    def suits(self, model: Model) -> bool:
        is_plain = not (model.random or any(block.shared for block in model.predictors.blocks))
        return is_plain and model.family.offers(self.member)

    def formula(self, problem: Problem) -> Array:
        model, rows = problem.model, problem.likelihood.rows
        columns = start_columns(model, rows) | dataclasses.asdict(self)
        flat = as_flat(model, rows, model.family.call(self.member, rows.source.y, **columns))
        return jnp.where(jnp.all(jnp.isfinite(flat)), flat, jnp.nan)


@dataclass(frozen=True)
class Moments(_LineFit):
    """Match the mean and the variance, whose divisor is n - `ddof`.

    For `Weibull` these are the moments of the log times, about their regression on X if there
    is one, and no time may be censored. There are no standard errors.
    """

    ddof: int = 0

    member = "moments"

    def requirements(self, model: Model, data: Data) -> Iterator[Requirement]:
        if data.event is not None:
            yield Requirement(
                "event", data.event == 1, "must be 1, since Moments allows no censoring"
            )


@dataclass(frozen=True)
class ProbabilityPlot(_LineFit):
    """Fit a line to the order statistics and the standard quantiles at u = (i - 1/2) / n.

    `Weibull` regresses log(-log(1 - u)) on the log times, with Kaplan-Meier positions under
    censoring. With X it plots least-squares residuals, and no time may be censored.
    `LogisticDistribution` regresses the values on logit(u). There are no standard errors, and
    the weights are constants to differentiation.
    """

    member = "probability_plot"

    def requirements(self, model: Model, data: Data) -> Iterator[Requirement]:
        if data.event is not None and data.X is not None:
            yield Requirement(
                "event", data.event == 1, "must be 1 for a ProbabilityPlot with covariates"
            )
