"""Draw a regression's fitted curve over its observations."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmle.frames.plots import axes
from jaxmle.frames.prepare import Prepared
from jaxmle.models.cells import CellModel

if TYPE_CHECKING:
    from jaxmle.frames.regression import Regression

MOST_POINTS = 15


def plot_curve(
    result: "Regression", prepared: Prepared, x: str | None, level: float, ax: Any
) -> Any:
    """The other variables are held at their means or their commonest levels."""
    design, data = prepared.design, result.data
    variables = sorted(design.table, key=lambda name: design.levels(str(name)) is not None)
    name: Any = str(variables[0]) if x is None and variables else x
    if name not in variables:
        raise ValueError(f"x must be one of the formula's variables {variables}, not {x!r}")
    mass = result.model.mass(data)
    column, levels = design.table[name], design.levels(name)
    grid = pd.DataFrame({name: levels or np.linspace(column.min(), column.max(), 200)})
    for other in design.table.columns.drop(name):
        values = design.table[other]
        grid[other] = values.mode()[0] if design.levels(other) else np.average(values, weights=mass)
    if "offset" in prepared.roles:
        grid[prepared.roles["offset"]] = np.average(data.offset, weights=mass)

    band = result.predict(grid, interval=True, level=level)
    curves = [pd.DataFrame(band[part]).to_numpy().T for part in ("estimate", "lower", "upper")]
    observed = pd.DataFrame(result.residuals("response") + result.predict()).to_numpy()
    places = np.array([levels.index(value) for value in column]) if levels else column.to_numpy()
    is_share = isinstance(result.model, CellModel)
    places, observed, sizes = (
        _pooled(places, observed, mass) if is_share else (places, observed, 10)
    )

    ax = axes(ax)
    for k, (estimate, lower, upper) in enumerate(zip(*curves, strict=True)):
        style = {
            "color": f"C{k}",
            "label": str(prepared.classes[k]) if prepared.classes else "fitted",
        }
        if levels:
            reach = estimate - lower, upper - estimate
            ax.errorbar(np.arange(len(levels)) + 0.06 * (k + 1), estimate, reach, fmt="s", **style)
            ax.set_xticks(range(len(levels)), [str(level) for level in levels])
        else:
            ax.plot(grid[name], estimate, **style)
            ax.fill_between(grid[name], lower, upper, color=f"C{k}", alpha=0.2, linewidth=0)
        label = None if prepared.classes else "observed" + " over all rows" * (len(variables) > 1)
        ax.scatter(
            places, observed[:, k], sizes, facecolors="none", edgecolors=f"C{k}", label=label
        )
    if data.event is not None and not data.event.all():
        censored = data.event == 0
        ax.scatter(places[censored], observed[censored, 0], 25, "C1", "^", label="censored")
    held = ", others held fixed" * (len(variables) > 1)
    ax.set(xlabel=name + held, ylabel="probability" if is_share else prepared.modelled)
    ax.set_title(f"{prepared.formula}, with a {100 * level:g}% band", parse_math=False)
    ax.legend()
    return ax


def _pooled(places: np.ndarray, shares: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, ...]:
    """Proportions at each distinct place, or in bins of equal size; and markers' areas."""
    places, shares, mass = places[mass > 0], shares[mass > 0], mass[mass > 0]
    distinct, group = np.unique(places, return_inverse=True)
    if len(distinct) > MOST_POINTS:
        before = np.cumsum(totals := np.bincount(group, mass)) - totals
        group = np.unique((10 * before / mass.sum()).astype(int)[group], return_inverse=True)[1]
    totals = np.bincount(group, mass)
    means = np.array([np.bincount(group, mass * values) / totals for values in (places, *shares.T)])
    return means[0], means[1:].T, 10 + 70 * totals / totals.max()
