"""Build the rows for a mean or a curve: fitted rows, with some variables set."""

import itertools
import math
from collections.abc import Container, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxmle.formula.columns import as_floats
from jaxmle.formula.parsing import names_in
from jaxmle.formula.right_sides import Matrices
from jaxmle.likelihood import per_row
from jaxmle.results.derived import Derived, Population, averaged
from jaxmle.results.fitted import Fitted
from jaxmle.results.predictor import Predictor
from jaxmle.results.rows import NewRows, needed_columns, new_rows

MOST_GRID_ROWS = 200_000


def row_frequencies(fitted: Fitted) -> np.ndarray:
    """How many observations each row of the design's table holds."""
    return np.asarray(fitted.view.model.family.frequency(fitted.view.data))


def own_columns(fitted: Fitted, kind: str = "response") -> dict[str, str]:
    """The offset and the family's columns that a prediction reads, with the frame's names."""
    present = fitted.view.data.columns()
    roles = [role for role in ("offset", *needed_columns(fitted.model, kind)) if role in present]
    return {role: fitted.prepared.roles.get(role, role) for role in roles}


def variable_table(fitted: Fitted, kind: str = "response") -> pd.DataFrame:
    """All that a prediction depends on in the fitted rows, the formula's variables first."""
    table, columns = fitted.prepared.design.table, fitted.view.data.columns()
    others = {name: columns[role] for role, name in own_columns(fitted, kind).items()}
    return table.assign(**{name: column for name, column in others.items() if name not in table})


def levels_of(fitted: Fitted, name: str) -> list[Any] | None:
    """A variable's levels, or the values of a number in the formula that has only two."""
    design = fitted.prepared.design
    if name not in design.table:
        return None
    values = design.levels(name) or sorted(design.table[name].unique().tolist())
    return values if design.levels(name) or len(values) == 2 else None


def require_variables(fitted: Fitted, names: Iterable[str], argument: str) -> None:
    """Raise unless a prediction depends on each."""
    known = list(variable_table(fitted))
    for name in names:
        if name not in known:
            raise ValueError(f"{argument} must be among the variables {known}, not {name!r}")


def with_values(
    fitted: Fitted,
    places: np.ndarray,
    values: Mapping[str, np.ndarray | pd.Series],
    kind: str = "response",
) -> tuple[NewRows, Matrices]:
    """The fitted rows at these places, with some variables set; and their whole designs."""
    prepared, base = fitted.prepared, new_rows(fitted, None, needed_columns(fitted.model, kind))
    data = jax.tree.map(lambda column: column[places], base.data)
    matrices = {name: X[places] for name, X in fitted.matrices.items()}
    table = prepared.design.table.iloc[places].reset_index(drop=True).assign(**values)
    if values.keys() & set(prepared.design.table):
        matrices = prepared.design.for_new_rows(table)
        Z = prepared.random and prepared.random.for_new_rows(table)
        data = data.replace(X=fitted.kept(matrices), Z=Z)
    moved = {role: name for role, name in own_columns(fitted, kind).items() if name in values}
    data = data.replace(**{role: as_floats(table[name]) for role, name in moved.items()})
    estimable, is_averaged = fitted.is_estimable(matrices, len(places)), bool(fitted.model.random)
    return NewRows(data, pd.RangeIndex(len(places)), estimable, None, is_averaged), matrices


def population_of(
    fitted: Fitted,
    marked: np.ndarray,
    ignored: Container[str],
    most: float = math.inf,
    kind: str = "response",
) -> Population:
    """The marked rows, in patterns of all but some variables.

    Where there are more than `most` patterns, evenly spaced ones stand for their neighbours.
    """
    table, frequencies = variable_table(fitted, kind), row_frequencies(fitted)
    rows = np.flatnonzero(marked & (frequencies > 0))
    keys = [pd.factorize(table[name], sort=True)[0] for name in table if name not in ignored]
    codes = np.column_stack([np.zeros(len(table), int), *keys])[rows]
    _, first, patterns = np.unique(codes, axis=0, return_index=True, return_inverse=True)
    row_shares, patterns = frequencies[rows] / frequencies[rows].sum(), patterns.ravel()
    places, shares = rows[first], np.bincount(patterns, row_shares)
    if len(places) > most:
        ends, count = np.cumsum(shares), int(most)
        places = places[np.searchsorted(ends, (np.arange(count) + 0.5) / count)]
        patterns = ((ends - shares / 2) * count).astype(int)[patterns]
        shares = np.full(count, 1 / count)
    return Population(places, shares, rows, patterns, row_shares)


