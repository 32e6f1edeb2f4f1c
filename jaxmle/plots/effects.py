"""Draw the random effects."""

from typing import Any

import numpy as np

from jaxmle.numerics.distributions import critical_value
from jaxmle.results.effects import random_effects
from jaxmle.results.fitted import Fitted
from jaxmle.studies.axes import plain, pyplot

MOST_LABELS = 40


def plot_effects(fitted: Fitted, level: float, ax: Any) -> Any:
    """A panel for each effect, with its groups in order and their intervals. Gives the first."""
    table = random_effects(fitted)
    terms = {f"Intercept | {table.index.name}": table}
    if table.index.nlevels > 1:
        terms = {name: table.loc[name] for name in table.index.unique("term")}
    if ax is None:
        height = 1.2 + 0.16 * min(max(map(len, terms.values())), MOST_LABELS)
        size = 0.8 + 3 * len(terms), max(height, 3)
        ax = pyplot().subplots(1, len(terms), figsize=size, layout="constrained")[1]
    if np.size(ax) != len(terms):
        raise ValueError(f"ax must hold {len(terms)} axes, one for each of {list(terms)}")
    for own, (name, effects) in zip(np.ravel(ax), terms.items(), strict=True):
        effects, ranks = effects.sort_values("estimate"), np.arange(len(effects))
        reach = critical_value(level) * effects["stderr"]
        own.errorbar(effects["estimate"], ranks, xerr=reach, fmt="o", markersize=3, elinewidth=0.8)
        own.axvline(0, color="black", linestyle=":", linewidth=1)
        labels = list(map(plain, effects.index)) if len(effects) <= MOST_LABELS else []
        own.set_yticks(ranks[: len(labels)], labels, fontsize="small")
        own.set_xlabel(plain(f"{name}, with {100 * level:g}% intervals"))
    return np.ravel(ax)[0]
