"""Pictures of fits and studies."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxmle.fitting.result import Fit, flatten
from jaxmle.studies.axes import axes, plain, pyplot, with_legend
from jaxmle.studies.study import Study

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_history(fits: Fit | Mapping[str, Fit], ax: "Axes | None" = None) -> "Axes":
    """Draw how far below the best log-likelihood each step was, for fits made with `history`."""
    named = fits if isinstance(fits, Mapping) else {"": fits}
    paths = {
        name: fit.history.loglik[: fit.steps + 1] for name, fit in named.items() if fit.history
    }
    if len(paths) < len(named):
        raise ValueError("plot_history needs fits made with history=True")
    ax, best = axes(ax), max(np.nanmax(path) for path in paths.values())
    floor = 1e-15 * max(abs(best), 1)  # smaller gaps are rounding
    for name, path in paths.items():
        ax.semilogy(
            np.maximum(best - path, floor), marker="." if len(path) < 40 else "", label=plain(name)
        )
    if max(map(len, paths.values())) > 100:
        ax.set_xscale("symlog", linthresh=10)
        ax.set_xlim(left=0)
    ax.set(xlabel="step", ylabel="log-likelihood below the best")
    if isinstance(fits, Mapping):
        ax.legend()
    return ax


def plot_study(study: Study, bins: int = 50) -> "Figure":
    """Draw each parameter's histogram by method, over the middle 99% of the estimates."""
    names = list(dict.fromkeys(name for fit in study.fits.values() for name in fit.names))
    across = min(len(names), 3)
    down = -(-len(names) // across)
    figure = pyplot().figure(figsize=(3.6 * across, 3 * down), layout="constrained")
    usable = {method: flatten(fit.params, 1)[fit.converged] for method, fit in study.fits.items()}
    for j, name in enumerate(names):
        ax = figure.add_subplot(down, across, j + 1)
        estimates = {
            method: usable[method][:, fit.names.index(name)]
            for method, fit in study.fits.items()
            if name in fit.names
        }
        pooled = np.concatenate(list(estimates.values()))
        low, high = np.quantile(pooled, [0.005, 0.995]) if len(pooled) else (0, 1)
        edges = np.histogram_bin_edges(pooled, bins, (low, high))
        for method, values in estimates.items():
            failed = study.replications - len(values)
            shares = np.histogram(values, edges)[0] / max(len(values), 1) / np.diff(edges)
            label = plain(f"{method} ({failed} failed)" if failed else method)
            ax.stairs(shares, edges, color=f"C{list(usable).index(method)}", label=label)
        ax.axvline(study.truth_of(name), color="black", linestyle=":", label="truth")
        ax.set(xlabel=plain(name), ylabel="" if j % across else "density")
    return with_legend(figure)


def plot_power(
    studies: Mapping[float, Study], size: float = 0.05, ax: "Axes | None" = None
) -> "Axes":
    """Draw the three tests' rejection rates, with two Monte Carlo errors, against the keys."""
    if any(study.tests is None for study in studies.values()):
        raise ValueError("plot_power needs studies made with hypothesis=")
    ax, places = axes(ax), sorted(studies)
    rates = [studies[place].summary(1 - size).tests for place in places]
    for test, label in [("lr", "likelihood ratio"), ("wald", "Wald"), ("score", "score")]:
        if not all(test in rate for rate in rates):
            continue
        errors = [2 * rate[test]["rejected_mcse"] for rate in rates]
        ax.errorbar(
            places, [rate[test]["rejected"] for rate in rates], errors, marker=".", label=label
        )
    ax.locator_params(axis="x", nbins=6)
    ax.axhline(size, color="black", linestyle=":")
    ax.set(xlabel="scenario", ylabel=f"share rejected at {100 * size:g}%", ylim=(0, 1.02))
    ax.legend()
    return ax


def plot_measure(
    table: "pd.DataFrame",
    measure: str,
    error: str,
    x: str,
    panels: list[str],
    reference: float | None,
) -> "Figure":
    """A line for each value of the index, with two Monte Carlo errors, in a panel a scenario."""
    split = table[panels].astype(str).agg(tuple, axis=1) if panels else [()] * len(table)
    keys = list(dict.fromkeys(split))
    across = min(len(keys), 3)
    down = -(-len(keys) // across)
    figure = pyplot().figure(figsize=(1.6 + 3 * across, 0.6 + 2.8 * down), layout="constrained")
    lines, first = list(dict.fromkeys(table.index)), None
    is_number = table[x].dtype.kind in "iuf"
    for i, key in enumerate(keys):
        ax = figure.add_subplot(down, across, i + 1, sharey=first)
        first, part = first or ax, table[[own == key for own in split]]
        for j, line in enumerate(lines):
            rows = part[[own == line for own in part.index]]
            rows = rows.sort_values(x) if is_number else rows.astype({x: str})
            style = {"color": f"C{j}", "marker": "osD^vP"[j % 6], "markersize": 4}
            ax.errorbar(
                rows[x], rows[measure], 2 * rows[error], label=plain(", ".join(line)), **style
            )
        if reference is not None:
            ax.axhline(reference, color="black", linestyle=":", linewidth=1)
        title = ", ".join(f"{name} = {value}" for name, value in zip(panels, key, strict=True))
        ax.set_title(plain(title), fontsize="medium")
        ax.set(xlabel=plain(x), ylabel="" if i % across else measure)
    return with_legend(figure)
