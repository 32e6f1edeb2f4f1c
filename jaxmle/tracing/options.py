"""XLA's compiler options, which come and go between releases."""

import enum
import math
import os
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax

from jaxmle.tracing.modes import default_platform, is_direct

Options = Mapping[str, Any]
Result = TypeVar("Result")

QUICK: Options = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_parallel_codegen_split_count": 2,
}
if jax.__version_info__ < (0, 11, 1):
    # Left to `with_known`, an absent option would cost a process's first program a second trace.
    QUICK = {
        **QUICK,
        "xla_cpu_use_fusion_emitters": False,
        # There these two take a third of the time to compile nested loops.
        "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops",
    }
REPEATED: Options = {"xla_backend_optimization_level": 1}
ONE_CORE: Options = {
    "xla_backend_optimization_level": 1,  # higher levels compile for longer, and run no faster
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # sharing an operation costs 10 us
    "xla_cpu_prefer_vector_width": 512,  # XLA stops at 256 bits even where the processor has more
    "xla_cpu_parallel_codegen_split_count": min(2 * (os.cpu_count() or 1), 32),  # each has a cost
}

SMALL_ELEMENTS = 20_000
TINY_ROWS = 256

_unknown: set[str] = set()


class Tier(enum.Enum):
    """How much to optimise a program that is called directly on a CPU."""

    OPTIMISED = enum.auto()
    QUICK = enum.auto()
    """Little, if its arrays are small. It then takes far longer to compile than to run."""
    INTERACTIVE = enum.auto()
    """The same for arrays 16 times as large, since a person calls it only a few times."""
    BATCH = enum.auto()
    """For one core, since other threads keep the other cores busy."""

    def options(self, shapes: tuple[tuple[int, ...], ...]) -> Options:
        """XLA's options for arguments of these shapes."""
        if self is Tier.OPTIMISED or not (is_direct() and default_platform() == "cpu"):
            return {}
        if self is Tier.BATCH:
            return ONE_CORE
        factor = 16 if self is Tier.INTERACTIVE else 1
        if sum(map(math.prod, shapes)) > SMALL_ELEMENTS * factor:
            return {}
        level = int(any(shape[0] > TINY_ROWS * factor for shape in shapes if shape))
        return {"xla_backend_optimization_level": level, **QUICK}


def with_known(options: Options, attempt: Callable[[Options], Result]) -> Result:
    """`attempt(options)`, less those that XLA turns out not to have."""
    while True:
        known = {name: value for name, value in options.items() if name not in _unknown}
        try:
            return attempt(known)
        except jax.errors.JaxRuntimeError as error:
            refused = {name for name in known if name in str(error)}
            if not refused:
                raise
            _unknown.update(refused)
