"""What a family gets from `log_prob` alone, and what its mistakes get."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from jax.scipy import stats

import jaxmle as jm
from jaxmle.likelihood.rows import WHOLE_ROWS
from tests import users
from tests.cases import *

SHIFT = 0.0


class Shifted(jm.Family):
    sd: float = 1.0
    parameters = {"mu": jm.Real()}

    def log_prob(self, y, mu):
        return stats.norm.logpdf(y + SHIFT, mu, self.sd)


def family(log_prob, **members):
    return type(
        "Own",
        (jm.Family,),
        {"parameters": {"p": jm.Probability()}, "log_prob": log_prob, **members},
    )()


def bernoulli(self, y, p):
    return jnp.log(jnp.where(y == 1, p, 1 - p))


@pytest.mark.usefixtures("always_compiled")
def test_equal_fields_are_equal_and_no_value_is_stale(monkeypatch):
    assert Shifted(2.0) == Shifted(sd=2.0) != Shifted(3.0)
    assert len({Shifted(2.0), Shifted(2.0)}) == 1
    data = jm.Data([1.0, 2, 3, 6])
    close(jm.fit(Shifted(2.0), data).stderr, 1)
    monkeypatch.setitem(globals(), "SHIFT", 1.0)
    with compilations() as seen:
        fit = jm.fit(Shifted(6.0), data)
    close([*fit.params, *fit.stderr], [4, 3])
    assert not seen


@pytest.mark.thorough
def test_a_support_gives_the_expected_information_a_mean_and_a_sampler():
    own = family(bernoulli, support=[0, 1], parameters={"p": jm.Probability("probit")})
    result = jm.regress("y ~ x + z", TABLE, own, weights="w", offset="o")
    peer = sm.GLM(
        TABLE.y,
        TABLE_X,
        sm.families.Binomial(sm.families.links.Probit()),
        TABLE.o,
        freq_weights=TABLE.w,
    ).fit(tol=1e-13)
    close([result.params, result.stderr], [peer.params, peer.bse])
    close(result.predict(), peer.predict())
    close(jm.sample(0, own, [0.3], 20_000).y.mean(), 0.3, 0.04)
    with pytest.warns(jm.FitWarning, match="complete separation by x"):
        jm.regress("I(x > 0) ~ x", TABLE, own)
    with pytest.warns(jm.FitWarning, match="UNBOUNDED.* as p goes"):
        jm.fit(own, jm.Data([1, 1, 1]))


def test_a_column_by_name_and_a_dataclass():
    @dataclasses.dataclass(frozen=True)
    class Successes(jm.Family):
        link: str

        @property
        def parameters(self):
            return {"p": jm.Probability(self.link)}

        def log_prob(self, y, p, trials):
            return stats.binom.logpmf(y, trials, p)

    fit = jm.fit(Successes("cloglog"), CORNFIELD)
    close(
        [*fit.params, fit.loglik],
        [*R["cornfield"]["cloglog"]["params"], R["cornfield"]["cloglog"]["loglik"]],
    )
    with pytest.raises(jm.DataError, match="takes trials, which the data lack"):
        jm.fit(Successes("logit"), BASE)


def test_a_stacked_design_is_a_conditional_logit():
    # Alternatives that share a covariate through their own columns make the multinomial model.
    X = np.zeros((120, 3, 6))
    X[:, 1, :3] = X[:, 2, 3:] = TABLE_X
    agrees_with_r(jm.fit(users.Choice(), jm.Data(TABLE.k, X)), R["multinomial"], 1e-5)


@pytest.mark.parametrize(
    ("rows", "columns"), [(300, 6), (300, 7), (300, 9), (400, 48), (900, 65), (16 * WHOLE_ROWS, 2)]
)
@pytest.mark.thorough
def test_a_users_family_on_each_side_of_every_size(rows, columns):
    rng = np.random.default_rng(0)
    X = design(*rng.normal(size=(columns - 1, rows)))
    y = rng.poisson(np.exp(1 + X[:, 1] / 2))
    fit, peer = jm.fit(users.Counts(), jm.Data(y, X)), sm.Poisson(y, X).fit(disp=0, tol=1e-12)
    close([*fit.params, *fit.stderr, fit.loglik], [*peer.params, *peer.bse, peer.llf], 1e-6, 1e-9)


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (users.BetaRegression(), [0.2, 0.5, 1.3], "has 1.3 in row 2"),
        (users.BetaRegression(), [0.0, 0.5, 0.3], "has 0 in row 0"),
        (users.Counts(), [2, -1, 3], "has -1 in row 1"),
        (
            family(lambda self, y, p: y * jnp.log(p) - 9 * p - jax.lax.lgamma(y + 1)),
            [2, -1, 3],
            "has -1 in row 1",
        ),
        (family(bernoulli, support=[0, 1]), [0, 1, 2], "has 2 in row 2"),
        (
            family(bernoulli, requires=lambda self, y: {"y must be small": y < 2}),
            [0, 5, 1],
            "y must be small, but has 5 in row 1",
        ),
        (jm.Poisson(), [1, 2.5, 3], "whole count, but has 2.5 in row 1"),
        (jm.Gamma(), [1, 2, 0], "positive, but has 0 in row 2"),
    ],
)
def test_a_response_out_of_range_has_its_row(model, y, message):
    with pytest.raises(jm.DataError, match=message):
        jm.fit(model, jm.Data(y))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (family(lambda self, y, prob: prob), "log_prob takes 'prob', which is neither"),
        (family(lambda self, y: y), "lacks 'p'"),
        (family(bernoulli, mean=lambda self, q: q), "mean takes 'q'"),
        (
            family(lambda self, y, p: jnp.log(jnp.stack([p, 1 - p]))),
            r"Own.log_prob must return one number .* shape \(2,\)",
        ),
        (family(lambda self, y, p: None), "Own.log_prob must return one number"),
        (family(lambda self, y, p: jnp.log(p), support=[0, 1]), "must sum to 1"),
        (family(None), "needs the member `log_prob"),
        (family(bernoulli, parameters=None), "needs `parameters`"),
        (family(bernoulli, parameters={"p": jm.Probability}), r"write Probability\(\)"),
    ],
)
def test_a_mistake_in_a_family_is_named(model, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jm.fit(model, BASE)


def test_a_missing_member_is_named():
    result = jm.regress("y ~ x", TABLE, family(bernoulli))
    for member, ask in [
        ("mean", result.predict),
        ("mean", result.margins),
        ("sample", lambda: result.simulate(0, replications=2)),
        ("log_survival", lambda: result.predict(kind="quantile")),
        ("log_survival", lambda: jm.regress("y ~ x", TABLE, result.model, event="event")),
    ]:
        with pytest.raises(ValueError, match=f"member `{member}`"):
            ask()
    with pytest.raises(ValueError, match="formula for 'phi'"):
        jm.regress("y ~ x", TABLE, formulas={"phi": "z"})
