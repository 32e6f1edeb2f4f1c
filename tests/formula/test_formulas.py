"""No formula gives a wrong number. The expected values are R's, or follow from the mathematics."""

import copy
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import special

import jaxmle as jm
from tests.cases import *

FRAME = pd.DataFrame({"x": BASE_X, "y": BASE_Y})
UNSAFE = [
    "I(x - x.mean())",
    "I(x / x.std())",
    "I(x / x.max())",
    "I(x > x.median())",
    "I(x.rank())",
    "pd.cut(x, 2)",
    "I(x.cumsum())",
    "I(x - min(x))",
]
SAFE = [
    "center(x)",
    "scale(x)",
    "np.log(x + 9)",
    "I(x > 0.5)",
    "poly(x, 2)",
    "bs(x, df=3)",
    "I(x ** 2)",
    "pd.cut(x, [-99, 0, 99])",
]


@pytest.mark.parametrize("seed", range(32))
def test_a_term_predicts_its_fitted_rows_or_refuses(seed):
    rng, term = np.random.default_rng(seed), (UNSAFE + SAFE)[seed % 16]
    frame = TABLE.sample(rng.integers(40, 120), random_state=seed)
    result = jm.regress(f"y ~ {term} + {rng.choice(['z', 'f', 'z:f'])}", frame)
    rows = frame.sample(3, random_state=seed)
    if term in SAFE:
        close(result.predict(rows), result.predict()[rows.index])
        assert np.isfinite(result.margins().estimate).all()
        return
    for ask in (result.margins, lambda: result.predict(rows)):
        with pytest.raises(ValueError, match=r"depends on other rows.*center"):
            ask()


def test_centring_keeps_the_margin():
    result = jm.regress("y ~ center(x)", FRAME)
    printed(
        [result.margins().estimate["x"], *result.predict(FRAME[:3])],
        "0.0631647 0.1401 0.1847 0.2396",
    )


def test_a_jump_at_the_edge_is_no_slope():
    frame = {"cigs": [0, 5, 10, 20, 40], "s": [10, 22, 25, 31, 40], "n": [100, 60, 60, 60, 60]}
    printed(jm.regress("s ~ cigs + I(cigs > 0)", frame, trials="n").margins().estimate, "0.0068186")


def test_awkward_names():
    expected = jm.regress("y ~ C(k)", TABLE).margins().stderr.to_numpy()
    close(
        jm.regress('Q("y") ~ C(Q("my k"))', TABLE.rename(columns={"k": "my k"})).margins().stderr,
        expected,
    )
    close(jm.regress("y ~ C(k.astype(str))", TABLE).margins().stderr, expected)
    result = jm.regress("y ~ Intercept", FRAME.rename(columns={"x": "Intercept"}))
    close(result.params[["Intercept", 'Q("Intercept")']], BASE_LOGIT)
    assert len(result.anova()) == len(result.margins()) == 1


@pytest.mark.parametrize("left", ["s + (n - s)", "n - s", "1 - s", "s / n", "s + s"])
def test_arithmetic_on_the_left_needs_its_wrapper(left):
    frame = {"s": [1, 4, 6, 9], "n": [10] * 4, "x": [1, 2, 3, 4]}
    with pytest.raises(ValueError, match=r"I\(\.\.\.\)"):
        jm.regress(f"{left} ~ x", frame)
    close(jm.regress("s + I(n - s) ~ x", frame).params, [-3.3199061, 1.3279625])


@pytest.mark.parametrize("levels", ["ab", "ba"])
@pytest.mark.parametrize("rows", [3, 4])
def test_an_empty_cell_has_no_prediction(levels, rows):
    cells = pd.DataFrame(
        {
            "g": pd.Categorical(list("aabb"), list(levels)),
            "k": list("uvuv"),
            "s": [3, 5, 6, 0],
            "n": [10, 10, 10, 0],
        }
    )
    with pytest.warns(jm.FitWarning, match="dropped"):
        result = jm.regress("s ~ g * k", cells[:rows], trials="n")
    with pytest.warns(jm.FitWarning, match="empty cell"):
        np.testing.assert_allclose(result.predict(cells), [0.3, 0.5, 0.6, np.nan])
    with pytest.warns(jm.FitWarning, match="empty cell"):
        assert result.margins().estimate.isna().all()


