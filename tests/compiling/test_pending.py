"""Programs that take each other's pending results. The expected values are arithmetic."""

import jax
import numpy as np
import pytest

import jaxmle as jm
from jaxmle.compiling import options
from jaxmle.compiling.pending import Pending
from jaxmle.compiling.programs import Compiled
from tests.cases import *

VALUES = np.arange(3.0, dtype=np.float32)


def chain():
    def first(function, x):
        return {"x": function(x)}

    def second(power, earlier):
        return jax.lax.integer_pow(earlier["x"], power)

    first, second = Compiled(first, quick=True), Compiled(second, quick=True)

    def run(shift):
        earlier = first.ahead(lambda x: x + shift, VALUES)
        return earlier, second(2, earlier)

    return run


def test_each_program_compiles_once_and_only_the_first_call_waits():
    run = chain()
    with compilations() as seen:
        (cold, one), (warm, two) = run(1.0), run(2.0)
    assert sorted(seen) == ["jit(first)", "jit(second)"]
    assert isinstance(cold, Pending)
    close([one, two, warm["x"]], [[1, 4, 9], [4, 9, 16], [2, 3, 4]])


def test_an_option_refused_in_the_thread_costs_no_result(monkeypatch):
    monkeypatch.setitem(options.QUICK, "xla_refused_in_a_thread", 1)
    close(chain()(1.0)[1], [1, 4, 9])


def test_an_error_in_tracing_reaches_the_caller():
    with pytest.raises(TypeError, match="str"):
        chain()("one")


def test_a_nan_between_programs_is_no_error():
    first = Compiled(lambda _, x: jax.lax.log(x - 1))
    second = Compiled(lambda _, logs: jax.numpy.where(logs > -1, logs, 7.0))
    with jax.debug_nans(True), jax.debug_infs(True):
        for _ in ("cold", "warm"):
            close(second(None, first.ahead(None, VALUES)), [7, 7, 0])


def test_a_formula_is_fitted_where_jit_is_disabled():
    with jax.disable_jit():
        fit = jm.regress("y ~ 1", {"y": [1, 2, 6]}, jm.Poisson())
    close(fit.params, np.log(3))
