import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from scipy import special

import jaxmle as jm
from tests.cases import *

FRAME = pd.DataFrame({"x": BASE_X, "y": BASE_Y})


@pytest.fixture(scope="module")
def rich():
    return jm.regress("y ~ f * x + np.log(z + 1)", TABLE)


def test_categories_interactions_and_transforms_match_glm(rich):
    expected = R["formula"]
    agrees_with_r(rich.fit, expected)
    close(rich.params["f[T.c]:x"], expected["params"][expected["names"].index("fc:x")])
    close(rich.test("f:x").lr.statistic, expected["interaction_lr"])
    link = rich.predict(TABLE[:4], kind="link", interval=True)
    close([link.estimate, link.stderr], [expected["link"], expected["link_stderr"]])
    close(rich.predict(TABLE[:4], interval=True).upper, special.expit(link.upper))
    close(rich.table().odds_ratio, np.exp(expected["params"]))


def test_equations_by_name(rich):
    C = [[0, 1, -2, 0, 0, 0, 0], [0, 0, 0, 0, 1, 1, 0]]
    expected = jm.hypothesis_test(jm.Binomial(), rich.data, C, [0, 1e-3])
    close(rich.test("f[T.b] = 2 * f[T.c], np.log(z + 1) + f[T.b]:x = 1e-3"), expected)
    for text in ("x * f[T.b] = 0", "z = 0", "", "x = = 1"):
        with pytest.raises(ValueError, match="cannot read"):
            rich.test(text)


def test_marginal_effects(rich):
    peer = smf.logit("y ~ f * x + np.log(z + 1)", TABLE).fit(disp=0)
    expected = peer.get_margeff().summary_frame()
    ours = rich.margins(by="column").loc[expected.index]
    close(ours[["estimate", "stderr"]], expected.iloc[:, :2], 1e-5)

    def mean(**changes):
        return peer.predict(TABLE.assign(**changes)).mean()

    slopes = [(mean(**{v: TABLE[v] + 1e-5}) - mean(**{v: TABLE[v] - 1e-5})) / 2e-5 for v in "xz"]
    margins = rich.margins().estimate
    close(margins[["x", "z", "f[T.c]"]], [*slopes, mean(f="c") - mean(f="a")], 1e-5)


def test_multinomial_labels_predictions_and_margins_match_statsmodels():
    result = jm.regress(
        "label ~ x + z", TABLE.assign(label=TABLE.k.map(dict(enumerate("pqr")))), jm.Multinomial()
    )
    peer = smf.mnlogit("k ~ x + z", TABLE).fit(disp=0)
    assert list(result.params.index) == ["q", "r"]
    close(result.params, peer.params.T)
    close(result.predict(), peer.predict())
    effects, margins = peer.get_margeff(), result.margins()
    close(
        [margins.estimate, margins.stderr],
        [effects.margeff.ravel(), effects.margeff_se.ravel()],
        1e-5,
    )
    assert result.test("x").wald.df == 2


@pytest.mark.thorough
def test_count_responses_and_residuals_match_glm():
    result = jm.regress("s + failures ~ x + z", TABLE.assign(failures=TABLE.m - TABLE.s))
    for kind, expected in R["inference"]["logit"]["residuals"].items():
        close(result.residuals(kind)[:5], expected)
    close(result.confint(kind="profile"), R["inference"]["logit"]["profile"], 1e-3)
    clustered = jm.regress("s ~ x + z", TABLE, trials="m", cluster="g")
    close(clustered.fit.cov, R["inference"]["logit"]["clustered"], 1e-5)
    assert np.isnan(clustered.test("x").lr.pvalue)
    printed(
        jm.regress("none + one + both ~ age", jm.datasets.iran_blindness(), jm.Donner()).params,
        IRAN_MLE,
        1,
    )
    agrees_with_r(jm.regress("time ~ x + z", TABLE, jm.Weibull(), event="event").fit, R["weibull"])


