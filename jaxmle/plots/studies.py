"""Pictures of fits and studies."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmle.fitting.result import Fit, flatten
from jaxmle.plots.axes import axes, plain, pyplot
from jaxmle.studies.study import Study


def plot_history(fits: Fit | Mapping[str, Fit], ax: Any = None) -> Any:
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


def plot_study(study: Study, bins: int = 50) -> Any:
    """Draw each parameter's histogram by method, over the middle 99% of the estimates."""
    names, truth = next(iter(study.fits.values())).names, flatten(study.truth)
    across = min(len(names), 3)
    down = -(-len(names) // across)
    figure = pyplot().figure(figsize=(3.6 * across, 3 * down), layout="constrained")
    usable = {method: flatten(fit.params, 1)[fit.converged] for method, fit in study.fits.items()}
    for j, name in enumerate(names):
        ax = figure.add_subplot(down, across, j + 1)
        pooled = np.concatenate([values[:, j] for values in usable.values()])
        low, high = np.quantile(pooled, [0.005, 0.995]) if len(pooled) else (0, 1)
        edges = np.histogram_bin_edges(pooled, bins, (low, high))
        for method, values in usable.items():
            failed = study.replications - len(values)
            shares = np.histogram(values[:, j], edges)[0] / max(len(values), 1) / np.diff(edges)
            ax.stairs(
                shares, edges, label=plain(f"{method} ({failed} failed)" if failed else method)
            )
        ax.axvline(truth[j], color="black", linestyle=":", label="truth")
        ax.set(xlabel=plain(name), ylabel="" if j % across else "density")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def plot_power(studies: Mapping[float, Study], size: float = 0.05, ax: Any = None) -> Any:
    """Draw the three tests' rejection rates, with two Monte Carlo errors, against the keys."""
    if any(study.tests is None for study in studies.values()):
        raise ValueError("plot_power needs studies made with hypothesis=")
    ax, places = axes(ax), sorted(studies)
    rates = [studies[place].summary(1 - size).tests for place in places]
    for test, label in [("lr", "likelihood ratio"), ("wald", "Wald"), ("score", "score")]:
        errors = [2 * rate[test]["rejected_mcse"] for rate in rates]
        ax.errorbar(
            places, [rate[test]["rejected"] for rate in rates], errors, marker=".", label=label
        )
    ax.locator_params(axis="x", nbins=6)
    ax.axhline(size, color="black", linestyle=":")
    ax.set(xlabel="scenario", ylabel=f"share rejected at {100 * size:g}%", ylim=(0, 1.02))
    ax.legend()
    return ax
