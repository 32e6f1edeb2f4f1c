"""The logistic distribution's table in "Iterative Methods for Parameter Estimation"."""

import numpy as np

import jaxmle as jm
from benchmarks.published import printed
from benchmarks.published.comparison import compare, grid, mean, measure

THEIRS = 100_000
SIZES = (10, 20, 40, 100)
METHODS = {
    "moments": jm.Moments(ddof=1),
    "plot": jm.ProbabilityPlot(),
    "expected": None,
    "observed": {"cov": "observed"},
}


def table(replications=THEIRS, sizes=SIZES):
    figures = np.reshape([cell for row in grid(printed.LOGISTIC) for cell in row], (4, -1))
    for size in sizes:
        study = jm.simulate(
            size,
            jm.LogisticDistribution(),
            [0, 1],
            size,
            replications=replications,
            methods=METHODS,
        )
        if not all(fit.converged.all() for fit in study.fits.values()):
            raise AssertionError(f"no fit should fail: {study}")
        rows, cells = study.summary().estimates, []
        for (method, name), row in list(rows.items())[:6]:
            cells += [(f"{method} {name} {what}", *measure(row, what)) for what in ("mean", "mse")]
        for kind in ("expected", "observed"):
            fit = study.fits[kind]
            cells += [
                (f"{kind} {n} variance", *mean(fit.stderr[:, j] ** 2))
                for j, n in enumerate(fit.names)
            ]
            cells += [
                (f"{kind} {n} coverage", *measure(rows[kind, n], "coverage")) for n in fit.names
            ]
        for figure, (label, *ours) in zip(figures[SIZES.index(size)], cells, strict=True):
            if figure != "-":
                yield compare("Logistic", f"n {size}: {label}", figure, *ours, replications, THEIRS)
