"""The groups that get a curve each, and where the other variables are held."""

import textwrap
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmle.plots.axes import plain
from jaxmle.results.fitted import Fitted
from jaxmle.results.prediction import needed_columns

MOST_CURVES = 10


class Curves(NamedTuple):
    """Each curve's label, its fitted rows and its row of covariates; and the words for the rest."""

    groups: list[tuple[str, np.ndarray, dict[str, Any]]]
    held: str


def over_groups(fitted: Fitted) -> str | None:
    """Which random intercepts to draw, so that a curve can be set against all the rows."""
    return "average" if fitted.model.random else None


def row_frequencies(fitted: Fitted) -> np.ndarray:
    """How many observations each row of the design's table holds."""
    return np.asarray(fitted.view.model.family.frequency(fitted.view.data))


def _mean(column: pd.Series, frequency: np.ndarray) -> float:
    """A centred column's is 0, not its rounding."""
    mean = float(np.average(column, weights=frequency))
    return mean if abs(mean) > 1e-12 * np.abs(np.asarray(column, float)).max() else 0.0


def curves_by(fitted: Fitted, by: str | None, moving: str | None = None) -> Curves:
    """Other numbers are held at their means, and other labels at their commonest levels."""
    design, frequency = fitted.prepared.design, row_frequencies(fitted)
    table, held = design.table, {}
    if by is not None and (by not in table or by == moving):
        raise ValueError(f"by must be another of the formula's variables {list(table)}, not {by!r}")
    for name in table.columns.drop([by, moving], errors="ignore"):
        counts = pd.Series(frequency, table.index).groupby(table[name], observed=True).sum()
        held[name] = counts.idxmax() if design.levels(name) else _mean(table[name], frequency)
    for role in ("offset", *needed_columns(fitted.model)):
        name, values = fitted.prepared.roles.get(role, role), fitted.view.data.columns().get(role)
        if values is not None and name not in table:
            held[name] = np.mean(values) if role != "trials" else np.round(np.median(values))
    words = ", ".join(f"{name} = {_shown(value)}" for name, value in held.items())
    parts = [f"held at {words}"] if words else []
    words = "; ".join([*parts, "averaged over groups"] if fitted.model.random else parts)
    if by is None:
        return Curves([("", frequency > 0, held)], words)
    levels: Any = design.levels(by) or sorted(table[by].unique())
    nearest = table[by]
    if len(levels) > MOST_CURVES and design.levels(by):
        raise ValueError(
            f"{by} has {len(levels)} levels, but at most {MOST_CURVES} curves are drawn"
        )
    if len(levels) > 5 and not design.levels(by):  # a number is shown at the middles of its thirds
        levels = np.unique(np.quantile(table[by], [1 / 6, 1 / 2, 5 / 6]))
        nearest = levels[np.abs(table[by].to_numpy()[:, None] - levels).argmin(axis=1)]
    groups = [
        (
            f"{by} = {_shown(level)}",
            np.asarray(nearest == level) & (frequency > 0),
            held | {by: level},
        )
        for level in levels
    ]
    return Curves(groups, words)


def _shown(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def finish(ax: Any, fitted: Fitted, curves: Curves, level: float) -> Any:
    """Give the title and the legend."""
    title = f"{fitted.prepared.formula.text}, with a {100 * level:g}% band"
    lines = [*textwrap.wrap(title, 70), *textwrap.wrap(curves.held, 70)]
    ax.set_title(plain("\n".join(lines)), fontsize="medium")
    ax.legend(fontsize="small")
    return ax
