"""What each row says of a fit: its residuals and its influence."""

import math
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmle.inference.rowwise import Quantity, Rowwise, row_values
from jaxmle.likelihood.categories import CellModel
from jaxmle.likelihood.model import Model
from jaxmle.models.data import Data
from jaxmle.numerics.logs import safe_log
from jaxmle.results.fitted import Fitted, View
from jaxmle.results.intercepts import intercepts
from jaxmle.results.prediction import log_survival_of, response_of, with_intercepts
from jaxmle.tracing.modes import precision, to_host
from jaxmle.tracing.programs import Compiled

RESIDUALS = ("deviance", "pearson", "response", "quantile")
SIMULATED = 1000
"""How many data sets place a response in its distribution, where that has no formula."""


def _observed(model: Model, row: Data, *arguments: Any) -> Array:
    """The row's y on the scale of the predictions."""
    if hasattr(model.family, "classes"):
        counts = jnp.hstack(cast(CellModel, model).counts(row))
        return counts / jnp.sum(counts)
    if model.categories:
        return cast(CellModel, model).observed(row, *arguments)
    return model.member("observed", row, *arguments) if model.offers("observed") else row.y


def _gap(model: Model, row: Data, *arguments: Any) -> Array:
    return _observed(model, row, *arguments) - response_of(model, row, *arguments)


def _signed_root(square: Array, model: Model, row: Data, *arguments: Any) -> Array:
    root = jnp.sqrt(jnp.maximum(square, 0.0))
    gap = (
        _gap(model, row, *arguments)
        if model.categories
        else row.y - model.member("mean", row, *arguments)
    )
    return root if gap.size > 1 else jnp.where(gap < 0, -root, root)


def _pearson(model: Model, row: Data, *arguments: Any) -> Array:
    if hasattr(model.family, "classes"):
        size = jnp.sum(jnp.hstack(cast(CellModel, model).counts(row)))
        return _gap(model, row, *arguments) * jnp.sqrt(size / response_of(model, row, *arguments))
    return _signed_root(model.pearson(row, *arguments), model, row, *arguments)


def _deviance(model: Model, row: Data, *arguments: Any) -> Array:
    if model.measures("deviance", row) or not model.offers("log_survival"):
        return _signed_root(model.deviance(row, *arguments), model, row, *arguments)
    # From the martingale residual (Therneau, Grambsch and Fleming 1990).
    hazard, failed = (
        -log_survival_of(model, row, *arguments),
        1.0 if row.event is None else row.event,
    )
    square = 2 * (hazard - failed - failed * safe_log(hazard))
    return jnp.sign(hazard - failed) * jnp.sqrt(jnp.abs(square))


def at_estimate(fitted: Fitted, quantity: Quantity, view: View | None = None) -> np.ndarray:
    """A quantity of each fitted row, given any random intercepts, of shape (entries, rows)."""
    model, data, *_ = view or (fitted.model, fitted.data)
    if model.is_grouped:
        data = with_intercepts(model, data, intercepts(fitted).modes[data.group.astype(int)])
    return np.asarray(
        row_values(quantity, model, data, model.arguments(fitted.flat, data))[0].values
    )


def observed_responses(fitted: Fitted) -> np.ndarray:
    """What the predictions for the fitted rows are to be compared with."""
    return at_estimate(fitted, _observed, fitted.view)


def residuals(fitted: Fitted, kind: str) -> np.ndarray:
    """One kind of residual, of shape (entries, rows)."""
    if kind not in RESIDUALS:
        raise ValueError(f"kind must be one of {list(RESIDUALS)}, not {kind!r}")
    if kind == "quantile":
        return _quantile_residuals(fitted)[None]
    if kind == "pearson" and fitted.data.event is not None:
        raise ValueError("censored times have no pearson residuals")
    if kind == "response":
        return at_estimate(fitted, _gap, fitted.view)
    return at_estimate(fitted, _deviance if kind == "deviance" else _pearson)


