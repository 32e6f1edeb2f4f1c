"""Search for the limits of profile-likelihood intervals.

The search is written once, for NumPy and for JAX. A direct call runs it on the host, where each
trial reuses the program of the fit. Under a transformation it is compiled.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.fitting.coordinates import mask_weightless
from jaxmle.fitting.covariances.records import TestStatistics
from jaxmle.fitting.direct import run_padded
from jaxmle.fitting.estimation import Outcome, estimate, fit_traced
from jaxmle.fitting.hypotheses import Constraint
from jaxmle.fitting.padding import pad_rows
from jaxmle.fitting.plan import Inputs, Plan
from jaxmle.fitting.progress import progress_bar
from jaxmle.numerics import tolerances
from jaxmle.numerics.distributions import critical_value
from jaxmle.numerics.implicit import implicit_root, opaque
from jaxmle.numerics.linalg import matmul
from jaxmle.numerics.loop import RUNNING, Status, first_status, is_usable, iterate
from jaxmle.numerics.tolerances import epsilon
from jaxmle.tracing.batching import select
from jaxmle.tracing.modes import Numbers, PyTree, array_module, to_host
from jaxmle.tracing.programs import Compiled

MAX_TRIALS = 100
MAX_LINEARISATIONS = 50

ConstrainedFit = Callable[[Any, Any], tuple[Any, Any, Any]]
"""From a value and a start, to the best parameters given that value, their loss and a status."""


class Maximum(NamedTuple):
    """The maximum, and what a search needs to know of its covariance.

    Attributes:
        loss: From a constrained fit to how far its log-likelihood is below the maximum.
        root_at_limit: From a quantity's slopes to the signed root of twice the loss at its limit.
    """

    params: PyTree
    cov: Any
    is_sound: Any
    loss: Callable[[Outcome], Any]
    root_at_limit: Callable[[Any], Any]


class _Search(NamedTuple):
    """Distances from the estimate, and the signed root of the likelihood ratio at each."""

    trial: Numbers
    last: tuple[Numbers, Numbers]
    inside: Numbers
    outside: Numbers
    anchor: Numbers
    direction: Numbers
    steps: Any
    status: Any


def search(
    fit_at: ConstrainedFit,
    maximum: Maximum,
    sign: Any,
    centre: Any,
    slopes: Any,
    variance: Any,
    bound: Any,
    is_open: Any = False,
    pauses: bool = False,
) -> Any:
    """One limit for a quantity whose estimate is `centre`.

    `slopes` are its own in the parameters. A user's model may fit again beyond a
    parameter's zero, so if `pauses` the search looks just short of that first.
    """
    xp, eps = array_module(maximum.params, sign), epsilon(maximum.params)
    z, covariances = maximum.root_at_limit(slopes), matmul(xp.nan_to_num(maximum.cov), slopes)
    tolerance = tolerances.PROFILE_DISTANCE(maximum.params)
    zero = xp.zeros((), maximum.params.dtype)
    room = xp.abs(bound - centre) * xp.where(is_open, 1 - tolerance, 1 + zero)
    first = xp.where(variance > 0, z * xp.sqrt(variance), xp.minimum(room, 1 + xp.abs(centre)) / 10)
    pause = xp.where((sign * centre < 0) & pauses, 0.999 * xp.abs(centre), xp.inf)

    def limited(trial: np.ndarray, inside: np.ndarray) -> float:
        return xp.minimum(xp.minimum(trial, room), xp.where(inside < pause, pause, xp.inf))

    def iteration(state: _Search) -> _Search:
        trial = state.trial
        start = state.anchor + state.direction * (trial - state.inside)
        value = xp.where((trial < room) | is_open, centre + sign * trial, bound)
        params, loss, ending = fit_at(value, start)
        root = xp.sqrt(2 * xp.maximum(loss, 0.0))
        # Another parameter may run off to infinity, and the likelihood still reach its limit.
        sound = (is_usable(ending) | (ending == int(Status.UNBOUNDED))) & xp.isfinite(root)
        within = sound & (root < z)
        inside, anchor, direction = select(
            within,
            (trial, params, (params - state.anchor) / (trial - state.inside)),
            (state.inside, state.anchor, xp.where(sound, state.direction, 0.0)),
        )
        outside = xp.where(sound & ~within, trial, state.outside)
        # A failed fit may only have started too far away, so come back to it in shorter steps.
        secant = trial + (z - root) * (trial - state.last[0]) / (root - state.last[1])
        ceiling = xp.where(sound, xp.minimum(outside, 4 * trial), trial)
        fallback = xp.where(sound & xp.isinf(outside), ceiling, (inside + ceiling) / 2)
        following = xp.where(sound & (secant > inside) & (secant < ceiling), secant, fallback)
        narrow = outside - inside < 8 * eps * xp.abs(centre)
        status = first_status(
            (sound & ((xp.abs(root - z) < tolerance) | narrow), Status.CONVERGED),
            (within & (trial >= room), Status.BOUNDARY),
            (within & (trial > first / tolerance), Status.UNBOUNDED),
        )
        following = xp.where(status == RUNNING, limited(following, inside), trial)
        last = select(sound, (trial, root), state.last)
        return _Search(following, last, inside, outside, anchor, direction, state.steps + 1, status)

    direction = xp.where(variance > 0, sign * covariances / variance, 0.0)
    stuck = (room == 0) | (variance == 0)
    status = first_status((~maximum.is_sound, Status.NOT_FINITE), (stuck, Status.CONVERGED))
    trial, steps = xp.where(stuck, 0.0, limited(first, zero)), xp.zeros((), np.int32)
    state = _Search(
        trial, (zero, zero), zero, zero + xp.inf, maximum.params, direction, steps, status
    )
    state, _ = iterate(iteration, state, MAX_TRIALS)
    end = xp.where(state.status == int(Status.UNBOUNDED), sign * xp.inf, xp.nan)
    end = xp.where(state.status == int(Status.BOUNDARY), bound, end)
    return xp.where(state.status == int(Status.CONVERGED), centre + sign * state.trial, end)


def _pinned(inputs: Inputs, row: Any, value: Any) -> Inputs:
    """The inputs with one more constraint."""
    xp = array_module(row, value, inputs.constraint)
    matrix, target = inputs.constraint or (row[None][:0], value[None][:0])
    joined = Constraint(xp.concatenate([matrix, row[None]]), xp.append(target, value))
    return inputs._replace(constraint=joined)


def _maximum(plan: Plan, outcome: Outcome, estimate: np.ndarray, level: float) -> Maximum:
    """The maximum, which is sound if `estimate` was there already."""
    covariance, best = plan.covariance, cast(TestStatistics, outcome.estimates.statistics)
    params, cov, *_ = covariance.reported(outcome.estimates)
    xp = array_module(params)
    slack = 1e-2 * xp.sqrt(xp.diagonal(cov)) + 100 * epsilon(params) * xp.abs(params)
    is_sound = is_usable(outcome.status) & ~xp.any(xp.abs(params - estimate) > slack)

    def loss(constrained: Outcome) -> Any:
        return covariance.gain(best, cast(TestStatistics, constrained.estimates.statistics), best)

    def root_at_limit(slopes: np.ndarray) -> Any:
        df = outcome.estimates.df.of(slopes)
        rank = outcome.rank.astype(params.dtype)
        return covariance.profile_root(critical_value(level, df), df, rank)

    params, cov, *_ = outcome.estimates.corrected()
    return Maximum(params, cov, is_sound, loss, root_at_limit)


def _parameter_limit(
    fit: Callable[[Plan, Inputs], Outcome],
    plan: Plan,
    inputs: Inputs,
    maximum: Maximum,
    row: np.ndarray,
    sign: float,
) -> Any:
    """A limit for the parameter that `row` marks."""
    xp = array_module(maximum.params, row)
    lower, upper, is_open = plan.model.predictors.bounds() or (-np.inf, np.inf, False)

    def marked(values: Numbers | float | bool) -> float:
        return xp.sum(xp.where(row > 0, xp.asarray(values, row.dtype), 0.0))

    def fit_at(value: np.ndarray, start: np.ndarray) -> tuple[Any, Any, Any]:
        found = fit(plan, _pinned(inputs._replace(start=xp.nan_to_num(start)), row, value))
        return found.estimates.params, maximum.loss(found), found.status

    bound = xp.where(sign > 0, marked(upper), marked(lower))
    centre, variance = marked(maximum.params), marked(xp.diagonal(maximum.cov))
    is_open_bound, needs_start = marked(is_open) > 0, plan.model.predictors.needs_start
    return search(fit_at, maximum, sign, centre, row, variance, bound, is_open_bound, needs_start)


def _direct_maximum(plan: Plan, inputs: Inputs, level: float) -> tuple[Inputs, Maximum]:
    """The inputs ready for `run_padded`, and the maximum, which should be at `inputs.start`."""
    inputs = pad_rows(plan, inputs._replace(under_null=True))
    with np.errstate(all="ignore"):
        return inputs, _maximum(plan, run_padded(plan, inputs), inputs.start, level)


def direct_limits(plan: Plan, inputs: Inputs, level: float, chosen: Any) -> tuple[np.ndarray, bool]:
    """The chosen lower and upper limits, and whether `inputs.start` is the maximum."""
    inputs, maximum = _direct_maximum(plan, inputs, level)
    limit = functools.partial(_parameter_limit, run_padded, plan, inputs, maximum)
    size, limits = len(maximum.params), []
    with np.errstate(all="ignore"), progress_bar(2 * size, None, "limits") as bar:
        for sign, row in itertools.product((-1.0, 1.0), np.eye(size)):
            limits.append(limit(row, sign) if np.any(row * chosen) else np.nan)
            bar.update()
    return np.reshape(limits, (2, size)), bool(maximum.is_sound)


def function_limits(
    plan: Plan, inputs: Inputs, level: float, linearised: Callable[[Any], tuple[Any, Any]]
) -> tuple[list[float], float | None]:
    """The limits for a function of the parameters, which `linearised` gives with its gradient.

    Also a value outside them that is not rejected either, if the confidence set is two rays.
    """
    inputs, maximum = _direct_maximum(plan, inputs, level)
    centre, slopes = to_host(linearised(maximum.params))
    variance, z = slopes @ np.nan_to_num(maximum.cov) @ slopes, maximum.root_at_limit(slopes)

    def fit_at(value: np.ndarray, start: np.ndarray) -> tuple[Any, Any, Any]:
        """Hold the function's tangent at the value, until the fit stays where that was taken."""
        params, loss = np.nan_to_num(start), np.nan
        for _ in range(MAX_LINEARISATIONS):
            now, row = to_host(linearised(params))
            if not np.isfinite([now, *row]).all():
                break
            found = run_padded(
                plan, _pinned(inputs._replace(start=params), row, value - now + row @ params)
            )
            is_still = (
                abs(maximum.loss(found) - loss) < 1e-10 and abs(now - value) < 1e-7 * variance**0.5
            )
            params, loss = found.estimates.params, maximum.loss(found)
            if is_still or not is_usable(found.status):
                return params, loss, found.status if is_still else int(Status.SINGULAR)
        return params, np.nan, int(Status.MAX_STEPS)

    with np.errstate(all="ignore"):
        limits = [
            search(fit_at, maximum, s, centre, slopes, variance, s * np.inf) for s in (-1.0, 1.0)
        ]
        if np.isfinite(limits).all():
            return limits, None
        # Beyond a pole, such as a ratio's, the function comes back from the other infinity.
        for params in _points_around(maximum, z):
            value = to_host(linearised(params))[0]
            is_outside = value < limits[0] or value > limits[1]
            if is_outside and fit_at(value, params)[1] < z**2 / 2 - 1e-3:
                return limits, float(value)
    return limits, None


