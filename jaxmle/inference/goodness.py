"""Measures of fit."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmle.fitting.result import Fit
from jaxmle.models.binomial import Binomial
from jaxmle.models.cells import CellModel
from jaxmle.models.data import Data, row_weights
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
    deviance, pearson, freedom, log_size, loglik = evaluate(_sums, model, fit.params, data)
    rank = fit.rank.astype(deviance.dtype)
    count = rank + isinstance(model, Nonlinear)
    return Goodness(
        deviance, pearson, freedom - rank, 2 * (count - loglik), count * log_size - 2 * loglik
    )


def _sums(likelihood: LogLikelihood, flat: Array) -> tuple[Array, ...]:
    model, data = likelihood.model, likelihood.rows.source
    rows = jnp.where(model.size(data) > 0, row_weights(data), 0.0)
    size = jnp.sum(rows) if isinstance(model, Binomial) else likelihood.observations()
    deviance = pearson = jnp.nan * size
    if isinstance(model, CellModel):
        deviance, pearson = (likelihood.total(f, flat) for f in (model.deviance, model.pearson))
        rows *= model.freedom(data)
    elif isinstance(model, Nonlinear):
        deviance = pearson = -2 * likelihood.total(model.log_prob, flat)
    loglik = likelihood.kernel(flat) + likelihood.constant()
    return deviance, pearson, jnp.sum(rows), jnp.log(size), loglik
