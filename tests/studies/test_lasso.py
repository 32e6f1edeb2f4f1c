"""The lasso. `families/wrappers.R` made glmnet's values."""

import json
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmle as jm
from tests import users
from tests.cases import *
from tests.families.test_wrappers import FRAME, R

X, Y, COUNTS = (
    design(*np.transpose(R["X"])),
    np.array(R["y"], float),
    FRAME["count"][:30].to_numpy(float),
)


@pytest.mark.parametrize(
    ("name", "model", "data", "mix"),
    [
        ("logit", jm.Binomial(), jm.Data(Y, X), 1),
        ("net", jm.Binomial(), jm.Data(Y, X), 0.5),
        ("poisson", users.Counts(), jm.Data(COUNTS, X[:, :9]), 1),
    ],
)
def test_estimates_and_their_zeros_are_glmnets(name, model, data, mix):
    fit = jm.fit(model, data, penalty=jm.Lasso(0.03, mix))
    close(fit.params, R[name], 1e-5)
    assert np.isnan(fit.stderr).all() and "no standard errors" in repr(fit)
    assert fit.rank == np.count_nonzero(R[name])


@pytest.mark.parametrize("model", [jm.Donner(), jm.ZeroInflated(jm.NegativeBinomial())], ids=repr)
@pytest.mark.thorough
def test_the_optimality_conditions_hold(model):
    rng = np.random.default_rng(0)
    columns = design(FRAME.x, *rng.normal(5, 3, (6, 120)))
    y = FRAME["count"] if isinstance(model, jm.Wrapper) else np.minimum(FRAME["count"], 2)
    fit = jm.fit(model, data := jm.Data(y, columns), penalty=jm.Lasso(0.04))
    count = fit.params.size // 8 * 8
    b, slopes = (
        own.ravel()[:count].reshape(-1, 8)
        for own in (fit.params, jm.score(model, fit.params, data))
    )
    b, pull = b[:, 1:], slopes[:, 1:] / (120 * 0.04 * columns[:, 1:].std(axis=0))
    assert fit.converged and (b == 0).any() and b.any() and np.abs(pull).max() < 1 + 1e-6
    close(pull[b != 0], np.sign(b[b != 0]))
    close(slopes[:, 0], 0, atol=1e-6)


def test_gradients_are_finite_differences(x64):
    def slope(moves):
        penalty = jm.Lasso(0.03 + moves[0], 0.8, 1 + moves[1] * np.linspace(0, 1, 8))
        data = jm.Data(COUNTS * (1 + moves[2] * Y), X[:, :9] + moves[3] * np.outer(Y, np.arange(9)))
        return jm.fit(jm.Poisson(), data, penalty=penalty).params.sum()

    expected = [differences(lambda t, own=own: slope(t * own), 0.0, 1e-5) for own in np.eye(4)]
    close(jax.jit(jax.vmap(jax.grad(slope)))(np.zeros((2, 4))), [expected] * 2, 1e-5)


def test_cross_validation_is_glmnets():
    data = jm.Data(Y, X[:, :9])
    path = jm.lasso_path(
        jm.Binomial(), data, strengths=[0.2, 0.1, 0.03], folds=np.arange(1, 31) % 3
    )
    close(2 * np.array([path.cv_loss, path.cv_stderr]), [R["cv"]["loss"], R["cv"]["stderr"]], 1e-5)
    whole = jm.lasso_path(jm.Binomial(), data, folds=3)
    assert whole.to_frame().nonzero.tolist()[:2] == [0, 1] and whole.one_se >= whole.best
    assert pickle.loads(pickle.dumps(whole)).best == whole.best and len(whole.plot().axes) == 2


def test_a_formula_takes_the_lasso_and_keeps_clusters_whole():
    result = jm.regress("count ~ x + z", FRAME, jm.Poisson(), penalty=jm.Lasso(0.5), cluster="n")
    assert result.params["z"] == 0 and "selects and shrinks" in repr(result)
    assert "x" in result.lasso_path(strengths=3, folds=3).to_frame()
    with pytest.raises(ValueError, match="cluster whole"):
        result.lasso_path(folds=np.arange(120) % 2)
    with pytest.raises(ValueError, match="do not hold after the lasso"):
        result.confint(kind="profile")


def test_weights_may_leave_out_the_intercept_wherever_it_is():
    weights, order = np.linspace(0.5, 2, 8), [1, 2, 0, 3, 4, 5, 6, 7, 8]

    def fit(X, weights):
        return jm.fit(users.Counts(), jm.Data(COUNTS, X), penalty=jm.Lasso(0.03, 1, weights)).params

    close(fit(X[:, order], weights), fit(X[:, :9], np.append(0, weights))[order], atol=1e-8)
    with pytest.raises(ValueError, match="no intercept, so the lasso needs 9"):
        fit(X[:, 1:10], weights)


