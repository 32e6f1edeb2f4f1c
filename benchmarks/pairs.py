"""`GreedyPairs` on 100,000 simulated Cornfield data sets, against a NumPy loop over some."""

import jax
import numpy as np
from scipy import special

import jaxmle as jm
from benchmarks.problems import KEY, cornfield, responses
from benchmarks.timing import race, report, require_equal

COUNT, LOOPED, TRUTH = 100_000, 2000, [-6.5, 0.02]
HEART = cornfield()
PAIRS = np.triu_indices(8, 1)


def by_numpy(y, n=HEART.trials, z=HEART.X[:, 1]):
    """Method 1 with criterion I, vectorised over the pairs, with the same rule for cycles."""
    mixed = (y > 0) & (y < n)
    first, second = (groups[mixed[PAIRS[0]] & mixed[PAIRS[1]]] for groups in PAIRS)
    log_shares, run, emphasis = (
        np.log(np.where(mixed, y / n, 1)),
        z[second] - z[first],
        1 + np.abs(z),
    )
    saturated = np.sum(special.xlogy(y, y / n) + special.xlogy(n - y, 1 - y / n))
    softplus, deviances, path = np.full(len(y), np.log(2)), [np.inf], []
    while True:
        ordinates = log_shares + softplus
        slopes = (ordinates[second] - ordinates[first]) / run
        intercepts = ordinates[first] - slopes * z[first]
        etas = intercepts[:, None] + slopes[:, None] * z
        scores = np.abs(y - n * special.expit(etas)) @ emphasis
        best = scores.argmin()
        path.append((scores[best], intercepts[best], slopes[best]))
        softplus = np.logaddexp(0, etas[best])
        deviance = 2 * (saturated - y @ etas[best] + n @ softplus)
        for lag, earlier in enumerate(reversed(deviances), 1):
            if abs(deviance - earlier) < 1e-8 * (abs(deviance) + 0.1):
                return min(path[-lag:])[1:]
        deviances.append(deviance)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    model, method = jm.Binomial(), jm.GreedyPairs()
    ys = responses(model, TRUTH, HEART, COUNT)
    batch = jax.jit(jax.vmap(lambda y: jm.fit(model, HEART.replace(y=y), method=method).params))

    def study():
        return (
            jm.simulate(KEY, model, TRUTH, HEART, replications=COUNT, methods=method)
            .fits["GreedyPairs"]
            .params
        )

    some = np.asarray(ys[:LOOPED])
    rivals = {
        "simulate, which also draws": study,
        "jit(vmap(fit))": lambda: batch(ys),
        "NumPy loop": lambda: [by_numpy(y) for y in some],
    }
    timings = race(rivals, 11)
    for timing in timings.values():
        require_equal(timing.result[:LOOPED], timings["NumPy loop"].result, [1.2, 0.008], 1e-3)
    report(
        "GreedyPairs on Cornfield's design",
        timings,
        {name: len(t.result) for name, t in timings.items()},
    )
