"""What each row says of a fit: its residuals and its influence."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmle.fitting.failures.messages import warn
from jaxmle.inference.goodness import Goodness, goodness
from jaxmle.inference.rowwise import Quantity, Rowwise, row_values
from jaxmle.likelihood import categories, per_row
from jaxmle.likelihood.model import Model
from jaxmle.likelihood.rows import Rows
from jaxmle.models.data import Data
from jaxmle.numerics.distributions import chi_square_tail
from jaxmle.numerics.logs import safe_log
from jaxmle.results.effects import fitted_shifts
from jaxmle.results.fitted import Fitted, View
from jaxmle.results.prediction import with_intercepts
from jaxmle.tracing.modes import precision, to_host
from jaxmle.tracing.programs import Compiled

RESIDUALS = ("deviance", "pearson", "response", "quantile")
SIMULATED = 1000
"""How many data sets place a response in its distribution, where that has no formula."""

OVERDISPERSED = 1.5
"""The ratio of Pearson's statistic to its degrees of freedom from which it is worth a caution."""


def _gap(model: Model, row: Data, *arguments: Any) -> Array:
    return per_row.observed(model, row, *arguments) - per_row.response(model, row, *arguments)


def _signed_root(square: Array, model: Model, row: Data, *arguments: Any) -> Array:
    root = jnp.sqrt(jnp.maximum(square, 0.0))
    gap = (
        _gap(model, row, *arguments)
        if model.categories
        else row.y - model.member("mean", row, *arguments)
    )
    return root if gap.size > 1 else jnp.where(gap < 0, -root, root)


def _pearson(model: Model, row: Data, *arguments: Any) -> Array:
    if model.family.outcome == "classes":
        size = jnp.sum(jnp.hstack(categories.counts(model, row)))
        return _gap(model, row, *arguments) * jnp.sqrt(
            size / per_row.response(model, row, *arguments)
        )
    return _signed_root(per_row.pearson(model, row, *arguments), model, row, *arguments)


def _has_deviance(model: Model) -> bool:
    return bool(model.categories) or model.family.offers("deviance")


def _deviance(model: Model, row: Data, *arguments: Any) -> Array:
    if per_row.has_measure(model, "deviance") or not model.family.is_lifetime:
        return _signed_root(per_row.deviance(model, row, *arguments), model, row, *arguments)
    # From the martingale residual (Therneau, Grambsch and Fleming 1990).
    hazard, failed = (
        -per_row.log_survival(model, row, *arguments),
        1.0 if row.event is None else row.event,
    )
    square = 2 * (hazard - failed - failed * safe_log(hazard))
    return jnp.sign(hazard - failed) * jnp.sqrt(jnp.abs(square))


def at_estimate(fitted: Fitted, quantity: Quantity, view: View | None = None) -> np.ndarray:
    """A quantity of each fitted row, given any random intercepts, of shape (entries, rows)."""
    model, data, *_ = view or (fitted.model, fitted.data)
    if model.random:
        data = with_intercepts(model, data, fitted_shifts(fitted, data).modes)
    return np.asarray(
        row_values(quantity, model, data, model.predictors.arguments(fitted.flat, data))[0].values
    )


def observed_responses(fitted: Fitted) -> np.ndarray:
    """What the predictions for the fitted rows are to be compared with."""
    return at_estimate(fitted, per_row.observed, fitted.view)


def informative_goodness(fitted: Fitted) -> Goodness | None:
    """The deviance and Pearson's statistic, where they measure the fit."""
    model = fitted.model
    # For rows of one subject each, they measure nothing.
    if model.random or (model.categories and model.family.size(fitted.data).max() <= 1):
        return None
    if not all(per_row.has_measure(model, name) for name in ("deviance", "pearson")):
        return None
    return goodness(model.spec, fitted.data, fitted.fit)


def overdispersion(model: Model, measures: Goodness | None) -> float | None:
    """Pearson's statistic over its df, where that is too large for a family with no dispersion."""
    is_rigid = len(model.predictors.blocks) == 1 and not model.family.has_scale
    if measures is None or not is_rigid or model.combination.has_variance:
        return None
    pearson, df = measures.pearson, measures.df
    is_large = pearson > OVERDISPERSED * df > 0 and chi_square_tail(pearson, df) < 0.05
    return float(pearson / df) if is_large else None


def residuals(fitted: Fitted, kind: str) -> np.ndarray:
    """One kind of residual, of shape (entries, rows)."""
    if kind not in RESIDUALS:
        raise ValueError(f"kind must be one of {list(RESIDUALS)}, not {kind!r}")
    if kind == "quantile":
        return _quantile_residuals(fitted)[None]
    if kind != "response" and fitted.model.family.outcome == "interval":
        raise ValueError(f'Censored has no {kind} residuals; use kind="quantile"')
    if kind == "pearson" and fitted.data.event is not None:
        raise ValueError("censored times have no pearson residuals")
    if kind == "deviance" and not (fitted.model.family.is_lifetime or _has_deviance(fitted.model)):
        raise ValueError(
            f"{fitted.model.name} has no member `deviance`, so it has no deviance residuals; use "
            'kind="quantile" or kind="pearson"'
        )
    if kind == "response":
        return at_estimate(fitted, _gap, fitted.view)
    return at_estimate(fitted, _deviance if kind == "deviance" else _pearson)


