"""Wang (2011), Tables 7.8 to 7.24 and 8.4 to 8.7: Cornfield's design, 100,000 replications."""

import dataclasses
import functools

import jax
import numpy as np

import jaxmle as jm
from benchmarks.problems import cornfield
from benchmarks.published import printed, unstated
from benchmarks.published.comparison import compare, grid, mean, measure

THEIRS, SEED = 100_000, 2011
CRITERIA = ("I", "II", "III", "IV")
NAMES = ("intercept", "slope")
FAMILIES = {
    8: jm.GreedyPairs,
    15: lambda criterion: jm.PooledPairs(criterion, "current"),
    20: lambda criterion: jm.PooledPairs(criterion, "pair"),
}
HABITS = {  # by first table and row
    ("7.8", 2): functools.partial(unstated.best_of_the_last_seven, "III"),
    ("7.8", 3): functools.partial(unstated.best_of_the_last_seven, "IV"),
    ("8.4", 0): functools.partial(
        unstated.zeros_at_probit_minus_three, jm.LinearProbit("observed")
    ),
    ("8.6", 0): functools.partial(unstated.zeros_as_one_half, jm.LinearProbit("pairs")),
    ("8.6", 1): functools.partial(unstated.zeros_as_one_half, None),
}


def _studies(link, truth, method, habit, replications):
    """jaxmle's study, and the same data sets estimated with the thesis's habit, if it has one."""
    model, design = jm.Binomial(link), cornfield()
    options = {"replications": replications, "methods": {"own": method}}
    study = jm.simulate(SEED, model, truth, design, **options)
    yield "", study
    if habit is None:
        return

    def estimate(r):
        return habit(jm.sample(jax.random.fold_in(jax.random.key(SEED), r), model, truth, design))

    with jax.enable_x64(True):
        params = jax.jit(lambda: jax.lax.map(estimate, np.arange(replications), batch_size=1000))()
    fit = dataclasses.replace(study.fits["own"], params=np.asarray(params))
    yield ", as the thesis", dataclasses.replace(study, fits={"own": fit})


def _measures(study, *cells):
    figures = list(study.summary().estimates.values())
    return [(f"{NAMES[j]} {name}", *measure(figures[j], name)) for j, name in cells]


def _counts(study, j, *reaches):
    """How many estimates lie near the truth."""
    fit = study.fits["own"]
    near = {r: fit.converged & (np.abs(fit.params[:, j] - study.truth[j]) < r) for r in reaches}
    return [(f"{NAMES[j]} within {r}", *mean(THEIRS * flags)) for r, flags in near.items()]


def _rows(number, note, row, method, cells, replications):
    figures = grid(getattr(printed, f"WANG_{number.replace('.', '_')}"))[row]
    for figure, (label, *ours) in zip(figures, cells, strict=True):
        table = f"Wang {number}{note}"
        yield compare(table, f"{method}: {label}", figure, *ours, replications, THEIRS)


def logit(replications=THEIRS, firsts=FAMILIES, rows=range(5)):
    for first in firsts:
        for row in rows:
            method = FAMILIES[first](CRITERIA[row]) if row < 4 else None
            name, habit = (*CRITERIA, "MLE")[row], HABITS.get((f"7.{first}", row))
            for note, study in _studies("logit", [-6.5, 0.02], method, habit, replications):
                tables = [
                    _measures(study, (0, "mean"), (1, "mean")),
                    _measures(study, (0, "median"), (1, "median")),
                    _measures(study, *[(j, name) for j in (0, 1) for name in ("q1", "q3", "sd")]),
                    _counts(study, 0, 0.5, 1.5, 2.5),
                    _counts(study, 1, 0.005, 0.01, 0.015),
                ]
                for number, cells in enumerate(tables, first):
                    yield from _rows(f"7.{number}", note, row, name, cells, replications)


def probit(replications=THEIRS, variants=((4, "observed"), (6, "pairs"))):
    for number, lines in variants:
        for row, (name, method) in enumerate([(lines, jm.LinearProbit(lines)), ("MLE", None)]):
            habit = HABITS.get((f"8.{number}", row))
            for note, study in _studies("probit", [-3.2, 0.01], method, habit, replications):
                centres = _measures(study, *[(j, m) for j in (0, 1) for m in ("mean", "median")])
                near = _counts(study, 0, 0.4, 0.8, 1.2) + _counts(study, 1, 0.003, 0.006, 0.009)
                yield from _rows(f"8.{number}", note, row, name, centres, replications)
                yield from _rows(f"8.{number + 1}", note, row, name, near, replications)
