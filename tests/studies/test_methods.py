"""Studies with any truth and any estimator, held to theory."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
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


def test_numbers_that_do_not_come_from_the_key_are_noticed():
    rng = np.random.default_rng(0)

    def study(draw):
        methods = {"mean": lambda data: {"mu": data.y.mean()}}
        return jm.simulate(
            0, lambda key, *_: jm.Data(draw(key)), 0, 9, replications=3, methods=methods
        )

    with pytest.warns(UserWarning, match=r"np\.random"):
        study(lambda key: jax.random.normal(key) + rng.normal(size=9))
    for draw in (
        lambda _: rng.normal(size=9),
        lambda _: jax.random.normal(jax.random.key(1), (9,)),
    ):
        with pytest.raises(ValueError, match="does not use its key"):
            study(draw)


def test_a_negative_error_is_refused():
    methods = {"swapped": lambda data: {"mu": (data.y.std(), data.y.mean())}}
    with pytest.raises(ValueError, match="'swapped' gave mu a negative standard error"):
        jm.simulate(0, jm.Normal(), [0, 1], 9, replications=20, methods=methods)


def test_a_function_is_tested_by_its_estimate_and_its_error():
    def mine(data):
        return {"ate": (data.y.mean(), data.y.std(ddof=1) / 3), "top": data.y.max()}

    options = {"replications": 50, "methods": {"mine": mine}}
    study = jm.simulate(0, jm.Normal(), [0, 1], 9, hypothesis="2 * ate = 1", **options)
    z = (study.fits["mine"].params["ate"] - 0.5) / study.fits["mine"].stderr["ate"]
    close(study.tests.wald.pvalue, 2 * stats.norm.sf(abs(z)))
    assert list(study.power().index) == [("mine", "wald")]
    result = jm.regress("y ~ 1", SMALL[:9], jm.Normal())
    assert list(result.simulate(0, hypothesis="ate = 0", **options).power().index) == [
        ("mine", "wald")
    ]
    for hypothesis, words in [("top = 0", "their errors"), ("other = 0", "cannot read")]:
        with pytest.raises(ValueError, match=words):
            jm.simulate(0, jm.Normal(), [0, 1], 9, hypothesis=hypothesis, **options)


def test_a_function_that_returns_a_fit_is_tested_as_that_fit_is():
    methods = {"fit": None, "function": lambda data: jm.fit(jm.Binomial(), data)}
    study = jm.simulate(
        0,
        jm.Binomial(),
        [-4, 0.01],
        CORNFIELD,
        replications=9,
        methods=methods,
        hypothesis=(np.eye(2), [-4, 0.01]),
    )
    close(*(study.method_tests[name]["wald"].pvalue for name in methods), 1e-5)


def test_huge_weights_are_refused_quickly_or_resampled():
    data = jm.Data([0, 1], weights=[1.5e9, 1e9])
    fit = jm.fit(jm.Binomial(), data)
    with pytest.raises(jm.DataError, match="2,500,000,000 rows"):
        jm.bootstrap(0, jm.Binomial(), data, fit, replications=2)
    close(
        jm.bootstrap(0, jm.Binomial(), data, fit, replications=400, kind="cases").stderr(),
        fit.stderr,
        0.15,
    )


def test_a_new_frame_gives_its_trials_as_the_formula_does():
    frame = jm.datasets.cornfield().assign(well=lambda rows: rows.total - rows.disease)
    result = jm.regress("disease + well ~ pressure", frame)
    own, new = (
        result.simulate(0, replications=3, frame=rows).fits["mle"] for rows in (None, frame)
    )
    close(new.params, own.params)


@pytest.mark.parametrize("batch_size", [2, 8])
def test_each_member_draws_from_its_own_key_with_any_generator(batch_size, x64):
    keys = jax.random.split(jax.random.key(0, impl="rbg"), 8)

    def make(key):
        return jm.Data(jax.random.normal(key, (20,)))

    fits = jm.fit_many(jm.Normal(), make, keys, batch_size=batch_size).fits
    close(fits.params[:, 0], [make(key).y.mean() for key in keys])
