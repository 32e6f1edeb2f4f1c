"""Cumulative link models (McCullagh 1980)."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

import jaxmle as jm
from jaxmle.families.classes import Classes


@dataclass(frozen=True)
class Ordinal(Classes):
    """Ordered classes, made by cutting a latent variable whose location is x'b + offset.

        P(y <= k) = F(cuts[k] - location)

    y holds codes from 0 to `classes - 1`, or is an (n, classes) table of counts. The cuts replace
    the intercept, so X has none, and with no X they are the only parameters. `link` names F
    as in `Binomial`. Only `regress` can count the classes itself.

    >>> import jaxmle as jm
    >>> jm.fit(Ordinal(3), jm.Data([[1, 2, 1]])).params.round(4)
    array([-1.0986,  1.0986])
    """

    link: str | jm.Link = "logit"

    pure = True

    def __post_init__(self) -> None:
        super().__post_init__()
        jm.Link.of(self.link)

    @property
    def parameters(self) -> dict[str, Any]:
        return {"location": jm.Real(), "cuts": jm.Increasing(len(self.support) - 1)}

    @property
    def ratio(self) -> str | None:
        return "odds" if self.link == "logit" else None

    def log_prob(self, y: Array, location: Array, cuts: Array) -> Array:
        return jnp.sum(jnp.where(self.is_class(y), self.log_probs(location, cuts), 0.0))

    def log_probs(self, location: Array, cuts: Array) -> Array:
        below, above = jm.Link.of(self.link).logs(cuts - location)
        # Take each difference in the tail that is the smaller, where it keeps its digits.
        low = below[1:] < above[:-1]
        larger = jnp.where(low, below[1:], above[:-1])
        smaller = jnp.where(low, below[:-1], above[1:])
        between = larger + jm.special.safe_log(-jnp.expm1(smaller - larger))
        return jnp.concatenate([below[:1], between, above[-1:]])

    def start(self, y: Array, weights: Array) -> dict[str, Any]:
        cumulative = jnp.cumsum(self.shares(y, weights))[:-1]
        return {"location": 0.0, "cuts": jm.Link.of(self.link).inverse(cumulative)}
