"""A covariance meets influence, the bootstrap, averages and penalties."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import jaxmle as jm
from tests import users
from tests.cases import *

COUNTS = pytest.mark.parametrize("model", [jm.Poisson(), users.Heavy()], ids=["poisson", "user's"])


@pytest.mark.parametrize("model", [jm.LogNormal(), users.LogGaussian(), users.Heavy()], ids=str)
def test_quasi_refuses_a_family_that_is_not_a_glm(model):
    with pytest.raises(ValueError, match=r"as a GLM has and .* has not"):
        jm.regress("t ~ x", WIDE, model, cov="quasi")


@pytest.mark.parametrize("reml", [None, False])
def test_a_lognormals_influence_is_that_of_its_logs(reml):
    cooks = jm.regress("t ~ x", WIDE, jm.LogNormal(), reml=reml).influence().cooks
    close(cooks, smf.ols("np.log(t) ~ x", WIDE).fit().get_influence().cooks_distance[0])
    printed(cooks[155], "0.0449")


def test_cooks_distance_follows_the_refit():
    frame = WIDE.assign(y=np.log(WIDE.t) + 100 * (WIDE.index == 7))
    plain, clustered = (jm.regress("y ~ x", frame, users.Heavy(), cluster=c) for c in (None, "c"))
    distances = clustered.influence()
    for column, kept in [("cooks", frame.index != 7), ("cluster_cooks", frame.c != 7)]:
        change = (jm.regress("y ~ x", frame[kept], users.Heavy()).params - plain.params)[:2]
        close(
            distances[column][7], change @ np.linalg.solve(plain.cov.iloc[:2, :2], change) / 2, 0.1
        )


@COUNTS
def test_nothing_depends_on_the_scale_of_sampling_weights(model):
    options = {"penalty": jm.Firth()} if model == jm.Poisson() else {}
    first, *others = (
        jm.regress("k ~ x", WIDE.assign(w=WIDE.w * scale), model, weights="w", **options)
        for scale in (1, 1000, 1 / WIDE.w.sum())
    )
    for other in others:
        close(other.table().fillna(0), first.table().fillna(0))
        close(other.influence(), first.influence())
        close([other.loglik, other.goodness().df], [first.loglik, 398])
        assert np.isnan(other.goodness().aic) and "no AIC or BIC" in str(other)


@COUNTS
@pytest.mark.parametrize("options", [{"cluster": "c"}, {"weights": "w"}], ids=str)
@pytest.mark.thorough
def test_a_unit_that_is_drawn_twice_is_two_units(model, options):
    result = jm.regress("k ~ x", WIDE, model, **options)
    study = result.bootstrap(0, replications=400)
    close(study.fits["mle"].stderr[:, 1].mean(), result.stderr["x"], 0.05)
    close(study.stderr()["x"], result.stderr["x"], 0.12)


@pytest.mark.parametrize("model", [jm.Normal(), users.Heavy()], ids=["normal", "user's"])
def test_a_function_gets_the_rows_that_were_drawn(model):
    data = jm.Data(CHLORINE.y)
    fit = jm.fit(model, data)
    mean = {"method": lambda d: {"m": d.y.mean()}, "kind": "cases", "replications": 2000}
    close(jm.bootstrap(0, model, data, fit, **mean).stderr()["m"], data.y.std() / 44**0.5, 0.05)

    clustered = jm.Data(CHLORINE.y, cluster=np.arange(44) // 4)
    expected = data.y.reshape(11, 4).mean(axis=1).std() / 11**0.5
    close(jm.bootstrap(0, model, clustered, fit, **mean).stderr()["m"], expected, 0.05)


@pytest.mark.parametrize(
    "columns", [{"cluster": np.arange(44) // 5}, {"weights": 1 + np.arange(44) % 3}], ids=list
)
def test_resamples_of_several_sizes_need_a_function_that_reads_the_weights(columns):
    data = jm.Data(CHLORINE.y, **columns)
    given = 0, jm.Normal(), data, jm.fit(jm.Normal(), data, cov="sandwich")
    with pytest.raises(ValueError, match=r"must use data\.weights"):
        jm.bootstrap(*given, kind="cases", replications=9, method=lambda d: {"m": d.y.mean()})
    methods = {"f": lambda d: {"m": jnp.average(d.y, weights=d.weights)}, "fit": None}
    fits = jm.bootstrap(*given, kind="cases", replications=9, method=methods).fits
    close(fits["f"].params["m"], fits["fit"].params[:, 0])


@pytest.mark.parametrize("model", [jm.Normal(), users.Heavy()], ids=["normal", "user's"])
@pytest.mark.parametrize("cluster", [None, "c"])
def test_an_average_allows_for_the_sampling_of_the_rows(model, cluster):
    rng = np.random.default_rng(0)
    x, t = rng.normal(size=1000), rng.integers(0, 2, 1000)
    frame = pd.DataFrame({"x": x, "t": t, "y": t * (1 + 3 * x) + rng.normal(size=1000)})
    frame["c"] = np.argsort(np.argsort(x)) // 25
    result = jm.regress("y ~ C(t) * x", frame, model, cov="sandwich", cluster=cluster)
    error = result.margins().stderr["t[T.1]"]
    close(result.contrasts("t", average="rows").stderr, error)
    if (model, cluster) == (jm.Normal(), None):
        printed(error, "0.1129")  # delicatessen's ee_gformula

    def effects(weights):  # their derivative in the weights is the infinitesimal jackknife
        b = jm.fit(model, result.data.replace(weights=weights, cluster=None)).params
        return jnp.array(
            [
                b[1] + b[3] * jnp.average(x, weights=weights),
                b[2] + b[3] * jnp.average(1.0 * t, weights=weights),
            ]
        )

    with jax.enable_x64(True):
        influence = pd.DataFrame(np.transpose(jax.jit(jax.jacrev(effects))(np.ones(1000))))
    if cluster:
        influence = influence.groupby(frame.c).sum() * (40 / 39) ** 0.5
    close(result.margins().stderr, np.linalg.norm(influence, axis=0), 1e-5)


def test_a_penalised_fit_counts_the_trace_of_its_hat_matrix():
    def roughness(p):
        return 0.001 * jnp.sum(jnp.diff(p[1:20], 2) ** 2)

    for model in (jm.Normal(), users.Heavy()):
        result = jm.regress(
            "accel ~ bs(times, df=19)", example("MASS", "mcycle"), model, penalty=roughness
        )
        count = result.goodness().aic / 2 + result.loglik
        if model == jm.Normal():  # by the formula for ridge regression
            printed([result.influence().leverage.sum(), result.goodness().aic], "10.85 1219.26")
        close(result.influence().leverage.sum() + (model == jm.Normal()), count, 0.01)
        assert count < 14 and "effective parameters" in str(result)


def test_the_elastic_net_counts_its_shrunken_coefficients():
    result = jm.regress("k ~ x + w + t", WIDE, jm.Poisson(), penalty=jm.Lasso(0.3, 0.5))
    active, mu = result.params.to_numpy() != 0, result.predict().to_numpy()
    X = result.data.X[:, active]
    information = X.T * mu @ X  # Zou and Hastie (2005)
    expected = np.trace(
        np.linalg.solve(information + 400 * 0.15 * np.diag(X.var(axis=0)), information)
    )
    assert not active.all()
    close([result.fit.effective_rank, result.influence().leverage.sum()], expected, 1e-5)
