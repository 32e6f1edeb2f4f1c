"""Multinomial logistic regression."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

import jaxmle as jm
from jaxmle.families.classes import Classes


@dataclass(frozen=True)
class Multinomial(Classes):
    """Class k has log-odds x'b_k + offset_k against class 0.

        P(y = k) = exp(log_odds_k) / (1 + sum(exp(log_odds)))

    y holds codes from 0 to `classes - 1`, or is an (n, classes) table of counts. The parameters
    have shape (classes - 1, p), and an offset has shape (n, classes - 1). Only `regress` can
    count the classes itself.

    >>> import jaxmle as jm
    >>> jm.fit(Multinomial(3), jm.Data([[1, 2, 4]])).params.round(4).ravel()
    array([0.6931, 1.3863])
    """

    pure = canonical = intercept = True
    ratio = "odds"

    @property
    def parameters(self) -> dict[str, Any]:
        return {"log_odds": jm.Real(len(self.support) - 1)}

    def log_prob(self, y: Array, log_odds: Array) -> Array:
        return jnp.sum(jnp.where(self.is_class(y), self.log_probs(log_odds), 0.0))

    def log_probs(self, log_odds: Array) -> Array:
        return jm.special.log_softmax(jnp.pad(log_odds, (1, 0)))

    def start(self, y: Array, weights: Array) -> dict[str, Array]:
        shares = self.shares(y, weights)
        return {"log_odds": jnp.log(shares[1:] / shares[0])}

    def surrogate(self, y: Array, current: dict[str, Array], log_odds: Array) -> Array:
        """GSC's log t_y - U sum(t) + c, with odds t and U the current probability of class 0."""
        log_u = self.log_probs(current["log_odds"])[0]
        bound = log_u - jnp.expm1(log_u) - jnp.sum(jnp.exp(log_u + log_odds))
        return jnp.sum(jnp.where(self.is_class(y)[1:], log_odds, 0.0)) + bound
