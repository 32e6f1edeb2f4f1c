"""Binomial regression."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmle.models.domains import Domain, Probability
from jaxmle.models.family import Family
from jaxmle.models.links import Link, require_link
from jaxmle.numerics.linalg import matmul, row_sum
from jaxmle.numerics.logs import Tails, log_choose, log_choose_of_one
from jaxmle.numerics.random import binomial, choose


@dataclass(frozen=True)
class Binomial(Family):
    """y successes out of `trials` (default 1), each with probability p = F(x'b + offset).

        P(y) = choose(trials, y) p^y (1 - p)^(trials - y)

    `link` names F: "logit", "probit", "cloglog" or "loglog", or is a `Link`. The parameters are
    b, of shape (p,). Counts need not be whole, so an estimate can be differentiated in them.

    >>> import jaxmle as jm
    >>> jm.fit(Binomial(), jm.Data([1], trials=[4])).params.round(6)
    array([-1.098612])
    """

    link: str | Link = "logit"

    support = (0, 1)
    sums_trials = samples_columns = intercept = True

    def __post_init__(self) -> None:
        require_link(self.link)

    @property
    def parameters(self) -> dict[str, Domain]:
        return {"p": Probability(self.link, logs=True)}

    def log_prob(self, y: Array, p: Tails, trials: Array | None = None) -> Array:
        log_p, log_q = p
        if trials is None:
            return y * log_p + (1 - y) * log_q + log_choose_of_one(y)
        return y * log_p + (trials - y) * log_q + log_choose(y, trials)

    def mean(self, p: Tails, trials: Any = 1.0) -> Array:
        return trials * jnp.exp(p[0])

    def variance(self, p: Tails, trials: Any = 1.0) -> Array:
        return trials * jnp.exp(p[0] + p[1])

    def sample(self, key: Array, p: Tails, trials: Array | None = None) -> Array:
        if trials is None:
            return choose(key, jnp.exp(jnp.stack(p[::-1])))
        return binomial(key, trials, *p)

    def response(self, p: Tails) -> Array:
        return jnp.exp(p[0])

    def observed(self, y: Array, trials: Any = 1.0) -> Array:
        return y / trials

    def requires(self, y: Any, trials: Any = None) -> dict[str, Any]:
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

    def start(self, y: Array, weights: Array, trials: Any = 1.0) -> dict[str, Array]:
        return {"p": inner_share(matmul(weights, y) / row_sum(weights * trials))}

    def offers(self, member: str) -> bool:
        if member == "canonical":  # so long as a subclass keeps `log_prob`, as `log_probs` shows
            return self.link == "logit" and super().offers("log_probs")
        return super().offers(member)

    def log_probs(self, p: Tails) -> Tails:
        return p[1], p[0]

    def surrogate(self, y: Array, current: dict[str, Any], p: Tails, trials: Any = 1.0) -> Array:
        """GSC's y log t - n U t + c, with odds t and U = 1 - p at the current point."""
        log_odds, (log_p, log_q) = p[0] - p[1], current["p"]
        return y * log_odds + trials * (log_q + jnp.exp(log_p) - jnp.exp(log_q + log_odds))

    def curvature_bound(self, trials: Any = 1.0) -> Any:
        return trials / 4


def inner_share(share: Array) -> Array:
    """A share to start from: one half in place of 0 or 1."""
    return jnp.where((share > 0) & (share < 1), share, 0.5)
