"""Binomial regression."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

import jaxmle as jm
from jaxmle.families.starts import inner_share
from jaxmle.families.tails import Tails, WithTails


@dataclass(frozen=True)
class Binomial(WithTails):
    """y successes out of `trials` (default 1), each with probability p = F(x'b + offset).

        P(y) = choose(trials, y) p^y (1 - p)^(trials - y)

    `link` names F: "logit", "probit", "cloglog" or "loglog", or is a `Link`. The parameters are
    b, of shape (p,). Counts need not be whole, so an estimate can be differentiated in them.

    >>> import jaxmle as jm
    >>> jm.fit(Binomial(), jm.Data([1], trials=[4])).params.round(6)
    array([-1.098612])
    """

    link: str | jm.Link = "logit"

    support = (0, 1)
    outcome = "successes"
    pure = samples_columns = intercept = True

    def __post_init__(self) -> None:
        jm.Link.of(self.link)

    @property
    def parameters(self) -> dict[str, Any]:
        return {"p": jm.Probability(self.link)}

    @property
    def canonical(self) -> bool:
        return self.link == "logit"

    def log_prob(
        self, y: Array, log_p: Array, log1m_p: Array, trials: Array | None = None
    ) -> Array:
        failures = (1 if trials is None else trials) - y
        return y * log_p + failures * log1m_p + jm.special.log_choose(y, trials)

    def log_tails(
        self, y: Array, log_p: Array, log1m_p: Array, trials: Array | float = 1.0
    ) -> Tails:
        def tails(y: Array) -> Tails:
            return jm.special.beta_logs(jnp.maximum(trials - y, 1e-3), y + 1, log1m_p - log_p)

        return jm.special.tails_within(tails, jnp.floor(y), y < 0, y >= trials, 0.0)

    def mean(self, log_p: Array, trials: Array | float = 1.0) -> Array:
        return trials * jnp.exp(log_p)

    def variance(self, log_p: Array, log1m_p: Array, trials: Array | float = 1.0) -> Array:
        return trials * jnp.exp(log_p + log1m_p)

    def sample(
        self, key: Array, log_p: Array, log1m_p: Array, trials: Array | None = None
    ) -> Array:
        if trials is None:
            return jm.special.draw_category(key, jnp.exp(jnp.stack([log1m_p, log_p])))
        return jm.special.draw_binomial(key, trials, log_p, log1m_p)

    def response(self, log_p: Array) -> Array:
        return jnp.exp(log_p)

    def observed(self, y: Array, trials: Array | float = 1.0) -> Array:
        return y / trials

    def requires(self, y: Array, trials: Array | None = None) -> dict[str, Array]:
        if trials is None:
            return {
                "y must not be negative": y >= 0,
                "y must be 0 or 1 where trials is not given": y <= 1,
            }
        fractions = (y > 1e-2) & (y < 1 - 1e-2) & (trials > 1)
        return {
            "y must not be negative": y >= 0,
            "trials must not be negative": trials >= 0,
            "y must not exceed trials": y <= trials,
            "y holds proportions, but must count successes: multiply it by trials": (
                (y > 1).any() | (fractions.sum() < 2)
            ),
        }

    def start(self, y: Array, weights: Array, trials: Array | float = 1.0) -> dict[str, Array]:
        successes, total = (jm.special.weighted_mean(own, weights) for own in (y, trials))
        return {"p": inner_share(successes / total)}

    def log_probs(self, log_p: Array, log1m_p: Array) -> tuple[Array, Array]:
        return log1m_p, log_p

    def surrogate(
        self,
        y: Array,
        current: dict[str, Array],
        log_p: Array,
        log1m_p: Array,
        trials: Array | float = 1.0,
    ) -> Array:
        """GSC's y log t - n U t + c, with odds t and U = 1 - p at the current point."""
        log_odds, log_u = log_p - log1m_p, current["log1m_p"]
        constant = log_u + jnp.exp(current["log_p"])
        return y * log_odds + trials * (constant - jnp.exp(log_u + log_odds))

    def curvature_bound(self, trials: Array | float = 1.0) -> Array | float:
        return trials / 4
