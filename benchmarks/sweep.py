"""A methods study from a fresh process: 12 scenarios, 4 methods and 2,000 replications."""

import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import plain
from benchmarks.timing import (
    Timing,
    in_fresh_process,
    in_r,
    peak_megabytes,
    race,
    report,
    require_equal,
)

SIZES, EFFECTS, REPLICATIONS, LOOPED = (40, 80, 120), (0.0, 0.2, 0.4, 0.6), 2000, 40


def design(n):
    return np.column_stack([np.ones(n), np.arange(n) % 2])


def counts(key, effect, n):
    frailty_key, count_key = jax.random.split(key)
    rates = jnp.exp(1.5 + effect * design(n)[:, 1] + 0.8 * jax.random.normal(frailty_key, (n,)))
    return jax.random.poisson(count_key, rates).astype(float)


def log_difference(y):
    return jnp.diff(jnp.log(y + 0.5).reshape(-1, 2).mean(axis=0))[0]


def ours(effects=EFFECTS):
    """For each scenario, each method's mean slope, and the mean errors of the first three."""
    import jaxmle as jm

    methods = {
        "poisson": jm.Poisson(),
        "robust": {"model": jm.Poisson(), "cov": "sandwich"},
        "negbin": jm.NegativeBinomial(),
        "logs": lambda data: {"params[1]": log_difference(data.y)},
    }

    def generator(key, effect, n):
        return jm.Data(counts(key, effect, n), design(n))

    def scenario(n, effect):
        return jm.simulate(0, generator, effect, n, replications=REPLICATIONS, methods=methods)

    table = jm.sweep(scenario, n=SIZES, effect=effects).to_frame().xs("params[1]", level=1)
    return np.hstack(
        [
            table["mean"].to_numpy().reshape(-1, 4),
            table.mean_stderr.to_numpy().reshape(-1, 4)[:, :3],
        ]
    )


def by_hand(y):
    X, gammaln = design(len(y)), jax.scipy.special.gammaln
    start = jnp.array([jnp.log(y.mean()), 0.0])
    b = plain.newton(lambda b: jnp.sum(y * (X @ b) - jnp.exp(X @ b)), start)
    mu = jnp.exp(X @ b)
    bread = jnp.linalg.inv(X.T * mu @ X)

    def loglik(params):
        size, odds = jnp.exp(params[2]), X @ params[:2] - params[2]
        return jnp.sum(
            gammaln(y + size) - gammaln(size) + y * odds - (y + size) * jax.nn.softplus(odds)
        )

    wide, errors = plain.with_errors(loglik, plain.newton(loglik, jnp.append(b, 0.0)))
    robust = bread @ (X.T * (y - mu) ** 2 @ X) @ bread
    return jnp.array(
        [b[1], b[1], wide[1], log_difference(y), bread[1, 1] ** 0.5, robust[1, 1] ** 0.5, errors[1]]
    )


def draws(n, effect, count):
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), jnp.arange(count))
    return jax.vmap(lambda key: counts(key, effect, n))(keys)


def theirs():
    study = jax.jit(
        lambda n, e: jnp.nanmean(jax.vmap(by_hand)(draws(n, e, REPLICATIONS)), 0), static_argnums=0
    )
    return np.array([study(*scenario) for scenario in itertools.product(SIZES, EFFECTS)])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:]:
        many = np.linspace(0, 0.6, 16)
        results = {"ours": ours, "theirs": theirs, "more": lambda: ours(many)}[sys.argv[1]]()
        print(peak_megabytes(), *results.ravel())
        sys.exit()
    run = {
        name: in_fresh_process("-m", "benchmarks.sweep", name)
        for name in ("ours", "theirs", "more")
    }
    timings = race({"jaxmle": run["ours"], "a hand-written vmap": run["theirs"]}, 1)
    require_equal(*(timing.result[1:] for timing in timings.values()), 1, 1e-3)
    total, ys = len(SIZES) * len(EFFECTS) * REPLICATIONS, draws(SIZES[1], 0.4, LOOPED)
    if (printed := in_r("methods", y=ys, design=design(SIZES[1]))) is not None:
        require_equal(
            printed[1:].reshape(LOOPED, -1), jax.jit(jax.vmap(by_hand))(ys)[:, :6], 1, 1e-3
        )
        timings["R, from a sample"] = Timing(0, printed[0] * total / LOOPED, None)
    report("A fresh process: 12 scenarios of 4 methods and 2,000 replications", timings)
    print(
        f"  peak memory: {timings['jaxmle'].result[0]:.0f} MB, and {run['more']()[0]:.0f} MB for "
        "48 scenarios"
    )