def _points_around(maximum: Maximum, z: float) -> Iterator[np.ndarray]:
    """Points along each parameter's profile under the normal approximation, from the outside in."""
    cov = np.nan_to_num(maximum.cov)
    directions = [row / row[i] ** 0.5 for i, row in enumerate(cov) if row[i] > 0]
    for distance, direction in itertools.product([0.99, -0.99, 0.8, -0.8], directions):
        yield maximum.params + distance * z * direction


def _each_limit(function: Any, like: Array, *more: Array) -> Array:
    """`function(row, sign, *more)` for each parameter and side, as a batch."""
    rows = jnp.tile(jnp.eye(len(like), dtype=like.dtype), (2, 1))
    signs = jnp.repeat(jnp.array([-1, 1], like.dtype), len(like))
    limits = jax.vmap(function)(rows, signs, *(values.ravel() for values in more))
    return limits.reshape(2, -1)


@Compiled
def traced_limits(static: tuple[Plan, float], inputs: Inputs) -> Array:
    """The limits, with the derivatives that keep the likelihood ratio at its critical value."""
    plan, level = static
    start = jax.lax.stop_gradient(inputs.start)
    nothing = Constraint(jnp.zeros_like(start)[None], jnp.zeros_like(start[:1]))
    inputs = mask_weightless(plan, inputs)._replace(
        start=start, constraint=inputs.constraint or nothing, under_null=jnp.array(True)
    )
    maximum = _maximum(plan, fit_traced(plan, inputs), start, level)
    limit = functools.partial(_parameter_limit, estimate, plan, inputs, maximum)
    limits = opaque(lambda: _each_limit(limit, start))
    bounds = [jnp.asarray(side, start.dtype) for side in (plan.model.predictors.bounds() or ())[:2]]

    def implicit_estimate(row: Array, sign: Array, limit: Array) -> Array:
        def drop(value: Array) -> Array:
            pinned = fit_traced(plan, _pinned(inputs, row, value[0]))
            return maximum.loss(pinned)[None]

        moved = implicit_root(drop, lambda value: -1 / jax.jacfwd(drop)(value), limit[None])[0]
        at_bound = jnp.any(
            jnp.array([jnp.any((row > 0) & (side == limit)) for side in bounds], bool)
        )
        return jnp.where(jnp.isfinite(limit) & ~at_bound, moved, limit)

    return _each_limit(implicit_estimate, start, limits)
