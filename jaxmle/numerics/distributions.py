"""Tail areas and quantiles for tests and intervals, from NumPy values or JAX ones."""

import math
from statistics import NormalDist
from types import ModuleType
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmle.numerics.roots import bisect
from jaxmle.tracing.modes import Numbers, array_module


def _special(*values: object) -> ModuleType:
    if array_module(values) is not np:
        return jax.scipy.special
    from scipy import special

    return special


def require_level(level: float) -> float:
    """A confidence level, once it is known to be one."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, as 0.95 does, but is {level}")
    return float(level)


def critical_value(level: float, df: Any = None) -> Any:
    """The z of a two-sided interval, or its t on `df` degrees of freedom."""
    tail = 1 - require_level(level)
    if df is None:
        return -NormalDist().inv_cdf(tail / 2)
    if array_module(df) is np:
        return -_special(df).stdtrit(df, tail / 2)
    df = jax.lax.stop_gradient(df)
    return bisect(lambda t: (t <= 0) | (f_tail(t**2, 1.0, df) > tail), df, 32, 58)


def chi_square_tail(value: Numbers | float, df: Any) -> np.ndarray | float:
    """The probability that a chi-square variable exceeds the value."""
    return _special(value, df).gammaincc(df / 2, value / 2)


def whole_chi_square_tail(value: Array | float, df: Numbers | float, most_df: int) -> Any:
    """The same for a whole df, by a finite sum: `gammaincc` is slow to compile, and to import.

    With h = value / 2 it is the sum of exp(-h) h^a / a! over a = df / 2 - 1, df / 2 - 2, ... down
    to 0, and erfc(sqrt h) besides if df is odd.
    """
    xp: Any = array_module(value, df)
    erfc = np.vectorize(math.erfc, [float]) if xp is np else jax.lax.erfc
    value = xp.asarray(value)
    is_odd, is_zero = df % 2 == 1, value == 0
    half = xp.where(is_zero, 1.0, xp.minimum(value / 2, xp.finfo(value.dtype).max))
    powers = np.arange(most_df // 2) + np.array([[0.5], [0.0]])
    table = np.stack([powers, np.vectorize(math.lgamma, [float])(powers + 1)], axis=1)
    power, log_factorial = xp.where(is_odd, *xp.asarray(table, half.dtype))
    tail = xp.where(is_odd, erfc(xp.sqrt(half)), 0.0) + xp.vectorize(
        lambda h: xp.sum(xp.exp(power * xp.log(h) - h - log_factorial), where=power < df // 2)
    )(half)
    return xp.where(is_zero, 1.0, xp.where(xp.isnan(value), value, xp.minimum(tail, 1.0)))


def likelihood_ratio_tail(value: Any, df: Any, on_bounds: object, most_df: int) -> Numbers:
    """The p-value of a likelihood ratio, where the null puts some parameters on their bounds.

    For one such parameter it is the even mixture of the chi-squares on df and df - 1 (Self and
    Liang 1987). For more, the mixture is unknown, and the plain p-value is too large.
    """
    xp = array_module(value, df)
    plain, fewer = (whole_chi_square_tail(value, own, most_df) for own in (df, df - 1))
    fewer = xp.where(value < 1e-9, 1.0, fewer)  # the estimate is on the bound too
    return xp.where(on_bounds == 1, (plain + fewer) / 2, plain)


def f_tail(value: Numbers | float, above: Array | float, below: Any) -> Any:
    """The probability that an F variable on these degrees of freedom exceeds the value."""
    share = below / (below + above * value)
    return _special(share).betainc(below / 2, above / 2, share)


def two_sided_pvalue(statistic: float, df: Any = None) -> float:
    """The p-value of a z, or of a t on `df` degrees of freedom."""
    if df is None:
        return math.erfc(abs(statistic) / math.sqrt(2))
    return float(f_tail(float(statistic) ** 2, 1.0, float(df)))