def _quantile_residuals(fitted: Fitted) -> np.ndarray:
    """Normal scores of each y's place in its distribution, spread at random over any tie.

    They are Dunn and Smyth's (1996), and are standard normal if the model is right.
    """
    model, data = fitted.model, fitted.data
    if data.y.ndim > 1 and model.family.outcome != "interval":
        raise ValueError("quantile residuals need one response a row")
    # With a common seed such as 0, the jitter would repeat the numbers that made simulated data.
    jitter = np.random.default_rng(1996_05_236).random(len(data.y))
    if not model.family.offers("log_survival"):
        return _simulated_scores(fitted, jitter)
    from scipy import special

    y, censored, end = data.y, False if data.event is None else data.event == 0, -np.inf
    if model.family.outcome == "interval":
        beyond, before, log_prob, end = at_estimate(fitted, _interval_tails)
        y, censored = data.y[:, 0], data.y[:, 0] != data.y[:, 1]
    else:
        beyond, before, log_prob = at_estimate(fitted, _tails)
    with np.errstate(all="ignore"):
        from_y = np.minimum(np.logaddexp(beyond, log_prob), 0.0)
        # A family that does not say that it is discrete shows it by the jumps in its survival.
        jumps = np.isclose(from_y, before, 0, 1e-9)
        jumps = model.family.discrete | (np.all(y % 1 == 0) & jumps.all()) | (jumps & (y == 0))
        # A censored value lies anywhere from y to its other end.
        first, last = (
            np.where(censored, beyond, np.where(jumps, from_y, beyond)),
            np.where(censored, end, beyond),
        )
        return -special.ndtri_exp(np.logaddexp(last + np.log1p(-jitter), first + np.log(jitter)))


def _interval_tails(model: Model, row: Data, *arguments: Any) -> Array:
    """`_tails` at the low end, and log P(Y > the high end)."""
    ends = jnp.stack([row.y[0], row.y[0] - 1, row.y[1]])
    logs = jax.vmap(lambda y: per_row.log_survival(model, row.replace(y=y), *arguments))(ends)
    return jnp.stack([logs[0], logs[1], model.log_prob(row, *arguments), logs[2]])


def _tails(model: Model, row: Data, *arguments: Any) -> Array:
    """log P(Y > y), log P(Y > y - 1), and the log-probability of y."""
    beyond, before = (
        per_row.log_survival(model, row.replace(y=y), *arguments) for y in (row.y, row.y - 1)
    )
    return jnp.stack([beyond, before, model.member("log_prob", row, *arguments).reshape(())])


def _simulated_scores(fitted: Fitted, jitter: np.ndarray) -> np.ndarray:
    """Normal scores of each y's rank among draws from the fitted model."""
    from scipy import special

    y, lowest, highest = fitted.data.y, np.inf, -np.inf
    below, tied = np.zeros((2, len(y)))
    with precision():
        for key in jax.random.split(jax.random.key(0), SIMULATED // 50):
            draws = to_host(_draws(fitted.model, key, fitted.data, fitted.flat))
            below, tied = below + (draws < y).sum(axis=0), tied + (draws == y).sum(axis=0)
            lowest, highest = np.minimum(lowest, draws.min(0)), np.maximum(highest, draws.max(0))
    margin = 0.15 * (highest - lowest) + np.all(y % 1 == 0)
    if (far := np.flatnonzero((y > highest + margin) | (y < lowest - margin))).size:
        warn(
            f"these residuals are ranks among {SIMULATED} simulated data sets, so they end near "
            f"-3.3 and 3.3, but row {fitted.prepared.numbers[far[0]]} lies far beyond every draw; "
            "a family with log_cdf gets exact ones."
        )
    return special.ndtri((below + jitter * (tied + 1)) / (SIMULATED + 1))


@Compiled
def _draws(model: Model, key: Array, data: Data, flat: Array) -> Array:
    return jax.vmap(lambda key: model.bind(Rows(data)).draw(key, flat).y)(jax.random.split(key, 50))


def _is_like_a_glm(model: Model, data: Data) -> bool:
    is_single = (
        len(model.predictors.designs) == 1
        and model.predictors.domain is not None
        and not model.predictors.blocks[0].shape
    )
    return is_single and not model.categories and per_row.has_measure(model, "pearson")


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
        blocks = zip(per_row.information(model, row, *arguments), sizes, strict=True)
        matrix = jnp.block([[block.reshape(size, -1) for block in own] for own, size in blocks])
    return jnp.vstack([jax.grad(log_prob)(flat), matrix])


def influence(fitted: Fitted) -> dict[str, np.ndarray]:
    """Each row's leverage, and Cook's distance for one scoring step without it (Pregibon 1981)."""
    model, data, predictors = fitted.model, fitted.data, fitted.model.predictors
    if model.random:
        raise ValueError("rows that share random effects have no separate influence")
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
    if fitted.fit.df is not None or (is_glm and model.family.has_scale):
        cooks *= (weights.sum() - free.sum()) / (
            weights @ np.nan_to_num(residuals(fitted, "pearson")[0] ** 2)
        )
    usable = 1.0 if fitted.fit.converged else np.nan
    return {"leverage": leverage * usable, "cooks": cooks * usable}
