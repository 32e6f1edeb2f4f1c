import numpy as np
import pytest
from scipy import special, stats

import jaxmle as jm
from tests.cases import *

DONNER = jm.Donner()
METHODS = [jm.Newton(), jm.FisherScoring(), jm.MM(), jm.QLB(), jm.Squarem(jm.QLB(fast=False))]


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.thorough
def test_iran_matches_vgam(method):
    fit = jm.fit(DONNER, IRAN, method=method, start=[0, 0, 0.5], history=True)
    printed([*fit.params, fit.loglik], IRAN_MLE + " -767.4732", units=1)
    printed(fit.stderr, "0.506746 0.007308 0.040689", units=1)
    climbs(fit)
    assert np.all((fit.history.params[:, 2] >= 0) & (fit.history.params[:, 2] <= 1))


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_rho_may_end_on_either_bound(method):
    def fit(table):
        data = jm.Data(table, design([0, 1]))
        return jm.fit(DONNER, data, method=method, start=[0, 0, 0.5], history=True)

    # At either bound the model is binomial, and two groups are fitted exactly.
    for table, rho, odds in [
        ([[10, 0, 5], [4, 0, 9]], 1, [5 / 10, 9 / 4]),
        ([[2, 20, 1], [1, 20, 3]], 0, [22 / 24, 26 / 22]),
    ]:
        result = fit(table)
        assert (result.status, result.params[2]) == (jm.Status.BOUNDARY, rho)
        close(result.params[:2], np.log([odds[0], odds[1] / odds[0]]), atol=1e-6)
        assert np.isnan(result.stderr).tolist() == [False, False, True]


def test_one_probability_a_group_gives_lins_table_5():
    fit = jm.fit(DONNER, IRAN.replace(X=np.eye(7)))
    shares = "0.01464 0.02617 0.02622 0.04490 0.07358 0.14461 0.17062"
    printed([*special.expit(fit.params[:7]), fit.params[7]], shares + " 0.270117", units=1)


@pytest.mark.parametrize("link", LINKS[:3])
def test_rows_match_vgam(link):
    agrees_with_r(jm.fit(jm.Donner(link), jm.Data(TABLE.eyes, TABLE_X)), R["donner"][link], 1e-5)


def test_the_cells_are_beta_binomial_or_bernoulli():
    p, rho = special.expit(0.4), 0.3
    size = 1 / rho - 1
    y, trials = np.array([0, 1, 2, 0, 1]), np.array([2, 2, 2, 1, 1])
    for row in range(5):
        expected = stats.betabinom.logpmf(y[row], trials[row], p * size, (1 - p) * size)
        data = jm.Data(y, trials=trials, weights=np.arange(5) == row)
        close(jm.loglik(DONNER, [0.4, rho], data), expected, 1e-12)
    assert jm.loglik(DONNER, [0.4, 1.1], data) == jm.loglik(DONNER, [0.4, -0.1], data) == -np.inf


def test_an_outlier_does_no_harm_at_rho_zero():
    table, x = [[2, 20, 1], [1, 20, 3], [0, 0, 1], [1, 0, 0]], [0, 1, 5000, -5000]
    close(jm.fit(DONNER, jm.Data(table, design(x))).params[1], np.log(26 * 24 / 22**2))


def test_single_organs_say_nothing_about_rho():
    with pytest.warns(jm.FitWarning, match="SINGULAR.* rho "):
        jm.fit(DONNER, jm.Data(BASE_Y, BASE.X, trials=1))


def test_bad_counts_are_named():
    for y, trials, message in [([3], 2, "0 to 2"), ([2], 1, "both are"), ([1], 3, "1 or 2")]:
        with pytest.raises(jm.DataError, match=message):
            jm.fit(DONNER, jm.Data(y, trials=trials))
