import numpy as np
import pytest
from matplotlib import pyplot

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
