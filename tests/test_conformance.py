"""Every model through the same checks. A new one joins by a line in `MODELS`.

The direct fit is held to finite differences of the log-likelihood and to the last release. The
transformations are held to the direct fit, for one model of each mechanism.
"""

import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

import jaxmle as jm
from jaxmle.likelihood import rows
from jaxmle.tracing import batching
from tests import users
from tests.cases import *

ROWS = 120
_rng = np.random.default_rng(0)
X = design(_rng.normal(size=ROWS))
STACKED = _rng.normal(size=(ROWS, 3, 2))
CENSORED = {"y": np.full(ROWS, 4.0), "event": np.zeros(ROWS)}
LEVELS = {"level": np.arange(ROWS) % 2, "x": X[:, 1]}


class Case(NamedTuple):
    model: Any
    truth: Any
    X: Any = X
    columns: dict = {}


def by_level(params, y, x):
    return users.normal({**params, "mean": params["mean"][x["level"]] + x["x"]}, y, x)


def series(key, params, X):
    return jnp.convolve(jax.random.normal(key, (ROWS + 1,)), jnp.ones(2), "valid")


MODELS = {
    "binomial": Case(jm.Binomial("probit"), [-0.3, 0.6], X, {"trials": 5.0}),
    "multinomial": Case(jm.Multinomial(3), [[0.2, 0.5], [-0.2, -0.5]]),
    "donner": Case(jm.Donner(), [-0.3, 0.6, 0.4]),
    "weibull": Case(jm.Weibull(), [1.0, 0.3, 1.5], X, CENSORED),
    "weibull sample": Case(jm.Weibull(), [2.0, 1.5], None),
    "logistic sample": Case(jm.LogisticDistribution(), [1.0, 2.0], None),
    "normal": Case(jm.Normal(), [1.0, 2.0, 0.3, 0.2], {"mu": X, "sigma": X}),
    "poisson": Case(jm.Poisson(), [1.0, 0.3], X, {"offset": X[:, 1] ** 2 / 9}),
    "negative binomial": Case(jm.NegativeBinomial(), [2.0, 0.3, 0.5]),
    "gamma": Case(jm.Gamma(), [1.0, 0.3, 2.0]),
    "ordinal": Case(jm.Ordinal(4), [0.8, -1.0, 0.0, 1.0], X[:, 1:]),
    "zero-inflated": Case(jm.ZeroInflated(users.Counts()), [1.5, 0.3, 0.3]),
    "palmgren": Case(jm.Palmgren(), [0.5, -0.5, 3.0], STACKED[:, :2]),
    "random intercept": Case(
        jm.RandomIntercept(users.Counts(), 7), [1.0, 0.3, 0.6], X, {"group": np.arange(ROWS) % 15}
    ),
    "beta": Case(users.BetaRegression(), [0.3, 0.5, 6.0]),
    "student": Case(users.Student(), [100.0, 20.0, 5.0, 2.0]),
    "log-logistic": Case(users.LogLogistic(), [1.0, 0.3, 2.0], X, CENSORED),
    "choice": Case(users.Choice(), [0.5, -0.5], STACKED),
    "nonlinear": Case(jm.Nonlinear(lambda p, x: p[0] * jnp.exp(p[1] * x[1])), np.array([5.0, 0.3])),
    "likelihood": Case(
        jm.Likelihood(by_level, sample=lambda key, p, x: jax.random.normal(key)),
        {"mean": np.zeros(2), "sd": 1.0},
        LEVELS,
    ),
    "whole": Case(
        jm.Likelihood(users.autoregression, sample=series, whole=True),
        {"mean": 0.0, "phi": 0.5, "sd": 1.0},
        None,
        {"y": np.zeros(ROWS)},
    ),
}


def flat(tree):
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


class Subject:
    """A model with data drawn from it. Its batches differ in their weights."""

    def __init__(self, case):
        self.model, columns = case.model, {"y": None, **case.columns}
        empty = ROWS if case.X is None and not case.columns else jm.Data(X=case.X, **columns)
        self.data = jm.sample(1, case.model, case.truth, empty)
        self.start = None if isinstance(case.model, jm.Family) else case.truth
        self.weights = np.random.default_rng(1).integers(1, 4, (4, ROWS)).astype(float)

    def figures(self, weights, data=None):
        data = (self.data if data is None else data).replace(weights=weights)
        fit = jm.fit(self.model, data, start=self.start)
        return flat([fit.params, fit.stderr, fit.loglik]), fit.status

    @functools.cached_property
    def expected(self):
        with jax.enable_x64(True):
            return np.array([self.figures(weights)[0] for weights in self.weights])


