"""Pictures that check a fit: survival curves over Kaplan-Meier's, and quantile residuals."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.likelihood import per_row
from jaxmle.likelihood.model import Model
from jaxmle.numerics.distributions import require_level
from jaxmle.plots.curve import GRID_POINTS, MOST_PATTERNS
from jaxmle.plots.groups import averaging_words, curves_by, finish
from jaxmle.results.derived import averaged, band
from jaxmle.results.diagnostics import residuals
from jaxmle.results.fitted import Fitted
from jaxmle.results.grids import population_of, row_frequencies, with_values
from jaxmle.results.predictor import Predictor
from jaxmle.spec.data import Data
from jaxmle.spec.domains import Probability
from jaxmle.spec.members import setting
from jaxmle.studies.axes import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def kaplan_meier(
    times: np.ndarray, event: np.ndarray, weights: np.ndarray, entries: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct times, and the product-limit estimate after each (Kaplan and Meier 1958).

    A row is at risk only after its entry.
    """
    distinct, place = np.unique(times, return_inverse=True)
    firsts = np.searchsorted(distinct, entries, "right")
    gone = np.cumsum(leaving := np.bincount(place, weights)) - leaving
    at_risk = np.cumsum(np.bincount(firsts, weights, len(distinct))) - gone
    return distinct, np.cumprod(1 - np.bincount(place, weights * event) / at_risk)


def _survival(model: Model, row: Data, *arguments: Array) -> Array:
    return jnp.exp(per_row.log_survival(model, row, *arguments))


def plot_survival(
    fitted: Fitted,
    by: str | None,
    level: float,
    at: Mapping[str, object],
    with_data: bool,
    ax: "Axes",
) -> "Axes":
    """Each group's mean curve with its band, over the steps of its own rows.

    Under delayed entry both are of survival beyond the group's first entry.
    """
    data, frequency, curves = fitted.data, row_frequencies(fitted), curves_by(fitted, by, at)
    y, event = data.y, np.ones(len(data.y)) if data.event is None else data.event
    ends, entry = y[np.isfinite(y)], setting(fitted.model.family.source, "entry")
    if y.ndim > 1:  # Kaplan-Meier's estimate needs censoring on the right alone
        y, high = y.T
        event = y == high
        with_data = with_data and bool(np.all(event | np.isinf(high)))
    entries = np.full(len(y), -np.inf) if entry is None else data.columns()[entry]
    for i, (label, rows, held) in enumerate(curves):
        start = max(min(ends.min(), 0.0), entries[rows].min())
        times = np.linspace(start, ends.max(), GRID_POINTS + 1)[1:]
        population = population_of(fitted, rows, {*held, entry}, MOST_PATTERNS, "survival")
        places = population.places
        grid = with_values(fitted, np.tile(places, len(times)), held, "survival")[0]
        changes = {} if entry is None else {entry: np.full(len(grid.index), start)}
        grid = grid._replace(data=grid.data.replace(y=times.repeat(len(places)), **changes))
        means = averaged(fitted, Predictor(fitted, grid).derived(_survival), population)
        (estimate,), _, (lower,), (upper,) = band(fitted, means, level, Probability(), population)
        ax.plot(times, estimate, color=f"C{i}", label=plain(label or "fitted"))
        ax.fill_between(times, lower, upper, color=f"C{i}", alpha=0.18, linewidth=0)
        if with_data:
            steps, surviving = kaplan_meier(y[rows], event[rows], frequency[rows], entries[rows])
            own = "Kaplan-Meier" if i == len(curves) - 1 else None
            ax.step(
                [start, *steps], [1, *surviving], f"C{i}", where="post", linewidth=0.8, label=own
            )
    ax.set(xlabel=plain(fitted.prepared.response), ylabel="share surviving", ylim=(0, 1.02))
    return finish(ax, fitted, averaging_words(fitted, at, [by]), level)


def plot_residuals(fitted: Fitted, level: float, ax: "Axes") -> "Axes":
    """The ordered quantile residuals, in the band that holds each one if the model is right."""
    from scipy import special

    ordered = np.sort(residuals(fitted, "quantile")[0][row_frequencies(fitted) > 0])
    rank, tail = np.arange(1, len(ordered) + 1), (1 - require_level(level)) / 2
    ranked = special.betaincinv(rank, rank[::-1], [[0.5], [tail], [1 - tail]])
    middle, lower, upper = special.ndtri(ranked)
    ax.fill_between(middle, lower, upper, alpha=0.2, linewidth=0, label="expected of each point")
    ax.scatter(middle, ordered, 10, label="rows")
    ax.set(xlabel="normal quantile", ylabel="quantile residual")
    return finish(ax, fitted, "", level)
