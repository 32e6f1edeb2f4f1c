"""The smooths of a formula: cubic P-splines (Eilers and Marx 1996), as a line and random effects.

The penalty is on second differences of the B-splines' coefficients, which a straight line does not
have. So the line is a fixed column, and each difference is an effect with a common sd (Wood 2004).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from jaxmle.formula.columns import as_floats
from jaxmle.formula.evaluation import Context, evaluate_factor
from jaxmle.formula.parsing import smooth_arguments
from jaxmle.spec.data import DataError

DEFAULT_SIZE, LEAST_SIZE, MOST_SIZE = 10, 4, 200
MARGIN = 0.001
"""The knots reach this share of the range beyond the data, as in mgcv."""


class Spline(NamedTuple):
    """One smooth curve. A smooth by a factor has one for each level.

    Attributes:
        term: The formula's term, which holds `x` and `by`.
        level: The level of `by`, or None if that is a number or is absent.
        first_knot: With `spacing`, the even knots.
        centre: The mean of x, at which the line is 0.
        recipe: From the B-splines to the curved columns, which are orthogonal to the line.
        place: That of the line among the right side's columns. The curved columns follow it.
        note: The words for a size that was lowered.
    """

    term: str
    name: str
    x: str
    by: str | None
    level: object
    first_knot: float
    spacing: float
    centre: float
    recipe: np.ndarray
    place: int
    note: str | None

    @property
    def curved(self) -> list[int]:
        """The places of the curved columns."""
        return list(range(self.place + 1, self.place + 1 + self.recipe.shape[1]))

    def columns(self, table: pd.DataFrame, context: Context) -> np.ndarray:
        """The line, and then the curved columns."""
        x = as_floats(_value(self.x, table, context))
        basis = _b_splines((x - self.first_knot) / self.spacing, len(self.recipe))
        columns = np.column_stack([x - self.centre, basis @ self.recipe])
        if self.by is None:
            return columns
        by = _value(self.by, table, context)
        return columns * as_floats(by if self.level is None else 1.0 * (by == self.level))[:, None]


def _value(text: str, table: pd.DataFrame, context: Context) -> pd.Series:
    if (name := text.strip("`")) in table:
        return table[name]
    return evaluate_factor(Factor(text, eval_method="python"), table, context)


def _b_splines(places: np.ndarray, size: int) -> np.ndarray:
    """Cubic B-splines on the knots 0 to size - 3, which go on straight beyond those."""
    inside = np.clip(places, 0, size - 3)[:, None]
    gaps = inside - np.arange(-1, size - 1)
    outer, inner = (np.maximum(reach - np.abs(gaps), 0) for reach in (2, 1))
    slopes = np.sign(gaps) * (2 * inner**2 - outer**2 / 2)
    return (outer**3 - 4 * inner**3) / 6 + slopes * (places[:, None] - inside)


def learn_splines(term: str, table: pd.DataFrame, context: Context, place: int) -> Iterator[Spline]:
    """The curves of one term, whose columns begin at this place."""
    x_text, k_text, by_text = smooth_arguments(term)
    given = _value(x_text, table, context)
    if not pd.api.types.is_numeric_dtype(given) or not np.isfinite(x := as_floats(given)).all():
        raise DataError(f"{term} needs finite numbers in {x_text}")
    asked = DEFAULT_SIZE if k_text is None else _value(k_text, table[[]], context).iloc[0]
    if asked not in range(LEAST_SIZE, MOST_SIZE + 1):
        raise ValueError(f"k in {term} must be a whole number from {LEAST_SIZE} to {MOST_SIZE}")
    parts: dict[object, np.ndarray] = {None: np.ones(len(x), bool)}
    if by_text is not None:
        by = _value(by_text, table, context)
        if by_text.startswith("C(") or by.dtype == bool or not pd.api.types.is_numeric_dtype(by):
            parts = {
                level: (by == level).to_numpy() for level in pd.factorize(by, sort=True)[1].tolist()
            }
    for level, rows in parts.items():
        name = term if level is None else f"{term}[{level}]"
        if (distinct := len(np.unique(x[rows]))) < 3:
            raise DataError(
                f"{name} needs 3 distinct values to bend, but has {distinct}; write {x_text}"
            )
        size = max(min(int(asked), distinct), LEAST_SIZE)
        note = None
        if size < asked:
            note = f"{name} has only {distinct} distinct values, so its k is {size}"
        first_knot = x[rows].min() - MARGIN * np.ptp(x[rows])
        spacing, centre = (1 + 2 * MARGIN) * np.ptp(x[rows]) / (size - 3), x[rows].mean()
        recipe = _recipe((x[rows] - first_knot) / spacing, size)
        yield Spline(
            term, name, x_text, by_text, level, first_knot, spacing, centre, recipe, place, note
        )
        place += size - 1


def _recipe(places: np.ndarray, size: int) -> np.ndarray:
    """Columns whose coefficients are the second differences, in the units of the curve."""
    basis, lines = _b_splines(places, size), np.vander(np.arange(size), 2)
    recipe = np.linalg.pinv(np.diff(np.eye(size), 2, axis=0))
    recipe -= lines @ np.linalg.lstsq(basis @ lines, basis @ recipe)[0]
    return recipe / np.sqrt(np.sum((basis @ recipe) ** 2) / len(places))
