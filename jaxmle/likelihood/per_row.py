"""Quantities of one row, from the family's own members or else from its finite support.

Each takes the model, the row, and the row's `Arguments`.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmle.likelihood import categories, derivatives
from jaxmle.likelihood.derivatives import jacobians, second_order
from jaxmle.likelihood.model import Model
from jaxmle.likelihood.predictors import Arguments
from jaxmle.spec.data import Data
from jaxmle.tracing.modes import PyTree


def information(model: Model, row: Data, *arguments: PyTree) -> tuple[Arguments, ...]:
    """The expected information about the arguments."""
    if model.family.support is not None:
        return categories.information(model, row, *arguments)
    if model.combination.has_variance:
        return _outer_product(functools.partial(standardised, model, row), row, arguments)
    if model.is_canonical:
        return second_order(functools.partial(model.log_prob, row), arguments)[2]
    # The family's matrix is about its parameters on their own scales.
    matrix, blocks = model.member("information", row, *arguments), model.predictors.blocks
    chain = [
        jacobians(block.domain.value, (argument,))[0] if block.columns else jnp.ones_like(argument)
        for block, argument in zip(blocks, arguments, strict=True)
    ]
    places = [model.family.parameters.index(block.name) for block in blocks]
    return tuple(
        tuple(matrix[i][j] * left * right for j, right in zip(places, chain, strict=True))
        for i, left in zip(places, chain, strict=True)
    )


def score_products(model: Model, row: Data, *arguments: Array) -> tuple[Arguments, ...]:
    """The outer product of the score, or its sum over a table's subjects."""
    if not model.family.is_table:
        return _outer_product(functools.partial(model.log_prob, row), row, arguments)
    log_probs = functools.partial(categories.log_probs, model, row)
    return derivatives.score_products(log_probs, categories.counts(model, row), arguments)


def _outer_product(function: Any, row: Data, arguments: Arguments) -> tuple[Arguments, ...]:
    one = jnp.ones((), row.y.dtype)
    return derivatives.score_products(lambda *at: (function(*at),), [one], arguments)


def standardised(model: Model, row: Data, *arguments: PyTree) -> Array:
    """(y - mean) / sd."""
    mean, variance = (model.member(name, row, *arguments) for name in ("mean", "variance"))
    return (row.y - mean) / jnp.sqrt(jnp.asarray(variance, row.y.dtype))


def has_measure(model: Model, name: str) -> bool:
    """Whether a row has a "deviance", or a "pearson" statistic."""
    members = ["deviance"] if name == "deviance" else ["mean", "variance"]
    is_known = bool(model.categories) or all(map(model.family.offers, members))
    return is_known and not model.family.has_event


def deviance(model: Model, row: Data, *arguments: Array) -> Array:
    """Twice the gain in the log-probability if the row had its own mean."""
    if model.categories:
        return categories.deviance(model, row, *arguments)
    return model.member("deviance", row, *arguments)


def pearson(model: Model, row: Data, *arguments: Array) -> Array:
    """The squared error over its variance."""
    if model.categories:
        return categories.pearson(model, row, *arguments)
    return jnp.sum(standardised(model, row, *arguments) ** 2)


def response(model: Model, row: Data, *arguments: PyTree) -> Array:
    """What `predict` gives by default: each class's probability, a `response` or the mean."""
    if model.family.outcome.has_classes:
        return jnp.exp(jnp.hstack(categories.log_probs(model, row, *arguments)))
    return model.member("response" if model.family.offers("response") else "mean", row, *arguments)


def observed(model: Model, row: Data, *arguments: Array) -> Array:
    """The row's y on the scale of `response`."""
    if model.family.outcome.has_classes:
        counts = jnp.hstack(categories.counts(model, row))
        return counts / jnp.sum(counts)

    def of_subject(row: Data) -> Array:
        return (
            model.member("observed", row, *arguments) if model.family.offers("observed") else row.y
        )

    total = categories.over_subjects(model, of_subject, row)
    return total / jnp.sum(row.y) if model.family.is_table else total


def log_survival(model: Model, row: Data, *arguments: PyTree) -> Array:
    """The log of the probability of exceeding the row's y."""
    return model.member("log_survival", row, *arguments)


def surrogate(model: Model, row: Data, *arguments: Array) -> Array:
    """The family's surrogate. It takes the arguments, and then those of the current point."""
    count = len(model.predictors.blocks)

    def of_subject(row: Data) -> Array:
        current, values = (
            model.values(row, *own) for own in (arguments[count:], arguments[:count])
        )
        return model.family.call("surrogate", row.y, current, **values)

    return categories.over_subjects(model, of_subject, row)


def curvature_bound(model: Model, row: Data) -> Array:
    """For the logit link, an upper bound on the row's curvature in its linear predictor."""
    bound = model.member("curvature_bound", row, *model.predictors.typical_arguments(row.y.dtype))
    return jnp.asarray(bound, row.y.dtype) * (jnp.sum(row.y) if model.family.is_table else 1)
