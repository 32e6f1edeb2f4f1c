"""Hurdle models (Cragg 1971; Mullahy 1986)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import jaxmle as jm
from jaxmle.families.tails import Tails, conditions, excused, usual_y
from jaxmle.families.truncated import Truncated


class Hurdle(jm.Wrapper):
    """With probability `zero` y is 0, and otherwise it is a positive value from any family.

        P(0) = zero,  P(y) = (1 - zero) f(y) / P(the family's y > 0)

    The parameters are the family's and then `zero`, whose formula has the logit link. R's pscl
    models the chance of a positive count, so its coefficients there have the other sign.

    >>> import jaxmle as jm
    >>> jm.fit(Hurdle(jm.Poisson()), jm.Data([0, 1, 1, 2, 4])).params.round(4)
    array([1.5936, 0.2   ])
    """

    adds = {"zero": jm.Between(0, 1)}
    needs = {"variance": ("mean", "variance")}
    pure = True
    part = "untruncated positive part"

    def __init__(self, family: jm.Family) -> None:
        super().__init__(family)
        Truncated(family, 0)  # which says what the family lacks

    def _positive(self, member: str, /, *leading: Array, **others: Array) -> Array:
        return Truncated(self.family, 0).call(member, *leading, **others)

    def log_prob(self, y: Array, log_zero: Array, log1m_zero: Array, **others: Array) -> Array:
        own = self._positive("log_prob", jnp.where(y == 0, usual_y(self.family), y), **others)
        return jnp.where(y == 0, log_zero, log1m_zero + own)

    def log_tails(self, y: Array, log1m_zero: Array, **others: Array) -> Tails:
        def tails(y: Array) -> Tails:
            upper = log1m_zero + self._positive("log_tails", y, **others)[1]
            return jm.special.log1mexp(upper), upper

        return jm.special.tails_within(tails, y, y < 0, False, 0.0)

    def mean(self, log1m_zero: Array, **others: Array) -> Array:
        return jnp.exp(log1m_zero) * self._positive("mean", **others)

    def variance(self, zero: Array, log1m_zero: Array, **others: Array) -> Array:
        mean, variance = (self._positive(name, **others) for name in ("mean", "variance"))
        return jnp.exp(log1m_zero) * (variance + zero * mean**2)

    def sample(self, key: Array, zero: Array, **others: Array) -> Array:
        zero_key, own_key = jax.random.split(key)
        own = self._positive("sample", own_key, **others)
        return jnp.where(jax.random.uniform(zero_key, dtype=own.dtype) < zero, 0.0, own)

    def requires(self, y: Any, **columns: Any) -> dict[str, Any]:
        return {
            "y must not be negative": y >= 0,
            **excused(conditions(self.family, y, columns), y == 0),
        }

    def start(self, y: Array, **columns: Array) -> dict[str, Array]:
        weights = columns["weights"]
        share = jm.special.weighted_mean((y == 0).astype(y.dtype), weights)
        positive = jnp.where(y == 0, usual_y(self.family), y)
        own = super().start(
            positive, **columns | {"weights": jnp.where(y == 0, 1e-9, 1.0) * weights}
        )
        return {**own, "zero": jnp.clip(share, 0.01, 0.99)}
