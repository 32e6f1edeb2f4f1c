"""Predict on a grid: set some variables in some rows, and average over those rows.

Margins and plots average the response. Marginal means average the designs, and so the predictors.
"""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxmle.frames.random_terms import as_Z
from jaxmle.frames.right_sides import Matrices
from jaxmle.inference.rowwise import Quantity, row_values
from jaxmle.likelihood import per_row
from jaxmle.results.averaging import Averaged
from jaxmle.results.fitted import Fitted
from jaxmle.results.prediction import NewRows, needed_columns, new_rows


def row_frequencies(fitted: Fitted) -> np.ndarray:
    """How many observations each row of the design's table holds."""
    return np.asarray(fitted.view.model.family.frequency(fitted.view.data))


def levels_of(fitted: Fitted, name: str) -> list[Any] | None:
    """A variable's levels, or the values of a number that has only two."""
    design = fitted.prepared.design
    values = design.levels(name) or sorted(design.table[name].unique().tolist())
    return values if design.levels(name) or len(values) == 2 else None


def require_variables(fitted: Fitted, names: Any, argument: str) -> None:
    """Raise unless each is one of the formula's variables."""
    variables = list(fitted.prepared.design.table)
    for name in names:
        if name not in variables:
            raise ValueError(f"{argument} must be among the variables {variables}, not {name!r}")


def with_values(
    fitted: Fitted, places: np.ndarray, values: Mapping[str, Any], kind: str = "response"
) -> tuple[NewRows, Matrices]:
    """The fitted rows at these places, with some variables set; and their whole designs."""
    prepared, base = fitted.prepared, new_rows(fitted, None, needed_columns(fitted.model, kind))
    data = jax.tree.map(lambda column: column[places], base.data)
    matrices = {name: X[places] for name, X in fitted.matrices.items()}
    if values:
        table = prepared.design.table.iloc[places].reset_index(drop=True).assign(**values)
        matrices = prepared.design.for_new_rows(table)
        Z = prepared.random and as_Z(prepared.random.design.for_new_rows(table))
        data = data.replace(X=fitted.kept(matrices), Z=Z)
    estimable = fitted.is_estimable(matrices, len(places))
    return NewRows(
        data, pd.RangeIndex(len(places)), estimable, None, bool(fitted.model.random)
    ), matrices


def averaged(
    fitted: Fitted, rows: NewRows, shares: np.ndarray, quantity: Quantity = per_row.response
) -> tuple[np.ndarray, np.ndarray]:
    """A quantity's mean over each run of as many rows as there are shares, and its slopes.

    The shapes are (entries, runs) and (entries, runs, parameters).
    """
    model, data = fitted.view.model, rows.data
    quantity = Averaged(quantity) if rows.is_averaged else quantity
    found = row_values(quantity, model, data, model.predictors.arguments(fitted.flat, data), True)[
        0
    ]
    values, slopes = (
        np.where(rows.estimable, found.values, np.nan),
        found.chained(model.predictors.by_design(data.X)),
    )
    shape, counts = (len(values), -1, len(shares)), shares > 0
    return (
        values.reshape(shape)[..., counts] @ shares[counts],
        shares[counts] @ slopes.reshape(*shape, slopes.shape[-1])[:, :, counts],
    )


def patterns(
    fitted: Fitted, rows: np.ndarray, ignored: Any, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Places and shares that stand for the marked rows, in all but some variables.

    Where there are more than `most` patterns, it takes evenly spaced ones in their sorted order.
    """
    table, data = fitted.prepared.design.table, fitted.view.data
    own = [data.columns().get(name) for name in ("offset", *needed_columns(fitted.model))]
    keys = [pd.factorize(table[name], sort=True)[0] for name in table if name not in ignored]
    keys = np.column_stack([np.zeros(len(table)), *keys, *(c for c in own if c is not None)])[rows]
    _, first, number = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    shares = np.bincount(number.ravel(), row_frequencies(fitted)[rows])
    places, shares = np.flatnonzero(rows)[first], shares / shares.sum()
    if len(places) <= most:
        return places, shares
    return places[np.searchsorted(np.cumsum(shares), (np.arange(most) + 0.5) / most)], np.full(
        most, 1 / most
    )
