"""Means, contrasts, margins and plots are all functions of `predict`."""

import tracemalloc

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import jaxmle as jm
from tests import users
from tests.cases import *


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def test_a_factors_plot_sets_every_row_to_each_level():
    result = jm.regress(
        "Admit ~ Gender + Dept", example("datasets", "UCBAdmissions"), weights="Freq"
    )
    drawn = result.plot("Gender").lines[0].get_ydata().astype(float)
    printed(drawn, "0.600 0.620")  # the mean of R's predict, with Gender set
    means, contrast = (
        result.means("Gender", average="rows"),
        result.contrasts("Gender", average="rows").iloc[0],
    )
    close(means.estimate, drawn)
    close([contrast.estimate, contrast.ratio], [drawn[0] - drawn[1], drawn[0] / drawn[1]])
    close(contrast.stderr, result.margins().stderr["Gender[T.Male]"])


def test_standardised_means_within_groups_of_classes():
    result = jm.regress("k ~ f + x + y", TABLE, jm.Multinomial())
    means = result.means("f", by="y", at={"x": 0.5}, average="rows").estimate
    close(means[1.0]["b"], result.predict(TABLE[TABLE.y == 1].assign(f="b", x=0.5)).mean())
    found = result.contrasts("f", "reference", by="y", at={"x": 0.5}, average="rows")
    close(found.estimate[1.0]["b - a"], means[1.0]["b"] - means[1.0]["a"])


@pytest.mark.parametrize(
    "model",
    [jm.ZeroInflated(jm.Poisson()), jm.ZeroInflated(users.Counts()), jm.Hurdle(jm.Poisson())],
    ids=str,
)
def test_contrasts_compare_the_means_whatever_moves_them(model):
    frame = {"f": ["a"] * 40 + ["b"] * 40, "y": [0, 2, 3, 4, 5] * 8 + [0, 0, 0, 6, 0, 0, 0, 8] * 5}
    result = jm.regress("y ~ f", frame, model, formulas={"zero": "f"})
    means, contrast = result.means("f"), result.contrasts("f").iloc[0]
    close(means.estimate, [2.8, 1.75])  # the groups' own means
    close([np.exp(contrast.estimate), contrast.filter(like="_ratio").item()], 1.6)
    close(contrast.stderr, np.linalg.norm(means.stderr / means.estimate))


def test_a_lognormals_contrast_follows_a_formula_for_sigma():
    frame = WIDE.assign(f=np.where(WIDE.x > 0, "a", "b"))
    result = jm.regress("t ~ f", frame, jm.LogNormal(), formulas={"sigma": "f"})
    close(result.contrasts("f").mean_ratio, np.divide(*result.means("f").estimate))


class Dosed(jm.Family):
    parameters = {"rate": jm.Positive()}

    def log_prob(self, y, rate, dose):
        return y * jnp.log(rate * dose) - rate * dose

    def mean(self, rate, dose):
        return rate * dose


@pytest.mark.parametrize("by_offset", [False, True])
def test_a_column_that_is_also_in_the_formula_moves_with_it(by_offset):
    frame = pd.DataFrame({"y": [2, 3, 4, 5, 7, 9], "dose": [1.0, 1, 2, 2, 4, 4]})
    options = {"model": jm.Poisson(), "offset": "dose"} if by_offset else {"model": Dosed()}
    result, at = jm.regress("y ~ dose", frame, **options), {"dose": [1, 4]}
    predicted = result.predict(at).to_numpy()
    for average in ("grid", "rows"):
        close(result.means("dose", at=at, average=average).estimate, predicted)
    close(result.contrasts("dose", at=at).estimate, np.log(predicted[0] / predicted[1]))
    slope = differences(lambda h: result.predict(frame.assign(dose=frame.dose + h)).mean(), 0.0)
    close(result.margins().estimate, slope)
    close(result.plot("dose").lines[0].get_ydata()[[0, -1]], predicted)
    if not by_offset:
        printed(predicted, "2.45 7.98")
        alone = jm.regress("y ~ 1", frame, Dosed()).plot("dose").lines[0]
        close(alone.get_ydata(), alone.get_xdata() * 30 / 14)


@pytest.mark.parametrize("model", [jm.Poisson(), users.Heavy()], ids=["poisson", "user's"])
def test_means_at_a_chosen_exposure(model):
    result = jm.regress("y ~ f", SMALL, model, offset="o")
    expected = result.predict({"f": ["a", "b"], "o": [0, 0]}, interval=True)
    close(result.means("f", at={"o": 0}), expected)
    if model == jm.Poisson():
        close(
            expected.estimate, SMALL.groupby("f").y.sum() / np.exp(SMALL.o).groupby(SMALL.f).sum()
        )


