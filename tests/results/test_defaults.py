"""The defaults of `regress` are R's, for a built-in family and for a user's."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import jaxmle as jm
from benchmarks import calibration
from tests import users
from tests.cases import *

TERMS = "x1 + x2 + x3 + x4"
NORMALS = pytest.mark.parametrize(
    ("model", "scale", "power"),
    [
        (jm.Normal(), "y", 1),
        (jm.LogNormal(), "np.log(y)", 1),
        (users.LogGaussian(), "np.log(y)", 2),
    ],
    ids=["normal", "lognormal", "user's"],
)
NOT_GLMS = pytest.mark.parametrize("model", [jm.Normal(), users.Heavy()], ids=["normal", "user's"])


def cement():
    return example("MASS", "cement")


@NORMALS
def test_a_normal_family_is_least_squares(model, scale, power):
    result, peer = (
        jm.regress(f"y ~ {TERMS}", cement(), model),
        smf.ols(f"{scale} ~ {TERMS}", cement()).fit(),
    )
    table = result.table()
    close(table[["stderr", "p"]][:5], np.transpose([peer.bse, peer.pvalues]))
    close(table[["lower", "upper"]][:5], peer.conf_int())
    close(result.confint(kind="profile", terms="x1"), peer.conf_int().loc[["x1"]], 1e-5)
    close(result.params.iloc[-1], peer.scale ** (power / 2))
    close(result.loglik, peer.llf - (scale != "y") * np.log(cement().y).sum())
    close(result.anova().p, sm.stats.anova_lm(peer, typ=2)["PR(>F)"][:4])
    close([test.pvalue for test in result.test("x1, x2")], peer.f_test("x1 = 0, x2 = 0").pvalue)
    close(
        jm.compare(jm.regress("y ~ x3 + x4", cement(), model), result).p.iloc[1],
        result.test("x1, x2").lr.pvalue,
    )
    close(result.influence().cooks, peer.get_influence().cooks_distance[0])

    limits = result.predict(cement()[:3], interval="prediction")[["lower", "upper"]]
    expected = peer.get_prediction(cement()[:3]).conf_int(obs=True)
    close(limits, expected if scale == "y" else np.exp(expected))
    old = jm.regress(f"y ~ {TERMS}", cement(), model, reml=False)
    close(old.stderr[:5], peer.bse * (8 / 13) ** 0.5)


def test_the_figures_of_r_for_cement():
    printed(jm.regress(f"y ~ {TERMS}", cement(), jm.Normal()).params["sigma"], "2.446")
    limits = jm.regress("y ~ x1", cement(), jm.Normal()).predict(interval="prediction")
    printed(limits.loc[0, ["lower", "upper"]], "70.1 119.1")
    with pytest.raises(ValueError, match="interval must be"):
        jm.regress("y ~ x1", cement(), jm.Normal()).predict(interval="tolerance")


@pytest.mark.parametrize(
    ("model", "family"),
    [(jm.Gamma(), sm.families.Gamma), (users.InverseGaussian(), sm.families.InverseGaussian)],
    ids=["gamma", "user's"],
)
def test_a_glm_with_a_scale_has_pearsons_dispersion(model, family):
    frame = cement().assign(y=cement().y / 100)
    small, big = (jm.regress(f"y ~ {terms}", frame, model) for terms in ("x3 + x4", TERMS))
    fewer, peer = (
        smf.glm(f"y ~ {terms}", frame, family=family(sm.families.links.Log())).fit(
            use_t=True, tol=1e-14
        )
        for terms in ("x3 + x4", TERMS)
    )
    close(big.table()[["stderr", "p"]][:5], np.transpose([peer.bse, peer.pvalues]), 1e-5)
    expected = stats.f.sf((fewer.deviance - peer.deviance) / 2 / peer.scale, 2, 8)
    close([big.test("x1, x2").lr.pvalue, jm.compare(small, big).p.iloc[1]], expected, 1e-5)
    assert jm.regress("y ~ x1", frame, model, cov="observed").fit.df is None
    lower, upper = big.confint(kind="profile").iloc[-1]
    close(big.test(f"{big.params.index[-1]} = {upper}").lr.pvalue, 0.05, 1e-4)
    assert 0 < lower < upper < np.inf


def test_a_scale_that_is_known_gives_z():
    result = jm.regress("y ~ x", SMALL, jm.Normal(), constraint="sigma = 2")
    assert result.fit.df is None
    close(result.stderr["x"], 2 / np.sqrt(20 * SMALL.x.var(ddof=0)))


def grouped(sd=1.0):
    rng, g = np.random.default_rng(3), np.arange(160) // 20
    z = rng.normal(size=8)[g]
    return pd.DataFrame(
        {"g": g, "z": z, "y": np.exp(z + rng.normal(0, sd, 8)[g] + rng.normal(size=160))}
    )


@pytest.mark.parametrize("model", [jm.LogNormal(), users.LogGaussian()], ids=["built in", "user's"])
def test_a_normal_mixed_model_is_by_reml(model):
    """In a balanced design, a covariate of the group is tested on the groups' means."""
    result = jm.regress("y ~ z + (1 | g)", grouped(), model)
    peer = smf.ols("y ~ z", grouped().assign(y=np.log(grouped().y)).groupby("g").mean()).fit()
    close(result.table().loc["z", ["stderr", "p", "df"]], [peer.bse.z, peer.pvalues.z, 6], 1e-5)
    close(result.confint(kind="profile", terms="z"), peer.conf_int().loc[["z"]], 1e-4)
    assert result.confint().loc["sd", "lower"] > 0


