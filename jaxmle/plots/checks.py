"""Pictures that check a fit: survival curves over Kaplan-Meier's, and quantile residuals."""

from typing import Any

import numpy as np
import pandas as pd

from jaxmle.numerics.distributions import require_level
from jaxmle.plots.axes import plain
from jaxmle.plots.groups import Curves, curves_by, finish, over_groups, row_frequencies
from jaxmle.results.diagnostics import residuals
from jaxmle.results.fitted import Fitted
from jaxmle.results.prediction import prediction_table


def kaplan_meier(
    times: np.ndarray, event: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct times, and the product-limit estimate after each (Kaplan and Meier 1958)."""
    distinct, place = np.unique(times, return_inverse=True)
    at_risk = np.cumsum(np.bincount(place, weights)[::-1])[::-1]
    return distinct, np.cumprod(1 - np.bincount(place, weights * event) / at_risk)


def plot_survival(fitted: Fitted, by: str | None, level: float, ax: Any) -> Any:
    """Each group's fitted curve with its band, over the steps of its own rows."""
    data = fitted.data
    curves, frequency = curves_by(fitted, by), row_frequencies(fitted)
    event = np.ones(len(data.y)) if data.event is None else data.event
    start = min(data.y.min(), 0.0)
    times = np.linspace(start, data.y.max(), 101)[1:]
    for i, (group, rows, held) in enumerate(curves.groups):
        frame = pd.DataFrame(held, index=[0])
        table, _ = prediction_table(
            fitted, frame, "survival", level, times, group=over_groups(fitted)
        )
        band = table.iloc[0]
        ax.plot(times, band["estimate"], color=f"C{i}", label=plain(group or "fitted"))
        ax.fill_between(times, band["lower"], band["upper"], color=f"C{i}", alpha=0.2, linewidth=0)
        steps, surviving = kaplan_meier(data.y[rows], event[rows], frequency[rows])
        label = "Kaplan-Meier" if i == len(curves.groups) - 1 else None
        ax.step([start, *steps], [1, *surviving], f"C{i}", where="post", linewidth=0.8, label=label)
    ax.set(xlabel=plain(fitted.prepared.response), ylabel="share surviving", ylim=(0, 1.02))
    return finish(ax, fitted, curves, level)


def plot_residuals(fitted: Fitted, level: float, ax: Any) -> Any:
    """The ordered quantile residuals, in the band that holds each one if the model is right."""
    from scipy import special

    ordered = np.sort(residuals(fitted, "quantile")[0][row_frequencies(fitted) > 0])
    rank, tail = np.arange(1, len(ordered) + 1), (1 - require_level(level)) / 2
    middle, lower, upper = (
        special.ndtri(special.betaincinv(rank, rank[::-1], share))
        for share in (0.5, tail, 1 - tail)
    )
    ax.fill_between(middle, lower, upper, alpha=0.2, linewidth=0, label="expected of each point")
    ax.scatter(middle, ordered, 10, label="rows")
    ax.set(xlabel="normal quantile", ylabel="quantile residual")
    return finish(ax, fitted, Curves([], ""), level)
