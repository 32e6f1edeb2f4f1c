"""REML's covariance, with Satterthwaite's degrees of freedom."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.fitting.covariances.base import IGNORES_CLUSTERS, Assessment, Covariance
from jaxmle.fitting.covariances.degrees import Satterthwaite
from jaxmle.likelihood.model import Model
from jaxmle.numerics.linalg import congruent, gram, matmul
from jaxmle.solvers.problem import Problem
from jaxmle.spec.data import Data
from jaxmle.tracing.modes import Numbers, array_module


@dataclass(frozen=True)
class RestrictedErrors(Covariance):
    """The coefficients' covariance is (X'V^-1 X)^-1, as in lme4, with lmerTest's t and F."""

    tests = ("wald",)
    corrects_scale = adjusts_by_design = True

    def assess(self, problem: Problem, x: Array) -> Assessment:
        likelihood, w = problem.likelihood, problem.lift(x)
        count, free = problem.model.predictors.blocks[0].size, problem.interior(x)
        known = problem.known or likelihood.expand(w, "observed")
        joint = dataclasses.replace(problem, known=known).examine(x, "observed", free).root

        is_fixed = np.arange(len(x)) < count
        apart = jnp.where(np.equal.outer(is_fixed, is_fixed), known.curvature, 0.0)
        problem = dataclasses.replace(problem, known=known._replace(curvature=apart))
        cov = gram(problem.examine(x, "observed", free).root)
        constraint = problem.constraint
        basis = jnp.eye(len(x), dtype=x.dtype) if constraint is None else constraint.basis
        reach = matmul(cov, basis[:count].T)

        def change(direction: Array) -> Array:
            along = (matmul(basis, direction),)
            return -congruent(reach, jax.jvp(likelihood.coefficient_information, (w,), along)[1])

        # The root is upper triangular, so its last columns hold the variance parameters' errors.
        slopes = jax.lax.map(change, joint.T[count:])
        df = Satterthwaite(problem.jacobian(x), cov, slopes)
        return Assessment(problem, jax.lax.stop_gradient(df))

    def cautions(self, model: Model, data: Data) -> Iterator[str]:
        if data.cluster is not None:
            yield IGNORES_CLUSTERS

    def profile_root(self, t: Numbers, df: Numbers, rank: Numbers) -> Numbers:
        """It is exact where the contrast lies in one stratum of a balanced design."""
        xp = array_module(t, df)
        return xp.sqrt(df * xp.log1p(t**2 / df))

    def describe(self, model: Model, df: Numbers | None, clusters: str | None) -> str:
        return "REML standard errors, with Satterthwaite's degrees of freedom"
