"""A fit that has no answer says so, and says why."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import special, stats
from scipy import optimize

import jaxmle as jm
from tests import users
from tests.cases import *

UNDERDISPERSED = jm.Data([2, 3, 3, 4, 2, 3, 4, 3, 2, 3, 5, 3])


def negative_binomial(p, y, x):
    mean, size = p["mean"], p["size"]
    rising = special.gammaln(y + size) - special.gammaln(size) - special.gammaln(y + 1)
    return rising + size * jnp.log(size / (size + mean)) + y * jnp.log(mean / (size + mean))


def student(p, y, x):
    return stats.t.logpdf(y, p["df"], p["mean"], p["sd"])


def mixture(p, y, x):
    return jnp.logaddexp(users.normal(p, y, x), stats.norm.logpdf(y, 0, 2))


def in_logs(p, y, x):
    return negative_binomial({"mean": p["mean"], "size": jnp.exp(p["log_size"])}, y, x)


ENDLESS = {
    "size": (negative_binomial, None, UNDERDISPERSED, {"mean": 2.0, "size": 1.0}),
    "log_size": (in_logs, None, UNDERDISPERSED, {"mean": 2.0, "log_size": 0.0}),
    "df": (student, 0.0, jm.Data(np.linspace(1, 3, 30)), {"df": 4.0, "mean": 1.0, "sd": 1.0}),
    "sd": (users.normal, {"sd": 0.0}, jm.Data([2, 2, 2, 2]), {"mean": 0.0, "sd": 1.0}),
    "sd at 0": (users.normal, {"sd": 0.0}, jm.Data([0, 0, 0]), {"mean": 1.0, "sd": 1.0}),
    "sd of a mixture": (
        mixture,
        {"sd": 0.0},
        jm.Data([-1, 0, 0.5, 1, 6]),
        {"mean": 5.5, "sd": 0.5},
    ),
}


@pytest.mark.parametrize("case", ENDLESS)
@pytest.mark.thorough
def test_a_parameter_that_runs_off_is_named(x64, case):
    log_prob, lower, data, start = ENDLESS[case]
    model = jm.Likelihood(log_prob, lower=lower)
    with pytest.warns(jm.FitWarning, match=f"UNBOUNDED.* as {case.split()[0]} goes"):
        assert not jm.fit(model, data, start=start).converged
    assert (
        jax.jit(lambda data: jm.fit(model, data, start=start))(data).status == jm.Status.UNBOUNDED
    )


@pytest.mark.parametrize(("case", "missed"), [("size", 0.01), ("log_size", 0.02)])
def test_rounding_is_not_taken_for_an_optimum_nor_an_optimum_for_rounding(case, missed):
    # The size has a finite estimate just if the variance exceeds the mean (Levin and Reeds 1977).
    ys = np.random.default_rng(0).poisson(3, (400, 12))
    excess = ys.var(axis=1) - ys.mean(axis=1)
    ys, excess = ys[np.abs(excess) > 1e-9], excess[np.abs(excess) > 1e-9]
    log_prob, _, _, start = ENDLESS[case]
    with pytest.warns(jm.FitWarning, match="UNBOUNDED"):
        fits = jm.fit_many(jm.Likelihood(log_prob), jm.Data, ys, start=start).fits
    assert fits.converged[excess > 0].all()
    assert fits.converged[excess < 0].mean() < missed  # the limit that statuses.md gives


def logit_normal(p, y, x):
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    eta = p[0] + p[1] * nodes
    return special.logsumexp(y * eta - 10 * jnp.logaddexp(0.0, eta), b=weights)


@pytest.mark.parametrize("start", [(0.0, 1.0), (0.0, 0.0)])
def test_on_a_bound_with_no_slope_the_curvature_decides(start):
    model = jm.Likelihood(logit_normal, lower=[None, 0.0])
    spread = jm.Data([4, 8, 2, 3, 1, 2, 4, 4, 3, 3, 4, 6, 5, 4, 3, 4, 2, 5, 2, 6])
    fit = jm.fit(model, spread, start=list(start))
    peer = optimize.minimize(
        lambda p: -jm.loglik(model, p, spread), [0, 0.5], method="Nelder-Mead", tol=1e-10
    )
    assert fit.status == jm.Status.CONVERGED
    close(fit.params, peer.x, 1e-5)
    printed(fit.params[1], "0.266")
    narrow = jm.fit(model, jm.Data([4, 5, 4, 5, 3, 4]), start=list(start))
    assert (narrow.status, narrow.params[1]) == (jm.Status.BOUNDARY, 0)


def test_a_kink_is_named():
    laplace = jm.Likelihood(
        lambda p, y, x: -jnp.abs(y - p["at"]) / p["scale"] - jnp.log(p["scale"])
    )
    data = jm.Data([1.2, 3.4, -0.5, 2.2, 7.1, 2.9, 0.3, 4.4, 2.5])
    with pytest.warns(jm.FitWarning, match="not smooth: its slope in at jumps"):
        jm.fit(laplace, data, start={"at": 0.0, "scale": 1.0})


def test_what_is_not_finite_is_named_with_its_row():
    def masked(p, y, x):
        return jnp.where(x > 0, y * jnp.log(p["rate"] * x), 0.0) - p["rate"] * x - p["other"] ** 2

    data, start = jm.Data([1, 2, 0, 3], [1, 2, 0, 3]), {"rate": 1.0, "other": 1.0}
    with pytest.warns(
        jm.FitWarning, match="row 2 is finite, but its first derivative in rate is not.*where"
    ):
        jm.fit(jm.Likelihood(masked), data, start=start)
    with pytest.warns(jm.FitWarning, match="row 1 is nan at the start"):
        jm.fit(jm.Likelihood(lambda p, y, x: jnp.log(p - y)), data, start=1.5)


def test_an_index_out_of_range_is_named():
    with pytest.raises(IndexError, match=r"index 2 is out of range for an array of shape \(2,\)"):
        jm.fit(jm.Nonlinear(lambda p, x: p[0] * jnp.exp(-p[1] * x) + p[2]), DECAY, start=[5, 0.3])
    with pytest.raises(ValueError, match="index -3"):
        jm.fit(jm.Nonlinear(lambda p, x: p * x[-3]), BASE, start=1.0)
    by_level = jm.Likelihood(lambda p, y, x: -((y - p[x["level"]]) ** 2))
    data = jm.Data([1.0, 2, 3, 4], {"level": [0, 1, 2, 1]})
    with pytest.raises(IndexError, match="index 2 is out of range in row 2"):
        jm.fit(by_level, data, start=[0, 0])
    assert (
        jax.jit(lambda d: jm.fit(by_level, d, start=[0, 0]))(data).status == jm.Status.INVALID_DATA
    )
    masked = jm.Likelihood(
        lambda p, y, x: -((y - jnp.where(x["level"] < 2, p[x["level"]], 0)) ** 2)
    )
    close(jm.fit(masked, data, start=[0, 0]).params, [1, 3])


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda a, y: special.gammaincc(a, y), "gammaincc"),
        (lambda a, y: special.betainc(a, 2.0, y), "betainc"),
    ],
)
def test_a_missing_derivative_is_named(function, words):
    with pytest.raises(ValueError, match=f"needs the .*derivative of .*{words}"):
        jm.fit(
            jm.Likelihood(lambda a, y, x: jnp.log(function(a, y)) - a), jm.Data([0.5]), start=1.0
        )


@pytest.mark.thorough
def test_a_sandwich_with_too_few_units_gives_no_errors():
    frame = pd.DataFrame({"y": BASE_Y, "g": list("aabbcc") * 2}).assign(y=[0, 1] * 5 + [1, 1])
    with pytest.warns(jm.FitWarning, match="too few independent units"):
        result = jm.regress("y ~ g", frame, cluster="g")
    assert result.table()[["stderr", "p"]].isna().all(axis=None)
    for data in (
        jm.Data([3, 8], design([0, 1]), trials=[10, 12]),
        jm.Data([3], trials=10, weights=4),
    ):
        with pytest.warns(jm.FitWarning, match="too few independent units"):
            assert np.isnan(jm.fit(jm.Binomial(), data, cov="sandwich").stderr).all()
    model, row = jm.Likelihood(lambda p, y, x: y * jnp.log(p) - p), jm.Data([7.0])
    with pytest.warns(jm.FitWarning, match="too few independent units"):
        study = jm.bootstrap(
            0, model, row, jm.fit(model, row, start=1.0), replications=9, kind="cases"
        )
    with pytest.warns(jm.FitWarning, match="failed"):
        assert np.isnan(study.stderr())


@pytest.mark.thorough
def test_clusters_that_are_ignored_are_pointed_out():
    data = jm.Data(np.tile(BASE_Y, 4), np.tile(BASE.X, (4, 1)), cluster=np.tile(np.arange(12), 4))
    with pytest.warns(jm.FitWarning, match='need cov="sandwich"'):
        jm.fit(jm.Binomial(), data)
    fit = jm.fit(jm.Binomial(), data, cov="sandwich")
    close(fit.stderr, [1.5204493, 0.2082254])  # R's vcovCL
    with pytest.raises(ValueError, match="use Wald intervals"):
        jm.confint(jm.Binomial(), data, fit, kind="profile")
    with pytest.raises(ValueError, match="use Wald intervals"):
        jm.regress("s ~ x", TABLE, trials="m", cluster="g").summary(kind="profile")
