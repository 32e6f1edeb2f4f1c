import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxmle as jm
from jaxmle.tracing.options import with_known
from tests.cases import *

LOGIT, PROBIT = jm.Binomial(), jm.Binomial("probit")
CDFS = {
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda t: -np.expm1(-np.exp(t)),
    "loglog": lambda t: np.exp(-np.exp(-t)),
}
PAIRED = [
    (LOGIT, jm.PGSC()),
    (LOGIT, jm.GreedyPairs()),
    (LOGIT, jm.PooledPairs()),
    (PROBIT, jm.LinearProbit("pairs")),
]


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.thorough
def test_a_pair_moves_monotonically_to_its_observed_counts(link):
    """Wang's Theorems 4 to 6 and 13 to 15."""
    model = jm.Binomial(link)
    for seed in range(25):
        data, start = random_binomial(seed, groups=2), np.random.default_rng(seed).normal(0, 0.4, 2)
        fit = jm.fit(model, data, method=jm.PGSC(), start=start, history=True)
        gaps = CDFS[link](fit.history.params @ data.X.T) - data.y / data.trials
        assert np.all(gaps[:-1] * gaps[0] > -1e-15)
        assert np.all(np.diff(np.abs(gaps), axis=0) < 1e-15)
        close(gaps[-1], 0, atol=1e-12)
        close(jm.exact_pair(model, data), fit.params, 1e-12)
        climbs(fit)
        assert jm.fit(model, data, method=jm.PGSC(), start=fit.params, history=True).steps == 1


def greedy_by_hand(data, steps, unit=1):
    """Method 1's criteria and iterates in NumPy: III, or IV if the unit is 1/n."""
    z, y, n = data.X[:, 1], data.y, data.trials
    pairs = [(i, j) for j in range(len(z)) for i in range(j) if z[i] != z[j]]
    i, j = np.transpose([pair for pair in pairs if all(0 < y[k] < n[k] for k in pair)])
    line, path = np.zeros(2), []
    for _ in range(steps):
        eta = np.log(np.maximum(y, 1e-9) / n) + np.logaddexp(0, data.X @ line)
        slopes = (eta[j] - eta[i]) / (z[j] - z[i])
        lines = np.column_stack([eta[i] - slopes * z[i], slopes])
        scores = ((y - n * special.expit(lines @ data.X.T)) * unit) ** 2 @ (1 + z**2)
        line = lines[scores.argmin()]
        path.append((scores.min(), *line))
    return np.array(path)


def test_cycles_end_at_their_best_point_despite_ties_and_empty_groups():
    periods = set()
    for seed in range(300):
        rng = np.random.default_rng(seed)
        z = rng.integers(-9, 5, 8)
        data = jm.Data(rng.binomial(25, special.expit(z / 5 - 1)), design(z), trials=np.full(8, 25))
        fit, path = jm.fit(LOGIT, data, method=jm.GreedyPairs("III")), greedy_by_hand(data, 150)
        periods.add(period := len(np.unique(path[100:, 0].round(3))))
        assert (fit.status == jm.Status.CYCLED) == (period > 1)
        close(fit.params, min(path[100:].tolist())[1:], 1e-3, 1e-4)
    assert periods >= {1, 2, 3, 4}


@pytest.mark.parametrize(("model", "method"), PAIRED, ids=repr)
def test_order_signs_and_weights(model, method):
    def estimate(rows=slice(None), X=CORNFIELD.X, weights=1):
        data = jm.Data(CORNFIELD.y[rows], X[rows], trials=CORNFIELD.trials[rows], weights=weights)
        return jm.fit(model, data, method=method).params

    expected = estimate()
    close(estimate([3, 0, 7, 1, 6, 2, 5, 4]), expected)
    close(estimate(X=CORNFIELD.X * [2, -1]), expected / [2, -1])
    close(estimate(X=CORNFIELD.X[:, ::-1]), expected[::-1])
    close(estimate([0, 1, 2, 3, 4, 5, 6, 7, 2], weights=[1] * 8 + [0]), expected)
    close(
        estimate([0, 0, 0, 3, 4, 5, 6, 7]),
        estimate([0, 0, 3, 3, 4, 5, 6, 7], weights=[2, 1, 0.5, 0.5, 1, 1, 1, 1]),
    )

    hopeless = jm.Data([0, 0, 0, 0, 3, 9, 9, 9], CORNFIELD.X, trials=np.full(8, 9), weights=1)
    with pytest.warns(jm.FitWarning, match="both successes and failures"):
        assert np.isnan(jm.fit(model, hopeless, method=method).params).all()


