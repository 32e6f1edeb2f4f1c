"""A result remembers its clusters, weights and dropped columns, and names what it shows."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.special
import scipy.stats
from scipy import special, stats

import jaxmle as jm
from tests import users
from tests.cases import *

PLOTS = pd.DataFrame(
    {
        "y": [1, 2, 0, 1, 9, 7, 11, 8, 3, 4, 2, 5, 15, 12, 18, 14],
        "x": [0, 1, 2, 3] * 4,
        "z": [1, 0, 0, 1, 0, 1, 0, 1, 1, 1, 0, 0, 0, 0, 1, 1],
        "plot": np.repeat(list("abcd"), 4),
        "day": list("uvuvvuuvuvvuvuvu"),
        "grade": [0, 1, 2, 0, 1, 2, 2, 1, 0, 0, 2, 1, 1, 2, 0, 2],
    }
)


@pytest.mark.thorough
def test_draws_allow_for_clusters():
    result = jm.regress("clear ~ drug", jm.datasets.otitis(), cluster="child")
    close(result.bootstrap(0, replications=1500).stderr().iloc[1], result.stderr.iloc[1], 0.06)
    with pytest.warns(jm.FitWarning, match=r"ignore the clusters.*\(1 \| child\).*Donner"):
        result.simulate(0, replications=2)


def test_sampling_weights():
    births = example("MASS", "birthwt")
    propensity = jm.regress("smoke ~ age + lwt + C(race)", births).predict()
    births["w"] = 1 / np.where(births.smoke == 1, propensity, 1 - propensity)
    for scale in (1, 1e-3):
        result = jm.regress(
            "low ~ smoke", births.assign(w=scale * births.w), weights="w", cov="sampling"
        )
        printed(result.table().loc["smoke", ["stderr", "p"]], "0.368 0.051")  # vcovHC
    with pytest.warns(jm.FitWarning, match='cov="sampling"'):
        jm.regress("low ~ smoke", births, weights="w", cov="sandwich")


def survey():
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=300), rng.integers(20, 200, 300)
    successes = rng.binomial(20, rng.beta(2 * np.exp(x / 2), 2))
    return pd.DataFrame({"x": x, "w": weights, "y": 1 * (successes > 10), "k": successes, "n": 20})


def test_sampling_weights_are_never_taken_for_copies():
    result = jm.regress("y ~ x", survey(), weights="w", cov="sampling")
    with pytest.raises(ValueError, match=r"sampling weights.*Wald"):
        result.confint(kind="profile")
    with pytest.raises(ValueError, match=r"sampling weights.*Wald"):
        result.estimate("-Intercept / x", kind="profile")
    with pytest.raises(ValueError, match=r"sampling weights.*generator"):
        result.simulate(0, replications=2)
    with pytest.raises(ValueError, match=r'sampling weights.*"cases"'):
        result.bootstrap(0, replications=2, kind="parametric")


@pytest.mark.thorough
@pytest.mark.parametrize(
    "formula, options, robust",
    [
        ("y ~ x", {"weights": "w", "cov": "sampling"}, "sampling"),
        ("k ~ x", {"trials": "n", "cov": "quasi"}, "sandwich"),
    ],
)
def test_a_bootstrap_of_whole_rows_tends_to_the_sandwich(formula, options, robust):
    study = jm.regress(formula, survey(), **options).bootstrap(0, replications=1000)
    close(study.stderr(), jm.regress(formula, survey(), **options | {"cov": robust}).stderr, 0.08)


@pytest.mark.parametrize("cov", ["quasi", "sandwich"])
def test_draws_that_lack_the_overdispersion_say_so(cov, monkeypatch):
    monkeypatch.setattr("jaxmle.regression.result.named_study", lambda *_: None)
    monkeypatch.setattr(
        "jaxmle.regression.result.bootstrap", lambda *_, **__: jm.Study({}, None, 0, 0, 0)
    )
    frame = survey()
    result = jm.regress("k ~ x", frame, trials="n", cov=cov)
    with pytest.warns(jm.FitWarning, match=r"times that.*BetaBinomial"):
        result.simulate(0, replications=2)
    with pytest.warns(jm.FitWarning, match="times that"):
        result.bootstrap(0, replications=2, kind="parametric" if cov == "quasi" else "cases")
    frame["k"] = np.random.default_rng(0).binomial(20, special.expit(frame.x))
    jm.regress("k ~ x", frame, trials="n", cov=cov).simulate(0, replications=2)


def test_a_fit_on_arrays_remembers_its_covariance():
    frame, model = survey(), jm.Binomial()
    data = jm.Data(frame.k, design(frame.x), trials=frame.n)
    fit = jm.fit(model, data, cov="quasi")
    # With 300 rows the profile is all but quadratic.
    close(jm.confint(model, data, fit, kind="profile"), jm.confint(model, data, fit), atol=0.003)
    data = data.replace(weights=frame.w.to_numpy())
    fit = pickle.loads(pickle.dumps(jm.fit(model, data, cov="sampling")))
    with pytest.raises(ValueError, match="sampling weights"):
        jm.confint(model, data, fit, kind="profile")
    with pytest.raises(ValueError, match="sampling weights"):
        jm.bootstrap(0, model, data, fit, replications=2, kind="parametric")


def test_options_that_would_be_dropped_are_named():
    with pytest.warns(jm.FitWarning, match="ignore the clusters"):
        jm.regress("k ~ x", survey(), trials="n", cov="quasi", cluster="w")
    with pytest.raises(ValueError, match="lasso cannot go with a constraint"):
        jm.regress("k ~ x", survey(), trials="n", constraint="x = 0").lasso_path()
    with pytest.raises(ValueError, match="reml integrates over the coefficients"):
        jm.regress("k ~ x", survey(), jm.Normal(), reml=True, constraint="x = 0")


def test_a_family_with_no_deviance_names_its_other_residuals():
    with pytest.raises(ValueError, match=r'no deviance residuals; use kind="quantile"'):
        jm.regress("k ~ x", survey(), jm.BetaBinomial(), trials="n").residuals()


def fitted(formula, model=None, **options):
    return jm.regress(formula, PLOTS.assign(k=1 + PLOTS.x), model or jm.Poisson(), **options)


def mixed(formula):
    return fitted(formula, jm.RandomIntercept(jm.Poisson(), 1))


NOT_NESTED = {
    "groups": lambda: (mixed("y ~ x + (1 | day)"), mixed("y ~ x + z + (1 | plot)")),
    "families": lambda: (fitted("y ~ x"), fitted("y ~ x + z", jm.Normal())),
    "links": lambda: (fitted("z ~ x", jm.Binomial()), fitted("z ~ x + y", jm.Binomial("probit"))),
    "precision": lambda: (
        fitted("y ~ x", jm.Normal(), precision="k"),
        fitted("y ~ x + plot", jm.Normal()),
    ),
    "intercept": lambda: (fitted("y ~ x"), fitted("y ~ 0 + x + z + grade")),
    "offset": lambda: (fitted("y ~ 1", offset="z"), fitted("y ~ plot")),
    "order": lambda: (fitted("grade ~ x", jm.Ordinal()), fitted("grade ~ x", jm.Multinomial())),
}
NESTED = {
    "a user's copy": lambda: (fitted("y ~ 1", users.Counts(), offset="z"), fitted("y ~ z + plot")),
    "cut points": lambda: (
        fitted("grade ~ x", jm.Ordinal()),
        fitted("grade ~ center(x) + z", jm.Ordinal()),
    ),
    "classes": lambda: (
        fitted("grade ~ 1", jm.Multinomial()),
        fitted("grade ~ x", jm.Multinomial()),
    ),
    "a spread": lambda: (
        fitted("y ~ x", jm.Normal()),
        fitted("y ~ x", jm.Normal(), formulas={"sigma": "z"}),
    ),
    "a constraint": lambda: (fitted("y ~ x + z", constraint="x = z"), fitted("y ~ x + z")),
    "the same groups": lambda: (mixed("y ~ x + (1 | plot)"), mixed("y ~ x + z + (1 | plot)")),
}


@pytest.mark.parametrize("case", NOT_NESTED)
@pytest.mark.thorough
def test_models_that_are_not_nested_get_no_p_value(case):
    pair = NOT_NESTED[case]()
    with pytest.warns(jm.FitWarning, match="not nested"):
        assert jm.compare(*pair).p.isna().all()


@pytest.mark.parametrize("case", NESTED)
@pytest.mark.thorough
def test_nested_models_get_one(case):
    small, big = NESTED[case]()
    expected = stats.chi2.sf(2 * (big.loglik - small.loglik), big.fit.rank - small.fit.rank)
    close(jm.compare(small, big).p.iloc[1], expected)


def test_one_parameter_on_its_bound_has_the_mixture_of_chi_squares():
    plain, spread, wider = (
        fitted(f, m)
        for f, m in [
            ("y ~ x", None),
            ("y ~ x", jm.NegativeBinomial()),
            ("y ~ x + z", jm.NegativeBinomial()),
        ]
    )
    expected = stats.chi2.sf(2 * (spread.loglik - plain.loglik), 1) / 2
    close([jm.compare(plain, spread).p.iloc[1], spread.test("dispersion = 0").lr.pvalue], expected)
    expected = stats.chi2.sf(2 * (wider.loglik - plain.loglik), [1, 2]).mean()
    close([jm.compare(plain, wider).p.iloc[1], wider.test("z, dispersion").lr.pvalue], expected)
    inside = spread.test("dispersion = 0.1").lr
    close(inside.pvalue, stats.chi2.sf(inside.statistic, 1))


@pytest.mark.parametrize("names", ["abcd", "dacb"])
def test_anova_allows_for_dropped_columns(names):
    frame = PLOTS.assign(region=np.repeat(["n", "s"], 8), plot=np.repeat(list(names), 4))
    with pytest.warns(jm.FitWarning, match="dropped"):
        result = jm.regress("y ~ region + plot", frame, jm.Poisson())
    table = result.anova()
    assert table.df.tolist() == [0, 2]
    printed(table.statistic["plot"], "58.108")  # car::Anova
    with pytest.warns(jm.FitWarning, match="stands in for a dropped column"):
        result.test("region")


@pytest.mark.thorough
def test_a_null_fit_with_no_maximum_has_its_supremum():
    terms, model = "fem + mar + kid5 + phd + ment", jm.ZeroInflated(jm.NegativeBinomial())
    result = jm.regress(
        f"art ~ {terms}", example("pscl", "bioChemists"), model, formulas={"zero": terms}
    )
    statistic = result.anova().statistic["zero:ment"]
    # pscl's null fit stops early, at a ratio of 17.825. SciPy shows a higher likelihood further on.
    with pytest.warns(jm.FitWarning, match="UNBOUNDED"):
        null = jm.fit(result.model, result.data, constraint=np.eye(13)[11])
    (X, Z), y, b = result.data.X.values(), result.data.y, null.params
    zero, size = scipy.special.expit(Z @ b[6:12]), 1 / b[12]
    counts = scipy.stats.nbinom.pmf(y, size, size / (size + np.exp(X @ b[:6])))
    close(
        statistic, 2 * (result.loglik - np.log(zero * (y == 0) + (1 - zero) * counts).sum()), 1e-5
    )
    assert statistic < 17.825
    summary, table = str(result), result.table()
    assert "the mean of the count part" in summary
    close(table.odds_ratio["zero:ment"], np.exp(result.params["zero:ment"]))
    assert np.isnan([table.odds_ratio["ment"], table.rate_ratio["zero:ment"]]).all()


def test_a_positive_constant_and_a_dummy_are_shown_on_their_scales():
    eyes = example("survival", "retinopathy")
    result = jm.regress("status ~ trt", eyes, jm.Palmgren(), subject="id")
    printed(result.table().loc["odds_ratio", ["lower", "upper"]], "1.54 5.90")
    margins = jm.regress("status ~ trt * type + risk", eyes, jm.Palmgren(), subject="id").margins()
    assert margins.iloc[:, -1].tolist() == ["difference", "difference", "slope"]
    saturated = jm.regress("status ~ trt * type", eyes, jm.Palmgren(), subject="id")
    close(saturated.margins().estimate["trt"], np.diff(eyes.groupby("trt").status.mean()))


def test_a_probability_constant_has_limits_on_its_links_scale():
    class Swapped(jm.Family):
        parameters = {"phi": jm.Positive(), "mu": jm.Probability()}
        log_prob = users.BetaRegression.log_prob

    row = jm.regress("y ~ 1", {"y": [0.01, 0.02, 0.4, 0.003]}, Swapped()).table().loc["mu"]
    reach = 1.959964 * row.stderr / (row.estimate * (1 - row.estimate))
    close(
        [row.lower, row.upper],
        special.expit(special.logit(row.estimate) + np.array([-1, 1]) * reach),
    )


@pytest.mark.thorough
def test_a_confidence_set_of_two_rays_is_pointed_out():
    result = jm.regress(
        "dead ~ x", {"x": [0, 1, 2, 3], "dead": [3, 4, 5, 6], "n": [12] * 4}, trials="n"
    )
    with pytest.warns(jm.FitWarning, match="two rays"):
        printed(result.estimate("-Intercept / x", kind="profile").lower, "1.315")


def test_the_residual_df_does_not_count_a_dispersion():
    plants = jm.regress("weight ~ group", example("datasets", "PlantGrowth"), jm.Normal())
    days = jm.regress(
        "Days ~ Eth + Sex + Age + Lrn", example("MASS", "quine"), jm.NegativeBinomial()
    )
    assert (plants.goodness().df, days.goodness().df) == (27, 139)  # R


def test_overdispersed_binomial_counts_get_a_caution():
    assert "overdispersed" in str(
        jm.regress("y ~ seed * root", example("aod", "orob2"), trials="n")
    )


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jm.regress("y ~ x", PLOTS, family=jm.Poisson()), "argument `model`"),
        (lambda: jm.regress("y ~ x", data=PLOTS), "argument `frame`"),
        (lambda: fitted("y ~ x", subset="z"), "select the rows"),
        (lambda: fitted("y ~ x | z"), "formulas="),
        (lambda: jm.Ordinal("probit"), "link goes by name"),
        (lambda: jm.regress("y ~ C(class)", PLOTS.assign(**{"class": 1})), "keyword.*`class`"),
        (lambda: jm.regress("I(y / 3) ~ x", PLOTS), "Binomial, which is the default.*Normal"),
        (lambda: jm.Binomial(jm.Link(lambda t: (t, jnp.log1p(-jnp.exp(t))))), "risk ratios"),
        (lambda: fitted("y ~ np.where(x > 0, 'a', 'b')"), r"inside C\(...\)"),
        (lambda: fitted("y ~ jnp.log(k)"), "np in place of jnp"),
        (
            lambda: jm.regress(
                "y ~ id", {"y": np.ones(60_000), "id": [f"p{i // 3}" for i in range(60_000)]}
            ),
            r"id would make 19,999 columns.*at most 10,000.*\(1 \| id\)",
        ),
    ],
)
def test_a_message_names_the_cause_and_the_way_on(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


def test_an_offset_that_is_not_logged_is_pointed_out():
    frame = {"y": [3, 9, 20, 41, 75], "years": [2.0, 5, 11, 20, 40]}
    with pytest.warns(jm.FitWarning, match="give its logarithm"):
        jm.regress("y ~ 1", frame, jm.Poisson(), offset="years")
    wide = {"y": [0, 1, 30, 400, 9000], "log_years": np.log([2, 30, 900, 1e4, 3e5])}
    assert jm.regress("y ~ 1", wide, jm.Poisson(), offset="log_years").converged


def test_series_in_a_dict_are_matched_by_their_labels():
    shuffled = {"y": PLOTS.y, "x": PLOTS.sample(frac=1, random_state=0).x}
    close(jm.regress("y ~ x", shuffled, jm.Poisson()).params, fitted("y ~ x").params)


def test_a_formula_reads_what_r_would():
    C = 2.0  # which must not hide the function
    frame = PLOTS.assign(flag=PLOTS.z == 1)
    result = jm.regress("y ~ C(plot) + I(-flag) + I(2 * x)", frame, jm.Poisson())
    close(result.params, fitted("y ~ plot + z + x").params * [1, 1, 1, 1, -1, 1 / C])


def test_an_order_that_may_be_an_accident_is_not_trusted():
    labels = np.array(["poor", "fair", "good"])[PLOTS.grade]
    levels = ["poor", "fair", "good"]
    with pytest.raises(jm.DataError, match=r"order of the classes.*ordered=True"):
        jm.regress("g ~ x", PLOTS.assign(g=pd.Categorical(labels, levels)), jm.Ordinal())
    ordered = jm.regress(
        "g ~ x", PLOTS.assign(g=pd.Categorical(labels, levels, True)), jm.Ordinal()
    )
    close(ordered.params, fitted("grade ~ x", jm.Ordinal()).params)
    answers = pd.Categorical(np.where(PLOTS.z, "yes", "no"), ["yes", "no"])
    close(
        jm.regress("a ~ x", PLOTS.assign(a=answers)).params,
        jm.regress("z ~ x", PLOTS).params,
        atol=1e-12,
    )
