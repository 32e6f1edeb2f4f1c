import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmle as jm
from tests.cases import *
from tests.solvers import nist

TIME = np.arange(8.0)
DECAY = np.array([5.1, 3.6, 2.8, 2.0, 1.4, 1.1, 0.8, 0.6])
EXPONENTIAL = jm.Nonlinear(lambda p, t: p[0] * jnp.exp(-p[1] * t))


@pytest.mark.parametrize("method", [None, jm.GaussNewton(), jm.Newton()], ids=repr)
def test_chlorine_matches_draper_and_smith(method):
    fit = jm.fit(FADING, CHLORINE, start=[0.3, 0.02], method=method, history=True)
    printed([*fit.params, *fit.stderr], "0.3901400 0.1016327 0.0050449 0.0133603", units=1)
    close(fit.loglik, 44 * stats.norm.logpdf(1) - 22 * np.log(0.00500168 / 44))
    climbs(fit)


def test_plain_steps_are_the_textbook_ones():
    def plain(method):
        return jm.fit(FADING, CHLORINE, start=[0.3, 0.02], method=method, history=True)

    path = plain(jm.GaussNewton(safeguard=False)).history.params
    printed(path[1:3], "0.84165 0.10068 0.390135 0.10042", units=1)
    with pytest.warns(jm.FitWarning):
        path = plain(jm.Newton(safeguard=False)).history.params
    printed(path[1], "0.259564 0.024729")

    def slope(p):
        fade = np.exp(-p[1] * (CHLORINE.X - 8))
        residuals = CHLORINE.y - p[0] - (0.49 - p[0]) * fade
        return np.array([1 - fade, (p[0] - 0.49) * (CHLORINE.X - 8) * fade]) @ residuals

    hessian = differences(slope, path[1], 1e-7)
    assert np.linalg.det(hessian) < 0
    close(path[2], path[1] - np.linalg.solve(hessian, slope(path[1])), 1e-5)


@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_units_do_not_matter(unit):
    fit = jm.fit(EXPONENTIAL, jm.Data(DECAY * unit, TIME), start=[unit, 1])
    close(fit.params, [5.0576651 * unit, 0.3101521])  # R's nls


def test_an_exact_fit_converges():
    for start in ([1, 1], [3, 0.4], [0, 0]):
        fit = jm.fit(EXPONENTIAL, jm.Data(3 * np.exp(-0.4 * TIME), TIME), start=start)
        close(fit.params, [3, 0.4], 1e-12)


def test_redundant_parameters_are_named():
    model = jm.Nonlinear(lambda p, t: p["a"] * jnp.exp(p["c"] - p["b"] * t))
    with pytest.warns(jm.FitWarning, match="SINGULAR.* in a and c at"):
        jm.fit(model, jm.Data(DECAY, TIME), start={"a": 1.0, "b": 1.0, "c": 0.0})


def test_the_condition_number_is_not_squared():
    line = jm.Nonlinear(lambda p, t: p[0] + p[1] * t)
    fit = jm.fit(line, jm.Data(DECAY, 1e8 + TIME), start=[0, 0])
    expected = stats.linregress(TIME, DECAY)
    close([fit.params[1], fit.stderr[1]], [expected.slope, expected.stderr])


def test_derivatives_are_those_of_the_profiled_likelihood():
    data, params = jm.Data(DECAY, TIME, weights=TIME), np.array([4.0, 0.2])

    def exact(p):
        residuals = DECAY - p[0] * np.exp(-p[1] * TIME)
        return TIME @ stats.norm.logpdf(residuals, 0, np.sqrt(TIME @ residuals**2 / TIME.sum()))

    close(jm.loglik(EXPONENTIAL, params, data), exact(params), 1e-12)
    expected = differences(lambda p: differences(exact, p, 1e-5), params, 1e-5)
    close(jm.hessian(EXPONENTIAL, params, data), expected, 1e-4)


@pytest.mark.skipif(not nist.FOLDER.exists(), reason="NIST's files are not beside the checkout")
@pytest.mark.parametrize("name", nist.MEANS)
@pytest.mark.thorough
def test_nist_certified_values_from_both_starts(name):
    problem = nist.read(name)
    for start in problem.starts:
        fit = jm.fit(jm.Nonlinear(nist.MEANS[name]), jm.Data(problem.y, problem.x), start=start)
        close(fit.params, problem.params)
        if name != "Lanczos1":  # its residuals are rounding error
            close(fit.stderr, problem.stderr, 1e-5)
