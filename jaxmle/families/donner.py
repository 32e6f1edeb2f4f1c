"""Donner's model for paired organs, with covariates (Lin, Zhang, Tian and Ma 2018)."""

import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

import jaxmle as jm
from jaxmle.families.starts import inner_share


@dataclass(frozen=True)
class Donner(jm.Family):
    """Each of a person's two organs is affected with probability p = F(x'b), with correlation rho.

        P(0) = q (q + rho p),  P(1) = 2 p q (1 - rho),  P(2) = p (p + rho q),  where q = 1 - p

    y counts a person's affected organs, or is an (n, 3) table of the people with 0, 1 and 2.
    `trials` is the number of organs observed: 1 or 2, by default 2. The parameters are b and
    then rho, which lies in [0, 1].

    >>> import jaxmle as jm
    >>> print(f"{jm.fit(Donner(), jm.Data([[3, 2, 3]])).params[1]:.4f}")
    0.5000
    """

    link: str | jm.Link = "logit"

    support = (0, 1, 2)
    outcome = "organ count"
    pure = intercept = True

    def __post_init__(self) -> None:
        jm.Link.of(self.link)

    @property
    def parameters(self) -> dict[str, Any]:
        return {"p": jm.Probability(self.link), "rho": jm.Between(0, 1)}

    def log_prob(
        self,
        y: Array,
        log_p: Array,
        log1m_p: Array,
        rho: Array,
        log1m_rho: Array,
        trials: Array | None = None,
    ) -> Array:
        none, one, both = self.log_probs(log_p, log1m_p, rho, log1m_rho, trials)
        return jnp.where(y == 0, none, jnp.where(y == 1, one, both))

    def log_probs(
        self,
        log_p: Array,
        log1m_p: Array,
        rho: Array,
        log1m_rho: Array,
        trials: Array | None = None,
    ) -> tuple[Array, ...]:
        paired = (
            log1m_p + jm.special.log_mixture(log1m_p, rho, log_p),
            log_p + log1m_p + math.log(2) + log1m_rho,
            log_p + jm.special.log_mixture(log_p, rho, log1m_p),
        )
        if trials is None:
            return paired
        alone = log1m_p, log_p, jnp.full_like(log_p, jm.special.log_zero(log_p))
        return tuple(jnp.where(trials == 1, *pair) for pair in zip(alone, paired, strict=True))

    def response(self, log_p: Array) -> Array:
        return jnp.exp(log_p)

    def observed(self, y: Array, trials: Array | float = 2.0) -> Array:
        return y / trials

    def requires(self, y: Array, trials: Array | None = None) -> dict[str, Array]:
        if trials is None:
            return {}
        both = y[:, 2] != 0 if y.ndim > 1 else y == 2
        return {
            "trials must be 1 or 2": (trials == 1) | (trials == 2),
            "trials must be 2 where both are affected": ~both | (trials == 2),
        }

    def start(self, y: Array, weights: Array, trials: Array | float = 2.0) -> dict[str, Array]:
        """The share of affected organs, and the correlation of all pairs taken together."""
        table = list(y.T) if y.ndim > 1 else [(y == k).astype(y.dtype) for k in range(3)]
        affected = (table[1] + 2 * table[2]) / trials
        share = jm.special.weighted_mean(affected, weights) / jm.special.weighted_mean(
            sum(table), weights
        )
        none, one, both = (
            jm.special.weighted_mean(counts * (trials - 1), weights) for counts in table
        )
        rho = 1 - 2 * one * (none + one + both) / ((2 * none + one) * (2 * both + one))
        return {"p": inner_share(share), "rho": jnp.clip(jnp.nan_to_num(rho, nan=0.5), 0.05, 0.95)}

    def surrogate(
        self,
        y: Array,
        current: dict[str, Array],
        log_p: Array,
        log1m_p: Array,
        trials: Array | float = 2.0,
    ) -> Array:
        """a log p + (2 - a) log q + c, in which a imputes the affected organs."""
        old_p, old_q, rho = current["log_p"], current["log1m_p"], current["rho"]
        hidden = (1 - jnp.exp(old_q - jm.special.log_mixture(old_q, rho, old_p))) * (trials - 1)
        shown = jnp.exp(old_p - jm.special.log_mixture(old_p, rho, old_q))
        affected = jnp.where(y == 0, hidden, jnp.where(y == 1, 1.0, 1 + shown))
        gain = affected * (log_p - old_p) + (trials - affected) * (log1m_p - old_q)
        return self.call("log_prob", y, **current) + gain

    def curvature_bound(self, trials: Array | float = 2.0) -> Any:
        return trials / 4
