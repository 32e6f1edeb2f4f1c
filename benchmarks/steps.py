"""A weighted estimator with `stacked` errors: its study against delicatessen, and large fits."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from delicatessen import MEstimator
from scipy.special import expit

import jaxmle as jm
from benchmarks.problems import KEY
from benchmarks.timing import in_fresh_process, peak_megabytes, race, report, require_equal


def confounded(key, truth, rows):
    x, noise = jax.random.normal(key, (2, rows))
    treated = 1.0 * jax.random.bernoulli(jax.random.fold_in(key, 1), jax.nn.sigmoid(x / 2))
    X = jnp.column_stack([jnp.ones(rows), x])
    return jm.Data(truth * treated + 2 * x + noise, {"X": X, "treated": treated})


def weighted_effect(data):
    X, treated, weights = data.X["X"], data.X["treated"], data.weights
    p = jax.nn.sigmoid(X @ jm.fit(jm.Binomial(), jm.Data(treated, X, weights=weights)).params)
    arms = weights * treated / p, weights * (1 - treated) / (1 - p)
    return jnp.average(data.y, weights=arms[0]) - jnp.average(data.y, weights=arms[1])


def with_errors(data):
    return jm.stacked(weighted_effect, data)


def by_delicatessen(data):
    y, X, treated = data.y, data.X["X"], data.X["treated"]

    def psi(theta):
        p = expit(X @ theta[2:])
        arms = treated / p * (y - theta[0] - theta[1]), (1 - treated) / (1 - p) * (y - theta[1])
        return np.vstack([*arms, X.T * (treated - p)])

    estimator = MEstimator(psi, init=np.zeros(4))
    estimator.estimate()
    return estimator.theta[0], estimator.variance[0, 0] ** 0.5


def study(count=20_000, looped=200):
    sets = [confounded(jax.random.fold_in(jax.random.key(KEY), i), 1.0, 400) for i in range(looped)]
    sets = jax.tree.map(np.asarray, sets)

    def ours():
        found = jm.simulate(KEY, confounded, 1.0, 400, replications=count, methods=[with_errors])
        return np.column_stack([(fits := found.fits["with_errors"]).params, fits.stderr])

    timings = race({"jaxmle": ours, "delicatessen": lambda: [*map(by_delicatessen, sets)]}, 3)
    found = timings["jaxmle"].result
    require_equal(found[:looped], timings["delicatessen"].result, found[:looped, 1:], 1e-4)
    covered = np.mean(np.abs(found[:, 0] - 1) < 1.96 * found[:, 1])
    title = f"A study of the weighted estimator on 400 rows, which covers {covered:.1%}"
    report(title, timings, {"jaxmle": count, "delicatessen": looped})


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:]:
        data = jax.tree.map(np.asarray, confounded(jax.random.key(KEY), 1.0, int(sys.argv[1])))
        timing = race({"": lambda: with_errors(data)}, 2)[""]
        require_equal(timing.result.params, 1, timing.result.stderr, 4)
        print(timing.first, timing.warm, peak_megabytes())
    else:
        for rows in (100_000, 1_000_000):
            first, warm, peak = in_fresh_process("-m", "benchmarks.steps", str(rows))()
            print(f"{rows:>9,} rows: {warm:.2f} s warm, {first:.1f} s at first, {peak:.0f} MB")
        study()
