"""Plain JAX: what a user would write by hand, with `jax.hessian` and `jnp.linalg.solve`."""

import jax
import jax.numpy as jnp
import numpy as np


def newton(loglik, start):
    """Unguarded Newton steps, to the same decrement as jaxmle's."""

    def step(state):
        params, _, count = state
        gradient = jax.grad(loglik)(params)
        change = jnp.linalg.solve(-jax.hessian(loglik)(params), gradient)
        return params + change, gradient @ change, count + 1

    def unfinished(state):
        return (state[1] > 2e-14) & (state[2] < 50)

    return jax.lax.while_loop(unfinished, step, (start, jnp.inf, 0))[0]


def with_errors(loglik, params):
    return params, jnp.sqrt(jnp.diag(jnp.linalg.inv(-jax.hessian(loglik)(params))))


def logit_loglik(y, X, trials):
    return lambda b: jnp.sum(y * (X @ b) - trials * jax.nn.softplus(X @ b))


def logit(y, X, trials):
    loglik = logit_loglik(y, X, trials)
    return with_errors(loglik, newton(loglik, jnp.zeros(X.shape[1])))


def poisson(y, X):
    def loglik(b):
        return jnp.sum(y * (X @ b) - jnp.exp(X @ b))

    return with_errors(loglik, newton(loglik, jnp.zeros(X.shape[1])))


def donner(y, X):
    """The estimate, its standard errors and the log-likelihood."""

    def loglik(params):
        p, rho = jax.nn.sigmoid(X @ params[:-1]), params[-1]
        q = 1 - p
        one, both = 2 * p * q * (1 - rho), p * (p + rho * q)
        return jnp.sum(jnp.log(jnp.where(y == 0, q * (q + rho * p), jnp.where(y == 1, one, both))))

    params = newton(loglik, jnp.zeros(X.shape[1] + 1).at[-1].set(0.5))
    return *with_errors(loglik, params), loglik(params)


def best_pair(y, z, trials):
    """PGSC: of the lines through two groups' logits, the one with the least sum of |y - n p|."""
    first, second = np.triu_indices(len(y), 1)
    logits = jnp.log(y / (trials - y))
    slopes = (logits[second] - logits[first]) / (z[second] - z[first])
    intercepts = logits[first] - slopes * z[first]
    fitted = trials * jax.nn.sigmoid(intercepts[:, None] + slopes[:, None] * z)
    is_usable = jnp.isfinite(logits[first] + logits[second])
    best = jnp.argmin(jnp.where(is_usable, jnp.abs(y - fitted).sum(axis=1), jnp.inf))
    return jnp.array([intercepts[best], slopes[best]])


def poisson_slopes(ys, X, start):
    """Laplace's approximation, for groups that share X and have an effect on each column.

    The parameters are the two coefficients, and the lower Cholesky factor of the covariance.
    """

    def of_group(params, y):
        A = X @ jnp.array([[params[2], 0], [params[3], params[4]]])

        def curvature(u):
            return jnp.eye(2) + A.T @ (A * jnp.exp(X @ params[:2] + A @ u)[:, None])

        def step(_, u):
            score = A.T @ (y - jnp.exp(X @ params[:2] + A @ u)) - u
            return u + jnp.linalg.solve(curvature(u), score)

        u = jax.lax.stop_gradient(jax.lax.fori_loop(0, 12, step, jnp.zeros(2)))
        u = step(1, step(0, u))  # two more steps carry the mode's derivatives
        eta = X @ params[:2] + A @ u
        return y @ eta - jnp.exp(eta).sum() - (u @ u + jnp.linalg.slogdet(curvature(u))[1]) / 2

    def loglik(params):
        return jax.vmap(of_group, (None, 0))(params, ys).sum()

    return with_errors(loglik, newton(loglik, start))
