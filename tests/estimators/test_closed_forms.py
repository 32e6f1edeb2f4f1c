import numpy as np
import pytest
from scipy import optimize, special

import jaxmle as jm
from tests.cases import *

LOGIT, PROBIT = jm.Binomial(), jm.Binomial("probit")
DATA = random_binomial(1, columns=3).replace(offset=np.linspace(-0.2, 0.2, 9))
DATA.y[:2] = 0, DATA.trials[1]


@pytest.mark.parametrize("lines", ["fixed", "observed"])
def test_linear_probit_solves_its_equations_on_both_sides(lines):
    method = jm.LinearProbit(lines)
    t = DATA.X @ jm.fit(PROBIT, DATA, method=method).params + DATA.offset
    g0, g1, d0, d1, d2 = jm.probit_lines(DATA, method)
    above = DATA.y / DATA.trials > 0.5
    assert 1 < above.sum() < 8
    a, b = g0 + g1 * np.where(above, t, -t), d0 + np.where(above, d1, d2) * t
    close((DATA.y * a - DATA.trials * b) @ DATA.X, 0, atol=1e-10)


@pytest.mark.parametrize("lines", ["fixed", "observed"])
def test_swapping_successes_and_failures_changes_the_sign(lines):
    def estimate(y):
        return jm.fit(PROBIT, CORNFIELD.replace(y=y), method=jm.LinearProbit(lines)).params

    close(estimate(CORNFIELD.trials - CORNFIELD.y), -estimate(CORNFIELD.y))


def test_the_linearised_mean():
    n, X, truth = CORNFIELD.trials, CORNFIELD.X, np.array([-3.2, 0.01])
    g0, g1, d0, _, d2 = jm.probit_lines(CORNFIELD)

    def estimate(shares):  # Wang's equation 8.17
        return np.linalg.solve(X.T * n * (g1 * shares + d2) @ X, n * (g0 * shares - d0) @ X)

    result = jm.linearised_mean(truth, CORNFIELD.replace(y=None))
    slopes = differences(estimate, np.zeros(8))
    close(result.constant, [-d0 / d2, 0], atol=1e-12)
    close(result.slopes, slopes)
    close(result.mean, result.constant + slopes @ special.ndtr(X @ truth))


def test_minimum_chi_square_matches_scipy():
    def residuals(b):
        p = special.ndtr(DATA.X @ b + DATA.offset)
        return (DATA.y - DATA.trials * p) / np.sqrt(DATA.trials * p * (1 - p))

    fit = jm.fit(PROBIT, DATA, method=jm.MinChiSquare())
    close(fit.params, optimize.least_squares(residuals, np.zeros(3), ftol=1e-15).x, atol=1e-6)
    close(fit.cov, np.linalg.inv(jm.information(PROBIT, fit.params, DATA)))
    close(fit.loglik, jm.loglik(PROBIT, fit.params, DATA))


@pytest.mark.parametrize(("correction", "rows"), [(0.0, slice(2, None)), (0.5, slice(None))])
def test_empirical_logit_is_weighted_least_squares(correction, rows):
    up, down = DATA.y[rows] + correction, (DATA.trials - DATA.y)[rows] + correction
    root = 1 / np.sqrt(1 / up + 1 / down)
    logits = np.log(up / down) - DATA.offset[rows]
    fit = jm.fit(LOGIT, DATA, method=jm.EmpiricalLogit(correction))
    close(fit.params, np.linalg.lstsq(DATA.X[rows] * root[:, None], logits * root)[0])
