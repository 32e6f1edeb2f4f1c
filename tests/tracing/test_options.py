import jax
import pytest

from jaxmle.tracing.options import with_known


@pytest.mark.usefixtures("always_compiled")
def test_an_unknown_option_costs_no_other():
    def attempt(options):
        return options, jax.jit(abs, compiler_options=options)(-2.0)

    level = {"xla_backend_optimization_level": 1}
    assert with_known({"xla_no_such_option": 1, **level}, attempt) == (level, 2.0)
