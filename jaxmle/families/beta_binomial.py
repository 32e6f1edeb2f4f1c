"""Beta-binomial regression (Williams 1975; Prentice 1986)."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import jaxmle as jm
from jaxmle.families.starts import inner_share
from jaxmle.families.tails import Tails, WithTails


@dataclass(frozen=True)
class BetaBinomial(WithTails):
    """y successes in `trials` trials with probability p = F(x'b + offset) and correlation rho.

        P(y) = choose(n, y) r(p, y) r(1 - p, n - y) / r(1, n)

    Here r(a, k) = a (a + t) ... (a + (k - 1) t), and t = rho / (1 - rho). At rho = 0 this is the
    binomial, and an estimate there is a `BOUNDARY`.

    >>> import jaxmle as jm
    >>> jm.fit(BetaBinomial(), jm.Data([0, 1, 2], trials=2, weights=[3, 2, 3])).params[1].round(4)
    np.float64(0.5)
    """

    link: str | jm.Link = "logit"

    pure = discrete = intercept = True

    def __post_init__(self) -> None:
        jm.Link.of(self.link)

    @property
    def parameters(self) -> dict[str, Any]:
        return {"p": jm.Probability(self.link), "rho": jm.Between(0, 1)}

    def log_prob(self, y: Array, log_p: Array, log1m_p: Array, rho: Array, trials: Array) -> Array:
        return _log_prob(y, trials, log_p, log1m_p, rho / (1 - rho))

    def log_tails(self, y: Array, log_p: Array, log1m_p: Array, rho: Array, trials: Array) -> Tails:
        def tails(y: Array) -> Tails:
            step = rho / (1 - rho)
            lower = _log_cdf(y, trials, log_p, log1m_p, step)
            upper = _log_cdf(trials - y - 1, trials, log1m_p, log_p, step)
            larger = jm.special.log1mexp(jnp.minimum(lower, upper))
            return jnp.where(lower < upper, lower, larger), jnp.where(lower < upper, larger, upper)

        return jm.special.tails_within(tails, jnp.floor(y), y < 0, y >= trials, 0.0)

    def mean(self, p: Array, trials: Array) -> Array:
        return trials * p

    def variance(self, log_p: Array, log1m_p: Array, rho: Array, trials: Array) -> Array:
        return trials * jnp.exp(log_p + log1m_p) * (1 + (trials - 1) * rho)

    def sample(self, key: Array, p: Array, log1m_p: Array, rho: Array, trials: Array) -> Array:
        share_key, count_key = jax.random.split(key)
        total = (1 - rho) / jnp.maximum(rho, float(jnp.finfo(p.dtype).eps))
        share = jax.random.beta(share_key, total * p, total * jnp.exp(log1m_p), dtype=p.dtype)
        return jax.random.binomial(count_key, trials, share, dtype=p.dtype)

    def response(self, p: Array) -> Array:
        return p

    def observed(self, y: Array, trials: Array) -> Array:
        return y / trials

    def requires(self, y: Array, trials: Array) -> dict[str, Array]:
        return {"y must not be negative": y >= 0, "y must not exceed trials": y <= trials}

    def start(self, y: Array, weights: Array, trials: Array) -> dict[str, Any]:
        successes, total = (jm.special.weighted_mean(own, weights) for own in (y, trials))
        return {"p": inner_share(successes / total), "rho": 0.05}


def _log_prob(y: Array, trials: Array, log_p: Array, log_q: Array, step: Array) -> Array:
    counts = jnp.stack([y, trials - y, trials])
    logs = jnp.stack([log_p, log_q, jnp.zeros_like(log_p)])
    rising = counts * logs + jm.special.log_rising(counts, step * jm.special.safe_exp(-logs))
    return rising[0] + rising[1] - rising[2] + jm.special.log_choose(y, trials)


@jm.special.with_own_slope
def _log_cdf(y: Array, trials: Array, log_p: Array, log_q: Array, step: Array) -> Array:
    def add(state: Tails) -> Tails:
        count, total = state
        return count + 1, jnp.logaddexp(total, _log_prob(count, trials, log_p, log_q, step))

    first = jnp.zeros_like(y), jnp.full_like(log_p, jm.special.log_zero(log_p))
    return jax.lax.while_loop(lambda state: state[0] <= y, add, first)[1]
