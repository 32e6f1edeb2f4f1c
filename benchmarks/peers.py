"""Other ways to fit a batch of logit models. Each gives estimates and standard errors."""

import jax
import jax.numpy as jnp
import numba
import numpy as np
import optimistix
import statsmodels.api as sm

from benchmarks import plain
from benchmarks.timing import race


def statsmodels(ys, X, trials):
    def fit(y):
        if np.ndim(trials) == 0:
            result = sm.Logit(y, X, check_rank=False).fit(disp=0)
        else:
            result = sm.GLM(np.column_stack([y, trials - y]), X, sm.families.Binomial()).fit(
                tol=1e-12
            )
        return result.params, result.bse

    return np.transpose([fit(y) for y in ys], (1, 0, 2))


def with_optimistix(y, X, trials):
    loglik = plain.logit_loglik(y, X, trials)
    solver, start = optimistix.Newton(rtol=1e-7, atol=1e-7), jnp.zeros(X.shape[1])
    root = optimistix.root_find(lambda b, _: jax.grad(loglik)(b), solver, start, throw=False)
    return plain.with_errors(loglik, root.value)


def time_glmax(ys, X):
    """Call this in a process of its own, since importing glmax changes JAX's settings."""
    import glmax

    def fit(y):
        fitted = glmax.fit(glmax.Binomial(), jnp.asarray(X), y, fitter=glmax.IRLSFitter(tol=1e-9))
        return fitted.params.beta, glmax.infer(fitted).se

    batch, ys = jax.jit(jax.vmap(fit)), jnp.asarray(ys)
    timing = race({"glmax": lambda: batch(ys)}, 3)["glmax"]
    return timing._replace(result=np.array(timing.result))


@numba.njit(fastmath=True)
def invert_in_place(matrix):
    """The sweep operator, which needs no pivoting for a positive definite matrix."""
    size = len(matrix)
    for k in range(size):
        pivot, matrix[k, k] = matrix[k, k], 1.0
        for j in range(size):
            matrix[k, j] /= pivot
        for i in range(size):
            if i != k:
                multiple, matrix[i, k] = matrix[i, k], 0.0
                for j in range(size):
                    matrix[i, j] -= multiple * matrix[k, j]


@numba.njit(fastmath=True)
def logit_in_place(y, X, trials, params, stderr):
    """Newton's method from zeros, by hand."""
    rows, size = X.shape
    gradient, matrix = np.empty(size), np.empty((size, size))
    for _ in range(50):
        gradient[:], matrix[:] = 0.0, 0.0
        for row in range(rows):
            eta = 0.0
            for i in range(size):
                eta += X[row, i] * params[i]
            p = 1 / (1 + np.exp(-eta))
            residual, weight = y[row] - trials[row] * p, trials[row] * p * (1 - p)
            for i in range(size):
                gradient[i] += residual * X[row, i]
                for j in range(i + 1):
                    matrix[i, j] += weight * X[row, i] * X[row, j]
        for i in range(size):
            for j in range(i):
                matrix[j, i] = matrix[i, j]
        invert_in_place(matrix)
        decrement = 0.0
        for i in range(size):
            for j in range(size):
                params[i] += matrix[i, j] * gradient[j]
                decrement += gradient[i] * matrix[i, j] * gradient[j]
        if decrement < 2e-14:
            break
    for i in range(size):
        stderr[i] = np.sqrt(matrix[i, i])


@numba.njit(parallel=True)
def with_numba(ys, X, trials):
    results = np.zeros((2, len(ys), X.shape[1]))
    for fit in numba.prange(len(ys)):
        logit_in_place(ys[fit], X, trials, results[0, fit], results[1, fit])
    return results
