"""Starting values for a family: a level for each parameter, and one scoring step from there."""

import dataclasses
import functools
import math
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxmle.likelihood.derivatives import second_order
from jaxmle.likelihood.model import Model
from jaxmle.likelihood.predictors import Arguments
from jaxmle.likelihood.products import chain_vector
from jaxmle.likelihood.rows import Rows, weighted
from jaxmle.numerics import tolerances
from jaxmle.numerics.linalg import column_sums, gram, matmul, positive_inverse, row_sum
from jaxmle.numerics.vectorised import log
from jaxmle.spec.data import Data, row_weights
from jaxmle.spec.domains import Domain, Increasing, Real
from jaxmle.tracing.batching import is_sharded, varying
from jaxmle.tracing.modes import Numbers
from jaxmle.tracing.terms import Terms

SEARCHED_ROWS = 256
REACH = 5.0
"""How far the step may move a linear predictor. With rare outcomes it overshoots into a tail."""

GOOD_ENOUGH = 0.1
"""Per observation, the loss at which a plain candidate still beats a later one. The best may lie
on a plateau, as a huge number of degrees of freedom does."""


def find_start(model: Model, rows: Rows, known: dict[str, Any] | None = None) -> Array:
    """The flat start, from the family's own `start` or else from a search."""
    values = dict(known or {})
    if model.family.offers("start"):
        values = model.family.call("start", rows.source.y, **start_columns(model, rows)) | values
    blocks = model.predictors.blocks
    if any(block.name not in values for block in blocks):
        values = _searched(model, rows, values)
    levels = _levels(model, values, rows.source.y.dtype)
    flat = _projected(model, rows, levels)
    if model.predictors.domain is None or levels[0].ndim > len(blocks[0].shape):
        return flat
    scoring_step = _scoring_step(model, rows, levels)
    return flat + jnp.pad(
        jnp.where(jnp.isfinite(scoring_step), scoring_step, 0.0), (0, len(flat) - len(scoring_step))
    )


def start_columns(model: Model, rows: Rows) -> dict[str, Numbers]:
    """The whole columns that a family's `start` may name."""
    data = rows.source
    is_plain = model.predictors.domain is not None and not model.predictors.blocks[0].shared
    X = model.predictors.by_design(rows.whole.X)[0] if is_plain else None
    columns = model.family.columns_in(data) | {"offset": data.offset, "X": X}
    return {k: v for k, v in columns.items() if v is not None} | {"weights": row_weights(data)}


def as_flat(model: Model, rows: Rows, values: dict[str, Array]) -> Array:
    """The flat parameters that come nearest to these values, by name and on their own scales."""
    return _projected(model, rows, _levels(model, values, rows.source.y.dtype))


def _levels(model: Model, values: dict[str, Any], dtype: DTypeLike) -> Arguments:
    levels = []
    for block in model.predictors.blocks:
        value = jnp.asarray(values[block.name], dtype)
        value = value if value.ndim > len(block.shape) else jnp.broadcast_to(value, block.shape)
        levels.append(block.domain.predictor(value) if block.columns else value)
    return tuple(levels)


def _projected(model: Model, rows: Rows, levels: Arguments) -> Array:
    """Least squares of each level, less any offset, on its design. The first may differ by row."""
    predictors, source = model.predictors, rows.source
    if predictors.designs and levels[0].ndim > len(predictors.blocks[0].shape):
        offset = -levels[0] if source.offset is None else source.offset - levels[0]
        rows = dataclasses.replace(rows, source=source.replace(offset=offset))
        levels = (jnp.zeros(predictors.blocks[0].shape, offset.dtype), *levels[1:])

    def moments(data: Data) -> tuple[list[Array], Numbers | None]:
        frequency = model.family.frequency(data)
        designs = [*map(rows.arranged, predictors.by_design(data.X))]
        ones = [column_sums(d.X, frequency).reshape(-1, len(d.columns)).sum(0) for d in designs]
        if data.offset is None:
            return ones, None
        shifts = data.offset.T
        return ones, chain_vector(shifts * jnp.broadcast_to(frequency, shifts.shape), designs[0])

    parts = [level.ravel() for level in levels]
    if predictors.designs:
        (ones, offsets), count = rows.reduce(moments), row_sum(model.family.frequency(source))
        for i, block in enumerate(predictors.designs):
            level = jnp.mean(levels[i]) if block.shared else levels[i]
            total = jnp.outer(level, ones[i]).ravel() - (0 if i or offsets is None else offsets)
            parts[i] = total / (count * (block.shape[0] if block.shared else 1))
    return jnp.concatenate(parts)


