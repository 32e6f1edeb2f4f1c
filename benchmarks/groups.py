"""Random intercepts: a study against `glmer`, and time and memory up to a million rows."""

import sys

import jax
import numpy as np

import jaxmle as jm
from benchmarks.problems import KEY, responses, with_intercept
from benchmarks.timing import (
    Timing,
    in_fresh_process,
    in_r,
    peak_megabytes,
    race,
    report,
    require_equal,
)

NODES = 15


def study(count=4000, looped=20):
    model, truth, group = (
        jm.RandomIntercept(jm.Binomial(), NODES),
        [-0.5, 0.0, 1.0],
        np.arange(480) // 8,
    )
    design = jm.Data(None, with_intercept(group % 2), group=group)
    timings = race(
        {
            "jaxmle": lambda: jm.simulate(
                KEY, model, truth, design, replications=count, hypothesis=[0, 1]
            )
        },
        2,
    )
    result = timings["jaxmle"].result
    table = np.column_stack([group % 2, group, np.full(480, NODES)])
    if (
        printed := in_r("glmer", y=responses(model, truth, design, looped), design=table)
    ) is not None:
        ours = np.column_stack([result.fits["mle"].params, result.tests.lr.statistic])
        require_equal(ours[:looped], printed[1:].reshape(looped, -1), 1, 2e-3)
        timings["R's glmer, in a loop"] = Timing(0, printed[0], None)
    counts = {name: looped if name.startswith("R") else count for name in timings}
    report(f"A study of 60 groups of 8 binary rows: two fits with {NODES} nodes", timings, counts)
    test = result.summary().tests["lr"]
    print(f"  the 5% LR test rejects {test['rejected']:.4f} ({test['rejected_mcse']:.4f})")


def large(rows):
    """In a process of its own, for the sake of its peak memory. Group sizes vary from 1 up."""
    rng = np.random.default_rng(0)
    group = np.sort(
        np.append(np.arange(rows // 10), rng.integers(0, rows // 10, rows - rows // 10 - 500))
    )
    group = np.append(group, np.zeros(500, int))
    X = with_intercept(*rng.normal(size=(2, rows)))
    y = rng.random(rows) < 1 / (
        1 + np.exp(-X @ [-0.5, 0.5, -0.3] - rng.normal(size=rows // 10)[group])
    )
    data = jm.Data(y, X, group=group)
    timing = race({"": lambda: jm.fit(jm.RandomIntercept(jm.Binomial()), data)}, 1)[""]
    require_equal(timing.result.params, [-0.5, 0.5, -0.3, 1], timing.result.stderr, 4)
    print(timing.first, timing.warm, peak_megabytes())


if __name__ == "__main__":
    if sys.argv[1:]:
        large(int(sys.argv[1]))
        sys.exit()
    jax.config.update("jax_enable_x64", True)
    study()
    print("\nOne logit fit with a random intercept, the default nodes and ten rows a group")
    for rows in (100_000, 1_000_000):
        first, warm, peak = in_fresh_process("-m", "benchmarks.groups", str(rows))()
        print(f"  {rows:>9,} rows: {warm:.1f} s warm, {first:.1f} s cold, {peak:.0f} MB")
