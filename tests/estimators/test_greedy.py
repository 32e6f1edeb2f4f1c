"""Each step of `GreedyPairs` takes the best pair. The references rank the pairs in NumPy."""

import jax
import numpy as np
import pytest
from scipy import special

import jaxmle as jm
from tests.cases import close

LOGIT, STEPS = jm.Binomial(), 40


def awkward(count, groups):
    """Data sets with rare and common outcomes, ties in z, empty groups, offsets and weights."""
    rng, shape = np.random.default_rng(groups), (count, groups)
    z = rng.integers(-8, 12, shape) + rng.choice([0, 0.3], (count, 1)) * rng.normal(size=shape)
    offset = rng.choice([0, 0.2, 1.5], (count, 1)) * rng.normal(size=shape)
    n = rng.integers(10, 300, shape).astype(float)
    y = rng.binomial(n.astype(int), special.expit(rng.uniform(-4, 1, (count, 1)) + z / 9 + offset))
    weights = rng.choice([0.0, 1, 1, 1, 1, 1, 2.5], shape)
    X = np.stack([np.ones(shape), z], axis=-1)
    return jm.Data(y.astype(float), X, trials=n, offset=offset, weights=weights)


def pair_lines(data, line):
    """Every usable pair's step, as (intercept, slope)."""
    z, y, n = data.X[:, 1], data.y, data.trials
    mixed = (y > 0) & (y < n) & (data.weights > 0)
    i, j = np.nonzero(np.triu(np.outer(mixed, mixed) & (z[:, None] != z)))
    heights = (
        np.log(np.maximum(y, 1) / n) + np.logaddexp(0, data.X @ line + data.offset) - data.offset
    )
    slopes = (heights[j] - heights[i]) / (z[j] - z[i])
    return np.column_stack([heights[i] - slopes * z[i], slopes])


def scores(data, lines, criterion):
    z, n = data.X[:, 1], data.trials
    r = data.y - n * special.expit(lines @ data.X.T + data.offset)
    r = np.abs(r / n if criterion in ("II", "IV") else r)
    terms = r**2 * (1 + z**2) if criterion in ("III", "IV") else r * (1 + np.abs(z))
    return (r if criterion == "counts" else terms) @ data.weights


@pytest.mark.parametrize(("criterion", "groups"), [("I", 8), ("IV", 7), ("counts", 4)])
@pytest.mark.thorough
def test_every_step_in_a_batch_takes_the_best_pair(x64, criterion, groups):
    batch, method = awkward(400, groups), jm.GreedyPairs(criterion)
    options = {"method": method, "max_steps": STEPS, "history": True}
    fits = jax.jit(jax.vmap(lambda data: jm.fit(LOGIT, data, **options)))(batch)
    paths, late_switches = np.asarray(fits.history.params), 0
    for member, steps in enumerate(np.asarray(fits.steps)):
        data, path, winners = jax.tree.map(lambda x, k=member: x[k], batch), paths[member], []
        for step in range(steps if fits.status[member] <= int(jm.Status.MAX_STEPS) else 0):
            lines = pair_lines(data, path[step])
            winners.append(scores(data, lines, criterion).argmin())
            close(
                *scores(data, np.stack([path[step + 1], lines[winners[-1]]]), criterion), 1e-9, 1e-9
            )
        switches = np.diff(winners) != 0
        late_switches += np.any(switches[2:] & ~switches[1:-1] & ~switches[:-2])
    assert late_switches >= 10
