"""Build the design matrix of a formula, and build it again for new rows."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from jaxmle.frames.columns import as_floats, column_names, require_columns, take_columns
from jaxmle.frames.formula import Formula
from jaxmle.models.data import DataError


@contextmanager
def _evaluating() -> Iterator[None]:
    """Report what goes wrong in a formula as a fault of the data."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            yield
        except Exception as error:  # a formula is the user's own Python
            raise DataError(f"cannot evaluate the formula: {error}") from None


def evaluate_response(factor: Any, table: pd.DataFrame, context: dict[str, Any]) -> pd.Series:
    """One factor of the formula's left side."""
    if factor.eval_method.value == "lookup":
        return table[factor.expr]
    with _evaluating():
        values = stateful_eval(factor.expr, {**TRANSFORMS, **context, **table}, None, {}, None)
        return pd.Series(getattr(values, "__wrapped__", values), table.index, name=factor.expr)


@dataclass(frozen=True)
class Design:
    """A formula's right side, with the levels and the centring that it learnt from the data.

    Attributes:
        table: The columns that it read, in the rows that were used.
    """

    spec: Any
    context: dict[str, Any]
    table: pd.DataFrame

    @classmethod
    def learn(
        cls, formula: Formula, table: pd.DataFrame, context: dict[str, Any]
    ) -> tuple["Design", np.ndarray]:
        """The design, and its matrix for the table."""
        table = table[[name for name in formula.names if name in table]]
        with _evaluating():
            matrix = formula.terms.get_model_matrix(
                table, context=context, na_action="ignore", output="numpy"
            )
        design = cls(matrix.model_spec, context, table)
        for term, columns in design.terms.items():
            if not columns:
                raise DataError(
                    f"{term} has only one level in the rows used, so it has no effect to estimate"
                )
        if not design.names:
            raise ValueError(f"the formula {formula.text!r} has no terms")
        return design, design._checked(np.asarray(matrix, float), table)

    @property
    def names(self) -> list[str]:
        """The names of the matrix's columns."""
        return list(self.spec.column_names)

    @property
    def terms(self) -> dict[str, list[int]]:
        """Each term's columns."""
        return {str(term): list(columns) for term, columns in self.spec.term_indices.items()}

    def levels(self, name: str) -> list[Any] | None:
        """The levels of a variable, or None if it is a number."""
        column = self.table[name]
        if column.dtype == "category":
            return list(column.cat.categories)
        marked = any(
            str(factor).replace("`", "").startswith((f"C({name})", f"C({name},"))
            for factor in self.spec.factors
        )
        return sorted(column.unique().tolist()) if marked or column.dtype == bool else None

    def matrix(self, table: pd.DataFrame) -> np.ndarray:
        """The matrix for rows whose columns have the types of the original ones."""
        with _evaluating():
            return np.asarray(self.spec.get_model_matrix(table, context=self.context), float)

    def for_new_rows(self, frame: Any) -> np.ndarray:
        """The matrix for a new frame, with NaN in any row that has a missing value."""
        require_columns(self.table, column_names(frame))
        table = take_columns(frame, self.table)
        complete = table.notna().all(axis=1).to_numpy()
        table, X = table[complete].copy(), np.full((len(table), len(self.names)), np.nan)
        for name in self.table:
            table[name] = self._like_original(table[name])
        if complete.any():
            X[complete] = self._checked(self.matrix(table), table)
        return X

    def _like_original(self, column: pd.Series) -> Any:
        name = str(column.name)
        levels, original = self.levels(name), self.table[name]
        if levels is None:
            return as_floats(column)
        values = column.astype(str if all(isinstance(v, str) for v in levels) else object)
        if not (known := values.isin(levels)).all():
            row = int(np.argmin(known))
            raise DataError(
                f"{name} has the level {values.iloc[row]!r} in row {values.index[row]}, "
                f"which the fit never saw; its levels are {levels[:20]}"
            )
        return values.astype(original.dtype)

    def _checked(self, X: np.ndarray, table: pd.DataFrame) -> np.ndarray:
        if not np.isfinite(X).all():
            row, column = np.argwhere(~np.isfinite(X))[0]
            raise DataError(
                f"{self.names[column]} must be finite, but is {X[row, column]} in row "
                f"{table.index[row]}"
            )
        return X
