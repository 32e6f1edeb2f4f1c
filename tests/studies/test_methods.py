"""Studies with any truth and any estimator, held to theory."""

import fractions
import pickle
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import stats

import jaxmle as jm
from tests.cases import *


def arms(n):
    return jm.Data(None, design(np.arange(n) % 2))


def near(row, measure, expected):
    assert abs(row[measure] - expected) < 4 * row.get(f"{measure}_mcse", row.get("mc_error"))


def log_ratio(data):
    treated = data.X[:, 1]
    means = [jnp.sum(data.y * arm) / jnp.sum(arm) for arm in (1 - treated, treated)]
    return {"slope": jnp.log(means[1] / means[0]), "rows": (len(data.y), 0.0)}


@pytest.mark.thorough
def test_a_poisson_test_of_overdispersed_counts_needs_the_sandwich():
    methods = {
        "poisson": jm.Poisson(),
        "robust": {"model": jm.Poisson(), "cov": "sandwich"},
        "mine": log_ratio,
    }
    study = jm.simulate(
        0, jm.NegativeBinomial(), [np.log(2), 0, 1], arms(400), replications=2000,
        hypothesis=[0, 1, 0], methods=methods, estimands={"slope": 0},
    )  # fmt: skip
    power, table = study.power(), study.to_frame()
    # The variance is 1 + d mu = 3 times the Poisson one.
    near(power.loc["poisson", "wald"], "power", 2 * stats.norm.sf(1.96 / 3**0.5))
    near(power.loc["robust", "wald"], "power", 0.05)
    assert power.loc["robust"].index.tolist() == ["wald"] and not power.failed.any()
    assert "mine" not in power.index
    # All see the same data sets, with no padding.
    close(study.fits["mine"].params["slope"], study.fits["poisson"].params[:, 1], atol=1e-9)
    assert (study.fits["mine"].params["rows"] == 400).all()
    assert table.truth["poisson", "params[0]"] == np.log(2) and table.truth["mine", "slope"] == 0
    assert table.loc[("mine", "rows"), ["truth", "bias", "coverage"]].isna().all()
    assert pickle.loads(pickle.dumps(study)).power().equals(power)
    assert len(jm.plot_study(study).axes) == 4 and "robust" in repr(study.summary())


def confounded(key, truth, n):
    x, rest, error = jax.random.normal(key, (3, n))
    y = truth["x"] * x + truth["omitted"] * (0.5 * x + rest) + error
    return jm.Data(y, jnp.column_stack([jnp.ones(n), x]))


@pytest.mark.thorough
def test_an_omitted_variable_biases_a_slope_by_its_own_regression():
    truth, key = {"x": 1.0, "omitted": 0.8}, jax.random.key(3)
    methods = {"short": jm.Normal(), "own fit": lambda data: jm.fit(jm.Normal(), data)}
    options = {"methods": methods, "estimands": {"params[1]": 1.0}}
    study = jm.simulate(key, confounded, truth, 50, replications=1000, **options)
    near(study.to_frame().loc["short", "params[1]"], "bias", 0.8 * 0.5)
    data = jm.sample(jax.random.fold_in(key, 7), confounded, truth, 50)
    for fit in study.fits.values():
        close(fit.params[7, :2], np.linalg.lstsq(data.X, data.y)[0])
    with pytest.raises(ValueError, match="'mle' must name a model"):
        jm.simulate(key, confounded, truth, 50, replications=9)


@pytest.mark.thorough
def test_random_covariates_of_several_sizes_share_the_fits_program(monkeypatch):
    from jaxmle.studies import analysis

    fit, traced = analysis.fit_unchecked, []
    monkeypatch.setattr(analysis, "fit_unchecked", lambda *own: traced.append(1) or fit(*own))

    def study(n, **options):
        def covariates(key):
            return jm.Data(None, jax.random.normal(key, (n, 3)))

        return jm.simulate(0, jm.Poisson(), [n / 200, 0, 0], covariates, replications=30, **options)

    whole, count = study(40), len(traced)
    study(90)
    assert len(traced) == count > 0
    close(study(40, batch_size=7).fits["mle"].params, whole.fits["mle"].params, atol=1e-10)


@pytest.mark.thorough
def test_a_function_sees_no_padding_and_costs_a_new_size_no_sampler_or_fit(monkeypatch):
    from jaxmle.studies import sampling

    draw, traced = sampling.ModelSource.draw, []
    monkeypatch.setattr(sampling.ModelSource, "draw", lambda *own: traced.append(1) or draw(*own))

    def study(n):
        methods = {"mine": log_ratio, "mle": None}
        return jm.simulate(0, jm.Poisson(), [1, 0.5], arms(n), replications=30, methods=methods)

    study(40)
    count, (mine, mle) = len(traced), study(90).fits.values()
    assert len(traced) == count
    close(mine.params["rows"], np.full(30, 90))
    close(mine.params["slope"], mle.params[:, 1])  # the closed form of the estimate


