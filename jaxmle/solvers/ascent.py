"""The driver of every maximiser: safeguard the steps, and decide when to stop."""

from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmle.likelihood.derivatives import Kind
from jaxmle.numerics import tolerances
from jaxmle.numerics.implicit import implicit_root
from jaxmle.numerics.linalg import apply, diagonal
from jaxmle.numerics.logs import is_log_zero
from jaxmle.numerics.loop import RUNNING, Status, code, first_status, is_usable, iterate
from jaxmle.solvers.convergence import (
    LONG_DIVERGENCE,
    check_convergence,
    diverges,
    improves,
    is_at_open_bound,
    is_quadratic,
    lost_in_rounding,
    ridge_check,
)
from jaxmle.solvers.method import Method
from jaxmle.solvers.objective import Objective, Point
from jaxmle.solvers.problem import Problem
from jaxmle.solvers.solution import Budget, Solution
from jaxmle.tracing.batching import batched_like, select, varying
from jaxmle.tracing.modes import PyTree

MAX_REJECTIONS = 60


class Maximiser(Method):
    """A step method. A subclass says where to go next, and the driver does the rest."""

    curvature: ClassVar[Kind] = "observed"
    """The information with which each point is examined."""

    takes_newton_steps: ClassVar[bool] = False
    """Whether steps are long enough to reveal an optimum at infinity, and to finish on."""

    sufficient_gain: ClassVar[float] = 0.0
    """The share of its first-order gain that a step must achieve."""

    has_tests = True
    safeguard: bool = True

    @property
    def pads(self) -> bool:
        return True

    def init(self, problem: Any, x: Array) -> PyTree:
        """The method's memory before its first step."""
        return ()

    def propose(
        self, problem: Any, point: Point, memory: PyTree, accepted: Array
    ) -> tuple[Array, PyTree]:
        """A step from the point. If the last was not `accepted`, the driver shortens this one."""
        raise NotImplementedError

    def shorten(self, length: Array) -> Array:
        """The share of the proposed step to try after a rejection."""
        return length / 2

    def solve(self, problem: Problem, start: Array | None, budget: Budget) -> Solution:
        if start is None:
            start = problem.default_start()
        if problem.model.is_integral:
            return problem.settled(_with_further_attempts(problem, self, start, budget))
        if self.takes_newton_steps or not problem.model.categories:
            return self._confirmed(problem, ascend(problem, self, start, budget))
        # Short steps creep towards infinity too slowly to be caught, so let Newton look first.
        newton_fit = ascend(problem, NEWTON, problem.default_start(), Budget(NEWTON.max_steps))
        hopeless = (newton_fit.status == int(Status.UNBOUNDED)) | (
            newton_fit.status == int(Status.SINGULAR)
        )
        found = ascend(problem, self, start, budget, hopeless)
        return found._replace(status=jnp.where(hopeless, newton_fit.status, found.status))

    def _confirmed(self, problem: Problem, found: Solution) -> Solution:
        """Expected information is positive at a saddle too, so consult the Hessian."""
        if self.curvature == "observed" or problem.model.is_canonical:
            return found
        pivot = problem.examine(found.x, "observed", problem.interior(found.x)).pivot
        saddle = ~(pivot > tolerances.SINGULAR_PIVOT(pivot))
        if problem.bounds is not None:
            _, gradient, curvature = problem.expand(found.x, "observed")
            saddle |= jnp.any(problem.active_set(found.x, gradient, diagonal(curvature))[2] > 0)
        saddle &= is_usable(found.status)
        return found._replace(status=first_status((saddle, Status.SINGULAR), default=found.status))

    def implicit_estimate(self, problem: Problem, x: Array, cycle_length: ArrayLike) -> Array:
        free, is_held = problem.interior(x), problem.on_bound(x)
        nearest: Any = x
        if problem.bounds is not None:  # a parameter on a bound moves with that bound
            nearest = jnp.where(x <= problem.bounds.lower, *problem.bounds[:2])

        def placed(x: Array) -> Array:
            return x if problem.bounds is None else jnp.where(is_held, nearest, x)

        return placed(
            implicit_root(
                lambda x: jnp.where(free, problem.stationarity(placed(x)), 0.0),
                lambda x: problem.inverse_slope(placed(x), free),
                x,
            )
        )


class FullStep(Maximiser):
    """The step to the maximum of the local quadratic."""

    takes_newton_steps = True
    sufficient_gain = 0.1

    def propose(
        self, problem: Any, point: Point, memory: PyTree, accepted: Array
    ) -> tuple[Array, PyTree]:
        if self.safeguard:
            return point.step, memory
        # Undo the reflection that made an indefinite curvature definite.
        reflected = jnp.where(point.pivots < 0, apply(point.root.T, point.gradient), 0.0)
        newton = apply(point.root, apply(point.root.T, point.gradient) - 2 * reflected)
        return jnp.where(point.variance > 0, newton, point.step), memory


