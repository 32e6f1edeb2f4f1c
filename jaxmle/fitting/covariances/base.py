"""What the library may ask of a covariance. The answers here are the large-sample ones."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.fitting.covariances.degrees import DegreesOfFreedom, Fixed, left_over
from jaxmle.fitting.covariances.records import (
    Correction,
    Dispersion,
    Estimates,
    TestStatistics,
    loglik_gain,
)
from jaxmle.likelihood.derivatives import Kind
from jaxmle.likelihood.model import Model
from jaxmle.numerics import tolerances
from jaxmle.numerics.linalg import gram, matmul
from jaxmle.solvers.objective import Point
from jaxmle.solvers.problem import Problem
from jaxmle.spec.data import Data
from jaxmle.tracing.modes import Numbers, array_module


class Assessment(NamedTuple):
    """A problem at its estimate, whose curvature a covariance inverts, and what came with it."""

    problem: Problem
    df: DegreesOfFreedom
    dispersion: Dispersion | None = None
    correction: Correction | None = None


class SampledUnits(NamedTuple):
    """Each row's independent unit, and what multiplies the square of a unit's total influence."""

    numbers: np.ndarray
    factors: np.ndarray


@dataclass(frozen=True)
class Covariance:
    """How the errors of an estimate are found, and what may then be said of it.

    A new kind subclasses this in a file of its own, and is listed in `choice.py`.
    """

    name: ClassVar[str | None] = None
    """The `cov=` that asks for it. A `Fit` keeps it for later calls."""
    tests: ClassVar[tuple[str, ...]] = ("lr", "wald", "score")
    """The tests that hold."""
    has_likelihood: ClassVar[bool] = True
    """Whether AIC and a draw from the model mean anything."""
    trusts_variance: ClassVar[bool] = True
    """Whether the family is taken to describe all the variation in y."""
    corrects_scale: ClassVar[bool] = False
    """Whether the family is normal, and its scale is reported with the divisor n - p."""
    has_dispersion: ClassVar[bool] = False
    """Whether the errors are scaled by the spread of the residuals."""
    units: ClassVar[str] = "individuals"
    """What a bootstrap draws if there are no clusters: "individuals", "rows" or "sampled rows"."""
    no_profile: ClassVar[str | None] = None
    """Why there is no profile interval, if there is none."""
    no_comparison: ClassVar[str | None] = None
    """Why `compare` has no test, if it has none."""
    adjusts_by_design: ClassVar[bool] = False
    """Whether Wald's type II test adjusts a term by X'X, as in lmerTest, and not as in car."""

    @classmethod
    def of(cls, model: Model) -> "Covariance":
        """This kind for a model. It raises if the two cannot go together."""
        return cls()

    def information(self, model: Model) -> Kind:
        """The information that it starts from."""
        return "expected" if model.has_expected else "observed"

    def weighed(self, data: Data) -> Data:
        """The data with the weights that the fit uses."""
        return data

    def mistakes(self, model: Model, data: Data) -> dict[str, Array]:
        """What it needs of the family's values: words for each fault, and the rows that show it."""
        return {}

    def cautions(self, model: Model, data: Data) -> Iterator[str]:
        """The words for columns that it may not read as the user meant."""
        if model.combination.has_variance and has_fractions(data.weights):
            yield (
                "weights count copies of a row, but these are not whole; for relative inverse "
                "variances such as 1 / sigma^2, use precision= in their place."
            )

    def assess(self, problem: Problem, x: Array) -> Assessment:
        """The problem at the estimate x, with its degrees of freedom."""
        if not problem.model.combination.has_variance:
            return Assessment(problem, Fixed())
        df = left_over(problem.likelihood.observations(), problem.movable(x))
        return Assessment(problem, Fixed(df))

    def examine(self, problem: Problem, x: Array) -> Point:
        """The point whose inverse curvature is the covariance, or the bread of its sandwich."""
        if not problem.in_covariance:
            problem = dataclasses.replace(problem, penalty=None)
        return problem.examine(x, self.information(problem.model), problem.interior(x))

    def matrix(self, problem: Problem, point: Point, jacobian: Array) -> Array:
        """The covariance of `jacobian @ x`, given that any parameter on a bound stays there."""
        root = matmul(jacobian, point.root)
        is_definite = point.pivot > tolerances.SINGULAR_PIVOT(root)
        return jnp.where(is_definite, self.from_root(problem, point, root), jnp.nan)

    def from_root(self, problem: Problem, point: Point, root: Array) -> Array:
        """The same, where `root @ root.T` is the inverse information."""
        return gram(root)

    def reported(self, estimates: Estimates) -> Estimates:
        """The estimates as the user sees them."""
        return estimates

    def gain(
        self, wider: TestStatistics, narrower: TestStatistics, full: TestStatistics
    ) -> Numbers:
        """Half the likelihood-ratio statistic of two constrained forms of the `full` fit."""
        return loglik_gain(wider, narrower)

    def statistics(
        self, full: TestStatistics, null: TestStatistics, rank: Array
    ) -> tuple[list[Any], list[Any]]:
        """The likelihood-ratio, Wald and score statistics; and each as chi-square, or q times F."""
        lr = array_module(full).maximum(2 * self.gain(full, null, full), 0.0)
        values = [lr, full.statistic, null.statistic]
        return values, values

    def profile_root(self, t: Numbers, df: Numbers, rank: Numbers) -> Numbers:
        """The root of twice the `gain` at which a t on these degrees of freedom just rejects."""
        return t

    def sampled_units(self, model: Model, data: Data) -> SampledUnits | None:
        """The units, if an average over the rows is to allow for their sampling."""
        return None

    def describe(self, model: Model, df: Numbers | None, clusters: str | None) -> str:
        """A summary's words for it. `clusters` are such as "8 clusters of school"."""
        return f"Standard errors from the {self.information(model)} information"

    def why_missing(self, model: Model) -> str:
        """Why an estimate that converged lacks standard errors."""
        if model.combination.has_variance:
            return "no degrees of freedom are left for the error variance"
        has_support = model.predictors.needs_start and self.information(model) == "expected"
        other = ", or the probabilities of the support do not sum to 1" if has_support else ""
        return f"the information is not positive definite{other}"


IGNORES_CLUSTERS = 'the standard errors ignore the clusters, which need cov="sandwich".'


def has_fractions(weights: np.ndarray | None) -> bool:
    """Whether some weight is not whole, and so cannot count copies of a row."""
    with np.errstate(invalid="ignore"):
        return weights is not None and bool(np.any(np.asarray(weights) % 1 > 0))
