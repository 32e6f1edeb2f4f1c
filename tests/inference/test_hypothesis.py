import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import jaxmle as jm
from tests.cases import *

GROUPED = jm.Data(TABLE.s, TABLE_X, trials=TABLE.m)


def statistics(tests):
    return [test.statistic for test in tests]


def test_iran_with_p_values_far_in_the_tail():
    tests = jm.hypothesis_test(jm.Donner(), IRAN, [[0, 1]])
    printed(statistics(tests), "158.7133 154.9320 178.7431", units=1)  # recomputed
    for test in tests:
        assert test.df == 1
        close(test.pvalue, float(mp.erfc(mp.sqrt(test.statistic / 2))), 1e-9)
    assert "likelihood ratio" in str(tests)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_redundant_rows_match_rs_anova(link):
    C = [[0, 1, 0], [0, 2, 0], [0, 0, 0], [0, 1, 1e-6], [0, 0, 1]]
    tests, expected = jm.hypothesis_test(jm.Binomial(link), GROUPED, C), R["inference"][link]
    fit = jm.fit(jm.Binomial(link), GROUPED)
    wald = fit.params[1:] @ np.linalg.solve(fit.cov[1:, 1:], fit.params[1:])
    close(statistics(tests), [expected["lr"], wald, expected["score"]])
    close(tests.lr.pvalue, stats.chi2.sf(expected["lr"], 2), 1e-5)
    assert tests.score.df == 2


def test_a_constraint_equals_an_offset():
    fit = jm.fit(jm.Binomial(), GROUPED, constraint=([[0, 1, -1]], [0.5]))
    reduced = jm.Data(TABLE.s, design(TABLE.x + TABLE.z), trials=TABLE.m, offset=0.5 * TABLE.x)
    expected = jm.fit(jm.Binomial(), reduced)
    close(fit.params, expected.params[[0, 1, 1]] + [0, 0.5, 0])
    close([*fit.stderr, fit.loglik, fit.rank], [*expected.stderr[[0, 1, 1]], expected.loglik, 2])


@pytest.mark.parametrize("method", [jm.QLB(), jm.MM()], ids=repr)
@pytest.mark.thorough
def test_mm_methods_honour_a_constraint(method):
    fit = jm.fit(jm.Donner(), IRAN, constraint=[0, 1], method=method)
    _, one, both = IRAN.y.sum(axis=0) / IRAN.y.sum()
    p = both + one / 2  # two parameters fit the pooled table exactly
    close(fit.params, [np.log(p / (1 - p)), 0, 1 - one / (2 * p * (1 - p))], atol=1e-7)


def test_a_null_on_a_bound_gives_pearsons_statistic():
    table = np.array([30, 20, 12.0])
    p = (table[2] + table[1] / 2) / table.sum()
    expected = table.sum() * stats.binom.pmf([0, 1, 2], 2, p)
    tests = jm.hypothesis_test(jm.Donner(), jm.Data([table]), [0, 1])
    close(tests.score.statistic, stats.chisquare(table, expected).statistic)
    close(tests.lr.statistic, 2 * table @ np.log(table / expected))


def test_weibull_against_the_exponential():
    t = TABLE.time[TABLE.event == 1]
    tests, fit = (
        jm.hypothesis_test(jm.Weibull(), jm.Data(t), [0, 1], 1),
        jm.fit(jm.Weibull(), jm.Data(t)),
    )

    def exact(p):
        return stats.weibull_min.logpdf(t, p[1], scale=p[0]).sum()

    null = np.array([t.mean(), 1])
    terrells = differences(exact, null) @ (fit.params - null)
    lr, wald = 2 * (exact(fit.params) - exact(null)), ((fit.params[1] - 1) / fit.stderr[1]) ** 2
    close(statistics(tests), [lr, wald, terrells], 1e-5)


def test_a_linear_model_gives_the_classical_forms():
    line = jm.Nonlinear(lambda p, x: p["a"] + p["b"] * x)
    data, start = jm.Data(TABLE.time, TABLE.x), {"a": 0.0, "b": 0.0}
    share = np.corrcoef(TABLE.x, TABLE.time)[0, 1] ** 2
    expected = [-120 * np.log1p(-share), 118 * share / (1 - share), 120 * share]
    close(statistics(jm.hypothesis_test(line, data, [0, 1], start=start)), expected)


def test_a_table_of_classes_gives_the_chi_square_test_in_a_batch(x64):
    tables = np.random.default_rng(0).integers(3, 30, (3, 2, 3)).astype(float)

    def test(table):
        return jm.hypothesis_test(
            jm.Multinomial(3), jm.Data(table, design([0, 1])), np.eye(4)[1::2]
        )

    tests = jax.jit(jax.vmap(test))(tables)
    close(tests.score.pvalue, [stats.chi2_contingency(table).pvalue for table in tables])


def test_units_do_not_matter():
    year = 2010 + BASE_X
    far, near = (jm.Data(BASE_Y, design(x, x**2, x**3)) for x in (year, BASE_X))
    a, b = (jm.hypothesis_test(jm.Binomial(), data, np.eye(4)[1:]) for data in (far, near))
    close(statistics(a), statistics(b), 1e-5)


def test_under_separation_only_the_score_test_remains():
    with pytest.warns(jm.FitWarning, match="separation"):
        tests = jm.hypothesis_test(jm.Binomial(), SEPARATED, [0, 1])
    assert np.isnan([tests.lr.pvalue, tests.wald.pvalue]).all()
    close(tests.score.statistic, 12 * np.corrcoef(BASE_X, SEPARATED.y)[0, 1] ** 2)


def test_bad_hypotheses_are_named():
    for C, d, message in [
        ([0, 1, 0], 0, "2 columns"),
        ([0, 0], 0, "restricts nothing"),
        ([0, 0], 1, "contradict"),
    ]:
        with pytest.raises(ValueError, match=message):
            jm.hypothesis_test(jm.Binomial(), BASE, C, d)


def test_delta_on_a_weibull_survival_probability():
    fit = jm.fit(jm.Weibull(), jm.Data(TABLE.time, event=TABLE.event))
    survival = jm.delta(lambda p: jnp.exp(-((jnp.array([1.0, 3.0]) / p[0]) ** p[1])), fit)

    def exact(p):
        return stats.weibull_min.sf([1, 3], p[1], scale=p[0])

    slopes = differences(exact, fit.params)
    close(survival, [exact(fit.params), np.sqrt(np.diag(slopes @ fit.cov @ slopes.T))])


def test_delta_needs_only_the_variances_that_it_uses():
    fit = jm.fit(jm.Donner(), jm.Data([[10, 0, 5], [4, 0, 9]], design([0, 1])))
    close(jm.delta(lambda p: 2 * p[0], fit).stderr, 2 * np.sqrt(1 / 10 + 1 / 5))
    assert np.isnan(jm.delta(lambda p: p[2], fit).stderr)
