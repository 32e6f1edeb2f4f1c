"""Measures of fit."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmle.fitting.result import Fit
from jaxmle.models.binomial import Binomial
from jaxmle.models.cells import CellModel
from jaxmle.models.checks import conform
from jaxmle.models.data import Data, array_module, row_weights
from jaxmle.models.derivatives import LogLikelihood
from jaxmle.models.evaluate import evaluate
from jaxmle.models.model import Model
from jaxmle.models.nonlinear import Nonlinear


class Goodness(NamedTuple):
    """Deviance and Pearson's chi-square, their degrees of freedom, AIC and BIC."""

    deviance: Any
    pearson: Any
    df: Any
    aic: Any
    bic: Any


def goodness(model: Model, data: Data, fit: Fit) -> Goodness:
    """How well a fit describes the data.

    Deviance and Pearson's statistic compare each row's counts with the model's, and follow the
    chi-square law only where those counts are large. For `Nonlinear` both are the sum of squares,
    and the error variance counts in AIC and BIC. The other models have neither, and give NaN.
    BIC's sample size counts a binomial row once, as R does, and each subject of a table. A row
    of weight 3 counts as three rows throughout, and an empty row as none.
    """
    deviance, pearson, freedom = evaluate(_sums, model, fit.params, data)
    df = freedom - fit.rank.astype(freedom.dtype)
    return Goodness(deviance, pearson, df, *information_criteria(model, data, fit))


def information_criteria(model: Model, data: Data, fit: Fit) -> tuple[Any, Any]:
    """AIC and BIC."""
    data = conform(model, data)
    xp, size = array_module(data), model.size(data)
    size = (size > 0).astype(size.dtype) if isinstance(model, Binomial) else size
    total = xp.sum(
        size if data.weights is None else xp.where(data.weights > 0, data.weights * size, 0)
    )
    count = fit.rank.astype(total.dtype) + float(isinstance(model, Nonlinear))
    return 2 * (count - fit.loglik), count * xp.log(total) - 2 * fit.loglik


def _sums(likelihood: LogLikelihood, flat: Array) -> tuple[Array, ...]:
    model, data = likelihood.model, likelihood.rows.source
    rows = jnp.where(model.size(data) > 0, row_weights(data), 0.0)
    deviance = pearson = jnp.nan * flat[0]
    if isinstance(model, CellModel):
        deviance, pearson = (likelihood.total(f, flat) for f in (model.deviance, model.pearson))
        rows *= model.freedom(data)
    elif isinstance(model, Nonlinear):
        deviance = pearson = -2 * likelihood.total(model.log_prob, flat)
    return deviance, pearson, jnp.sum(rows)
