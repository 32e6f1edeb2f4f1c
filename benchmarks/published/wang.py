"""Wang (2011), Tables 7.8 to 7.24 and 8.4 to 8.7: Cornfield's design, 100,000 replications."""

import numpy as np

import jaxmle as jm
from benchmarks.problems import cornfield
from benchmarks.published import printed
from benchmarks.published.comparison import compare, grid, mean, measure

THEIRS = 100_000
CRITERIA = ("I", "II", "III", "IV")
NAMES = ("intercept", "slope")
FAMILIES = {
    8: jm.GreedyPairs,
    15: lambda criterion: jm.PooledPairs(criterion, "current"),
    20: lambda criterion: jm.PooledPairs(criterion, "pair"),
}


def _simulate(link, truth, method, replications):
    """Functions for a summary's measures, and for the counts near the truth."""
    options = {"replications": replications, "methods": {"own": method}}
    study = jm.simulate(2011, jm.Binomial(link), truth, cornfield(), **options)
    fit, figures = study.fits["own"], list(study.summary().estimates.values())

    def measures(*cells):
        return [(f"{NAMES[j]} {name}", *measure(figures[j], name)) for j, name in cells]

    def counts(j, *reaches):
        near = [fit.converged & (np.abs(fit.params[:, j] - truth[j]) < r) for r in reaches]
        return [
            (f"{NAMES[j]} within {r}", *mean(THEIRS * n))
            for r, n in zip(reaches, near, strict=True)
        ]

    return measures, counts


def _rows(number, row, method, cells, replications):
    figures = grid(getattr(printed, f"WANG_{number.replace('.', '_')}"))[row]
    for figure, (label, *ours) in zip(figures, cells, strict=True):
        yield compare(f"Wang {number}", f"{method}: {label}", figure, *ours, replications, THEIRS)


def logit(replications=THEIRS, firsts=FAMILIES, rows=range(5)):
    for first in firsts:
        for row in rows:
            method = FAMILIES[first](CRITERIA[row]) if row < 4 else None
            measures, counts = _simulate("logit", [-6.5, 0.02], method, replications)
            tables = [
                measures((0, "mean"), (1, "mean")),
                measures((0, "median"), (1, "median")),
                measures(*[(j, name) for j in (0, 1) for name in ("q1", "q3", "sd")]),
                counts(0, 0.5, 1.5, 2.5),
                counts(1, 0.005, 0.01, 0.015),
            ]
            for number, cells in enumerate(tables, first):
                yield from _rows(f"7.{number}", row, (*CRITERIA, "MLE")[row], cells, replications)


def probit(replications=THEIRS, variants=((4, "observed"), (6, "pairs"))):
    for number, lines in variants:
        for row, (name, method) in enumerate([(lines, jm.LinearProbit(lines)), ("MLE", None)]):
            measures, counts = _simulate("probit", [-3.2, 0.01], method, replications)
            centres = measures(*[(j, name) for j in (0, 1) for name in ("mean", "median")])
            near = counts(0, 0.4, 0.8, 1.2) + counts(1, 0.003, 0.006, 0.009)
            yield from _rows(f"8.{number}", row, name, centres, replications)
            yield from _rows(f"8.{number + 1}", row, name, near, replications)
