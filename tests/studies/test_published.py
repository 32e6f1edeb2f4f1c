"""Smaller runs of `python -m benchmarks.published`."""

import numpy as np
import pytest

from benchmarks.published import al_sarraf, lin, logistic, wang

RUNS = {
    "method 1": lambda: wang.logit(5000, firsts=[8], rows=[0, 4]),
    "method 2": lambda: wang.logit(5000, firsts=[15], rows=[0]),
    "linear probit": lambda: wang.probit(3000, [(6, "pairs")]),
    "donner estimates": lambda: lin.estimates(1500, tables=[1], cells=[0, 6]),
    "donner sizes": lambda: lin.tests(1500, cases=[0], cells=[3]),
    "al-sarraf": lambda: al_sarraf.variances(2000, cells=[12, 13, 14]),
    "logistic": lambda: logistic.table(10_000, sizes=[10]),
}


@pytest.mark.parametrize("run", RUNS)
@pytest.mark.thorough
def test_figures_match_within_monte_carlo_error(run):
    rows = [row for row in RUNS[run]() if "by design" not in row.table]
    assert len(rows) >= 3
    assert [row for row in rows if abs(row.distance) > 3.5] == []


@pytest.mark.thorough
def test_the_thesis_differs_from_jaxmle_by_its_habits():
    probit = list(wang.probit(4000, [(4, "observed")]))
    rows = [*probit, *wang.logit(4000, firsts=[8], rows=[2])]
    habitual = [row for row in rows if "as the thesis" in row.table]
    assert len(habitual) == 26
    assert [row for row in habitual if abs(row.distance) > 3.5] == []
    assert max(abs(row.distance) for row in probit) > 6


@pytest.mark.thorough
def test_in_small_groups_the_mle_has_the_largest_variance():
    _, _, fits = al_sarraf.estimates(0, 2000)
    assert np.all(
        fits["ML"].var(axis=0) > np.maximum(fits["MCS"].var(axis=0), fits["WLS"].var(axis=0))
    )
