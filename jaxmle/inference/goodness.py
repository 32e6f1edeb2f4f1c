"""Measures of fit."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.fitting.evaluate import evaluate
from jaxmle.fitting.resolve import resolve
from jaxmle.fitting.result import Fit
from jaxmle.likelihood import categories, per_row
from jaxmle.likelihood.loglikelihood import LogLikelihood
from jaxmle.likelihood.model import Model
from jaxmle.models.data import Data, row_weights
from jaxmle.models.family import arguments_of
from jaxmle.models.free_form import AnyModel
from jaxmle.models.scales import scale_names
from jaxmle.tracing.modes import array_module


class Goodness(NamedTuple):
    """Deviance and Pearson's chi-square, their degrees of freedom, AIC and BIC."""

    deviance: Any
    pearson: Any
    df: Any
    aic: Any
    bic: Any


def goodness(model: AnyModel, data: Data, fit: Fit) -> Goodness:
    """How well a fit describes the data.

    Deviance and Pearson's statistic compare each row's counts with the model's, and follow the
    chi-square law only where those counts are large. For `Nonlinear` both are the sum of squares,
    and the error variance counts in AIC and BIC. Other families take them from their `deviance`
    and `variance`, and give NaN without those or under censoring.
    As in R, a parameter that leaves the mean alone, such as sigma, does not reduce `df`.
    BIC's sample size counts a binomial row once, as R does, and each subject of a table. A row
    of weight 3 counts as three rows throughout, and an empty row as none.
    """
    deviance, pearson, free = evaluate(_sums, model, fit.params, data)
    resolved, data = resolve(model, data, fit.params)
    df = free - fit.rank.astype(free.dtype) + _dispersions(resolved, fit).astype(free.dtype)
    return Goodness(deviance, pearson, df, *information_criteria(resolved, data, fit))


def _dispersions(model: Model, fit: Fit) -> Any:
    """How many of the free parameters leave the mean alone, and so cost no degree of freedom."""
    family, marks = model.family.source, np.zeros(model.predictors.size, bool)
    if model.predictors.blocks and not (model.categories or model.random) and family.writes("mean"):
        scales = scale_names(family.parameters)
        used = {scales.get(name, (None, name))[1] for name in arguments_of(type(family), "mean")}
        for block, place in zip(model.predictors.blocks, model.predictors.places(), strict=True):
            marks[place] = (
                block.name != model.family.parameters[0] and not {block.name, "**"} & used
            )
    return (marks & (fit.cov.diagonal() != 0)).sum()


def information_criteria(model: Model, data: Data, fit: Fit) -> tuple[Any, Any]:
    """AIC and BIC."""
    xp, units = array_module(data), model.family.units(data)
    total = xp.sum(
        units if data.weights is None else xp.where(data.weights > 0, data.weights * units, 0)
    )
    count = fit.rank.astype(total.dtype) + float(model.combination.has_variance)
    return 2 * (count - fit.loglik), count * xp.log(total) - 2 * fit.loglik


def _sums(likelihood: LogLikelihood, flat: Array) -> tuple[Array, ...]:
    model, data = likelihood.model, likelihood.rows.source

    def total(name: str) -> Array:
        return (
            likelihood.total(functools.partial(getattr(per_row, name), model), flat)
            if per_row.has_measure(model, name) and not model.random
            else jnp.nan * flat[0]
        )

    rows = jnp.where(model.family.size(data) > 0, row_weights(data), 0.0)
    of_row = functools.partial(categories.degrees_of_freedom, model)
    df = jnp.sum(rows * jax.vmap(of_row)(data) if model.categories else rows)
    sums = total("deviance"), total("pearson"), df
    if data.trials is None and data.weights is not None and model.family.outcome == "successes":
        # Weights that are the totals of proportions do not count rows.
        is_share = jnp.any((rows > 0) & (data.y > 0) & (data.y < 1))
        return tuple(jnp.where(is_share, jnp.nan, value) for value in sums)
    return sums
