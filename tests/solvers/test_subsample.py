"""The start of a very large fit, at sizes that are made small."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm

import jaxmle as jm
from jaxmle.likelihood import rows
from jaxmle.solvers import subsample
from tests import users
from tests.cases import *

pytestmark = pytest.mark.usefixtures("x64")

rng = np.random.default_rng(0)
COUNT = 1031  # a size of its own, so that no other test's program is reused
X = design(2000 + rng.normal(size=COUNT), rng.normal(size=COUNT))
Y = rng.poisson(np.exp(1 + X[:, 2] / 2))


@pytest.fixture(autouse=True)
def small_sizes(monkeypatch):
    monkeypatch.setattr(rows, "BLOCK_ROWS", 128)
    monkeypatch.setattr(rows, "WHOLE_ROWS", 256)
    monkeypatch.setattr(subsample, "SUBSAMPLE_ROWS", 256)
    monkeypatch.setattr(subsample, "LEAST_ELEMENTS", 0)


@pytest.mark.thorough
def test_it_saves_steps_and_gives_way_if_the_subsample_misses_a_level():
    """The second design has a level of two rows. The values are statsmodels'."""
    is_sampled = np.isin(X[:, 2], rows.Rows(jm.Data(Y, X)).thinned(256).source.X[:, 2])
    is_rare = np.isin(np.arange(COUNT), np.flatnonzero(~is_sampled & (Y > 0))[:2])
    designs = np.stack([X, design(X[:, 1], is_rare)])
    fits = jax.jit(jax.vmap(lambda X: jm.fit(users.Counts(), jm.Data(Y, X))))(designs)
    for i, own in enumerate(designs):
        peer = sm.GLM(Y, own, sm.families.Poisson()).fit(tol=1e-13)
        close([*fits.params[i], *fits.stderr[i]], [*peer.params, *peer.bse], 1e-6, 1e-9)
    assert fits.steps[0] <= 2 < fits.steps[1]


@pytest.mark.thorough
def test_with_a_bound_and_a_constraint():
    """These counts vary too little, so no zeros are added. The rest is statsmodels' Poisson."""
    y = np.maximum(Y, 1)
    fit = jax.jit(
        lambda y: jm.fit(jm.ZeroInflated(jm.Poisson()), jm.Data(y, X), constraint=[0, 1, 0, 0])
    )(y)
    peer = sm.GLM(y, X[:, ::2], sm.families.Poisson()).fit(tol=1e-13)
    assert fit.status == jm.Status.BOUNDARY
    close(fit.params, [peer.params[0], 0, peer.params[1], 0], 1e-6, 1e-9)
