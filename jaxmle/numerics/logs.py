"""Logarithms of probabilities whose value and derivatives are right in both tails."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.numerics.linalg import row_sum
from jaxmle.numerics.vectorised import log, log1p, log1p_near, log_factorial

Tails = tuple[Array, Array]


def log_zero(like: Array) -> float:
    """A finite stand-in for log 0, so that a count of zero times it is zero and not NaN."""
    return -float(jnp.finfo(like.dtype).max) / 4


def is_log_zero(value: Array) -> Array:
    """Whether a sum of logarithms includes `log_zero`, or is as low."""
    return value < log_zero(value) * 2.0**-20


def safe_log(x: Array) -> Array:
    """log x, with `log_zero` and a zero derivative at x = 0."""
    return jnp.where(x == 0, log_zero(x), log(jnp.where(x == 0, 1.0, x)))


def safe_exp(x: Array) -> Array:
    """exp x, held at `-log_zero` where it would overflow."""
    top = math.log(-log_zero(x))
    return jnp.exp(jnp.where(x > top, top, x))


def log_choose(y: Array, trials: Any = 1.0) -> Array:
    """The log of the binomial coefficient."""
    trials = jnp.asarray(trials, y.dtype)
    return log_factorial(trials) - log_factorial(y) - log_factorial(trials - y)


def _by_sign(x: Array, small: Array, large: Array) -> Tails:
    """A symmetric function at x and at -x, from its values at -|x| and |x|."""
    return jnp.where(x < 0, small, large), jnp.where(x < 0, large, small)


@jax.custom_jvp
def _logistic_tails(x: Array) -> Tails:
    odds = jnp.exp(-jnp.abs(x))
    larger = 1 / (1 + odds)
    return _by_sign(x, odds * larger, larger)


@_logistic_tails.defjvp
def _logistic_tails_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Tails, Tails]:
    p, q = _logistic_tails(*primals)
    change = tangents[0] * (p * q)
    return (p, q), (change, -change)


@jax.custom_jvp
def logistic_logs(x: Array) -> Tails:
    """log F(x) and log(1 - F(x)) for the logistic distribution."""
    larger = -log1p_near(jnp.exp(-jnp.abs(x)))
    return _by_sign(x, larger - jnp.abs(x), larger)


@logistic_logs.defjvp
def _logistic_logs_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Tails, Tails]:
    p, q = _logistic_tails(*primals)
    return logistic_logs(*primals), (tangents[0] * q, -tangents[0] * p)


@jax.jit
def _normal_pieces(x: Array) -> tuple[Array, Array, Array, Array]:
    """With a = |x|: whether a is far out, log phi(a), Phi(-a), and phi(a) / Phi(-a) - a.

    The last is Laplace's continued fraction, which holds only far out, where `erfc` underflows.
    """
    a, edge = jnp.abs(x), 8.0 if x.dtype == jnp.float64 else 4.0
    inverse = 1 / jnp.maximum(a, edge)
    above, below = jnp.zeros_like(a), jnp.ones_like(a)
    for k in range(14, 0, -1):
        above, below = k * inverse * below, below + inverse * above
    log_density = -0.5 * a * a - 0.5 * math.log(2 * math.pi)
    return a > edge, log_density, 0.5 * jax.lax.erfc(a * math.sqrt(0.5)), above / below


@jax.custom_jvp
def _normal_hazards(x: Array) -> tuple[Tails, Tails]:
    """h = phi / Phi at x and -x, and h plus its argument, which cancels in the lower tail."""
    far, log_density, tail, excess = _normal_pieces(x)
    a, density = jnp.abs(x), jnp.exp(log_density)
    high, low = jnp.where(far, a + excess, density / tail), density / (1 - tail)
    return _by_sign(x, high, low), _by_sign(x, jnp.where(far, excess, high - a), low + a)


@_normal_hazards.defjvp
def _normal_hazards_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    hazards, gaps = _normal_hazards(*primals)
    left, right = tangents[0] * (hazards[0] * gaps[0]), tangents[0] * (hazards[1] * gaps[1])
    return (hazards, gaps), ((-left, right), (tangents[0] - left, right - tangents[0]))


@jax.custom_jvp
def normal_logs(x: Array) -> Tails:
    """log Phi(x) and log(1 - Phi(x)) for the normal distribution."""
    far, log_density, tail, excess = _normal_pieces(x)
    logged = log(jnp.where(far, jnp.abs(x) + excess, tail))
    return _by_sign(x, jnp.where(far, log_density - logged, logged), -log1p_near(tail / (1 - tail)))


@normal_logs.defjvp
def _normal_logs_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Tails, Tails]:
    (left, right), _ = _normal_hazards(*primals)
    return normal_logs(*primals), (tangents[0] * left, -tangents[0] * right)


def gumbel_logs(x: Array) -> Tails:
    """log F(x) and log(1 - F(x)) for F(x) = 1 - exp(-exp(x))."""
    t, low = safe_exp(x), x < -2.5
    small = jnp.where(low, t, 0.0)
    square = small * small
    rest = 1 / 24 - square * (1 / 2880 - square * (1 / 181440 - square / 9676800))
    # Beyond x = 7 the complement is below the smallest float.
    large = jnp.where(low, 1.0, jnp.where(x > 7, 1e3, t))
    return jnp.where(low, x - small / 2 + square * rest, log1p(-jnp.exp(-large))), -t


def log_softmax(x: Array) -> Array:
    """The logs of probabilities proportional to exp x. The largest keeps its distance from 1."""
    top = jnp.arange(len(x)) == jnp.argmax(x)
    shifted = x - row_sum(jnp.where(top, x, 0.0))
    return shifted - log1p(row_sum(jnp.where(top, 0.0, jnp.exp(shifted))))
