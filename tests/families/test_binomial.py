import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmle as jm
from tests.cases import *


@pytest.mark.parametrize(
    ("link", "params", "deviance"),
    [("logit", "-6.082033 0.02433824", "38.6104"), ("probit", "-3.196988 0.0120527", "38.7574")],
)
def test_cornfield_matches_wang(link, params, deviance):
    fit = jm.fit(jm.Binomial(link), CORNFIELD)
    printed(fit.params, params)
    printed(-2 * fit.loglik, deviance)


@pytest.mark.parametrize("link", LINKS)
def test_every_link_matches_glm(link):
    agrees_with_r(jm.fit(jm.Binomial(link), CORNFIELD), R["cornfield"][link])
    data = jm.Data(TABLE.s, TABLE_X, trials=TABLE.m, weights=TABLE.w, offset=TABLE.o)
    agrees_with_r(jm.fit(jm.Binomial(link), data), R["weighted"][link])


def test_a_users_link_matches_glm():
    def log_cauchy(eta):
        return jnp.log(jnp.arctan2(1.0, -eta) / jnp.pi)

    cauchit = jm.Link(lambda eta: (log_cauchy(eta), log_cauchy(-eta)))
    agrees_with_r(jm.fit(jm.Binomial(cauchit), CORNFIELD), R["cornfield"]["cauchit"])


def test_a_bad_link_is_refused():
    with pytest.raises(ValueError, match="logit"):
        jm.Binomial("logistic")
    with pytest.raises(ValueError, match="sum to 1"):
        jm.Binomial(jm.Link(lambda eta: (-jnp.exp(eta), -jnp.exp(-eta))))


def test_derivatives_match_scipy_and_finite_differences():
    model, data, params = jm.Binomial("probit"), random_binomial(0), np.array([0.3, -0.4])

    def exact(b):
        return stats.binom.logpmf(data.y, data.trials, special.ndtr(data.X @ b)).sum()

    close(jm.loglik(model, params, data), exact(params), 1e-12)
    close(jm.score(model, params, data), differences(exact, params))
    close(jm.hessian(model, params, data), differences(lambda b: differences(exact, b), params))
    eta = data.X @ params  # the IRLS weights of McCullagh and Nelder
    weights = data.trials * stats.norm.pdf(eta) ** 2 / (special.ndtr(eta) * special.ndtr(-eta))
    close(jm.information(model, params, data), data.X.T * weights @ data.X, 1e-12)


def test_equal_models_are_equal_values():
    assert len({jm.Binomial(), jm.Binomial("logit"), jm.Binomial("probit")}) == 2
    assert pickle.loads(pickle.dumps(jm.Binomial())) == jm.Binomial()
