"""Time rivals side by side, and print ratios."""

import os
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np


class Timing(NamedTuple):
    """Seconds for the first call, which includes any compilation, and for a warm one."""

    first: float
    warm: float
    result: Any


def race(rivals: dict[str, Callable[[], Any]], rounds: int = 5) -> dict[str, Timing]:
    """Call the rivals in turn, so that a busy spell slows them all. Warm times are medians."""
    times: dict[str, list[float]] = {name: [] for name in rivals}
    results = {}
    for _ in range(1 + rounds):
        for name, call in rivals.items():
            start = time.perf_counter()
            results[name] = jax.block_until_ready(call())
            times[name].append(time.perf_counter() - start)
    return {
        name: Timing(t[0], statistics.median(t[1:]), results[name]) for name, t in times.items()
    }


def report(title: str, timings: dict[str, Timing], fits: int | dict[str, int] = 1) -> None:
    """Each rival's time for one fit, and its ratio to the first rival's."""
    counts = fits if isinstance(fits, dict) else dict.fromkeys(timings, fits)
    each = {name: timing.warm / counts[name] for name, timing in timings.items()}
    ours = next(iter(each.values()))
    unit, scale = ("us", 1e6) if ours < 0.01 else ("s", 1)
    print(f"\n{title}")
    for name, timing in timings.items():
        line = f"  {name:32}{each[name] * scale:10.4g} {unit}{each[name] / ours:9.2f}x"
        extra = max(timing.first - timing.warm, 0)
        print(f"{line}   {counts[name]:>9,} fits, first call +{extra:.1f} s", flush=True)


def require_equal(ours: Any, theirs: Any, scale: Any, tolerance: float = 1e-5) -> None:
    """Stop unless two sets of results agree to a share of `scale`, usually the standard error."""
    gap = np.max(np.abs((np.asarray(ours) - np.asarray(theirs)) / np.asarray(scale)))
    if not gap < tolerance:
        raise AssertionError(f"the results differ by {gap:.2g} of their scale")


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def in_fresh_process(*arguments: str) -> Callable[[], np.ndarray]:
    """A call that runs Python on these arguments, and reads the numbers on its last line."""
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}

    def run() -> np.ndarray:
        output = subprocess.check_output([sys.executable, *arguments], text=True, env=environment)
        return np.array(output.splitlines()[-1].split(), float)

    return run


def in_r(task: str, **tables: np.ndarray) -> np.ndarray | None:
    """The seconds and then the estimates of a task in `peers.R`; None if R cannot run it."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        for name, table in tables.items():
            np.savetxt(Path(folder, f"{name}.txt"), table)
        command = ["Rscript", Path(__file__).with_name("peers.R"), task, folder]
        run = subprocess.run(command, capture_output=True, text=True)
    if run.returncode:
        print(f"R could not run {task}: {run.stderr.strip()}")
        return None
    return np.array(run.stdout.split(), float)
