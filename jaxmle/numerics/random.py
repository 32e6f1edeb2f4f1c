"""Draws from discrete distributions."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.numerics.logs import log_choose
from jaxmle.tracing.batching import any_in_batch, varying

MOST_POISSON_MEAN = 1000.0


def draw_category(key: Array, probabilities: Array) -> Array:
    """The index of one row for each column of probabilities, as a float."""
    left = jax.random.uniform(key, probabilities[0].shape, probabilities[0].dtype)
    passed = left[None] >= jnp.cumsum(probabilities[:-1], axis=0)
    return jnp.sum(passed, axis=0, dtype=left.dtype) + 0 * probabilities[0]  # which keeps a NaN


def draw_binomial(key: Array, trials: Array, log_p: Array, log_q: Array) -> Array:
    """Binomial draws, by a search outwards from the mode (Kemp 1986).

    For groups of ordinary size this is several times faster than `jax.random.binomial`.
    """
    trials, log_p, log_q = jax.lax.stop_gradient((trials, log_p, log_q))
    if trials.dtype != jnp.float64:  # the mode's probability needs the precision
        return jax.random.binomial(key, trials, jnp.exp(log_p), dtype=trials.dtype)
    mode = jnp.minimum(jnp.floor((trials + 1) * jnp.exp(log_p)), trials)
    rest = trials - mode
    peak = jnp.exp(log_choose(mode, trials) + mode * log_p + rest * log_q)
    odds = jnp.exp(jnp.clip(log_p - log_q, -600, 600))
    uniform = jax.random.uniform(key, trials.shape, trials.dtype)

    # A batch on one design shares all of the state but the draws, so long as it stops as one.
    def unfinished(state: tuple[Array, ...]) -> Array:
        _, above, below, covered, _ = state
        return any_in_batch((uniform >= covered) & (above + below > 1e-20))

    def widen(state: tuple[Array, ...]) -> tuple[Array, ...]:
        step, above, below, covered, draw = state
        above *= odds * jnp.maximum(rest - step, 0.0) / (mode + step + 1)
        below *= jnp.maximum(mode - step, 0.0) / (odds * (rest + step + 1))
        wider = covered + (above + below)
        side = jnp.where(uniform < covered + above, mode + step + 1, mode - step - 1)
        found = (uniform >= covered) & (uniform < wider)
        return step + 1, above, below, wider, jnp.where(found, side, draw)

    state: tuple[Array, ...] = (jnp.zeros((), trials.dtype), peak, peak, peak, mode)
    return jax.lax.while_loop(unfinished, widen, varying(state))[-1]


def pick(key: Array, values: Any, probabilities: Array) -> Array:
    """One of the values for each column of probabilities, or NaN where those are."""
    index = draw_category(key, probabilities)
    if values == tuple(range(len(values))):
        return index
    return jax.vmap(jnp.add)(jnp.asarray(values, index.dtype)[index.astype(int)], 0 * index)


def censoring_times(key: Array, times: Array, event: Array) -> Array:
    """A censored row keeps its time. A failure draws a later one from the censored times.

    This is the conditional bootstrap of Davison and Hinkley (1997), on their Kaplan-Meier curve.
    """
    order = jnp.lexsort((-event, times))
    at_risk = jnp.arange(len(order), 0, -1, dtype=times.dtype)
    uncensored = jnp.cumprod(1 - (1 - event[order]) / at_risk)
    target = uncensored[jnp.argsort(order)] * jax.random.uniform(key, order.shape, times.dtype)
    later = jnp.append(times[order], jnp.inf)[jnp.searchsorted(-uncensored, -target)]
    return jnp.where(event == 0, times, later)


def draw_poisson(key: Array, mean: Array) -> Array:
    """One Poisson draw. JAX's own works in float32, which distorts it from a mean of about 1e5.

    While the mean is large, the time of a late arrival is drawn and taken off it (Ahrens and
    Dieter 1974). That arrival is so early that it never exceeds the mean.
    """
    mean = jax.lax.stop_gradient(mean)

    def skip(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        iteration, count, rest = state
        arrivals = jnp.floor(jnp.maximum(rest, MOST_POISSON_MEAN) - 12 * jnp.sqrt(rest))
        time = jax.random.gamma(jax.random.fold_in(key, iteration), arrivals, dtype=rest.dtype)
        return iteration + 1, count + arrivals, rest - time

    _, count, rest = jax.lax.while_loop(
        lambda state: (state[2] > MOST_POISSON_MEAN) & jnp.isfinite(state[2]),
        skip,
        varying((jnp.ones((), jnp.uint32), jnp.zeros_like(mean), mean)),
    )
    return (
        count + jax.random.poisson(jax.random.fold_in(key, 0), rest).astype(mean.dtype) + 0 * mean
    )
