"""A program is reused exactly when it is the same. The expected values are closed forms."""

import dataclasses
import functools
import gc
import types
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmle as jm
from jaxmle.tracing import programs
from jaxmle.tracing.programs import Compiled
from jaxmle.tracing.statics import TRACED
from tests.cases import *

DATA = jm.Data([1.0, 2.0, 6.0])
MEAN = jm.Likelihood(lambda mean, y, x: -((y - mean) ** 2) / 2)
STRENGTH, SETTINGS, ELSEWHERE = 0.0, {}, types.ModuleType("elsewhere")
exec("def ridge(mean): return strength * mean**2 / 2", vars(ELSEWHERE))


def ridge(mean, power=2):
    return STRENGTH * mean**power / 2


class Ridge:
    def __call__(self, mean):
        return ridge(mean)


def summed_in_a_loop(mean):
    return jax.lax.scan(lambda total, _: (total + ridge(mean) / 2, None), 0.0, length=2)[0]


PENALTIES = {
    "partial": functools.partial(ridge, power=2),
    "object": Ridge(),
    "vmap": lambda mean: jax.vmap(ridge)(mean[None])[0],
    "module": lambda mean: ELSEWHERE.ridge(mean),
    "dict": lambda mean: SETTINGS["strength"] @ mean[None] ** 2 / 2,
    "scan": summed_in_a_loop,
    "cond": lambda mean: jax.lax.cond(mean > -9, lambda: ridge(mean), lambda: mean),
}


@pytest.mark.parametrize("way", PENALTIES)
@pytest.mark.usefixtures("always_compiled")
def test_a_changed_value_is_seen_and_compiles_nothing(way):
    def estimate(strength):
        global STRENGTH
        STRENGTH = ELSEWHERE.strength = strength
        SETTINGS["strength"] = np.array([strength])
        return jm.fit(MEAN, DATA, start=0.0, penalty=PENALTIES[way]).params

    close(estimate(0.0), 3)
    with compilations() as seen:
        close(estimate(100.0), 9 / 103)
    assert not seen


def test_a_change_that_cannot_be_an_argument_is_seen_too():
    def estimate(penalty):
        return jm.fit(MEAN, DATA, start=1.0, penalty=penalty).params

    close(estimate(lambda mean: 3 * mean), 2)
    close(estimate(lambda mean: 3 + mean), 8 / 3)
    for strength in (3.0, 6.0):
        own_rule = jax.custom_jvp((lambda k: lambda mean: k * mean)(strength))
        own_rule.defjvps(lambda tangent, _, mean, k=strength: k * tangent)
        close(estimate(own_rule), 3 - strength / 3)


@pytest.mark.thorough
@pytest.mark.usefixtures("always_compiled")
def test_two_thousand_new_lambdas_compile_once_in_flat_memory():
    def estimate(k):
        model = jm.Likelihood(lambda mean, y, x: -((y + k - mean) ** 2) / 2)
        fit = jm.fit(model, jm.Data(np.arange(40)), start=0.0, penalty=lambda mean: k * mean)
        assert abs(fit.params - (19.5 + k - k / 40)) < 1e-9

    def held():
        gc.collect()
        maps = Path("/proc/self/maps")
        return len(gc.get_objects()), len(maps.read_text().splitlines()) if maps.exists() else 0

    with compilations() as seen:
        for k in range(200):
            estimate(k / 100)
        before = held()
        for k in range(200, 2000):
            estimate(k / 100)
    assert len(seen) == 1
    assert np.all(np.subtract(held(), before) < [500, 50])


@pytest.mark.thorough
def test_old_programs_are_let_go(monkeypatch):
    monkeypatch.setattr(programs, "MOST_PROGRAMS", 2)
    backend, alive = jax.devices()[0].client, []
    for power in range(2, 9):
        model = jm.Likelihood(lambda mean, y, x, power=power: mean**power)
        close(jm.loglik(model, 2.0, DATA), 3 * 2**power)
        gc.collect()
        alive.append(len(backend.live_executables()))
    assert alive[-1] <= alive[2]


@pytest.mark.usefixtures("always_compiled")
def test_an_unjitted_gradient_compiles_once(x64):
    def estimate(strength):
        return jm.fit(MEAN, DATA, start=0.0, penalty=lambda mean: strength * mean**2 / 2).params

    jax.grad(estimate)(1.0)
    with compilations() as seen:
        close(jax.grad(estimate)(3.0), -9 / 36)
    assert not seen


def test_a_formula_is_fitted_where_jit_is_disabled():
    with jax.disable_jit():
        fit = jm.regress("y ~ 1", {"y": [1, 2, 6]}, jm.Poisson())
    close(fit.params, np.log(3))


@pytest.mark.usefixtures("always_compiled")
def test_a_call_that_depends_on_an_earlier_one_is_foreseen_for_its_own_size():
    """As an estimator's data depend on a generator. Other sizes must not change the program."""

    @dataclasses.dataclass(frozen=True)
    class Steps:
        make: Any = dataclasses.field(metadata=TRACED)
        use: Any = dataclasses.field(metadata=TRACED)

    program = Compiled(lambda steps, x: steps.use(steps.make(x)))

    def totals():
        steps = (Steps(lambda x, n=n: jnp.full(n, x), lambda own: own.sum()) for n in (2, 3, 4))
        return [program(own, np.float32(1)).item() for own in steps]

    assert totals() == [2, 3, 4]
    with compilations() as seen:
        assert totals() == [2, 3, 4]
    assert not seen
