"""Multinomial logistic regression."""

import operator
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmle.models.cells import CellModel, Cells, code_rules
from jaxmle.models.data import Data, DataError, array_module
from jaxmle.models.layout import Layout
from jaxmle.models.model import Rule, with_design
from jaxmle.numerics.logs import log_softmax


@dataclass(frozen=True)
class Multinomial(CellModel):
    """Class k has log-odds x'b_k + offset_k against class 0.

    y holds codes from 0 to `classes - 1`, or is an (n, classes) table of counts. The parameters
    have shape (classes - 1, p), and an offset has shape (n, classes - 1). Only `regress` can
    count the classes itself.
    """

    classes: int | None = None

    def __post_init__(self) -> None:
        if self.classes is not None:
            object.__setattr__(self, "classes", operator.index(self.classes))
            if self.classes < 2:
                raise ValueError(f"classes must be at least 2, not {self.classes}")

    @property
    def is_canonical(self) -> bool:
        return True

    @property
    def cells(self) -> int:
        if self.classes is None:
            raise ValueError("give the number of classes, as in Multinomial(3)")
        return self.classes

    def log_cells(self, row: Data, *arguments: Any) -> Cells:
        """Log-probabilities of the classes."""
        return (log_softmax(jnp.pad(arguments[0], (1, 0))),)

    def counts(self, row: Data) -> Cells:
        return (row.y if row.y.ndim else self._indicators(row.y[None])[:, 0],)

    def outcomes(self, data: Data) -> Any:
        return (data.y.T if data.y.ndim > 1 else self._indicators(data.y))[1:]

    def _indicators(self, codes: Any) -> Any:
        classes = array_module(codes).arange(self.cells, dtype=codes.dtype)
        return (classes[:, None] == codes[None, :]).astype(codes.dtype)

    def null_predictors(self, shares: Array) -> tuple[Array, Array]:
        reference = 1 - jnp.sum(shares)
        return jnp.log(shares / reference), jnp.diag(1 / shares) + 1 / reference

    def conform(self, data: Data) -> Data:
        if data.y.shape[1:] not in ((), (self.cells,)):
            raise DataError(
                f"y must hold class codes or have {self.cells} columns of counts, "
                f"but has shape {data.y.shape}"
            )
        return with_design(data, (self.cells - 1,))

    def rules(self, data: Data) -> Iterator[Rule]:
        return code_rules(data.y, self.cells)

    def layout(self, data: Data, params: Any) -> Layout:
        return Layout.of_regression(data.X.shape[1], (self.cells - 1,), ())

    def minorant(self, row: Data, *arguments: Any) -> Array:
        """GSC's surrogate sum[y log t - n U t] + c, with U the current probability of class 0."""
        eta, current = arguments
        (counts,), log_u = self.counts(row), self.log_cells(row, current)[0][0]
        bound = log_u - jnp.expm1(log_u) - jnp.sum(jnp.exp(log_u + eta))
        return jnp.sum(counts[1:] * eta) + jnp.sum(counts) * bound