def test_pooling_copes_with_z_of_both_signs():
    for seed in range(20):
        z = np.arange(8) - 3.5
        y = np.random.default_rng(seed).binomial(200, np.full(8, 0.2))
        data = jm.Data(y, design(z), trials=np.full(8, 200), weights=1)
        fit, mle = jm.fit(LOGIT, data, method=jm.PooledPairs()), jm.fit(LOGIT, data)
        close((fit.params - mle.params) / mle.stderr, 0, atol=3)


@pytest.mark.parametrize(("model", "method"), PAIRED, ids=repr)
def test_what_is_needed_is_said(model, method):
    many = np.arange(2001.0)
    for data, message in [
        (BASE, "grouped data"),
        (BASE.replace(trials=1), "grouped data"),
        (random_binomial(0, columns=3), "an intercept and one covariate.*3 columns"),
        (CORNFIELD.replace(X=CORNFIELD.X.cumsum(axis=0)), "no constant column"),
        (jm.Data(many % 3, design(many), trials=5), "at most 2000 groups"),
    ]:
        with pytest.raises(jm.DataError, match=message):
            jm.fit(model, data, method=method)


def test_the_wrong_link_is_refused():
    for model, method in [
        (PROBIT, jm.PooledPairs()),
        (PROBIT, jm.EmpiricalLogit()),
        (LOGIT, jm.LinearProbit()),
    ]:
        with pytest.raises(ValueError, match="needs Binomial"):
            jm.fit(model, CORNFIELD, method=method)


@pytest.mark.usefixtures("always_compiled")
def test_a_tie_in_z_is_exact_however_the_mean_of_z_rounds(x64):
    rng = np.random.default_rng(0)
    z = rng.integers(40, 60, (300, 1)) + np.array([0.0, 0, 0, 3, 3])
    y = rng.binomial(100, 0.1, z.shape) + 1.0

    def run(y, z):
        data = jm.Data(y, jnp.stack([z**0, z], axis=1), trials=100)
        return jm.fit(LOGIT, data, method=jm.PGSC()), jm.pair_table(LOGIT, data)

    # Only optimised code fuses the mean's multiplication into one subtraction and not another.
    options = {"xla_backend_optimization_level": 2, "xla_cpu_use_fusion_emitters": True}
    fits, tables = with_known(
        options, lambda known: jax.jit(jax.vmap(run), compiler_options=known)(y, z)
    )
    first, second = tables.groups[0].T
    assert np.array_equal(np.isnan(tables.criterion), z[:, first] == z[:, second])
    assert fits.converged.all()


def test_a_start_far_out_is_not_taken_for_the_limit():
    for start in ([1e10, 0], [1e200, 1e200]):
        with pytest.warns(jm.FitWarning):
            assert not jm.fit(LOGIT, CORNFIELD, method=jm.GreedyPairs(), start=start).converged


@pytest.mark.thorough
def test_reverse_mode_through_a_batch_matches_finite_differences(x64):
    def fit(y):
        return jm.fit(LOGIT, CORNFIELD.replace(y=y), method=jm.GreedyPairs("III"))

    ys = CORNFIELD.y + np.array([[0.0] * 8, [5, -4, 0, 0, -3, 0, 0, 0]])
    batch, direction = jax.jit(jax.vmap(fit)), np.random.default_rng(0).normal(size=8)
    assert set(batch(ys).status.tolist()) == {jm.Status.CYCLED, jm.Status.CONVERGED}
    gradient = jax.jit(jax.grad(lambda ys: batch(ys).params[:, 1].sum()))(ys)
    up, down = (batch(ys + h * direction).params[:, 1] for h in (1e-3, -1e-3))
    close(gradient @ direction, (up - down) / 2e-3, 1e-3)
