"""What the families with tail areas share, and the wrappers that need those."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmle as jm

Tails = tuple[Array, Array]


class WithTails(jm.Family):
    """A family that writes `log_tails`, which gives both tails for the work of one."""

    def log_cdf(self, y: Array, **values: Array) -> Array:
        return self.call("log_tails", y, **values)[0]


def tails_at(family: jm.Family, end: Array, values: dict[str, Array]) -> Tails:
    """A family's tails at an end that may be infinite, or outside its range."""
    end = jnp.floor(end) if is_count(family) else end
    is_below, is_above = end == -jnp.inf, end == jnp.inf
    if not family.writes("log_tails") and family.support is None:
        # A plain formula may have no value, or no derivative, at the edge of its range.
        lower, upper = family.call("log_tails", end, **values)
        is_below |= (upper == 0) & ~(lower > jm.special.log_zero(end)) | (
            jnp.isnan(upper) & (end <= 0)
        )
        is_above |= ~is_below & ~(upper > jm.special.log_zero(end))
    return jm.special.tails_within(
        lambda y: family.call("log_tails", y, **values), end, is_below, is_above, usual_y(family)
    )


def log_between(low: Tails, high: Tails) -> Array:
    """log P(low < Y <= high), as a difference in the smaller tail, where it keeps its digits."""
    larger, smaller = nearer_tail(low, high)
    return larger + jm.special.log1mexp(jnp.minimum(smaller - larger, 0.0))


def nearer_tail(low: Tails, high: Tails) -> Tails:
    """The two areas, in the smaller tail, that differ by the interval's. The larger is first."""
    is_lower = high[0] < low[1]
    return jnp.where(is_lower, high[0], low[1]), jnp.where(is_lower, low[0], high[1])


def is_count(family: jm.Family) -> bool:
    """Whether y takes separate values."""
    return getattr(family, "discrete", False) is True or family.support is not None


def usual_y(family: jm.Family) -> float:
    """A y that most families of this kind allow, for a branch whose result is not used."""
    return 1.0 if is_count(family) else 0.5


def conditions(family: jm.Family, y: object, columns: dict[str, Any]) -> dict[str, Array]:
    """What the family requires of y, and that y is in any support that it has."""
    found = dict(family.call("requires", y, **columns)) if family.offers("requires") else {}
    if family.support is not None and getattr(family, "outcome", None) != "successes":
        matches = (y == own for own in family.support)
        found["y must lie in the model's support"] = functools.reduce(operator.or_, matches)
    return found


def excused(found: dict[str, Array], is_excused: Any) -> dict[str, Array]:
    """Conditions, of which those on y need not hold in the rows that are marked."""
    return {
        words: holds | is_excused if words.startswith("y ") and np.ndim(holds) else holds
        for words, holds in found.items()
    }


def quantile(tails: Any, target: Tails, is_whole: bool, is_needed: Array | bool = True) -> Array:
    """The least y whose tails reach the target's, by bisection in asinh y."""

    def halve(state: Tails) -> Tails:
        low, width = state
        lower, upper = tails(jnp.sinh(low + width / 2))
        is_short = jnp.where(target[0] < target[1], lower < target[0], upper > target[1])
        return jnp.where(is_short, low + width / 2, low), width / 2

    def is_unfinished(state: Tails) -> Array:
        low, width = state
        is_wide = jnp.sinh(low + width) - jnp.sinh(low) >= (1 if is_whole else 0)
        return is_needed & is_wide & (width > 1e-21)

    reach = jnp.full_like(target[0], 0.95 * np.log(jnp.finfo(target[0].dtype).max))
    low, width = jax.lax.while_loop(is_unfinished, halve, (-reach, 2 * reach))
    return jnp.floor(jnp.sinh(low + width)) if is_whole else jnp.sinh(low + width)
