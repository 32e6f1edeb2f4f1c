"""Build the design matrices of a formula, and build them again for new rows."""

import dataclasses
import functools
import math
import re
from collections.abc import Container, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from jaxmle.formula.columns import Frame, as_floats, column_names, require_columns, take_columns
from jaxmle.formula.evaluation import Context, evaluate_terms
from jaxmle.formula.parsing import names_in
from jaxmle.formula.splines import Spline, learn_splines
from jaxmle.spec.data import DataError

MOST_COLUMNS = 10_000
MOST_CELLS = 2**30

Matrices = dict[str, np.ndarray]
"""A design matrix for each parameter that has one."""


@dataclass(frozen=True)
class RightSide:
    """One parameter's terms, with the levels and the centring that they learnt from the data.

    Attributes:
        formula: All the terms.
        term_columns: For each of them, its places among the columns that they make.
        used: Which of those columns are the design's.
        names: The names of those.
        levels: The levels of each categorical factor, by its text.
        transforms: What each transform such as `center` remembers, by its text.
        splines: The curves of its smooths, whose columns come last. Only their lines are `used`.
    """

    formula: list[Term]
    term_columns: list[list[int]]
    used: list[int]
    names: list[str]
    levels: dict[str, list[Hashable]]
    transforms: dict[str, Any]
    splines: tuple[Spline, ...] = ()

    @classmethod
    def of(cls, spec: Any, used: list[int], names: list[str]) -> "RightSide":
        """From what formulaic has learnt."""
        states = {text: state for text, (_, state) in spec.encoder_state.items()}
        levels = {
            text: list(own["categories"]) for text, own in states.items() if "categories" in own
        }
        places = spec.term_indices
        columns = [list(own) for own in places.values()]
        return cls(list(places), columns, used, names, levels, dict(spec.transform_state))

    @property
    def terms(self) -> dict[Any, list[int]]:
        """Each term's columns in the design."""
        places = zip(self.formula, self.term_columns, strict=True)
        own = {term: [self.used.index(j) for j in js if j in self.used] for term, js in places}
        return {term: columns for term, columns in own.items() if columns}

    def with_splines(self, term: Term, splines: list[Spline]) -> "RightSide":
        """The right side with one more smooth."""
        places = [place for spline in splines for place in (spline.place, *spline.curved)]
        return dataclasses.replace(
            self,
            formula=[*self.formula, term],
            term_columns=[*self.term_columns, places],
            used=self.used + [spline.place for spline in splines],
            names=self.names + [f"{spline.name}[line]" for spline in splines],
            splines=(*self.splines, *splines),
        )

    def with_curves(self) -> "RightSide":
        """The right side in which the curved columns are used too, after all the others."""
        curved = {j: f"{s.name}[{j - s.place}]" for s in self.splines for j in s.curved}
        return dataclasses.replace(
            self, used=[*self.used, *curved], names=[*self.names, *curved.values()]
        )

    def columns(
        self, table: pd.DataFrame, context: Context, terms: list[Term] | None = None
    ) -> np.ndarray:
        """All the columns that these terms make, by default every term."""
        texts = [term.factors[0].expr for term in terms or self.formula]
        smooths = {spline.term for spline in self.splines}
        plain = [
            t for t, text in zip(terms or self.formula, texts, strict=True) if text not in smooths
        ]
        parts = [evaluate_terms(self.spec(plain), table, context)[1]] if plain else []
        parts += [spline.columns(table, context) for spline in self.splines if spline.term in texts]
        return np.hstack(parts) if len(parts) > 1 else parts[0]

    def spec(self, terms: list[Term]) -> formulaic.ModelSpec:
        """What formulaic needs to make these terms as it made them before."""
        return formulaic.ModelSpec(
            formulaic.SimpleFormula(terms, _ordering="none"),
            transform_state=dict(self.transforms),
            encoder_state={
                text: (Factor.Kind.CATEGORICAL, {"categories": levels})
                for text, levels in self.levels.items()
            },
        )


