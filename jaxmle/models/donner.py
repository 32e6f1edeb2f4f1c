"""Donner's model for paired organs, with covariates (Lin, Zhang, Tian and Ma 2018)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.models.cells import Cells, LinkedModel, code_rules
from jaxmle.models.data import Data, DataError
from jaxmle.models.layout import Layout
from jaxmle.models.model import Rule, with_design
from jaxmle.models.rows import Rows, weighted
from jaxmle.numerics.linalg import row_sum
from jaxmle.numerics.logs import log_zero, safe_log
from jaxmle.numerics.vectorised import log


@dataclass(frozen=True)
class Donner(LinkedModel):
    """Each of a person's two organs is affected with probability F(x'b), with correlation rho.

    y counts a person's affected organs, or is an (n, 3) table of the people with 0, 1 and 2.
    `trials` is the number of organs observed: 1 or 2, by default 2. The parameters are b and
    then rho, which lies in [0, 1].
    """

    columns = ("X", "offset", "trials")
    extras = ("rho",)

    @property
    def cells(self) -> int:
        return 3

    def log_cells(self, row: Data, *arguments: Any) -> Cells:
        """Log-probabilities that none, one or both organs are affected."""
        eta, rho = arguments
        log_p, log_q = self.distribution.logs(eta)
        cells = (
            log_q + _log_concordant(log_q, log_p, rho),
            log_p + log_q + math.log(2) + safe_log(1 - rho),
            log_p + _log_concordant(log_p, log_q, rho),
        )
        if row.trials is None:
            return cells
        alone = log_q, log_p, jnp.full_like(eta, log_zero(eta))
        return tuple(jnp.where(row.trials == 1, *pair) for pair in zip(alone, cells, strict=True))

    def counts(self, row: Data) -> Cells:
        if row.y.ndim:
            return tuple(row.y)
        return tuple((row.y == affected).astype(row.y.dtype) for affected in range(3))

    def outcomes(self, data: Data) -> Any:
        affected = data.y if data.y.ndim == 1 else data.y[:, 1] + 2 * data.y[:, 2]
        return (affected / _organs(data))[None, :]

    def freedom(self, data: Data) -> Any:
        return _organs(data)

    def conform(self, data: Data) -> Data:
        if data.y.shape[1:] not in ((), (3,)):
            raise DataError(
                "y must count each person's affected organs or have 3 columns of counts, "
                f"but has shape {data.y.shape}"
            )
        return with_design(data, ())

    def rules(self, data: Data) -> Iterator[Rule]:
        yield from code_rules(data.y, 3)
        if data.trials is not None:
            yield Rule("trials", (data.trials == 1) | (data.trials == 2), "must be 1 or 2")
            both = data.y[:, 2] != 0 if data.y.ndim > 1 else data.y == 2
            yield Rule("trials", ~both | (data.trials == 2), "must be 2 where both are affected")

    def bounds(self, layout: Layout) -> tuple[Any, Any]:
        free = np.full(layout.coefficients, np.inf)
        return np.append(-free, 0.0), np.append(free, 1.0)

    def start(self, rows: Rows) -> Array:
        """Binomial regression's start, and the correlation of all pairs taken together."""

        def totals(data: Data) -> Array:
            table = data.y.T if data.y.ndim > 1 else jnp.stack([data.y == k for k in range(3)])
            paired = jnp.broadcast_to(_organs(data) == 2, table.shape)
            return row_sum(weighted(data, jnp.where(paired, table.astype(data.y.dtype), 0.0)))

        none, one, both = rows.reduce(totals)
        rho = 1 - 2 * one * (none + one + both) / ((2 * none + one) * (2 * both + one))
        return jnp.append(super().start(rows), jnp.clip(jnp.nan_to_num(rho, nan=0.5), 0.05, 0.95))

    def minorant(self, row: Data, *arguments: Any) -> Array:
        """The surrogate a log p + (2 - a) log q + c, in which a imputes the affected organs."""
        eta, _, current, rho = arguments
        log_p, log_q = self.distribution.logs(current)
        none, one, both = self.counts(row)
        hidden = 1 - jnp.exp(log_q - _log_concordant(log_q, log_p, rho))
        shown = jnp.exp(log_p - _log_concordant(log_p, log_q, rho))
        affected = one + both * (1 + shown) + none * hidden * (_organs(row) - 1)
        spared = (none + one + both) * _organs(row) - affected
        new_p, new_q = self.distribution.logs(eta)
        gain = affected * (new_p - log_p) + spared * (new_q - log_q)
        return self.log_prob(row, current, rho) + gain

    def curvature_bound(self, row: Data) -> Array:
        return sum(self.counts(row)) * _organs(row) / jnp.asarray(4, row.y.dtype)


def _organs(data: Data) -> Any:
    return 2.0 if data.trials is None else data.trials


def _log_concordant(log_p: Array, log_q: Array, rho: Array) -> Array:
    """log(p + rho q): the log-probability that the second organ is like the first."""
    total, least = jnp.exp(log_p) + rho * jnp.exp(log_q), jnp.finfo(log_p.dtype).tiny ** 0.3
    # Below this rho is 0 but for rounding, and the exact derivatives in it would overflow.
    tiny = jnp.abs(total) < least
    return jnp.where(tiny, log_p + rho / least, log(jnp.where(tiny, 1.0, total)))
