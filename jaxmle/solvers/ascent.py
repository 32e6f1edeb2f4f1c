"""The driver of every maximiser: safeguard the steps, and check_convergence when to stop."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.likelihood.derivatives import Kind
from jaxmle.numerics import tolerances
from jaxmle.numerics.implicit import implicit_root
from jaxmle.numerics.linalg import apply, diagonal, gram
from jaxmle.numerics.logs import is_log_zero
from jaxmle.numerics.loop import Status, code, first_status, is_usable, iterate
from jaxmle.solvers.convergence import (
    LONG_DIVERGENCE,
    check_convergence,
    diverges,
    improves,
    lost_in_rounding,
)
from jaxmle.solvers.method import Budget, Method, Solution
from jaxmle.solvers.objective import Objective, Point
from jaxmle.solvers.problem import Problem
from jaxmle.tracing.batching import select

MAX_REJECTIONS = 60


class Maximiser(Method):
    """A step method. A subclass says where to go next, and the driver does the rest."""

    curvature: ClassVar[Kind] = "observed"
    """The information with which each point is examined."""

    takes_newton_steps: ClassVar[bool] = False
    """Whether steps are long enough to reveal an optimum at infinity, and to finish on."""

    sufficient_gain: ClassVar[float] = 0.0
    """The share of its first-order gain that a step must achieve."""

    safeguard: bool = True

    @property
    def pads(self) -> bool:
        return True

    def init(self, problem: Any, x: Array) -> Any:
        """The method's memory before its first step."""
        return ()

    def propose(
        self, problem: Any, point: Point, memory: Any, accepted: Array
    ) -> tuple[Array, Any]:
        """A step from the point. If the last was not `accepted`, the driver shortens this one."""
        raise NotImplementedError

    def shorten(self, length: Array) -> Array:
        """The share of the proposed step to try after a rejection."""
        return length / 2

    def solve(self, problem: Problem, start: Array | None, budget: Budget) -> Solution:
        if start is None:
            start = default_start(problem)
        if self.takes_newton_steps or not problem.model.categories:
            return self._confirmed(problem, ascend(problem, self, start, budget))
        # Short steps creep towards infinity too slowly to be caught, so let Newton look first.
        newton_fit = ascend(problem, NEWTON, default_start(problem), Budget(NEWTON.max_steps))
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

    def implicit_estimate(self, problem: Problem, x: Array, cycle_length: Any) -> Array:
        free = problem.interior(x)
        return implicit_root(
            lambda x: jnp.where(free, jax.grad(problem.value)(x), 0.0),
            lambda x: gram(problem.examine(x, "observed", free).root),
            x,
        )


class FullStep(Maximiser):
    """The step to the maximum of the local quadratic."""

    takes_newton_steps = True
    sufficient_gain = 0.1

    def propose(
        self, problem: Any, point: Point, memory: Any, accepted: Array
    ) -> tuple[Array, Any]:
        if self.safeguard:
            return point.step, memory
        # Undo the reflection that made an indefinite curvature definite.
        reflected = jnp.where(point.pivots < 0, apply(point.root.T, point.gradient), 0.0)
        newton = apply(point.root, apply(point.root.T, point.gradient) - 2 * reflected)
        return jnp.where(point.variance > 0, newton, point.step), memory


NEWTON = FullStep()


def default_start(problem: Problem) -> Array:
    """The model's own start, moved onto the constraint."""
    return problem.project(problem.likelihood.start())


class _State(NamedTuple):
    point: Point
    trial: Array
    length: Array
    memory: Any
    first_curvatures: Array | None
    diverging_steps: Array
    diverging_decrement: Array
    rejections: Array
    steps: Array
    status: Array


