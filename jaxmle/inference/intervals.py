"""Wald and profile-likelihood intervals."""

import dataclasses
import functools
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.compiling.batching import select
from jaxmle.compiling.modes import is_direct, precision, to_host
from jaxmle.compiling.programs import Compiled, quickly_compiled
from jaxmle.fitting.diagnosis import warn
from jaxmle.fitting.direct import staged
from jaxmle.fitting.penalty import Firth, Penalty
from jaxmle.fitting.plan import Constraint, Inputs, Plan, make_plan
from jaxmle.fitting.program import counted, estimate, fit_traced, pose
from jaxmle.fitting.result import Fit
from jaxmle.models.checks import require_valid
from jaxmle.models.custom import FreeForm
from jaxmle.models.data import Data
from jaxmle.models.model import Model
from jaxmle.numerics.implicit import implicit_root, opaque
from jaxmle.numerics.linalg import diagonal, epsilon
from jaxmle.numerics.loop import RUNNING, Status, code, first_status, is_usable, iterate

MAX_TRIALS = 100


class Interval(NamedTuple):
    """Lower and upper limits, each shaped like the parameters."""

    lower: Any
    upper: Any


def require_level(level: float) -> float:
    """A confidence level, once it is known to be one."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, as 0.95 does, but is {level}")
    return float(level)


def critical_value(level: float) -> float:
    """The z of a two-sided normal interval."""
    return -NormalDist().inv_cdf((1 - require_level(level)) / 2)


def confint(
    model: Model,
    data: Data,
    fit: Fit,
    level: float = 0.95,
    kind: str = "wald",
    *,
    constraint: Any = None,
    penalty: Penalty | None = None,
) -> Interval:
    """Confidence intervals: "wald" from the standard errors, or by "profile" likelihood.

    A profile limit is where the likelihood-ratio test of that parameter just rejects. It stops at
    a bound, is infinite if the test never rejects, and is NaN if it cannot be found. It takes no
    account of a sandwich covariance. Give any `constraint` or `penalty` with which `fit` was made.

    >>> import jaxmle as jm
    >>> model, data = jm.Binomial(), jm.Data([3], trials=[10])
    >>> np.round(confint(model, data, jm.fit(model, data), kind="profile"), 4).ravel()
    array([-2.382 ,  0.4328])
    """
    z = critical_value(level)
    if kind == "wald":
        return Interval(
            *(jax.tree.map(lambda p, e, s=s: p + s * e, fit.params, fit.stderr) for s in (-z, z))
        )
    if kind != "profile":
        raise ValueError(f'kind must be "wald" or "profile", not {kind!r}')
    penalty = Firth() if penalty is None and fit._firth else penalty
    with precision():
        plan, inputs = make_plan(
            model, data, start=fit.params, constraint=constraint, penalty=penalty
        )
        if not is_direct():
            return Interval(*map(plan.layout.unflatten, _profile_traced(plan, inputs, z)))
        require_valid(model, inputs.data)
        limits, is_maximum = to_host(_profile(plan, staged(plan, inputs), z))
    if fit.converged and not is_maximum:
        raise ValueError(
            "a profile interval needs the maximum-likelihood fit of these data; "
            "if it had a constraint or a penalty, pass that too"
        )
    if np.isnan(limits).any():
        warn("some profile limits are NaN, because a fit that they need has no usable optimum.")
    return Interval(*to_host([plan.layout.unflatten(side) for side in limits]))


def _pinned(inputs: Inputs, row: Array, value: Array) -> Inputs:
    """The inputs with one more constraint."""
    matrix, target = inputs.constraint or (row[None][:0], value[None][:0])
    return inputs._replace(
        constraint=Constraint(jnp.concatenate([matrix, row[None]]), jnp.append(target, value))
    )


def _height(plan: Plan, inputs: Inputs, params: Array) -> Array:
    """What the fit maximises."""
    problem, _ = pose(plan, inputs._replace(constraint=None))
    return problem.value(problem.locate(params))


class _Search(NamedTuple):
    """Distances from the estimate, and the signed root of the likelihood ratio at each."""

    trial: Array
    last: tuple[Array, Array]
    inside: Array
    outside: Array
    anchor: Array
    heading: Array
    steps: Array
    status: Array


def _limits(plan: Plan, inputs: Inputs, z: Array) -> tuple[Array, Array]:
    """The lower and upper limits, and whether `inputs.start` is the maximum."""
    top = estimate(dataclasses.replace(plan, cov="observed"), inputs)
    best, dtype = top.params, top.params.dtype
    peak, tolerance = _height(plan, inputs, best), epsilon(best) ** 0.45
    is_maximum = is_usable(top.status) & (
        peak - _height(plan, inputs, inputs.start) < 1e-4 + 100 * epsilon(best) * jnp.abs(peak)
    )
    bounds = plan.model.bounds(plan.layout) or (-np.inf, np.inf)
    lower, upper = (jnp.broadcast_to(jnp.asarray(bound, dtype), best.shape) for bound in bounds)
    cov = jnp.nan_to_num(top.cov)

    def limit(row: Array, sign: Array) -> Array:
        centre = jnp.vdot(row, best)
        variance = jnp.sum(jnp.where(row > 0, diagonal(top.cov), 0.0))
        bound = jnp.sum(jnp.where(row > 0, jnp.where(sign > 0, upper, lower), 0.0))
        room = jnp.abs(bound - centre)
        first = jnp.where(
            variance > 0, z * jnp.sqrt(variance), jnp.minimum(room, 1 + jnp.abs(centre)) / 10
        )

        # A user's model may fit again beyond a parameter's zero, so look just short of it first.
        crosses = (sign * centre < 0) & isinstance(plan.model, FreeForm)
        pause = jnp.where(crosses, 0.999 * jnp.abs(centre), jnp.inf)

        def limited(trial: Array, inside: Array) -> Array:
            return jnp.minimum(jnp.minimum(trial, room), jnp.where(inside < pause, pause, jnp.inf))

        def turn(state: _Search) -> _Search:
            trial = state.trial
            start = state.anchor + state.heading * (trial - state.inside)
            value = jnp.where(trial < room, centre + sign * trial, bound)
            found = estimate(plan, _pinned(inputs._replace(start=start), row, value))
            root = jnp.sqrt(2 * jnp.maximum(peak - _height(plan, inputs, found.params), 0.0))
            # Another parameter may run off to infinity, and the likelihood still reach its limit.
            sound = (
                is_usable(found.status) | (found.status == int(Status.UNBOUNDED))
            ) & jnp.isfinite(root)
            within = sound & (root < z)
            inside, anchor, heading = select(
                within,
                (trial, found.params, (found.params - state.anchor) / (trial - state.inside)),
                (state.inside, state.anchor, state.heading * jnp.where(sound, 1.0, 0.0)),
            )
            outside = jnp.where(sound & ~within, trial, state.outside)
            # A failed fit may only have started too far away, so come back to it in shorter steps.
            secant = trial + (z - root) * (trial - state.last[0]) / (root - state.last[1])
            ceiling = jnp.where(sound, jnp.minimum(outside, 4 * trial), trial)
            spare = jnp.where(sound & jnp.isinf(outside), ceiling, (inside + ceiling) / 2)
            following = jnp.where(sound & (secant > inside) & (secant < ceiling), secant, spare)
            narrow = outside - inside < 8 * epsilon(best) * jnp.abs(centre)
            status = first_status(
                (sound & ((jnp.abs(root - z) < tolerance) | narrow), Status.CONVERGED),
                (within & (trial >= room), Status.BOUNDARY),
                (within & (trial > first / tolerance), Status.UNBOUNDED),
            )
            following = jnp.where(status == RUNNING, limited(following, inside), trial)
            last = select(sound, (trial, root), state.last)
            return _Search(
                following, last, inside, outside, anchor, heading, state.steps + 1, status
            )

        zero = jnp.zeros((), dtype)
        heading = jnp.where(
            variance > 0, sign * jnp.sum(cov * row[None, :], axis=1) / variance, 0.0
        )
        stuck = (room == 0) | (variance == 0)
        status = first_status((~is_maximum, Status.NOT_FINITE), (stuck, Status.CONVERGED))
        trial = jnp.where(stuck, 0.0, limited(first, zero))
        state = _Search(trial, (zero, zero), zero, zero + jnp.inf, best, heading, code(0), status)
        state, _ = iterate(turn, state, MAX_TRIALS)
        end = jnp.where(state.status == int(Status.UNBOUNDED), sign * jnp.inf, jnp.nan)
        end = jnp.where(state.status == int(Status.BOUNDARY), bound, end)
        return jnp.where(state.status == int(Status.CONVERGED), centre + sign * state.trial, end)

    return _each_limit(limit, best), is_maximum


def _each_limit(function: Any, like: Array, *more: Array) -> Array:
    """`function(row, sign, *more)` for each parameter and side, as a batch."""
    rows = jnp.tile(jnp.eye(len(like), dtype=like.dtype), (2, 1))
    signs = jnp.repeat(jnp.array([-1, 1], like.dtype), len(like))
    limits = jax.vmap(function)(rows, signs, *(values.ravel() for values in more))
    return limits.reshape(2, -1)


_profile = quickly_compiled(_limits)


@Compiled
def _profile_traced(plan: Plan, inputs: Inputs, z: Array) -> Array:
    """The limits, with the derivatives that keep the likelihood ratio at its critical value."""
    inputs = counted(inputs)._replace(start=jax.lax.stop_gradient(inputs.start))
    limits = opaque(lambda: _limits(plan, inputs, z.astype(inputs.start.dtype))[0])

    def height(inputs: Inputs) -> Array:
        flat = plan.layout.flatten(fit_traced(plan, inputs).params, limits.dtype)
        return _height(plan, inputs, flat)

    peak = height(inputs)

    def restate(row: Array, sign: Array, limit: Array) -> Array:
        def drop(value: Array) -> Array:
            return (peak - height(_pinned(inputs, row, value[0])))[None]

        moved = implicit_root(drop, lambda value: -1 / jax.jacfwd(drop)(value), limit[None])[0]
        return jnp.where(_is_free(plan, row, limit), moved, limit)

    return _each_limit(restate, inputs.start, limits)


def _is_free(plan: Plan, row: Array, limit: Array) -> Array:
    bounds = plan.model.bounds(plan.layout) or ()
    at_bounds = [
        jnp.any((row > 0) & (jnp.asarray(bound, limit.dtype) == limit)) for bound in bounds
    ]
    return jnp.isfinite(limit) & ~functools.reduce(jnp.logical_or, at_bounds, jnp.array(False))
