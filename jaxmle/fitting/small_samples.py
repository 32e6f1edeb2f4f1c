"""Covariances that call for t and F: Pearson's dispersion, and REML with Satterthwaite's df."""

import dataclasses
import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.likelihood import categories, per_row
from jaxmle.likelihood.derivatives import Expansion, Kind
from jaxmle.likelihood.model import Model
from jaxmle.mixed.restricted import Restricted
from jaxmle.models.data import Data, row_weights
from jaxmle.numerics.linalg import congruent, gram, matmul
from jaxmle.solvers.problem import Problem
from jaxmle.tracing.modes import array_module

MOST_DF = 1e8
"""Stands for infinity, which the tail areas cannot take."""


def free_responses(model: Model, data: Data) -> Array:
    """How many of the responses, or of their counts by category, are free to vary."""
    rows = jnp.where(model.family.size(data) > 0, row_weights(data), 0.0)
    of_row = functools.partial(categories.degrees_of_freedom, model)
    return jnp.sum(rows * jax.vmap(of_row)(data) if model.categories else rows)


class Dispersion(NamedTuple):
    """What a quasi-likelihood's tests need (Wedderburn 1974).

    Attributes:
        pearson: Pearson's statistic over its `df`, with the variances that the family fitted.
        deviance: For a family with its own scale, the deviance, which is free of that scale.
        scale: What turns a difference of deviances into one of twice the log-likelihoods.
    """

    pearson: Any
    df: Any
    deviance: Any
    scale: Any


def with_dispersion(problem: Problem, x: Array, kind: Kind) -> tuple[Problem, Dispersion]:
    """The problem at x, with the information divided by Pearson's dispersion.

    Where only the first parameter moves the mean, its information is a GLM's: the sum of
    (d mean)^2 / variance.
    """
    likelihood, model, w = problem.likelihood, problem.model, problem.lift(x)
    blocks, is_mean = model.predictors.blocks, ~model.marks_dispersions()
    left = free_responses(model, likelihood.rows.source)
    left -= jnp.sum(problem.movable(x) & is_mean, dtype=x.dtype)
    df = jnp.where(left > 0, left, jnp.nan)
    pearson = likelihood.total(functools.partial(per_row.pearson, model), w) / df
    value, gradient, curvature = likelihood.expand(w, kind)

    def first_slope(member: str, row: Data, first: Array, *rest: Array) -> Array:
        return jax.grad(lambda eta: model.member(member, row, eta, *rest))(first)

    def information(row: Data, *arguments: Array) -> Any:
        own = first_slope("mean", row, *arguments) ** 2 / model.member("variance", row, *arguments)
        return [[own * float(i == j == 0) for j in range(len(blocks))] for i in range(len(blocks))]

    is_glm = not model.categories and all(block.shape == () for block in blocks)
    is_glm &= all(block.name in model.family.dispersions for block in blocks[1:])
    of_mean = likelihood.matrix(information, w) if is_glm else curvature
    apart = jnp.where(np.outer(~is_mean, ~is_mean), curvature, 0.0)
    curvature = jnp.where(np.outer(is_mean, is_mean), of_mean / pearson, apart)

    deviance, scale = None, jnp.ones_like(pearson)
    has_one_scale = model.family.has_scale and not any(block.columns for block in blocks[1:])
    if is_glm and has_one_scale and per_row.has_measure(model, "deviance"):
        deviance = likelihood.total(functools.partial(per_row.deviance, model), w)
        slopes = [
            likelihood.total(lambda *at, m=m: first_slope(m, *at) * first_slope("deviance", *at), w)
            for m in ("log_prob", "deviance")
        ]
        scale = -2 * slopes[0] / slopes[1]
    known = Expansion(value, gradient, curvature)
    return dataclasses.replace(problem, known=known), Dispersion(pearson, df, deviance, scale)


class Satterthwaite(NamedTuple):
    """Degrees of freedom 2 v^2 / Var(v) for a contrast whose variance is v (Satterthwaite 1946).

    Attributes:
        transform: T, where the covariance of the parameters is T V T' and V is `cov`.
        slopes: The change in V along one standard error of each of some uncorrelated combinations
            of the variance parameters.
    """

    transform: Any
    cov: Any
    slopes: Any

    def df(self, contrasts: Any) -> Any:
        """For each contrast of the flat parameters, along the last axis."""
        return self._df(matmul(contrasts, self.transform))

    def _df(self, rows: Any) -> Any:
        xp, flat = array_module(self, rows), rows.reshape(-1, rows.shape[-1])
        variance = xp.sum(matmul(flat, self.cov) * flat, axis=1)
        changes = xp.sum(matmul(flat[None], self.slopes) * flat[None], axis=2)
        shares = xp.sum((changes / xp.where(variance > 0, variance, 1.0)[None]) ** 2, axis=0)
        return (2 / xp.maximum(shares, 2 / MOST_DF)).reshape(rows.shape[:-1])

    def joint_df(self, contrasts: Any, rank: Any) -> Any:
        """The denominator's df in an F test, as in lmerTest (Fai and Cornelius 1996)."""
        xp, rows = array_module(self, contrasts), matmul(contrasts, self.transform)
        vectors = xp.linalg.eigh(xp.nan_to_num(matmul(matmul(rows, self.cov), rows.T)))[1]
        each = self._df(matmul(vectors.T, rows))
        is_used = xp.arange(len(rows), dtype=each.dtype) >= len(rows) - rank
        mean = xp.sum(xp.where(is_used & (each > 2), each / xp.maximum(each - 2, 1e-12), 0.0))
        pooled = 2 * mean / xp.maximum(mean - rank, 1 / MOST_DF)
        least = xp.min(xp.where(is_used, each, MOST_DF))
        return xp.where(rank == 1, least, xp.where(least > 2, pooled, 2.0))


def with_restricted_errors(problem: Problem, x: Array) -> tuple[Problem, Satterthwaite]:
    """The problem at x, in which the coefficients' covariance is (X'V^-1 X)^-1, as lme4's is."""
    likelihood, w = cast(Restricted, problem.likelihood), problem.lift(x)
    count, free = problem.model.predictors.blocks[0].size, problem.interior(x)
    known, is_fixed = problem.known or likelihood.expand(w, "observed"), np.arange(len(x)) < count
    joint = dataclasses.replace(problem, known=known).examine(x, "observed", free).root
    apart = jnp.where(np.equal.outer(is_fixed, is_fixed), known.curvature, 0.0)
    problem = dataclasses.replace(problem, known=known._replace(curvature=apart))
    cov = gram(problem.examine(x, "observed", free).root)
    basis = (
        jnp.eye(len(x), dtype=x.dtype) if problem.constraint is None else problem.constraint.basis
    )
    reach = matmul(cov, basis[:count].T)

    def change(direction: Array) -> Array:
        slope = jax.jvp(likelihood.coefficient_information, (w,), (matmul(basis, direction),))[1]
        return -congruent(reach, slope)

    # The root is upper triangular, so its last columns hold all the variance parameters' errors.
    slopes = jax.lax.map(change, joint.T[count:])
    return problem, jax.lax.stop_gradient(Satterthwaite(problem.jacobian(x), cov, slopes))
