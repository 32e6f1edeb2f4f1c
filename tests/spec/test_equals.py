"""A user's family and a built-in one are equals. Expected values are closed forms or SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from jax.scipy import stats

import jaxmle as jm
from tests import users
from tests.cases import *


class Geometric(jm.Family):
    parameters = {"hazard": jm.Probability()}

    def log_prob(self, y, log_hazard, log1m_hazard):
        return log_hazard + (y - 1) * log1m_hazard

    def log_survival(self, y, log1m_hazard):
        return y * log1m_hazard


class Gaussian(jm.Family):
    parameters = {"mu": jm.Real(), "sigma": jm.Positive()}

    def log_prob(self, y, mu, sigma):
        return stats.norm.logpdf(y, mu, sigma)


class Exposed(jm.Family):
    parameters = {"rate": jm.Positive()}
    discrete = pure = True

    def log_prob(self, y, rate, log_rate, dose):
        return y * (log_rate + jnp.log(dose)) - rate * dose - jm.special.log_factorial(y)

    def mean(self, rate, dose):
        return rate * dose

    def sample(self, key, rate, dose):
        return jm.special.draw_poisson(key, rate * dose)

    def requires(self, y, dose):
        return {"dose must be positive": dose > 0}


def test_an_argument_is_on_the_scale_of_its_name():
    class Own(jm.Poisson):
        def log_prob(self, y, mu):
            return stats.poisson.logpmf(y, mu)

        mean = jm.Poisson.mean

    close(jm.regress("y ~ 1", {"y": [5, 7, 8, 10]}, Own()).predict(), 7.5)


def test_a_logarithm_is_exact_in_the_tail_also_through_a_wrapper():
    data = jm.Data([3.0], [[1.0]])
    close(jm.loglik(Geometric(), [800.0], data), -1600)
    close(jm.loglik(jm.ZeroInflated(Geometric()), [800.0, 0.5], data), -1600 + np.log(0.5))
    # A wrapper that changes a parameter changes its logarithm too.
    doubled = jm.loglik(users.Stretched(jm.Poisson(), 2.0), [0.0], data)
    close(doubled, scipy.stats.poisson.logpmf(3, 2))


def test_a_member_may_take_its_parameters_as_keywords():
    class Inflated(jm.Family):
        parameters = {"mu": jm.Positive(), "zero": jm.Between(0, 1)}

        def log_prob(self, y, **values):
            zero, mu = values.pop("zero"), values.pop("mu")
            assert not values
            return jnp.log(zero * (y == 0).astype(y.dtype) + (1 - zero) * stats.poisson.pmf(y, mu))

    close(jm.fit(Inflated(), jm.Data([0, 0, 19, 21])).params, [20, 0.5])


def test_a_domain_takes_a_size_and_no_older_spelling():
    assert jm.Positive(2).size == jm.Real(2).size == 2
    for older in (lambda: jm.Positive(logs=True), lambda: jm.Between(0, 1, gaps=True)):
        with pytest.raises(TypeError):
            older()


def test_a_new_log_prob_drops_what_described_the_old_one():
    class NoZeros(jm.Poisson):
        def log_prob(self, y, mu):
            return stats.poisson.logpmf(y, mu) - jm.special.log1mexp(-mu)

    result = jm.regress("y ~ 1", {"y": [1, 1, 1, 1, 2, 1, 2, 3, 1, 1]}, NoZeros())
    mu = np.exp(result.params.iloc[0])
    close(mu / -np.expm1(-mu), 1.4)
    for member, ask in [
        ("mean", result.predict),
        ("sample", lambda: jm.sample(0, NoZeros(), [1], 3)),
    ]:
        with pytest.raises(ValueError, match=f"member `{member}`.*overriding log_prob drops"):
            ask()
    assert "Deviance" not in str(result)


def test_a_new_sampler_draws_a_row_at_a_time():
    class Own(jm.Weibull):
        def sample(self, key, scale, shape):
            return scale * jax.random.exponential(key) ** (1 / shape)

    assert len(np.unique(jm.sample(0, Own(), [1.0, 2.0], 5).y)) == 5


@pytest.mark.thorough
def test_a_wrapper_keeps_the_checks_on_its_family():
    class Improper(jm.Family):
        parameters = {"p": jm.Probability()}
        support = (0, 1, 2)

        def log_prob(self, y, log_p):
            return log_p

    with pytest.raises(jm.DataError, match="has -1 in row 1"):
        jm.fit(jm.RandomIntercept(users.Counts(), 1), jm.Data([2, -1, 3, 4], group=[0, 0, 1, 1]))
    with pytest.raises(ValueError, match="must sum to 1"):
        jm.fit(jm.ZeroInflated(Improper()), jm.Data([0, 1, 2, 0]))
    with pytest.raises(ValueError, match=r"`sample`, which Geometric\(\) lacks"):
        jm.sample(0, jm.ZeroInflated(Geometric()), [0.5, 0.5], 3)


def test_censoring_enters_the_information_of_a_finite_support():
    class Capped(Geometric):
        support = range(1, 13)

        def log_prob(self, y, log_hazard, log1m_hazard):
            return jnp.where(y < 12, log_hazard, 0.0) + (y - 1) * log1m_hazard

        log_survival = Geometric.log_survival

    times = np.random.default_rng(0).geometric(0.1, 200)
    data = jm.Data(np.minimum(times, 2), event=times <= 2)
    hazard, fit = data.event.sum() / data.y.sum(), jm.fit(Capped(), data)
    close([fit.params[0], fit.stderr[0]], [hazard, np.sqrt(hazard * (1 - hazard) / data.y.sum())])
    with pytest.raises(ValueError, match="no expected information"):
        jm.fit(Capped(), data, cov="expected")


@pytest.mark.parametrize("is_declared", [False, True])
def test_quantile_residuals_of_counts_are_standard_normal(is_declared):
    family = type("Own", (Geometric,), {"discrete": is_declared})()
    times = np.random.default_rng(0).geometric(0.5, 4000)
    frame = {"y": np.minimum(times, 4), "failed": times <= 4}
    residuals = jm.regress("y ~ 1", frame, family, event="failed").residuals("quantile")
    close([residuals.mean(), residuals.std()], [0, 1], atol=0.05)


@pytest.mark.thorough
def test_an_outlier_has_its_residual_or_a_warning():
    class Sampled(Gaussian):
        def sample(self, key, mu, sigma):
            return mu + sigma * jax.random.normal(key)

    class WithCdf(Gaussian):
        def log_cdf(self, y, mu, sigma):
            return stats.norm.logcdf(y, mu, sigma)

    y = np.append(np.random.default_rng(0).normal(size=60), 7)
    residuals = jm.regress("y ~ 1", {"y": y}, WithCdf()).residuals("quantile")
    close(residuals, scipy.stats.zscore(y, ddof=1))
    with pytest.warns(jm.FitWarning, match="simulated.*end near.*row 60"):
        jm.regress("y ~ 1", {"y": y}, Sampled()).residuals("quantile")


def test_the_unused_branch_of_a_censored_row_has_no_derivative():
    class Naive(Gaussian):
        def log_survival(self, y, mu, sigma):
            return jnp.log(1 - stats.norm.cdf(y, mu, sigma))

    data = jm.Data([12.0, 0.0, 1.0], event=[1, 0, 1])
    for derivative in (jm.score, jm.hessian):
        close(derivative(Naive(), [0.0, 1.0], data), derivative(jm.Normal(), [0.0, 1.0], data))


def test_a_result_does_not_change_with_the_users_object():
    class Student(jm.Family):
        df: float = 2.0
        parameters = {"mu": jm.Real(), "sigma": jm.Positive()}

        def log_prob(self, y, mu, sigma):
            return stats.t.logpdf(y, self.df, mu, sigma)

    family = Student()
    result = jm.regress("time ~ x", TABLE, family)
    assert result.model == family
    family.df = Student.df = result.model.df = 30.0
    close(result.test("x").wald.statistic, (result.params["x"] / result.stderr["x"]) ** 2)


def test_a_field_may_have_any_name():
    class Own(jm.Family):
        classes: int
        ratio: float = 1.0
        family: str = "mine"
        parameters = {"mu": jm.Real()}

        def log_prob(self, y, mu):
            return stats.norm.logpdf(y, mu * self.classes, self.ratio)

    result = jm.regress("y ~ 1", {"y": [1.5, 2.5, 5.0]}, Own(3, 6.0))
    close([*result.params, *result.stderr], [1, 2 / 3**0.5])
    assert "ratio" not in str(result)


def test_a_pure_family_is_not_traced_again_and_is_never_stale():
    calls = []

    class Own(jm.Family):
        sd: float = 1.0
        parameters = {"mu": jm.Real()}
        pure = True

        def log_prob(self, y, mu):
            calls.append(self.sd)
            return stats.norm.logpdf(y, mu, self.sd)

    class Heir(Own):
        pass

    data, family = jm.Data([1.0, 2, 3, 6]), Own(2.0)
    close(jm.fit(family, data).stderr, 1)
    calls.clear()
    close(jm.fit(Own(2.0), data).stderr, 1)
    assert not calls
    family.sd = 4.0
    close(jm.fit(family, data).stderr, 2)
    jm.fit(Heir(), data)
    calls.clear()
    jm.fit(Heir(), data)
    assert calls


@pytest.mark.thorough
def test_a_column_by_name_serves_fits_predictions_and_studies():
    frame = pd.DataFrame({"y": [2, 7, 9, 3, 1], "dose": [1, 2, 4, 1, None]})
    result = jm.regress("y ~ 1", frame, Exposed())
    close(result.predict({"dose": [8]}), 21)
    close(jm.fit(Exposed(), jm.Data([2, 7], columns={"dose": [1, 2]})).params, 3)
    study = result.simulate(0, replications=400, frame={"dose": [400.0]})
    close(study.stderr(), (400 * 21 / 8) ** -0.5, 0.15)
    with pytest.raises(jm.DataError, match="dose must be positive, but has 0 in row 1"):
        jm.fit(Exposed(), jm.Data([2, 7], columns={"dose": [1, 0]}))
    for ask in (
        lambda: jm.fit(Exposed(), jm.Data([2])),
        lambda: jm.regress("y ~ 1", frame[["y"]], Exposed()),
    ):
        with pytest.raises(jm.DataError, match="takes 'dose'"):
            ask()
    with pytest.raises(jm.DataError, match="Poisson does not use dose"):
        jm.fit(jm.Poisson(), jm.Data([2], columns={"dose": [1]}))


def test_an_argument_with_a_default_is_not_captured_by_the_frame():
    class Own(jm.Family):
        parameters = {"mu": jm.Real()}

        def log_prob(self, y, mu, k=2.0):
            return stats.norm.logpdf(y, mu, k)

    with pytest.warns(jm.FitWarning, match="column k is not read"):
        close(jm.regress("y ~ 1", {"y": [1.0, 2, 3, 6], "k": [9] * 4}, Own()).stderr, 1)
