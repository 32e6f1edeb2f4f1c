import numpy as np
import pytest

import jaxmle as jm
from tests.cases import *


def gsc(link, data, start):
    return jm.fit(jm.Binomial(link), data, method=jm.GSC(), start=start, history=True)


def test_cornfield_iterates_are_the_poisson_regressions():
    fit = gsc("logit", CORNFIELD, [0, 0])
    printed(fit.history.params[1:3], "-5.1462265 0.0220744 -6.1811231 0.0254477")  # recomputed
    agrees_with_r(fit, R["cornfield"]["logit"])


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.thorough
def test_it_climbs_to_the_mle_and_stays_there(link):
    """Wang's Theorems 2, 3, 11 and 12."""
    for seed in range(15):
        data = random_binomial(seed)
        mle = jm.fit(jm.Binomial(link), data)
        fit = gsc(link, data, np.random.default_rng(seed).normal(0, 0.3, 2))
        assert fit.status == jm.Status.CONVERGED
        assert np.all(np.diff(fit.history.loglik) > -1e-10)
        close((fit.params - mle.params) / mle.stderr, 0, atol=1e-6)
        rest = gsc(link, data, mle.params)
        assert rest.steps == 1
        close(rest.history.params[1], mle.params, atol=1e-10)


def test_slow_progress_is_not_mistaken_for_convergence():
    data = jm.Data([995, 990], design([0, 1]), trials=1000)
    fit = gsc("logit", data, [0, 0])
    exact = np.log([199, 99 / 199])  # two groups are fitted exactly
    assert fit.steps > 1000
    close((fit.params - exact) / fit.stderr, 0, atol=1e-6)
