"""Every pair of features meets in some case, and obeys the laws or is refused by name.

A case is held to a direct fit of its twin, in which the laws have taken the features away:

- weights are repeated rows;
- an offset that is a multiple of a column only moves that column's coefficient;
- a user's copy of a built-in family gives its numbers, and a wrapper that changes nothing does too;
- effects on a parameter that adds to the first, or a smooth whose columns mark groups, are a random
  intercept;
- a batch, a group of `by=` and a replication are each their data alone;
- a gradient is a finite difference.

A new feature joins by a value in `FEATURES`.
"""

import itertools
import random

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxmle as jm
from tests import users
from tests.cases import *

FEATURES = {
    "route": ["direct", "by", "batch", "study", "grad"],
    "family": ["counts", "ordinal", "weibull"],
    "wrapper": [None, "zero-inflated", "user's", "truncated"],
    "random": [None, "intercept", "slope", "elsewhere", "smooth"],
    "weights": [False, True],
    "offset": [False, True],
    "clusters": [False, True],
    "constraint": [False, True],
    "penalty": [None, "ridge", "lasso"],
}
REFUSED = {
    (
        ("family", "weibull"),
        ("wrapper", "zero-inflated"),
    ): "ZeroInflated does not use event|y must be a positive time",
    **{
        (("random", term), ("penalty", "lasso")): "lasso cannot go with random effects"
        for term in FEATURES["random"][1:]
    },
    (("random", "smooth"), ("clusters", True)): "sandwich cannot go with",
    (("route", "study"), ("random", "smooth")): "draw from a result of regress",
    (("clusters", True), ("penalty", "lasso")): "lasso .* cannot go with a constraint, with cov",
    (("constraint", True), ("penalty", "lasso")): "lasso .* cannot go with a constraint",
}
# A family, its twin, and the true values of its constants.
FAMILIES = {
    "counts": (users.Counts(), jm.Poisson(), []),
    "ordinal": (jm.Ordinal(3), jm.Ordinal(3), [-0.2, 1.0]),
    "weibull": (jm.Weibull(), jm.Weibull(), [1.5]),
}
ROWS, SLOPE_OF_OFFSET = 120, 0.25


def pairs_in(case):
    return set(itertools.combinations(case.items(), 2))


def compile_cost(case):
    """Roughly, since the costs of the features multiply."""
    factors = {"grad": 2, "study": 1.5, "batch": 1.3, "ordinal": 1.6, "weibull": 1.3}
    factors |= {"truncated": 2, "zero-inflated": 1.5} | dict.fromkeys(FEATURES["random"][1:], 3)
    return np.prod([factors.get(value, 1) for value in case.values()])


def covering_cases():
    """Few cases that hold every pair which is not refused, chosen greedily."""
    every = itertools.product(*FEATURES.values())
    cases = [dict(zip(FEATURES, values, strict=True)) for values in every]
    cases = [(case, pairs_in(case)) for case in cases if not pairs_in(case) & REFUSED.keys()]
    random.Random(0).shuffle(cases)
    left = set().union(*(pairs for _, pairs in cases))
    while left:
        case, pairs = max(cases, key=lambda own: len(own[1] & left) / compile_cost(own[0]))
        left -= pairs
        yield case


CASES = list(covering_cases())


def name_of(case):
    return "-".join(name if value is True else value for name, value in case.items() if value)


