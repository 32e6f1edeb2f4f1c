import numpy as np
import pytest

import jaxmle as jm
from tests.cases import *


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("method", [jm.Newton(), jm.FisherScoring()], ids=repr)
@pytest.mark.thorough
def test_wild_starts_climb_to_glms_estimate(link, method):
    expected = R["cornfield"][link]
    for start in ([0, 0], [20, 0], [-30, 0], [5, -0.2], [-3, 0.2]):
        fit = jm.fit(jm.Binomial(link), CORNFIELD, method=method, start=start, history=True)
        assert fit.status == jm.Status.CONVERGED
        close((fit.params - expected["params"]) / fit.stderr, 0, atol=1e-6)
        assert np.all(np.diff(fit.history.loglik) > -1e-10)
        close(fit.history.params[0], start, atol=1e-12)
        close(fit.history.params[-1], fit.params, 1e-14)
        assert len(fit.history.loglik) == fit.steps + 1


def test_the_plain_step_can_fail_where_the_safeguarded_one_cannot():
    with pytest.warns(jm.FitWarning):
        plain = jm.fit(jm.Binomial(), CORNFIELD, method=jm.Newton(safeguard=False), start=[5, 0])
    assert not plain.converged


def test_max_steps_is_reported_with_the_last_iterate():
    with pytest.warns(jm.FitWarning, match="after 2 steps; raise max_steps"):
        fit = jm.fit(jm.Binomial(), CORNFIELD, start=[0, 0], max_steps=2)
    assert (fit.status, fit.steps, fit.converged) == (jm.Status.MAX_STEPS, 2, False)
    printed(fit.params, "-4.62996 0.016182")  # Wang's Table 7.6
    assert np.isnan(fit.stderr).all()
