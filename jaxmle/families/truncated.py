"""Responses that could be seen only within a range."""

import math
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

import jaxmle as jm
from jaxmle.families.censored import open_ends
from jaxmle.families.tails import Tails, conditions, is_count, log_between, quantile, tails_at

MOST_TRIES = 100
SUMMED_COUNTS = 4096
FAR_LOG_SHARE = 140


class Truncated(jm.Wrapper):
    """A family's y, given that lower < y <= upper.

        f(y) / (F(upper) - F(lower))

    A bound is a number, or the name of a column: `Truncated(Poisson(), 0)` has no zeros, and
    `Truncated(Weibull(), "entry")` with `event=` is delayed entry. The mean and the variance are
    NaN where too heavy a tail keeps them from being found.

    >>> import jaxmle as jm
    >>> jm.fit(Truncated(jm.Poisson(), 0), jm.Data([1, 1, 2, 4])).params.round(4)
    array([1.5936])
    """

    lower: Any = -math.inf
    upper: Any = math.inf

    needs = {"log_prob": ("log_prob",), "sample": (), "mean": (), "variance": ()}
    pure = True

    def __init__(self, family: jm.Family, lower: Any = -math.inf, upper: Any = math.inf) -> None:
        super().__init__(family, lower, upper)
        if all(isinstance(bound, int | float) for bound in (lower, upper)) and not lower < upper:
            raise ValueError(f"Truncated needs lower < upper, not {lower} and {upper}")
        if not (family.offers("log_cdf") or self._drops_zero_only):
            raise TypeError(
                f"to be truncated {family} needs log_cdf or log_survival; or, to lose only its "
                "zeros, discrete = True"
            )

    @property
    def outcome(self) -> str | None:
        return "interval" if getattr(self.family, "outcome", None) == "interval" else None

    @property
    def entry(self) -> str | None:
        return self.lower if isinstance(self.lower, str) else None

    @property
    def part(self) -> str | None:
        return None if self.entry else "untruncated distribution"

    @property
    def _is_open_above(self) -> bool:
        return isinstance(self.upper, float) and self.upper == math.inf

    @property
    def _drops_zero_only(self) -> bool:
        """Whether the family has no negative y, and only 0 is cut off. That needs no tails."""
        family = self.family
        if self.outcome or not (
            self._is_open_above and isinstance(self.lower, int | float) and self.lower == 0
        ):
            return False
        if not is_count(family):
            return not (self._allows(np.zeros(1)) or self._allows(-np.ones(1)))
        return not (family.offers("log_cdf") and self._allows(-np.ones(1)))

    def _allows(self, y: np.ndarray) -> bool:
        columns = {
            name: np.ones(1) for name, is_needed in self.family.columns().items() if is_needed
        }
        with jax.ensure_compile_time_eval():
            return all(np.all(holds) for holds in conditions(self.family, y, columns).values())

    def columns(self) -> dict[str, bool]:
        named = [bound for bound in (self.lower, self.upper) if isinstance(bound, str)]
        return super().columns() | dict.fromkeys(named, True)

    def writes(self, member: str) -> bool:
        return super().writes(member) and (member != "hazard_slope" or self._is_open_above)

    def _bounds(self, values: dict[str, Any]) -> list[Array]:
        return [values[own] if isinstance(own, str) else own for own in (self.lower, self.upper)]

    def _ends(self, values: dict[str, Array]) -> list[Array]:
        dtype = _dtype(values)
        return [jnp.asarray(bound, dtype) for bound in self._bounds(values)]

    def _end_tails(self, values: dict[str, Array]) -> tuple[Tails, Tails]:
        lower, upper = self._ends(values)
        certain = jnp.zeros_like(upper), jnp.full_like(upper, jm.special.log_zero(upper))
        above = certain if self._is_open_above else tails_at(self.family, upper, values)
        return tails_at(self.family, lower, values), above

    def _log_mass(self, values: dict[str, Array]) -> Array:
        if not self._drops_zero_only:
            return log_between(*self._end_tails(values))
        zero = jnp.zeros((), _dtype(values))
        is_possible = is_count(self.family)
        if not is_possible:
            return zero
        return jm.special.log1mexp(self.family.call("log_prob", zero, **values))

    def log_prob(self, y: Array, **values: Array) -> Array:
        if self.outcome == "interval":
            y = jnp.clip(open_ends(y), *self._ends(values))
        return self.family.call("log_prob", y, **values) - self._log_mass(values)

    def log_tails(self, y: Array, **values: Array) -> Tails:
        (below, above), (lower, upper) = self._end_tails(values), self._ends(values)
        own = tails_at(self.family, jnp.clip(y, lower, upper), values)
        log_mass = log_between(below, above)
        before, after = log_between(below, own) - log_mass, log_between(own, above) - log_mass
        larger = jm.special.log1mexp(jnp.minimum(jnp.minimum(before, after), -0.5))
        return jnp.where(before < after, before, larger), jnp.where(before < after, larger, after)

    def hazard_slope(self, **values: Array) -> Array:
        return self.family.call("hazard_slope", **values)

    def mean(self, **values: Array) -> Array:
        if self._drops_zero_only and self.family.offers("mean"):
            return self.family.call("mean", **values) * jnp.exp(-self._log_mass(values))
        return self._expected(lambda y: y, values)

    def variance(self, **values: Array) -> Array:
        mean = self.mean(**values)
        if self._drops_zero_only and all(map(self.family.offers, ("mean", "variance"))):
            own, spread = (self.family.call(name, **values) for name in ("mean", "variance"))
            return mean * (spread / own + own - mean)
        return self._expected(lambda y: (y - mean) ** 2, values)

    def _expected(self, function: Callable[[Array], Array], values: dict[str, Array]) -> Array:
        """By a sum, or by the tanh-sinh rule on each side of the median. NaN if it is not exact."""
        family = cast(jm.Wrapper, self.family).family if self.outcome == "interval" else self.family
        dtype, still = _dtype(values), jax.lax.stop_gradient(values)
        far = -FAR_LOG_SHARE if dtype == jnp.float64 else -FAR_LOG_SHARE / 3
        belows = jnp.array([far / 4, math.log(0.5), math.log(0.75), 0.0], dtype)
        aboves = jnp.array([0.0, math.log(0.5), math.log(0.25), far], dtype)
        low, median, upper, high = jax.vmap(lambda *own: self._quantile(own, still))(belows, aboves)
        if is_count(family):
            y = low + jnp.arange(SUMMED_COUNTS, dtype=dtype)
            y, weights = jnp.minimum(y, high), (y <= high).astype(dtype)
        else:  # the upper half is stretched, for a heavy tail
            t = np.linspace(-3.2, 3.2, 201)
            near = jnp.asarray(1 / (1 + np.exp(np.pi * np.sinh(t))), dtype)
            rule = jnp.asarray(np.pi * np.cosh(t) * (t[1] - t[0]), dtype) * near * near[::-1]
            unit, reach = upper - median, jnp.arcsinh((high - median) / (upper - median))
            y = jnp.concatenate(
                [low + (median - low) * near, median + unit * jnp.sinh(reach * near)]
            )
            weights = jnp.concatenate(
                [(median - low) * rule, unit * reach * jnp.cosh(reach * near) * rule]
            )
        logs = jax.vmap(lambda own: family.call("log_prob", own, **values))(y) - self._log_mass(
            values
        )
        p = weights * jnp.where(logs < jnp.inf, jnp.exp(logs), 0.0)
        size, slack = jnp.sum(p * jnp.abs(function(y))), 1e-6 + 1000 * float(jnp.finfo(dtype).eps)
        is_exact = (jnp.abs(jnp.sum(p) - 1) < slack) & (
            math.exp(far) * jnp.abs(function(high)) <= slack * size
        )
        return jnp.sum(p * function(y)) * jnp.where(is_exact, 1.0, jnp.nan)

    def _quantile(
        self, shares: tuple[Array, ...], values: dict[str, Array], is_needed: Array | bool = True
    ) -> Array:
        """The y with these log-probabilities up to it and beyond it."""
        below, above = self._end_tails(values)
        log_mass = log_between(below, above)
        target = (
            jnp.logaddexp(below[0], shares[0] + log_mass),
            jnp.logaddexp(above[1], shares[1] + log_mass),
        )
        y = quantile(
            lambda y: tails_at(self.family, y, values), target, is_count(self.family), is_needed
        )
        lower, upper = self._ends(values)
        if is_count(self.family):
            return jnp.clip(y, jnp.floor(lower) + 1, jnp.floor(upper))
        return jnp.clip(y, jnp.nextafter(lower, upper), upper)

    def sample(self, key: Array, **values: Array) -> Array:
        """By rejection, and by inversion where that would take too long."""
        values = jax.lax.stop_gradient(values)
        (lower, upper), (key, last_key) = self._ends(values), jax.random.split(key)

        def is_rejected(y: Array) -> Array:
            return ~((y > lower) & (y <= upper))

        def again(state: Tails) -> Tails:
            y = self.family.call("sample", jax.random.fold_in(key, state[0]), **values)
            return state[0] + 1, jnp.asarray(y, lower.dtype)

        y, has_tails = jnp.full_like(lower, jnp.nan), self.family.offers("log_cdf")
        if self.family.offers("sample") or not has_tails:
            most, first = MOST_TRIES if has_tails else 1000 * MOST_TRIES, jnp.zeros((), jnp.uint32)
            _, y = jax.lax.while_loop(
                lambda own: is_rejected(own[1]) & (own[0] < most), again, (first, y)
            )
        inverted = jnp.full_like(y, jnp.nan)
        if has_tails:
            share = jax.random.uniform(last_key, (), y.dtype, float(jnp.finfo(y.dtype).tiny))
            inverted = self._quantile((jnp.log(share), jnp.log1p(-share)), values, is_rejected(y))
        return jnp.where(is_rejected(y), inverted, y)

    def requires(self, y: Any, **columns: Any) -> dict[str, Any]:
        lower, upper = self._bounds(columns)
        low, high = (y[:, 0], y[:, 1]) if self.outcome == "interval" else (y, y)
        ends = self.lower, self.upper
        shown = [end if isinstance(end, str | int | float) else "its bound" for end in ends]
        return {
            f"y must be above {shown[0]}, where it is truncated": ~(high <= lower),
            f"y must be at most {shown[1]}, where it is truncated": ~(low > upper),
            **conditions(self.family, y, columns),
        }


def _dtype(values: dict[str, Array]) -> DTypeLike:
    return jnp.result_type(*jax.tree.leaves(values))
