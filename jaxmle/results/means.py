"""Means at the levels of a factor: over a reference grid, or over the fitted rows.

The first are estimated marginal means (Searle, Speed and Milliken 1980; Lenth 2016). The second
are standardised means (Robins 1986).
"""

import itertools
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import pandas as pd

from jaxmle.fitting.failures.checks import listed
from jaxmle.formula.right_sides import Matrices
from jaxmle.results.derived import Derived, Population, band, response_range
from jaxmle.results.fitted import Fitted
from jaxmle.results.grids import (
    grid_of,
    levels_of,
    nesting,
    own_columns,
    population_of,
    require_variables,
    row_frequencies,
    standardised_means,
    term_variables,
    variable_table,
    with_values,
)
from jaxmle.results.predictor import predict
from jaxmle.results.rows import NewRows
from jaxmle.results.tables import response_name
from jaxmle.tracing.modes import Numbers, PyTree

AVERAGES = ("grid", "rows")


class Asked(NamedTuple):
    """The factors whose levels are compared, those that are kept apart, and given values."""

    factors: list[str]
    by: list[str]
    at: dict[str, list[Hashable]]

    @classmethod
    def of(
        cls,
        fitted: Fitted,
        factor: str | Sequence[str] | None,
        by: str | Sequence[str] | None,
        at: Mapping[str, PyTree] | None,
    ) -> Self:
        """From a user's arguments."""
        factors, groups = (
            [] if given is None else [given] if isinstance(given, str) else list(given)
            for given in (factor, by)
        )
        values = {name: pd.Series(given).tolist() for name, given in (at or {}).items()}
        for names, argument in [(factors, "factor"), (groups, "by"), (values, "at")]:
            require_variables(fitted, names, argument)
        if not factors or set(factors) & set(groups):
            raise ValueError("name a factor, and in by only other variables")
        for name in factors:
            if name not in values and levels_of(fitted, name) is None:
                raise ValueError(
                    f"{name} is a number, so give its values, as in at={{{name!r}: [1, 2]}}"
                )
        return cls(factors, groups, values)

    def values(self, fitted: Fitted, names: Iterable[str]) -> dict[str, list[Any]]:
        """Those of `by`, the factors and some other variables: as given, all levels or the mean."""
        table, weights, found = variable_table(fitted), fitted.view.data.weights, {}
        for name in dict.fromkeys([*self.by, *self.factors, *names]):
            found[name] = self.at.get(name) or levels_of(fitted, name) or []
            if not found[name]:
                mean = np.average(table[name], weights=weights)
                found[name] = [mean.round() if name == own_columns(fitted).get("trials") else mean]
        return found


class ReferenceGrid(NamedTuple):
    """A row for each mean, with the factor changing fastest: its designs averaged over the grid."""

    rows: NewRows
    matrices: Matrices
    cells: pd.DataFrame
    notes: list[str]


def reference_grid(fitted: Fitted, asked: Asked) -> ReferenceGrid:
    """The other factors count equally, numbers are at their means and random effects are 0."""
    values, shown = asked.values(fitted, variable_table(fitted)), [*asked.by, *asked.factors]
    settings, weights, cells = grid_of(fitted, values, shown)
    rows, matrices = with_values(fitted, np.zeros(len(settings), int), dict(settings.items()))
    data = jax.tree.map(lambda column: weights @ column, rows.data)
    matrices = {name: weights @ X for name, X in matrices.items()}
    rows = NewRows(data, as_index(cells), fitted.is_estimable(matrices, len(cells)), None, False)

    hidden = {name for name in values if len(values[name]) > 1} - {*shown, *nesting(fitted)}
    beside = [term & hidden for term in term_variables(fitted) if term & set(asked.factors)]
    words = "this averages over {0}, with which {1} interacts, so it may mislead; see each with by="
    others = sorted(set[str]().union(*beside) - _relatives(fitted, asked.factors))
    notes = [words.format(listed(others), listed(asked.factors))] if others else []
    return ReferenceGrid(rows, matrices, cells, notes)


def _relatives(fitted: Fitted, factors: Iterable[str]) -> set[str]:
    """The factors, and all that nesting ties to them."""
    families = [{inner, *outers} for inner, outers in nesting(fitted).items()]
    found = set(factors)
    for _ in families:
        found = found.union(*(family for family in families if family & found))
    return found


class Standardised(NamedTuple):
    """The means of one population, with a row of `cells` for each."""

    means: Derived
    population: Population
    cells: pd.DataFrame


