"""Links: distribution functions that turn a linear predictor into a probability."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.numerics.logs import Tails, gumbel_logs, logistic_logs, normal_logs
from jaxmle.numerics.roots import bisect
from jaxmle.tracing.modes import is_direct
from jaxmle.tracing.statics import TRACED


@dataclass(frozen=True, repr=False)
class Link:
    """A distribution function F, given by logarithms so that neither tail is rounded away.

    Attributes:
        logs: From eta to the pair log F(eta) and log(1 - F(eta)), elementwise.
        quantile: The inverse of F. By default it is found numerically.
        name: How the link prints.

    >>> log_cauchy = lambda eta: jnp.log(jnp.arctan2(1.0, -eta) / jnp.pi)
    >>> cauchit = Link(lambda eta: (log_cauchy(eta), log_cauchy(-eta)), name="cauchit")
    >>> print(f"{cauchit.inverse(jnp.array(0.75)):.4f}")
    1.0000
    """

    logs: Callable[[Array], Tails] = field(metadata=TRACED)
    quantile: Callable[[Array], Array] | None = field(default=None, metadata=TRACED)
    name: str = field(default="custom", kw_only=True)

    def __repr__(self) -> str:
        return repr(self.name)

    @staticmethod
    def of(link: "str | Link") -> "Link":
        """The link that a name stands for, or a `Link` once its two tails are seen to sum to 1."""
        # Inside a transformation the link may close over traced values.
        if (found := as_link(link)) is link and is_direct():
            logs = found.logs(jnp.array([-1.0, 0.3, 2.0]))
            if len(logs) != 2 or not jnp.all(jnp.abs(jnp.logaddexp(*logs)) < 1e-4):
                raise ValueError(
                    "a link must return log F and log(1 - F), whose exponentials sum to 1 at every "
                    "predictor. A log or identity link leaves (0, 1); for risk ratios fit "
                    "Poisson() "
                    'with cov="sandwich"'
                )
        return found

    def cdf(self, eta: Array) -> Array:
        """The probability p."""
        return jnp.exp(self.logs(eta)[0])

    def inverse(self, p: Array) -> Array:
        """The linear predictor that gives probability p."""
        if self.quantile is not None:
            return self.quantile(p)
        target = jnp.log(p) - jnp.log1p(-p)

        def log_odds(eta: Array) -> Array:
            return jnp.subtract(*self.logs(eta))

        eta = bisect(lambda eta: log_odds(eta) < target, p, 32, 45)
        for _ in range(2):  # Newton steps from the root carry its first and second derivatives
            value, slope = jax.jvp(log_odds, (eta,), (jnp.ones_like(eta),))
            eta -= (value - target) / slope
        return eta


LINKS = {
    link.name: link
    for link in (
        Link(logistic_logs, lambda p: jnp.log(p / (1 - p)), name="logit"),
        Link(normal_logs, lambda p: jax.scipy.special.ndtri(p), name="probit"),
        Link(gumbel_logs, lambda p: jnp.log(-jnp.log1p(-p)), name="cloglog"),
        Link(lambda eta: gumbel_logs(-eta)[::-1], lambda p: -jnp.log(-jnp.log(p)), name="loglog"),
    )
}


def as_link(link: str | Link) -> Link:
    """A link, whether it is given so or by name."""
    if isinstance(link, str) and link in LINKS:
        return LINKS[link]
    if not isinstance(link, Link):
        raise ValueError(f"link must be one of {list(LINKS)} or a jaxmle.Link, not {link!r}")
    return link
