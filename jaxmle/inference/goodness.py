"""Measures of fit."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.fitting.covariances.choice import covariance_named
from jaxmle.fitting.covariances.degrees import free_responses
from jaxmle.fitting.evaluate import evaluate
from jaxmle.fitting.resolve import resolve
from jaxmle.fitting.result import Fit
from jaxmle.likelihood import per_row
from jaxmle.likelihood.loglikelihood import LogLikelihood
from jaxmle.likelihood.model import Model
from jaxmle.spec.data import Data
from jaxmle.spec.free_form import AnyModel
from jaxmle.tracing.modes import Numbers, array_module, precision


class Goodness(NamedTuple):
    """Deviance and Pearson's chi-square, their degrees of freedom, AIC and BIC."""

    deviance: Numbers | float
    pearson: Numbers | float
    df: Numbers | float
    aic: Numbers | float
    bic: Numbers | float


def goodness(model: AnyModel, data: Data, fit: Fit) -> Goodness:
    """How well a fit describes the data.

    Deviance and Pearson's statistic compare each row's counts with the model's, and follow the
    chi-square law only where those counts are large. For `Nonlinear` both are the sum of squares,
    and the error variance counts in AIC and BIC. Other families take them from their `deviance`
    and `variance`, and give NaN without those or under censoring.
    As in R, a parameter that leaves the mean alone, such as sigma, does not reduce `df`.
    BIC's sample size counts a binomial row once, as R does, and each subject of a table. A row
    of weight 3 counts as three rows throughout, and an empty row as none. Under a penalty the
    parameters count by the trace of the hat matrix. Sampling weights give no AIC or BIC.
    """
    with precision():
        resolved, data = resolve(model, data, fit.params)
        resolved.require_likelihood("goodness, with its AIC and BIC,")
        data = covariance_named(fit._cov, resolved).weighed(data)
    deviance, pearson, free = evaluate(_sums, model, fit.params, data)
    dispersions = (resolved.marks_dispersions() & (fit.cov.diagonal() != 0)).sum()
    df = free - fit.effective_rank.astype(free.dtype) + dispersions.astype(free.dtype)
    return Goodness(deviance, pearson, df, *information_criteria(resolved, data, fit))


def information_criteria(model: Model, data: Data, fit: Fit) -> tuple[Any, Any]:
    """AIC and BIC."""
    xp, units = array_module(data), model.family.units(data)
    total = xp.sum(
        units if data.weights is None else xp.where(data.weights > 0, data.weights * units, 0)
    )
    count = fit.effective_rank.astype(total.dtype) + float(model.combination.has_variance)
    count *= 1.0 if covariance_named(fit._cov, model).has_likelihood else np.nan
    return 2 * (count - fit.loglik), count * xp.log(total) - 2 * fit.loglik


def _sums(likelihood: LogLikelihood, flat: Array) -> tuple[Array, ...]:
    model, data = likelihood.model, likelihood.rows.source

    def total(name: str) -> Array:
        if model.random or not per_row.has_measure(model, name):
            return jnp.nan * flat[0]
        return likelihood.total(functools.partial(getattr(per_row, name), model), flat)

    sums = total("deviance"), total("pearson"), free_responses(model, data)
    if data.trials is None and data.weights is not None and model.family.outcome.has_trials:
        # Weights that are the totals of proportions do not count rows.
        is_share = jnp.any((data.weights > 0) & (data.y > 0) & (data.y < 1))
        return tuple(jnp.where(is_share, jnp.nan, value) for value in sums)
    return sums
