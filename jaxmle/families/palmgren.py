"""Bivariate logistic regression (Palmgren 1989), on Plackett's (1965) distribution."""

import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

import jaxmle as jm
from jaxmle.families.starts import inner_share


@dataclass(frozen=True)
class Palmgren(jm.Family):
    """A person's two organs are affected with probabilities a and b, and with an odds ratio r.

        P(both) = 2 r a b / (s + sqrt(s^2 - 4 r (r - 1) a b)),  where s = 1 + (a + b)(r - 1)

    Each organ's probability is F(x'b) at its own covariates, so y is (n, 2) and X is (n, 2, p); or
    X is (n, p) where they share them. `trials` is the number of organs observed, by default 2.
    Where it is 1, the second y is 0 and the second row of X is any. The parameters are b, and then
    the `odds_ratio`.

    >>> import jaxmle as jm
    >>> data = jm.Data([[0, 0], [0, 1], [1, 0], [1, 1]], weights=[6, 2, 2, 4])
    >>> print(f"{jm.fit(Palmgren(), data).params[1]:.4f}")
    6.0000
    """

    link: str | jm.Link = "logit"

    support = ((0, 0), (0, 1), (1, 0), (1, 1))
    outcome = "organ pair"
    pure = intercept = True

    def __post_init__(self) -> None:
        jm.Link.of(self.link)

    @property
    def parameters(self) -> dict[str, Any]:
        return {"p": jm.Probability(self.link), "odds_ratio": jm.Positive()}

    def log_prob(
        self,
        y: Array,
        log_p: Array,
        log1m_p: Array,
        log_odds_ratio: Array,
        trials: Array | None = None,
    ) -> Array:
        # Each outcome is "both", once an unaffected organ's margin is swapped for its complement.
        log_p, log_q = (jnp.broadcast_to(tail, (2,)) for tail in (log_p, log1m_p))
        own, other = jnp.where(y == 1, log_p, log_q), jnp.where(y == 1, log_q, log_p)
        paired = _log_both(own, other, jnp.where(y[0] == y[1], log_odds_ratio, -log_odds_ratio))
        if trials is None:
            return paired
        return jnp.where(
            trials == 2, paired, jnp.where(y[1] == 0, own[0], jm.special.log_zero(paired))
        )

    def response(self, log_p: Array) -> Array:
        return jnp.exp(log_p)

    def observed(self, y: Array, p: Array, trials: Array | float = 2.0) -> Array:
        return y if p.ndim else jnp.sum(y) / trials

    def requires(self, y: Array, trials: Array | None = None) -> dict[str, Array]:
        if trials is None:
            return {}
        return {
            "trials must be 1 or 2": (trials == 1) | (trials == 2),
            "trials must be 2 where the second organ is affected": (y[:, 1] == 0) | (trials == 2),
        }

    def start(self, y: Array, weights: Array, trials: Array | float = 2.0) -> dict[str, Array]:
        """The share of affected organs, and the odds ratio of all pairs taken together."""
        affected = y[:, 0] + y[:, 1]
        none, one, both = (
            jnp.sum(jnp.where(affected == k, weights * (trials - 1), 0)) for k in range(3)
        )
        share = inner_share(
            jm.special.weighted_mean(affected, weights) / jm.special.weighted_mean(trials, weights)
        )
        return {"p": share, "odds_ratio": (none + 1) * (both + 1) / (one / 2 + 1) ** 2}


def _log_both(own: Array, other: Array, log_ratio: Array) -> Array:
    """log P(both), from the logs of the two margins and of their complements.

    Each form adds only terms of one sign, so that no digits cancel.
    """
    (a, b), (not_a, not_b), r = jnp.exp(own), jnp.exp(other), jnp.exp(log_ratio)
    excess, s = jnp.expm1(log_ratio), not_a * not_b - a * b + r * (a + b)
    above = 1 + excess * (2 * (a * not_b + b * not_a) + excess * (a * not_b - b * not_a) ** 2)
    total = jnp.sqrt(jnp.where(excess > 0, above, s**2 - 4 * r * excess * a * b)) + jnp.where(
        s < 0, -s, s
    )
    where_negative = jm.special.log(total / jnp.where(s < 0, -2 * excess, 1.0))
    return jnp.where(
        s < 0, where_negative, math.log(2) + log_ratio + jnp.sum(own) - jm.special.log(total)
    )
