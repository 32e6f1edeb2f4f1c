"""`jax.jit(jax.vmap(fit))` for logit models: estimates and standard errors in float64."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
from scipy import special

import jaxmle as jm
from benchmarks import peers, plain
from benchmarks.problems import cornfield, with_intercept
from benchmarks.timing import race, report, require_equal

LOOPED = 200


def ours(y, X, trials):
    fit = jm.fit(jm.Binomial(), jm.Data(y, X, trials=trials if np.ndim(trials) else None))
    return fit.params, fit.stderr


def compare(title, ys, X, trials):
    shared, arrays = X.ndim == 2, jax.device_put((ys, X, trials))

    def batched(fit):
        program = jax.jit(jax.vmap(fit, (0, None if shared else 0, None)))
        return lambda: program(*arrays)

    rivals = {
        "jaxmle": batched(ours),
        "plain JAX": batched(plain.logit),
        "optimistix": batched(peers.with_optimistix),
    }
    timings = race(rivals, 7)
    if shared:  # apart, since their threads spin on after a call
        timings |= race({"Numba": lambda: peers.with_numba(ys, X, trials * np.ones(len(X)))})
        timings |= race({"statsmodels loop": lambda: peers.statsmodels(ys[:LOOPED], X, trials)}, 3)
    if shared and np.ndim(trials) == 0:  # glmax's binomial family takes 0/1 responses
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            timings["glmax"] = process.submit(peers.time_glmax, ys, X).result()
    expected, counts = np.array(timings["jaxmle"].result), {}
    for name, timing in timings.items():
        count = counts[name] = len(timing.result[0])
        require_equal(expected[:, :count], timing.result, expected[1, :count], 1e-4)
    report(title, timings, counts)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    rng, heart = np.random.default_rng(0), cornfield()
    p = special.expit(heart.X @ [-6.082033, 0.02433824])
    ys = rng.binomial(heart.trials.astype(int), p, (100_000, 8)).astype(float)
    compare("Cornfield's design: 8 groups, 2 parameters", ys, heart.X, heart.trials)

    doses = with_intercept(np.linspace(-2, 2, 9))
    ys = rng.binomial(20, special.expit(doses @ [0.2, 0.8]), (100_000, 9)).astype(float)
    compare("9 doses of 20 trials, 2 parameters", ys, doses, np.full(9, 20.0))

    Xs = np.array([with_intercept(*rng.normal(size=(3, 400))) for _ in range(10_000)])
    for title, X in [("one design", Xs[0]), ("a design each", Xs)]:
        ys = (rng.random((10_000, 400)) < special.expit(X @ [-0.5, 1, -0.5, 0.25])).astype(float)
        compare(f"400 rows by 4 columns, {title}", ys, X, 1.0)
