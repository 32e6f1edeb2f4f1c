"""The data that the benchmarks share."""

import jax
import numpy as np

import jaxmle as jm

KEY = 0


def responses(model, truth, design, count):
    """The responses that `simulate` draws from `KEY`."""
    key = jax.random.key(KEY)
    draw = jax.vmap(lambda r: jm.sample(jax.random.fold_in(key, r), model, truth, design).y)
    return jax.jit(draw)(np.arange(count))


def with_intercept(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])


def cornfield():
    frame = jm.datasets.cornfield()
    return jm.Data(frame.disease, with_intercept(frame.pressure), trials=frame.total)


def correlated_design(rng, rows, columns):
    """An intercept and normal columns with correlation 0.5, built with no temporary of its size."""
    X = rng.standard_normal((rows, columns))
    X += X[:, :1].copy()
    X *= 0.5**0.5
    X[:, 0] = 1
    return X


def correlated_binary(rows, columns):
    rng = np.random.default_rng(0)
    X = correlated_design(rng, rows, columns)
    p = 1 / (1 + np.exp(-X @ rng.normal(0, 1.5 * columns**-0.5, columns)))
    return (rng.random(rows) < p).astype(float), X


def lin_design(rng, people, columns):
    """The covariates of Lin et al. (2018), with the spreads that reproduce their tables."""
    covariates = rng.normal(0.4, 0.15, people), rng.normal(0.45, 0.1, people)
    return with_intercept(*covariates, 0.3 + 0.06 * rng.standard_t(5, people))[:, :columns]
