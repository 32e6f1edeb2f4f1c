"""Models as users would write them, from public names alone."""

import jax
import jax.numpy as jnp
from jax.scipy import stats

import jaxmle as jm


class BetaRegression(jm.Family):
    parameters = {"mu": jm.Probability(), "phi": jm.Positive()}

    def log_prob(self, y, mu, phi):
        return stats.beta.logpdf(y, mu * phi, (1 - mu) * phi)

    def mean(self, mu, phi):
        return mu

    def sample(self, key, mu, phi):
        return jax.random.beta(key, mu * phi, (1 - mu) * phi)


class Student(jm.Family):
    parameters = {"mu": jm.Real(), "sigma": jm.Positive(), "df": jm.Positive()}

    def log_prob(self, y, mu, sigma, df):
        return stats.t.logpdf(y, df, mu, sigma)

    def sample(self, key, mu, sigma, df):
        return mu + sigma * jax.random.t(key, df)


class LogLogistic(jm.Family):
    parameters = {"scale": jm.Positive(), "shape": jm.Positive()}

    def log_prob(self, y, scale, shape):
        odds = (y / scale) ** shape
        return jnp.log(shape * odds / y) - 2 * jnp.log1p(odds)

    def log_survival(self, y, scale, shape):
        return -jnp.log1p((y / scale) ** shape)

    def sample(self, key, scale, shape):
        return scale * jnp.exp(jax.random.logistic(key) / shape)


class Counts(jm.Family):
    parameters = {"mu": jm.Positive()}

    def log_prob(self, y, mu):
        return stats.poisson.logpmf(y, mu)

    def mean(self, mu):
        return mu

    def sample(self, key, mu):
        return jax.random.poisson(key, mu)


class Choice(jm.Family):
    """McFadden's conditional logit among three alternatives."""

    parameters = {"utility": jm.Real()}
    support = (0, 1, 2)

    def log_prob(self, y, utility):
        return jax.nn.log_softmax(utility)[y.astype(int)]


def normal(params, y, x):
    return stats.norm.logpdf(y, params["mean"], params["sd"])


def autoregression(params, y, X):
    """The exact likelihood of a stationary AR(1) series."""
    gaps, phi, sd = y - params["mean"], params["phi"], params["sd"]
    first = stats.norm.logpdf(gaps[:1], 0, sd / jnp.sqrt(1 - phi**2))
    return jnp.concatenate([first, stats.norm.logpdf(gaps[1:], phi * gaps[:-1], sd)])


class Stretched(jm.Wrapper):
    """The family at its first parameter times a known factor."""

    factor: float = 1.0

    def _stretched(self, values):
        first = next(iter(self.parameters))
        return values | {first: self.factor * values[first]}

    @property
    def support(self):
        return self.family.support

    def log_prob(self, y, **values):
        return self.family.call("log_prob", y, **self._stretched(values))

    def log_survival(self, y, **values):
        return self.family.call("log_survival", y, **self._stretched(values))

    def mean(self, **values):
        return self.family.call("mean", **self._stretched(values))

    def sample(self, key, **values):
        return self.family.call("sample", key, **self._stretched(values))


class LogGaussian(jm.Family):
    """The lognormal by its median and the variance of its log, with no tails."""

    parameters = {"median": jm.Positive(), "spread": jm.Positive()}

    def log_prob(self, y, log_median, spread):
        return stats.norm.logpdf(jnp.log(y), log_median, jnp.sqrt(spread)) - jnp.log(y)

    def mean(self, median, spread):
        return median * jnp.exp(spread / 2)

    def variance(self, median, spread):
        return jnp.expm1(spread) * self.mean(median, spread) ** 2

    def sample(self, key, median, spread):
        return median * jnp.exp(jnp.sqrt(spread) * jax.random.normal(key))


class InverseGaussian(jm.Family):
    """A GLM with a scale, and with no deviance written."""

    parameters = {"mu": jm.Positive(), "phi": jm.Positive()}

    def log_prob(self, y, mu, phi):
        return -((y - mu) ** 2) / (2 * phi * mu**2 * y) - jnp.log(2 * jnp.pi * phi * y**3) / 2

    def mean(self, mu):
        return mu

    def variance(self, mu, phi):
        return phi * mu**3


class Heavy(jm.Family):
    """Student's t on 4 df, whose mean and variance might pass it off as a GLM."""

    parameters = {"mu": jm.Real(), "sigma": jm.Positive()}

    def log_prob(self, y, mu, sigma):
        return stats.t.logpdf(y, 4, mu, sigma)

    def log_cdf(self, y, mu, sigma):
        z = (y - mu) / sigma
        sine = z / jnp.sqrt(4 + z**2)
        return 2 * jnp.log1p(sine) + jnp.log((2 - sine) / 4)

    def mean(self, mu):
        return mu

    def variance(self, sigma):
        return 2 * sigma**2

    def sample(self, key, mu, sigma):
        return mu + sigma * jax.random.t(key, 4)


class Shifted(jm.Wrapper):
    """The family with a further parameter, which adds to its linear predictor."""

    adds = {"shift": jm.Real()}

    def _shifted(self, shift, values):
        first, domain = next(iter(self.parameters.items()))
        is_logged = isinstance(domain, jm.Positive)
        return values | {
            first: values[first] * jnp.exp(shift) if is_logged else values[first] + shift
        }

    @property
    def support(self):
        return self.family.support

    def log_prob(self, y, shift, **values):
        return self.family.call("log_prob", y, **self._shifted(shift, values))

    def log_survival(self, y, shift, **values):
        return self.family.call("log_survival", y, **self._shifted(shift, values))

    def sample(self, key, shift, **values):
        return self.family.call("sample", key, **self._shifted(shift, values))