def test_true_plus_true_is_two():
    frame = TABLE.assign(a=TABLE.x > 0, b=TABLE.z > 2)
    expected = jm.regress("y ~ total", frame.assign(total=1 * frame.a + frame.b)).params.to_numpy()
    for term in ("I(a + b)", "I((x > 0) + (z > 2))", "I((a | b) + (a & b))"):
        close(jm.regress(f"y ~ {term}", frame).params, expected)


def test_a_callers_series_is_matched_by_label():
    outside, frame, factor = FRAME.x, FRAME[["y"]], pd.Series({0: 1.0, 1: 2.0})
    close(jm.regress("y ~ I(outside)", frame[::-1]).params, BASE_LOGIT)
    close(jm.regress("y ~ I(FRAME.x)", frame[3:]).params, jm.regress("y ~ x", FRAME[3:]).params)
    with pytest.raises(jm.DataError, match="rows of outside cannot be matched"):
        jm.regress("y ~ I(outside)", frame.set_axis(range(5, 17)))
    looked_up = jm.regress("y ~ I(k.map(factor))", FRAME.assign(k=np.arange(12) % 2))
    close(looked_up.predict({"k": [0, 1]}), [BASE_Y[::2].mean(), BASE_Y[1::2].mean()])
    assert len(outside) == 12 and len(factor) == 2


def test_times_are_never_taken_for_their_ticks():
    start = pd.Series(pd.date_range("2020", periods=12))
    frame = FRAME.assign(start=start, stop=start + pd.to_timedelta(BASE_X, "D"))
    frame["span"] = frame.stop - frame.start
    for formula, options in [
        ("span ~ 1", {}),
        ("I(stop - start) ~ 1", {}),
        ("x ~ span", {}),
        ("x ~ 1", {"offset": "span"}),
    ]:
        with pytest.raises(jm.DataError, match="Timedelta"):
            jm.regress(formula, frame, jm.Weibull(), **options)


def test_hypotheses_with_any_numbers():
    result = jm.regress("time ~ x", TABLE, jm.Weibull(), event="event")
    for name, value in [("shape", "1"), ("x", "-1"), ("x", "1e-1")]:
        wald = ((result.params[name] - float(value)) / result.stderr[name]) ** 2
        close(result.test(f"{name} = {value}").wald.statistic, wald)


def test_a_term_inside_an_interaction_is_tested_with_a_warning():
    result = jm.regress("y ~ f * x", TABLE)
    with pytest.warns(
        jm.FitWarning, match="with f:x in the model, this tests f only at the reference"
    ):
        result.test("f")
    assert result.test("f, f:x").lr.df == 4


def test_proportions_with_their_totals_have_the_measures_of_counts():
    shares = TABLE.assign(share=TABLE.s / TABLE.m)
    close(
        jm.regress("share ~ x", shares, weights="m").goodness(),
        jm.regress("s ~ x", shares, trials="m").goodness(),
    )
    data = jm.Data(shares.share, TABLE_X, weights=TABLE.m)
    assert np.isnan(jm.goodness(jm.Binomial(), data, jm.fit(jm.Binomial(), data))[:3]).all()


def test_a_result_can_be_pickled_and_copied():
    result = jm.regress("y ~ np.log(x)", FRAME)
    for other in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        close(other.predict({"x": [np.e]}), special.expit(result.params.sum()))
        assert str(other) == str(result)


@pytest.mark.parametrize(
    ("formula", "spelling"),
    [
        ("y ~ factor(x)", r"C\(x\)"),
        ("y ~ as.factor(x)", r"C\(x\)"),
        ("y ~ x + offset(x)", "offset="),
        ("Surv(x, y) ~ 1", "event="),
        ("y ~ ns(x, 3)", r"cr\(x"),
        ("y ~ relevel(x, 2)", "Treatment"),
        ("cbind(y, x) ~ 1", "successes"),
        ("y ~ I(x^2)", r"\*\*"),
        ("y ~ log(dose.mg)", "`dose.mg`"),
    ],
)
def test_rs_spelling_gets_ours(formula, spelling):
    with pytest.raises(ValueError, match=spelling):
        jm.regress(formula, FRAME.assign(**{"dose.mg": BASE_X}))


@pytest.mark.parametrize(
    "frame",
    [pl.DataFrame(FRAME.to_dict("list")).lazy(), pa.table(FRAME.to_dict("list"))],
    ids=["lazy", "arrow"],
)
def test_lazy_frames_and_arrow_tables(frame):
    result = jm.regress("y ~ x", frame)
    close(result.params, BASE_LOGIT)
    close(result.predict(frame), result.predict())
