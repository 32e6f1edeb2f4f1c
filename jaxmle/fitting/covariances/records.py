"""What a fit's program measures at an estimate, and a covariance then interprets."""

from typing import Any, NamedTuple, Self

import numpy as np
from jax import Array

from jaxmle.fitting.covariances.degrees import DegreesOfFreedom
from jaxmle.numerics.linalg import matmul
from jaxmle.numerics.tolerances import epsilon
from jaxmle.tracing.modes import Numbers, array_module


class Dispersion(NamedTuple):
    """What a quasi-likelihood's tests need (Wedderburn 1974).

    Attributes:
        pearson: Pearson's statistic over its `df`, with the variances that the family fitted.
        deviance: For a family with its own scale, the deviance, which is free of that scale.
        scale: What turns a difference of deviances into one of twice the log-likelihoods.
        responses: How many are free to vary.
    """

    pearson: Numbers
    df: Any
    deviance: Any
    scale: Numbers
    responses: Array


class Correction(NamedTuple):
    """The last parameter with the divisor n - p, and the factor by which its error grows."""

    value: Any
    factor: Array

    def of(self, vector: Numbers) -> Any:
        """The parameters, with the last one corrected."""
        return array_module(vector).append(vector[:-1], self.value)

    def of_rows(self, matrix: Numbers) -> Array:
        """A matrix with a row for each parameter, with the last row grown."""
        return array_module(matrix).vstack([matrix[:-1], matrix[-1:] * self.factor])


class TestStatistics(NamedTuple):
    """One fit's part in a test. It is computed where the design is orthonormal.

    Attributes:
        loglik: The maximised objective, for the likelihood ratio.
        statistic: The score statistic under the null, and otherwise Wald's.
        df: The number of independent equations in the hypothesis.
        on_bounds: How many parameters the hypothesis puts on a bound.
        w: The estimate, with the `gradient` and the `curvature` of the objective there.
        noise: The error in `loglik` that the rounding of w may cause.
        is_expected: 1 if the score statistic's information does not depend on y.
        holds_last: 1 if the fit is constrained in its last parameter, which is any scale.
        denominator_df: That of the F test, or None for chi-square.
    """

    loglik: Array
    statistic: Array
    df: Array
    on_bounds: Array
    w: Array
    gradient: Array
    curvature: Array
    noise: Array
    is_expected: Array
    holds_last: Array
    dispersion: Dispersion | None
    denominator_df: Array | None


class Estimates(NamedTuple):
    """The differentiable part of an outcome.

    Attributes:
        factors: T and a well-conditioned V, where the covariance is T V T'.
        effective_rank: Under a penalty, the trace of the hat matrix.
    """

    params: Array
    cov: Array
    loglik: Array
    df: DegreesOfFreedom
    statistics: TestStatistics | None
    factors: tuple[Array | np.ndarray, Array | np.ndarray] | None
    correction: Correction | None
    effective_rank: Array | None

    def corrected(self) -> Self:
        """With any scale on its residual degrees of freedom."""
        if (correction := self.correction) is None:
            return self
        return self._replace(
            params=correction.of(self.params),
            cov=correction.of_rows(correction.of_rows(self.cov).T),
            factors=self.factors and (correction.of_rows(self.factors[0]), self.factors[1]),
            correction=None,
        )


def loglik_gain(wider: TestStatistics, narrower: TestStatistics) -> Numbers:
    """The difference of two maxima, or NaN if rounding has left it no digit.

    With large counts or in float32, each log-likelihood is a large sum whose rounding can swamp the
    difference. The estimates are then so close that Hermite's rule gives it from the derivatives,
    which do not cancel: with d = w1 - w0, it is (g0 + g1)'d / 2 + d'(I1 - I0)d / 12.
    """
    xp, move = array_module(wider, narrower), wider.w - narrower.w
    direct = wider.loglik - narrower.loglik
    correction = xp.sum(move * matmul(wider.curvature - narrower.curvature, move)) / 12
    by_rule = xp.sum((wider.gradient + narrower.gradient) * move) / 2 + correction
    rule_error = correction**2 / xp.maximum(xp.abs(by_rule), 1e-6)
    direct_error = epsilon(move) * xp.abs(narrower.loglik)
    is_better = (direct_error > 1e-9) & (rule_error < direct_error)
    is_better &= xp.abs(by_rule - direct) < 100 * direct_error
    gain = xp.where(is_better, by_rule, direct)
    error = xp.where(is_better, rule_error, direct_error)
    return xp.where(error + wider.noise > 0.2 * xp.maximum(gain, 1.0), xp.nan, gain)
