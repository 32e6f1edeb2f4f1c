"""Average marginal effects."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmle.frames.random_terms import as_Z
from jaxmle.frames.right_sides import Matrices, RightSides
from jaxmle.inference.rowwise import row_values
from jaxmle.likelihood import per_row
from jaxmle.results.averaging import Averaged
from jaxmle.results.fitted import Fitted
from jaxmle.results.grids import averaged
from jaxmle.results.prediction import needed_columns, new_rows

RELATIVE_STEP = 1e-6
"""A formula's transforms are not JAX functions, so the design alone is differenced."""


class Shift(NamedTuple):
    """Designs, and either others to contrast with them or their rate of change.

    Attributes:
        random_designs: Two of the random terms' designs: those that are contrasted, or for a rate,
            those on either side of the fitted one and a `width` apart.
    """

    name: str
    before: Matrices
    other: Matrices
    is_contrast: bool
    random_designs: Any = None
    width: float = 1.0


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

    random = fitted.prepared.random

    def at(name: str, values: Any, sides: RightSides = design) -> Matrices:
        kind = table[name].dtype if design.levels(name) else float
        return sides.matrices(table.assign(**{name: values}).astype({name: kind}))

    def contrast(label: str, name: str, *values: Any) -> Shift:
        Zs: Any = random and tuple(as_Z(at(name, value, random.design)) for value in values)
        return Shift(label, at(name, values[0]), at(name, values[1]), True, Zs)

    for name in table:
        if (levels := design.levels(name)) is not None:
            for level in levels[1:]:
                yield contrast(f"{name}[T.{level}]", name, levels[0], level)
        elif set(table[name].unique()) == {0, 1}:
            yield contrast(name, name, 0.0, 1.0)
        elif np.ptp(x := table[name].to_numpy(float)):
            step = RELATIVE_STEP * (np.minimum(x, np.ptp(x)) if x.min() > 0 else np.ptp(x))
            places = [np.clip(x + k * step, x.min(), x.max()) for k in range(-2, 3)]
            matrices = [at(name, place) for place in places]
            slopes = {
                k: _slope(np.array(places), np.array([m[k] for m in matrices]))
                for k in design.parts
            }
            moved, reach = None, RELATIVE_STEP * np.ptp(x)
            if random is not None and random.design.parts:
                near = [at(name, place, random.design) for place in places]
                rates = {
                    k: _slope(np.array(places), np.array([Z[k] for Z in near])) for k in near[0]
                }
                moved = [
                    as_Z({k: Z + sign * reach * rates[k] for k, Z in near[2].items()})
                    for sign in (-1, 1)
                ]
            yield Shift(name, fitted.matrices, slopes, False, moved, 2 * reach)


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


def average_effect(fitted: Fitted, shift: Shift) -> tuple[np.ndarray, ...]:
    """The change in each entry of the mean response, its standard error and any df."""
    (model, seen, _), flat = fitted.view, fitted.flat
    quantity = Averaged(per_row.response) if model.random else per_row.response
    rows = new_rows(fitted, None, needed_columns(model), "average" if model.random else None)
    base = rows.data
    shares = model.family.frequency(seen) / model.family.frequency(seen).sum()
    counts = shares > 0

    def mean(values: np.ndarray) -> np.ndarray:
        return np.tensordot(values[:, counts], shares[counts], (1, 0))

    def difference(first: Matrices, second: Matrices) -> list[np.ndarray]:
        sides = [
            base.replace(X=fitted.kept(X), Z=Z or base.Z)
            for X, Z in zip((first, second), shift.random_designs or (None, None), strict=True)
        ]
        before, after = (averaged(fitted, rows._replace(data=data), shares) for data in sides)
        return [(late - early)[:, 0] for early, late in zip(before, after, strict=True)]

    if shift.is_contrast:
        values, slopes = difference(shift.before, shift.other)
    else:
        change = base.replace(X=fitted.kept(shift.other), offset=None)
        coefficients = np.where(np.arange(len(flat)) < model.predictors.coefficients, flat, 0.0)
        along = (
            None if model.predictors.blocks else change.X,
            model.predictors.arguments(coefficients, change),
        )
        arguments, X = model.predictors.arguments(flat, base), model.predictors.by_design(base.X)
        level, rate = row_values(quantity, model, base, arguments, True, along)
        values, slopes = rate.values, rate.chained(X)
        if X:
            direct = level._replace(slopes=level.slopes[: len(X)])
            slopes[..., : model.predictors.coefficients] += direct.chained(
                model.predictors.by_design(change.X)
            )
        values, slopes = mean(values), mean(slopes)
        if shift.random_designs:  # the variable also changes the spread of the effects
            more, steeper = difference(shift.before, shift.before)
            values, slopes = values + more / shift.width, slopes + steeper / shift.width
    known = all(fitted.is_estimable(own, len(counts))[counts].all() for own in shift[1:3])
    estimate, stderr = np.where(known, (values, fitted.errors(slopes)), np.nan)
    df = fitted.df(slopes)
    return estimate, stderr, np.broadcast_to(np.nan if df is None else df, estimate.shape)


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
    table = pd.DataFrame(list(rows.values()), list(rows), ["estimate", "stderr", "df", "kind"])
    return table.astype({"estimate": float, "stderr": float, "df": float})
