"""Minorise-maximise methods: each step maximises a surrogate that lies below the likelihood."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmle.likelihood import per_row
from jaxmle.likelihood.derivatives import expand
from jaxmle.likelihood.model import Model
from jaxmle.solvers.ascent import NEWTON, Maximiser, ascend
from jaxmle.solvers.objective import Objective, Point, Surrogate
from jaxmle.solvers.problem import Problem
from jaxmle.solvers.solution import Budget
from jaxmle.spec.data import Data
from jaxmle.tracing.modes import PyTree
from jaxmle.tracing.statics import TRACED

INNER_BUDGET = Budget(max_steps=100)


class Minoriser(Maximiser):
    """A method that repeats one map, under which the likelihood cannot fall."""

    max_steps = 20_000

    def update(self, problem: Problem, x: Array, memory: PyTree) -> Array:
        """The map."""
        raise NotImplementedError

    def propose(
        self, problem: Problem, point: Point, memory: PyTree, accepted: Array
    ) -> tuple[Array, PyTree]:
        return self.update(problem, point.x, memory) - point.x, memory


def maximise(objective: Objective, start: Array) -> Array:
    """The maximum of a surrogate, by safeguarded Newton steps."""
    return ascend(objective, NEWTON, start, INNER_BUDGET).x


def is_coefficient(problem: Problem) -> Array:
    """Which coordinates are the coefficients of the first parameter."""
    predictors = problem.model.predictors
    return jnp.arange(predictors.size) < predictors.blocks[0].size


def has_surrogate(model: Model) -> bool:
    """Whether the family has a surrogate in its first parameter, and that has a design."""
    is_plain = model.has_complete_rows
    return is_plain and model.family.offers("surrogate") and model.predictors.domain is not None


def model_surrogate(problem: Problem, current: Array) -> Objective:
    """The model's own minorant about `current`, as a function of the coefficients."""
    likelihood, minorant = problem.likelihood, functools.partial(per_row.surrogate, problem.model)
    about = problem.lift(current)
    return Surrogate(
        expansion=lambda x: problem.complete(
            likelihood.expand_rows(minorant, problem.lift(x), about), x
        ),
        fixed=~(problem.movable(current) & is_coefficient(problem)),
        unit=problem.unit,
    )


def step_in_others(problem: Problem, x: Array) -> Array:
    """One Newton step in the parameters after the first, ascending and within bounds."""
    if len(problem.model.predictors.blocks) == 1:
        return x
    others = dataclasses.replace(problem, fixed=~problem.movable(x) | is_coefficient(problem))
    return ascend(others, NEWTON, x, Budget(max_steps=1)).x


@dataclass(frozen=True)
class MM(Minoriser):
    """Maximise `surrogate(params, current, data)` over `params`, and repeat.

    The surrogate must lie below the log-likelihood and touch it at `current`, up to a constant.
    With no surrogate, the model's own is used. For `Donner` that is the one of Lin, Zhang, Tian
    and Ma (2018), and each step in the coefficients is followed by a safe Newton step in rho.
    """

    surrogate: Callable[[PyTree, PyTree, Data], Array] | None = field(default=None, metadata=TRACED)

    needs = "a surrogate, which Binomial, Multinomial and Donner have"

    @property
    def pads(self) -> bool:
        return self.surrogate is None  # a user's function may ignore the weights

    def suits(self, model: Model) -> bool:
        return self.surrogate is not None or has_surrogate(model)

    def update(self, problem: Problem, x: Array, memory: PyTree) -> Array:
        surrogate = self.surrogate
        if surrogate is None:
            return step_in_others(problem, maximise(model_surrogate(problem, x), x))

        def params(x: Array) -> Any:
            return problem.likelihood.predictors.unflatten(problem.params(x))

        def value(candidate: Array) -> Array:
            own = jnp.asarray(surrogate(params(candidate), params(x), problem.data), x.dtype)
            if own.ndim:
                raise ValueError(f"the surrogate must return one number, not shape {own.shape}")
            return problem.complete_value(own, problem.lift(candidate))

        expansion = functools.partial(expand, value)
        return maximise(
            Surrogate(expansion=expansion, bounds=problem.bounds, fixed=problem.fixed), x
        )
