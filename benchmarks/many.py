"""`fit_many`, with its compilation counted, against a statsmodels loop and Numba."""

import math
import time
import warnings

import jax.numpy as jnp
import numba
import numpy as np
import statsmodels.api as sm

import jaxmle as jm
from benchmarks import peers
from benchmarks.problems import with_intercept
from benchmarks.timing import peak_megabytes, race, report, require_equal

LOOPED = 300


def report_cold(title, timings, counts):
    """Warm times, and then whole times for all the fits, with a loop's scaled up from its share."""
    report(title, timings, counts)
    total = next(iter(counts.values()))
    cold = {
        k: t.first if counts[k] == total else t.warm * total / counts[k] for k, t in timings.items()
    }
    ratios = (
        f"{name} {seconds:.3g} s ({seconds / cold['jaxmle']:.2f}x)"
        for name, seconds in cold.items()
    )
    print("  with compilation:", ", ".join(ratios))


@numba.njit(fastmath=True)
def _psi(x):
    """The digamma and trigamma functions."""
    first = second = 0.0
    while x < 8:
        first, second, x = first - 1 / x, second + 1 / x**2, x + 1
    u = 1 / x**2
    first += math.log(x) - 0.5 / x - u * (1 / 12 - u * (1 / 120 - u * (1 / 252 - u / 240)))
    return first, second + 1 / x + u / 2 + u / x * (1 / 6 - u * (1 / 30 - u * (1 / 42 - u / 30)))


@numba.njit(fastmath=True, error_model="numpy")
def _negative_binomial(ys, X):
    """Newton's method in the coefficients and the log of the size, with its steps held to 1."""
    rows, p = X.shape
    params, gradient, matrix = np.zeros(p + 1), np.empty(p + 1), np.empty((p + 1, p + 1))
    mean, decrement = ys.mean(), 1e9
    params[0], params[p] = math.log(mean), math.log(mean**2 / max(ys.var() - mean, 0.01))
    for _ in range(50):
        gradient.fill(0.0)
        matrix.fill(0.0)
        size = math.exp(params[p])
        base, base_slope = _psi(size)
        for row in range(rows):
            eta, y = 0.0, ys[row]
            for i in range(p):
                eta += X[row, i] * params[i]
            mu = math.exp(eta)
            share, (psi, slope) = size / (size + mu), _psi(y + size)
            score = size * (psi - base + math.log(share)) + share * (mu - y)
            gradient[p] += score
            matrix[p, p] -= (
                score + size**2 * (slope - base_slope) + share * mu - share**2 * (mu - y)
            )
            for i in range(p):
                gradient[i] += share * (y - mu) * X[row, i]
                matrix[i, p] -= share * (1 - share) * (y - mu) * X[row, i]
                for j in range(p):
                    matrix[i, j] += share * (1 - share) * (y + size) * X[row, i] * X[row, j]
        matrix[p, p] = abs(matrix[p, p])
        for i in range(p):  # far from the optimum, the cross terms make it indefinite
            matrix[i, p] = matrix[p, i] = matrix[i, p] if decrement < 1 else 0.0
        peers.invert_in_place(matrix)
        step = (matrix * gradient).sum(axis=1)
        params += step / max(1.0, np.abs(step).max())
        decrement = abs((step * gradient).sum())
        if decrement < 2e-14:
            break
    params[p] = math.exp(-params[p])
    return params


@numba.njit(parallel=True)
def negative_binomials(ys, X):
    results = np.zeros((len(ys), X.shape[1] + 1))
    for fit in numba.prange(len(ys)):
        results[fit] = _negative_binomial(ys[fit], X)
    return results


def genes(count=30_000):
    rng = np.random.default_rng(0)
    X = with_intercept(np.arange(100) % 2, rng.normal(size=100))
    means = np.exp(
        np.column_stack([rng.uniform(2, 6, count), rng.normal(0, 0.3, (count, 2))]) @ X.T
    )
    size = 1 / rng.uniform(0.2, 1, (count, 1))
    ys = rng.negative_binomial(size, size / (size + means)).astype(float)

    def loop():
        with warnings.catch_warnings(action="ignore"):
            fits = [
                sm.NegativeBinomial(y, X).fit(disp=0, gtol=1e-8, maxiter=200) for y in ys[:LOOPED]
            ]
        return np.array([fit.params for fit in fits])

    timings = race(
        {"jaxmle": lambda: jm.fit_many(jm.NegativeBinomial(), lambda y: jm.Data(y, X), ys).fits}, 3
    )
    timings |= race({"statsmodels loop": loop}, 1) | race(
        {"Numba": lambda: negative_binomials(ys, X)}, 3
    )
    fits = timings["jaxmle"].result
    for name in ("statsmodels loop", "Numba"):
        theirs = timings[name].result
        require_equal(fits.params[: len(theirs)], theirs, fits.stderr[: len(theirs)], 1e-4)
    counts = {"jaxmle": count, "statsmodels loop": LOOPED, "Numba": count}
    report_cold("Negative binomial fits of 100 rows by 3 columns", timings, counts)


@numba.njit(parallel=True)
def logits(y, X, genotypes):
    results = np.zeros((len(genotypes), 2, X.shape[1] + 1))
    for fit in numba.prange(len(genotypes)):
        own = np.column_stack((X, genotypes[fit].astype(np.float64)))
        peers.logit_in_place(y, own, np.ones(len(y)), results[fit, 0], results[fit, 1])
    return results


def variants(count=100_000, rows=2000):
    rng = np.random.default_rng(0)
    X = with_intercept(*rng.normal(size=(3, rows)))
    y = (rng.random(rows) < 1 / (1 + np.exp(-X @ [-0.5, 0.5, -0.3, 0.1]))).astype(float)
    genotypes = rng.integers(0, 3, (count, rows), np.int8)

    def ours(genotypes=genotypes):
        return jm.fit_many(
            jm.Binomial(), lambda g: jm.Data(y, jnp.column_stack([X, g])), genotypes
        ).fits

    start = time.perf_counter()
    ours(genotypes[: count // 10])
    compiling, tenth = time.perf_counter() - start, peak_megabytes()
    warm = race({"tenth": lambda: ours(genotypes[: count // 10])}, 1)["tenth"].warm
    own = race({"jaxmle": ours}, 1)["jaxmle"]
    timings, whole = {"jaxmle": own._replace(first=own.warm + compiling - warm)}, peak_megabytes()
    designs = [np.column_stack([X, g]) for g in genotypes[:LOOPED]]
    timings |= race(
        {
            "statsmodels loop": lambda: np.array(
                [peers.statsmodels([y], X, 1)[0, 0] for X in designs]
            )
        },
        1,
    )
    timings |= race({"Numba": lambda: logits(y, X, genotypes)[:, 0]}, 1)
    for name in ("statsmodels loop", "Numba"):
        theirs = timings[name].result
        require_equal(own.result.params[: len(theirs)], theirs, own.result.stderr[: len(theirs)])
    counts = {"jaxmle": count, "statsmodels loop": LOOPED, "Numba": count}
    report_cold("Logit fits of 2,000 rows by 5 columns, of which one changes", timings, counts)
    print(f"  peak memory: {tenth:.0f} MB after a tenth of the fits, {whole:.0f} MB after all")


if __name__ == "__main__":
    genes()
    variants()
