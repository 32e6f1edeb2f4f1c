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