class Setting:
    """One case's model, data and options, and its twin's."""

    def __init__(self, case):
        rng, self.case = np.random.default_rng(0), case
        family, twin, constants = FAMILIES[case["family"]]
        if case["wrapper"] == "zero-inflated":
            family, twin, constants = *map(jm.ZeroInflated, (family, twin)), [*constants, 0.3]
        elif case["wrapper"] == "user's":
            family = users.Stretched(family)
        elif case["wrapper"] == "truncated":
            bounds = {"counts": (0,), "ordinal": (-1, 2), "weibull": (0.2,)}[case["family"]]
            family = twin = jm.Truncated(twin, *bounds)
        if case["random"] == "slope":
            family, twin, constants = jm.Mixed(family), jm.Mixed(twin), [*constants, 1.0, 0.8, 0.2]
            if (case["family"], case["wrapper"]) == ("counts", "zero-inflated"):
                constants = [0.1, 0.5, 0.4, 0.2]  # with more, a group's integrand has two modes
        elif case["random"]:
            family = {
                "intercept": jm.RandomIntercept(family, 3),
                "elsewhere": jm.Mixed(
                    users.Shifted(family), on={"group": "shift"}, latent=["shift"]
                ),
                "smooth": jm.Mixed(family, smooths=["group"]),
            }[case["random"]]
            twin = jm.RandomIntercept(twin, 3 if case["random"] == "intercept" else 1)
            constants = [*constants, 0.7]
        self.model, self.twin = family, twin
        self.frame = pd.DataFrame({"x": rng.normal(size=ROWS), "z": rng.normal(size=ROWS)})
        X = design(self.frame.x, self.frame.z)[:, int(case["family"] == "ordinal") :]
        self.slope, group = X.shape[1] - 2, np.arange(ROWS) % 20
        self.truth = np.array([*[1.0, 0.6, 0.3][-X.shape[1] :], *constants])
        is_timed = case["family"] == "weibull"
        self.design = jm.Data(
            np.full(ROWS, 6.0) if is_timed else None,
            X,
            event=np.zeros(ROWS) if is_timed else None,
            group=group if case["random"] else None,
            Z={"slope": design(self.frame.z), "smooth": np.eye(20)[group]}.get(case["random"]),
            cluster=group if case["clusters"] else None,
            offset=SLOPE_OF_OFFSET * X[:, -2] if case["offset"] else None,
        )
        self.weights = rng.integers(1, 3, ROWS).astype(float) if case["weights"] else None

    def data(self, key):
        drawn = jm.sample(key, self.twin, self.truth, self.for_twin(self.design))
        return drawn.replace(weights=self.weights, Z=self.design.Z)

    def for_twin(self, data):
        return data.replace(Z=None) if self.case["random"] == "smooth" else data

    def options(self):
        case, last = self.case, np.eye(len(self.truth))[self.slope + 1]
        penalties = {"ridge": lambda b: 5 * b[self.slope + 1] ** 2}
        penalties["lasso"] = jm.Lasso(0.02, weights=np.eye(self.slope + 2)[-1])
        # The lasso starts from no slopes, where extra zeros among classes have several maxima.
        needs_start = case["penalty"] == "lasso" and case["wrapper"] == "zero-inflated"
        return {
            "start": self.truth if needs_start else None,
            "cov": "sandwich"
            if case["clusters"]
            else None
            if case["penalty"] == "lasso"
            else "observed",
            "constraint": (last[None], np.array([0.25])) if case["constraint"] else None,
            "penalty": penalties.get(case["penalty"]),
        }

    def expected(self, data):
        """The twin's estimates and standard errors."""
        copies = np.ones(len(data.y), int) if data.weights is None else data.weights.astype(int)
        plain = self.for_twin(data).replace(weights=None, offset=None)
        plain = jax.tree.map(lambda column: np.repeat(column, copies, axis=0), plain)
        fit = jm.fit(self.twin, plain, **self.options())
        assert fit.converged
        moved = SLOPE_OF_OFFSET * self.case["offset"] * np.eye(len(self.truth))[self.slope]
        return np.array([fit.params - moved, fit.stderr])

    def fit(self, data):
        fit = jm.fit(self.model, data, **self.options())
        return jnp.stack([fit.params, fit.stderr])


def agree(found, expected):
    np.testing.assert_allclose(found, expected, 2e-5, 1e-7)


def direct(setting):
    agree(setting.fit(setting.data(0)), setting.expected(setting.data(0)))


def batch(setting):
    sets = [setting.data(key) for key in range(2)]
    stacked = jax.tree.map(lambda *columns: np.stack(columns), *sets)
    agree(jax.jit(jax.vmap(setting.fit))(stacked), [setting.expected(data) for data in sets])


