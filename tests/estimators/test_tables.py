"""Wang's tables for Cornfield's data, to the printed digits."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxmle as jm
from tests import cases
from tests.cases import *
from tests.estimators import wang
from tests.estimators.test_pairs import greedy_by_hand

LOGIT, PROBIT = jm.Binomial(), jm.Binomial("probit")
KINDS = ["I", "II", "III", "IV"]
RECOMPUTED = {
    "41.99": "41.998",
    "-6.55770": "-6.5576947",
    "-5.70670": "-5.7066947",
    "6.28": "6.2865",
    "0.12601": "0.126017",
    "0.15920": "0.159195",
    "0.07965": "0.079645",
    "0.11687": "0.116865",
    "8.07": "8.0752",
}


def printed(actual, text):
    """As printed, but for the few figures whose last digit `test_digits_that_are_off` corrects."""
    cases.printed(actual, " ".join(RECOMPUTED.get(figure, figure) for figure in text.split()))


def test_digits_that_are_off():
    """Recomputed in NumPy from the thesis's equations."""
    (_, z), y, n = CORNFIELD.X.T, CORNFIELD.y, CORNFIELD.trials
    X, shares = CORNFIELD.X, y / n
    second = np.linalg.solve(X[[3, 7]], special.logit(shares[[3, 7]]))
    figures = [(shares - special.expit(X @ second)) ** 2 @ (1 + z**2)]
    figures += [greedy_by_hand(CORNFIELD, 9)[-1, 1], greedy_by_hand(CORNFIELD, 5, 1 / n)[-1, 1]]

    def linear_probit(pair):
        def curves(t):
            return stats.norm.pdf(t) / special.ndtr(-t) / [special.ndtr(t), np.ones(8)]

        t = special.ndtri(shares)
        t = t if pair is None else X @ np.linalg.solve(X[pair], t[pair])
        (g1, g0), (d2, d0) = (np.polyfit(t, curve, 1) for curve in curves(t))
        t = X @ np.linalg.solve(X.T * (d2 * n - g1 * y) @ X, (g0 * y - d0 * n) @ X)
        deviance = 2 * (
            stats.binom.logpmf(y, n, shares) - stats.binom.logpmf(y, n, special.ndtr(t))
        )
        return deviance.sum(), *np.abs(curves(t) - [g0 + g1 * t, d0 + d2 * t]).sum(axis=1)

    for pair, column in [
        (None, 0),
        ([0, 2], 2),
        ([0, 3], 1),
        ([1, 7], 2),
        ([3, 7], 1),
        ([6, 7], 0),
    ]:
        figures.append(linear_probit(pair)[column])
    cases.printed(figures, " ".join(RECOMPUTED.values()))


def measures(params, count=7):
    criteria = [jm.criterion(LOGIT, params, CORNFIELD, kind) for kind in KINDS]
    return [*params, *criteria, -2 * jm.loglik(LOGIT, params, CORNFIELD)][:count]


@pytest.mark.parametrize(
    ("model", "quantile", "rows", "best", "slack"),
    [
        (LOGIT, special.logit, wang.TABLE_5_1, [4, 7], [5e-7, 5e-10]),
        # Table 9.1's iterations stopped short of the exact lines, which SciPy recomputes.
        (PROBIT, special.ndtri, wang.TABLE_9_1, [3, 4], [1.4e-5, 1.1e-7]),
    ],
)
def test_all_pairs(model, quantile, rows, best, slack):
    table = jm.pair_table(model, CORNFIELD)
    for groups, params, counts, row in zip(*table[:3], rows, strict=True):
        exact = quantile((CORNFIELD.y / CORNFIELD.trials)[groups])
        close(params, np.linalg.solve(CORNFIELD.X[groups], exact), 1e-11)
        printed([*groups + 1, counts], " ".join(np.array(row.split())[[0, 1, 4]]))
        close((params - np.array(row.split()[2:4], float)) / slack, 0, atol=1)
    fit = jm.fit(model, CORNFIELD, method=jm.PGSC())
    close(fit.params, table.params[(table.groups + 1).tolist().index(best)], 1e-12)
    assert np.isnan(fit.stderr).all()


