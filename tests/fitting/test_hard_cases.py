"""Inputs on which other libraries go wrong. The expected values are R's or are exact."""

import jax
import numpy as np
import pytest

import jaxmle as jm
from tests.cases import *

LOGIT = jm.Binomial()
YEAR = 2010 + BASE_X


def with_outlier(x):
    return jm.Data([*BASE_Y, x > 0], design([*BASE_X, x]))


def test_base():
    fit = jm.fit(LOGIT, BASE)
    close([*fit.params, *fit.stderr, fit.loglik], [*BASE_LOGIT, 1.5439292, 0.2147502, BASE_LOGLIK])


def test_a_probit_row_far_in_the_wrong_tail_keeps_its_pull():
    data = jm.Data([1000, 9000, 0], design([-1, 1, 30]), trials=[10000, 10000, 1])
    printed(jm.fit(jm.Binomial("probit"), data).params, "-0.004524 1.139087", units=1)


@pytest.mark.parametrize("link", LINKS)
def test_an_outlier_on_the_right_side_changes_nothing(link):
    expected = jm.fit(jm.Binomial(link), BASE)
    for x in (-5000, 5000, -1e6, 1e9, -1e12):
        fit = jm.fit(jm.Binomial(link), with_outlier(x))
        close([fit.params, fit.stderr], [expected.params, expected.stderr])


def test_an_outlier_is_not_called_separation_under_jit(x64):
    fit = jax.jit(lambda data: jm.fit(LOGIT, data))
    for x in (-5000, 1e6):
        close(fit(with_outlier(x)).params, BASE_LOGIT)
        assert fit(with_outlier(x)).status == 0


def test_a_large_offset_moves_only_the_intercept():
    fit = jm.fit(jm.Binomial("cloglog"), jm.Data(BASE_Y, BASE.X, offset=40))
    printed(fit.params, "-41.96257 0.232855")


@pytest.mark.parametrize(("origin", "unit"), [(1.7e9, 60), (0, 1e-10), (0, 1e150), (1.7e12, 1)])
def test_units_do_not_matter(origin, unit):
    fit = jm.fit(LOGIT, jm.Data(BASE_Y, design(origin + unit * BASE_X)))
    close([fit.loglik, fit.params[1] * unit], [BASE_LOGLIK, BASE_LOGIT[1]])
    close(fit.stderr[1] * unit, 0.2147502)


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
def test_a_cubic_in_calendar_years(order):
    X = design(YEAR, YEAR**2, YEAR**3)[:, order]
    printed(jm.fit(LOGIT, jm.Data(BASE_Y, X)).loglik, "-6.5919947")


def test_no_false_convergence():
    x = np.repeat([0, 0, 150, -1, -1], [1, 119, 1, 11, 4])
    y = np.repeat([1, 0, 0, 1, 0], [1, 119, 1, 11, 4])
    printed(jm.fit(LOGIT, jm.Data(y, design(x))).params, "-4.779124 -5.790724", units=1)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("method", [jm.Newton(), jm.FisherScoring(), jm.GSC()], ids=repr)
def test_separation_is_never_success(link, method):
    with pytest.warns(jm.FitWarning, match=" complete separation by column 1 of X.*Firth"):
        fit = jm.fit(jm.Binomial(link), SEPARATED, method=method)
    assert fit.status == jm.Status.UNBOUNDED
    assert np.isnan(fit.stderr).all()


def test_quasi_separation_names_the_dummy_alone():
    with pytest.warns(jm.FitWarning, match="quasi-complete separation by column 2 of X;"):
        jm.fit(LOGIT, jm.Data(BASE_Y, design(BASE_X, np.isin(BASE_X, [9, 11]))))


def test_two_mixed_groups_are_not_separation():
    fit = jm.fit(LOGIT, jm.Data([3, 8], design([0, 1]), trials=[10, 12]))
    close(fit.params, [-0.8472979, 1.540445])


@pytest.mark.parametrize("column", [2 * BASE_X + 1, 0 * BASE_X, 0.1 * BASE_X + 1e9, 0 * BASE_X + 3])
def test_a_dependent_column_is_named(column):
    with pytest.warns(jm.FitWarning, match="SINGULAR: column 2 of X"):
        assert jm.fit(LOGIT, jm.Data(BASE_Y, design(BASE_X, column))).status == jm.Status.SINGULAR


@pytest.mark.parametrize("unit", [1, 1e-14, 1e12])
def test_weights_are_frequencies(unit):
    fit = jm.fit(LOGIT, jm.Data(BASE_Y, BASE.X, weights=np.array([1, 2, 3] * 4) * unit))
    close([fit.params, fit.stderr * unit**0.5], [[-1.5320879, 0.3603606], [1.072158, 0.1695383]])


def test_a_row_with_no_trials_is_no_row():
    fit = jm.fit(LOGIT, jm.Data([1, 4, 0, 8], design([1, 2, 3, 4]), trials=[10, 10, 0, 10]))
    close(fit.params, [-2.8952307, 1.1055376])


def test_a_row_with_no_weight_may_hold_anything(x64):
    data = jm.Data([np.nan, *BASE_Y], design([np.inf, *BASE_X]), weights=[0] + [1] * 12)
    for fit in (jm.fit(LOGIT, data), jax.jit(lambda data: jm.fit(LOGIT, data))(data)):
        close([*fit.params, fit.loglik], [*BASE_LOGIT, BASE_LOGLIK])
    close(jm.loglik(LOGIT, BASE_LOGIT, data), BASE_LOGLIK)