def _quantile_residuals(fitted: Fitted) -> np.ndarray:
    """Normal scores of each y's place in its distribution, spread at random over any tie.

    They are Dunn and Smyth's (1996), and are standard normal if the model is right.
    """
    from scipy import special

    model, data = fitted.model, fitted.data
    if data.y.ndim > 1:
        raise ValueError("quantile residuals need one response a row")
    jitter = np.random.default_rng(0).random(len(data.y))
    if model.offers("log_survival") and not model.categories:
        logs = at_estimate(fitted, log_survival_of)[0]
        return -special.ndtri_exp(
            logs if data.event is None else logs + (data.event == 0) * np.log(jitter)
        )
    below, tied = np.zeros((2, len(data.y)))
    with precision():
        for key in jax.random.split(jax.random.key(0), SIMULATED // 50):
            draws = to_host(_draws(model, key, data, fitted.flat))
            below, tied = below + (draws < data.y).sum(axis=0), tied + (draws == data.y).sum(axis=0)
    return special.ndtri((below + jitter * (tied + 1)) / (SIMULATED + 1))


@Compiled
def _draws(model: Model, key: Array, data: Data, flat: Array) -> Array:
    return jax.vmap(lambda key: model.draw(key, data, flat, True).y)(jax.random.split(key, 50))


def _is_like_a_glm(model: Model, data: Data) -> bool:
    is_single = (
        len(model.predictors.designs) == 1
        and model.domain is not None
        and not model.predictors.blocks[0].shape
    )
    return is_single and not model.categories and model.measures("pearson", data)


def _score_and_information(model: Model, row: Data, *arguments: Any) -> Array:
    """The score, and then the information's rows. A GLM's are for its first predictor alone."""
    if _is_like_a_glm(model, row):
        mean, slope = jax.jvp(
            lambda eta: model.member("mean", row, eta, *arguments[1:]),
            arguments[:1],
            (jnp.ones_like(arguments[0]),),
        )
        return jnp.stack([row.y - mean, slope]) * slope / model.member("variance", row, *arguments)
    flat, unravel = ravel_pytree(arguments)

    def log_prob(flat: Array) -> Array:
        return model.log_prob(row, *unravel(flat))

    matrix = -jax.hessian(log_prob)(flat)
    if model.has_expected:
        sizes = [ravel_pytree(argument)[0].size for argument in arguments]
        blocks = zip(model.information(row, *arguments), sizes, strict=True)
        matrix = jnp.block([[block.reshape(size, -1) for block in own] for own, size in blocks])
    return jnp.vstack([jax.grad(log_prob)(flat), matrix])


def influence(fitted: Fitted) -> dict[str, np.ndarray]:
    """Each row's leverage, and Cook's distance for one scoring step without it (Pregibon 1981)."""
    model, data, predictors = fitted.model, fitted.data, fitted.model.predictors
    if model.is_grouped:
        raise ValueError("rows that share a random intercept have no separate influence")
    is_glm, count = _is_like_a_glm(model, data), len(data.y)
    sizes = [math.prod(block.shape) for block in predictors.blocks[: 1 if is_glm else None]] or [
        predictors.size
    ]
    parts = at_estimate(fitted, _score_and_information).T.reshape(count, -1, sum(sizes))
    weights = np.ones(count) if data.weights is None else data.weights
    parts = np.where(weights[:, None, None] > 0, weights[:, None, None] * parts, 0.0)
    score, information = parts[:, 0, :, None], parts[:, 1:]

    units = np.broadcast_to(np.eye(sum(sizes))[:, :, None], (sum(sizes), sum(sizes), count))
    each = Rowwise(units[:, 0], np.split(units, np.cumsum(sizes)[:-1], axis=1))
    chain = each.chained(predictors.by_design(data.X)).transpose(1, 0, 2)
    transform, cov = fitted.factors
    free = np.diag(cov) != 0
    free[chain.shape[2] :] = False
    chain = chain @ transform[: chain.shape[2], free]
    total = np.einsum("nap,nab,nbq->pq", chain, information, chain, optimize=True)
    spread = (
        chain @ np.linalg.solve(total, chain.reshape(-1, free.sum()).T).T.reshape(chain.shape).mT
    )
    hat = information @ spread
    leverage, remaining = np.trace(hat, axis1=1, axis2=2), np.eye(sum(sizes)) - hat
    # A row that decides a parameter alone has no distance.
    alone = np.abs(np.linalg.det(remaining)) < 1e-10
    change = np.linalg.solve(np.where(alone[:, None, None], np.eye(sum(sizes)), remaining), score)
    cooks = np.where(alone, np.nan, (change.mT @ spread @ change)[:, 0, 0]) / free.sum()
    if model.has_variance or (is_glm and model.family.has_scale):
        cooks *= (weights.sum() - free.sum()) / (
            weights @ np.nan_to_num(residuals(fitted, "pearson")[0] ** 2)
        )
    usable = 1.0 if fitted.fit.converged else np.nan
    return {"leverage": leverage * usable, "cooks": cooks * usable}