@pytest.mark.parametrize("number", range(4))
@pytest.mark.thorough
def test_method_1(number):
    kind, rows = KINDS[number], getattr(wang, f"TABLE_7_{number + 1}")
    fit = jm.fit(LOGIT, CORNFIELD, method=jm.GreedyPairs(kind), history=True)
    assert fit.status == (jm.Status.CYCLED if kind == "III" else jm.Status.CONVERGED)
    for step, row in enumerate(rows):
        params = fit.history.params[min(step, fit.steps)]
        printed([jm.criterion(LOGIT, params, CORNFIELD, kind), *params], row)
    printed(measures(fit.params, 6), wang.TABLE_7_5[number])


@pytest.mark.parametrize(
    ("start", "rows"), [([0, 0], wang.TABLE_7_6), (None, wang.TABLE_7_7)], ids=["7.6", "7.7"]
)
def test_plain_scoring(start, rows):
    start = start or [-6.421191, 0.02836856]
    method = jm.FisherScoring(safeguard=False)
    fit = jm.fit(LOGIT, CORNFIELD, method=method, start=start, history=True)
    for step, row in enumerate(rows):
        printed(measures(fit.history.params[min(step, fit.steps)]), row)
    printed(measures(fit.params, 6), wang.TABLE_7_5[4])


@pytest.mark.parametrize(
    ("denominator", "rows"), [("current", wang.TABLE_7_13), ("pair", wang.TABLE_7_14)]
)
@pytest.mark.thorough
def test_method_2(denominator, rows):
    for kind, row in zip(KINDS, rows, strict=True):
        printed(
            measures(jm.fit(LOGIT, CORNFIELD, method=jm.PooledPairs(kind, denominator)).params), row
        )


@pytest.mark.thorough
def test_table_8_1():
    def row(params, lines=None):
        kinds = [
            jm.criterion(PROBIT, params, CORNFIELD, k) for k in ("counts", "deviance", "pearson")
        ]
        figures = [*params, kinds[0], -2 * jm.loglik(PROBIT, params, CORNFIELD), *kinds[1:]]
        if lines is None:
            return figures
        t, (g0, g1, d0, _, d2) = CORNFIELD.X @ params, lines
        b = stats.norm.pdf(t) / special.ndtr(-t)
        return [
            *figures,
            np.abs(b / special.ndtr(t) - g0 + g1 * t).sum(),
            np.abs(b - d0 - d2 * t).sum(),
        ]

    rows = [
        row(jm.fit(PROBIT, CORNFIELD, method=m).params) for m in (None, None, jm.MinChiSquare())
    ]
    for method in (jm.LinearProbit(), jm.LinearProbit("observed")):
        rows.append(
            row(jm.fit(PROBIT, CORNFIELD, method=method).params, jm.probit_lines(CORNFIELD, method))
        )
    table = jm.pair_table(PROBIT, CORNFIELD, jm.LinearProbit("pairs"))
    rows += [row(table.params[i], np.array(table.lines)[:, i]) for i in range(1, 28)]
    for figures, text in zip(rows, wang.TABLE_8_1, strict=True):
        printed(figures, text.partition(" ")[2])
    printed(jm.fit(PROBIT, CORNFIELD, method=jm.LinearProbit("pairs")).params, "-3.11237 0.011427")
    printed(jm.probit_lines(CORNFIELD), "1.5957691 0.4163471 0.7978846 0.7876655 0.3713183")


@jax.disable_jit()  # quicker than a program for each pair of knots
@pytest.mark.thorough
def test_table_8_2():
    for row in wang.TABLE_8_2:
        right, left, estimate = row.split(" ", 2)
        method = jm.LinearProbit(knots=(float(right), float(left)))
        printed(jm.fit(PROBIT, CORNFIELD, method=method).params, estimate)


@pytest.mark.parametrize("method", [jm.FisherScoring(), jm.GSC()], ids=repr)
@pytest.mark.thorough
def test_a_paired_start_saves_steps(method):
    cold, warm = (
        jm.fit(LOGIT, CORNFIELD, method=method, start=s, history=True) for s in ([0, 0], jm.PGSC())
    )
    assert warm.steps < cold.steps
    same_optimum(warm, cold)
