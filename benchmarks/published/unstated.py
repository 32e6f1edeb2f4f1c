"""Wang's estimators with the habits that the thesis does not state, as its tables imply them.

Each function takes one data set and returns the estimate. docs/published-simulations.md gives the
evidence. jaxmle's own methods keep none of these habits.
"""

import jax
import jax.numpy as jnp

import jaxmle as jm
from jaxmle.estimators.linear_probit import solve_with

LOGIT, PROBIT = jm.Binomial(), jm.Binomial("probit")
STEPS, KEPT = 24, 7


def best_of_the_last_seven(criterion, data):
    """Method 1 until the coefficients move by under 1e-8, then the best of its last iterates."""

    def step(params, _):
        method = jm.GreedyPairs(criterion)
        params = jm.fit(LOGIT, data, method=method, start=params, max_steps=1).params
        return params, (params, jm.criterion(LOGIT, params, data, criterion))

    path, scores = jax.lax.scan(step, jnp.zeros(2), length=STEPS)[1]
    settled = jnp.abs(jnp.diff(path, axis=0)).sum(axis=1) < 1e-8
    last, steps = jnp.where(settled.any(), settled.argmax() + 1, STEPS - 1), jnp.arange(STEPS)
    return path[jnp.where((steps > last - KEPT) & (steps <= last), scores, jnp.inf).argmin()]


def zeros_at_probit_minus_three(method, data):
    """The linear probit, with the observed probit of a group at 0 taken as -3."""
    raised = jnp.where(data.y == 0, data.trials * jax.scipy.special.ndtr(-3.0), data.y)
    return solve_with(jm.probit_lines(data.replace(y=raised), method), data)


def zeros_as_one_half(method, data):
    """Any probit estimate, with each count of 0 replaced by one half."""
    return jm.fit(PROBIT, data.replace(y=jnp.where(data.y == 0, 0.5, data.y)), method=method).params