NEWTON = FullStep()


class _State(NamedTuple):
    """The driver's loop.

    Attributes:
        point: The best point so far.
        trial: The next one to examine, which is a share `length` of the proposed step away.
        diverging_decrement: The decrement at the last step of a long divergence.
        rejections: Those since the last accepted step.
        is_checking: Whether the trial only checks the point for a ridge.
    """

    point: Point
    trial: Array
    length: Array
    memory: PyTree
    first_curvatures: Array | None
    diverging_steps: Array
    diverging_decrement: Array
    rejections: Array
    all_rejections: Array
    is_checking: Array | None
    steps: Array
    status: Array


def ascend(
    objective: Objective, method: Maximiser, start: Array, budget: Budget, skip: ArrayLike = False
) -> Solution:
    """Climb from `start`, or only examine it if `skip`.

    Each iteration examines one trial point. The start is the first trial and a rejected step is one
    more iteration, so the objective is traced once and a healthy fit runs no inner loop.
    """
    # A batch waits for its slowest fit, so the rejections are limited in all, and not only in a
    # row.
    most_rejections = 2 * (MAX_REJECTIONS + budget.max_steps)

    def iteration(state: _State) -> _State:
        old, new = state.point, objective.examine_after(state.point, state.trial, method.curvature)
        first, is_checking = state.steps < 0, state.is_checking
        finite = jnp.isfinite(new.value) & ~is_log_zero(new.value) & jnp.isfinite(new.decrement)
        climbs = improves(old, new, method.sufficient_gain) if method.safeguard else True
        accepted = first | (finite & climbs)
        accepted = accepted if is_checking is None else accepted & ~is_checking
        point = select(accepted, new, old)
        count, convergence = check_convergence(objective, old, new, state.diverging_steps, first)
        rejections = jnp.where(accepted, 0, state.rejections + 1)
        all_rejections = state.all_rejections + (~accepted).astype(jnp.int32)
        stalled = rejections >= (MAX_REJECTIONS if method.safeguard else 1)
        stalled |= all_rejections >= most_rejections
        curvatures = select(first, new.curvatures, state.first_curvatures)
        # A standard error near the rounding of its estimate is the end of a collapse.
        collapsed = (new.noise > 1e-2) & diverges(curvatures, new, tolerances.COLLAPSING_VARIANCE)
        is_long = state.diverging_steps >= LONG_DIVERGENCE
        decrement = jnp.where(is_long, old.decrement, state.diverging_decrement)
        unbounded = accepted & (collapsed | objective.is_degenerate(new))
        unbounded |= finite & lost_in_rounding(objective, old, new, decrement)
        status = first_status(
            (first & skip, Status.MAX_STEPS),
            (~first & unbounded, Status.UNBOUNDED),
            (~finite & (first | stalled), Status.NOT_FINITE),
            (accepted, convergence),
            (stalled & (old.pivot < tolerances.SINGULAR_PIVOT(start)), Status.SINGULAR),
            (stalled, Status.MAX_STEPS),
        )
        step, memory = method.propose(objective, point, state.memory, accepted)
        step = objective.limited(point, step)
        # Where there is almost no curvature, halving would take too long to come back.
        reach = 10 * (1 + jnp.max(jnp.abs(point.x))) / jnp.max(jnp.abs(step))
        length = jnp.where(accepted, 1.0, jnp.minimum(method.shorten(state.length), reach))
        if is_checking is not None:
            is_suspect = (status == int(Status.CONVERGED)) & (
                point.pivot < tolerances.RIDGE_PIVOT(start)
            )
            status = first_status(
                (is_checking & is_quadratic(old, new), Status.CONVERGED),
                (is_checking, Status.SINGULAR),
                (is_suspect, RUNNING),
                default=status,
            )
            step, is_checking = jnp.where(is_suspect, ridge_check(point), step), is_suspect
        return _State(
            point=point,
            trial=objective.clip(point.x + length * step),
            length=length,
            memory=memory,
            first_curvatures=curvatures,
            diverging_steps=jnp.where(accepted, count, state.diverging_steps),
            diverging_decrement=decrement,
            rejections=rejections,
            all_rejections=all_rejections,
            is_checking=is_checking,
            steps=state.steps + accepted.astype(jnp.int32),
            status=status,
        )

    blank = objective.blank_point(start)
    # In float32 ordinary collinearity would be suspect, and the check itself is mostly rounding.
    checks_ridges = objective.may_have_ridge and start.dtype == jnp.float64
    state = _State(
        point=blank,
        trial=start,
        length=blank.value + 1,
        memory=method.init(objective, start),
        first_curvatures=blank.curvatures,
        diverging_steps=code(0),
        diverging_decrement=blank.value + jnp.inf,
        rejections=code(0),
        all_rejections=code(0),
        is_checking=jnp.array(False) if checks_ridges else None,
        steps=code(-1),
        status=code(RUNNING),
    )
    record = (lambda state: state.point.x) if budget.history else None
    ended = iterate(iteration, batched_like(start, state), budget.max_steps, record)
    return _finished(objective, method, *ended)