def test_a_path_may_have_more_columns_than_rows():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20, 24))
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    data = jm.Data(X[:, 0] + rng.normal(size=20), design(*X.T))
    with pytest.raises(ValueError, match=r"25 coefficients.*18 rows.*sigma"):
        jm.lasso_path(users.Heavy(), data)
    path = jm.lasso_path(jm.Normal(), data, strengths=4)
    for strength, params in zip(path.strengths, path.params, strict=True):
        residuals, slopes = data.y - data.X @ params[:-1], params[1:-1]
        pulls = X.T @ residuals / 20  # the KKT conditions
        close(pulls[slopes != 0], strength * np.sign(slopes[slopes != 0]))
        close(params[-1], residuals.std())
        assert np.abs(pulls).max() < strength * (1 + 1e-6)


GLMNET = json.loads(Path(__file__).with_name("lasso.json").read_text())  # see lasso.R
CEMENT = "y ~ x1 + x2 + x3 + x4"


@pytest.mark.parametrize("unit", [1, 1e-7])
def test_a_normal_response_is_penalised_at_unit_dispersion(unit):
    frame = example("MASS", "cement")
    result = jm.regress(
        CEMENT, frame.assign(y=frame.y * unit), jm.Normal(), penalty=jm.Lasso(3 * unit)
    )
    close(result.params[:5] / unit, GLMNET["cement"], 1e-5)
    close(result.params["sigma"], result.residuals("response").std(ddof=0))
    logs = jm.regress(CEMENT, frame, users.LogGaussian(), penalty=jm.Lasso(0.03))
    close(logs.params[:5], GLMNET["logs"], 1e-5)


def test_a_normal_responses_cross_validation_is_glmnets():
    result = jm.regress(CEMENT, example("MASS", "cement"), jm.Normal())
    path = result.lasso_path(strengths=[12, 6, 3, 1, 0.3], folds=np.arange(13) % 3)
    close(2 * np.array([path.cv_loss, path.cv_stderr]), list(GLMNET["cv"].values()), 1e-5)


@pytest.mark.parametrize(("name", "mix"), [("iris", 1), ("net", 0.5)])
def test_the_lasso_of_classes_does_not_depend_on_their_names(name, mix):
    frame = (
        example("datasets", "iris")
        .drop(columns="rownames")
        .rename(columns=lambda n: n.replace(".", ""))
    )
    for setosa in ("setosa", "z"):
        renamed = frame.replace("setosa", setosa)
        result = jm.regress("Species ~ .", renamed, jm.Multinomial(), penalty=jm.Lasso(0.05, mix))
        found = result.predict().iloc[[0, 59, 119]][[setosa, "versicolor", "virginica"]]
        close(found, GLMNET[name], 1e-5)
    close(result.influence().leverage.sum(), result.fit.effective_rank, 1e-5)
    path = result.lasso_path(mix=mix, strengths=[0.3, 0.05], folds=3)
    close(path.params[1], result.params, 1e-5, 1e-9)


@pytest.mark.parametrize("model", [jm.Normal(), jm.Multinomial(3), jm.Multinomial(4)], ids=repr)
@pytest.mark.thorough
def test_gradients_with_a_scale_or_classes_are_finite_differences(model, x64):
    y = COUNTS % getattr(model, "classes", 99)

    def total(moves):
        data = jm.Data(y, X[:, :5] + moves[1] * np.outer(Y, np.arange(5)))
        return jm.fit(model, data, penalty=jm.Lasso(0.05 + moves[0])).params.sum()

    close(jax.jit(jax.grad(total))(np.zeros(2)), differences(total, np.zeros(2), 1e-5), 1e-4)


@pytest.mark.parametrize("model", [jm.Poisson(), users.Counts()], ids=repr)
def test_the_error_of_cross_validation_is_that_of_the_deviance(model):
    rng = np.random.default_rng(2)
    x, z, o = rng.normal(size=(3, 100))
    data = jm.Data(rng.poisson(np.exp(2.5 * o + 0.15 * x)), design(x, z), offset=2.5 * o)
    path = jm.lasso_path(model, data, strengths=[4, 2, 1, 0.5, 0.2, 0.05], folds=np.arange(100) % 5)
    printed([path.cv_stderr[np.argmin(path.cv_loss)], path.one_se], "0.049 1.0")  # cv.glmnet


def test_folds_may_be_a_column_of_the_whole_frame():
    frame = SMALL.assign(x=SMALL.x.mask(SMALL.x == 3)).set_axis(SMALL.index[::-1])
    result = jm.regress("y ~ x + f", frame, jm.Poisson())
    expected = result.lasso_path(strengths=3, folds=frame.dropna().id.to_numpy()).cv_loss
    for folds in (frame.id, frame.id.to_numpy(), frame.id.sort_index()):
        close(result.lasso_path(strengths=3, folds=folds).cv_loss, expected)


def test_a_class_with_one_row_is_named():
    frame = SMALL.assign(k=["rare", *"ab" * 9, "a"], x=np.cos(SMALL.x))
    with pytest.raises(ValueError, match="class rare are in one fold"):
        jm.regress("k ~ x", frame, jm.Multinomial(), penalty=jm.Lasso(0.1)).lasso_path(folds=3)
