"""The safe logarithms, special functions and samplers that the built-in families use.

Each takes floating-point arrays, and keeps its value and two derivatives accurate in the tails.
"""

from jaxmle.numerics.linalg import weighted_mean
from jaxmle.numerics.logs import (
    gumbel_logs,
    log1mexp,
    log1p_over,
    log_choose,
    log_gamma_excess,
    log_mixture,
    log_rising,
    log_softmax,
    log_zero,
    logistic_logs,
    normal_logs,
    safe_exp,
    safe_log,
    with_own_slope,
)
from jaxmle.numerics.random import draw_binomial, draw_category, draw_poisson
from jaxmle.numerics.tails import beta_logs, gamma_logs, log_integrals, tails_within
from jaxmle.numerics.vectorised import log, log1p, log_factorial

__all__ = [
    "beta_logs",
    "draw_binomial",
    "draw_category",
    "draw_poisson",
    "gamma_logs",
    "gumbel_logs",
    "log",
    "log1mexp",
    "log1p",
    "log1p_over",
    "log_choose",
    "log_factorial",
    "log_gamma_excess",
    "log_integrals",
    "log_mixture",
    "log_rising",
    "log_softmax",
    "log_zero",
    "logistic_logs",
    "normal_logs",
    "safe_exp",
    "safe_log",
    "tails_within",
    "weighted_mean",
    "with_own_slope",
]
