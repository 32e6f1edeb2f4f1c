"""One of our simulated figures beside the printed one."""

import math
from typing import NamedTuple

import numpy as np


class Comparison(NamedTuple):
    """`distance` is in Monte Carlo standard errors of the difference, from both simulations."""

    table: str
    label: str
    printed: str
    ours: float
    distance: float


def compare(table, label, printed, ours, error, replications, theirs):
    """`error` is ours, from `replications`. The source ran `theirs`, and then rounded."""
    rounding = 10.0 ** -len(printed.partition(".")[2])
    spread = math.hypot(error * math.sqrt(1 + replications / theirs), rounding / 2)
    return Comparison(table, label, printed, ours, (ours - float(printed)) / spread)


def grid(text):
    return [line.split() for line in text.strip().splitlines()]


def mean(values):
    """A mean and its standard error."""
    return np.mean(values), np.std(values) / math.sqrt(len(values))


def measure(figures, name):
    """A measure from a study's summary, and its standard error."""
    return figures[name], figures[f"{name}_mcse"]
