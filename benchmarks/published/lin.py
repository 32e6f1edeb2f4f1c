"""Lin, Zhang, Tian and Ma (2018), Tables 1 to 4: Donner's model, 10,000 replications.

The source seems to draw one design a cell, and so does this. Figures that depend on that draw
go under tables of their own.
"""

import itertools

import numpy as np

import jaxmle as jm
from benchmarks.problems import lin_design
from benchmarks.published import printed
from benchmarks.published.comparison import compare, grid, measure

THEIRS = 10_000
CELLS = list(itertools.product([0.3, 0.5, 0.7], [100, 200, 400]))


def _summary(table, coefficients, cell, replications):
    (rho, people), size = CELLS[cell], len(coefficients)
    rng = np.random.default_rng([table, size, cell])
    design, seed = jm.Data(None, lin_design(rng, people, size)), rng.integers(2**31)
    equal = np.eye(size)[:-1] - np.eye(size)[1:]
    truth = [*coefficients, rho]
    return jm.simulate(
        seed, jm.Donner(), truth, design, replications=replications, hypothesis=equal
    ).summary()


def estimates(replications=THEIRS, tables=(1, 2), cells=range(9)):
    for table, cell in itertools.product(tables, cells):
        summary = _summary(table, [-1, 2] * table, cell, replications)
        measures = itertools.product(
            summary.estimates.items(), ["bias", "mse", "coverage", "width"]
        )
        for row, (((_, name), figures), what) in zip(
            grid(getattr(printed, f"LIN_{table}")), measures, strict=True
        ):
            part = "rho and coverage" if name == "rho" or what == "coverage" else "by design"
            label = "rho {}, n {}: ".format(*CELLS[cell]) + f"{name} {what}"
            yield compare(
                f"Lin {table}, {part}",
                label,
                row[cell],
                *measure(figures, what),
                replications,
                THEIRS,
            )


def tests(replications=THEIRS, cases=range(4), cells=range(9)):
    truths = [[0, 0], [0, 0, 0, 0], [-2, 2, -1, 1], [-1, 2, -1, 2]]
    for case, cell in itertools.product(cases, cells):
        table, name = ("Lin 3", printed.LIN_3) if case < 2 else ("Lin 4, by design", printed.LIN_4)
        rates = _summary(3 + case, truths[case], cell, replications).tests
        for figure, test in zip(grid(name)[cell][case % 2 * 3 :], rates, strict=False):
            label = "rho {}, n {}: ".format(*CELLS[cell]) + f"{truths[case]} {test}"
            yield compare(
                table, label, figure, *measure(rates[test], "rejected"), replications, THEIRS
            )
