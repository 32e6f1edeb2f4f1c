"""Average marginal effects."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmle.frames.right_sides import Matrices
from jaxmle.inference.rowwise import Rowwise, row_values
from jaxmle.likelihood import per_row
from jaxmle.results.fitted import Fitted
from jaxmle.results.intercepts import Averaged
from jaxmle.results.prediction import needed_columns, new_rows

RELATIVE_STEP = 1e-6
"""A formula's transforms are not JAX functions, so the design alone is differenced."""


class Shift(NamedTuple):
    """Designs, and either others to contrast with them or their rate of change."""

    name: str
    before: Matrices
    other: Matrices
    is_contrast: bool


def column_shifts(fitted: Fitted) -> Iterator[Shift]:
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
        yield Shift(name, matrices, marks, False)


def variable_shifts(fitted: Fitted) -> Iterator[Shift]:
    """How the designs answer to each variable, through every term in which it appears."""
    design = fitted.prepared.design
    table = design.table

    def at(name: str, values: Any) -> Matrices:
        kind = table[name].dtype if design.levels(name) else float
        return design.matrices(table.assign(**{name: values}).astype({name: kind}))

    for name in table:
        if (levels := design.levels(name)) is not None:
            first = at(name, levels[0])
            for level in levels[1:]:
                yield Shift(f"{name}[T.{level}]", first, at(name, level), True)
        elif set(table[name].unique()) == {0, 1}:
            yield Shift(name, at(name, 0.0), at(name, 1.0), True)
        elif np.ptp(x := table[name].to_numpy(float)):
            step = RELATIVE_STEP * (np.minimum(x, np.ptp(x)) if x.min() > 0 else np.ptp(x))
            places = [np.clip(x + k * step, x.min(), x.max()) for k in range(-2, 3)]
            matrices = [at(name, place) for place in places]
            slopes = {
                k: _slope(np.array(places), np.array([m[k] for m in matrices]))
                for k in design.parts
            }
            yield Shift(name, fitted.matrices, slopes, False)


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


def average_effect(fitted: Fitted, shift: Shift) -> tuple[np.ndarray, np.ndarray]:
    """The change in each entry of the mean response, and its standard error."""
    (model, seen, _), flat = fitted.view, fitted.flat
    quantity = Averaged(per_row.response) if model.random else per_row.response
    base = new_rows(fitted, None, needed_columns(model)).data
    shares = model.family.frequency(seen) / model.family.frequency(seen).sum()
    counts = shares > 0

    def mean(values: np.ndarray) -> np.ndarray:
        return np.tensordot(values[:, counts], shares[counts], (1, 0))

    def at(matrices: Matrices, along: Any = None) -> tuple[Rowwise, Rowwise, list[Any]]:
        data = base.replace(X=fitted.kept(matrices))
        found = row_values(
            quantity, model, data, model.predictors.arguments(flat, data), True, along
        )
        return *found, model.predictors.by_design(data.X)

    if shift.is_contrast:
        (before, _, X), (after, _, other) = at(shift.before), at(shift.other)
        values, slopes = after.values - before.values, after.chained(other) - before.chained(X)
    else:
        change = base.replace(X=fitted.kept(shift.other), offset=None)
        coefficients = np.where(np.arange(len(flat)) < model.predictors.coefficients, flat, 0.0)
        along = (
            None if model.predictors.blocks else change.X,
            model.predictors.arguments(coefficients, change),
        )
        level, rate, X = at(shift.before, along)
        values, slopes = rate.values, rate.chained(X)
        if X:
            direct = level._replace(slopes=level.slopes[: len(X)])
            slopes[..., : model.predictors.coefficients] += direct.chained(
                model.predictors.by_design(change.X)
            )
    known = all(fitted.is_estimable(own, len(counts))[counts].all() for own in shift[1:3])
    estimate, stderr = np.where(known, (mean(values), fitted.errors(mean(slopes))), np.nan)
    return estimate, stderr


def margins(fitted: Fitted, by: str) -> pd.DataFrame:
    """The `estimate`, `stderr` and `kind` of each effect, for each class if there are classes."""
    if by not in ("variable", "column"):
        raise ValueError(f'by must be "variable" or "column", not {by!r}')
    rows: dict[Any, Any] = {}
    for shift in (variable_shifts if by == "variable" else column_shifts)(fitted):
        effects = np.transpose(average_effect(fitted, shift))
        labels = fitted.prepared.classes or range(len(effects))
        kind = "difference" if shift.is_contrast else "slope"
        stems = [f"{label}:" for label in labels] if len(effects) > 1 else [""]
        rows |= {
            stem + shift.name: (*effect, kind) for stem, effect in zip(stems, effects, strict=True)
        }
    table = pd.DataFrame(list(rows.values()), list(rows), ["estimate", "stderr", "kind"])
    return table.astype({"estimate": float, "stderr": float})
