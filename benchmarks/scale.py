"""Peak memory, and time against size. Each case runs in a process of its own."""

import gc
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import psutil

import jaxmle as jm
from benchmarks.problems import cornfield, correlated_binary, with_intercept
from benchmarks.timing import peak_megabytes, race

CASES = [
    "pairs 500",
    "study 1000000",
    "study 10000000",
    "fit 1000000 50",
    "fit 1000000 10",
    "fit 10000000 10",
]


def pairs(groups):
    z = np.linspace(-2, 2, groups)
    data = jm.Data(
        np.random.default_rng(0).binomial(50, 0.2 + z / 20), with_intercept(z), trials=50
    )
    methods = [("logit", jm.PGSC()), ("logit", jm.GreedyPairs()), ("logit", jm.PooledPairs())]
    for link, method in [*methods, ("probit", jm.LinearProbit("pairs"))]:
        timing = race(
            {"": lambda link=link, m=method: jm.fit(jm.Binomial(link), data, method=m)}, 1
        )[""]
        assert timing.result.converged
        print(
            f"{type(method).__name__} on {groups} groups: {timing.warm:.1f} s, peak "
            f"{peak_megabytes():.0f} MB"
        )


def study(replications):
    def run(count):
        return jm.simulate(0, jm.Binomial(), [-6.5, 0.02], cornfield(), replications=count)

    run(1)
    start = time.perf_counter()
    result, middle = run(replications), time.perf_counter()
    result.summary()
    print(
        f"{replications:,} replications: {middle - start:.1f} s, and "
        f"{time.perf_counter() - middle:.1f} s "
        f"for the summary; peak {peak_megabytes():.0f} MB"
    )


def added_megabytes(call):
    """How far a call raises the process's memory, sampled every millisecond."""
    gc.collect()
    process = psutil.Process()
    before = most = process.memory_info().rss
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(call)
        while not wait([running], timeout=0.001).done:
            most = max(most, process.memory_info().rss)
    running.result()
    return (most - before) / 1e6


def fit(rows, columns):
    y, X = correlated_binary(rows, columns)

    def run():
        return jm.fit(jm.Binomial(), jm.Data(y, X))

    first, later = added_megabytes(run), added_megabytes(lambda: [run(), run()])
    print(
        f"Logit, {rows:,} by {columns}: {race({'': run}, 3)[''].warm:.2f} s; adds {later:.0f} MB, "
        f"{later * 1e6 / X.nbytes:.2f} times X ({first:.0f} MB when it compiles)"
    )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        {"pairs": pairs, "study": study, "fit": fit}[sys.argv[1]](*map(int, sys.argv[2:]))
    else:
        print()
        for case in CASES:
            subprocess.run([sys.executable, "-m", "benchmarks.scale", *case.split()], check=True)
