"""The groups that get a curve each, and what the curves share: bands, colours and the legend."""

import textwrap
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxmle.results.fitted import Fitted
from jaxmle.results.grids import levels_of, require_variables, row_frequencies, variable_table
from jaxmle.results.tables import response_name
from jaxmle.studies.axes import plain, pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_CURVES = 10


class Curve(NamedTuple):
    """A curve's label, the fitted rows that it is averaged over, and the values set in them."""

    label: str
    rows: np.ndarray
    held: dict[str, Hashable]


def curves_by(
    fitted: Fitted, by: str | None, at: Mapping[str, Any], moving: str | None = None
) -> list[Curve]:
    """One for each level of `by`, or for each third of a number's range."""
    table, counted = variable_table(fitted), row_frequencies(fitted) > 0
    require_variables(fitted, at, "at")
    if {by, moving} & set(at) or any(map(np.ndim, at.values())):
        raise ValueError("at holds variables other than x and by, at one value each")
    if by is None:
        return [Curve("", counted, dict(at))]
    if by not in table or by == moving:
        raise ValueError(f"by must be another of the formula's variables {list(table)}, not {by!r}")
    column, levels = table[by].to_numpy(), levels_of(fitted, by)
    values = levels or sorted(set(column))
    if levels and len(levels) > MOST_CURVES:
        raise ValueError(
            f"{by} has {len(levels)} levels, but at most {MOST_CURVES} curves are drawn"
        )
    groups = {f"{by} = {shown(value)}": column == value for value in values[:MOST_CURVES]}
    if len(values) > 5 and not levels:
        thirds = np.searchsorted(np.quantile(column, [1 / 3, 2 / 3]), column)
        parts = [thirds == third for third in np.unique(thirds)]
        groups = {f"{by} {column[own].min():.4g} to {column[own].max():.4g}": own for own in parts}
    used = {label: own & counted for label, own in groups.items()}
    return [Curve(label, rows, dict(at)) for label, rows in used.items() if rows.any()]


def shown(value: object) -> str:
    """A variable's value as text."""
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def class_colours(fitted: Fitted) -> list[Any]:
    """From dark to light if the classes have an order."""
    count = len(fitted.prepared.classes or ())
    if not fitted.model.predictors.cut_points():
        return [f"C{k}" for k in range(count)]
    return list(pyplot().get_cmap("viridis")(np.linspace(0, 0.9, count)))


def response_label(fitted: Fitted) -> str:
    """What the response's axis is called."""
    prepared = fitted.prepared
    if prepared.classes:
        return plain(f"probability of each {prepared.response}")
    is_plain = prepared.modelled.startswith(("the probability", "the share"))
    words = prepared.modelled.removeprefix("the ") if is_plain else prepared.response
    return plain(textwrap.fill(words, 45))


def fitted_label(fitted: Fitted) -> str:
    """What a fitted response is called."""
    return f"fitted {response_name(fitted.model) or ''}".strip()


def averaging_words(fitted: Fitted, at: Mapping[str, object], apart: list[str | None]) -> str:
    """What a curve holds still, and what it is averaged over."""
    others = [str(name) for name in variable_table(fitted) if name not in (*at, *apart)]
    others += ["the groups"] if fitted.model.random else []
    held = ", ".join(f"{name} = {shown(value)}" for name, value in at.items())
    parts = [f"held at {held}"] if at else []
    return "; ".join([*parts, f"averaged over {', '.join(others)}"] if others else parts)


def finish(ax: "Axes", fitted: Fitted, words: str, level: float) -> "Axes":
    """Give the title, and a legend beside the axes, where it hides nothing."""
    words = "; ".join(filter(None, [f"{100 * level:g}% limits", words]))
    lines = [*textwrap.wrap(fitted.prepared.formula.text, 60), *textwrap.wrap(words, 60)]
    ax.set_title(plain("\n".join(lines)), fontsize="medium")
    entries = zip(*ax.get_legend_handles_labels(), strict=True)
    if ordered := sorted(entries, key=lambda own: own[1] in ("observed", "censored")):
        ax.legend(
            *zip(*ordered, strict=True),
            fontsize="small",
            loc="upper left",
            bbox_to_anchor=(1, 1),
            frameon=False,
        )
    ax.spines[["top", "right"]].set_visible(False)
    return ax
