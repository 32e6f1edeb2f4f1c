"""Draw a new y for each row, given the rows' arguments."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.likelihood import categories
from jaxmle.likelihood.distribution import Distribution
from jaxmle.likelihood.model import Model
from jaxmle.likelihood.predictors import Arguments
from jaxmle.numerics.random import censoring_times
from jaxmle.spec.data import Data


def _draws_from_support(family: Distribution) -> bool:
    is_needed = family.is_table or not family.has_own_sampler
    return family.support is not None and is_needed and not family.is_censored


def _rows_first(values: Array) -> Array:
    return jnp.moveaxis(values, -1, 0)


def ignores_later_rows(model: Model) -> bool:
    """Whether a row's draw stays the same when more rows are added after it."""
    family, combination = model.family, model.combination
    is_multinomial = _draws_from_support(family) and (family.is_table or family.outcome.has_trials)
    uses_all_rows = combination.has_variance or family.has_event or is_multinomial
    return combination.has_independent_rows and not uses_all_rows


def draw_rows(model: Model, key: Array, data: Data, arguments: Arguments) -> Data:
    """The data with new responses. Censored times keep their censoring scheme."""
    family = model.family
    if _draws_from_support(family):
        return data.replace(y=categories.draw(model, key, data, arguments))
    if not (model.predictors.blocks or family.offers("sample")):
        raise ValueError("to draw from a Likelihood, give it support= or sample=")
    censoring_key = key
    if family.splits_key or family.is_censored:
        key, censoring_key = jax.random.split(key)

    def sample(keyed_row: tuple[Array, Data], *own: Array) -> Array:
        return family.call("sample", keyed_row[0], **model.values(keyed_row[1], *own))

    if family.samples_columns:
        values = model.predictors.over_rows(model.values, data, arguments)
        y = family.call("sample", key, **jax.tree.map(_rows_first, values))
    else:
        keys = jax.random.split(key, len(data.y))
        y = _rows_first(jnp.asarray(model.predictors.over_rows(sample, (keys, data), arguments)))
    y = jnp.asarray(y, data.y.dtype)
    if not family.is_censored:
        return data.replace(y=y)
    limits = censoring_times(censoring_key, data.y, data.event)
    return data.replace(y=jnp.minimum(y, limits), event=(y <= limits).astype(y.dtype))
