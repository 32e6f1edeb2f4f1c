"""Steps and time for each maximiser to converge, from zeros, by the same test of accuracy."""

import jax
import numpy as np
import optax
from scipy import special

import jaxmle as jm
from benchmarks.problems import correlated_design, with_intercept
from benchmarks.timing import race, require_equal


def compare(title, model, data, start, methods):
    def compiled(method):
        program = jax.jit(lambda data, start: jm.fit(model, data, method=method, start=start))
        return lambda: program(data, start)

    timings = race({name: compiled(method) for name, method in methods.items()}, 15)
    best = timings["Newton"].result
    print(f"\n{title}\n  {'':22}{'steps':>7}{'evaluations':>13}{'ms':>10}   compile")
    for name, (first, warm, fit) in timings.items():
        require_equal(fit.params, best.params, best.stderr, 1e-6)
        evaluations = int(fit.steps) * (3 if name.startswith("Squarem") else 1)
        maps = evaluations if name[-3:] in ("QLB", "GSC", " MM", "MM") else ""
        print(f"  {name:22}{int(fit.steps):7}{maps:>13}{warm * 1e3:10.3f}{first - warm:8.1f} s")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    general = {
        "Newton": jm.Newton(),
        "scoring": jm.FisherScoring(),
        "L-BFGS": jm.Optax(optax.lbfgs()),
    }
    slow = {"MM": jm.MM(), "QLB": jm.QLB(fast=False), "fast QLB": jm.QLB()}
    quickened = {f"Squarem on {name}": jm.Squarem(method) for name, method in slow.items()}
    frame = jm.datasets.iran_blindness()
    iran = jm.Data(frame[["none", "one", "both"]], with_intercept(frame.age))
    compare(
        "Donner, the Iran data",
        jm.Donner(),
        iran,
        np.array([0, 0, 0.5]),
        general | slow | quickened,
    )

    rng = np.random.default_rng(0)
    X = correlated_design(rng, 2000, 4)
    p = special.softmax(X @ rng.normal(0, 0.5, (4, 5)), axis=1)
    data = jm.Data(rng.multinomial(1, p).argmax(axis=1), X)
    methods = general | {"GSC": jm.GSC(), "Squarem on GSC": jm.Squarem(jm.GSC())}
    compare(
        "Multinomial, 2,000 rows, 4 columns, 5 classes",
        jm.Multinomial(5),
        data,
        np.zeros((4, 4)),
        methods,
    )