def standardised_means(fitted: Fitted, population: Population, settings: pd.DataFrame) -> Derived:
    """For each row of the settings, the population's mean response if every member had those."""
    count, parts = len(population.places), []
    step = max(MOST_GRID_ROWS // count, 1)
    for first in range(0, len(settings), step):
        some = settings.iloc[first : first + step]
        values = {str(name): column.to_numpy().repeat(count) for name, column in some.items()}
        rows, _ = with_values(fitted, np.tile(population.places, len(some)), values)
        parts.append(
            averaged(fitted, Predictor(fitted, rows).derived(per_row.response), population)
        )
    return jax.tree.map(lambda *pieces: np.concatenate(pieces, axis=1), *parts)


def nesting(fitted: Fitted) -> dict[str, list[str]]:
    """Each factor that is nested in others, with those.

    It is nested if each of its levels lies in one of theirs, or if the formula has it only beside
    them and some combination is missing.
    """
    design = fitted.prepared.design
    table = design.table[[name for name in design.table if levels_of(fitted, name)]]
    terms, counts = term_variables(fitted), table.nunique()

    def is_nested(inner: str, outer: str) -> bool:
        pairs = len(table[[inner, outer]].drop_duplicates())
        only_beside = all(outer in term for term in terms if inner in term)
        only_beside &= any(outer in term and inner not in term for term in terms)
        is_within = pairs == counts[inner] > counts[outer]
        return bool(is_within or (only_beside and pairs < counts[inner] * counts[outer]))

    found = {a: [b for b in table if b != a and is_nested(a, b)] for a in table}
    return {inner: outers for inner, outers in found.items() if outers}


def term_variables(fitted: Fitted) -> list[set[str]]:
    """The variables in each term of any parameter."""
    terms = [term for part in fitted.prepared.design.parts.values() for term in part.terms]
    return [{name for factor in term.factors for name in names_in(factor)} for term in terms]


class Grid(NamedTuple):
    """Combinations of values, and the sparse `weights` that average them into labelled cells."""

    settings: pd.DataFrame
    weights: Any
    cells: pd.DataFrame


def grid_of(
    fitted: Fitted, values: Mapping[str, list[object]], shown: list[str], by_frequency: bool = False
) -> Grid:
    """Every combination that nesting allows, with a cell for each one of the variables `shown`.

    The others count equally. With `by_frequency`, a nested factor's levels count by their rows.
    """
    from scipy import sparse

    if (size := math.prod(map(len, values.values()))) > MOST_GRID_ROWS:
        raise ValueError(f"the factors have {size:,} combinations, too many; fix some with at=")
    settings = pd.DataFrame(itertools.product(*values.values()), columns=list(values))
    table, frequencies = fitted.prepared.design.table, pd.Series(row_frequencies(fitted))
    shares = np.ones(size)
    for inner, outers in nesting(fitted).items():
        if not {*(names := [*outers, inner])} <= set(values):
            continue
        seen = frequencies.groupby([table[name].to_numpy(object) for name in names]).sum()
        seen = seen if by_frequency else np.sign(seen)
        within = (seen / seen.groupby(level=list(range(len(outers)))).transform("sum")).to_dict()
        shares *= [within.get(tuple(key), 0.0) for key in settings[names].to_numpy(object)]
    if not np.any(shares > 0):
        raise ValueError("the factors are nested, and the fitted rows have no such combination")

    settings, shares = settings[shares > 0].reset_index(drop=True), shares[shares > 0]
    numbers = settings.groupby(shown, sort=False).ngroup().to_numpy()
    shares /= np.bincount(numbers, shares)[numbers]
    weights = sparse.csr_array((shares, (numbers, np.arange(len(numbers)))))
    return Grid(settings, weights, settings[shown].drop_duplicates().reset_index(drop=True))