@pytest.mark.parametrize("model", [jm.Normal(), users.Heavy()], ids=["normal", "user's"])
@pytest.mark.parametrize("average", ["grid", "rows"])
def test_means_above_a_nested_factor(model, average):
    frame = {"kind": list("aaaabbbb"), "site": list("ppqqrrss"), "y": [1, 2, 3, 4, 6, 7, 8, 9]}
    with pytest.warns(jm.FitWarning, match="dropped"):
        result = jm.regress("y ~ kind/site", frame, model)
    close(result.means("kind", average=average).estimate, [2.5, 7.5])
    close(result.contrasts("kind", average=average).estimate, -5)
    close(result.means("site", by="kind", average=average).estimate, [1.5, 3.5, 6.5, 8.5])
    close(result.plot("site").lines[0].get_ydata().astype(float), [1.5, 3.5, 6.5, 8.5])


@pytest.mark.parametrize("model", [jm.Normal(), users.Heavy()], ids=["normal", "user's"])
@pytest.mark.thorough
def test_a_mixed_models_quantile_residuals_are_standard_normal(model):
    group = np.arange(800) // 2
    y = jm.sample(0, jm.Mixed(model), [0, 1, 2], jm.Data(None, group=group)).y
    result = jm.regress("y ~ 1 + (1 | g)", {"y": y, "g": group}, model)
    close(result.residuals("quantile").std(), 1, 0.06)
    assert stats.kstest(result.residuals("quantile"), "norm").pvalue > 0.01


@pytest.mark.thorough
def test_the_aics_of_models_for_organs_compare():
    frame = example("geepack", "respiratory").query("visit in (1, 4)")
    frame = frame.assign(person=1000 * frame.center + frame.id)
    donner, palmgren = (
        jm.regress("outcome ~ treat", frame, model, subject="person")
        for model in (jm.Donner(), jm.Palmgren())
    )
    table = jm.compare(donner, palmgren)
    close(table.aic, 276.3, atol=0.5)
    # With no correlation, Donner's model is the logit of the organs.
    apart = jm.regress(
        "outcome ~ treat", frame, jm.Donner(), subject="person", constraint="rho = 0"
    )
    logit = jm.regress("outcome ~ treat", frame)
    close([*jm.compare(logit, apart).aic, apart.goodness().aic], logit.goodness().aic)


class Additive(jm.Poisson):
    parameters = {"mu": jm.Real()}

    def log_prob(self, y, mu):
        return y * jnp.log(mu) - mu

    def mean(self, mu):
        return mu


class Softened(jm.Positive):
    def value(self, eta):
        return jnp.logaddexp(eta, 0.0)

    def predictor(self, value):
        return jnp.log(jnp.expm1(value))

    def exact_scales(self, eta):
        return {}


class Soft(jm.Poisson):
    parameters = {"mu": Softened()}


@pytest.mark.parametrize("model", [Additive(), Soft()], ids=str)
def test_another_link_has_no_rate_ratios(model):
    result = jm.regress("y ~ f", SMALL.assign(y=SMALL.y + 1), model)
    assert "ratio" not in str([*result.table(), *result.contrasts("f")])


@pytest.mark.thorough
def test_each_figure_says_what_it_is():
    times = jm.regress("time ~ f", TABLE, jm.Weibull())
    assert times.means("f").columns.name == "scale"
    assert "marginal scales" in times.plot("f", kind="means").get_title()
    assert "fitted scale" in times.plot("f").get_legend_handles_labels()[1]
    mixed = jm.regress(
        "k ~ f + (1 | c)", WIDE.assign(f=WIDE.x > 0, k=WIDE.k + WIDE.c % 5), jm.Poisson()
    )
    assert "of a typical group" in mixed.plot("f", kind="means").get_title()


@pytest.mark.thorough
def test_contrasts_of_many_levels_need_little_memory():
    frame = {"f": [f"level {i % 300}" for i in range(900)], "y": np.cos(np.arange(900.0))}
    result = jm.regress("y ~ f", frame, jm.Normal())
    tracemalloc.start()
    table = result.contrasts("f", adjust="none")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    close(table.stderr, result.params["sigma"] * (2 / 3) ** 0.5)
    assert len(table) == 44_850 and peak < 2**30
