"""Newton's method for estimating equations, damped by Deuflhard's (1974) natural monotonicity.

A step is kept if the next one, taken with the same Jacobian, would be shorter in standard errors.
That test is free of the units of both the parameters and the equations.
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmle.likelihood.equations import EstimatingEquations
from jaxmle.likelihood.loglikelihood import LogLikelihood, likelihood_of
from jaxmle.likelihood.model import Model
from jaxmle.numerics.implicit import implicit_root
from jaxmle.numerics.linalg import general_inverse, matmul, restrict
from jaxmle.numerics.loop import RUNNING, Status, code, first_status, is_usable, iterate
from jaxmle.numerics.tolerances import Tolerance, epsilon
from jaxmle.solvers.ascent import NEWTON
from jaxmle.solvers.method import Method
from jaxmle.solvers.problem import Problem
from jaxmle.solvers.solution import Budget, Solution
from jaxmle.tracing.batching import batched_like, select

MOST_HALVINGS = 40
ROOT_DISTANCE = Tolerance(0.5)  # 1e-8 standard errors
NO_ROOT = "try another start, and check that the equations can be solved"
_WORDS = {
    Status.MAX_STEPS: ("no root of the equations was found from this start", NO_ROOT),
    Status.SINGULAR: (
        "the equations' derivative is singular at the point reached",
        "remove a redundant parameter or equation, look for separation, or try another start",
    ),
    Status.NOT_FINITE: ("the equations or their derivatives are not finite at the start", NO_ROOT),
}


class _Point(NamedTuple):
    """The equations examined at x.

    Attributes:
        errors: Standard errors from the rows' influences.
        noise: The step that rounding alone could cause.
    """

    x: Array
    inverse: Array
    is_regular: Array
    step: Array
    errors: Array
    noise: Array

    def length(self, step: Array) -> Array:
        """The size of a step, in this point's standard errors."""
        units = self.errors + self.noise / ROOT_DISTANCE(step)
        return jnp.sqrt(jnp.sum((step / jnp.where(units > 0, units, jnp.inf)) ** 2))


class _State(NamedTuple):
    point: _Point
    share: Array
    steps: Array
    status: Array


def _equations_of(problem: Problem) -> EstimatingEquations:
    assert isinstance(problem.likelihood, EstimatingEquations)
    return problem.likelihood


def _examined(equations: EstimatingEquations, x: Array, free: Array) -> tuple[_Point, Array]:
    """The point, and the sum of the equations there."""
    terms = jnp.where(free[None], equations.equations(x), 0.0)
    slope, total = restrict(equations.slope(equations.equations, x), free), equations.summed(terms)
    inverse, is_regular = general_inverse(slope)
    errors = jnp.sqrt(equations.summed(matmul(terms, inverse.T) ** 2))
    sizes = matmul(jnp.abs(slope), jnp.abs(x)) + equations.summed(jnp.abs(terms))
    noise = 4 * epsilon(x) * matmul(jnp.abs(inverse), sizes)
    return _Point(x, inverse, is_regular, matmul(inverse, total), errors, noise), total


@dataclass(frozen=True)
class RootFinder(Method):
    """The method of a model that has equations and no likelihood."""

    needs = "estimating equations"
    has_tests = True

    @property
    def pads(self) -> bool:
        return True

    def suits(self, model: Model) -> bool:
        return not model.has_likelihood

    def words_for(self, status: Status) -> tuple[str, str] | None:
        return _WORDS.get(status)

    def solve(self, problem: Problem, start: Array | None, budget: Budget) -> Solution:
        equations, status = _equations_of(problem), code(RUNNING)
        if problem.model.predictors.blocks:  # a family starts from its fit to independent rows
            plain = dataclasses.replace(problem.model, combination=LogLikelihood)
            alone = Problem.like(problem, likelihood=likelihood_of(plain, equations.rows))
            found = NEWTON.solve(alone, start, Budget(NEWTON.max_steps))
            start, status = found.x, jnp.where(is_usable(found.status), status, found.status)
        assert start is not None
        free = problem.interior(start)

        def iteration(state: _State) -> _State:
            old, is_first = state.point, state.steps < 0
            new, total = _examined(equations, old.x + state.share * old.step, free)
            before, after = old.length(old.step), old.length(matmul(old.inverse, total))
            is_finite = jnp.all(jnp.isfinite(new.step + new.errors)) & problem.is_admissible(new.x)
            is_near = before <= ROOT_DISTANCE(start) * math.sqrt(len(start))
            accepted = is_first | (
                is_finite & (is_near | (after <= (1 - state.share / 8) * before))
            )
            # On the way to a double root the steps shrink only because the errors grow.
            is_still = new.length(new.step) <= ROOT_DISTANCE(start) * math.sqrt(len(start))
            is_still &= ~is_first & jnp.all(new.errors <= 1.3 * old.errors + new.noise)
            is_stalled = ~accepted & (state.share < 2.0**-MOST_HALVINGS)
            point = select(accepted, new, old)
            status = first_status(
                (is_first & ~is_finite, Status.NOT_FINITE),
                ((is_stalled | (accepted & is_still)) & ~point.is_regular, Status.SINGULAR),
                (accepted & is_still, Status.CONVERGED),
                (is_stalled, Status.MAX_STEPS),
            )
            share = jnp.where(accepted, 1.0, state.share / 2)
            return _State(point, share, state.steps + accepted.astype(jnp.int32), status)

        zeros = jnp.zeros_like(start)
        blank = _Point(start, jnp.outer(zeros, zeros), jnp.array(False), zeros, zeros, zeros)
        state = batched_like(start, _State(blank, zeros[0], code(-1), status))
        record = (lambda state: state.point.x) if budget.history else None
        (point, _, steps, status), path = iterate(iteration, state, budget.max_steps, record)
        is_root = status == int(Status.CONVERGED)
        status = first_status(
            (is_root & jnp.any(problem.on_bound(start)), Status.BOUNDARY),
            ((status == int(Status.MAX_STEPS)) & ~point.is_regular, Status.SINGULAR),
            default=status,
        )
        x = point.x + jnp.where(is_root, point.step, 0.0)
        return Solution(x, status, jnp.maximum(steps, 0), path)

    def implicit_estimate(self, problem: Problem, x: Array, cycle_length: ArrayLike) -> Array:
        equations, free = _equations_of(problem), problem.interior(x)
        return implicit_root(
            lambda x: jnp.where(free, equations.summed(equations.equations(x)), 0.0),
            lambda x: general_inverse(restrict(equations.slope(equations.equations, x), free))[0],
            x,
        )