@dataclass(frozen=True)
class RightSides:
    """The right sides of a regression.

    Attributes:
        table: The columns that they read, in the rows that were used.
    """

    parts: dict[str, RightSide]
    context: Context
    table: pd.DataFrame

    @classmethod
    def learn(
        cls,
        terms: Mapping[str, Any],
        table: pd.DataFrame,
        context: Context,
        taken: Container[str],
        absorbed: str | None,
        smooths: Container[str] = (),
    ) -> tuple["RightSides", Matrices]:
        """The design, and its matrices for the table.

        No column gets a name that is `taken`, and the parameter `absorbed` gets no intercept.
        """
        parts, matrices = {}, {}
        for parameter, own in terms.items():
            curved = [term for term in own if term.factors[0].expr in smooths]
            own = formulaic.SimpleFormula([t for t in own if t not in curved]) if curved else own
            _require_room(own, table)
            spec, X = evaluate_terms(own, table, context)
            names, used = list(spec.column_names), list(range(X.shape[1]))
            for term, columns in spec.term_indices.items():
                if not columns:
                    raise DataError(
                        f"{term} has only one level in the rows used, so no effect to estimate"
                    )
                if term.degree and (names[columns[0]] in taken or names[columns[0]] == "Intercept"):
                    names[columns[0]] = f'Q("{names[columns[0]]}")'
                if not term.degree and parameter == absorbed:
                    used.remove(columns[0])
            if not (names or curved) and parameter != absorbed:
                raise ValueError(f"the formula for {parameter} has no terms")
            side = RightSide.of(spec, used, [names[j] for j in used])
            for term in curved:
                splines = list(learn_splines(term.factors[0].expr, table, context, X.shape[1]))
                side = side.with_splines(term, splines)
                X = np.hstack([X, side.columns(table, context, [term])])
            if side.used:
                parts[parameter] = side
                matrices[parameter] = X if len(side.used) == X.shape[1] else X[:, side.used]
        design = cls(parts, context, table)
        return design, matrices

    def with_curves(self) -> "RightSides":
        """The design in which every column of a smooth is used."""
        return dataclasses.replace(self, parts={k: p.with_curves() for k, p in self.parts.items()})

    def splines(self, first: str) -> dict[str, tuple[str, Spline]]:
        """Each smooth curve with its parameter, by a name that carries any but the `first`."""
        return {
            spline.name if name == first else f"{name}:{spline.name}": (name, spline)
            for name, part in self.parts.items()
            for spline in part.splines
        }

    def curved_columns(self, first: str, whole: Matrices) -> Matrices:
        """Each of those curves' random design, from the matrices of `with_curves`."""
        used = {name: part.with_curves().used for name, part in self.parts.items()}
        return {
            key: whole[name][:, [used[name].index(j) for j in spline.curved]]
            for key, (name, spline) in self.splines(first).items()
        }

    def levels(self, name: str) -> list[Any] | None:
        """The levels of a variable, or None if it is a number."""
        column = self.table[name]
        if column.dtype == "category":
            return list(column.cat.categories)
        # A number is a label if a categorical factor of it alone tells all its values apart.
        counts = [
            len(part.levels[factor.expr])
            for part in self.parts.values()
            for term in part.formula
            for factor in term.factors
            if factor.expr in part.levels and set(names_in(factor)) & set(self.table) == {name}
        ]
        is_label = column.dtype == bool or (any(counts) and column.nunique() in counts)
        return sorted(column.unique().tolist()) if is_label else None

    def matrices(self, table: pd.DataFrame) -> Matrices:
        """The matrices for rows whose columns have the types of the original ones."""
        if self._unsafe_term is not None:
            raise ValueError(
                f"{self._unsafe_term} depends on other rows, or on values outside the frame, "
                "so it has no meaning for new ones; write center(x) or scale(x), which remember "
                "the fitted rows, or make it a column before the fit"
            )
        return {
            parameter: part.columns(table, self.context)[:, part.used]
            for parameter, part in self.parts.items()
        }

    @functools.cached_property
    def _unsafe_term(self) -> str | None:
        """A term that gives other values on some of the fitted rows than it gave on all."""
        count = len(self.table)
        order = np.lexsort(
            [pd.factorize(c, sort=True)[0] for _, c in self.table.items()] or [np.arange(count)]
        )
        subsets = [order[:1], order[-1:], order[: count // 2 + 1], np.arange(count)[::-3]]
        for part in self.parts.values():
            for term in part.terms:
                if all(factor.eval_method.value != "python" for factor in term.factors):
                    continue
                whole = part.columns(self.table, self.context, [term])
                slack = 1e-9 * np.ptp(whole, axis=0) + 1e-13 * np.abs(whole).max(axis=0)
                for rows in subsets:
                    try:
                        again = part.columns(self.table.iloc[rows], self.context, [term])
                    except DataError:
                        return str(term)
                    if again.shape != whole[rows].shape or not np.all(
                        np.abs(again - whole[rows]) <= slack
                    ):
                        return str(term)
        return None

    def for_new_rows(self, frame: Frame) -> Matrices:
        """The matrices for a new frame, with NaN in any row that has a missing value."""
        require_columns(self.table, column_names(frame))
        table = take_columns(frame, self.table)
        complete = table.notna().all(axis=1).to_numpy()
        result = {k: np.full((len(table), len(p.names)), np.nan) for k, p in self.parts.items()}
        table = table[complete].copy()
        for name in self.table:
            table[name] = self._like_original(table[name])
        for parameter, X in (
            self.checked(self.matrices(table), table).items() if complete.any() else ()
        ):
            result[parameter][complete] = X
        return result

    def _like_original(self, column: pd.Series) -> np.ndarray | pd.Series:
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

    def checked(self, matrices: Matrices, table: pd.DataFrame) -> Matrices:
        """The same matrices, once they are known to be finite."""
        for parameter, X in matrices.items():
            if not np.isfinite(X).all():
                row, column = np.argwhere(~np.isfinite(X))[0]
                raise DataError(
                    f"{self.parts[parameter].names[column]} must be finite, but is "
                    f"{X[row, column]} in row {table.index[row]}"
                )
        return matrices


def _require_room(terms: Any, table: pd.DataFrame) -> None:
    """Refuse a design that its factors' levels would make too large, before it is built."""

    def levels(factor: Factor) -> int:
        match = re.fullmatch(r"C\(\s*`?([^`,()]+?)`?\s*(,.*)?\)", factor.expr)
        name = match[1] if match else factor.expr
        is_factor = name in table and (match or table[name].dtype == "category")
        return max(table[name].nunique() - 1, 1) if is_factor else 1

    widths = {str(term): math.prod(map(levels, term.factors)) for term in terms}
    columns = sum(widths.values())
    if columns > MOST_COLUMNS or (columns > 1000 and columns * len(table) > MOST_CELLS):
        name = max(widths, key=lambda term: widths[term])
        group = re.sub(r"C\(([^,()]+)[^()]*\)", r"\1", name)
        raise DataError(
            f"{name} would make {widths[name]:,} columns of {len(table):,} rows, but a design is "
            f"dense and may have at most {MOST_COLUMNS:,} columns and {MOST_CELLS:,} cells; for an "
            f"identifier write (1 | {group}), or give cluster="
        )
