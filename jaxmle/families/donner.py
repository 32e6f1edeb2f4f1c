"""Donner's model for paired organs, with covariates (Lin, Zhang, Tian and Ma 2018)."""

import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmle.families.binomial import inner_share
from jaxmle.models.domains import Between, Domain, Probability
from jaxmle.models.family import Family
from jaxmle.models.links import Link, require_link
from jaxmle.numerics.linalg import matmul
from jaxmle.numerics.logs import Tails, log_mixture, log_zero, safe_log


@dataclass(frozen=True)
class Donner(Family):
    """Each of a person's two organs is affected with probability p = F(x'b), with correlation rho.

        P(0) = q (q + rho p),  P(1) = 2 p q (1 - rho),  P(2) = p (p + rho q),  where q = 1 - p

    y counts a person's affected organs, or is an (n, 3) table of the people with 0, 1 and 2.
    `trials` is the number of organs observed: 1 or 2, by default 2. The parameters are b and
    then rho, which lies in [0, 1].

    >>> import jaxmle as jm
    >>> print(f"{jm.fit(Donner(), jm.Data([[3, 2, 3]])).params[1]:.4f}")
    0.5000
    """

    link: str | Link = "logit"

    support = (0, 1, 2)
    intercept = True
    organs = "counted"

    def __post_init__(self) -> None:
        require_link(self.link)

    @property
    def parameters(self) -> dict[str, Domain]:
        return {"p": Probability(self.link, logs=True), "rho": Between(0, 1, gaps=True)}

    def log_prob(self, y: Array, p: Tails, rho: Tails, trials: Array | None = None) -> Array:
        none, one, both = self.log_probs(p, rho, trials)
        return jnp.where(y == 0, none, jnp.where(y == 1, one, both))

    def log_probs(self, p: Tails, rho: Tails, trials: Array | None = None) -> tuple[Array, ...]:
        (log_p, log_q), (correlation, rest) = p, rho
        paired = (
            log_q + log_mixture(log_q, correlation, log_p),
            log_p + log_q + math.log(2) + safe_log(rest),
            log_p + log_mixture(log_p, correlation, log_q),
        )
        if trials is None:
            return paired
        alone = log_q, log_p, jnp.full_like(log_p, log_zero(log_p))
        return tuple(jnp.where(trials == 1, *cell) for cell in zip(alone, paired, strict=True))

    def response(self, p: Tails) -> Array:
        return jnp.exp(p[0])

    def observed(self, y: Array, trials: Any = 2.0) -> Array:
        return y / trials

    def requires(self, y: Any, trials: Any = None) -> dict[str, Any]:
        if trials is None:
            return {}
        both = y[:, 2] != 0 if y.ndim > 1 else y == 2
        return {
            "trials must be 1 or 2": (trials == 1) | (trials == 2),
            "trials must be 2 where both are affected": ~both | (trials == 2),
        }

    def start(self, y: Array, weights: Array, trials: Any = 2.0) -> dict[str, Array]:
        """The share of affected organs, and the correlation of all pairs taken together."""
        table = list(y.T) if y.ndim > 1 else [(y == k).astype(y.dtype) for k in range(3)]
        share = matmul(table[1] + 2 * table[2], weights / trials) / matmul(sum(table), weights)
        none, one, both = (matmul(counts, weights * (trials - 1)) for counts in table)
        rho = 1 - 2 * one * (none + one + both) / ((2 * none + one) * (2 * both + one))
        return {"p": inner_share(share), "rho": jnp.clip(jnp.nan_to_num(rho, nan=0.5), 0.05, 0.95)}

    def surrogate(self, y: Array, current: dict[str, Any], p: Tails, trials: Any = 2.0) -> Array:
        """a log p + (2 - a) log q + c, in which a imputes the affected organs."""
        (log_p, log_q), (rho, _) = current["p"], current["rho"]
        hidden = (1 - jnp.exp(log_q - log_mixture(log_q, rho, log_p))) * (trials - 1)
        shown = jnp.exp(log_p - log_mixture(log_p, rho, log_q))
        affected = jnp.where(y == 0, hidden, jnp.where(y == 1, 1.0, 1 + shown))
        gain = affected * (p[0] - log_p) + (trials - affected) * (p[1] - log_q)
        return self.log_prob(y, **current) + gain

    def curvature_bound(self, trials: Any = 2.0) -> Any:
        return trials / 4
