"""Differences between means, with p-values and limits that hold for all of them at once."""

import functools
import operator
from collections.abc import Iterator, Mapping
from typing import NamedTuple, Self, cast

import jax
import numpy as np
import pandas as pd

from jaxmle.fitting.failures.checks import listed
from jaxmle.likelihood import per_row
from jaxmle.numerics.distributions import require_level
from jaxmle.results.derived import Derived, Population, correlations, errors, response_range
from jaxmle.results.fitted import Fitted
from jaxmle.results.means import (
    Asked,
    ReferenceGrid,
    by_cell,
    first_predictors,
    not_estimable,
    reference_grid,
    require_average,
    standardised_groups,
)
from jaxmle.results.predictor import Parameter, Predictor
from jaxmle.results.tables import ratio_name
from jaxmle.spec.domains import Domain, Real


class Comparison(NamedTuple):
    """Which means are contrasted, and how the contrasts are adjusted."""

    kind: str
    adjust: str
    level: float

    @classmethod
    def of(cls, kind: str, adjust: str | None, level: float) -> Self:
        """From a user's arguments."""
        from jaxmle.inference.multiplicity import ADJUSTMENTS

        if kind not in ("pairwise", "reference"):
            raise ValueError(f'kind must be "pairwise" or "reference", not {kind!r}')
        adjust = (adjust or ("tukey" if kind == "pairwise" else "dunnett")).lower()
        if adjust not in ADJUSTMENTS:
            raise ValueError(f"adjust must be one of {list(ADJUSTMENTS)}, not {adjust!r}")
        return cls(kind, adjust, require_level(level))

    def pairs(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first and the second mean of each contrast among those at these places."""
        if self.kind == "reference":
            return places[1:], np.full(len(places) - 1, places[0])
        first, second = np.triu_indices(len(places), 1)
        return places[first], places[second]


def _tested(
    fitted: Fitted,
    differences: Derived,
    pairs: tuple[np.ndarray, np.ndarray],
    comparison: Comparison,
    population: Population | None = None,
) -> dict[str, np.ndarray]:
    """The columns of one group's contrasts."""
    from jaxmle.inference.multiplicity import adjusted

    estimate, stderr = differences.values, errors(fitted, differences, population)
    finite_df = fitted.df(differences.slopes)
    df = np.broadcast_to(np.inf if finite_df is None else finite_df, estimate.shape)
    z = estimate / np.where(stderr > 0, stderr, np.nan)
    p, multiples = np.full((2, *z.shape), np.nan)
    for entry, exists in enumerate(np.isfinite(z)):
        if exists.any():
            family = jax.tree.map(operator.itemgetter((entry, exists)), differences)
            p[entry, exists], multiples[entry, exists] = adjusted(
                z[entry, exists],
                df[entry, exists],
                functools.cache(functools.partial(correlations, fitted, family, population)),
                len({*pairs[0][exists], *pairs[1][exists]}),
                comparison.adjust,
                comparison.level,
            )
    columns = {"estimate": estimate, "stderr": stderr, "z": z, "p": p}
    columns |= {"lower": estimate - multiples * stderr, "upper": estimate + multiples * stderr}
    return columns if finite_df is None else columns | {"df": df}


def _labels(
    cells: pd.DataFrame, asked: Asked, pairs: tuple[np.ndarray, np.ndarray]
) -> pd.DataFrame:
    words = cells[asked.factors].astype(str).agg(" ".join, axis=1).to_numpy(object)
    return cells[asked.by].iloc[pairs[0]].assign(contrast=words[pairs[0]] + " - " + words[pairs[1]])


def _exponentials(columns: Mapping[str, np.ndarray], stem: str) -> dict[str, np.ndarray]:
    sources = {"ratio": "estimate", "lower": "lower", "upper": "upper"}
    with np.errstate(over="ignore"):
        return {f"{stem}_{name}": np.exp(columns[source]) for name, source in sources.items()}


def _over_rows(fitted: Fitted, asked: Asked, comparison: Comparison) -> Iterator[pd.DataFrame]:
    """Differences of standardised means, and their ratios, whose limits come from the logs."""
    for found, population, cells in standardised_groups(fitted, asked):
        pairs = comparison.pairs(np.arange(len(cells)))
        columns = _tested(fitted, found.differences(*pairs), pairs, comparison, population)
        logs = _tested(fitted, found.logs().differences(*pairs), pairs, comparison, population)
        ratios = _exponentials(logs, "ratio")
        columns |= {"ratio": ratios.pop("ratio_ratio"), **ratios}
        yield by_cell(fitted, columns, _labels(cells, asked, pairs))


def _is_level(values: np.ndarray, scale: np.ndarray) -> bool:
    """Whether something is the same in every cell, along the second axis."""
    return bool(np.all(np.ptp(values, axis=1) <= 1e-8 * np.abs(scale).max(axis=1)))


def _means_on_link(fitted: Fitted, grid: ReferenceGrid, eta: Derived) -> tuple[Derived, str | None]:
    """What is contrasted, and the name of any ratio that its differences are the logs of.

    That is the first predictor, if the means differ only by it. Otherwise it is their logarithm,
    or the means themselves where they may be negative.
    """
    model, ratio = fitted.model, ratio_name(fitted.model)
    has_mean = model.family.offers("response") or model.family.offers("mean")
    if model.family.outcome.has_classes or len(eta.values) > 1 or not has_mean:
        return eta, ratio
    rows = grid.rows._replace(estimable=np.ones(len(grid.cells), bool))
    predictor = Predictor(fitted, rows)
    found = predictor.derived(per_row.response)
    first = predictor.derived(Parameter.of(model, model.family.parameters[0]))
    logs, others = found.logs(), slice(model.predictors.blocks[0].size, None)
    for scale, expected in [(found, first), (logs, first.logs()), (logs, eta)]:
        slopes = scale.slopes[..., others]
        size = 1e-300 + np.abs(scale.values) + (scale is logs)
        if _is_level(scale.values - expected.values, size) and _is_level(slopes, slopes):
            return eta, ratio
    if isinstance(response_range(fitted, found.values), Real):
        return found, None
    return logs, ratio if cast(Domain, model.predictors.domain).has_log_link else "mean"


def _over_grid(
    fitted: Fitted, asked: Asked, comparison: Comparison, notes: list[str]
) -> Iterator[pd.DataFrame]:
    """Differences of marginal means on the scale of the link."""
    if fitted.model.predictors.domain is None:
        raise ValueError('contrasts need a first parameter with covariates, or average="rows"')
    grid, first = reference_grid(fitted, asked), fitted.model.predictors.blocks[0].name
    eta = first_predictors(fitted, grid)
    contrasted, ratio = _means_on_link(fitted, grid, eta)
    notes += grid.notes
    if not np.ptp(contrasted.slopes, axis=1).any() and not np.ptp(contrasted.values, axis=1).any():
        notes.append(f"{listed(asked.factors)} does not move the mean, which a contrast compares.")
    groups = grid.cells.groupby(asked.by, sort=False).indices.values() if asked.by else None
    for places in sorted(groups or [np.arange(len(grid.cells))], key=min):
        pairs = comparison.pairs(places)
        estimable = grid.rows.estimable[pairs[0]] & grid.rows.estimable[pairs[1]]
        if contrasted is eta:  # a difference may be estimable where its two means are not
            changes = {
                k: (X[pairs[0]] - X[pairs[1]]) * (k == first) for k, X in grid.matrices.items()
            }
            estimable = (
                fitted.is_estimable(changes, len(estimable), 0.0) if len(estimable) else estimable
            )
        found = contrasted.differences(*pairs)
        found = found._replace(values=np.where(estimable, found.values, np.nan))
        columns = _tested(fitted, found, pairs, comparison)
        columns |= _exponentials(columns, ratio) if ratio else {}
        yield by_cell(fitted, columns, _labels(grid.cells, asked, pairs))


def contrasts(
    fitted: Fitted, asked: Asked, average: str, comparison: Comparison
) -> tuple[pd.DataFrame, list[str]]:
    """The contrasts, adjusted within each group of `by`, and any notes."""
    require_average(average)
    notes: list[str] = []
    if average == "rows":
        table = pd.concat(_over_rows(fitted, asked, comparison))
    else:
        table = pd.concat(_over_grid(fitted, asked, comparison, notes))
    if table.empty:
        raise ValueError(
            f"{listed(asked.factors)} has only one value here, so there is nothing to contrast"
        )
    return table, notes + not_estimable(fitted, table)
