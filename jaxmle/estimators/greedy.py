"""Wang's (2011, ch. 7) Methods 1 and 2, which choose a pair of groups afresh at every step."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmle.estimators.groups import Group, Groups, Line
from jaxmle.estimators.pairs import Paired, as_solution, starting_line
from jaxmle.likelihood.model import Model
from jaxmle.numerics.implicit import implicit_root
from jaxmle.numerics.loop import RUNNING, Status, code, first_status, iterate
from jaxmle.numerics.tolerances import epsilon
from jaxmle.numerics.vectorised import log
from jaxmle.solvers.problem import Problem
from jaxmle.solvers.solution import Budget, Solution
from jaxmle.tracing.batching import any_in_batch, select

LONGEST_CYCLE = 64


class _Visit(NamedTuple):
    line: Line
    deviance: Array


class _State(NamedTuple):
    """`landmark` is a recent point. Coming back to it `lap` steps later closes a cycle."""

    now: _Visit
    landmark: _Visit
    lap: Array
    best: Line
    least: Array
    steps: Array
    status: Array


class _Switching(Paired):
    max_steps = 5000

    def step(self, groups: Groups, line: Line) -> Line:
        """The next line."""
        raise NotImplementedError

    def first_line(self, groups: Groups, zeros: Line) -> Line:
        """The default start."""
        return zeros

    def solve(self, problem: Problem, start: Array | None, budget: Budget) -> Solution:
        groups = Groups.of(problem.model, problem.data)
        line = starting_line(problem, groups, start)
        line = self.first_line(groups, line) if start is None else line
        tolerance = max(1e-8, 100 * epsilon(line.level))
        reach = groups.reach
        saturated = groups.saturated_kernel()
        # From an absurd start a logit comes down so slowly that whole steps are within the margin.
        trials = groups.total(lambda group: group.n)
        widest = 0.01 * (trials + 1) if groups.model.predictors.is_logit else jnp.inf

        def visit(line: Line) -> _Visit:
            return _Visit(line, 2 * (saturated - groups.kernel(line)))

        def alike(a: _Visit, b: _Visit) -> Array:
            margin = tolerance * (jnp.abs(a.deviance) + 0.1)
            return (jnp.abs(a.deviance - b.deviance) < margin) & (margin < widest)

        def iteration(state: _State) -> _State:
            line = self.step(groups, state.now.line)
            now, score = visit(line), groups.criterion(self.criterion, line)
            fresh = (state.lap == 0) | (score < state.least)
            best, least = select(fresh, (line, score), (state.best, state.least))
            # A damped oscillation comes back too, but not so much closer than it last stepped.
            stride = line.distance(state.now.line, reach)
            back = line.distance(state.landmark.line, reach) < 1e-4 * stride
            status = first_status(
                (~jnp.isfinite(now.deviance), Status.NOT_FINITE),
                (alike(now, state.now), Status.CONVERGED),
                (back & alike(now, state.landmark), Status.CYCLED),
            )
            # Brent's (1980) cycle search: move the landmark at ever longer intervals.
            lap, interval = state.lap + 1, jnp.minimum(2 + state.steps // 4, LONGEST_CYCLE)
            move = (lap >= interval) & (status == RUNNING)
            landmark, lap = select(move, (now, code(0)), (state.landmark, lap))
            return _State(now, landmark, lap, best, least, state.steps + 1, status)

        first, no_pair = visit(line), ~groups.has_pair
        status = first_status((no_pair, Status.SINGULAR), default=RUNNING)
        state = _State(first, first, code(0), line, first.deviance, code(0), status)
        record = (lambda state: state.now.line) if budget.history else None
        state, path = iterate(iteration, state, budget.max_steps, record)
        cycled = state.status == int(Status.CYCLED)
        nowhere = Line(*jnp.full(2, jnp.nan, reach.dtype))
        line = select(no_pair, nowhere, select(cycled, state.best, state.now.line))
        return as_solution(problem, groups, line, state, path, jnp.where(cycled, state.lap, 1))

    def implicit_estimate(self, problem: Problem, x: Array, cycle_length: ArrayLike) -> Array:
        """The estimate is a fixed point of as many steps as its cycle is long."""
        groups = Groups.of(problem.model, problem.data)

        def drift(point: Array) -> Array:
            def advance(line: Line, i: Array) -> tuple[Line, None]:
                def stepped() -> Line:
                    return select(i < cycle_length, self.step(groups, line), line)

                # Reverse mode cannot pass a `cond` whose condition differs within a batch.
                return jax.lax.cond(any_in_batch(i < cycle_length), stepped, lambda: line), None

            steps = jnp.arange(LONGEST_CYCLE, dtype=jnp.int32)
            return jnp.stack(jax.lax.scan(advance, Line(*point), steps)[0]) - point

        point = jax.lax.stop_gradient(jnp.stack(groups.line(problem.params(x))))
        point = implicit_root(drift, lambda point: jnp.linalg.inv(-jax.jacfwd(drift)(point)), point)
        return problem.locate(groups.params(Line(*point)))


def _greedy_step(groups: Groups, line: Line, criterion: str) -> Line:
    eta = groups.stepped(line)
    lines = groups.through(eta, *groups.pairs)
    return groups.through(eta, *groups.best_pair(groups.criterion(criterion, lines)))


@dataclass(frozen=True)
class GreedyPairs(_Switching):
    """Method 1: take one GSC step on every pair from the current line, and move to the best.

    It starts from zeros and stops when the deviance changes by less than 1e-8 of itself. If it
    cycles, the result is the cycle's best point, as `CYCLED`. A pair with equal covariates, or
    with a group at 0 or n, is skipped. There are no standard errors.
    """

    def step(self, groups: Groups, line: Line) -> Line:
        return _greedy_step(groups, line, self.criterion)


@dataclass(frozen=True)
class PooledPairs(_Switching):
    """Method 2: take a pair's new slope, and the intercept from all the groups.

    Each likelihood equation gives an intercept. The pair whose two are closest wins, and the
    criterion chooses between them. The equations' denominators come from the "current" line
    (Method 2.1) or from the "pair"'s own (Method 2.2). It starts at the first step of
    `GreedyPairs`, and stops as that does. There are no standard errors.
    """

    denominator: str = "current"

    needs = 'Binomial("logit")'

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.denominator not in ("current", "pair"):
            raise ValueError(f'denominator must be "current" or "pair", not {self.denominator!r}')

    def suits(self, model: Model) -> bool:
        return super().suits(model) and model.is_canonical

    def first_line(self, groups: Groups, zeros: Line) -> Line:
        return _greedy_step(groups, zeros, self.criterion)

    def step(self, groups: Groups, line: Line) -> Line:
        count, moment = groups.total(lambda group: (group.y, group.y * group.z))

        def pooled(lines: Line) -> tuple[Array, Array]:
            """The imputed counts' total, and their mean z."""

            def imputed(group: Group) -> tuple[Array, Array]:
                if self.denominator == "pair":
                    mean = group.n * jax.nn.sigmoid(group.eta(lines))
                else:
                    mean = jnp.exp(group.eta(lines)) * (group.n * jax.nn.sigmoid(-group.eta(line)))
                return mean, mean * group.z

            total, weighted = groups.total(imputed)
            return total, weighted / total

        eta, target = groups.stepped(line), moment / count
        middle = pooled(groups.through(eta, *groups.pairs))[1]
        # The intercepts differ by log(target / middle). With z of both signs that may not exist,
        # and such pairs rank last, by how nearly they meet the second equation.
        apart = jnp.abs(middle - target) / jnp.max(jnp.abs(groups.rows.z))
        gaps = jnp.where(target * middle > 0, jnp.abs(log(target / middle)), 1e3 * (1 + apart))
        chosen = groups.through(eta, *groups.best_pair(gaps))
        total, middle = pooled(chosen)
        ratio = jnp.where(target * middle > 0, target / middle, 1.0)
        levels = chosen.level + jnp.log(count / total * jnp.stack([jnp.ones_like(ratio), ratio]))
        scores = groups.criterion(self.criterion, Line(levels, chosen.slope))
        return Line(jnp.where(scores[1] < scores[0], levels[1], levels[0]), chosen.slope)
