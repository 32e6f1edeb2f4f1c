"""The built-in families and users' own, against R. `families.R` makes the expected values."""

import functools

import mpmath
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import jaxmle as jm
from tests import users
from tests.cases import *


def test_poisson_matches_glm():
    result = jm.regress("breaks ~ wool + tension", warpbreaks(), jm.Poisson())
    printed([*result.params, result.loglik], "3.691963 -0.205988 -0.321320 -0.518488 -242.527983")
    expected = EXAMPLES["poisson"]
    agrees_with_r(result.fit, expected)
    close(result.confint(kind="profile"), expected["profile"], 1e-4)  # R interpolates
    band = result.predict(interval=True)
    close([band.estimate, band.stderr], [expected["fitted"], expected["fitted_stderr"]])
    close(result.residuals(), expected["deviance"])
    close(result.goodness().pearson, expected["pearson"])
    assert f"likelihood ratio {expected['null']:.4f} on 3 df" in str(result)
    assert "overdispersed" in str(result)
    assert "rate ratio" in str(result)
    robust = jm.regress("breaks ~ wool + tension", warpbreaks(), users.Counts(), cov="sandwich")
    close(robust.stderr, expected["sandwich"])


def test_the_negative_binomial_matches_glm_nb():
    result = jm.regress("Days ~ Eth + Sex", example("MASS", "quine"), jm.NegativeBinomial())
    figures = [*result.params[:3], 1 / result.params["dispersion"], result.loglik]
    printed(figures, "2.962992 -0.573811 0.213485 1.171410 -552.427324")
    agrees_with_r(result.fit, EXAMPLES["negative_binomial"])
    close(result.residuals(), EXAMPLES["negative_binomial"]["deviance"], 1e-5)


def test_no_overdispersion_is_a_boundary_with_poissons_fit():
    frame = pd.DataFrame({"y": [2, 3, 3, 4, 2, 3, 4, 3, 2, 3, 5, 3], "x": BASE_X})
    result, poisson = (jm.regress("y ~ x", frame, m) for m in (jm.NegativeBinomial(), jm.Poisson()))
    assert (result.fit.status, result.params["dispersion"]) == (jm.Status.BOUNDARY, 0)
    close([result.params[:2], result.stderr[:2]], [poisson.params, poisson.stderr])
    assert result.confint(kind="profile").lower["dispersion"] == 0


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_ordinal_matches_clm(link):
    wine, expected = example("ordinal", "wine"), EXAMPLES["ordinal"][link]
    result = jm.regress("rating ~ temp + contact", wine, jm.Ordinal(link=link), cov="observed")
    agrees_with_r(result.fit, expected)
    band = result.predict(wine[:1], interval=True).iloc[0]
    close(
        [band[k] for k in ("estimate", "stderr", "lower")],
        [expected[k] for k in ("fit", "se.fit", "lwr")],
        1e-4,
    )
    if link == "logit":
        printed([*result.params[:2], result.loglik], "2.503102 1.527798 -86.491923")
        assert result.params.index[2] == "cuts[0]"


@pytest.mark.thorough
def test_cut_points_absorb_an_origin_and_need_an_order():
    wine = example("ordinal", "wine")
    near = jm.regress("rating ~ bottle", wine, jm.Ordinal())
    far = jm.regress("rating ~ bottle", wine.assign(bottle=1.7e9 + wine.bottle), jm.Ordinal())
    close(
        [far.loglik, far.params["bottle"], far.stderr["bottle"]],
        [near.loglik, near.params["bottle"], near.stderr["bottle"]],
    )
    with pytest.raises(jm.DataError, match="order of the classes"):
        jm.regress("Sat ~ Infl", example("MASS", "housing"), jm.Ordinal())
    with pytest.warns(jm.FitWarning, match="column 0 of X can be made from .* the cut points"):
        jm.fit(jm.Ordinal(5), jm.Data(wine.rating - 1, design(wine.bottle)))
    with pytest.warns(jm.FitWarning, match="UNBOUNDED"):
        jm.fit(jm.Ordinal(3), jm.Data(2 * BASE_Y, BASE_X))


def test_zero_inflation_matches_pscl():
    frame, model = example("pscl", "bioChemists"), jm.ZeroInflated(jm.NegativeBinomial())
    result = jm.regress("art ~ fem + ment", frame, model, formulas={"zero": "ment"})
    printed(result.loglik, "-1558.49073")
    agrees_with_r(result.fit, EXAMPLES["zero_inflated"])
    assert list(result.params.index[3:]) == ["zero:Intercept", "zero:ment", "dispersion"]
    close(result.predict(frame[:5]), EXAMPLES["zero_inflated"]["fitted"], 1e-5)
    moved = [result.predict(frame.assign(ment=frame.ment + step)).mean() for step in (1e-4, -1e-4)]
    close(result.margins().estimate["ment"], (moved[0] - moved[1]) / 2e-4, 1e-5)


