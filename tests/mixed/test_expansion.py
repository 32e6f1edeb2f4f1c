"""The short way to a fit's derivatives, against finite differences of the log-likelihood."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from scipy import optimize

import jaxmle as jm
from jaxmle.fitting.plan import make_plan
from jaxmle.likelihood.loglikelihood import likelihood_of
from jaxmle.likelihood.rows import Rows
from jaxmle.mixed import laplace, quadrature
from tests import users
from tests.cases import *

pytestmark = pytest.mark.usefixtures("x64")

rng = np.random.default_rng(0)
X, A, B = design(rng.normal(size=80)), np.arange(80) % 16, rng.integers(0, 5, 80)
COUNTS = rng.poisson(np.exp(1 + rng.normal(0, 0.5, 16)[A]))
CROSSED = {"group": {"a": A, "b": B}, "Z": {"a": X, "b": X}}
TERMS = [0.6, 0.3, 0.4, 0.5, 0.2, -0.3]

CASES = {
    "crossed": (jm.Mixed(users.Counts()), jm.Data(COUNTS, X, **CROSSED), [1, 0.2, *TERMS]),
    "nested": (
        jm.Mixed(users.Counts()),
        jm.Data(COUNTS, X, **CROSSED | {"group": {"a": A, "b": A // 4}}),
        [1, 0.2, *TERMS],
    ),
    "reml": (jm.Mixed(jm.Normal(), True), jm.Data(COUNTS, X, **CROSSED), [3, 0.2, 2, *TERMS]),
    "two designs": (
        jm.Mixed(jm.Gamma()),
        jm.Data(COUNTS + 1, {"mu": X, "shape": X}, group=A, Z=X, weights=1 + B),
        [1, 0.2, 1, 0.1, *TERMS[:3]],
    ),
    "quadrature": (
        jm.RandomIntercept(jm.Gamma(), 3),
        jm.Data(COUNTS + 1, X, group=A, weights=1 + B),
        [1, 0.2, 2, 0.6],
    ),
    "cut points": (
        jm.Mixed(jm.Ordinal(3)),
        jm.Data(COUNTS % 3, group={"a": A, "b": B}),
        [-1, 1, 0.6, 0.4],
    ),
}


def require_right_expansion(name):
    model, data, at = CASES[name]
    plan, inputs = make_plan(model, data)
    # A bootstrap counts each group any number of times, where the groups are separate.
    data = inputs.data.replace(copies=A % 3.0 if plan.model.has_separate_groups else None)

    def expansion(flat):
        likelihood = likelihood_of(plan.model, Rows(jax.tree.map(jnp.asarray, data)))
        likelihood = likelihood.for_fitting(jnp.ones(len(flat), bool), 2)
        return likelihood.expand(flat, "observed"), likelihood.kernel(flat)

    expansion = jax.jit(expansion)
    (value, gradient, curvature), kernel = expansion(np.array(at, float))
    close(value, kernel, 1e-12)
    close(gradient, differences(lambda flat: expansion(flat)[1], at, 1e-5), 1e-6, 1e-7)
    close(-curvature, differences(lambda flat: expansion(flat)[0][1], at, 1e-5), 1e-6, 1e-6)


def test_nested_terms_give_what_they_would_as_crossed_ones():
    model, data, at = CASES["nested"]
    (plan, inputs), at = make_plan(model, data), jnp.array(at)
    assert plan.model.random[1].holds_largest
    as_crossed = [replace(term, holds_largest=False) for term in plan.model.random]
    crossed = replace(plan.model, random=tuple(as_crossed))
    both = jax.jit(
        lambda data: [likelihood_of(own, Rows(data)).kernel(at) for own in (plan.model, crossed)]
    )
    close(*both(inputs.data), 1e-12)


@pytest.mark.parametrize("room", [quadrature.ELEMENTS_AT_ONCE, 0])
def test_quadrature_with_the_parameters_together_and_in_turn(room, monkeypatch):
    monkeypatch.setattr(quadrature, "ELEMENTS_AT_ONCE", room)
    require_right_expansion("quadrature")


@pytest.mark.parametrize("name", [name for name in CASES if name != "quadrature"])
@pytest.mark.thorough
def test_laplace(name):
    require_right_expansion(name)


@pytest.mark.thorough
def test_with_too_little_room_for_the_short_way(monkeypatch):
    monkeypatch.setattr(laplace, "MOST_HELD_ELEMENTS", 0)
    require_right_expansion("cut points")


def test_a_mode_is_found_from_where_the_curvature_is_indefinite():
    """Heavy tails, with every row far from its mean at first. SciPy finds the mode apart."""
    y, sds = 3 + 0.3 * np.cos(np.arange(80)), np.repeat([0.2, 3.0], [16, 5])
    data = jm.Data(y, X[:, :1], group={"a": A, "b": B})

    def minus_h(u):
        b = sds * u
        return u @ u / 2 - stats.t.logpdf(y, 3, b[A] + b[16 + B], 0.5).sum()

    hessian = jax.jit(jax.hessian(minus_h))
    assert np.linalg.eigvalsh(hessian(np.zeros(21)))[0] < 0
    both = jax.jit(jax.value_and_grad(minus_h))
    mode = optimize.minimize(
        both, np.ones(21), jac=True, hess=hessian, method="trust-ncg", tol=1e-8
    )
    expected = -mode.fun - np.linalg.slogdet(hessian(mode.x))[1] / 2
    close(jm.loglik(jm.Mixed(users.Student()), [0, 0.5, 3, 0.2, 3.0], data), expected, 1e-5)
