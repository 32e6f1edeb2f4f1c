"""Where a family's parameter lies, and how a linear predictor gets it there."""

import math
import operator
from dataclasses import dataclass, field
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.numerics.logs import log_zero, logistic_logs, safe_log
from jaxmle.numerics.vectorised import sigmoid
from jaxmle.spec.links import Link, as_link
from jaxmle.tracing.modes import precision


class Domain:
    """A range, and a link from the real line onto it. With a `size`, it is that of a vector."""

    lower: float = -math.inf
    upper: float = math.inf
    size: int | None = None

    is_closed: ClassVar[bool] = False
    """Whether a constant may lie on a bound."""

    def __post_init__(self) -> None:
        if self.size is None:
            return
        if isinstance(self.size, bool) or operator.index(self.size) < 1:
            raise ValueError(
                f"the size of {type(self).__name__} must be at least 1, not {self.size}"
            )
        vars(self)["size"] = operator.index(self.size)

    @property
    def scales(self) -> tuple[str, ...]:
        """The prefixes by which a member may ask for log(value) and for log(1 - value)."""
        if self.lower < 0:
            return ()
        return ("log_", "log1m_") if self.upper <= 1 else ("log_",)

    def on_scale(self, prefix: str, value: Array) -> Array:
        """A value on one of the `scales`. On a closed bound, log 0 is `log_zero`."""
        if prefix == "log_":
            return safe_log(value) if self.is_closed else jnp.log(value)
        is_one = (value == 1) & self.is_closed
        return jnp.where(is_one, log_zero(value), jnp.log1p(-jnp.where(is_one, 0.0, value)))

    def exact_scales(self, eta: Array) -> dict[str, Array]:
        """Those of the `scales` that a linear predictor gives with no rounding of the value."""
        return {}

    def value(self, eta: Array) -> Array:
        """The parameter at a linear predictor."""
        return eta

    def predictor(self, value: Array) -> Array:
        """The linear predictor that gives this value."""
        return value

    @property
    def has_log_link(self) -> bool:
        """Whether a difference of predictors is the log of a ratio of values."""
        return type(self).value is Positive.value

    def limits(self, values: np.ndarray, reaches: np.ndarray) -> np.ndarray:
        """Wald limits that stay in the range: symmetric in log(value - lower) - log(upper - value).

        `reaches` are the half-widths on the value's own scale. An infinite end is left out.
        """
        signs = np.reshape([-1, 1], (2,) + (1,) * np.ndim(values))
        above, below = values - self.lower, self.upper - values
        with np.errstate(all="ignore"):
            growth = np.exp(signs * reaches * (1 / above + 1 / below))
            if math.isinf(self.upper):
                ends = self.lower + above * growth
            elif math.isinf(self.lower):
                ends = self.upper - below / growth
            else:
                ends = self.lower + (self.upper - self.lower) / (1 + below / above / growth)
        is_inside = (above > 0) & (below > 0) & (np.minimum(above, below) < np.inf)
        return np.where(is_inside, ends, np.clip(values + signs * reaches, self.lower, self.upper))


@dataclass(frozen=True)
class Real(Domain):
    """Any number, by the identity link. With a `size`, that many predictors on one X."""

    size: int | None = None


@dataclass(frozen=True)
class Positive(Domain):
    """A number above 0, by the log link. A member may ask for `mu`, for `log_mu`, or for both."""

    size: int | None = None

    lower = 0.0

    def value(self, eta: Array) -> Array:
        return jnp.exp(eta)

    def predictor(self, value: Array) -> Array:
        return jnp.log(value)

    def exact_scales(self, eta: Array) -> dict[str, Array]:
        return {"log_": eta}


@dataclass(frozen=True)
class Probability(Domain):
    """A number p in (0, 1), by any link. A member may ask for `p`, `log_p` and `log1m_p`."""

    link: str | Link = "logit"
    size: int | None = None
    lower, upper = 0.0, 1.0

    def __post_init__(self) -> None:
        if isinstance(self.link, int):  # a size, given first as the other domains take it
            vars(self).update(link="logit", size=self.link)
        as_link(self.link)
        super().__post_init__()

    def value(self, eta: Array) -> Array:
        return sigmoid(eta) if self.link == "logit" else as_link(self.link).cdf(eta)

    def predictor(self, value: Array) -> Array:
        return as_link(self.link).inverse(value)

    def exact_scales(self, eta: Array) -> dict[str, Array]:
        return dict(zip(("log_", "log1m_"), as_link(self.link).logs(eta), strict=True))

    def limits(self, values: np.ndarray, reaches: np.ndarray) -> np.ndarray:
        """Symmetric on the scale of the link."""
        if self.link == "logit":
            return super().limits(values, reaches)
        with precision():
            eta, reach = jax.jvp(self.predictor, (values,), (reaches,))
            return np.array([self.value(eta - reach), self.value(eta + reach)])


@dataclass(frozen=True)
class Between(Domain):
    """A number in a range, by the logit of the range, or by a log if one end is infinite.

    As a constant it may reach a bound, which is reported as `BOUNDARY`.
    """

    lower: float = field()
    upper: float = math.inf
    size: int | None = None

    is_closed = True

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self).update(lower=float(self.lower), upper=float(self.upper))
        if not self.lower < self.upper or (math.isinf(self.lower) and math.isinf(self.upper)):
            raise ValueError(f"Between needs lower < upper, and one of them finite, not {self}")

    def _gaps(self, eta: Array) -> tuple[Array, Array]:
        width = self.upper - self.lower
        if math.isfinite(width):
            return width * sigmoid(eta), width * sigmoid(-eta)
        endless = jnp.full_like(eta, jnp.inf)
        return (jnp.exp(eta), endless) if math.isinf(self.upper) else (endless, jnp.exp(-eta))

    def value(self, eta: Array) -> Array:
        above, below = self._gaps(eta)
        return self.upper - below if math.isinf(self.lower) else self.lower + above

    def predictor(self, value: Array) -> Array:
        above = 1.0 if math.isinf(self.lower) else value - self.lower
        return jnp.log(above / (1.0 if math.isinf(self.upper) else self.upper - value))

    def exact_scales(self, eta: Array) -> dict[str, Array]:
        if math.isinf(self.upper):
            return {"log_": eta} if self.lower == 0 else {}
        log_width = math.log(self.upper - self.lower)
        above, below = (log_width + tail for tail in logistic_logs(eta))
        exact = {"log_": above} if self.lower == 0 else {}
        return exact | {"log1m_": below} if self.upper == 1 else exact


@dataclass(frozen=True)
class Increasing(Domain):
    """A constant vector in increasing order, such as cut points. It replaces an intercept."""

    size: int = field()
