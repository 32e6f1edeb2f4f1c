"""`simulate`, which draws, fits and tests, against peers that only fit the same data."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxmle as jm
from benchmarks import plain
from benchmarks.problems import KEY, cornfield, lin_design, responses
from benchmarks.timing import Timing, race, report, require_equal


def in_r(task, ys, design, expected):
    """R's own time for a loop over the data sets, if R and its packages are installed."""
    if not shutil.which("Rscript"):
        return {}
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "y.txt"), ys)
        np.savetxt(Path(folder, "design.txt"), design)
        command = ["Rscript", Path(__file__).with_name("peers.R"), task, folder]
        run = subprocess.run(command, capture_output=True, text=True)
        if run.returncode:
            print(f"R could not run {task}: {run.stderr.strip()}")
            return {}
        params = np.loadtxt(Path(folder, "params.txt"))
    require_equal(params, expected.params[: len(ys)], expected.stderr[: len(ys)], 1e-2)
    return {f"R's {task}, in a loop": Timing(0, float(run.stdout), params)}


def donner(count=10_000, looped=30):
    model, truth, X = jm.Donner(), [-1, 2, -1, 2, 0.5], lin_design(np.random.default_rng(0), 400, 4)
    design, equal = jm.Data(None, X), np.eye(4)[:-1] - np.eye(4)[1:]
    ys = responses(model, truth, design, count)
    both = jax.jit(
        jax.vmap(
            lambda y, X: (plain.donner(y, X), plain.donner(y, X.sum(axis=1, keepdims=True))),
            (0, None),
        )
    )

    def ours():
        return jm.simulate(KEY, model, truth, design, replications=count, hypothesis=equal)

    timings = race({"jaxmle": ours, "plain JAX": lambda: both(ys, X)}, 3)
    study, (full, null) = (timing.result for timing in timings.values())
    fit = study.fits["mle"]
    require_equal(fit.params, full[0], fit.stderr)
    require_equal(study.tests.lr.statistic, 2 * (full[2] - null[2]), 1)
    timings |= in_r("vglm", ys[:looped], X, fit)
    counts = {name: looped if name.startswith("R") else count for name in timings}
    report("A Donner study: 400 people, 4 coefficients, two fits and three tests", timings, counts)


def heart(count=1_000_000, looped=2000):
    model, truth, design = jm.Binomial(), [-6.5, 0.02], cornfield()
    timings = race({"jaxmle": lambda: jm.simulate(KEY, model, truth, design, replications=count)})
    ys, fit = responses(model, truth, design, looped), timings["jaxmle"].result.fits["mle"]
    timings |= in_r("glm.fit", ys, np.column_stack([design.X, design.trials]), fit)
    counts = {name: looped if name.startswith("R") else count for name in timings}
    report("A study on Cornfield's design", timings, counts)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    donner()
    heart()
