"""Beta regression (Ferrari and Cribari-Neto 2004)."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import jaxmle as jm
from jaxmle.families.tails import Tails, WithTails


@dataclass(frozen=True)
class Beta(WithTails):
    """y in (0, 1), with mean mu = F(x'b + offset) and variance mu (1 - mu) / (1 + phi).

        f(y) = y^(a - 1) (1 - y)^(b - 1) / B(a, b),  where a = mu phi and b = (1 - mu) phi

    >>> import jaxmle as jm
    >>> print(f"{jm.fit(Beta(), jm.Data([0.2, 0.5, 0.8])).params[0]:.4f}")
    0.5000
    """

    link: str | jm.Link = "logit"

    pure = True

    def __post_init__(self) -> None:
        jm.Link.of(self.link)

    @property
    def parameters(self) -> dict[str, Any]:
        return {"mu": jm.Probability(self.link), "phi": jm.Positive()}

    def log_prob(self, y: Array, log_mu: Array, log1m_mu: Array, phi: Array) -> Array:
        a = phi * jnp.exp(log_mu)
        b = phi * jnp.exp(log1m_mu)
        log_y = jnp.log(y)
        log_rest = jnp.log1p(-y)
        excess = jm.special.log_gamma_excess
        kernel = a * (log_y - log_mu) + b * (log_rest - log1m_mu)
        return kernel + excess(phi) - excess(a) - excess(b) - (log_y + log_rest)

    def log_tails(self, y: Array, log_mu: Array, log1m_mu: Array, phi: Array) -> Tails:
        def tails(y: Array) -> Tails:
            a, b = phi * jnp.exp(log_mu), phi * jnp.exp(log1m_mu)
            return jm.special.beta_logs(a, b, jnp.log(y) - jnp.log1p(-y))

        return jm.special.tails_within(tails, y, y <= 0, y >= 1, 0.5)

    def mean(self, mu: Array) -> Array:
        return mu

    def variance(self, log_mu: Array, log1m_mu: Array, phi: Array) -> Array:
        return jnp.exp(log_mu + log1m_mu) / (1 + phi)

    def sample(self, key: Array, mu: Array, log1m_mu: Array, phi: Array) -> Array:
        y = jax.random.beta(key, phi * mu, phi * jnp.exp(log1m_mu), dtype=mu.dtype)
        limits = jnp.finfo(y.dtype)
        return jnp.clip(y, float(limits.tiny), 1 - float(limits.epsneg))  # it may round to 0 or 1

    def requires(self, y: Array) -> dict[str, Array]:
        return {"y must lie strictly between 0 and 1": (y > 0) & (y < 1)}

    def start(self, y: Array, weights: Array) -> dict[str, Array]:
        mean = jm.special.weighted_mean(y, weights)
        variance = jm.special.weighted_mean((y - mean) ** 2, weights)
        return {"mu": mean, "phi": jnp.clip(mean * (1 - mean) / variance - 1, 0.1, 1e8)}
