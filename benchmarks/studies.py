"""`simulate`, which draws, fits and tests, against peers that only fit the same data."""

import time

import jax
import numpy as np

import jaxmle as jm
from benchmarks import plain
from benchmarks.problems import KEY, cornfield, lin_design, responses
from benchmarks.timing import Timing, in_fresh_process, in_r, race, report, require_equal


def r_loop(task, ys, design, expected):
    """R's own time for a loop over the data sets, if R and its packages are installed."""
    if (printed := in_r(task, y=ys, design=design)) is None:
        return {}
    params = printed[1:].reshape(len(ys), -1)
    require_equal(params, expected.params[: len(ys)], expected.stderr[: len(ys)], 1e-2)
    return {f"R's {task}, in a loop": Timing(0, printed[0], params)}


FRESH_DESIGN = """
import numpy as np
rng = np.random.default_rng(0)
X = np.column_stack([np.ones(400), rng.normal(0.4, 0.15, 400), rng.normal(0.45, 0.1, 400),
                     0.3 + 0.06 * rng.standard_t(5, 400)])
truth = np.array([-1, 2, -1, 2, 0.5])
"""
FRESH = {
    "jaxmle": """
import jaxmle as jm
study = jm.simulate(0, jm.Donner(), truth, jm.Data(None, X), replications=10_000,
                    hypothesis=np.eye(4)[:-1] - np.eye(4)[1:])
print(*study.fits["mle"].params.mean(axis=0), study.tests.lr.statistic.mean())
""",
    "plain JAX": """
import jax
jax.config.update("jax_enable_x64", True)
from benchmarks import plain
def replicate(r):
    left = jax.random.uniform(jax.random.fold_in(jax.random.key(0), r), (400,))
    p, rho = jax.nn.sigmoid(X @ truth[:4]), truth[4]
    y = (left >= (1 - p) * (1 - p + rho * p)) * 1.0 + (left >= 1 - p * (p + rho * (1 - p)))
    full, null = plain.donner(y, X), plain.donner(y, X.sum(axis=1, keepdims=True))
    return full[0], full[1], 2 * (full[2] - null[2])
params, _, ratio = jax.jit(jax.vmap(replicate))(np.arange(10_000))
print(*params.mean(axis=0), ratio.mean())
""",
}


def fresh_process():
    timings = race({k: in_fresh_process("-c", FRESH_DESIGN + v) for k, v in FRESH.items()}, 3)
    require_equal(timings["jaxmle"].result, timings["plain JAX"].result, 1)
    report("A fresh process: draw and fit 10,000 Donner replications, with tests", timings)


def sample_sizes():
    rng, seconds = np.random.default_rng(0), {}
    for people in (40, 60, 80, 100, 150, 200, 300, 400):
        design, start = jm.Data(None, lin_design(rng, people, 2)), time.perf_counter()
        jm.simulate(KEY, jm.Donner(), [-1, 2, 0.5], design, replications=2000, hypothesis=[0, 1])
        seconds[people] = round(time.perf_counter() - start, 2)
    print(f"\nA grid of studies: seconds by sample size, with any compilation\n  {seconds}")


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
    timings |= r_loop("vglm", ys[:looped], X, fit)
    counts = {name: looped if name.startswith("R") else count for name in timings}
    report("A Donner study: 400 people, 4 coefficients, two fits and three tests", timings, counts)


def heart(count=1_000_000, looped=2000):
    model, truth, design = jm.Binomial(), [-6.5, 0.02], cornfield()
    timings = race({"jaxmle": lambda: jm.simulate(KEY, model, truth, design, replications=count)})
    ys, fit = responses(model, truth, design, looped), timings["jaxmle"].result.fits["mle"]
    timings |= r_loop("glm.fit", ys, np.column_stack([design.X, design.trials]), fit)
    counts = {name: looped if name.startswith("R") else count for name in timings}
    report("A study on Cornfield's design", timings, counts)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    fresh_process()
    sample_sizes()
    donner()
    heart()
