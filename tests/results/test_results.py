"""The last steps of an analysis, against R (see `families.R`)."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxmle as jm
from tests import users
from tests.cases import *

POISSON = EXAMPLES["poisson"]


@pytest.fixture(scope="module")
def menarche():
    return jm.regress("Menarche ~ Age", example("MASS", "menarche"), trials="Total")


def test_compare_and_anova():
    small, big = (
        jm.regress(f"breaks ~ wool {sign} tension", warpbreaks(), jm.Poisson()) for sign in "+*"
    )
    row = jm.compare(small, big).iloc[1]
    close(
        row[["statistic", "aic", "bic", "df"]],
        [POISSON["compare"], POISSON["aic"], POISSON["bic"], 6],
    )
    close(row["p"], stats.chi2.sf(POISSON["compare"], 2))
    close(big.anova()[["statistic", "df"]].T, [POISSON["anova"], [1, 2, 2]])
    robust = jm.regress("breaks ~ wool * tension", warpbreaks(), jm.Poisson(), cov="sandwich")
    close(robust.anova().statistic, POISSON["wald"])
    with pytest.raises(ValueError, match="different rows"):
        jm.compare(small, jm.regress("breaks ~ wool", warpbreaks()[1:], jm.Poisson()))
    with pytest.warns(jm.FitWarning, match="not nested"):
        table = jm.compare(
            *(jm.regress(f"breaks ~ {x}", warpbreaks(), jm.Poisson()) for x in ("wool", "tension"))
        )
    assert table.p.isna().all()


def test_a_function_of_the_parameters(menarche):
    expected = EXAMPLES["menarche"]
    close(
        menarche.estimate("-Intercept / Age").iloc[0, :2],
        [expected["dose"], expected["dose_stderr"]],
    )
    profile = menarche.estimate(lambda p: -p["Intercept"] / p["Age"], kind="profile")
    close(profile.iloc[0, 2:], expected["dose_profile"], 1e-7)
    ratio = menarche.estimate("exp(Age)", kind="profile")
    close(np.log(ratio.iloc[0, 2:]), menarche.confint(kind="profile").loc["Age"])
    with pytest.raises(ValueError, match="cannot read"):
        menarche.estimate("Age + open('x')")


@pytest.mark.parametrize(
    ("name", "model"), [("weibull", jm.Weibull()), ("log_logistic", users.LogLogistic())]
)
def test_survival_and_quantiles_match_survreg(name, model):
    result, expected, new = (
        jm.regress("time ~ age + sex", lung(), model, event="died"),
        EXAMPLES[name],
        lung()[:3],
    )
    band = result.predict(new, kind="quantile", q=[0.1, 0.5], interval=True)
    close([band["estimate"], band["stderr"]], [expected["quantile"], expected["quantile_stderr"]])
    close(result.predict(new, kind="quantile"), band["estimate"][0.5])
    curve = result.predict(new, kind="survival", times=[0, 365], interval=True)
    close(curve["estimate"], np.column_stack([np.ones(3), expected["survival"]]))
    assert np.all((curve["lower"] <= curve["estimate"]) & (curve["upper"] <= 1))
    assert "165 events, 63 censored" in str(result)


@pytest.mark.parametrize(
    ("name", "formula", "data", "model", "options"),
    [
        ("menarche", "Menarche ~ Age", ("MASS", "menarche"), jm.Binomial(), {"trials": "Total"}),
        ("poisson", "breaks ~ wool + tension", ("datasets", "warpbreaks"), jm.Poisson(), {}),
        ("negative_binomial", "Days ~ Eth + Sex", ("MASS", "quine"), jm.NegativeBinomial(), {}),
        ("gamma", "Volume ~ log(Girth) + Height", ("datasets", "trees"), jm.Gamma(), {}),
        ("normal", "dist ~ speed", ("datasets", "cars"), jm.Normal(), {}),
    ],
    ids=["binomial", "poisson", "negative binomial", "gamma", "normal"],
)
@pytest.mark.thorough
def test_influence_matches_r(name, formula, data, model, options):
    result, expected = jm.regress(formula, example(*data), model, **options), EXAMPLES[name]
    close(result.influence().T, [expected["leverage"], expected["cooks"]], 1e-5)
    close(result.residuals(), expected["deviance"], 1e-5)


def test_leverages_sum_to_the_parameters_for_any_model():
    for model, formula in [(jm.Multinomial(), "k ~ x + z"), (jm.Weibull(), "time ~ x")]:
        result = jm.regress(formula, TABLE, model)
        close(result.influence().leverage.sum(), result.fit.rank)


@pytest.mark.thorough
def test_quantile_residuals_are_normal_under_the_model():
    for model, truth in [(jm.Weibull(), [1, 0.5, 2]), (jm.Poisson(), [0, 0.5])]:
        x = np.linspace(-2, 2, 500)
        y = jm.sample(0, model, truth, jm.Data(None, design(x))).y
        assert (
            stats.kstest(
                jm.regress("y ~ x", {"y": y, "x": x}, model).residuals("quantile"), "norm"
            ).pvalue
            > 0.01
        )


@pytest.mark.thorough
def test_named_studies(menarche):
    study = menarche.simulate(
        0, replications=1000, truth={"Intercept": 0, "Age": 0}, hypothesis="Age"
    )
    assert list(study.summary().to_frame().loc["mle"].index) == ["Intercept", "Age"]
    close(study.summary().tests["lr"]["rejected"], 0.05, atol=0.021)
    few = pd.DataFrame({"Age": [12, 14], "Total": 1000})
    close(
        menarche.simulate(0, replications=1000, frame=few).stderr()[1],
        np.sqrt(2 / 1000 / 0.136) / 2,
        0.1,
    )
    resampled = menarche.bootstrap(0, replications=1000)
    assert resampled.fits["mle"].names == ("Intercept", "Age")
    close(resampled.stderr(), menarche.stderr, 0.1)
    with pytest.raises(ValueError, match="truth names 'age'"):
        menarche.simulate(0, replications=2, truth={"age": 0})


def test_results_are_tables_in_a_notebook_and_labels_stay_text():
    result = jm.regress("y ~ f", TABLE.assign(f=TABLE.f.replace("b", "z<b>$1 or $2")))
    for shown in (
        result.fit,
        result,
        result.test("f"),
        result.simulate(0, replications=9).summary(),
    ):
        assert "<table>" in shown._repr_html_()
        assert "<b>" not in shown._repr_html_()
    assert "&lt;b&gt;" in result.fit._repr_html_()


@pytest.mark.parametrize("model", [jm.Donner(), jm.Palmgren()], ids=repr)
@pytest.mark.thorough
def test_a_new_design_of_organs_is_paired_as_the_fitted_one_was(model):
    ears = jm.datasets.otitis().sample(frac=1, random_state=0)
    result = jm.regress("clear ~ drug", ears, model, subject="child")
    own, new = (
        result.simulate(0, replications=8, frame=frame).fits["mle"].params
        for frame in (None, ears.drop(columns="clear"))
    )
    close(new, own)
    with pytest.raises(jm.DataError, match="at most 2 organs"):
        result.simulate(0, replications=8, frame=pd.concat([ears, ears]))
