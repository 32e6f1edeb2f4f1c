"""Smooths. `places.R` writes the data and mgcv's values."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

import jaxmle as jm
from jaxmle.cli import main
from tests import users
from tests.cases import *
from tests.mixed.test_places import R

FRAME, CRASH = pd.DataFrame(R["frame"]), example("MASS", "mcycle")
AT = pd.DataFrame({"x": [0.1, 0.3, 0.5, 0.7, 0.9], "f": "b"})


def test_the_crash_data_match_mgcv_in_any_units():
    for unit, origin in [(1e-3, 1e6), (1, 0)]:
        frame = CRASH.assign(times=CRASH.times * unit + origin)
        result = jm.regress("accel ~ s(times, k=20)", frame, jm.Normal())
        found = result.predict({"times": np.array([10, 20, 30]) * unit + origin}, interval=True)
        close(found.iloc[:, :2], [[1.52, 6.86], [-114.24, 5.75], [29.77, 6.67]], 0, 0.006)
        printed(result.smooths().edf.iloc[0] + 1, "12.0")  # with the intercept
    aic, statistic, *beyond = R["mcycle"]
    close(result.predict({"times": [-5, 65]}), beyond, 1e-3)
    close(result.goodness().aic, aic, 0, 2)
    close(result.anova().statistic, statistic, 0.1)
    rows = [line for line in str(result).splitlines()[1:] if "s(times" in line]
    assert len(rows) == 1 and "11.0" in rows[0]
    grid, curve = result.plot("times").lines[0].get_data()
    close(curve, result.predict({"times": grid}))
    again = pickle.loads(pickle.dumps(result))
    assert str(again) == str(result) and again.predict(CRASH).equals(result.predict(CRASH))


@pytest.mark.parametrize(
    ("name", "formula", "model", "options"),
    [
        ("grouped", "y ~ s(x) + (1 | g)", jm.Normal(), {}),
        ("binary", "hit ~ s(x)", jm.Binomial(), {}),
        ("by", "split ~ s(x, by=f)", jm.Normal(), {}),
        ("sigma", "spread ~ x", jm.Normal(), {"formulas": {"sigma": "s(x)"}}),
    ],
)
def test_a_curve_is_within_one_error_of_mgcvs(name, formula, model, options):
    result = jm.regress(formula, FRAME, model, **options)
    found = result.predict(AT, kind="sigma" if options else "link", interval=True)
    estimate, stderr = found.estimate, found.stderr
    if options:
        estimate, stderr = np.log(estimate), stderr / estimate
    close((estimate - R[name]["fit"]) / R[name]["se.fit"], 0, atol=0.6)
    close(stderr, R[name]["se.fit"], 0.15)
    assert (result.smooths().p < 1e-6).all()


def test_what_is_said_of_a_smooth_beside_groups_agrees():
    result = jm.regress("y ~ f + s(x) + (1 | g)", FRAME, jm.Normal())
    means = result.means("f", at={"x": 0.3})
    close(means.estimate["b"], result.predict(AT)[1])
    close(result.contrasts("f").p, result.table().p["f[T.b]"])
    slopes = (result.predict(FRAME[["f"]].assign(x=FRAME.x + h)) for h in (1e-5, -1e-5))
    close(result.margins().estimate["x"], np.mean(np.subtract(*slopes)) / 2e-5, 1e-3)
    effects = result.random_effects().estimate.to_numpy()
    close(result.predict() - result.predict(group="typical"), effects[FRAME.g - 1])
    close(result.residuals("response"), FRAME.y - result.predict())
    assert list(result.anova().index) == ["f", "s(x)"]


def test_a_straight_line_is_an_ordinary_result_and_few_values_lower_k():
    frame = pd.DataFrame({"s": np.arange(24) // 4, "noise": [1, -1, 2, -2] * 6}).eval(
        "y = s + noise"
    )
    result, line = (jm.regress(f"y ~ {x}", frame, jm.Normal()) for x in ("s(s)", "s"))
    assert result.fit.status == jm.Status.CONVERGED and not result.problems
    close(result.smooths().edf, 1)
    close(result.predict(interval=True), line.predict(interval=True), atol=1e-12)
    close(result.smooths().p, line.table().p["s"])
    assert "s(s) has only 6 distinct values, so its k is 6" in str(result)

    def s(x):
        return 2 * x

    close(jm.regress("y ~ s(noise)", frame[["y", "noise"]], jm.Normal()).params["s(noise)"], 0.5)


@pytest.mark.parametrize(
    ("terms", "options", "words"),
    [
        ("s(hit)", {}, "needs 3 distinct values"),
        ("s(f)", {}, "needs finite numbers"),
        ("s(x, k=2)", {}, "k in .* from 4"),
        ("s(x, g)", {}, "of one variable"),
        ("s(x):f", {}, r"write s\(x, by=f\)"),
        ("(s(x) | g)", {}, "inside a random term"),
        ("C(g) + s(g)", {}, r"s\(g\) adds nothing"),
        ("s(x)", {"cluster": "g"}, "sandwich cannot go with a smooth"),
        ("s(x)", {"penalty": jm.Lasso(0.1)}, "lasso cannot go with"),
    ],
)
def test_what_has_no_meaning_is_refused(terms, options, words):
    with pytest.raises(ValueError, match=words):
        jm.regress(f"y ~ {terms}", FRAME, jm.Normal(), **options)


@pytest.mark.thorough
def test_a_users_family_in_comparisons_studies_and_on_the_command_line(tmp_path, capsys):
    result, line = (jm.regress(f"y ~ {x}", FRAME, users.Heavy()) for x in ("s(x)", "x"))
    table = jm.compare(line, result)
    close(table.df.iloc[1], 2 + result.smooths().edf.iloc[0])
    assert table.aic.iloc[1] < table.aic.iloc[0] - 20 and table.p.iloc[1] < 1e-6
    with pytest.raises(ValueError, match="anova"):
        result.test("s(x)")
    spread = result.bootstrap(0, replications=200).stderr()
    close(spread["Intercept"], result.stderr["Intercept"], 0.2)
    larger = result.simulate(0, replications=200, frame=pd.concat([FRAME] * 4)).stderr()
    close(larger[0], spread["Intercept"] / 2, 0.25)
    CRASH.to_csv(path := tmp_path / "crash.csv")
    assert main(["fit", str(path), "accel ~ s(times, k=20)", "--model=normal", "--json"]) == 0
    printed(json.loads(capsys.readouterr().out)["smooths"]["s(times, k=20)"]["edf"], "11.0")


@pytest.mark.thorough
def test_a_band_covers_and_a_flat_smooth_is_rarely_rejected():
    rng, x, covered, rejected = np.random.default_rng(0), np.linspace(0, 1, 100), [], []
    truth = np.sin(6 * x) + 2 * x
    for _ in range(200):
        frame = {"x": x, "z": rng.random(100), "y": truth + 0.5 * rng.normal(size=100)}
        result = jm.regress("y ~ s(x) + s(z)", frame, jm.Normal())
        band = result.predict(interval=True)
        covered.append(np.mean((band.lower < truth) & (truth < band.upper)))
        rejected.append(result.smooths().p["s(z)"] < 0.05)
    assert 0.92 < np.mean(covered) < 0.98 and 0.02 < np.mean(rejected) < 0.09
