"""What each row says of a fit: its residuals."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.fitting.failures.messages import warn
from jaxmle.inference.goodness import Goodness, goodness
from jaxmle.inference.rowwise import Quantity, row_values
from jaxmle.likelihood import categories, per_row
from jaxmle.likelihood.loglikelihood import likelihood_of
from jaxmle.likelihood.model import Model
from jaxmle.likelihood.rows import Rows
from jaxmle.numerics.distributions import chi_square_tail
from jaxmle.numerics.logs import safe_log
from jaxmle.results.effects import drawn_shifts, fitted_shifts
from jaxmle.results.fitted import Fitted, View
from jaxmle.results.rows import with_intercepts
from jaxmle.spec.data import Data
from jaxmle.tracing.modes import PyTree, precision, to_host
from jaxmle.tracing.programs import Compiled

RESIDUALS = ("deviance", "pearson", "response", "quantile")
SIMULATED = 1000
"""How many data sets place a response in its distribution, where that has no formula."""

SEED = 1996_05_236
"""With a common one such as 0, the residuals would repeat the numbers that made simulated data."""
OVERDISPERSED = 1.5
"""The ratio of Pearson's statistic to its degrees of freedom from which it is worth a caution."""


def _gap(model: Model, row: Data, *arguments: Array) -> Array:
    return per_row.observed(model, row, *arguments) - per_row.response(model, row, *arguments)


def _signed_root(square: Array, model: Model, row: Data, *arguments: Array) -> Array:
    root = jnp.sqrt(jnp.maximum(square, 0.0))
    if model.categories:
        gap = _gap(model, row, *arguments)
    else:
        gap = row.y - model.member("mean", row, *arguments)
    return root if gap.size > 1 else jnp.where(gap < 0, -root, root)


def _pearson(model: Model, row: Data, *arguments: PyTree) -> Array:
    if model.family.outcome.has_classes:
        size = jnp.sum(jnp.hstack(categories.counts(model, row)))
        return _gap(model, row, *arguments) * jnp.sqrt(
            size / per_row.response(model, row, *arguments)
        )
    return _signed_root(per_row.pearson(model, row, *arguments), model, row, *arguments)


def _deviance(model: Model, row: Data, *arguments: Array) -> Array:
    if per_row.has_measure(model, "deviance") or not model.family.is_lifetime:
        return _signed_root(per_row.deviance(model, row, *arguments), model, row, *arguments)
    # From the martingale residual (Therneau, Grambsch and Fleming 1990).
    hazard = -per_row.log_survival(model, row, *arguments)
    failed = 1.0 if row.event is None else row.event
    square = 2 * (hazard - failed - failed * safe_log(hazard))
    return jnp.sign(hazard - failed) * jnp.sqrt(jnp.abs(square))


def at_estimate(
    fitted: Fitted, quantity: Quantity, view: View | None = None, shifts: np.ndarray | None = None
) -> np.ndarray:
    """A quantity of each fitted row, of shape (entries, rows).

    Any random effects are at their modes, unless their `shifts` of the rows are given.
    """
    model, data, *_ = view or (fitted.model, fitted.data)
    if model.random:
        shifts = fitted_shifts(fitted, data).modes if shifts is None else shifts
        data = with_intercepts(model, data, shifts)
    arguments = model.predictors.arguments(fitted.flat, data)
    return np.asarray(row_values(quantity, model, data, arguments)[0].values)


def observed_responses(fitted: Fitted) -> np.ndarray:
    """What the predictions for the fitted rows are to be compared with."""
    return at_estimate(fitted, per_row.observed, fitted.view)


def informative_goodness(fitted: Fitted) -> Goodness | None:
    """The deviance and Pearson's statistic, where they measure the fit."""
    model = fitted.model
    # For rows of one subject each, they measure nothing.
    is_single = model.categories and model.family.size(fitted.data).max() <= 1
    if model.random or is_single or not model.has_likelihood:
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
    if kind != "response" and fitted.model.family.outcome.has_ends:
        raise ValueError(f'Censored has no {kind} residuals; use kind="quantile"')
    if kind == "pearson" and fitted.data.event is not None:
        raise ValueError("censored times have no pearson residuals")
    if kind == "deviance" and not (
        fitted.model.family.is_lifetime or per_row.has_measure(fitted.model, "deviance")
    ):
        raise ValueError(
            f"{fitted.model.name} has no member `deviance`, so it has no deviance residuals; use "
            'kind="quantile" or kind="pearson"'
        )
    if kind == "response":
        return at_estimate(fitted, _gap, fitted.view)
    return at_estimate(fitted, _deviance if kind == "deviance" else _pearson)


def _quantile_residuals(fitted: Fitted) -> np.ndarray:
    """Normal scores of each y's place in its distribution, spread at random over any tie.

    They are Dunn and Smyth's (1996), and are standard normal if the model is right. For that, any
    random effects are one draw given the data, and not their modes (Waagepetersen 2006).
    """
    model, data = fitted.model, fitted.data
    if data.y.ndim > 1 and not model.family.outcome.has_ends:
        raise ValueError("quantile residuals need one response a row")
    jitter = np.random.default_rng(SEED).random(len(data.y))
    if not model.family.offers("log_survival"):
        return _simulated_scores(fitted, jitter)
    from scipy import special

    y, censored, end = data.y, False if data.event is None else data.event == 0, -np.inf
    shifts = drawn_shifts(fitted, SEED) if model.random else None
    if model.family.outcome.has_ends:
        beyond, before, log_prob, end = at_estimate(fitted, _interval_tails, None, shifts)
        y, censored = data.y[:, 0], data.y[:, 0] != data.y[:, 1]
    else:
        beyond, before, log_prob = at_estimate(fitted, _tails, None, shifts)
    with np.errstate(all="ignore"):
        from_y = np.minimum(np.logaddexp(beyond, log_prob), 0.0)
        # A family that does not say that it is discrete shows it by the jumps in its survival.
        jumps = np.isclose(from_y, before, 0, 1e-9)
        jumps = model.family.discrete | (np.all(y % 1 == 0) & jumps.all()) | (jumps & (y == 0))
        # A censored value lies anywhere from y to its other end.
        first = np.where(censored, beyond, np.where(jumps, from_y, beyond))
        last = np.where(censored, end, beyond)
        return -special.ndtri_exp(np.logaddexp(last + np.log1p(-jitter), first + np.log(jitter)))


def _interval_tails(model: Model, row: Data, *arguments: PyTree) -> Array:
    """`_tails` at the low end, and log P(Y > the high end)."""
    ends = jnp.stack([row.y[0], row.y[0] - 1, row.y[1]])
    logs = jax.vmap(lambda y: per_row.log_survival(model, row.replace(y=y), *arguments))(ends)
    return jnp.stack([logs[0], logs[1], model.log_prob(row, *arguments), logs[2]])


def _tails(model: Model, row: Data, *arguments: PyTree) -> Array:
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
        for key in jax.random.split(jax.random.key(SEED), SIMULATED // 50):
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
    return jax.vmap(lambda key: likelihood_of(model, Rows(data)).draw(key, flat).y)(
        jax.random.split(key, 50)
    )
