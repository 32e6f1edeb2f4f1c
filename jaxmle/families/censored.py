"""Responses that are known only to lie in an interval."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmle as jm
from jaxmle.families.tails import (
    conditions,
    excused,
    is_count,
    log_between,
    nearer_tail,
    tails_at,
    usual_y,
)

NARROW = 1e-4
"""The share of its tail below which an interval's probability is taken from the density."""


class Censored(jm.Wrapper):
    """y has two columns, and a value from the family lies in (low, high].

        P(y) = F(high) - F(low),  or f(high) if the ends are equal

    An end that is infinite or missing is open. Predictions are for the value itself.

    >>> import jaxmle as jm
    >>> data = jm.Data([[1, 2], [2, 4], [3, 3], [4, np.inf]])
    >>> jm.fit(Censored(jm.Normal()), data).status.name
    'CONVERGED'
    """

    needs = {"log_prob": ("log_prob",), "observed": (), "response": ("mean",)}
    outcome = "interval"
    pure = True

    def __init__(self, family: jm.Family) -> None:
        super().__init__(family)
        if not family.offers("log_cdf") or getattr(family, "outcome", None) == "interval":
            raise TypeError(
                f"Censored needs a family of one y with log_cdf or log_survival, not {family}"
            )

    @property
    def entry(self) -> str | None:
        return getattr(self.family, "entry", None)

    def log_prob(self, y: Array, **values: Array) -> Array:
        family, ends = self.family, open_ends(y)
        low, high, is_exact = ends[0], ends[1], ends[0] == ends[1]
        both = jax.vmap(lambda end: tails_at(family, end, values))(
            ends.at[1].add(jnp.where(is_exact, jnp.inf, 0.0))
        )
        below, above = ((both[0][i], both[1][i]) for i in range(2))
        between = log_between(below, above)
        if is_count(family):
            point = family.call("log_prob", jnp.where(is_exact, low, usual_y(family)), **values)
            return jnp.where(is_exact, point, between)
        # Two nearly equal tails differ in few digits, and there Gauss's two-point rule is exact.
        larger, smaller = nearer_tail(below, above)
        is_narrow = ~is_exact & (larger - smaller < NARROW) & jnp.isfinite(high - low)
        width = jnp.where(is_narrow, high - low, 0.0)
        first = jnp.where(is_exact | is_narrow, low, usual_y(family))
        nodes = first + width * jnp.asarray(0.5 + np.array([-1, 1]) / 12**0.5, y.dtype)
        logs = jax.vmap(lambda node: family.call("log_prob", node, **values))(nodes)
        log_mean_density = logs[0] + jnp.log1p(jnp.expm1(logs[1] - logs[0]) / 2)
        by_density = log_mean_density + jnp.log(jnp.where(is_narrow, width, 1.0))
        is_level = jnp.abs(logs[1] - logs[0]) < 100 * NARROW
        return jnp.where(is_exact | (is_narrow & is_level), by_density, between)

    def log_tails(self, y: Array, **values: Array) -> tuple[Array, Array]:
        return tails_at(self.family, y, values)

    def mean(self, **values: Array) -> Array:
        return self.family.call("mean", **values)

    def response(self, **values: Array) -> Array:
        return self.family.call("response" if self.family.offers("response") else "mean", **values)

    def observed(self, y: Array, **values: Array) -> Array:
        exact = jnp.where(y[0] == y[1], y[0], jnp.nan)
        if not self.family.offers("observed"):
            return exact
        return self.family.call("observed", exact, **values)

    def hazard_slope(self, **values: Array) -> Array:
        return self.family.call("hazard_slope", **values)

    def requires(self, y: Any, event: Any = None, **columns: Any) -> dict[str, Any]:
        if event is not None:
            raise jm.DataError("Censored takes no event: give a censored time an open upper end")
        low, high = y[:, 0], y[:, 1]
        has_low, has_high = low > -np.inf, high < np.inf
        return {
            "y must have its low end first": ~(low > high) & (low != np.inf) & (high != -np.inf),
            "y is open above in every row, so the likelihood has no maximum": has_high.any(),
            "y is open below in every row, so the likelihood has no maximum": has_low.any(),
            **excused(conditions(self.family, high, columns), low != high),
        }

    def start(self, y: Array, **columns: Array) -> dict[str, Array]:
        """From the middle of each interval, or its one end."""
        ends, weights = jnp.where(jnp.isfinite(y), y, jnp.nan), columns["weights"]
        middle = jnp.nanmean(ends, axis=1)
        middle = jnp.ceil(middle) if is_count(self.family) else middle
        own = {name: columns[name] for name in self.family.columns() if name in columns}
        is_allowed = ~jnp.isnan(middle)
        for holds in conditions(self.family, middle, own).values():
            is_allowed &= holds if jnp.ndim(holds) else True
        middle = jnp.where(is_allowed, middle, middle[jnp.argmax(is_allowed)])
        return super().start(middle, **columns | {"weights": jnp.where(is_allowed, weights, 0.0)})


def open_ends(y: Array) -> Array:
    """The two ends, with infinity for a missing one."""
    return jnp.where(jnp.isnan(y), jnp.array([-jnp.inf, jnp.inf], y.dtype), y)
