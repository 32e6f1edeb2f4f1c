import numpy as np
import pytest
from scipy import integrate, stats

import jaxmle as jm
from tests.cases import *

WEIBULL, LOGISTIC = jm.Weibull(), jm.LogisticDistribution()
SAMPLE = np.random.default_rng(0).weibull(1.5, 15) * 3


def test_weibull_matches_survreg():
    data = jm.Data(TABLE.time, TABLE_X, event=TABLE.event)
    agrees_with_r(jm.fit(WEIBULL, data), R["weibull"])
    fit, alone = jm.fit(WEIBULL, data.replace(X=None)), R["weibull_alone"]
    close([np.log(fit.params[0]), fit.params[1]], alone["params"])
    close(fit.stderr / [fit.params[0], 1], alone["stderr"])
    close(fit.loglik, alone["loglik"])


@pytest.mark.parametrize("unit", [1, 1e-12, 1e12])
def test_a_narrow_weibull_in_any_units(unit):
    fit = jm.fit(WEIBULL, jm.Data(np.array([9990, 9995, 10000, 10002, 10006]) * unit))
    printed(fit.params / [unit, 1], "10001.2912 2130.2101", units=1)  # survreg


@pytest.mark.parametrize("seed", range(40))
def test_censored_weibull_samples_solve_the_profile_equation(seed):
    rng = np.random.default_rng(seed)
    t = rng.weibull(10 ** rng.uniform(-0.8, 1.5), 12) * 10 ** rng.uniform(-5, 5)
    event = (rng.random(12) < rng.random()) | (t == t.min())
    scale, shape = jm.fit(WEIBULL, jm.Data(t, event=event)).params
    power, logs = (t / scale) ** shape, np.log(t / scale)
    close([power.sum(), shape * (power @ logs - logs @ event)], event.sum())


@pytest.mark.parametrize(
    ("y", "X", "event"),
    [
        ([400, 650, 700, 900], None, [0, 0, 0, 1]),
        ([400, 650, 700, 900], None, [0, 0, 0, 0]),
        ([5, 5, 5], None, [1, 1, 1]),
        ([400, 650, 700, 900], design([0, 1, 0, 1]), [0, 0, 1, 1]),
        ([1, 2, 4, 8], design([0, 1, 2, 3]), [1, 1, 1, 1]),
        ([4, 6, 7, 9, 3], design([0, 0, 0, 1, 1]), [1, 1, 1, 0, 0]),
    ],
)
def test_a_weibull_with_no_maximum_says_so(y, X, event):
    with pytest.warns(jm.FitWarning, match="UNBOUNDED"):
        jm.fit(WEIBULL, jm.Data(y, X, event=event))


def test_bad_times_are_named():
    for y, event, message in [
        ([1, 2], [1, 2], "event must be 1 .* has 2 in row 1"),
        ([1, -3], 1, "positive time, but has -3"),
        ([np.inf, 1], 1, "finite, but has inf"),
    ]:
        with pytest.raises(jm.DataError, match=message):
            jm.fit(WEIBULL, jm.Data(y, event=event))


def test_logistic_matches_scipy():
    fit = jm.fit(LOGISTIC, jm.Data(SAMPLE))
    close(fit.params, stats.logistic.fit(SAMPLE))
    close(fit.loglik, stats.logistic.logpdf(SAMPLE, *fit.params).sum())
    scores = lambda z: np.tanh(z / 2), lambda z: z * np.tanh(z / 2) - 1
    moments = [
        integrate.quad(lambda z, s=s: s(z) ** 2 * stats.logistic.pdf(z), -60, 60)[0] for s in scores
    ]
    close(fit.stderr, fit.params[1] / np.sqrt(15 * np.array(moments)))


def test_logistic_far_from_zero_and_with_no_spread():
    fit = jm.fit(LOGISTIC, jm.Data(1e9 + np.array([-3, -1, 0, 0.5, 2, 6])))
    close(fit.params - [1e9, 0], [0.4825842, 1.5681479])
    with pytest.warns(jm.FitWarning, match="UNBOUNDED"):
        jm.fit(LOGISTIC, jm.Data([0.1, 0.1, 0.1]))


def test_the_closed_forms_match_numpy_and_are_the_default_starts():
    copies = np.arange(15) % 3
    data, ordered = jm.Data(SAMPLE, weights=copies), np.sort(np.repeat(SAMPLE, copies))
    u = (np.arange(15) + 0.5) / 15

    def estimate(model, method):
        fit = jm.fit(model, data, method=method)
        assert fit.converged
        assert np.isnan(fit.stderr).all()
        return fit.params

    slope, intercept = np.polyfit(np.log(ordered), np.log(-np.log1p(-u)), 1)
    plot = np.exp(-intercept / slope), slope
    close(estimate(WEIBULL, jm.ProbabilityPlot()), plot)
    close(
        estimate(LOGISTIC, jm.ProbabilityPlot()), np.polyfit(np.log(u / (1 - u)), ordered, 1)[::-1]
    )
    moments = np.array([ordered.mean(), np.sqrt(3) * ordered.std() / np.pi])
    close(estimate(LOGISTIC, jm.Moments(ddof=1)), moments * [1, np.sqrt(15 / 14)])
    location, scale = stats.gumbel_l.fit(np.log(ordered), method="MM")
    close(estimate(WEIBULL, jm.Moments()), [np.exp(location), 1 / scale], 1e-3)
    close(jm.fit(WEIBULL, jm.Data(ordered), history=True).history.params[0], plot)
    close(jm.fit(LOGISTIC, jm.Data(ordered), history=True).history.params[0], moments)


def test_a_censored_plot_uses_kaplan_meier():
    data = jm.Data([1, 2, 3, 4], event=[1, 0, 1, 1])
    survival = np.array([7 / 8, 9 / 16, 3 / 16])  # midway down the steps to 3/4, 3/8 and 0
    slope, _ = np.polyfit(np.log([1, 3, 4]), np.log(-np.log(survival)), 1)
    close(jm.fit(WEIBULL, data, method=jm.ProbabilityPlot()).params[1], slope)
    with pytest.raises(jm.DataError, match="no censoring"):
        jm.fit(WEIBULL, data, method=jm.Moments())