@pytest.mark.thorough
def test_compare_refits_by_maximum_likelihood_and_says_so():
    formulas = "y ~ z", "y ~ 1 + (1 | g)", "y ~ z + (1 | g)"
    by_default, by_ml = (
        [jm.regress(formula, grouped(), jm.LogNormal(), reml=reml) for formula in formulas]
        for reml in (None, False)
    )
    for pair in (slice(1, None), slice(None, None, 2)):
        with pytest.warns(jm.FitWarning, match="refitted by maximum likelihood"):
            table = jm.compare(*by_default[pair])
        close(table.iloc[1], jm.compare(*by_ml[pair]).iloc[1], 1e-5)


def test_an_f_tests_df_may_be_below_two():
    frame = {"f": list("aabc"), "y": [1, 1.2, 5, 9]}
    for reml in (None, True):
        table = jm.regress("y ~ f", frame, jm.Normal(), reml=reml).anova()
        printed(table.loc["f", ["denominator_df", "p"]], "1.000 0.0216")  # R's anova(lm)


@pytest.mark.parametrize(
    "model",
    [users.Heavy(), jm.Truncated(jm.Normal(), upper=60_000.0), jm.Censored(jm.Normal())],
    ids=["heavy", "truncated", "censored"],
)
def test_reml_refuses_what_is_not_normal_wherever_y_lies(model):
    frame = WIDE.assign(y=50_000 + np.log(WIDE.t), high=50_001 + np.log(WIDE.t))
    formula = "y + high ~ x" if isinstance(model, jm.Censored) else "y ~ x"
    with pytest.raises(ValueError, match="reml needs a family that is normal"):
        jm.regress(formula, frame, model, reml=True)
    assert jm.regress(formula, frame, model).fit.df is None


@NOT_GLMS
def test_clusters_give_t_and_f(model):
    frame = WIDE.assign(y=np.log(WIDE.t), c=WIDE.c % 8)
    result = jm.regress("y ~ x + w", frame, model, cluster="c")
    t = result.params / result.stderr
    close(result.table().p[:3], 2 * stats.t.sf(abs(t[:3]), 7))
    close(result.anova().p, result.table().p[1:3])
    wald = result.test("x, w").wald
    close(wald.pvalue, stats.f.sf(wald.statistic / 2, 2, 7))
    assert jm.fit(model, result.data, cov="sandwich").df is None
    with pytest.raises(ValueError, match="knows nothing of a sandwich or of clusters"):
        result.confint(kind="profile")


@pytest.mark.parametrize("model", [jm.Poisson(), users.Heavy()], ids=["poisson", "user's"])
def test_weights_that_are_not_whole_are_sampling_weights(model):
    frame = WIDE.assign(w=100 * WIDE.w, whole=WIDE.w.round())
    result = jm.regress("k ~ x", frame, model, weights="w")
    close(result.stderr, jm.regress("k ~ x", frame, model, weights="w", cov="sampling").stderr)
    assert "for sampling weights" in str(result)
    assert "information" in str(jm.regress("k ~ x", frame, model, weights="whole"))
    if model == jm.Poisson():
        scores = (frame.w * (frame.k - result.predict())).to_numpy()[:, None] * design(frame.x)
        bread = np.linalg.inv(
            design(frame.x).T * (frame.w * result.predict()).to_numpy() @ design(frame.x)
        )
        close(result.cov, bread @ scores.T @ scores @ bread)  # Binder (1983)


