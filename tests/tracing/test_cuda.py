"""Programs that are lowered for CUDA suit it. None is run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmle as jm
from benchmarks.device import differences
from benchmarks.mechanisms import MECHANISMS, TASKS
from jaxmle.studies import batches
from jaxmle.tracing import options, programs


def suits_cuda(function, *arguments):
    text = function.trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    assert text.count("HIGHEST, HIGHEST") == text.count("stablehlo.dot_general") > 0
    assert not any(word in text for word in ("callback", "lapack", "xla_cpu"))


@pytest.mark.parametrize(
    "dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.thorough)]
)
@pytest.mark.parametrize("name", MECHANISMS)
def test_each_mechanism(name, dtype):
    mechanism = MECHANISMS[name]
    with jax.enable_x64(dtype is np.float64):
        suits_cuda(jax.jit(mechanism.figures), np.ones(len(mechanism.design.X), dtype))


class Lowered(BaseException):
    pass


@pytest.mark.parametrize("name", TASKS)
def test_each_study(name, monkeypatch):
    build = programs._program

    def lower_instead(compiled, static, traces, chosen):
        assert not chosen
        program = build(compiled, static, traces, chosen)

        def lower(*arguments):
            suits_cuda(program, *arguments)
            raise Lowered

        return lower if compiled.tier is options.Tier.BATCH else program

    monkeypatch.setattr(programs, "_program", lower_instead)
    monkeypatch.setattr(programs, "_programs", type(programs._programs)())
    for module in (options, batches):
        monkeypatch.setattr(module, "default_platform", lambda: "gpu")
    with pytest.raises(Lowered):
        TASKS[name].study(TASKS[name].counts[0])


@jax.custom_jvp
def squared_length(v):
    return v @ v


squared_length.defjvps(lambda change, _, v: 2 * v @ change)


@jax.custom_vjp
def squared_length_in_reverse(v):
    return v @ v


squared_length_in_reverse.defvjp(lambda v: (v @ v, v), lambda v, g: (2 * g * jnp.eye(2) @ v,))


@pytest.mark.parametrize("is_pure", [False, True])
@pytest.mark.parametrize("length", [squared_length, squared_length_in_reverse])
def test_the_products_in_a_users_derivative_rule(length, is_pure):
    class Located(jm.Family):
        parameters = {"mu": jm.Real()}
        pure = is_pure

        def log_prob(self, y, mu):
            return -length(jnp.stack([y - mu, jnp.sin(mu)]))

    def figures(y):
        fit = jm.fit(Located(), jm.Data(y))
        return fit.params[0] + fit.stderr[0] + jm.loglik(Located(), y[:1], jm.Data(y))

    suits_cuda(jax.jit(jax.grad(figures)), jnp.ones(9))


def test_the_products_in_the_function_of_delta():
    def error(y):
        return jm.delta(lambda p: p @ p, jm.fit(jm.Normal(), jm.Data(y))).stderr

    suits_cuda(jax.jit(error), jnp.ones(9))


def test_the_devices_check_sees_each_kind_of_difference():
    params, stderr = np.array([1.0, 2.0]), np.array([0.1, 0.2])
    for found, expected in [
        ((params, stderr, 0), []),
        ((params + 1e-5, stderr, 0), ["estimates"]),
        ((params, stderr * np.nan, 0), ["errors"]),
        ((params, stderr, 1), ["statuses"]),
    ]:
        assert differences(found, (params, stderr, 0), np.float64) == expected
