"""What a release stored still opens, and what it drew is drawn again.

The expected values are the releases' own output, kept in `released/`.
"""

import io
import pickle
import re
import warnings

import jax
import numpy as np
import pytest

import jaxmle as jm
from jaxmle import storage
from tests.cases import *

X = design(np.linspace(-1, 1, 20))
TABLES, GROUPS = jm.Data(np.full((20, 3), 4.0), X), np.arange(20) % 5


class Trials(jm.Family):
    parameters = {"p": jm.Probability()}
    support = (0, 1)
    outcome = "successes"

    def log_prob(self, y, p, trials=1.0):
        return jax.scipy.stats.binom.logpmf(y, trials, p)


def three_logits(params, y, x):
    return jax.nn.log_softmax(params * x[1])[y.astype(int)]


def rows(**columns):
    return jm.Data(None, X, **columns)


DRAWS = {
    "bernoulli": (jm.Binomial(), [0.1, 1], rows()),
    "donner table": (jm.Donner(), [0.1, 1, 0.3], TABLES),
    "donner one organ": (jm.Donner(), [0.1, 1, 0.3], rows(trials=1 + np.arange(20) % 2)),
    "multinomial table": (jm.Multinomial(3), [[0.1, 1], [0, -1]], TABLES),
    "censored normal": (
        jm.Normal(),
        [0.1, 1, 1],
        jm.Data(np.linspace(-1, 2, 20), X, event=np.arange(20) % 2),
    ),
    "inflated binomial": (jm.ZeroInflated(jm.Binomial()), [0.1, 1, 0.3], rows(trials=6)),
    "inflated poisson": (jm.ZeroInflated(jm.Poisson()), [1, 1, 0.3], rows()),
    "inflated donner": (jm.ZeroInflated(jm.Donner()), [0.1, 1, 0.3, 0.3], rows()),
    "inflated negative binomial": (
        jm.ZeroInflated(jm.NegativeBinomial()),
        [1, 1, 0.5, 0.3],
        rows(),
    ),
    "mixed binomial": (
        jm.RandomIntercept(jm.Binomial()),
        [0.1, 1, 1],
        rows(trials=6, group=GROUPS),
    ),
    "mixed ordinal": (jm.RandomIntercept(jm.Ordinal(3)), [-1, 1, 1], jm.Data(None, group=GROUPS)),
    "mixed weibull": (jm.RandomIntercept(jm.Weibull()), [0.1, 1, 2, 1], rows(group=GROUPS)),
    "user's trials": (Trials(), [0.1, 1], rows(trials=6)),
    "likelihood with a support": (
        jm.Likelihood(three_logits, support=(0, 1, 2)),
        [0.0, 1, -1],
        rows(),
    ),
}


def stored(name, release="64ab912"):
    return pickle.loads((RELEASED / release / f"{name}.pkl").read_bytes())


@pytest.mark.parametrize("name", DRAWS)
def test_a_key_gives_the_released_draws(name):
    close(np.ravel(jm.sample(3, *DRAWS[name]).y), FROZEN["draws"][name], 1e-10)


@pytest.mark.parametrize("name", ["bernoulli", "user's trials"])
def test_a_study_gives_the_released_estimates(name):
    study = jm.simulate(3, *DRAWS[name], replications=3)
    close(study.fits["mle"].params.ravel(), FROZEN["studies"][name])


def test_a_bootstrap_gives_the_released_estimates():
    fit = jm.fit(jm.Binomial(), CORNFIELD)
    study = jm.bootstrap(3, jm.Binomial(), CORNFIELD, fit, replications=3, kind="cases")
    close(study.fits["mle"].params.ravel(), FROZEN["studies"]["cases"])


def test_the_first_releases_pickles_open():
    data, fit, study = (stored(name, "cd05ba1") for name in ("data", "fit", "study"))
    close([fit.params, jm.fit(jm.Binomial(), data).params], [[-3.31990613, 1.32796245]] * 2)
    assert "CONVERGED" in str(fit)
    again = jm.fit(jm.Binomial(), data, start=fit)
    close(jax.tree.map(lambda leaf: leaf, fit).stderr, again.stderr)
    close(study.summary().to_frame()["mean"], [-1.98773051, 0.77829151])
    close(study.tests.lr.statistic.mean(), 20.191664)


def test_stored_regressions_test_and_predict():
    donner, mixed, spread, by = map(stored, ["regression", "mixed", "spread", "by"])
    printed(donner.predict({"drug": ["cefaclor"], "age": ["2 to 5"]}), "0.652018")
    close(donner.test("drug").wald.statistic, (donner.params / donner.stderr).iloc[1] ** 2)
    printed(spread.predict({"weeks": [10]}), "0.465543")
    printed(by.params.loc["under 2"], "-0.204794 -1.242125")
    close(by["under 2"].params, by.params.loc["under 2"])
    printed([mixed.params["sd"], stored("fit").params[-1]], "4.582965 4.582965")
    close(jm.loglik(mixed.model, mixed.fit.params, stored("data")), mixed.loglik)
    close(mixed.test("drug").wald.statistic, (mixed.params / mixed.stderr).iloc[1] ** 2, 1e-5)
    assert mixed.predict().between(0, 1).all()
    for result in (donner, spread, by):
        assert "~" in str(result)


