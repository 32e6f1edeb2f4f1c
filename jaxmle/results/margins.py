"""Average marginal effects."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmle.formula.right_sides import Matrices, RightSides
from jaxmle.inference.rowwise import row_values
from jaxmle.likelihood import per_row
from jaxmle.results.averaging import Averaged
from jaxmle.results.derived import Derived, Population, averaged, errors
from jaxmle.results.fitted import Fitted
from jaxmle.results.grids import own_columns, population_of, row_frequencies, standardised_means
from jaxmle.results.rows import needed_columns, new_rows
from jaxmle.results.tables import wald_table

RELATIVE_STEP = 1e-6
"""A formula's transforms are not JAX functions, so the design alone is differenced."""


class Rate(NamedTuple):
    """How fast the whole designs change with a variable, and any other columns that it is in."""

    matrices: Matrices
    columns: dict[str, Any]


class Effect(NamedTuple):
    """An average "slope" or "difference" of the response."""

    name: str
    kind: str
    change: Derived
    population: Population


def _column_effects(fitted: Fitted) -> Iterator[Effect]:
    """A unit rate of change in each column that is not constant, in every design that has it."""
    matrices, parts = fitted.matrices, fitted.prepared.design.parts
    varies = [
        name
        for parameter, X in matrices.items()
        for j, name in enumerate(parts[parameter].names)
        if np.ptp(X[..., j])
    ]
    for name in dict.fromkeys(varies):
        marks = {k: np.equal(parts[k].names, name) + np.zeros_like(X) for k, X in matrices.items()}
        yield Effect(name, "slope", *_average_slope(fitted, Rate(marks, {})))


def _variable_effects(fitted: Fitted) -> Iterator[Effect]:
    """Each variable's effect, through every term and every column in which it appears."""
    design = fitted.prepared.design
    for name, column in design.table.items():
        levels = design.levels(name := str(name))
        if levels is not None or set(column.unique()) == {0, 1}:
            values = levels or [0.0, 1.0]
            population = population_of(fitted, np.ones(len(column), bool), [name])
            means = standardised_means(fitted, population, pd.DataFrame({name: values}))
            for i, value in enumerate(values[1:], 1):
                change = means.differences(np.array([i]), np.array([0]))
                yield Effect(
                    f"{name}[T.{value}]" if levels else name, "difference", change, population
                )
        elif np.ptp(column.to_numpy(float)):
            yield Effect(name, "slope", *_average_slope(fitted, _rate_in(fitted, name)))


def _rate_in(fitted: Fitted, name: str) -> Rate:
    design, random = fitted.prepared.design, fitted.prepared.random
    x = design.table[name].to_numpy(float)
    step = RELATIVE_STEP * (np.minimum(x, np.ptp(x)) if x.min() > 0 else np.ptp(x))
    places = np.array([np.clip(x + k * step, x.min(), x.max()) for k in range(-2, 3)])

    def slopes(sides: RightSides) -> Matrices:
        near = [sides.matrices(design.table.assign(**{name: place})) for place in places]
        return {key: _slope(places, np.array([at[key] for at in near])) for key in sides.parts}

    roles = [role for role, column in own_columns(fitted).items() if column == name]
    columns: dict[str, Any] = dict.fromkeys(roles, np.ones(len(x)))
    if random is not None and random.design.parts:  # it may change the spread of the effects
        columns["Z"] = random.as_Z(slopes(random.design))
    return Rate(slopes(design), columns)


def _slope(places: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """From five places about each x. Where a term jumps, as I(x > 0) does, take its flat side."""
    with np.errstate(all="ignore"):
        slopes = np.diff(matrices, axis=0) / np.diff(places, axis=0)[:, :, None]
        below, above = slopes[1:3]
        is_smooth = np.abs(above - below) <= 1e-3 * np.abs(above + below)
    flattest = np.argmin(np.where(np.isfinite(slopes), np.abs(slopes), np.inf), axis=0)
    return np.where(
        is_smooth, (above + below) / 2, np.take_along_axis(slopes, flattest[None], 0)[0]
    )


def _average_slope(fitted: Fitted, rate: Rate) -> tuple[Derived, Population]:
    """The mean over the fitted rows of the response's rate of change."""
    model, flat, frequencies = fitted.view.model, fitted.flat, row_frequencies(fitted)
    predictors, columns = model.predictors, dict(rate.columns)
    quantity = Averaged(per_row.response) if model.random else per_row.response
    data = new_rows(fitted, None, needed_columns(model)).data
    change = data.replace(X=fitted.kept(rate.matrices), offset=columns.pop("offset", None))
    if not predictors.blocks:
        columns["X"] = change.X
    coefficients = np.where(np.arange(len(flat)) < predictors.coefficients, flat, 0.0)
    along = columns, predictors.arguments(coefficients, change)
    level, moved = row_values(quantity, model, data, predictors.arguments(flat, data), True, along)

    slopes = moved.chained(X := predictors.by_design(data.X))
    if X:  # the coefficients also multiply the change in the designs
        direct = level._replace(slopes=level.slopes[: len(X)])
        slopes[..., : predictors.coefficients] += direct.chained(predictors.by_design(change.X))
    rows = np.flatnonzero(frequencies > 0)
    is_known = fitted.is_estimable(rate.matrices, len(frequencies))[rows].all()
    each = Derived(moved.values[:, rows] * (1.0 if is_known else np.nan), slopes[:, rows])
    shares = frequencies[rows] / frequencies.sum()
    population = Population(rows, shares, rows, np.arange(len(rows)), shares)
    return averaged(fitted, each, population), population


def margins(fitted: Fitted, by: str, level: float) -> pd.DataFrame:
    """The Wald table of the effects with their `kind`, for each class if there are classes."""
    if by not in ("variable", "column"):
        raise ValueError(f'by must be "variable" or "column", not {by!r}')
    if by == "column" and fitted.prepared.formula.smooths:
        raise ValueError('the columns of a smooth mean nothing alone; use by="variable"')
    rows: dict[str, Any] = {}
    effects = _variable_effects if by == "variable" else _column_effects
    for name, kind, change, population in effects(fitted):
        df, count = fitted.df(change.slopes), len(change.values)
        figures = np.broadcast_arrays(
            change.values, errors(fitted, change, population), np.nan if df is None else df
        )
        labels = fitted.prepared.classes or range(count)
        stems = [f"{label}:" for label in labels] if count > 1 else [""]
        rows |= {s + name: (*row, kind) for s, row in zip(stems, np.hstack(figures), strict=True)}
    found = pd.DataFrame(list(rows.values()), list(rows), ["estimate", "stderr", "df", "kind"])
    estimate, stderr, df = (found[name].astype(float) for name in ("estimate", "stderr", "df"))
    df = df.to_numpy() if np.ndim(fitted.fit.df) else fitted.fit.df
    return wald_table(estimate, stderr, level, df).assign(kind=found["kind"])