MECHANISMS = ["donner", "log-logistic", "choice", "random intercept", "nonlinear", "whole"]
"""One model for each way in which parameters reach the rows, and in which the rows combine."""


@functools.cache
def subject_named(name):
    return Subject(MODELS[name])


@pytest.fixture(params=MECHANISMS)
def subject(request):
    return subject_named(request.param)


@pytest.mark.parametrize(
    ("name", "way"),
    [*((name, None) for name in MODELS), *((name, "always_compiled") for name in MECHANISMS)],
)
def test_a_direct_fit_is_a_maximum_with_the_curvature_that_it_reports(name, way, request):
    if way:
        request.getfixturevalue(way)
    subject, released = subject_named(name), FROZEN["fits"][name]
    model, data = subject.model, subject.data
    fit = jm.fit(model, data, start=subject.start, cov="observed")
    assert fit.status == jm.Status.CONVERGED
    with jax.enable_x64(True):
        close(data.y.ravel(), released["y"], 1e-10)
        close(flat([fit.params, fit.stderr]), released["params"] + released["stderr"])
        close(fit.loglik, released["loglik"], 1e-10)
        centre, unravel = jax.flatten_util.ravel_pytree(fit.params)
        root = np.linalg.cholesky(fit.cov)

        def loglik(z):
            return jm.loglik(model, unravel(centre + root @ z), data)

        zero = np.zeros(len(centre))
        close(loglik(zero), fit.loglik, 1e-10)
        close(differences(loglik, zero), 0, atol=1e-6)
        bend = differences(lambda z: differences(loglik, z, 1e-2), zero, 1e-2)
    close(bend, -np.eye(len(zero)) * (1 if fit.df is None else ROWS / fit.df), atol=1e-3)


@pytest.mark.thorough
def test_grad_of_shard_map_of_nested_vmap(subject, x64):
    mesh = jax.make_mesh((1,), ("fits",), (jax.sharding.AxisType.Auto,))
    nested = jax.vmap(jax.vmap(subject.figures))
    spread = jax.shard_map(nested, mesh=mesh, in_specs=jax.P("fits"), out_specs=jax.P("fits"))

    def first(weights):
        figures, status = spread(weights.reshape(2, 2, ROWS))
        return figures[0, 0, 0], (figures, status)

    slopes, (figures, status) = jax.jit(jax.grad(first, has_aux=True))(subject.weights)
    assert not status.any()
    close(figures.reshape(4, -1), subject.expected, 1e-6)
    direction = np.cos(np.arange(ROWS))
    with warnings.catch_warnings(action="ignore"):  # Nonlinear doubts weights that are not whole
        expected = differences(
            lambda t: subject.figures(subject.weights[0] + t * direction)[0][0], 0.0, 1e-3
        )
    close(slopes[0] @ direction, expected, 1e-4)
    assert not slopes[1:].any()


def test_a_batch_that_runs_in_pieces_with_nan_checks_on(subject, x64, monkeypatch):
    monkeypatch.setattr(batching, "MOST_AT_ONCE", 4)
    with jax.debug_nans(True):
        figures, status = jax.jit(jax.vmap(subject.figures))(np.resize(subject.weights, (9, ROWS)))
    assert not status.any()
    close(figures, np.resize(subject.expected, figures.shape), 1e-6)


@pytest.mark.thorough
def test_rows_that_run_in_blocks_equal_their_weights(subject, x64):
    if getattr(subject.model, "whole", False):
        pytest.skip("the rows of a series cannot be repeated")
    copies = rows.WHOLE_ROWS // ROWS + 1
    long = jax.tree.map(lambda column: np.repeat(column, copies, axis=0), subject.data)
    close(subject.figures(None, long)[0], subject.figures(np.full(ROWS, copies))[0], 1e-6)


@pytest.mark.thorough
def test_a_million_rows_in_any_batch_lower_for_cuda_with_no_cpu_pieces(subject):
    count = ROWS if getattr(subject.model, "whole", False) else 1_000_000
    (batch,) = export.symbolic_shape("batch")
    data = jax.tree.map(
        lambda c: jax.ShapeDtypeStruct((count, *c.shape[1:]), jax.typeof(c).dtype), subject.data
    )
    weights = jax.ShapeDtypeStruct((batch, count), np.float32)
    program = jax.jit(jax.vmap(subject.figures, (0, None)))
    text = export.export(program, platforms=["cuda"])(weights, data).mlir_module()
    assert f"x{rows.BLOCK_ROWS}x" not in text
    assert "callback" not in text
