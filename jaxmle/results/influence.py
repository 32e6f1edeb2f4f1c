"""Each row's leverage, and Cook's distance from one scoring step without it (Pregibon 1981)."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmle.inference.influence import penalised_at
from jaxmle.inference.rowwise import Quantity, Rowwise
from jaxmle.likelihood import per_row
from jaxmle.likelihood.checks import usable_rows
from jaxmle.likelihood.model import Model
from jaxmle.likelihood.structure import (
    has_one_predictor,
    has_one_scale,
    has_pure_scale,
    has_quasi_score,
    is_normal,
    passes,
    predictor_derivatives,
    quasi_derivatives,
)
from jaxmle.results.diagnostics import at_estimate, residuals
from jaxmle.results.fitted import Fitted
from jaxmle.spec.data import Data
from jaxmle.tracing.modes import to_host


@dataclass(frozen=True)
class _InPredictor:
    """The score and the information in the first linear predictor alone."""

    derivatives: Callable[..., tuple[Array, Array]]

    def __call__(self, model: Model, row: Data, *arguments: Array) -> Array:
        return jnp.stack(self.derivatives(model, row, *arguments))


def _in_all_arguments(model: Model, row: Data, *arguments: Array) -> Array:
    """The family's own score, and then the rows of its information."""
    flat, unravel = ravel_pytree(arguments)

    def log_prob(flat: Array) -> Array:
        return model.log_prob(row, *unravel(flat))

    matrix = -jax.hessian(log_prob)(flat)
    if model.has_expected:
        sizes = [ravel_pytree(argument)[0].size for argument in arguments]
        blocks = zip(per_row.information(model, row, *arguments), sizes, strict=True)
        matrix = jnp.block([[block.reshape(size, -1) for block in own] for own, size in blocks])
    return jnp.vstack([jax.grad(log_prob)(flat), matrix])


def _as_in_r(model: Model, data: Data) -> tuple[Quantity | None, bool]:
    """For a linear model or a GLM, a row's derivatives, and whether the family has a scale.

    Their other parameters are orthogonal to the coefficients, so R leaves them out.
    """
    usable = usable_rows(model, data)
    if has_one_predictor(model):
        has_scale = has_one_scale(model) and passes(model, data, usable, has_pure_scale)
        if has_scale and passes(model, data, usable, is_normal):
            return _InPredictor(predictor_derivatives), True
        if per_row.has_measure(model, "pearson") and passes(model, data, usable, has_quasi_score):
            return _InPredictor(quasi_derivatives), has_scale
    return None, model.combination.has_variance


def influence(fitted: Fitted) -> dict[str, np.ndarray]:
    """The distance is in the coefficients. With clusters, the row's cluster has one too."""
    model, data, predictors = fitted.model, fitted.data, fitted.model.predictors
    model.require_likelihood("influence")
    if model.random:
        raise ValueError("rows that share random effects or a smooth have no separate influence")
    (in_predictor, has_scale), count = _as_in_r(model, data), len(data.y)
    blocks = predictors.blocks[: 1 if in_predictor else None]
    sizes = [math.prod(block.shape) for block in blocks] or [predictors.size]
    parts = at_estimate(fitted, in_predictor or _in_all_arguments).T.reshape(count, -1, sum(sizes))
    weights = np.ones(count) if data.weights is None else data.weights
    parts = np.where(weights[:, None, None] > 0, weights[:, None, None] * parts, 0.0)
    score, information = parts[:, 0, :, None], parts[:, 1:]

    # From each row's arguments to well-conditioned coordinates of the free parameters.
    transform, cov = fitted.factors
    is_free, penalty = np.diag(cov) != 0, np.zeros_like(cov)
    if fitted.fit._effective_rank is not None:
        transform, is_free, penalty = to_host(penalised_at(fitted.plan, fitted.inputs, fitted.flat))
    units = np.broadcast_to(np.eye(sum(sizes))[:, :, None], (sum(sizes), sum(sizes), count))
    each = Rowwise(units[:, 0], np.split(units, np.cumsum(sizes)[:-1], axis=1))
    chain = each.chained(predictors.by_design(data.X)).transpose(1, 0, 2)
    free = np.flatnonzero(is_free & transform[: chain.shape[2]].any(axis=0))
    chain = chain @ transform[: chain.shape[2], free]

    total = np.einsum("nap,nab,nbq->pq", chain, information, chain, optimize=True)
    total += penalty[np.ix_(free, free)]
    inverse = np.linalg.inv(total)
    reach = chain @ inverse
    hat = information @ reach @ chain.mT
    leverage, remaining = np.trace(hat, axis1=1, axis2=2), np.eye(sum(sizes)) - hat
    # A row that decides a parameter alone has no distance.
    is_alone = np.abs(np.linalg.det(remaining)) < 1e-10
    remaining = np.where(is_alone[:, None, None], np.eye(sum(sizes)), remaining)
    changes = {"cooks": (reach.mT @ np.linalg.solve(remaining, score))[..., 0]}
    changes["cooks"][is_alone] = np.nan
    if data.cluster is not None:
        changes["cluster_cooks"] = _without_clusters(data.cluster, chain, score, information, total)

    measured = transform[: predictors.coefficients, free].any(axis=0)
    measured |= not measured.any()
    metric = np.linalg.inv(inverse[np.ix_(measured, measured)]) / measured.sum()
    if has_scale or fitted.covariance.has_dispersion:
        if in_predictor:
            pearson = score.ravel() ** 2 / np.where(weights > 0, information.ravel(), np.inf)
        else:
            pearson = weights * np.nan_to_num(residuals(fitted, "pearson")[0] ** 2)
        metric *= (weights.sum() - leverage.sum()) / pearson.sum()
    found = {"leverage": leverage}
    for name, change in changes.items():
        found[name] = np.sum(change[:, measured] @ metric * change[:, measured], axis=1)
    return {
        name: values * (1.0 if fitted.fit.converged else np.nan) for name, values in found.items()
    }


def _without_clusters(
    labels: np.ndarray,
    chain: np.ndarray,
    score: np.ndarray,
    information: np.ndarray,
    total: np.ndarray,
) -> np.ndarray:
    """For each row, the scoring step that leaving out its whole cluster would cause."""
    changes, scale = np.full((len(labels), len(total)), np.nan), np.abs(np.diag(total)) ** 0.5
    for rows in pd.Series(labels).groupby(labels).indices.values():
        remaining = total - np.sum(chain[rows].mT @ information[rows] @ chain[rows], axis=0)
        if np.linalg.cond(remaining / np.outer(scale, scale)) < 1e10:
            pull = np.sum(chain[rows].mT @ score[rows], axis=0)
            changes[rows] = np.linalg.solve(remaining, pull).T
    return changes
