"""Marginal means, contrasts and the rest of a paper's table. `means.R` made R's values."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmle as jm
from tests import users
from tests.cases import *

R = json.loads(Path(__file__).with_name("means.json").read_text())
FRAME = pd.DataFrame(R["data"])


@pytest.mark.parametrize(
    ("name", "formula", "model", "options", "asked", "tolerance"),
    [
        ("lm", "y ~ f * h + x", jm.Normal(), {"cov": "quasi"}, {"by": "h"}, 1e-5),
        # R integrates Dunnett's at random, and gives glm.nb the expected information.
        ("glm", "count ~ f + h + x", users.Counts(), {}, {"kind": "reference"}, 2e-3),
        ("nb", "count ~ f + h + x", jm.NegativeBinomial(), {}, {"adjust": "holm"}, 3e-2),
        ("lmer", "y ~ f + h + x + (1 | g)", jm.Normal(), {"reml": True}, {}, 1e-4),
    ],
)
@pytest.mark.thorough
def test_means_and_contrasts_are_emmeans(name, formula, model, options, asked, tolerance):
    result = jm.regress(formula, FRAME, model, **options)
    means = result.means("f", asked.get("by"))[["estimate", "stderr", "lower", "upper"]]
    close(means, R[name]["means"], tolerance)
    pairs = result.contrasts("f", **asked)[["estimate", "stderr", "lower", "upper", "p"]]
    close(pairs, R[name]["pairs"], tolerance, tolerance)


@pytest.mark.parametrize(("y", "model"), [("count", jm.Poisson()), ("y", jm.Gamma())])
def test_a_quasi_likelihood_has_rs_t_and_f(y, model):
    result, expected = (
        jm.regress(f"{y} ~ f + x", FRAME, model, cov="quasi"),
        R[type(model).__name__.lower()],
    )
    close(result.table()[["estimate", "stderr", "z", "p"]][:5], expected["table"], 1e-5)
    close(
        [result.test("f").lr.pvalue, *result.anova().p], [expected["p"], *expected["anova"]], 1e-5
    )


def test_an_empty_cell_and_an_interaction_are_pointed_out():
    with pytest.warns(jm.FitWarning, match="dropped"):
        result = jm.regress("y ~ f * h", FRAME.query("f != 'd' or h != 'v'"), jm.Normal())
    with pytest.warns(jm.FitWarning, match="over h, with which f interacts|d cannot be estimated"):
        assert result.means("f").estimate.isna().tolist() == [False] * 3 + [True]
        assert result.contrasts("f").p.notna().tolist() == [True, True, False, True, False, False]
    assert 'cov="quasi"' in repr(jm.regress("y ~ x", FRAME[:20], jm.Normal(), reml=False))


@pytest.mark.thorough
def test_classes_have_means_contrasts_and_labelled_cuts():
    frame = FRAME.assign(grade=np.digitize(FRAME.y, [2.5, 3]))
    for model in (jm.Multinomial(), jm.Ordinal()):
        result = jm.regress("grade ~ h", frame, model)
        close(result.means("h").estimate, result.predict({"h": ["u", "v"]}).to_numpy().ravel())
        close(-result.contrasts("h").estimate, result.table().estimate.filter(like="h[T.v]"))
        assert all(result.plot("h", kind=kind).lines for kind in ("response", "means", "contrasts"))
    assert "cuts[1] is 1|2" in repr(result)


@pytest.mark.thorough
def test_names_reach_the_covariance_the_intervals_and_the_bootstrap():
    result = jm.regress("count ~ f + x", FRAME, jm.Poisson())
    table = result.table()
    close(result.cov.loc["x", "x"], table.stderr["x"] ** 2)
    close(result.confint(kind="profile", terms="f"), result.confint(kind="profile")[1:4])
    ratio = result.estimate({"a unit of x": lambda b: np.e ** b["x"]}, scale="log").loc[
        "a unit of x"
    ]
    close(ratio[["z", "lower", "upper"]], table.loc["x", ["z", "rate_lower", "rate_upper"]])
    study = result.bootstrap(0, replications=50)
    assert study.stderr()["x"] == study.stderr().iloc[4] and "x" in study.intervals().lower


def test_any_parameter_can_be_predicted():
    frame = FRAME.assign(count=FRAME["count"] * (FRAME.g > 4))
    result = jm.regress("count ~ x", frame, jm.Hurdle(jm.Poisson()), formulas={"zero": "h"})
    logit = jm.regress("I(count == 0) ~ h", frame)
    close(result.predict(kind="zero", interval=True), logit.predict(interval=True))
