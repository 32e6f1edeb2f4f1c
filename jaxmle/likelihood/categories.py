"""What follows from a finite support, whose categories a row's subjects are counted in.

A row is one subject, a table of subjects by category, or the sum of several trials.
"""

import functools
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.likelihood.derivatives import score_products
from jaxmle.likelihood.model import Model
from jaxmle.likelihood.predictors import Arguments, RowFunction
from jaxmle.numerics.logs import is_log_zero, safe_exp, safe_log
from jaxmle.numerics.random import pick
from jaxmle.spec.data import Data
from jaxmle.spec.domains import Increasing
from jaxmle.tracing.modes import PyTree

ByCategory = tuple[Array, ...]
"""A value for each category: as separate scalars, which vectorise best, or as one vector."""

MOST_SEPARATE = 4


def _by_category(values: PyTree) -> ByCategory:
    return tuple(values) if len(values) <= MOST_SEPARATE else (jnp.asarray(values),)


def _sum(values: Iterable[Array]) -> Array:
    return functools.reduce(jnp.add, map(jnp.sum, values))


def log_probs(model: Model, row: Data, *arguments: Array) -> ByCategory:
    """The log-probability that one subject falls in each category."""
    return _by_category(model.member("log_probs", row, *arguments))


def counts(model: Model, row: Data) -> ByCategory:
    """The number of one row's subjects in each category."""
    if model.family.outcome.has_trials:
        return (1 if row.trials is None else row.trials) - row.y, row.y
    if model.family.is_table:
        return _by_category(row.y)
    support = jnp.asarray(model.family.support, row.y.dtype).reshape(model.categories, -1)
    matches = jnp.all(jnp.abs(support - row.y.reshape(1, -1)) < 1e-3, axis=1)
    return _by_category(matches.astype(row.y.dtype))


def count_table(model: Model, data: Data) -> Array:
    """Every row's `counts`, of shape (categories, rows)."""
    return jnp.vstack(jax.vmap(functools.partial(counts, model), out_axes=-1)(data))


def over_subjects(model: Model, function: RowFunction, row: Data, *arguments: PyTree) -> Array:
    """The sum of a function of one subject over the row's subjects."""
    if not model.family.is_table:
        return function(row, *arguments)
    support = jnp.asarray(model.family.support, row.y.dtype)
    values = jax.vmap(lambda y: function(row.replace(y=y), *arguments))(support)
    return jnp.sum(row.y * jnp.where(row.y == 0, 0.0, values))


def information(model: Model, row: Data, *arguments: Array) -> tuple[Arguments, ...]:
    """The sum over the categories of the expected count times the score's outer product."""
    size = model.family.size(jax.tree.map(lambda column: jnp.asarray(column)[None], row))[0]
    p = [jnp.exp(log_p) for log_p in log_probs(model, row, *arguments)]
    if not model.categories:  # a family's support is checked before the fit, at typical values
        size = jnp.where(jnp.abs(_sum(p) - 1) < 1e-3, size, jnp.nan)
    expected = [size * share for share in p]
    return score_products(functools.partial(log_probs, model, row), expected, arguments)


def degrees_of_freedom(model: Model, row: Data) -> Array:
    """One less than the number of categories that the row's subjects can fall in."""
    logs = log_probs(model, row, *model.predictors.typical_arguments(row.y.dtype))
    return _sum((~is_log_zero(log_p)).astype(row.y.dtype) for log_p in logs) - 1


def deviance(model: Model, row: Data, *arguments: Array) -> Array:
    """Twice the log of the likelihood ratio of one row's own shares to the model's."""
    pairs = _with_log_means(model, row, *arguments)
    return 2 * _sum(n * (safe_log(n) - log_mean) for n, log_mean in pairs)


def pearson(model: Model, row: Data, *arguments: Array) -> Array:
    """One row's sum of (count - mean)^2 / mean."""
    pairs = _with_log_means(model, row, *arguments)
    return _sum((n - jnp.exp(log_mean)) * (n * safe_exp(-log_mean) - 1) for n, log_mean in pairs)


def _with_log_means(model: Model, row: Data, *arguments: Array) -> list[tuple[Array, Array]]:
    observed, logs = counts(model, row), log_probs(model, row, *arguments)
    log_size = safe_log(_sum(observed))
    return [(n, log_size + log_p) for n, log_p in zip(observed, logs, strict=True)]


def draw(model: Model, key: Array, data: Data, arguments: Arguments) -> Array:
    """A y for every row, or NaN where the probabilities do not sum to 1."""
    family = model.family
    logs = model.predictors.over_rows(functools.partial(log_probs, model), data, arguments)
    p = jax.lax.stop_gradient(jnp.exp(jnp.vstack(logs)))
    p = jnp.where(jnp.abs(jnp.sum(p, axis=0, keepdims=True) - 1) < 1e-3, p, jnp.nan)
    if not (family.is_table or family.outcome.has_trials):
        return pick(key, family.support, p)
    table = jax.random.multinomial(key, jnp.round(family.size(data)), p.T, dtype=p.dtype)
    return table if family.is_table else table[:, 1]


def cuts_as_intercept(model: Model, data: Data) -> Array | None:
    """How the flat parameters can make up for adding 1 to the first linear predictor.

    Cut points may move with the predictor or against it, so both are tried.
    """
    predictors = model.predictors
    if not (model.categories and predictors.domain is not None and predictors.cut_points()):
        return None
    row, dtype = jax.tree.map(lambda column: column[0], data), data.y.dtype
    cuts = [isinstance(block.domain, Increasing) for block in predictors.blocks]

    def shifted(shift: float, sign: int) -> Array:
        eta, *rest = predictors.typical_arguments(dtype)
        moved = [a + sign * shift * is_cut for a, is_cut in zip(rest, cuts[1:], strict=True)]
        return jnp.hstack(log_probs(model, row, eta + shift, *moved))

    signs = [
        s * jnp.allclose(shifted(0.7, s), shifted(0.0, s), 1e-4).astype(dtype) for s in (1, -1)
    ]
    marks = np.repeat(cuts, [block.size for block in predictors.blocks])
    return jax.lax.stop_gradient(signs[0] + signs[1]) * jnp.asarray(marks, dtype)