def test_stored_studies_open():
    printed(stored("study").summary().to_frame()["mean"].iloc[0], "-0.3729899")
    close(stored("many").to_frame().iloc[0, [0, 2]].astype(float), [1.49158126, 0.03955586])


@pytest.mark.parametrize(
    ("name", "loglik"),
    [
        ("quasi", "-1168.673616"),
        ("hurdle", "-1148.840389"),
        ("lasso", "-1173.167563"),
        *(
            pytest.param(*case, marks=pytest.mark.thorough)
            for case in [
                ("slopes", "-871.814136"),
                ("crossed", "-166.094174"),
                ("intercept", "-91.983369"),
                ("censored", "-8.831206"),
            ]
        ),
    ],
)
def test_the_results_of_c66bd07_print_test_and_predict_as_they_did(name, loglik):
    result = pickle.loads(pickle.dumps(stored(name, "c66bd07")))
    expected = json.loads((RELEASED / "c66bd07" / "results.json").read_text())[name]
    assert loglik in str(result)
    table = result.table()
    for column in ("estimate", "stderr", "p"):
        np.testing.assert_allclose(table[column], np.array(expected[column], float), 1e-9)
    close(result.predict()[:3], expected["predict"])
    if name != "lasso":
        close(result.test(f"{table.index[0]} = 1").wald.pvalue, expected["test"], 1e-4, 1e-300)


def test_the_paths_and_sweeps_of_c66bd07_open():
    printed(stored("path", "c66bd07").best, "0.451823")
    close(stored("sweep", "c66bd07").power().xs("lr", level="test").power, [0.04, 0.37])


def estimates_in(summary):
    """The first two figures of each row of the table."""
    return re.findall(r"^\S+ +(-?\d\S*|NaN) +(-?\d\S*|NaN)", summary, re.MULTILINE)


@pytest.mark.parametrize("name", sorted(path.stem for path in RELEASED.glob("64ab912/*.txt")))
def test_a_stored_result_prints_its_estimates_and_survives_another_pickle(name):
    result = stored(name)
    again = pickle.loads(pickle.dumps(result))
    expected = estimates_in((RELEASED / "64ab912" / f"{name}.txt").read_text(encoding="utf-8"))
    with warnings.catch_warnings(action="ignore", category=jm.FitWarning):
        assert expected == estimates_in(str(result)) == estimates_in(str(again)) != []
    assert again.table().equals(result.table())


def names_in(value):
    """The package's classes and functions that a pickle names."""
    found = set()

    class Listing(pickle.Unpickler):
        def find_class(self, module, name):
            found.add(f"{module}.{name}")
            return super().find_class(module, name)

    Listing(io.BytesIO(pickle.dumps(value))).load()
    return {name for name in found if name.startswith(("jax", "formulaic", "pandas"))}


def fading(params, x):
    return params["a"] * jax.numpy.exp(-params["b"] * x[0])


def test_a_new_pickle_names_no_private_class_and_has_a_version():
    options = {"start": {"a": 5.0, "b": 0.3}, "history": True, "constraint": "a = 5"}
    model = jm.Nonlinear(fading, lower={"b": 0.0})
    curve = jm.regress("y ~ 0 + t", {"y": DECAY.y, "t": DECAY.X}, model, **options)
    results = [curve, *map(stored, [path.stem for path in RELEASED.glob("64ab912/*.pkl")])]
    assert names_in(results) == {"jaxmle.storage.restore"}
    again = pickle.loads(pickle.dumps(curve))
    assert again.model == model
    close(again.predict({"t": [2.0]}), 5 * np.exp(-2 * curve.params["b"]))
    with pytest.raises(ValueError, match="format 99 by a later jaxmle"):
        storage.restore(99, "Fit", {})


def test_stored_transforms_keep_what_they_learnt():
    frame = TABLE.assign(site=np.arange(120) % 2)
    formula = "y ~ cr(x, df=3, constraints='center') + scale(z) * C(f, Treatment('b')) + np.exp(z)"
    result = jm.regress(formula, frame, by="site")[1]
    close(pickle.loads(pickle.dumps(result)).predict(frame[1:8:2]), result.predict()[:4])


def test_any_kind_of_label_survives_storage():
    frame = SMALL.assign(
        band=pd.cut(SMALL.x, [-1, 9, 20]),
        day=pd.date_range("2020", periods=2).repeat(10),
        whole=pd.array(np.arange(20) % 9, "Int64"),
        order=pd.Categorical(SMALL.f, ["b", "a"], ordered=True),
    ).set_axis(pd.MultiIndex.from_product([list("uv"), range(10)], names=["side", None]))
    result = jm.regress("y ~ band + order", frame, jm.Poisson(), cluster="whole")
    by_day = jm.regress("y ~ order", frame, jm.Poisson(), by="day")
    assert names_in(result) == {"jaxmle.storage.restore"}
    again, days = pickle.loads(pickle.dumps((result, by_day)))
    assert again.predict(frame).equals(result.predict(frame)) and again.means("band").equals(
        result.means("band")
    )
    assert days.table().equals(by_day.table())
