"""Estimated marginal means and their contrasts (Searle, Speed and Milliken 1980; Lenth 2016)."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxmle.fitting.failures.checks import listed
from jaxmle.frames.formula import names_in
from jaxmle.frames.right_sides import Matrices
from jaxmle.numerics.distributions import require_level
from jaxmle.results.fitted import Fitted
from jaxmle.results.grids import levels_of, require_variables, with_values
from jaxmle.results.prediction import NewRows, predict
from jaxmle.results.tables import ratio_name

MOST_GRID_ROWS = 200_000


class ReferenceGrid(NamedTuple):
    """A row for each mean, with the factor changing fastest: its designs averaged over the grid."""

    rows: NewRows
    matrices: Matrices
    by: list[str]
    levels: int
    notes: list[str]


def _names(given: Any) -> list[str]:
    return [] if given is None else [given] if isinstance(given, str) else list(given)


def _reference_grid(
    fitted: Fitted, factor: Any, by: Any, at: Mapping[str, Any] | None
) -> ReferenceGrid:
    table, weights = fitted.prepared.design.table, fitted.view.data.weights
    factors, groups, at = _names(factor), _names(by), dict(at or {})
    for names, argument in [(factors, "factor"), (groups, "by"), (at, "at")]:
        require_variables(fitted, names, argument)
    if not factors or set(factors) & set(groups):
        raise ValueError("name a factor, and in by only other variables")
    values = {}
    for name in dict.fromkeys([*groups, *factors, *table]):
        own = pd.Series(at[name]).tolist() if name in at else levels_of(fitted, name)
        if own is None and name in factors:
            raise ValueError(
                f"{name} is a number, so give its values, as in at={{{name!r}: [1, 2]}}"
            )
        values[name] = own or [np.average(table[name], weights=weights)]
    if (size := math.prod(map(len, values.values()))) > MOST_GRID_ROWS:
        raise ValueError(f"the factors have {size:,} combinations, too many; fix some with at=")
    grid = pd.DataFrame(itertools.product(*values.values()), columns=list(values))
    rows, matrices = with_values(fitted, np.zeros(size, int), dict(grid.items()))
    shown = [*groups, *factors]
    index = pd.MultiIndex.from_product([values[name] for name in shown], names=shown)
    matrices = {
        name: X.reshape(len(index), -1, X.shape[1]).mean(axis=1) for name, X in matrices.items()
    }

    def typical(name: str) -> np.ndarray:
        mean = np.average(fitted.view.data.columns()[name], axis=0, weights=weights)
        return np.repeat([mean.round() if name == "trials" else mean], len(index), axis=0)

    others = rows.data.replace(y=None, X=None, Z=None).columns()
    data = jax.tree.map(lambda column: column[: len(index)], rows.data)
    data = data.replace(X=fitted.kept(matrices), **{name: typical(name) for name in others})
    labels = index if len(shown) > 1 else index.get_level_values(0)
    rows = NewRows(data, labels, fitted.is_estimable(matrices, len(index)), None, False)
    hidden = {name for name, own in values.items() if len(own) > 1} - set(shown)
    levels = math.prod(len(values[name]) for name in factors)
    return ReferenceGrid(rows, matrices, groups, levels, _interactions(fitted, factors, hidden))


def _interactions(fitted: Fitted, factors: list[str], hidden: set[str]) -> list[str]:
    terms = [term for part in fitted.prepared.design.parts.values() for term in part.terms]
    variables = [{name for own in term.factors for name in names_in(own)} for term in terms]
    others = sorted({name for own in variables if own & set(factors) for name in own & hidden})
    words = "this averages over {0}, with which {1} interacts, so it may mislead; see each with by="
    return [words.format(listed(others), listed(factors))] if others else []


def _not_estimable(labels: pd.Index, estimable: np.ndarray) -> list[str]:
    if estimable.all():
        return []
    return [
        f"{listed(map(str, labels[~estimable][:5]))} cannot be estimated, since that needs a "
        "combination of the covariates, such as an empty cell, that the fitted rows lack."
    ]


def means(
    fitted: Fitted, factor: Any, by: Any, at: Any, level: float
) -> tuple[pd.DataFrame, list[str]]:
    """The response at each cell's averaged predictors, and any notes."""
    grid = _reference_grid(fitted, factor, by, at)
    band, index = predict(fitted, grid.rows, "response", [], level), grid.rows.index
    notes = grid.notes + _not_estimable(index, grid.rows.estimable)
    if (entries := len(band.estimate)) > 1:
        index = _with_classes(index, fitted.prepared.classes or range(entries))
    table = pd.DataFrame({name: values.T.ravel() for name, values in band._asdict().items()}, index)
    if fitted.fit.df is not None and entries == 1 and fitted.model.predictors.domain is not None:
        table["df"] = fitted.df(_as_slopes(fitted, grid.matrices)[0])
    return table, notes


