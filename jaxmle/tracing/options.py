"""XLA's compiler options, which come and go between releases."""

import os
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax

Options = Mapping[str, Any]
Result = TypeVar("Result")

QUICK: Options = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_parallel_codegen_split_count": 2,
    # Left to `with_known`, its absence would cost a process's first program a second trace.
    **({"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11, 1) else {}),
}
ONE_CORE: Options = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # sharing an operation costs 10 us
    "xla_cpu_prefer_vector_width": 512,  # XLA stops at 256 bits even where the processor has more
    "xla_cpu_parallel_codegen_split_count": min(2 * (os.cpu_count() or 1), 32),  # each has a cost
}

_unknown: set[str] = set()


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
