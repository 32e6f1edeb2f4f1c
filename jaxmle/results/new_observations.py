"""Prediction limits: those for a new observation, with the error in the estimate allowed for.

Let z(y) be the normal score of y under the fitted model, and v the variance that the estimate gives
it. A limit is where z(y) / sqrt(1 + v) reaches the critical value. For a normal family with t, that
is the exact interval of least squares.
"""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.fitting.result import interval_centres
from jaxmle.inference.rowwise import Rowwise
from jaxmle.likelihood.model import Model
from jaxmle.likelihood.structure import predictor_derivatives
from jaxmle.numerics.distributions import critical_value
from jaxmle.numerics.logs import normal_logs
from jaxmle.results.fitted import Fitted
from jaxmle.results.predictor import Predictor, Quantile
from jaxmle.results.rows import NewRows
from jaxmle.spec.data import Data

MOST_REFINEMENTS = 6


@dataclass(frozen=True)
class _LogTail:
    """log P(Y > y) or log P(Y <= y). For a normal family, log_prob alone is enough."""

    is_upper: bool

    def __call__(self, model: Model, row: Data, *arguments: Array) -> Array:
        if model.family.offers("log_tails"):
            return model.member("log_tails", row, *arguments)[self.is_upper]
        score, information = predictor_derivatives(model, row, *arguments)
        return normal_logs(score / jnp.sqrt(information))[self.is_upper]


def _require_distribution(fitted: Fitted) -> None:
    family, covariance = fitted.model.family, fitted.covariance
    if not (family.outcome.is_number or family.outcome.has_ends):
        raise ValueError(
            "a prediction interval is for a measurement or a count, but this model predicts "
            'probabilities; interval="confidence" gives their limits'
        )
    if not covariance.trusts_variance:
        raise ValueError(
            "a prediction interval needs the family's own distribution, which a sandwich or a "
            "quasi-likelihood does not trust; fit a family or a random term that describes the "
            "variation"
        )
    if not (family.offers("log_tails") or covariance.corrects_scale):
        raise ValueError(
            f"a prediction interval needs the member `log_cdf`, which this {fitted.model.name} "
            "lacks"
        )


def prediction_limits(fitted: Fitted, rows: NewRows, level: float) -> np.ndarray:
    """The lower and the upper limit for each row."""
    from scipy import special

    _require_distribution(fitted)
    predictor, has_t = Predictor(fitted, rows), fitted.covariance.has_dispersion
    arguments = predictor.model.predictors.arguments(interval_centres(fitted.fit)[0], rows.data)
    critical = critical_value(level, fitted.fit.df if has_t else None)

    def limit(is_upper: bool) -> np.ndarray:
        tail, score = predictor.tail(_LogTail(is_upper)), critical
        for refinement in range(MOST_REFINEMENTS):
            log_share = special.log_ndtr(-score)
            y = predictor.values(Quantile(tail, is_upper), log_share, arguments).values[0]
            logs, slopes = predictor.values(tail, y, arguments)
            if has_t:  # which allows for the error in the scale
                slopes = [slopes[0], *map(np.zeros_like, slopes[1:])]
            log_density = -(special.ndtri_exp(logs) ** 2 + math.log(2 * math.pi)) / 2
            errors = np.exp(logs - log_density) * predictor.errors(Rowwise(logs, slopes))
            last, score = score, critical * np.sqrt(1 + np.where(logs < 0, errors, 0.0)[0] ** 2)
            if refinement and not np.any(np.abs(score - last) > 1e-3):
                break
        return np.where(rows.estimable & np.isfinite(score), y, np.nan)[None]

    with np.errstate(all="ignore"):
        return np.array([limit(False), limit(True)])