def _finished(
    objective: Objective, method: Maximiser, state: _State, path: Array | None
) -> Solution:
    """The solution at the end of the loop."""
    point, usable = state.point, is_usable(state.status)
    # The last Newton step is already paid for, and doubles the digits.
    finishing = usable & (method.takes_newton_steps | (point.variance == 0))
    x = objective.clip(point.x + jnp.where(finishing, point.step, 0.0))
    if path is not None:
        is_last = jnp.arange(len(path), dtype=jnp.int32) >= state.steps
        path = jnp.where(is_last[:, None], x[None], path)
    unbounded = ~usable & diverges(state.first_curvatures, point, tolerances.COLLAPSED_VARIANCE)
    is_flat = (point.pivot < tolerances.RIDGE_PIVOT(x)) & (
        point.decrement < tolerances.FLAT_DECREMENT(x)
    )
    is_flat &= (state.status == int(Status.MAX_STEPS)) & (state.steps >= NEWTON.max_steps)
    is_singular = state.status == int(Status.SINGULAR)
    at_open_bound = is_at_open_bound(objective, point) & ~(is_singular & (point.pivot > 0))
    status = first_status(
        (is_flat & objective.may_have_ridge & ~unbounded, Status.SINGULAR),
        ((unbounded | at_open_bound) & (state.steps > 0), Status.UNBOUNDED),
        (usable & jnp.any(objective.on_bound(x)), Status.BOUNDARY),
        default=state.status,
    )
    return Solution(x, status, state.steps, path, point)


class _Attempts(NamedTuple):
    """The loop over climbs. The next one holds some parameters at its `start` if it `is_held`."""

    number: Array
    goes_on: Array
    is_held: Array
    start: Array
    best: Solution


def _with_further_attempts(
    problem: Problem, method: Maximiser, start: Array, budget: Budget
) -> Solution:
    """Climb a likelihood with random terms, and climb again where the first end is in doubt.

    With few groups there can be one maximum at an sd of 0 and a higher one inside, so such an sd
    starts again from a large value. After a failure, the sds that can lead a climb astray are held
    small until the rest have settled. The attempts are iterations of one loop, so the program holds
    the likelihood once.
    """
    likelihood = problem.likelihood
    is_sd, is_risky = likelihood.may_stop_at_zero(), likelihood.may_lead_astray()
    if not (is_sd | is_risky).any():
        return ascend(problem, method, start, budget)

    def attempt(state: _Attempts) -> _Attempts:
        held, is_first = problem, state.number == 0
        if is_risky.any():
            fixed = is_risky & state.is_held
            held = replace(problem, fixed=fixed if problem.fixed is None else fixed | problem.fixed)
        found, best = ascend(held, method, state.start, budget), state.best
        assert found.point is not None and best.point is not None
        usable, at_zero = is_usable(found.status), problem.on_bound(found.x) & is_sd
        is_higher = ~is_usable(best.status) | (found.point.value > best.point.value + 1e-6)
        best = select(is_first | (usable & is_higher & ~state.is_held), found, best)
        inside = jnp.where(at_zero, likelihood.second_start(problem.lift(found.x)), found.x)
        goes_on, is_held = is_first & usable & jnp.any(at_zero), state.is_held
        if is_risky.any():
            is_held = is_first & ~usable
            goes_on |= is_held | (state.is_held & usable)
            inside = jnp.where(is_held, jnp.where(is_risky, start / 4, start), inside)
        return varying(_Attempts(state.number + 1, goes_on, is_held, inside, best))

    path = jnp.zeros((budget.max_steps + 1, len(start)), start.dtype) if budget.history else None
    blank = Solution(start, code(0), code(0), path, problem.blank_point(start))
    first = varying(_Attempts(code(0), jnp.array(True), jnp.array(False), start, blank))
    return jax.lax.while_loop(lambda state: state.goes_on, attempt, first).best
