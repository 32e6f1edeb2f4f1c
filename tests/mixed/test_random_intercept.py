"""Random intercepts, against lme4 and clmm (see `families.R`)."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxmle as jm
from jaxmle.inference.rowwise import row_values
from jaxmle.likelihood import per_row
from jaxmle.mixed import integrated
from jaxmle.results.averaging import Averaged
from tests import users
from tests.cases import *

MIXED = EXAMPLES["mixed"]
HERDS = "incidence ~ C(period) + (1 | herd)"


@pytest.fixture(scope="module")
def herds():
    return jm.regress(HERDS, example("lme4", "cbpp"), trials="size")


def test_cbpp_matches_glmer(herds):
    expected = MIXED["binomial"]
    printed(herds.params, "-1.39922 -0.99141 -1.12781 -1.57948 0.64752", units=2)
    close(herds.params, [*expected["params"], expected["sd"]], 1e-5)
    close(herds.stderr[:4], expected["stderr"], 1e-4)
    close(herds.random_effects().T, [expected["modes"], expected["mode_stderr"]], 1e-4)
    assert "15 groups of herd, with sd 0.6475" in str(herds)
    lower, upper = herds.confint(kind="profile").loc["sd"]
    close([herds.test(f"sd = {limit}").lr.pvalue for limit in (lower, upper)], 0.05, 1e-5)


def test_the_three_predictions(herds):
    new, (intercept, *_, sd) = {"period": [1], "herd": [3]}, herds.params
    close(herds.predict(new), special.expit(intercept + MIXED["binomial"]["modes"][2]), 1e-5)
    close(herds.predict({"period": [1]}), special.expit(intercept))
    mean = integrate.quad(lambda u: special.expit(intercept + sd * u) * stats.norm.pdf(u), -9, 9)[0]
    close(herds.predict(new, group="average"), mean)
    known, typical = (
        herds.predict(new, interval=True, kind="link", group=g) for g in ("known", "typical")
    )
    close(typical.stderr, herds.stderr["Intercept"])
    assert MIXED["binomial"]["mode_stderr"][2] < known.stderr[0] < 0.5
    with pytest.raises(jm.DataError, match="group 99 in row 0"):
        herds.predict({"period": [1], "herd": [99]})


@pytest.mark.parametrize("intercept, sd", [(0.0, 12.0), (-1.0, 0.0), (-9.0, 2.0), (3.0, 6.0)])
def test_the_average_and_its_slope_for_any_sd(herds, intercept, sd):
    model, data = herds._fitted.model, herds.data
    arguments = model.predictors.arguments(np.array([intercept, 0, 0, 0, sd]), data)
    found = row_values(Averaged(per_row.response), model, data, arguments, True)[0]
    for own, function in (found.values, special.expit), (found.slopes[0], stats.logistic.pdf):
        expected = integrate.quad(
            lambda u, f=function: f(intercept + sd * u) * stats.norm.pdf(u), -10, 10, epsabs=0
        )
        close(own, expected[0], 1e-8)


@pytest.mark.thorough
def test_the_average_of_a_truncated_family():
    rng, g = np.random.default_rng(0), np.arange(120) // 10
    times = np.exp(0.6 * rng.normal(size=12))[g] * rng.weibull(2, 120)
    frame = {"t": times, "entry": times * rng.uniform(0, 0.5, 120), "g": g}
    result = jm.regress("t ~ 1 + (1 | g)", frame, jm.Truncated(jm.Weibull(), "entry"))
    (level, shape, sd), new = result.params, {"entry": [0.4]}

    def weighted_mean(u):  # the entry, and the integral of the survival from there
        scale = np.exp(level + sd * u)
        left = integrate.quad(
            lambda t: np.exp((0.4 / scale) ** shape - (t / scale) ** shape), 0.4, 0.4 + 9 * scale
        )
        return (0.4 + left[0]) * stats.norm.pdf(u)

    close(result.predict(new, group="average"), integrate.quad(weighted_mean, -7, 7)[0], 1e-6)
    at_entry = result.predict(new, kind="survival", times=0.4, group="average", interval=True)
    assert at_entry.to_numpy().tolist() == [[1, 0, 1, 1]]


def test_laplace_a_parameter_at_a_time(monkeypatch):
    monkeypatch.setattr(integrated, "ELEMENTS_AT_ONCE", 10)
    result = jm.regress(
        HERDS, example("lme4", "cbpp"), jm.RandomIntercept(jm.Binomial(), 1), trials="size"
    )
    expected = MIXED["laplace"]
    close(
        [*result.params, result.loglik],
        [*expected["params"], expected["sd"], expected["loglik"]],
        1e-5,
    )
    close(result.stderr[:4], expected["stderr"], 1e-4)


@pytest.mark.parametrize(
    ("family", "params", "at_once"),
    [
        (users.Student(), [0.3, -0.4, 1.2, 5.0, 0.8], True),
        (jm.Ordinal(3), [0.3, -0.4, -0.5, 0.7, 1.3], False),
        (jm.Binomial("probit"), [0.3, -0.4, 2.0], False),
    ],
)
@pytest.mark.thorough
def test_derivatives_with_few_nodes_match_differences(monkeypatch, family, params, at_once):
    # With two nodes, their movement with the parameters is a large part of each derivative.
    monkeypatch.setattr(integrated, "ELEMENTS_AT_ONCE", 10**6 if at_once else 10)
    rng, model = np.random.default_rng(0), jm.RandomIntercept(family, 2)
    y = rng.integers(0, 3 if isinstance(family, jm.Ordinal) else 2, 24)
    data = jm.Data(
        y, rng.normal(size=(24, 2)), weights=rng.integers(1, 3, 24), group=rng.integers(0, 5, 24)
    )
    slopes = differences(lambda at: jm.loglik(model, at, data), params)
    close(jm.score(model, params, data), slopes, 1e-5)
    bends = differences(lambda at: jm.score(model, at, data), params)
    close(jm.hessian(model, params, data), bends, 1e-5, 1e-6)


@pytest.mark.thorough
def test_poisson_normal_and_ordinal_fits_match_r():
    counts = jm.regress(
        "y ~ lbase + trt + V4 + (1 | subject)", example("MASS", "epil"), jm.Poisson()
    )
    close(counts.params, [*MIXED["poisson"]["params"], MIXED["poisson"]["sd"]], 5e-5)
    close(counts.stderr[:4], MIXED["poisson"]["stderr"], 1e-3)
    frame, expected = example("lme4", "sleepstudy"), MIXED["normal"]
    sleep = jm.regress("Reaction ~ Days + (1 | Subject)", frame, jm.Normal(), reml=False)
    close(
        [*sleep.params, sleep.loglik],
        [*expected["params"], expected["sigma"], expected["sd"], expected["loglik"]],
        1e-5,
    )
    wine, expected = (
        jm.regress(
            "rating ~ temp + contact + (1 | judge)", example("ordinal", "wine"), jm.Ordinal()
        ),
        MIXED["ordinal"],
    )
    close(
        [*wine.params, wine.loglik], [*expected["params"], expected["sd"], expected["loglik"]], 5e-5
    )


@pytest.mark.thorough
def test_pairs_get_more_nodes_by_default():
    result = jm.regress("clear ~ drug + age + (1 | child)", jm.datasets.otitis())
    close(result.params["sd"], 4.1655866, 1e-5)  # glmer with 100 nodes; with 50 it gives 4.1646
    assert result.model.nodes > 25


@pytest.mark.thorough
def test_an_sd_of_zero_is_a_boundary_only_where_it_is_the_maximum():
    # In balanced normal groups sd^2 is the means' variance less sigma^2 / size, if positive.
    model, groups = jm.RandomIntercept(jm.Normal(), 3), np.arange(40) // 4
    ys = np.random.default_rng(0).normal(size=(200, 10, 4))
    many = jm.fit_many(model, lambda y: jm.Data(y.ravel(), group=groups), ys).fits
    excess = ys.mean(axis=2).var(axis=1) - ys.var(axis=2, ddof=1).mean(axis=1) / 4
    assert np.array_equal(
        many.status, np.where(excess > 0, jm.Status.CONVERGED, jm.Status.BOUNDARY)
    )
    close(many.params[:, -1] ** 2, np.maximum(excess, 0), 1e-6, 1e-9)


@pytest.mark.thorough
@pytest.mark.usefixtures("long_study")
def test_a_study_draws_new_intercepts_and_holds_its_level():
    model = jm.RandomIntercept(jm.Binomial(), 7)
    plan = jm.Data(None, design(np.arange(480) // 8 % 2), group=np.arange(480) // 8)
    study = jm.simulate(0, model, [0.0, 0.0, 1.0], plan, replications=600, hypothesis=[0, 1])
    summary = study.summary()
    assert abs(summary.tests["lr"]["rejected"] - 0.05) < 3 * np.sqrt(0.05 * 0.95 / 600)
    close(summary.estimates["mle", "sd"]["mean"], 1, 0.06)


@pytest.mark.thorough
def test_a_bootstrap_resamples_whole_groups():
    # The mean of balanced groups has the bootstrap variance of a mean of their means.
    y = np.random.default_rng(1).normal(np.arange(12)[:, None], 1, (12, 3))
    model, data = jm.RandomIntercept(jm.Normal(), 1), jm.Data(y.ravel(), group=np.arange(36) // 3)
    fit = jm.fit(model, data, cov="sandwich")
    close(fit.stderr[0], y.mean(axis=1).std() / np.sqrt(12))
    study = jm.bootstrap(0, model, data, fit, replications=2000, kind="cases")
    close(study.stderr()[0], fit.stderr[0], 0.05)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x * (1 | g)", "a term of its own"),
    ],
)
def test_what_is_not_fitted_is_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        jm.regress(formula, TABLE, users.Counts())