def test_each_method_has_its_own_tests_and_failures():
    def half(data):
        return {"first": jnp.where(data.y[0] == 1, jnp.nan, 0.0)}

    key, plan, methods = jax.random.key(1), arms(12), {"firth": jm.Firth(), "half": half}
    study = jm.simulate(
        key, jm.Binomial(), [0, 2], plan, replications=200, hypothesis=[0, 1], methods=methods
    )
    data = jm.sample(jax.random.fold_in(key, 5), jm.Binomial(), [0, 2], plan)
    tests = jm.hypothesis_test(jm.Binomial(), data, [0, 1], penalty=jm.Firth())
    close(study.tests.lr.statistic[5], tests.lr.statistic)
    assert not study.power().failed.any()
    assert 70 < study.to_frame().failed["half", "first"] < 130


def test_a_design_function_whose_y_is_discarded_is_warned_of():
    def own_y(key):
        return jm.Data(jax.random.normal(key, (9,)))

    with pytest.warns(UserWarning, match="discarded.*generator"):
        jm.sample(0, jm.Normal(), [0, 1], own_y)


@pytest.mark.thorough
def test_a_pilot_gives_a_trial_with_censoring_and_a_rival_formula():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"t": rng.exponential(size=40), "arm": np.arange(40) % 2, "seen": 1})
    options = {"model": jm.Weibull(), "event": "seen", "constraint": "shape = 1"}
    pilot, flat = (jm.regress(formula, frame, **options) for formula in ("t ~ arm", "t ~ 1"))
    trial = pd.DataFrame({"arm": np.arange(400) % 2, "end": 0.5})
    study = pilot.simulate(
        0, replications=1500, truth={"Intercept": 0, "arm": 0}, frame=trial, censor="end",
        methods={"arms": pilot, "pooled": flat},
    )  # fmt: skip
    table, events = study.to_frame(), 400 * -np.expm1(-0.5)
    # An exponential log scale has a variance of 1 over the expected number of events.
    near(table.loc["pooled", "Intercept"], "sd", events**-0.5)
    near(table.loc["arms", "arm"], "sd", 2 * events**-0.5)
    with pytest.raises(ValueError, match="censor="):
        pilot.simulate(0, replications=9, frame=trial)


def two_means(n, effect=0.4):
    return jm.simulate(
        0, jm.Normal(), [0, effect, 1], arms(n), replications=2000, hypothesis=[0, 1]
    )


@pytest.mark.thorough
def test_the_sample_size_for_two_means_is_the_textbooks():
    found = jm.sample_size(two_means, 0.8, (20, 2000))
    textbook = 4 * (stats.norm.ppf(0.975) + stats.norm.ppf(0.8)) ** 2 / 0.4**2
    assert found.lower <= textbook <= found.upper < 1.12 * found.lower
    assert found.lower < found.n < found.upper and len(found.plot().lines) > 1
    close(
        found.to_frame().fitted[found.to_frame().n > 150],
        found.to_frame().query("n > 150").power,
        0.05,
    )
    with pytest.raises(ValueError, match=r"power at n = 60.*widen"):
        jm.sample_size(two_means, 0.8, (40, 60))


@pytest.mark.thorough
def test_a_saved_sweep_resumes_and_notices_a_change(tmp_path, capsys):
    calls, shift = [], 0.0

    def scenario(n, effect):
        calls.append(n)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return two_means(n, effect + shift)

    def run():
        return jm.sweep(scenario, save=tmp_path, n=[40, 80], effect=[0.0, 0.5])

    with pytest.warns(UserWarning, match="2 of 4 scenarios"):
        run()
    grid = run()
    assert calls == [40, 40, 80, 80, 80]
    assert "2 scenarios were read" in capsys.readouterr().err
    assert (
        grid.power()
        .query("n == 80 and effect == 0.5")
        .power.equals(two_means(80, 0.5).power().power)
    )
    assert list(grid.to_frame().columns[:3]) == ["n", "effect", "truth"]
    assert len(grid.plot().axes) == len(grid.plot("effect", "coverage").axes) == 2
    first = sorted(tmp_path.glob("*.pickle"))[0]
    assert b"jaxmle.studies" not in first.read_bytes()
    first.write_bytes(first.read_bytes()[:99])
    assert run().power().equals(grid.power()) and len(calls) == 6
    shift = 0.1
    assert not run().power().equals(grid.power()) and len(calls) == 10
    assert "has changed (shift)" in capsys.readouterr().err


@pytest.mark.parametrize(
    "holding",
    [
        lambda value: types.SimpleNamespace(effect=value),
        lambda value: fractions.Fraction(value, 10),
        lambda value: stats.norm(0, value),
        lambda value: optax.sgd(value / 10),
    ],
)
def test_a_saved_sweep_sees_into_the_objects_of_other_libraries(holding, tmp_path, capsys):
    study, calls, setting = jm.Study({}, None, 0, 1, 1), [], holding(1)

    def scenario(value):
        calls.append(setting)
        return study

    for _ in range(2):
        jm.sweep(scenario, save=tmp_path, value=[holding(1), holding(2)])
        assert len(calls) == 2
    setting = holding(2)
    jm.sweep(scenario, save=tmp_path, value=[holding(1)])
    assert "has changed (setting)" in capsys.readouterr().err


def test_numbers_that_do_not_come_from_the_key_are_noticed():
    rng, methods = np.random.default_rng(0), {"mean": lambda data: {"mu": data.y.mean()}}
    with pytest.warns(UserWarning, match=r"np\.random"):
        jm.simulate(
            0, lambda *_: jm.Data(rng.normal(size=9)), 0, 9, replications=3, methods=methods
        )
