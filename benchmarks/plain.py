"""Plain JAX: what a user would write by hand, with `jax.hessian` and `jnp.linalg.solve`."""

import jax
import jax.numpy as jnp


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