def test_the_score_test_of_a_normal_family_is_raos():
    """It is n times the partial R^2, by whatever route."""
    for reml in (None, False):
        printed(
            jm.regress(f"y ~ {TERMS}", cement(), jm.Normal(), reml=reml).test("x1").score.statistic,
            "4.57",
        )
    frame = cement().assign(y=np.exp(cement().y / 50))
    printed(
        jm.regress(f"y ~ {TERMS}", frame, users.LogGaussian(), reml=False)
        .test("x1")
        .score.statistic,
        "4.57",
    )


def test_a_users_poisson_keeps_raos_score_test():
    own, built_in = (
        jm.regress("y ~ x", SMALL, m).test("x") for m in (users.Counts(), jm.Poisson())
    )
    close(own.score.statistic, built_in.score.statistic)


@pytest.mark.thorough
def test_the_score_test_holds_its_level_without_an_expected_information():
    X = design(*np.eye(4)[np.arange(12) // 3].T[1:])
    truth, hypothesis = [1.0, 0, 0, 0, 3], np.eye(4)[1:]
    study = jm.simulate(
        0, jm.Gamma(), truth, jm.Data(None, X), replications=2000, hypothesis=hypothesis
    )
    assert 0.02 < study.power().power["mle", "score"] < 0.08


def test_limits_stay_in_range():
    result = jm.regress("y ~ 1", {"y": [0, 1, 5, 2, 0, 4, 1, 3]}, jm.NegativeBinomial())
    value, error = result.params["dispersion"], result.stderr["dispersion"]
    assert value < 1.96 * error
    expected = value * np.exp(stats.norm.ppf([0.025, 0.975]) * error / value)
    close(result.confint().loc["dispersion"], expected)
    close(result.estimate("dispersion").iloc[0, -2:], expected)
    close(result.predict(kind="dispersion", interval=True).iloc[0, -2:], expected)
    limits = jm.Between(-1, 1).limits(np.array([0.6]), np.array([0.9]))
    close(limits.ravel(), np.tanh(np.arctanh(0.6) + np.array([-0.9, 0.9]) / 0.64))


@pytest.mark.thorough
def test_the_limits_of_sds_and_correlations_stay_in_range():
    wide = example("HSAUR", "BtheB").rename(columns=lambda name: name.replace(".", "_"))
    frame = wide.melt("rownames", ["bdi_2m", "bdi_4m", "bdi_6m", "bdi_8m"], "visit", "y")
    frame = frame.assign(month=frame.visit.str[4].astype(float), id=frame.rownames)
    limits = jm.regress("y ~ month + (month | id)", frame, jm.Normal()).confint()
    assert (limits.lower.iloc[2:5] > 0).all() and (limits.iloc[5].abs() < 1).all()


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(n, marks=[] if n == "normal" else [pytest.mark.thorough])
        for n in calibration.CASES
    ],
)
def test_the_defaults_are_calibrated(name, long_study):
    coverage, rejected = calibration.rates(name)
    least = 0.90 if name == "8 clusters" else 0.92
    assert all(least <= share <= 0.97 for share in coverage.values()), coverage
    assert rejected and all(0.02 <= share <= 1 - least + 1e-9 for share in rejected.values()), (
        rejected
    )


@pytest.mark.thorough
def test_prediction_limits_from_a_familys_tails_cover():
    x = np.linspace(-1, 1, 1000)
    for model, truth in [
        (users.Heavy(), [1, 2, 0.5]),
        (jm.Weibull(), [1, 1, 2]),
        (jm.Poisson(), [5, 1]),
    ]:
        frame = pd.DataFrame({"x": x, "y": jm.sample(0, model, truth, jm.Data(None, design(x))).y})
        limits = jm.regress("y ~ x", frame[::2], model).predict(
            frame, interval="prediction", level=0.9
        )
        assert 0.87 < frame.y.between(limits.lower, limits.upper).mean() < 0.93
    with pytest.raises(ValueError, match="needs the member `log_cdf`"):
        jm.regress("k ~ x", WIDE, users.Counts()).predict(interval="prediction")


@pytest.mark.thorough
def test_a_new_groups_prediction_limits_include_its_effect():
    result = jm.regress("y ~ z + (1 | g)", grouped().assign(y=np.log(grouped().y)), jm.Normal())
    new, known = (
        result.predict(rows, interval="prediction").iloc[0]
        for rows in ({"z": [0]}, {"z": [0], "g": [0]})
    )
    for found, variance in [(new, result.params["sd"] ** 2), (known, 0)]:
        sd = np.sqrt(variance + result.params["sigma"] ** 2 + found.stderr**2)
        close(found.upper - found.lower, 2 * 1.96 * sd, 0.1)
