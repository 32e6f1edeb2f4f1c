"""Binomial regression."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.models.cells import Cells, LinkedModel
from jaxmle.models.data import Data
from jaxmle.models.derivatives import LogLikelihood
from jaxmle.models.layout import Blocks
from jaxmle.models.model import Model, Rule
from jaxmle.numerics.logs import log_choose
from jaxmle.numerics.random import binomial, choose


@dataclass(frozen=True)
class Binomial(LinkedModel):
    """y successes out of `trials` (default 1), each with probability F(x'b + offset).

    `link` names F: "logit", "probit", "cloglog" or "loglog", or is a `Link`. The parameters are
    b, of shape (p,). Counts need not be whole, so an estimate can be differentiated in them.
    """

    columns = ("X", "offset", "trials")

    @property
    def is_canonical(self) -> bool:
        return self.is_logit

    @property
    def cells(self) -> int:
        return 2

    def log_cells(self, row: Data, *arguments: Any) -> Cells:
        """Log-probabilities of a success and of a failure."""
        return self.distribution.logs(arguments[0])

    def counts(self, row: Data) -> Cells:
        return row.y, (1 if row.trials is None else row.trials) - row.y

    def outcomes(self, data: Data) -> Any:
        return data.y[None, :]

    def size(self, data: Data) -> Any:
        return super().size(data) if data.trials is None else data.trials

    def constant(self, data: Data) -> Array:
        return (
            _log_choose_of_one(data.y) if data.trials is None else log_choose(data.y, data.trials)
        )

    def score_products(self, row: Data, *arguments: Any) -> tuple[Blocks, ...]:
        # The row is the unit, so that a sandwich allows for extra-binomial variation.
        return Model.score_products(self, row, *arguments)

    def rules(self, data: Data) -> Iterator[Rule]:
        yield Rule("y", data.y >= 0, "must not be negative")
        if data.trials is None:
            yield Rule("y", data.y <= 1, "must be 0 or 1 where trials is not given")
            return
        yield Rule("trials", data.trials >= 0, "must not be negative")
        yield Rule("y", data.y <= data.trials, "must not exceed trials")
        fractions = (data.y > 1e-2) & (data.y < 1 - 1e-2) & (data.trials > 1)
        yield Rule(
            "y",
            (data.y > 1).any() | (fractions.sum() < 2),
            "holds proportions, but must count successes: multiply it by trials",
        )

    def draw(self, key: Array, design: LogLikelihood, flat: Array, has_y: bool) -> Data:
        data = design.rows.source
        if data.trials is None:
            return data.replace(y=choose(key, self.probabilities(design, flat)[::-1]))
        return data.replace(
            y=binomial(key, data.trials, *design.by_row(self.log_cells, data, flat))
        )

    def minorant(self, row: Data, *arguments: Any) -> Array:
        """GSC's surrogate y log t - n U t + c, with odds t and U = 1 - p at the current point."""
        eta, current = arguments
        log_odds = jnp.subtract(*self.distribution.logs(eta))
        log_p, log_q = self.distribution.logs(current)
        size = sum(self.counts(row))
        return row.y * log_odds + size * (log_q + jnp.exp(log_p) - jnp.exp(log_q + log_odds))

    def curvature_bound(self, row: Data) -> Array:
        return sum(self.counts(row)) / jnp.asarray(4, row.y.dtype)


@jax.custom_jvp
def _log_choose_of_one(y: Array) -> Array:
    """Zero for 0/1 data, on which a large fit would otherwise spend a tenth of its time."""
    return jax.lax.cond(jnp.all(y == y * y), jnp.zeros_like, log_choose, y)


_log_choose_of_one.defjvp(lambda primals, tangents: jax.jvp(log_choose, primals, tangents))
