import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import jaxmle as jm
from tests.cases import *


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def test_the_curve_passes_through_glms_fit_and_the_points_are_the_proportions():
    ax = jm.regress("disease ~ pressure", jm.datasets.cornfield(), trials="total").plot()
    x, p = ax.lines[0].get_data()
    close(np.log(p / (1 - p)), design(x) @ R["cornfield"]["logit"]["params"])
    close(ax.collections[-1].get_offsets()[:, 1], CORNFIELD.y / CORNFIELD.trials)


def test_a_history_shows_the_gap_at_each_step():
    fit = jm.fit(jm.Binomial(), CORNFIELD, start=[0, 0], history=True)
    gaps = jm.plot_history({"Newton": fit}).lines[0].get_ydata()
    close(gaps[:2], np.array([1236.28 - 38.61, 137.45 - 38.61]) / 2, 1e-4)  # Wang's Table 7.6


def test_histograms_and_power():
    studies = {
        slope: jm.simulate(
            0, jm.Binomial(), [-4, slope], CORNFIELD, replications=3000, hypothesis=[0, 1]
        )
        for slope in (0.03, 0.0)
    }
    close(jm.plot_power(studies).lines[0].get_ydata().astype(float), [0.05, 1], atol=0.015)
    density, edges, _ = jm.plot_study(studies[0.0]).axes[1].patches[0].get_data()
    close(density @ np.diff(edges), 0.99, 1e-3)


def test_a_curve_for_each_group_says_what_is_held():
    result = jm.regress("y ~ x * f + z", TABLE.assign(f=TABLE.f.replace("a", "$_{")))
    ax = result.plot("x", by="f", at={"z": TABLE.z.mean()}, data=False)
    ax.figure.canvas.draw()  # which would fail if the label were read as mathematics
    x, p = ax.lines[2].get_data()
    close(p, result.predict({"x": x, "f": ["c"] * len(x), "z": [TABLE.z.mean()] * len(x)}))
    assert f"held at z = {TABLE.z.mean():.4g}" in ax.get_title()


def test_a_curve_is_averaged_over_the_rows_that_are_shown():
    result = jm.regress("y ~ x + f + z", TABLE)
    x, p = result.plot("x", by="f").lines[1].get_data()
    close(p[7], result.predict(TABLE[TABLE.f == "b"].assign(x=x[7])).mean())
    expected = [result.predict(TABLE.assign(f=level)).mean() for level in "abc"]
    close(result.plot("f").lines[0].get_ydata().astype(float), expected)


def test_survival_is_drawn_over_kaplan_meier():
    result = jm.regress("time ~ 1", lung(), jm.Weibull(), event="died")
    (times, fitted), (steps, surviving) = (line.get_data() for line in result.plot().lines)
    close(fitted, np.exp(-((times / np.exp(result.params.iloc[0])) ** result.params["shape"])))
    peer = stats.ecdf(stats.CensoredData.right_censored(lung().time, lung().died == 0)).sf
    close(surviving, peer.evaluate(steps))
    points = result.plot(kind="residuals").collections[-1].get_offsets()
    close(points[:, 1], np.sort(result.residuals("quantile")))