def _with_classes(index: pd.Index, classes: Any) -> pd.MultiIndex:
    frame = index.to_frame(index=False).iloc[np.repeat(np.arange(len(index)), len(classes))]
    frame.insert(frame.shape[1], "class", list(classes) * len(index), allow_duplicates=True)
    return pd.MultiIndex.from_frame(frame)


def _as_slopes(fitted: Fitted, matrices: Matrices) -> np.ndarray:
    """The slopes of the first predictor in the flat parameters: (entries, rows, parameters)."""
    predictors = fitted.view.model.predictors
    X, block = predictors.by_design(fitted.kept(matrices))[0], predictors.blocks[0]
    each = np.array([np.kron(unit, X) for unit in np.eye(block.size // block.columns)])
    return np.pad(each, [(0, 0), (0, 0), (0, predictors.size - block.size)])


def contrasts(
    fitted: Fitted, factor: Any, kind: str, adjust: str | None, by: Any, at: Any, level: float
) -> tuple[pd.DataFrame, list[str]]:
    """Differences between the means' first predictors, adjusted within each group of `by`."""
    from jaxmle.inference.multiplicity import ADJUSTMENTS, adjusted

    if kind not in ("pairwise", "reference"):
        raise ValueError(f'kind must be "pairwise" or "reference", not {kind!r}')
    adjust = (adjust or ("tukey" if kind == "pairwise" else "dunnett")).lower()
    if adjust not in ADJUSTMENTS:
        raise ValueError(f"adjust must be one of {list(ADJUSTMENTS)}, not {adjust!r}")
    if fitted.model.predictors.domain is None:
        raise ValueError("contrasts need a family whose first parameter has covariates")
    grid, model = _reference_grid(fitted, factor, by, at), fitted.model
    count, labels = grid.levels, grid.rows.index.to_frame(index=False)
    if count < 2:
        raise ValueError(f"{factor} has only one value here, so there is nothing to contrast")
    pairs = list(itertools.combinations(range(count), 2))
    pairs = pairs if kind == "pairwise" else [(j, 0) for j in range(1, count)]
    first, second = (
        np.add.outer(np.arange(0, len(labels), count), own).ravel() for own in np.transpose(pairs)
    )
    name = model.predictors.blocks[0].name
    differences = {key: (X[first] - X[second]) * (key == name) for key, X in grid.matrices.items()}
    estimable, slopes = (
        fitted.is_estimable(differences, len(first), 0.0),
        _as_slopes(fitted, differences),
    )
    estimate, stderr = np.where(estimable, [slopes @ fitted.flat, fitted.errors(slopes)], np.nan)
    own_df = fitted.df(slopes)
    df = np.broadcast_to(np.inf if own_df is None else own_df, estimate.shape)
    z = estimate / np.where(stderr > 0, stderr, np.nan)
    p, reach = np.full((2, *z.shape), np.nan)
    transform, cov = fitted.factors
    for entry, start in itertools.product(range(len(z)), range(0, len(first), len(pairs))):
        own = start + np.flatnonzero(np.isfinite(z[entry, start : start + len(pairs)]))
        if len(own):
            rows, used = (
                slopes[entry, own] @ transform / stderr[entry, own, None],
                {*first[own], *second[own]},
            )
            p[entry, own], reach[entry, own] = adjusted(
                z[entry, own],
                df[entry, own],
                rows @ cov @ rows.T,
                len(used),
                adjust,
                require_level(level),
            )

    words = labels.drop(columns=grid.by).astype(str).agg(" ".join, axis=1).to_numpy(object)
    keys = labels[grid.by].iloc[first].assign(contrast=words[first] + " - " + words[second])
    index = pd.MultiIndex.from_frame(keys) if grid.by else pd.Index(keys["contrast"])
    notes = grid.notes + _not_estimable(index, estimable)
    if model.predictors.blocks[0].name not in {
        key for key, X in grid.matrices.items() if np.any(X[first] != X[second])
    }:
        notes.append(f"{factor} is not in the main formula, which is all that a contrast compares.")
    if len(z) > 1:
        index = _with_classes(index, (fitted.prepared.classes or range(len(z)))[-len(z) :])
    columns = {"estimate": estimate, "stderr": stderr, "z": z, "p": p}
    columns |= {"lower": estimate - reach * stderr, "upper": estimate + reach * stderr}
    columns |= {} if own_df is None else {"df": df}
    if ratio := ratio_name(model):
        sources = {"ratio": "estimate", "lower": "lower", "upper": "upper"}
        columns |= {f"{ratio}_{own}": np.exp(columns[source]) for own, source in sources.items()}
    return pd.DataFrame({key: values.T.ravel() for key, values in columns.items()}, index), notes