def by(setting):
    sets = [setting.data(key) for key in range(2)]
    frames = {
        site: setting.frame.assign(**data.replace(X=None, Z=None).columns())
        for site, data in enumerate(sets)
    }
    frame = pd.concat(frames, names=["site"]).reset_index()
    roles = {role: role for role in ("weights", "offset", "event", "cluster") if role in frame}
    term, model, options = setting.case["random"], setting.model, roles | setting.options()
    terms = {"intercept": "z + (1 | group)", "slope": "z + (z | group)", "smooth": "s(z)"}
    formula = "y ~ x + " + terms.get(term, "z")
    if term in ("elsewhere", "smooth"):
        model = model.family
        options["formulas"] = {"shift": "0 + (1 | group)"} if term == "elsewhere" else None
    result = jm.regress(formula, frame, model, by="site", **options)
    expected = [setting.expected(data) for data in sets]
    if term == "smooth":
        alone = [jm.regress(formula, rows, model, **options) for rows in frames.values()]
        expected = [[each.params, each.stderr] for each in alone]
    agree(np.stack([result.params, result.stderr], axis=1), expected)


def study(setting):
    plan, key = setting.design.replace(weights=setting.weights), jax.random.key(4)
    methods = {"own": setting.options()}
    fits = jm.simulate(
        key, setting.model, setting.truth, plan, replications=2, methods=methods
    ).fits
    data = jm.sample(jax.random.fold_in(key, 1), setting.model, setting.truth, plan)
    agree([fits["own"].params[1], fits["own"].stderr[1]], setting.expected(data))


def grad(setting):
    data = setting.data(0)
    direction = np.outer(np.cos(np.arange(ROWS)), np.eye(data.X.shape[1])[-1])

    def moved(step):
        return data.replace(X=data.X + step * direction)

    found = jax.jit(jax.grad(lambda step: setting.fit(moved(step))[0, setting.slope]))(0.0)
    expected = differences(lambda step: setting.expected(moved(step))[0, setting.slope], 0.0, 1e-3)
    close(found, expected, 1e-3)


ROUTES = {route.__name__: route for route in (direct, by, batch, study, grad)}


@pytest.mark.parametrize(
    "case",
    [pytest.param(c, marks=[pytest.mark.thorough] if compile_cost(c) > 1.5 else []) for c in CASES],
    ids=name_of,
)
def test_features_together_obey_the_laws(case, x64):
    ROUTES[case["route"]](Setting(case))


@pytest.mark.parametrize("pair", REFUSED, ids=str)
def test_features_that_cannot_meet_are_refused_by_name(pair, x64):
    case = {name: values[0] for name, values in FEATURES.items()} | dict(pair)
    with pytest.raises((TypeError, ValueError), match=REFUSED[pair]):
        ROUTES[case["route"]](Setting(case))


def test_the_cases_hold_every_pair():
    for first, second in itertools.combinations(FEATURES, 2):
        for values in itertools.product(FEATURES[first], FEATURES[second]):
            pair = tuple(zip((first, second), values, strict=True))
            assert pair in REFUSED or any(pair in pairs_in(case) for case in CASES), pair


@pytest.mark.parametrize(
    "case",
    [
        {"family": "counts", "wrapper": "zero-inflated", "random": "intercept"},
        {"family": "ordinal", "wrapper": "user's"},
        {"family": "weibull", "offset": True},
    ],
    ids=name_of,
)
@pytest.mark.thorough
def test_scores_have_mean_zero_and_the_information_as_their_variance(case, x64):
    setting, count = Setting({name: values[0] for name, values in FEATURES.items()} | case), 2000

    def derivatives(key):
        data = jm.sample(key, setting.model, setting.truth, setting.design)
        return [f(setting.model, setting.truth, data) for f in (jm.score, jm.hessian)]

    scores, hessians = jax.jit(jax.vmap(derivatives))(jax.random.split(jax.random.key(0), count))
    whitened = np.linalg.solve(np.linalg.cholesky(-hessians.mean(axis=0)), scores.T)
    close(whitened.mean(axis=1), 0, atol=4 / count**0.5)
    close(np.cov(whitened), np.eye(len(whitened)), atol=8 / count**0.5)