@pytest.mark.parametrize(
    ("name", "formula", "data", "model", "options"),
    [
        ("gamma", "Volume ~ log(Girth) + Height", ("datasets", "trees"), jm.Gamma(), {}),
        ("normal", "dist ~ speed", ("datasets", "cars"), jm.Normal(), {}),
        (
            "normal_spread",
            "dist ~ speed",
            ("datasets", "cars"),
            jm.Normal(),
            {"formulas": {"sigma": "speed"}},
        ),
        (
            "beta",
            "I(Agriculture / 100) ~ Education + Catholic",
            ("datasets", "swiss"),
            users.BetaRegression(),
            {"formulas": {"phi": "~ Catholic"}},
        ),
        ("student", "medv ~ lstat + tax", ("MASS", "Boston"), users.Student(), {}),
        ("log_logistic", "time ~ age + sex", None, users.LogLogistic(), {"event": "died"}),
    ],
    ids=lambda value: value if isinstance(value, str) and "~" not in value else "",
)
def test_a_family_matches_r_with_no_start(name, formula, data, model, options):
    frame = lung() if data is None else example(*data)
    fit = jm.regress(formula, frame, model, cov="observed", reml=False, **options).fit
    agrees_with_r(fit, EXAMPLES[name], 5e-6)  # JAX's betaln has 8 digits


@pytest.mark.parametrize(("origin", "unit"), [(1e6, 1e4), (0, 1e-9), (-3e9, 1)])
def test_the_start_is_found_in_any_units(origin, unit):
    frame = example("MASS", "Boston")
    frame = frame.assign(medv=origin + unit * frame.medv, tax=1.7e9 + frame.tax)
    params = jm.regress("medv ~ lstat + tax", frame, users.Student()).params
    close(params[1:] / [unit, unit, unit, 1], EXAMPLES["student"]["params"][1:], 1e-5)


def test_precisions_are_the_weights_of_least_squares():
    cars = example("datasets", "cars").assign(w=lambda frame: 10 / frame.speed)
    result = jm.regress("dist ~ speed", cars, jm.Normal(), precision="w", reml=False)
    expected = sm.WLS(cars.dist, design(cars.speed), cars.w).fit()  # statsmodels
    sigma, mean = np.sqrt(expected.ssr / 50), expected.fittedvalues
    close([*result.params, result.loglik], [*expected.params, sigma, expected.llf])
    close(result.stderr[:2], expected.bse * np.sqrt(48 / 50))
    close(result.predict(cars[["speed"]]), mean)
    close(result.predict(kind="quantile", q=0.9), stats.norm.ppf(0.9, mean, sigma / cars.w**0.5))
    with pytest.raises(jm.DataError, match="must be positive"):
        jm.regress("dist ~ speed", cars.assign(w=-cars.w), jm.Normal(), precision="w")


def test_the_weibull_shape_and_donners_rho_take_formulas():
    result = jm.regress(
        "time ~ age", lung(), jm.Weibull(), event="died", formulas={"shape": "0 + C(sex)"}
    )
    expected = EXAMPLES["weibull_strata"]
    close(
        [*result.params[:2], *np.exp(result.params[2:]), result.loglik],
        [*expected["params"], *expected["shapes"], expected["loglik"]],
    )
    # Saturated, so rho is each group's own 1 - P(one) / 2pq.
    table = pd.DataFrame({"none": [30, 20], "one": [10, 20], "both": [20, 10], "g": ["a", "b"]})
    params = jm.regress(
        "none + one + both ~ g", table, jm.Donner(), formulas={"rho": "0 + g"}
    ).params
    p = np.array([50 / 120, 0.4])
    close(1 / (1 + np.exp(-params[2:])), 1 - np.array([1 / 6, 0.4]) / (2 * p * (1 - p)))


@pytest.mark.parametrize("model", [jm.Poisson(), jm.NegativeBinomial(), users.Counts()], ids=repr)
def test_a_level_of_zeros_is_named(model):
    frame = pd.DataFrame(
        {"y": [1, 9, 0, 4, 0, 0, 0, 2, 7, 1], "g": list("aaaabbbccc"), "x": np.arange(10) % 3}
    )
    with pytest.warns(jm.FitWarning, match=r"UNBOUNDED.* of g\[T.b\] runs off"):
        assert not jm.regress("y ~ x + g", frame, model).converged


