"""Strict settings for every test and doctest."""

import os

# Compilation is nearly all of the tests' time. The benchmarks check optimised code's results.
os.environ["XLA_FLAGS"] = (
    "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false "
    "--xla_cpu_parallel_codegen_split_count=1"
)
os.environ["MPLBACKEND"] = "Agg"

import jax
import pytest

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture
def x64():
    """Float64 inside transformations. Direct calls are tested without it."""
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Thousands of compiled kernels would exhaust the process's memory maps."""
    yield
    jax.clear_caches()
