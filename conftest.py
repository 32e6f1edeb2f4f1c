"""Strict settings for every test and doctest."""

import gc
import os
import subprocess
import sys
from pathlib import Path

# XLA aborts on a flag that it does not have, so another process asks which of them exist.
FLAGS = """
import jax
from jaxmle.tracing.options import QUICK, with_known

def report(options):
    jax.jit(abs, compiler_options=options)(0.0)
    print(*(f"--{name}={str(value).lower()}" for name, value in options.items() if value != ""))

tests_own = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
with_known({**QUICK, **tests_own}, report)
"""

# Compilation is nearly all of the tests' time, so XLA's optimiser is off unless this asks for it.
if "PYTEST_XDIST_WORKER" not in os.environ and not os.environ.get("JAXMLE_TEST_OPTIMISED"):
    os.environ["XLA_FLAGS"] = subprocess.check_output(
        [sys.executable, "-c", FLAGS], text=True, cwd=os.path.dirname(__file__)
    ).strip()
os.environ["MPLBACKEND"] = "Agg"
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # its idle threads spin on the other worker's core

import jax
import pytest

from jaxmle.tracing.host import EvaluatedAtFirst
from jaxmle.tracing.options import ONE_CORE, QUICK, REPEATED

STUDY_OPTIONS = dict(ONE_CORE)
if not os.environ.get("JAXMLE_TEST_OPTIMISED"):
    ONE_CORE.clear()
    REPEATED.clear()
    QUICK["xla_cpu_parallel_codegen_split_count"] = 1  # the other core has its own tests
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_traceback_in_locations_limit", 0)  # XLA copies them in every pass
gc.set_threshold(100_000)  # tracing makes many objects and little garbage

MAPS = Path("/proc/self/maps")


@pytest.fixture
def x64():
    """Float64 inside transformations. Direct calls are tested without it."""
    with jax.enable_x64(True):
        yield


@pytest.fixture
def always_compiled(monkeypatch):
    """Compile a small direct call at once, where it would be evaluated in NumPy."""
    monkeypatch.setattr(EvaluatedAtFirst, "__call__", lambda self, *given: self._jitted(*given))


@pytest.fixture
def long_study(monkeypatch):
    """Optimise a study as usual, where it would take longer to run than to compile."""
    for name, value in STUDY_OPTIONS.items():
        monkeypatch.setitem(ONE_CORE, name, value)


@pytest.fixture(autouse=True)
def _release_programs():
    """Tests share their programs, until thousands of kernels near the limit on memory maps."""
    yield
    if MAPS.exists() and MAPS.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()
