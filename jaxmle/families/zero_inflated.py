"""Zero inflation (Lambert 1992)."""

import jax
import jax.numpy as jnp
from jax import Array

import jaxmle as jm
from jaxmle.families.tails import Tails


class ZeroInflated(jm.Wrapper):
    """With probability `zero` a count is 0, and otherwise it comes from any family of counts.

        P(0) = zero + (1 - zero) f(0),  P(y) = (1 - zero) f(y)

    The parameters are the family's and then `zero`, whose formula has the logit link. As a
    constant it may be 0, which is a `BOUNDARY`.

    >>> import jaxmle as jm
    >>> jm.fit(ZeroInflated(jm.Poisson()), jm.Data([0, 0, 19, 21])).params.round(4)
    array([20. ,  0.5])
    """

    adds = {"zero": jm.Between(0, 1)}
    needs = {"variance": ("mean", "variance")}
    pure = discrete = True
    part = "count part"

    @property
    def support(self) -> list[float] | None:
        support = self.family.support
        if support is None or (len(support) == 2 and "trials" in self.family.columns()):
            return None  # a support of 0 and 1 is that of one trial
        return sorted({0, *support})

    def log_prob(self, y: Array, zero: Array, log1m_zero: Array, **others: Array) -> Array:
        own = self.family.call("log_prob", y, **others)
        at_zero = jnp.where(y == 0, own, 0.0)  # so that no unused branch has a NaN derivative
        inflated = jm.special.log_mixture(at_zero, zero * -jnp.expm1(at_zero), jnp.zeros_like(own))
        return jnp.where(y == 0, inflated, own + log1m_zero)

    def log_tails(self, y: Array, zero: Array, log1m_zero: Array, **others: Array) -> Tails:
        def tails(y: Array) -> Tails:
            lower, upper = self.family.call("log_tails", y, **others)
            own = upper + log1m_zero
            mixed = jm.special.log_mixture(lower, zero, upper)
            return jnp.where(own < -1, jm.special.log1mexp(own), mixed), own

        return jm.special.tails_within(tails, y, y < 0, False, 0.0)

    def mean(self, log1m_zero: Array, **others: Array) -> Array:
        return jnp.exp(log1m_zero) * self.family.call("mean", **others)

    def variance(self, zero: Array, log1m_zero: Array, **others: Array) -> Array:
        mean, variance = (self.family.call(name, **others) for name in ("mean", "variance"))
        return jnp.exp(log1m_zero) * (variance + zero * mean**2)

    def sample(self, key: Array, zero: Array, **others: Array) -> Array:
        zero_key, count_key = jax.random.split(key)
        count = jnp.asarray(self.family.call("sample", count_key, **others), zero.dtype)
        return jnp.where(jax.random.uniform(zero_key, dtype=count.dtype) < zero, 0.0, count)

    def requires(self, y: Array, **columns: Array) -> dict[str, Array]:
        return {"y must not be negative": y >= 0, **super().requires(y, **columns)}

    def start(self, y: Array, **columns: Array) -> dict[str, Array]:
        """Half the zeros are taken as inflation, and the family starts from the rest."""
        is_zero, weights = y == 0 if y.ndim == 1 else jnp.zeros(len(y), bool), columns["weights"]
        share = jm.special.weighted_mean(is_zero.astype(y.dtype), weights)
        own = super().start(y, **columns | {"weights": jnp.where(is_zero, weights / 2, weights)})
        return {**own, "zero": jnp.clip(share / 2, 0.02, 0.9)}