def test_otitis_by_ear():
    ears = jm.datasets.otitis().sample(frac=1, random_state=0)
    result = jm.regress("clear ~ drug + age", ears, jm.Donner(), subject="child")
    printed(
        [*result.params, result.loglik],
        "-0.459191 -0.740538 1.087111 1.558903 0.639836 -153.468510",
    )
    assert "-153.468510" in str(result)
    for frame, message in [
        (ears.assign(age=np.arange(278)), "age differs between the organs of child"),
        (ears.assign(child=ears.child // 2), "at most 2"),
    ]:
        with pytest.raises(jm.DataError, match=message):
            jm.regress("clear ~ drug + age", frame, jm.Donner(), subject="child")


@pytest.mark.parametrize(
    "frame",
    [
        FRAME.astype("Int64"),
        FRAME.astype({"x": "float32", "y": "boolean"}),
        FRAME.astype(object),
        FRAME.to_dict("list"),
        pl.DataFrame(FRAME.to_dict("list")).cast(pl.Int16),
        pl.DataFrame({"x": [*BASE_X, None], "y": [*np.where(BASE_Y, "Yes", "no").tolist(), "NO"]}),
    ],
)
def test_any_frame_gives_the_float64_result(frame):
    close(jm.regress("y ~ x", frame).params, BASE_LOGIT)


def test_the_summary_says_what_was_modelled_and_dropped():
    frame = FRAME.assign(y=np.where(BASE_Y, "yes", "no"), w=1.0, unused=np.nan).set_axis([0, 1] * 6)
    frame.iloc[2, 1], frame.iloc[9, 0] = None, np.nan
    result, kept = jm.regress("y ~ x", frame, weights="w"), ~np.isin(np.arange(12), [2, 9])
    close(result.params, jm.fit(jm.Binomial(), jm.Data(BASE_Y[kept], BASE.X[kept])).params)
    assert result.nobs == 10
    assert "y is yes" in str(result)
    assert "2 rows dropped for missing values (rows 2, 9)" in str(result)


def test_a_dependent_column_is_dropped_as_r_does():
    with pytest.warns(jm.FitWarning, match="dropped twice"):
        result = jm.regress("y ~ x + twice", FRAME.assign(twice=2 * BASE_X + 1))
    close(result.params[:2], BASE_LOGIT)
    assert np.isnan(result.params["twice"])
    close(result.predict({"x": [1], "twice": [3]}), special.expit(sum(BASE_LOGIT)))
    with pytest.raises(ValueError, match="twice was dropped"):
        result.test("twice")


def test_proportions_need_their_totals():
    shares = TABLE.assign(share=TABLE.s / TABLE.m)
    close(
        jm.regress("share ~ x", shares, weights="m").stderr,
        jm.regress("s ~ x", shares, trials="m").stderr,
    )
    with pytest.warns(jm.FitWarning, match="not a whole count"):
        jm.regress("share ~ x", shares)


def test_separation_names_the_variable():
    with pytest.warns(jm.FitWarning, match="separation by x; try penalty=jaxmle.Firth"):
        result = jm.regress("I(x > 6) ~ x", FRAME)
    assert not result.converged
    assert "not estimates" in str(result)
    with pytest.warns(jm.FitWarning, match="quasi-complete separation by rare;"):
        jm.regress("y ~ x + rare", FRAME.assign(rare=np.isin(BASE_X, [9, 11])))
    with pytest.warns(jm.FitWarning, match="UNBOUNDED.*separation by x;"):
        jm.regress("y ~ x", FRAME.assign(y=[0, 0, 0, 0, 1, 2, 1, 2, 2, 1, 2, 1]), jm.Multinomial())


@pytest.mark.parametrize(
    ("formula", "changes", "message"),
    [
        ("y ~ x", {"x": [*"1234", "?", *"6789123"]}, r"x holds numbers, but has '\?' in row 4"),
        ("y ~ x", {"x": [1.5, "?", *range(10)]}, r"'\?' in row 1"),
        ("y ~ x", {"x": [f"{x}.5" for x in range(12)]}, "numbers as text"),
        ("y ~ x", {"y": list("abc") * 4}, r"two levels, but has 3: \['a', 'b', 'c'\]"),
        ("y ~ x", {"y": [None, *BASE_Y[1:] + 1]}, "y must be 0 or 1.* 2 in row 2"),
        ("y ~ x", {"x": pd.date_range("2020", periods=12)}, "turn them into numbers"),
        ("y ~ x", {"x": None}, "x has no values"),
        ("y ~ np.log(x - 2)", {}, r"np.log\(x - 2\) must be finite, but is nan in row 0"),
        ("y ~ x + f", {"f": "a"}, "f has only one level"),
        ("y ~ xx", {}, "did you mean 'x'"),
        ("y ~ g(x)", {}, "cannot evaluate"),
        ("x", {}, "response ~ terms"),
        ("y ~ (x", {}, "cannot read"),
    ],
)
def test_mistakes_are_named(formula, changes, message):
    with pytest.raises(ValueError, match=message):
        jm.regress(formula, FRAME.assign(**changes))


def test_prediction_on_awkward_frames(rich):
    expected = rich.predict(TABLE)
    close(rich.predict(TABLE[["z", "f", "x"]][7:8]), expected[7])
    gaps = rich.predict(TABLE[:3].assign(x=[np.nan, *TABLE.x[1:3]], f=[*TABLE.f[:2], None]))
    assert gaps.isna().tolist() == [True, False, True]
    close(gaps[1], expected[1])
    with pytest.raises(jm.DataError, match="f has the level 'd' in row 0"):
        rich.predict(TABLE.assign(f="d"))
    with pytest.raises(jm.DataError, match="'o', which holds the offset"):
        jm.regress("y ~ x", TABLE, offset="o").predict({"x": [1]})


def test_bands_survive_a_timestamp_and_formulas_see_the_callers_functions():
    def stamp(x):
        return 1.7e9 + 60 * x

    far, near = jm.regress("y ~ stamp(x)", FRAME), jm.regress("y ~ .", FRAME)
    close(far.predict(FRAME, interval=True), near.predict(FRAME, interval=True))


def test_html_escapes_the_users_text():
    page = jm.regress("y ~ x", FRAME.assign(x=["<b>", "<script>"] * 6))._repr_html_()
    assert "&lt;script&gt;" in page
    assert "<script>" not in page


def test_threads_leave_the_warning_filters_alone():
    script = """
import concurrent.futures, warnings, jaxmle as jm, jaxmle.regression.by_group, scipy.special, tqdm
ears = jm.datasets.otitis()
def analyse(_):
    result = jm.regress("clear ~ C(drug) + age", ears)
    return result.predict(ears), result.anova()
with concurrent.futures.ThreadPoolExecutor(6) as pool:
    list(pool.map(analyse, range(40)))
assert not [f for f in warnings.filters if f[1] is None and issubclass(jm.FitWarning, f[2])]
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)


def test_a_level_that_a_function_makes_must_have_been_seen():
    result = jm.regress("y ~ C(np.floor(x / 10))", SMALL, jm.Poisson())
    with pytest.raises(jm.DataError, match=r"has the level 3\.0 in row 1"):
        result.predict({"x": [1, 30]})


def test_a_callers_function_named_c_does_not_hide_the_formulas():
    def C(value):
        return value**2

    assert len(jm.regress("y ~ C(id)", SMALL, jm.Poisson()).params) == 5 == C(2) + 1