def ascend(
    objective: Objective, method: Maximiser, start: Array, budget: Budget, skip: Any = False
) -> Solution:
    """Climb from `start`, or only examine it if `skip`.

    Each iteration examines one trial point. The start is the first trial and a rejected step is one
    more iteration, so the objective is traced once and a healthy fit runs no inner loop.
    """

    def iteration(state: _State) -> _State:
        old, new = state.point, objective.examine(state.trial, method.curvature)
        first = state.steps < 0
        finite = jnp.isfinite(new.value) & ~is_log_zero(new.value) & jnp.isfinite(new.decrement)
        climbs = improves(old, new, method.sufficient_gain) if method.safeguard else True
        accepted = first | (finite & climbs)
        point = select(accepted, new, old)
        diverging_steps, convergence = check_convergence(
            objective, old, new, state.diverging_steps, first
        )
        rejections = jnp.where(accepted, 0, state.rejections + 1)
        stalled = rejections >= (MAX_REJECTIONS if method.safeguard else 1)
        origin = select(first, new.curvatures, state.first_curvatures)
        # A standard error near the rounding of its estimate is the end of a collapse.
        collapsed = (
            accepted & (new.noise > 1e-2) & diverges(origin, new, tolerances.COLLAPSING_VARIANCE)
        )
        diverging_decrement = jnp.where(
            state.diverging_steps >= LONG_DIVERGENCE, old.decrement, state.diverging_decrement
        )
        unbounded = collapsed | (
            finite & lost_in_rounding(objective, old, new, diverging_decrement)
        )
        status = first_status(
            (first & skip, Status.MAX_STEPS),
            (~first & unbounded, Status.UNBOUNDED),
            (~finite & (first | stalled), Status.NOT_FINITE),
            (accepted, convergence),
            (stalled & (old.pivot < tolerances.SINGULAR_PIVOT(start)), Status.SINGULAR),
            (stalled, Status.MAX_STEPS),
        )
        step, memory = method.propose(objective, point, state.memory, accepted)
        # Where there is almost no curvature, halving would take too long to come back.
        reach = 10 * (1 + jnp.max(jnp.abs(point.x))) / jnp.max(jnp.abs(step))
        length = jnp.where(accepted, 1.0, jnp.minimum(method.shorten(state.length), reach))
        trial = objective.clip(point.x + length * step)
        diverging_steps = jnp.where(accepted, diverging_steps, state.diverging_steps)
        steps = state.steps + accepted.astype(jnp.int32)
        return _State(
            point,
            trial,
            length,
            memory,
            origin,
            diverging_steps,
            diverging_decrement,
            rejections,
            steps,
            status,
        )

    zero, vector = jnp.zeros((), start.dtype), jnp.zeros_like(start)
    curvatures, root = vector if objective.may_diverge else None, jnp.outer(vector, vector)
    blank = Point(start, zero, vector, vector, zero, zero, root, vector, curvatures)
    memory = method.init(objective, start)
    counts = code(0), code(-1), code(-1)
    state = _State(blank, start, zero + 1, memory, curvatures, code(0), zero + jnp.inf, *counts)
    record = (lambda state: state.point.x) if budget.history else None
    state, path = iterate(iteration, state, budget.max_steps, record)

    # The last Newton step is already paid for, and doubles the digits.
    point = state.point
    finishing = method.takes_newton_steps | (point.variance == 0)
    x = objective.clip(point.x + jnp.where(is_usable(state.status) & finishing, point.step, 0.0))
    if path is not None:
        path = jnp.where(
            jnp.arange(len(path), dtype=jnp.int32)[:, None] >= state.steps, x[None], path
        )
    on_bound = is_usable(state.status) & jnp.any(objective.on_bound(x))
    unbounded = ~is_usable(state.status) & diverges(
        state.first_curvatures, point, tolerances.COLLAPSED_VARIANCE
    )
    if objective.bounds is not None and objective.bounds.open.any():
        held = objective.movable(x) & (point.variance == 0) & objective.bounds.open
        unbounded |= jnp.any(held & (point.step != 0)) & (
            point.decrement < tolerances.FLAT_DECREMENT(x)
        )
    status = first_status(
        (unbounded & (state.steps > 0), Status.UNBOUNDED),
        (on_bound, Status.BOUNDARY),
        default=state.status,
    )
    return Solution(x, status, state.steps, path, point)
