"""The table of pairs for inference: each covariance meets each thing that a result can say.

A pair obeys laws that need no reference, or is refused by name. A new covariance joins by an entry
in `COVARIANCES`, and a new statement by a function in `STATEMENTS`.
"""

import functools
import pickle
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import jaxmle as jm
from jaxmle.fitting.covariances.choice import KINDS
from tests import users
from tests.cases import *


def frame():
    rng, rows = np.random.default_rng(5), np.arange(240)
    x, f = rng.normal(size=240), rng.choice(list("abc"), 240)
    eta = 1 + 0.4 * x + 0.3 * (f == "b")
    mixed = eta + rng.normal(0, 0.5, 20)[rows % 20] + rng.normal(0, 0.4, 12)[rows // 20]
    columns = {"x": x, "f": f, "g": rows % 20, "h": rows // 20, "w": rng.uniform(1, 3, 240)}
    heavy = eta + rng.standard_t(4, 240)
    return pd.DataFrame(columns).assign(
        heavy=heavy,
        low=np.floor(heavy),
        high=np.floor(heavy) + 1,
        count=rng.poisson(np.exp(eta)),
        size=np.exp(eta + 0.4 * rng.normal(size=240)),
        mixed=np.exp(mixed + 0.4 * rng.normal(size=240)),
        skewed=rng.wald(np.exp(eta), 30),
        sparse=rng.poisson(np.exp(eta)) * (rng.random(240) < 0.7),
    )


FRAME = frame()
# A response, a family, random terms and options. The family is no GLM, where that is allowed.
COVARIANCES = {
    "information": ("heavy", users.Heavy(), "", {}),
    "lm": ("size", users.LogGaussian(), "", {}),
    "glm": ("skewed", users.InverseGaussian(), "", {}),
    "quasi": ("count", jm.Poisson(), "", {"cov": "quasi"}),
    "sandwich": ("heavy", users.Heavy(), "", {"cov": "sandwich"}),
    "cluster": ("heavy", users.Heavy(), "", {"cluster": "g"}),
    "sampling": ("heavy", users.Heavy(), "", {"weights": "w"}),
    "survey": ("heavy", users.Heavy(), "", {"weights": "w", "cluster": "g"}),
    "reml": ("mixed", users.LogGaussian(), " + (1 | g)", {}),
    "crossed": ("mixed", users.LogGaussian(), " + (1 | g) + (1 | h)", {"reml": False}),
    "firth": ("count", jm.Poisson(), "", {"penalty": jm.Firth()}),
    "ridge": ("heavy", users.Heavy(), "", {"penalty": lambda b: 3 * jnp.sum(b[1:3] ** 2)}),
    "hurdle": ("sparse", jm.Hurdle(jm.Poisson()), "", {"formulas": {"zero": "f"}}),
    "censored": ("low + high", jm.Censored(users.Heavy()), "", {"cluster": "g"}),
}
QUICK = ("information", "lm", "survey")
SANDWICHES = ("sandwich", "cluster", "sampling", "survey", "censored")
REFUSED = {
    **{(name, "profile"): "use Wald intervals" for name in SANDWICHES},
    **{(name, "new_observations"): "does not trust" for name in (*SANDWICHES, "quasi")},
    **{(name, "influence"): "no separate influence" for name in ("reml", "crossed")},
    **{(name, "simulate"): "how the rows were sampled" for name in ("sampling", "survey")},
    ("glm", "new_observations"): "needs the member `log_cdf`",
    ("crossed", "new_observations"): "needs the member `log_cdf`",
    **{("glm", said): "`sample`" for said in ("residuals", "simulate", "bootstrap")},
    ("censored", "simulate"): "how the ends of the intervals arise",
}


def refitted(name, rows=FRAME, terms="f + x"):
    response, model, random, options = COVARIANCES[name]
    return jm.regress(f"{response} ~ {terms}{random}", rows, model, **options)


fitted = functools.cache(refitted)


def weights_of(name):
    return FRAME.w if "weights" in COVARIANCES[name][3] else None


def averaged(name, **changes):
    group = "average" if COVARIANCES[name][2] else None
    predictions = fitted(name).predict(FRAME.assign(**changes), group=group)
    return np.average(predictions, weights=weights_of(name))


def wald(name):
    """The table, a test, an estimate and an interval say the same of one coefficient."""
    result = fitted(name)
    row = result.table().loc["x"]
    close(result.test("x").wald.pvalue, row.p, 1e-5)
    close(result.test(f"x = {row.upper}").wald.pvalue, 0.05, 1e-5)
    close(result.estimate({"x": "2 * x"}).iloc[0, -3:], [row.p, 2 * row.lower, 2 * row.upper])
    assert f"{row.lower:.5g}" in str(result)


def anova(name):
    tests = fitted(name).test("f")
    best = tests.wald if np.isnan(tests.lr.statistic) else tests.lr
    close(fitted(name).anova().p["f"], best.pvalue, 1e-5)
    for test in tests:  # which agree in large samples
        assert np.isnan(test.statistic) or abs(test.statistic / best.statistic - 1) < 0.15


def profile(name):
    result = fitted(name)
    limits = result.confint(kind="profile", terms="x").iloc[0]
    close(limits, result.confint().loc["x"], atol=0.2 * result.stderr["x"])
    if name != "reml":
        close(result.test(f"x = {limits.lower}").lr.pvalue, 0.05, 1e-4)


def means(name):
    result, levels = fitted(name), list("abc")
    at_mean = {"f": levels, "x": [np.average(FRAME.x, weights=weights_of(name))] * 3}
    close(result.means("f").iloc[:, :4], result.predict(at_mean, interval=True))
    close(result.means("f", average="rows").estimate, [averaged(name, f=f) for f in levels])


def contrasts(name):
    result = fitted(name)
    on_grid, over_rows = (result.means("f", average=a).estimate for a in ("grid", "rows"))
    table = result.contrasts("f", "reference", "none")
    link = np.log if any(column.endswith("ratio") for column in table) else np.positive
    close(table.estimate, link(on_grid[1:]) - link(on_grid["a"]))
    if name != "hurdle":
        close(table.p, result.table().p[1:3], 1e-5)
    table = result.contrasts("f", "reference", "none", average="rows")
    close(table[["estimate", "stderr", "p"]], result.margins()[["estimate", "stderr", "p"]][:2])
    close(table.ratio, over_rows[1:] / over_rows["a"])


def margins(name):
    close(
        fitted(name).margins().estimate["x"],
        differences(lambda h: averaged(name, x=FRAME.x + h), 0.0),
    )


def plots(name):
    result = fitted(name)
    for kind, average in [("response", "rows"), ("means", "grid")]:
        bars = result.plot("f", kind=kind, data=False).containers[0]
        table = result.means("f", average=average)
        close(bars[0].get_ydata().astype(float), table.estimate)
        close(np.array(bars[2][0].get_segments())[..., 1], table[["lower", "upper"]])
    pyplot.close("all")


def new_observations(name):
    limits = fitted(name).predict(interval="prediction", level=0.8)
    assert 0.73 < FRAME[COVARIANCES[name][0]].between(limits.lower, limits.upper).mean() < 0.95


def influence(name):
    """Cook's distances are in the ratio of the refits' changes, in the model's own metric."""
    result, cooks = fitted(name), fitted(name).influence().cooks
    options = {"cov": "observed"} if name != "quasi" else {}
    count = len(result.params) - (not isinstance(result.model, jm.Poisson | jm.Hurdle))
    metric = np.linalg.inv(
        jm.fit(result.model, result.data.replace(cluster=None, weights=None), **options).cov[
            :count, :count
        ]
    )
    for row in cooks.nlargest(2).index:
        change = (refitted(name, FRAME.drop(index=row)).params - result.params)[:count]
        close(cooks[row], change @ metric @ change / count, 0.3)


def residuals(name):
    assert stats.kstest(fitted(name).residuals("quantile"), "norm").pvalue > 0.01


def bootstrap(name):
    study = fitted(name).bootstrap(0, replications=300)
    close(study.stderr()["x"], fitted(name).stderr["x"], 0.2)
    close(study.to_frame().mean_stderr["mle", "x"], fitted(name).stderr["x"], 0.15)


def simulate(name):
    study = fitted(name).simulate(0, replications=300, truth={"x": 0.0}, hypothesis="x")
    assert study.to_frame().coverage["mle", "x"] > 0.9
    assert study.power().power.between(0.01, 0.1).all()


def comparison(name):
    """There is a p-value only where the two fits' own test has one."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        table = jm.compare(refitted(name, terms="f"), fitted(name))
    if not said:
        close(table.p.iloc[1], fitted(name).test("x").lr.pvalue, 1e-4)
    assert np.isnan(table.p.iloc[1]) == any("is not tested" in str(w.message) for w in said)
    assert table.aic.isna().all() == (weights_of(name) is not None)


def storage(name):
    if name == "ridge":  # a lambda has no name to be stored by
        return close(
            pickle.loads(pickle.dumps(fitted(name).fit)).effective_rank,
            fitted(name).fit.effective_rank,
        )
    again = pickle.loads(pickle.dumps(fitted(name)))
    assert str(again) == str(fitted(name))
    close(again.margins().stderr, fitted(name).margins().stderr)


def invariance(name):
    """Nothing depends on the names of the levels or on the scale of sampling weights."""
    other = refitted(name, FRAME.assign(f=FRAME.f.replace("a", "z"), w=1000 * FRAME.w))
    if name != "ridge":
        close(
            other.means("f", average="rows").iloc[[2, 0, 1]],
            fitted(name).means("f", average="rows"),
            1e-4,
        )
        close(other.anova().p, fitted(name).anova().p, 1e-4)
    close(other.params["x"], fitted(name).params["x"], 0.02)


def by_group(name):
    response, model, random, options = COVARIANCES[name]
    rows = pd.concat([FRAME.assign(site=0), FRAME[30:].assign(site=1)])
    table = jm.regress(f"{response} ~ f + x{random}", rows, model, by="site", **options).table()
    columns = ["estimate", "stderr", "lower", "upper"]
    close(table.loc[0][columns], fitted(name).table()[columns], 1e-4)


STATEMENTS = {
    statement.__name__: statement
    for statement in (
        *(wald, anova, profile, means, contrasts, margins, plots, new_observations, influence),
        *(residuals, bootstrap, simulate, comparison, storage, invariance, by_group),
    )
}


@pytest.mark.filterwarnings("ignore:the draws ignore the clusters")
@pytest.mark.parametrize(
    ("name", "said"),
    [
        pytest.param(name, said, marks=[] if is_quick else [pytest.mark.thorough])
        for name in COVARIANCES
        for said in STATEMENTS
        for is_quick in [name in QUICK and said not in ("bootstrap", "simulate", "by_group")]
    ],
)
def test_a_covariance_meets_a_statement(name, said):
    if (name, said) not in REFUSED:
        return STATEMENTS[said](name)
    with pytest.raises(ValueError, match=REFUSED[name, said]):
        STATEMENTS[said](name)


def test_every_kind_of_covariance_is_in_the_table():
    assert set(KINDS) <= set(COVARIANCES)
