"""Climb from several starts at once, and keep the best maximum."""

import functools
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.mixed.covariances import term_places
from jaxmle.numerics.loop import is_usable
from jaxmle.solvers.method import Method
from jaxmle.solvers.objective import Point
from jaxmle.solvers.problem import Problem
from jaxmle.solvers.solution import Budget, Solution
from jaxmle.spec.data import row_weights
from jaxmle.spec.domains import Real

SEED = 1979
CANDIDATES = 40
"""Each start is the best of this many random points, which keeps them apart and yet plausible."""
DISTINCT = 1e-4
"""Two maxima differ if their log-likelihoods do by this much."""


def _data_columns(problem: Problem) -> Array:
    """The response and the columns that the family reads, whose values suggest a constant's."""
    data, model = problem.data, problem.model
    columns = [data.y, data.named, None if model.predictors.blocks else data.X]
    leaves, rows = jax.tree.leaves(columns), len(data.y)
    return jnp.hstack([jnp.reshape(leaf, (rows, -1)).astype(data.y.dtype) for leaf in leaves])


def _candidate(problem: Problem, centre: Array, key: Array) -> Array:
    """Each coordinate stays, moves on its own scale, or takes a value or a spread of the data."""
    predictors, size, dtype = problem.model.predictors, len(centre), centre.dtype
    keys, columns = jax.random.split(key, 5), _data_columns(problem)
    shares = row_weights(problem.data) / jnp.sum(row_weights(problem.data))
    rows = jax.random.choice(keys[0], len(columns), (2, size), p=shares)
    first, second = columns[rows, jax.random.randint(keys[1], (1, size), 0, columns.shape[1])]
    noise, other = jax.random.normal(keys[2], (2, size), dtype)
    way = jax.random.randint(keys[3], (size,), 0, 4)
    near = jnp.where(centre == 0, noise, centre * jnp.exp(noise) * jnp.where(other < -1, -1, 1))
    choices = [centre, near, first, (first - second) * jnp.exp(noise / 2)]

    is_coefficient = np.arange(size) < predictors.coefficients
    if predictors.designs:  # an orthonormal design's coefficients are in the predictor's units
        has_units = predictors.blocks[0].domain == Real() and not problem.model.categories
        y = columns[:, 0]
        unit = jnp.abs(y[rows[0]] - y[rows[1]]) if has_units else 1.0
        moved = centre + noise * unit
        choices[1:] = [jnp.where(is_coefficient, moved, choice) for choice in choices[1:]]
    found = jnp.choose(way, choices, mode="clip")

    if (bounds := problem.bounds) is not None:
        lower, upper = bounds.lower, bounds.upper
        found = jnp.where(
            found < lower, 2 * lower - found, jnp.where(found > upper, 2 * upper - found, found)
        )
        anywhere = lower + (upper - lower) * jax.random.uniform(keys[4], (size,), dtype)
        found = jnp.where(jnp.isfinite(upper - lower) & (way > 0), anywhere, found)
    # Cut points have an order, and a random term's parameters have starts of their own.
    is_kept = np.zeros(size, bool)
    for place in [*predictors.cut_points(), *term_places(problem.model)]:
        is_kept[place] = True
    return jnp.where(is_kept | ~problem.movable(centre), centre, found)


def from_several_starts(
    method: Method, problem: Problem, centre: Array, budget: Budget, count: int
) -> tuple[Solution, Array]:
    """The best solution that converged, or else that from the centre; and the number of maxima."""

    def value(x: Array) -> Array:
        return jnp.nan_to_num(problem.value(x), nan=-jnp.inf, posinf=-jnp.inf, neginf=-jnp.inf)

    def screened(key: Array) -> Array:
        points = jax.vmap(functools.partial(_candidate, problem, centre))(
            jax.random.split(key, CANDIDATES)
        )
        is_new = jnp.any(points != centre[None], axis=1)
        return points[jnp.argmax(jnp.where(is_new, jax.lax.map(value, points), -jnp.inf))]

    keys = jax.random.split(jax.random.key(SEED, impl="threefry2x32"), count - 1)
    starts = jnp.vstack([centre, jax.lax.map(screened, keys)])
    found = jax.vmap(lambda start: method.solve(problem, start, budget))(starts)
    values = jnp.where(is_usable(found.status), cast(Point, found.point).value, -jnp.inf)
    # The first within rounding of the best wins, so that a sound start keeps its labelling.
    best = jnp.argmax(values >= jnp.max(values) - 1e-7)
    ordered = jnp.sort(values)
    is_top = jnp.append(jnp.diff(ordered) > DISTINCT, True) & (ordered > -jnp.inf)
    return jax.tree.map(lambda part: part[best], found), jnp.sum(is_top, dtype=jnp.int32)