def standardised_in(fitted: Fitted, asked: Asked, marked: np.ndarray) -> Standardised:
    """Every marked row is set to each level in turn, and the predictions are averaged."""
    relatives = sorted(_relatives(fitted, [*asked.factors, *asked.at]))
    values = asked.values(fitted, relatives)
    settings, weights, cells = grid_of(fitted, values, [*asked.by, *asked.factors], True)
    population = population_of(fitted, marked, values)
    means = standardised_means(fitted, population, settings).combined(weights)
    return Standardised(means, population, cells)


def standardised_groups(fitted: Fitted, asked: Asked) -> Iterator[Standardised]:
    """The same within each group of `by`. A number in `by` is set in every row."""
    table, values = variable_table(fitted), asked.values(fitted, ())
    for group in itertools.product(*(values[name] for name in asked.by)):
        marked, held = row_frequencies(fitted) > 0, dict(zip(asked.by, group, strict=True))
        for name, value in held.items():
            if value in (levels_of(fitted, name) or ()):
                marked &= (table[name] == value).to_numpy()
        if marked.any():
            at = asked.at | {name: [value] for name, value in held.items()}
            yield standardised_in(fitted, asked._replace(at=at), marked)


def require_average(average: str) -> None:
    """Raise unless means can be averaged so."""
    if average not in AVERAGES:
        raise ValueError(f"average must be one of {list(AVERAGES)}, not {average!r}")


def as_index(cells: pd.DataFrame) -> pd.Index:
    """The cells' labels."""
    return pd.MultiIndex.from_frame(cells) if cells.shape[1] > 1 else pd.Index(cells.iloc[:, 0])


def by_cell(
    fitted: Fitted, columns: Mapping[str, Numbers | float], cells: pd.DataFrame
) -> pd.DataFrame:
    """A table from columns of shape (entries, cells). With classes, each has a row."""
    shape = np.shape(columns["estimate"])
    if (entries := shape[0]) > 1:
        classes = list(fitted.prepared.classes or range(entries))[-entries:]
        cells = cells.iloc[np.repeat(np.arange(len(cells)), entries)].copy()
        cells.insert(cells.shape[1], "class", classes * shape[1], allow_duplicates=True)
    flat = {name: np.broadcast_to(values, shape).T.ravel() for name, values in columns.items()}
    return pd.DataFrame(flat, as_index(cells))


def not_estimable(fitted: Fitted, table: pd.DataFrame) -> list[str]:
    """The words for the rows that the data cannot estimate."""
    if fitted.naming.estimated.all() or not (is_missing := table["estimate"].isna()).any():
        return []
    return [
        f"{listed(map(str, table.index[is_missing][:5]))} cannot be estimated, since that needs a "
        "combination of the covariates, such as an empty cell, that the fitted rows lack."
    ]


def first_predictors(fitted: Fitted, grid: ReferenceGrid) -> Derived:
    """The first linear predictor of each cell."""
    predictors, data = fitted.view.model.predictors, grid.rows.data
    X, block = predictors.by_design(data.X)[0], predictors.blocks[0]
    slopes = np.array([np.kron(unit, X) for unit in np.eye(block.size // block.columns)])
    values = np.atleast_2d(predictors.arguments(fitted.flat, data)[0])
    return Derived(values, np.pad(slopes, [(0, 0), (0, 0), (0, predictors.size - block.size)]))


def means(
    fitted: Fitted, asked: Asked, average: str, level: float
) -> tuple[pd.DataFrame, list[str]]:
    """The mean response in each cell, and any notes."""
    require_average(average)
    notes, has_df = [], fitted.fit.df is not None
    if average == "rows":
        tables = []
        for found, population, cells in standardised_groups(fitted, asked):
            columns = band(fitted, found, level, response_range(fitted, found.values), population)
            df = {"df": fitted.df(found.slopes)} if has_df else {}
            tables.append(by_cell(fitted, columns._asdict() | df, cells))
        table = pd.concat(tables)
    else:
        grid = reference_grid(fitted, asked)
        columns, notes = predict(fitted, grid.rows, "response", [], level), grid.notes
        has_df &= len(columns.estimate) == 1 and fitted.model.predictors.domain is not None
        df = {"df": fitted.df(first_predictors(fitted, grid).slopes)} if has_df else {}
        table = by_cell(fitted, columns._asdict() | df, grid.cells)
    if (name := response_name(fitted.model)) is not None:
        table.columns.name = name
    return table, notes + not_estimable(fitted, table)
