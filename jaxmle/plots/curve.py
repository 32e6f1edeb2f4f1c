"""Draw a regression's fitted curve over its observations."""

from typing import Any

import numpy as np
import pandas as pd

from jaxmle.plots.axes import plain
from jaxmle.plots.groups import curves_by, finish, over_groups, row_frequencies
from jaxmle.results.diagnostics import observed_responses
from jaxmle.results.fitted import Fitted
from jaxmle.results.prediction import prediction_table

MOST_POINTS = 15


def plot_curve(fitted: Fitted, x: str | None, by: str | None, level: float, ax: Any) -> Any:
    """A curve in a number, or a point with its interval at each level."""
    prepared, design = fitted.prepared, fitted.prepared.design
    variables = sorted(map(str, design.table), key=lambda name: design.levels(name) is not None)
    name = next((own for own in variables if own != by), None) if x is None else x
    if name is None and by is not None:
        name, by = by, None
    if name is not None and name not in variables:
        raise ValueError(f"x must be one of the formula's variables {variables}, not {x!r}")
    curves, frequency = curves_by(fitted, by, name), row_frequencies(fitted)
    column = pd.Series(["all rows"] * len(frequency)) if name is None else design.table[name]
    levels = ["all rows"] if name is None else design.levels(name)
    grid = levels or np.linspace(column.min(), column.max(), 200)
    places = np.array([levels.index(value) for value in column]) if levels else column.to_numpy()
    observed, is_share = (
        observed_responses(fitted).T,
        fitted.model.predictors.link is not None or bool(prepared.classes),
    )
    censored = np.zeros(len(places), bool) if fitted.data.event is None else fitted.data.event == 0

    count = len(curves.groups) * len(prepared.classes or [None])
    for i, (group, rows, held) in enumerate(curves.groups):
        frame = pd.DataFrame({name or "": grid, **held})
        band, _ = prediction_table(fitted, frame, level=level, group=over_groups(fitted))
        parts = [pd.DataFrame(band[part]).to_numpy().T for part in ("estimate", "lower", "upper")]
        shown = rows & ~censored
        at, seen = places[shown], observed[shown]
        sizes: Any = 10
        if fitted.model.categories and is_share:
            at, seen, sizes = _pooled(at, seen, frequency[shown])
        for k, (estimate, lower, upper) in enumerate(zip(*parts, strict=True)):
            number = i * len(parts[0]) + k
            words = [group, str(prepared.classes[k]) if prepared.classes else ""]
            style = {
                "color": f"C{number}",
                "label": plain(", ".join(filter(None, words)) or "fitted"),
            }
            aside = 0.5 * ((number + 0.5) / count - 0.5) if levels else 0
            if levels:
                reach = estimate - lower, upper - estimate
                ax.errorbar(
                    np.arange(len(levels)) + aside + 0.04, estimate, reach, fmt="s", **style
                )
                ax.set_xticks(range(len(levels)), map(plain, levels))
                ax.set_xlim(-0.5, len(levels) - 0.5)
            else:
                ax.plot(grid, estimate, **style)
                ax.fill_between(grid, lower, upper, color=f"C{number}", alpha=0.2, linewidth=0)
            observed_label = "observed over all rows" if curves.held else "observed"
            label = observed_label if count == 1 else None
            ax.scatter(
                at + aside,
                seen[:, k],
                sizes,
                facecolors="none",
                edgecolors=f"C{number}",
                label=label,
            )
            if (rows & censored).any():
                lost, label = rows & censored, None if number else "censored"
                ax.scatter(
                    places[lost] + aside, observed[lost, 0], 20, f"C{number}", "^", label=label
                )
    ax.set(
        xlabel=plain(name or ""),
        ylabel="probability" if is_share and fitted.model.categories else plain(prepared.response),
    )
    return finish(ax, fitted, curves, level)


def _pooled(places: np.ndarray, shares: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, ...]:
    """Proportions at each distinct place, or in bins of equal size; and markers' areas."""
    distinct, group = np.unique(places, return_inverse=True)
    if len(distinct) > MOST_POINTS:
        before = np.cumsum(totals := np.bincount(group, mass)) - totals
        group = np.unique((10 * before / mass.sum()).astype(int)[group], return_inverse=True)[1]
    totals = np.bincount(group, mass)
    means = np.array([np.bincount(group, mass * values) / totals for values in (places, *shares.T)])
    return means[0], means[1:].T, 10 + 70 * totals / totals.max()
