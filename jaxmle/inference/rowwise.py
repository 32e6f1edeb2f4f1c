"""A quantity of each row at an estimate, and its slopes in the parameters, in a direct call.

Only the row's own function is compiled, on a fixed number of rows. The chain rule through the
designs is left to NumPy, so that one program serves every formula and every frame.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.likelihood.derivatives import jacobians
from jaxmle.likelihood.model import Model
from jaxmle.likelihood.predictors import Arguments, with_columns
from jaxmle.likelihood.products import chain_rows
from jaxmle.spec.data import Data
from jaxmle.tracing.modes import Numbers, PyTree, precision, to_host
from jaxmle.tracing.options import Tier
from jaxmle.tracing.programs import compiled

CHUNK_ROWS = (256, 16_384)
FEW_ROWS = 8
"""With random terms each row may be an integral, so a few are not padded to many."""

Quantity = Callable[..., Array]
"""From a model, a row and its arguments to a number or a vector."""


class Rowwise(NamedTuple):
    """Values of shape (entries, rows), and for each argument slopes of (entries, size, rows)."""

    values: Any
    slopes: PyTree

    def chained(self, designs: Sequence[Numbers]) -> np.ndarray:
        """The slopes in the flat parameters, of shape (entries, rows, parameters)."""
        pairs = list(itertools.zip_longest(self.slopes, designs))
        entries = range(len(self.values))
        return np.array([np.hstack([chain_rows(own[k], X) for own, X in pairs]) for k in entries])


@compiled(Tier.INTERACTIVE)
def _of_rows(
    static: tuple[Quantity, Model, bool], data: Data, arguments: Arguments, tangents: PyTree
) -> tuple[Rowwise, Rowwise | None]:
    quantity, model, with_slopes = static

    def values(row: Data, *arguments: PyTree) -> Array:
        return jnp.asarray(quantity(model, row, *arguments), row.y.dtype).ravel()

    def of_row(row: Data, *arguments: PyTree) -> Rowwise:
        value = values(row, *arguments)
        slopes = jacobians(functools.partial(values, row), arguments)
        return Rowwise(value, [slope.reshape(len(value), -1) for slope in slopes])

    if not with_slopes:
        return Rowwise(model.predictors.over_rows(values, data, arguments), []), None

    def of_rows(columns: dict[str, Array], arguments: Arguments) -> Rowwise:
        return model.predictors.over_rows(of_row, data.replace(**columns), arguments)

    moving = {name: data.columns()[name] for name in tangents[0]}
    return jax.jvp(of_rows, (moving, arguments), tangents)


def row_values(
    quantity: Quantity,
    model: Model,
    data: Data,
    arguments: Arguments,
    slopes: bool = False,
    along: tuple[PyTree, ...] | None = None,
) -> tuple[Rowwise, Any]:
    """The quantity at each row's arguments. With `slopes`, also its rate of change `along` a pair.

    The pair is a change in some of the data's columns by name, and a change in the arguments.
    """
    count, designs = len(data.y), len(model.predictors.designs)
    data = data.replace(weights=None, cluster=None, group=None)
    if model.predictors.domain is not None:  # the predictor holds it already
        data = data.replace(offset=None)
    if model.predictors.blocks:
        model = dataclasses.replace(model, predictors=with_columns(model.predictors, lambda _: 1))
        data = data.replace(X=None)
    along = along or ({}, jax.tree.map(np.zeros_like, arguments))
    size, parts = CHUNK_ROWS[count > 16 * CHUNK_ROWS[0]], []
    size = FEW_ROWS if model.random and count <= FEW_ROWS else size
    for first in range(0, max(count, 1), size):
        rows = np.minimum(np.arange(first, first + size), count - 1)

        def chunk(
            data: PyTree, arguments: Arguments, rows: np.ndarray = rows
        ) -> tuple[PyTree, Arguments]:
            own = (a[..., rows] if i < designs else a for i, a in enumerate(arguments))
            return jax.tree.map(lambda column: column[rows], data), tuple(own)

        with precision():
            static = quantity, model, slopes
            parts.append(to_host(_of_rows(static, *chunk(data, arguments), chunk(*along))))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces, axis=-1)[..., :count], *parts)
