"""Matplotlib, imported only when a picture is drawn."""

import re
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def pyplot() -> ModuleType:
    """matplotlib's pyplot, or advice on installing it."""
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError('plots need matplotlib: pip install ".[plot]" in the checkout') from None
    return pyplot


def axes(ax: "Axes | None") -> "Axes":
    """The given axes, or new ones."""
    return pyplot().subplots(figsize=(7, 4), layout="constrained")[1] if ax is None else ax


def plain(label: object) -> str:
    """A user's label as text: matplotlib reads $ as mathematics, and hides a leading underscore."""
    return re.sub("^_", "\u200a_", str(label).replace("$", r"\$"))


def with_legend(figure: "Figure") -> "Figure":
    """The figure, with one legend for all its panels, clear of what they show."""
    entries: dict[str, Any] = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=4, frameon=False)
    return figure
