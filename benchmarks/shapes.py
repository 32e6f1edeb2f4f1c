"""Warm `jax.jit(jax.vmap(fit))` against plain JAX over random shapes, with standard errors."""

import os
import statistics
import sys

import jax
import numpy as np
from scipy import special

import jaxmle as jm
from benchmarks import plain
from benchmarks.timing import race, require_equal

SEED = int(os.environ.get("JAXMLE_SHAPES_SEED", 0))
SHAPES = int(os.environ.get("JAXMLE_SHAPES", 16))


def shapes():
    """8 to 20,000 rows and 2 to 20 columns, even in their logs. A quarter have an X each."""
    rng = np.random.default_rng(SEED)
    for i, place in enumerate((np.arange(SHAPES) + rng.random(SHAPES)) / SHAPES):
        rows = int(8 * 2500**place)
        most = np.clip(rows / (4 if rows < 50 else 20), 2, 20)
        yield rows, round(2 * (most / 2) ** rng.random()), i % 4 != 2


class Counts(jm.Family):
    """Poisson regression as a user would write it."""

    parameters = {"mu": jm.Positive()}

    def log_prob(self, y, mu):
        return jax.scipy.stats.poisson.logpmf(y, mu)


def problem(kind, rows, columns, is_shared):
    """Enough data sets for a steady time. Few rows get several trials each, so that fits exist."""
    rng = np.random.default_rng(0)
    count = int(np.clip((4e6 if is_shared else 2e6) // rows // max(columns / 5, 1), 64, 100_000))
    X = rng.normal(size=(rows, columns) if is_shared else (count, rows, columns))
    X[..., 0] = 1
    eta = np.broadcast_to(X @ np.resize([0.4, 0.7, -0.7], columns) / columns**0.5, (count, rows))
    if kind == "poisson":
        return rng.poisson(np.exp(1 + eta)).astype(float), X, None
    trials = 20.0 if rows < 50 else None
    return rng.binomial(int(trials or 1), special.expit(eta)).astype(float), X, trials


def ratios(kind, rows, columns, is_shared):
    ys, X, trials = problem(kind, rows, columns, is_shared)
    arrays = jax.device_put((ys, X))

    def ours(y, X):
        fit = jm.fit(Counts() if kind == "poisson" else jm.Binomial(), jm.Data(y, X, trials=trials))
        return fit.params, fit.stderr

    def theirs(y, X):
        return plain.poisson(y, X) if kind == "poisson" else plain.logit(y, X, trials or 1.0)

    programs = [jax.jit(jax.vmap(fit, (0, None if is_shared else 0))) for fit in (ours, theirs)]
    own, peer = race({i: lambda p=p: p(*arrays) for i, p in enumerate(programs)}, 5).values()
    require_equal(own.result, peer.result, own.result[1])
    shape = f"{rows:,} x {columns}{'' if is_shared else ', an X each'}"
    print(
        f"  {shape:24}{own.warm / len(ys) * 1e6:9.3g} us{peer.warm / own.warm:7.2f}x warm"
        f"{peer.first / own.first:7.2f}x on the first call, of {len(ys):,} fits",
        flush=True,
    )
    return peer.warm / own.warm, peer.first / own.first


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    grid = list(shapes())
    for kind in sys.argv[1:] or ("logit", "poisson"):
        print(f"\nTimes faster than plain JAX: {kind}")
        warm, cold = zip(*(ratios(kind, *shape) for shape in grid), strict=True)
        for name, values in (("warm", warm), ("first call", cold)):
            print(
                f"  {name}: geometric mean {statistics.geometric_mean(values):.2f}, "
                f"worst {min(values):.2f}"
            )
