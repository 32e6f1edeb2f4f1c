"""What the estimators that work on pairs of groups share, and PGSC (Wang 2011, ch. 5 and 9)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmle.estimators.groups import Groups, Line, is_binomial, pair_requirements, require_criterion
from jaxmle.likelihood.checks import Requirement
from jaxmle.likelihood.model import Model
from jaxmle.numerics import tolerances
from jaxmle.numerics.loop import RUNNING, Status, code, first_status, iterate
from jaxmle.solvers.method import Method
from jaxmle.solvers.problem import Problem
from jaxmle.solvers.solution import Budget, Solution
from jaxmle.spec.data import Data
from jaxmle.tracing.batching import select
from jaxmle.tracing.modes import PyTree


@dataclass(frozen=True)
class Paired(Method):
    """An estimator that moves a line, using two groups at a time."""

    criterion: str = "I"

    needs = "Binomial"
    has_covariance = False
    when_singular = "no pair of groups has different covariates and both successes and failures"

    def __post_init__(self) -> None:
        require_criterion(self.criterion)

    def suits(self, model: Model) -> bool:
        return is_binomial(model)

    def requirements(self, model: Model, data: Data) -> Iterator[Requirement]:
        return pair_requirements(data)


def starting_line(problem: Problem, groups: Groups, start: Array | None) -> Line:
    """The line of a start, or of zeros."""
    return groups.line(
        jnp.zeros(2, groups.centre.dtype) if start is None else problem.params(start)
    )


def as_solution(
    problem: Problem,
    groups: Groups,
    line: Line,
    state: PyTree,
    path: Line | None,
    cycle_length: Array | None = None,
) -> Solution:
    """Restate lines in the problem's coordinates."""
    rows = None if path is None else jax.vmap(problem.locate)(groups.params(path))
    return Solution(
        problem.locate(groups.params(line)), state.status, state.steps, rows, None, cycle_length
    )


class _State(NamedTuple):
    line: Line
    steps: Array
    status: Array


@dataclass(frozen=True)
class PGSC(Paired):
    """Fit every pair of groups by GSC, and keep the line that fits all the groups best.

    A pair's iteration ends at the line through its two observed proportions (Wang's Theorem 6),
    so the pairs are ranked by those limits, and `steps` and `history` are the winner's. A pair
    with equal covariates, or with a group at 0 or n, is skipped. There are no standard errors.
    """

    criterion: str = "counts"

    max_steps = 200_000  # each step closes only the share 1 - y/n of the gap

    def limit(self, groups: Groups) -> tuple[Line, tuple[Array, Array]]:
        """The best pair's exact line, and its two groups."""
        lines = groups.through(groups.observed(), *groups.pairs)
        pair = groups.best_pair(groups.criterion(self.criterion, jax.lax.stop_gradient(lines)))
        return groups.through(groups.observed(), *pair), pair

    def solve(self, problem: Problem, start: Array | None, budget: Budget) -> Solution:
        groups = Groups.of(problem.model, problem.data)
        limit, pair = self.limit(groups)
        two = groups.take(jnp.stack(pair))
        exact, tolerance = two.rows.eta(limit), tolerances.PAIR_DISTANCE(limit.level)

        def iteration(state: _State) -> _State:
            line = two.through(two.stepped(state.line), 0, 1)
            gap = jnp.max(jnp.abs(two.rows.eta(line) - exact))
            # Near the limit a step shrinks below rounding before the gap does.
            done = gap * jnp.min(1 - two.shares) < tolerance
            status = first_status((done, Status.CONVERGED), (~jnp.isfinite(gap), Status.NOT_FINITE))
            return _State(select(done, limit, line), state.steps + 1, status)

        status = first_status((jnp.isnan(limit.slope), Status.SINGULAR), default=RUNNING)
        state = _State(starting_line(problem, groups, start), code(0), status)
        state, path = iterate(
            iteration, state, budget.max_steps, (lambda s: s.line) if budget.history else None
        )
        line = select(state.status == int(Status.SINGULAR), limit, state.line)
        return as_solution(problem, groups, line, state, path)

    def implicit_estimate(self, problem: Problem, x: Array, cycle_length: ArrayLike) -> Array:
        groups = Groups.of(problem.model, problem.data)
        return problem.locate(groups.params(self.limit(groups)[0]))
