"""The inverse information, for a likelihood and for least squares."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, cast

from jax import Array

from jaxmle.fitting.covariances.base import IGNORES_CLUSTERS, Covariance
from jaxmle.fitting.covariances.degrees import left_over
from jaxmle.fitting.covariances.records import TestStatistics
from jaxmle.likelihood.derivatives import Kind
from jaxmle.likelihood.model import Model
from jaxmle.numerics.linalg import gram
from jaxmle.solvers.objective import Point
from jaxmle.solvers.problem import Problem
from jaxmle.spec.data import Data
from jaxmle.tracing.modes import Numbers, array_module
from jaxmle.tracing.statics import HOST_ONLY


@dataclass(frozen=True)
class Information(Covariance):
    """The inverse of the "expected" or the "observed" information, with z and chi-square.

    Attributes:
        is_default: Whether the user named no covariance.
    """

    kind: Kind
    is_default: bool = field(default=False, compare=False, metadata=HOST_ONLY)

    def information(self, model: Model) -> Kind:
        return self.kind

    def cautions(self, model: Model, data: Data) -> Iterator[str]:
        if data.cluster is not None and self.is_default:
            yield IGNORES_CLUSTERS
        yield from super().cautions(model, data)


@dataclass(frozen=True)
class ErrorVariance(Information):
    """s^2 (J'J)^-1 with s^2 = SS / (n - p), and t and F, as in R's `nls`."""

    has_dispersion = True

    def from_root(self, problem: Problem, point: Point, root: Array) -> Array:
        count = problem.likelihood.observations()
        return gram(root) * (count / left_over(count, problem.movable(point.x)))

    def statistics(
        self, full: TestStatistics, null: TestStatistics, rank: Array
    ) -> tuple[list[Any], list[Any]]:
        """Each is a function of the F ratio of the same hypothesis in a linear model."""
        values, df = super().statistics(full, null, rank)[0], cast(Array, full.denominator_df)
        (lr, wald, score), count = values, df + rank
        expm1 = array_module(full).expm1
        return values, [df * expm1(lr / count), wald, df * score / (count - score)]

    def profile_root(self, t: Numbers, df: Numbers, rank: Numbers) -> Numbers:
        xp = array_module(t, df)
        return xp.sqrt((df + rank) * xp.log1p(t**2 / df))
