"""Al-Sarraf, Al-Athari and Kittani (2008), Tables 2 and 3: 1,000 replications.

Samples with a group at 0 or n are kept. The empirical logit gives such a group no weight.
"""

import itertools

import numpy as np

import jaxmle as jm
from benchmarks.problems import with_intercept
from benchmarks.published import printed
from benchmarks.published.comparison import compare, grid, mean

THEIRS = 1000
MODEL = jm.Binomial()
METHODS = {"ML": None, "MCS": jm.MinChiSquare(), "WLS": jm.EmpiricalLogit()}
TRUTHS = [(-2, 0.4), (-1, 0.5), (0.5, 0.5), (-2, 0.2), (-0.4, 0.2), (0.5, 0.2)]
CELLS = list(itertools.product([25, 50, 100], range(6)))


def estimates(cell, replications):
    """The design, the truth, and each method's estimates."""
    trials, configuration = CELLS[cell]
    truth = np.array(TRUTHS[configuration], float)
    design = jm.Data(None, with_intercept(np.arange(5 if configuration < 3 else 10)), trials=trials)
    study = jm.simulate(cell, MODEL, truth, design, replications=replications, methods=METHODS)
    return design, truth, {name: fit.params[fit.converged] for name, fit in study.fits.items()}


def variances(replications=20_000, cells=range(18)):
    tables = (
        np.reshape(grid(printed.AL_SARRAF_2), (2, 18, 4)),
        np.reshape(grid(printed.AL_SARRAF_3), (2, 18, 3)),
    )
    for cell in cells:
        design, truth, fits = estimates(cell, replications)
        formula = np.linalg.inv(jm.information(MODEL, truth, design))
        for j, unit in enumerate([1, 100]):
            label = f"n {CELLS[cell][0]}, configuration {CELLS[cell][1] + 1}: " + f"b{j}"
            yield compare(
                "Al-Sarraf 2, formula", label, tables[0][j, cell, 3], unit * formula[j, j], 0, 1, 1
            )
            for k, (name, params) in enumerate(fits.items()):
                values = params[:, j]
                for number, centre in [(2, values.mean()), (3, truth[j])]:
                    ours, figure = (
                        mean(unit * (values - centre) ** 2),
                        tables[number - 2][j, cell, k],
                    )
                    yield compare(
                        f"Al-Sarraf {number}", f"{label} {name}", figure, *ours, len(values), THEIRS
                    )
