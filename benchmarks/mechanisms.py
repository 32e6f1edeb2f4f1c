"""One model of each mechanism, and the studies that are timed on a device."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxmle as jm
from benchmarks import plain
from benchmarks.problems import KEY, lin_design, with_intercept


class Student(jm.Family):
    parameters = {"mu": jm.Real(), "sigma": jm.Positive()}

    def log_prob(self, y, mu, sigma):
        return jax.scipy.stats.t.logpdf(y, 4, mu, sigma)

    def sample(self, key, mu, sigma):
        return mu + sigma * jax.random.t(key, 4, dtype=mu.dtype)


class Mechanism(NamedTuple):
    model: Any
    truth: list[float]
    design: jm.Data
    options: dict[str, Any] = {}
    is_differentiated: bool = False

    def draw(self):
        return jm.sample(KEY, self.model, self.truth, self.design).y

    def figures(self, y):
        """Estimates, standard errors and the status, in the precision of y.

        If it `is_differentiated`, the first are the slope's derivatives in y.
        """

        def fit(y):
            design = self.design.replace(X=self.design.X.astype(y.dtype))
            return jm.fit(self.model, design.replace(y=y), **self.options)

        found = fit(y)
        if self.is_differentiated:
            return jax.grad(lambda y: fit(y).params[1])(y), found.stderr, found.status
        return found.params, found.stderr, found.status


_rng, _rows = np.random.default_rng(0), np.arange(240)
X = with_intercept(*_rng.normal(size=(2, 240)))
ROWS, COEFFICIENTS = jm.Data(None, X), [0.4, 0.8, -0.3]
DOSES = jm.Data(None, with_intercept(np.linspace(-2, 2, 9)), trials=np.full(9, 40.0))
CROSSED = jm.Data(None, X, group={"a": _rows % 24, "b": _rows // 24})

MECHANISMS = {
    "a logit": Mechanism(jm.Binomial(), COEFFICIENTS, ROWS),
    "Donner by QLB": Mechanism(jm.Donner(), [*COEFFICIENTS, 0.5], ROWS, {"method": jm.QLB()}),
    "GSC": Mechanism(jm.Binomial(), [-0.5, 0.8], DOSES, {"method": jm.GSC()}),
    "a paired estimator": Mechanism(jm.Binomial(), [-0.5, 0.8], DOSES, {"method": jm.PGSC()}),
    "a user's family": Mechanism(Student(), [*COEFFICIENTS, 1.5], ROWS),
    "quadrature": Mechanism(
        jm.RandomIntercept(jm.Poisson(), 9),
        [*COEFFICIENTS, 0.7],
        jm.Data(None, X, group=_rows % 24),
    ),
    "crossed Laplace": Mechanism(jm.Mixed(jm.Poisson()), [*COEFFICIENTS, 0.7, 0.5], CROSSED),
    "the lasso": Mechanism(jm.Poisson(), [0.4, 0.8, 0.0], ROWS, {"penalty": jm.Lasso(0.1)}),
    "grad through a fit": Mechanism(jm.Binomial(), [-0.5, 0.8], DOSES, is_differentiated=True),
}


class Task(NamedTuple):
    """A study, and the same estimates from one y in plain JAX.

    `counts` are the replications on a GPU, and those on a CPU.
    """

    model: Any
    truth: list[float]
    design: jm.Data
    by_hand: Callable[[Any], Any]
    counts: tuple[int, int]
    method: Any = None

    def study(self, count):
        found = jm.simulate(
            KEY, self.model, self.truth, self.design, replications=count, methods={"": self.method}
        )
        return found.fits[""]

    def fit(self, y):
        return jm.fit(self.model, self.design.replace(y=y), method=self.method)


PEOPLE = lin_design(_rng, 400, 4)
WIDE = with_intercept(*_rng.normal(size=(3, 400)))
VISITS = with_intercept(np.linspace(-1, 1, 10))
_all_visits = np.tile(VISITS, (50, 1))

TASKS = {
    "logit, 9 rows": Task(
        jm.Binomial(),
        [-0.5, 0.8],
        DOSES,
        lambda y: plain.logit(y, DOSES.X, DOSES.trials),
        (4_000_000, 100_000),
    ),
    "logit, 400 rows": Task(
        jm.Binomial(),
        [0.4, 0.8, -0.3, 0.1],
        jm.Data(None, WIDE),
        lambda y: plain.logit(y, WIDE, 1.0),
        (200_000, 4000),
    ),
    "Donner, 400 people": Task(
        jm.Donner(),
        [-1, 2, -1, 2, 0.5],
        jm.Data(None, PEOPLE),
        lambda y: plain.donner(y, PEOPLE),
        (100_000, 2000),
    ),
    "PGSC, 9 groups": Task(
        jm.Binomial(),
        [-0.5, 0.8],
        DOSES,
        lambda y: [plain.best_pair(y, DOSES.X[:, 1], DOSES.trials)],
        (1_000_000, 50_000),
        jm.PGSC(),
    ),
    "random slopes, 50 groups of 10": Task(
        jm.Mixed(jm.Poisson()),
        [2, 0.2, 0.4, 0.3, 0.3],
        jm.Data(None, _all_visits, group=np.arange(500) // 10, Z=_all_visits),
        lambda y: [
            own[:2]
            for own in plain.poisson_slopes(
                y.reshape(50, 10), VISITS, jnp.array([2, 0.2, 0.3, 0.07, 0.22])
            )
        ],
        (5000, 100),
    ),
}
