"""Logarithms of probabilities whose value and derivatives are right in both tails."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.numerics.linalg import row_sum
from jaxmle.numerics.vectorised import (
    log,
    log1p,
    log1p_near,
    log1p_ratio_near,
    log_factorial,
    stirling_series,
)
from jaxmle.tracing.batching import any_in_batch
from jaxmle.tracing.modes import PyTree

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


def log1mexp(x: Array) -> Array:
    """log(1 - exp x) for x up to 0: the log of a probability's complement (Maechler 2012)."""
    near = x > -math.log(2)
    close = safe_log(-jnp.expm1(jnp.where(near, x, -1.0)))
    return jnp.where(near, close, log1p(-jnp.exp(jnp.where(near, -1.0, x))))


def log_choose(y: Array, trials: Array | float | None = None) -> Array:
    """The log of the binomial coefficient, by default of one trial. y need not be whole."""
    if trials is None:
        return log_choose_of_one(y)
    trials = jnp.asarray(trials, y.dtype)
    return log_factorial(trials) - log_factorial(y) - log_factorial(trials - y)


@jax.custom_jvp
def log_choose_of_one(y: Array) -> Array:
    """`log_choose(y, 1)`, skipped for 0/1 data, where it would cost a tenth of a large fit."""
    fractional = any_in_batch(y != y * y)
    return jax.lax.cond(fractional, lambda y: log_choose(y, 1.0), lambda y: 0 * y, y)


log_choose_of_one.defjvp(
    lambda primals, tangents: jax.jvp(lambda y: log_choose(y, 1.0), primals, tangents)
)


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
def _normal_hazards_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[PyTree, PyTree], tuple[PyTree, PyTree]]:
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


def with_own_slope(function: Callable[..., Array]) -> Callable[..., Array]:
    """The same elementwise function, whose partial derivatives are each traced only once.

    Autodiff then multiplies by them, where it would carry a tangent through every step. For a long
    function that makes a program several times smaller.
    """
    whole = jax.custom_jvp(jax.jit(function))

    @functools.cache
    def partial(i: int) -> Callable[..., Array]:
        def slope(*at: Array) -> Array:
            return jax.jvp(
                lambda x: function(*at[:i], x, *at[i + 1 :]), (at[i],), (jnp.ones_like(at[i]),)
            )[1]

        return with_own_slope(slope)

    def rule(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        zero = jax.custom_derivatives.SymbolicZero
        terms = [
            t * partial(i)(*primals) for i, t in enumerate(tangents) if not isinstance(t, zero)
        ]
        return whole(*primals), functools.reduce(jnp.add, terms)

    whole.defjvp(rule, symbolic_zeros=True)
    return whole


def log_mixture(log_p: Array, share: Array, log_q: Array) -> Array:
    """log(p + share q), with finite derivatives where the share is 0 and p underflows."""
    total = jnp.exp(log_p) + share * jnp.exp(log_q)
    least = jnp.finfo(total.dtype).tiny ** 0.3  # three derivatives divide by its cube
    tiny = jnp.abs(total) < least
    return jnp.where(tiny, log_p + share / least, log(jnp.where(tiny, 1.0, total)))


@with_own_slope
def log1p_over(x: Array) -> Array:
    """log(1 + x) / x for x from 0 up, smooth through 0."""
    near = x < 0.05
    small, large = jnp.where(near, x, 0.0), jnp.where(near, 1.0, x)
    return jnp.where(near, log1p_ratio_near(small, 0.1), log(1 + large) / large)


def log_rising(y: Array, step: Array) -> Array:
    """The log of 1 (1 + step) ... (1 + (y - 1) step), smooth down to a step of 0.

    It is log Gamma(y + r) - log Gamma(r) - y log r with r = 1 / step, by Stirling's at r + 8.
    """
    raised = step / (1 + 8 * step)
    ratio = log1p_over(y * raised)
    main = y * (ratio * (1 + (y - 8.5) * raised) - 1 + log1p(8 * step))
    return main + _eight_below(step / (1 + (y + 8) * step)) - _eight_below(raised)


@with_own_slope
def _eight_below(inverse: Array) -> Array:
    """From 1 / x: log Gamma(x - 8) + 8 log x, less Stirling's approximation to log Gamma(x)."""
    # The factors 1 - k / x, paired from the two ends, differ only in their last terms.
    line, square = 1 - 9 * inverse, inverse * inverse
    inner = (line + 14 * square) * (line + 18 * square) * (line + 20 * square)
    return stirling_series(inverse) - log((1 - inverse) * (1 - 8 * inverse) * inner)


@with_own_slope
def log_gamma_excess(x: Array) -> Array:
    """log Gamma(x) - (x log x - x), in which the large terms cancel exactly."""
    large = x > 10
    high, low = jnp.where(large, x, 10.0), jnp.where(large, 1.0, x)
    asymptotic = 0.5 * log(2 * math.pi / high) + stirling_series(1 / high)
    return jnp.where(large, asymptotic, jax.lax.lgamma(low) - low * (log(low) - 1))
