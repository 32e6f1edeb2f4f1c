"""Draw a regression's fitted curve over its observations."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmle.plots.groups import (
    Curve,
    averaging_words,
    class_colours,
    curves_by,
    finish,
    fitted_label,
    response_label,
    shown,
)
from jaxmle.results.derived import Derived, Population, band, response_range
from jaxmle.results.diagnostics import observed_responses
from jaxmle.results.fitted import Fitted
from jaxmle.results.grids import (
    levels_of,
    own_columns,
    population_of,
    row_frequencies,
    standardised_means,
    variable_table,
)
from jaxmle.results.means import Asked, standardised_in
from jaxmle.results.tables import response_name
from jaxmle.studies.axes import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_POINTS = 15
GRID_POINTS = 50
MOST_PATTERNS = 80


def plot_curve(
    fitted: Fitted,
    x: str | None,
    by: str | None,
    level: float,
    at: Mapping[str, object],
    with_data: bool,
    ax: Any,
) -> "Axes":
    """A curve in a number, or a point with its interval at each level."""
    table, classes = variable_table(fitted), fitted.prepared.classes
    in_formula = map(str, fitted.prepared.design.table)
    names = sorted(in_formula, key=lambda name: levels_of(fitted, name) is not None)
    names += [
        n for role, n in own_columns(fitted).items() if role not in (*names, "offset", "trials")
    ]
    name = next((own for own in names if own not in (by, *at)), None) if x is None else x
    if name is None and by is not None:
        name, by = by, None
    if name is not None and name not in table:
        raise ValueError(f"x must be one of the formula's variables {list(table)}, not {x!r}")
    levels = ["all rows"] if name is None else levels_of(fitted, name)
    column = ["all rows"] * len(table) if name is None else table[name]
    places = np.array([levels.index(value) for value in column] if levels else column)
    curves = curves_by(fitted, by, at, name)
    count = len(curves) * len(classes or [None])
    for i, curve in enumerate(curves):
        grid, means, population = (
            _at_levels(fitted, curve, name, by) if levels else _along(fitted, curve, str(name))
        )
        found = band(fitted, means, level, response_range(fitted, means.values), population)
        for k, (estimate, _, lower, upper) in enumerate(zip(*found, strict=True)):
            colour = class_colours(fitted)[k] if classes else f"C{i}"
            words = [curve.label, str(classes[k]) if classes else ""]
            words += [response_name(fitted.model) or ""] if curve.label else []
            label = ", ".join(filter(None, words)) or fitted_label(fitted)
            style = {"color": colour, "label": plain(label)}
            marker = "soD^v"[i % 5 if classes else 0]
            line = ["-", "--", ":", "-."][i % 4 if classes else 0]
            width = 0.7 / count if levels else 0
            aside = width * (k * len(curves) + i + 0.5 - count / 2)
            if levels:
                reach = np.abs([estimate - lower, upper - estimate])
                ax.errorbar(
                    grid + aside, estimate, reach, fmt=marker, markersize=5, zorder=3, **style
                )
            else:
                ax.plot(grid, estimate, line, zorder=3, **style)
                ax.fill_between(grid, lower, upper, color=colour, alpha=0.18, linewidth=0)
            if with_data:
                _observations(fitted, curve.rows, places + aside, width, k, colour, i + k == 0, ax)
    if levels:
        ax.set_xticks(range(len(levels)), [plain(shown(own)) for own in levels])
        ax.set_xlim(-0.5, len(levels) - 0.5)
    ax.set(xlabel=plain(name or ""), ylabel=response_label(fitted))
    return finish(ax, fitted, averaging_words(fitted, at, [name, by]), level)


Drawn = tuple[np.ndarray, Derived, Population]
"""Places along the axis, the mean response at each, and the rows that it is averaged over."""


def _along(fitted: Fitted, curve: Curve, name: str) -> Drawn:
    """The curve's rows, with a number set to each point of its range."""
    column = variable_table(fitted)[name][curve.rows]
    population = population_of(fitted, curve.rows, [name, *curve.held], MOST_PATTERNS)
    count = GRID_POINTS * (4 if len(population.places) <= 20 else 1)
    grid = np.linspace(column.min(), column.max(), count)
    settings = pd.DataFrame({name: grid}).assign(**curve.held)
    return grid, standardised_means(fitted, population, settings), population


def _at_levels(fitted: Fitted, curve: Curve, name: str | None, by: str | None) -> Drawn:
    """The curve's rows, set to each level: the means that `average="rows"` gives."""
    if name is None:
        population = population_of(fitted, curve.rows, curve.held)
        overall = standardised_means(fitted, population, pd.DataFrame([curve.held]))
        return np.zeros(1), overall, population
    at = {key: [value] for key, value in curve.held.items()}
    if by is not None and levels_of(fitted, by):
        at[by] = [variable_table(fitted)[by][curve.rows].iloc[0]]
    means, population, cells = standardised_in(fitted, Asked([name], [], at), curve.rows)
    levels = levels_of(fitted, name) or []
    return np.array([levels.index(value) for value in cells[name]]), means, population


def _observations(
    fitted: Fitted,
    rows: np.ndarray,
    places: np.ndarray,
    width: float,
    entry: int,
    colour: str,
    is_first: bool,
    ax: Any,
) -> None:
    """Proportions in bins, or else each row. `width` is the room that a level has."""
    model, data, rng = fitted.model, fitted.view.data, np.random.default_rng(0)
    y, label = observed_responses(fitted).T, "observed" if is_first else None
    if model.categories and (model.predictors.link is not None or fitted.prepared.classes):
        x, shares, sizes = _pooled(places[rows], y[rows], row_frequencies(fitted)[rows])
        ax.scatter(
            x + width / 4,
            shares[:, entry],
            sizes / 2,
            facecolors="none",
            edgecolors=[colour],
            linewidths=0.8,
            label=label,
        )
        return
    y, x = y[:, entry], places + width * rng.uniform(-0.4, 0.4, len(places))
    if model.family.discrete and model.predictors.link is None:  # so that equal counts all show
        y = y + rng.uniform(-0.25, 0.25, len(y))
    is_censored = np.isnan(y) if data.event is None else data.event == 0
    style = {"color": colour, "alpha": min(0.5, 8 / len(y) ** 0.5), "linewidths": 0}
    ax.scatter(x[rows & ~is_censored], y[rows & ~is_censored], 12, label=label, **style)
    lost, label = rows & is_censored, "censored" if is_first else None
    if model.family.outcome.has_ends:
        finite = data.y[np.isfinite(data.y)]
        ends = np.clip(data.y[lost], finite.min(), finite.max() + np.ptp(finite) / 10)
        ax.vlines(x[lost], *ends.T, label=label, **style | {"linewidths": 0.7})
    elif lost.any():
        ax.scatter(x[lost], y[lost], 18, marker="^", label=label, **style)


def _pooled(places: np.ndarray, shares: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, ...]:
    """Proportions at each distinct place, or in bins of equal size; and markers' areas."""
    distinct, group = np.unique(places, return_inverse=True)
    if len(distinct) > MOST_POINTS:
        before = np.cumsum(totals := np.bincount(group, mass)) - totals
        group = np.unique((10 * before / mass.sum()).astype(int)[group], return_inverse=True)[1]
    totals = np.bincount(group, mass)
    means = np.array([np.bincount(group, mass * values) / totals for values in (places, *shares.T)])
    return means[0], means[1:].T, 10 + 70 * totals / totals.max()
