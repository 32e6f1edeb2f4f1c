"""Each sampler against its distribution in SciPy, by a test of fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmle as jm
from tests.cases import *

ROWS = 20_000
ONES = np.ones((ROWS, 1))


def follows(counts, probabilities):
    expected = np.asarray(probabilities) * np.sum(counts)
    rare = expected < 5
    counts, expected = ([*v[~rare], v[rare].sum() + 1e-9] for v in (np.asarray(counts), expected))
    assert stats.chisquare(counts, expected).pvalue > 1e-3


def tally(y, size):
    return np.bincount(y.astype(int), minlength=size)


def test_binomial():
    cases = [(1, 0.3), (8, 0.02), (284, 0.03), (50, 0.999), (5000, 0.5), (10**7, 1e-6)]
    for key, (trials, p) in enumerate(cases):
        y = jm.sample(key, jm.Binomial(), [special.logit(p)], jm.Data(None, ONES, trials=trials)).y
        size = min(trials, 5000) + 1
        follows(tally(y, size), stats.binom.pmf(np.arange(size), trials, p))
    y = jm.sample(0, jm.Binomial("probit"), [0.2], jm.Data(None, ONES, offset=0.5)).y
    follows(tally(y, 2), special.ndtr([-0.7, 0.7]))


def test_binomial_in_float32():
    design = jm.Data(None, ONES, trials=30)
    y = jax.jit(lambda key: jm.sample(key, jm.Binomial(), [0.0], design).y)(jax.random.PRNGKey(0))
    follows(tally(np.asarray(y), 31), stats.binom.pmf(np.arange(31), 30, 0.5))


def test_multinomial_rows_and_tables():
    model, params, p = jm.Multinomial(3), [[0.5], [-1.0]], special.softmax([0, 0.5, -1])
    follows(tally(jm.sample(0, model, params, ROWS).y, 3), p)
    table = jm.sample(1, model, params, jm.Data(np.tile([2, 0, 3], (ROWS, 1)))).y
    assert np.all(table.sum(axis=1) == 5)
    follows(tally(table[:, 1], 6), stats.binom.pmf(np.arange(6), 5, p[1]))


def test_donner_with_one_organ_and_two():
    trials, p, size = 1 + np.arange(ROWS) % 2, special.expit(-0.5), 1 / 0.4 - 1
    y = jm.sample(0, jm.Donner(), [-0.5, 0.4], jm.Data(None, trials=trials)).y
    for organs in (1, 2):
        expected = stats.betabinom.pmf([0, 1, 2], organs, p * size, (1 - p) * size)
        follows(tally(y[trials == organs], 3), expected)


def test_continuous_models():
    normal = jm.Likelihood(
        lambda p, y, x: -((y - p["mean"]) ** 2) / 2,
        sample=lambda key, p, x: p["mean"] + jax.random.normal(key),
    )
    line = jm.Nonlinear(lambda p, x: p * x[0], sigma=0.5)
    for model, params, design, law in [
        (jm.Weibull(), [3, 0.7], ROWS, stats.weibull_min(0.7, scale=3)),
        (jm.Weibull(), [1, 2], jm.Data(None, ONES), stats.weibull_min(2, scale=np.e)),
        (jm.LogisticDistribution(), [1, 2], ROWS, stats.logistic(1, 2)),
        (line, 3.0, jm.Data(None, ONES), stats.norm(3, 0.5)),
        (normal, {"mean": 4.0}, ROWS, stats.norm(4)),
    ]:
        assert stats.kstest(jm.sample(5, model, params, design).y, law.cdf).pvalue > 1e-3


def test_a_support_gives_a_sampler_if_it_sums_to_one():
    model = jm.Likelihood(lambda p, y, x: jnp.log(jnp.where(y > 0, p, 0.25)), support=[-1, 0, 7])
    follows(np.unique(jm.sample(0, model, 0.5, ROWS).y, return_counts=True)[1], [0.25, 0.25, 0.5])
    with pytest.raises(ValueError, match="sum to 1"):
        jm.sample(0, model, 0.7, ROWS)


def test_censoring_at_a_fixed_time_is_kept():
    times = np.minimum(np.random.default_rng(0).exponential(size=ROWS), 1.5)
    drawn = jm.sample(0, jm.Weibull(), [2, 1], jm.Data(times, event=times < 1.5))
    assert np.array_equal(drawn.event == 0, drawn.y == 1.5)
    follows(tally(drawn.event, 2), [np.exp(-0.75), -np.expm1(-0.75)])


def test_each_copy_of_a_weighted_row_gets_its_own_draw():
    drawn = jm.sample(0, jm.LogisticDistribution(), [0, 1], jm.Data(None, weights=[3, 0, 2]))
    assert len(set(drawn.y)) == 5


def test_a_continuous_draw_is_differentiable_in_the_parameters(x64):
    def draw(scale):
        return jm.sample(0, jm.Weibull(), jnp.array([scale, 2.0]), 3).y

    close(jax.jacrev(draw)(4.0), draw(4.0) / 4)


def test_what_cannot_be_drawn_is_refused():
    for model, params, design, message in [
        (jm.Donner(), [0, 1.5], 5, "outside the range"),
        (jm.LogisticDistribution(), [0, -1], 5, "outside the range"),
        (jm.Binomial(), [0], jm.Data(None, trials=[2.5]), "whole"),
        (jm.Binomial(), [0], jm.Data(None, weights=[0.5]), "whole"),
        (jm.Likelihood(lambda p, y, x: p), 0.0, 5, "support= or sample="),
    ]:
        with pytest.raises(ValueError, match=message):
            jm.sample(0, model, params, design)
