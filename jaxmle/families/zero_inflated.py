"""Zero inflation (Lambert 1992)."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.families.poisson import count_rules
from jaxmle.models.domains import Between, Domain
from jaxmle.models.family import Family, require_inner
from jaxmle.numerics.logs import Tails, log_mixture, safe_log


@dataclass(frozen=True)
class ZeroInflated(Family):
    """With probability `zero` a count is 0, and otherwise it comes from any family of counts.

        P(0) = zero + (1 - zero) f(0),  P(y) = (1 - zero) f(y)

    The parameters are the family's and then `zero`, whose formula has the logit link. As a
    constant it may be 0, which is a `BOUNDARY`.

    >>> import jaxmle as jm
    >>> jm.fit(ZeroInflated(jm.Poisson()), jm.Data([0, 0, 19, 21])).params.round(4)
    array([20. ,  0.5])
    """

    family: Family

    def __post_init__(self) -> None:
        require_inner(self, self.family, "zero")

    @property
    def parameters(self) -> dict[str, Domain]:
        return {**self.family.parameters, "zero": Between(0, 1, gaps=True)}

    @property
    def support(self) -> Any:
        if self.family.support is None or self.family.sums_trials:
            return None
        return sorted({0, *self.family.support})

    @property
    def intercept(self) -> bool | None:  # type: ignore[override]
        return self.family.intercept

    @property
    def ratio(self) -> str | None:
        return self.family.ratio

    def log_prob(self, y: Array, zero: Tails, **others: Any) -> Array:
        own, (share, rest) = self.family.call("log_prob", y, **others), zero
        at_zero = jnp.where(y == 0, own, 0.0)  # so that no unused branch has a NaN slope
        inflated = log_mixture(at_zero, share * -jnp.expm1(at_zero), jnp.zeros_like(own))
        return jnp.where(y == 0, inflated, own + safe_log(rest))

    def mean(self, zero: Tails, **others: Any) -> Array:
        return zero[1] * self.family.call("mean", **others)

    def variance(self, zero: Tails, **others: Any) -> Array:
        mean = self.family.call("mean", **others)
        return zero[1] * (self.family.call("variance", **others) + zero[0] * mean**2)

    def sample(self, key: Array, zero: Tails, **others: Any) -> Array:
        zero_key, count_key = jax.random.split(key)
        count = jnp.asarray(self.family.call("sample", count_key, **others), zero[0].dtype)
        return jnp.where(jax.random.uniform(zero_key, dtype=count.dtype) < zero[0], 0.0, count)

    def requires(self, y: Any, **columns: Any) -> dict[str, Any]:
        own = self.family.call("requires", y, **columns) if self.family.offers("requires") else {}
        return {**count_rules(y), **own}

    def start(self, y: Array, weights: Array, **columns: Any) -> dict[str, Array]:
        """Half the zeros are taken as inflation, and the family starts from the rest."""
        is_zero = y == 0 if y.ndim == 1 else jnp.zeros(len(y), bool)
        share = jnp.sum(jnp.where(is_zero, weights, 0.0)) / jnp.sum(weights)
        weights = jnp.where(is_zero, weights / 2, weights)
        own = self.family.offers("start") and self.family.call(
            "start", y, weights=weights, **columns
        )
        return {**(own or {}), "zero": jnp.clip(share / 2, 0.02, 0.9)}

    def offers(self, member: str) -> bool:
        needs_own = member in ("mean", "variance", "sample")
        return super().offers(member) and (not needs_own or self.family.offers(member))

    def columns(self) -> dict[str, bool]:
        return self.family.columns()