@pytest.mark.parametrize(
    ("model", "y", "name"),
    [
        (jm.Normal(), 2 * BASE_X, "sigma"),
        (jm.Gamma(), np.exp(BASE_X / 9), "shape"),
        (users.Student(), BASE_X + [1, -1, -1, 1] * 3, "df"),
    ],
    ids=["normal", "gamma", "student"],
)
def test_a_constant_that_runs_off_is_named(model, y, name):
    with pytest.warns(jm.FitWarning, match=f"UNBOUNDED.* as {name} goes"):
        jm.regress("y ~ x", {"y": y, "x": BASE_X}, model)


@mpmath.workdps(60)
def test_the_tails_against_mpmath():
    def negative_binomial(y, eta, d):
        r, mu = 1 / d, mpmath.exp(eta)
        rising = mpmath.loggamma(y + r) - mpmath.loggamma(r) - mpmath.loggamma(y + 1)
        return rising - r * mpmath.log1p(mu / r) + y * mpmath.log(mu / (r + mu))

    def gamma(y, eta, k):
        return (
            k * mpmath.log(k * y)
            - k * eta
            - k * y / mpmath.exp(eta)
            - mpmath.log(y)
            - mpmath.loggamma(k)
        )

    def ordinal(y, eta, low, high):
        return (
            mpmath.log(mpmath.ncdf(-abs(high - eta)) - mpmath.ncdf(-abs(low - eta)))
            if eta > 0
            else mpmath.log(mpmath.ncdf(eta - low) - mpmath.ncdf(eta - high))
        )

    def inflated(y, eta, logit):
        zero, mu = 1 / (1 + mpmath.exp(-logit)), mpmath.exp(eta)
        return mpmath.log(
            zero * (y == 0) + (1 - zero) * mpmath.exp(y * eta - mu - mpmath.loggamma(y + 1))
        )

    one = np.ones((1, 1))
    counts = [
        (y, eta, d)
        for y, eta in [(0, -30), (3, 1), (40, 9), (10**5, 11)]
        for d in (1e-12, 1e-4, 0.04, 0.3, 50)
    ]
    cases = [
        (jm.NegativeBinomial(), one, negative_binomial, counts),
        (jm.Gamma(), one, gamma, [(2.0, 0.7, 1e8), (1e-200, 3, 0.01), (5, -30, 11)]),
        (jm.Ordinal(3, "probit"), one, ordinal, [(1, 40, 0, 1), (1, -40, 0, 1)]),
        (
            jm.ZeroInflated(jm.Poisson()),
            {"mu": one, "zero": one},
            inflated,
            [(2, 0, 45), (0, 7, -45), (0, -9, 3)],
        ),
    ]
    for model, X, exact, points in cases:
        for y, *params in points:
            at, data = [mpmath.mpf(value) for value in params], jm.Data([y], X)
            own = functools.partial(exact, mpmath.mpf(y))
            close(jm.loglik(model, params, data), float(own(*at)), 1e-8, 1e-12)
            for i, order in enumerate(np.eye(len(at), dtype=int)):
                close(
                    jm.score(model, params, data)[i],
                    float(mpmath.diff(own, at, order.tolist())),
                    1e-6,
                    1e-12,
                )
                close(
                    jm.hessian(model, params, data)[i, i],
                    float(mpmath.diff(own, at, (2 * order).tolist())),
                    1e-6,
                    1e-11,
                )


def test_the_samplers_follow_scipys_distributions():
    rows = 20_000
    for model, params, law in [
        (jm.Normal(), [1, 2], stats.norm(1, 2)),
        (jm.Gamma(), [6, 0.5], stats.gamma(0.5, scale=12)),
        (jm.Poisson(), [3], stats.poisson(3)),
        (jm.Poisson(), [1e9], stats.poisson(1e9)),
        (jm.NegativeBinomial(), [4, 0.5], stats.nbinom(2, 1 / 3)),
        (jm.NegativeBinomial(), [4, 0], stats.poisson(4)),
    ]:
        y, jitter = jm.sample(0, model, params, rows).y, np.random.default_rng(0).random(rows)
        places = law.cdf(y) - (jitter * law.pmf(y) if hasattr(law, "pmf") else 0)
        assert stats.kstest(places, "uniform").pvalue > 1e-3
