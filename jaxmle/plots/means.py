"""Draw marginal means and their contrasts."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxmle.plots.groups import class_colours, finish, response_label, shown
from jaxmle.results.fitted import Fitted
from jaxmle.results.tables import response_name
from jaxmle.studies.axes import plain, pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_means(fitted: Fitted, table: pd.DataFrame, level: float, ax: "Axes") -> "Axes":
    """Each mean with its interval, and a colour for each group of `by` and each class."""
    keys, classes = table.index.to_frame(index=False), fitted.prepared.classes
    x = keys.iloc[:, -2 if classes else -1]
    others, levels = keys.drop(columns=x.name), list(dict.fromkeys(x))
    labels = np.array(
        [", ".join(f"{k} = {shown(v)}" for k, v in own.items()) for _, own in others.iterrows()]
    )
    series = list(dict.fromkeys(labels))
    for i, label in enumerate(series):
        rows, aside = table[labels == label], 0.6 * ((i + 0.5) / len(series) - 0.5)
        group, entry = divmod(i, len(classes or [None]))
        ax.errorbar(
            np.array([levels.index(value) for value in x[labels == label]]) + aside,
            rows["estimate"],
            np.abs([rows["estimate"] - rows["lower"], rows["upper"] - rows["estimate"]]),
            fmt="osD^v"[group % 5],
            color=class_colours(fitted)[entry] if classes else f"C{i}",
            label=plain(label) or None,
        )
    ax.set_xticks(range(len(levels)), [plain(shown(own)) for own in levels])
    ax.set(xlim=(-0.5, len(levels) - 0.5), xlabel=plain(x.name), ylabel=response_label(fitted))
    words = f"marginal {response_name(fitted.model) or 'mean'}s"
    return finish(ax, fitted, words + " of a typical group" * bool(fitted.model.random), level)


def plot_contrasts(fitted: Fitted, table: pd.DataFrame, level: float, ax: "Axes") -> "Axes":
    """Each contrast with its simultaneous interval, as a ratio where the link gives one."""
    ratios = [name.removesuffix("_ratio") for name in table if name.endswith("_ratio")]
    ratio, places = next(iter(ratios), None), -np.arange(len(table))
    values = table[["estimate", "lower", "upper"]].to_numpy().T
    values = np.exp(values) if ratio else values
    ax.errorbar(values[0], places, xerr=np.abs(values[1:] - values[0]), fmt="o")
    ax.axvline(1 if ratio else 0, color="black", linestyle=":", linewidth=1)
    labels = [", ".join(map(shown, own)) for own in table.index.to_frame().itertuples(index=False)]
    ax.set_yticks(places, [plain(own.replace(" - ", " / ") if ratio else own) for own in labels])
    ax.set(xlabel=f"{ratio} ratio" if ratio else "difference", ylim=(0.5 - len(table), 0.5))
    if ratio:
        ax.set_xscale("log")
        steps = (1, 1.5, 2, 3, 5, 7) if np.nanmax(values) < 20 * np.nanmin(values) else (1,)
        ax.xaxis.set_major_locator(pyplot().LogLocator(subs=steps))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter("")
    return finish(ax, fitted, "Tukey's adjustment", level)