def _scoring_step(model: Model, rows: Rows, levels: Arguments) -> Array:
    """A scoring step in the first design, from where all the rows share their parameters."""
    block, size = model.predictors.blocks[0], levels[0].size

    def of_row(row: Data) -> tuple[Array, Array]:
        kernel = Terms(lambda eta: model.log_prob(row, eta, *levels[1:]), levels[0]).varying
        _, slopes, curvature = second_order(kernel, levels[:1])
        return slopes[0], curvature[0][0].reshape(size, size)

    def sums(data: Data) -> tuple[Array, Array, Array]:
        slopes, curvature = jax.vmap(of_row, out_axes=-1)(data)
        score = chain_vector(
            weighted(data, slopes), rows.arranged(model.predictors.by_design(data.X)[0])
        )
        spread = row_sum(weighted(data, slopes**2))
        return score, row_sum(weighted(data, curvature)), jnp.sum(spread)

    score, curvature, spread = rows.reduce(sums)
    count = row_sum(model.family.frequency(rows.source))
    has_units = isinstance(model.predictors.domain, Real) and not model.categories
    if size > 1 and not block.shared:
        step = matmul(gram(positive_inverse(curvature)[0]), score.reshape(size, -1))
        information = jnp.trace(curvature)
    else:
        information = jnp.abs(jnp.trace(curvature))
        if has_units:  # a heavy-tailed or kinked density may show almost no curvature
            information = jnp.where(information > spread / 100, information, spread)
        step = score[None] / information
    if model.categories:
        # Dividing by 1 - R^2 makes it the linear discriminant, which suits normal covariates.
        explained = jnp.sum(step * score.reshape(step.shape), axis=1, keepdims=True) / count
        step /= jnp.maximum(1 - explained, 0.5)
    reach = REACH * (jnp.sqrt(count / information) if has_units else 1.0)

    def powers(data: Data) -> Array:
        """A high power's sum stands in for the maximum, which is much slower in a batch."""
        columns = rows.arranged(model.predictors.by_design(data.X)[0]).columns
        return row_sum(matmul(step / reach, columns.reshape(block.columns, -1)).ravel() ** 16)

    return (step / jnp.maximum(rows.reduce(powers) ** (1 / 16), 1.0)).ravel()


def _searched(model: Model, rows: Rows, known: dict[str, object]) -> dict[str, Any]:
    """Try values that the response suggests, for one parameter after another."""
    blocks, dtype = model.predictors.blocks, rows.source.y.dtype
    is_long = len(rows.source.y) > SEARCHED_ROWS and not any(
        map(is_sharded, jax.tree.leaves(rows.source))
    )
    sample = rows.thinned(SEARCHED_ROWS).source if is_long else rows.source
    unknown = {b.name: b.domain for b in blocks if b.name not in known}
    lists = [_candidates(domain, rows.source, len(blocks) > 1) for domain in unknown.values()]
    width = max(map(len, lists))
    table = jnp.array([own + own[:1] * (width - len(own)) for own in lists], dtype)

    def named(chosen: Array) -> dict[str, Any]:
        values = dict(known)
        for value, (name, domain) in zip(chosen, unknown.items(), strict=True):
            is_ordered = isinstance(domain, Increasing)
            values[name] = value
            if is_ordered:
                values[name] = value * np.linspace(-1, 1, cast(int, domain.size), dtype=dtype)
        return values

    def mean_loglik(chosen: Array) -> Array:
        levels = list(_levels(model, named(chosen), dtype))
        if levels[0].ndim > len(blocks[0].shape):
            levels[0] = jnp.mean(levels[0], axis=0)
        values = jax.vmap(
            lambda row: Terms(functools.partial(model.log_prob, row), *levels).varying(*levels)
        )(sample)
        impossible = jnp.finfo(dtype).min / 1e10  # room to count such rows without overflow
        values = jnp.where(jnp.isfinite(values), jnp.maximum(values, impossible), impossible)
        total = row_sum(weighted(sample, values)) / row_sum(model.family.frequency(sample))
        return jnp.where(jnp.all(jnp.isfinite(chosen)) & ~jnp.isnan(total), total, -jnp.inf)

    def improve(chosen: Array, i: Array) -> tuple[Array, None]:
        logliks = jax.vmap(lambda value: mean_loglik(chosen.at[i].set(value)))(table[i])
        good = logliks >= jnp.max(logliks) - GOOD_ENOUGH * (len(blocks) > 1)
        return chosen.at[i].set(table[i, jnp.argmax(good)]), None

    order = np.arange(len(unknown) if len(unknown) == 1 else 2 * len(unknown)) % len(unknown)
    return named(jax.lax.scan(improve, varying(table[:, 0]), jnp.asarray(order))[0])


def _candidates(domain: Domain, data: Data, thorough: bool) -> list[ArrayLike]:
    """Plain values, and then the response's locations and spreads."""

    def average(values: Array, among: Array) -> Array:
        weights = weighted(data, among.astype(data.y.dtype).T).T
        return jnp.sum(weights * jnp.where(among, values, 0.0)) / jnp.sum(weights)

    everywhere = jnp.isfinite(data.y)
    positive = everywhere & (data.y > 0)
    mean, logs = average(data.y, everywhere), log(jnp.where(positive, data.y, 1.0))
    log_mean = average(logs, positive)
    if isinstance(domain, Increasing):
        return [1.0, 3.0]
    if isinstance(domain, Real):
        return [0.0, 0.1, mean, log_mean, jnp.log(mean)]
    if math.isfinite(width := domain.upper - domain.lower):
        share = mean if data.trials is None else mean / jnp.mean(data.trials)
        inside = jnp.where((share > 0) & (share < 1), share, 0.5)
        return [domain.lower + width * part for part in (0.5, inside, 0.1, 0.9)]
    sizes: list[Any] = [1.0, 10.0, mean, 1 / mean]
    if thorough:
        variance = average((data.y - mean) ** 2, everywhere)
        log_spread = jnp.sqrt(average((logs - log_mean) ** 2, positive))
        sizes += [0.1, jnp.exp(log_mean), jnp.sqrt(variance), log_spread, 1 / log_spread]
        # Beyond this size a difference of log-gammas is noise, which could win the search.
        most = 1 / tolerances.SUM_ROUNDING(mean)
        sizes += [jnp.minimum(v, most) for v in (mean**2 / variance, variance, 1 / variance)]
    sizes = [jnp.where((size > 0) & (size < jnp.inf), size, jnp.ones_like(mean)) for size in sizes]
    return [
        domain.upper - size if math.isinf(domain.lower) else domain.lower + size for size in sizes
    ]
