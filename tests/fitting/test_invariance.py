"""Seeded properties that follow from the definition of the estimate."""

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxmle as jm
from jaxmle.likelihood.rows import WHOLE_ROWS
from tests.cases import *


def figures(fit):
    return [*np.ravel(fit.params), *np.ravel(fit.stderr), fit.loglik]


def lifetimes(seed):
    rng = np.random.default_rng(seed)
    return jm.Data(rng.weibull(2, 12), design(rng.normal(size=12)), event=np.arange(12) % 4 > 0)


@pytest.mark.parametrize(
    ("model", "draw"),
    [
        (jm.Binomial("probit"), random_binomial),
        (jm.Multinomial(3), lambda seed: random_table(seed, 3)),
        (jm.Donner(), lambda seed: random_table(seed, 3)),
        (jm.Weibull(), lifetimes),
    ],
    ids=["binomial", "multinomial", "donner", "weibull"],
)
def test_order_units_and_weights(model, draw):
    for seed in range(20):
        rng, data = np.random.default_rng(seed), draw(seed)
        weights = rng.integers(1, 3, len(data.y))
        fit = jm.fit(model, data.replace(weights=weights), cov="sandwich")
        rows = rng.permutation(np.repeat(np.arange(len(data.y)), weights))
        copies = jax.tree.map(lambda column, rows=rows: column[rows], data)
        close(figures(jm.fit(model, copies, cov="sandwich")), figures(fit))
        unit = 10.0 ** rng.integers(-9, 9)
        scaled = jm.fit(model, copies.replace(X=copies.X * [1, unit]), cov="sandwich")
        close(
            [scaled.params[..., 1] * unit, scaled.stderr[..., 1] * unit],
            [fit.params[..., 1], fit.stderr[..., 1]],
        )


def test_counts_equal_their_rows():
    for seed in range(10):
        data = random_binomial(seed, groups=4)
        counts = np.concatenate([data.y, data.trials - data.y]).astype(int)
        rows = jm.Data(
            np.repeat([1] * 4 + [0] * 4, counts), np.repeat(np.tile(data.X, (2, 1)), counts, axis=0)
        )
        close(*(figures(jm.fit(jm.Binomial(), d))[:-1] for d in (data, rows)))


def overlap(X, y, classes):
    """Whether positive weights balance the margins: Stiemke's alternative to separation."""
    codes = np.eye(classes)[:, 1:]
    margins = [
        np.kron(codes[k] - codes[j], x)
        for x, k in zip(X, y, strict=True)
        for j in range(classes)
        if j != k
    ]
    zeros = np.zeros(len(margins[0]))
    return optimize.linprog(
        np.ones(len(margins)), A_eq=np.transpose(margins), b_eq=zeros, bounds=(1, None)
    ).success


@pytest.mark.filterwarnings("ignore::jaxmle.FitWarning")
@pytest.mark.parametrize(
    "model",
    [jm.Binomial(), jm.Binomial("probit"), jm.Binomial("cloglog"), jm.Multinomial(3)],
    ids=repr,
)
@pytest.mark.thorough
def test_the_separation_status_agrees_with_a_linear_program(x64, model):
    rng = np.random.default_rng(0)
    Xs = np.concatenate([np.ones((150, 12, 1)), rng.integers(-2, 3, (150, 12, 2))], axis=2)
    Xs[:75, :, 1] = rng.normal(size=(75, 12))
    ys = np.clip(
        np.round(Xs[:, :, 1] / 2 + rng.normal(len(model.support) / 2 - 0.5, 0.7, (150, 12))),
        0,
        len(model.support) - 1,
    ).astype(int)
    expected = [
        0 if overlap(X, y, len(model.support)) else jm.Status.UNBOUNDED
        for X, y in zip(Xs, ys, strict=True)
    ]
    assert 20 < expected.count(0) < 130
    assert [jm.fit(model, jm.Data(y, X)).status for X, y in zip(Xs, ys, strict=True)] == expected
    assert (
        jax.jit(jax.vmap(lambda X, y: jm.fit(model, jm.Data(y, X)).status))(Xs, ys).tolist()
        == expected
    )


@pytest.mark.parametrize("origin", [0, 2010])
@pytest.mark.thorough
def test_very_many_rows_equal_their_weighted_summary(origin):
    """This takes the path that sums over blocks of rows."""
    x = origin + BASE_X
    X = design(x, x**2, np.arange(12) < 3)
    weights = 16 * WHOLE_ROWS // 10 + np.arange(12) * 77
    small = jm.fit(jm.Binomial("probit"), jm.Data(BASE_Y, X, weights=weights))
    rows = jm.Data(np.repeat(BASE_Y, weights), np.repeat(X, weights, axis=0))
    close(figures(jm.fit(jm.Binomial("probit"), rows)), figures(small))
