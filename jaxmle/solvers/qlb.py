"""The quadratic lower bound (Böhning and Lindsay 1988; Lin, Zhang, Tian and Ma 2018)."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.likelihood import per_row
from jaxmle.likelihood.model import Model
from jaxmle.likelihood.products import crossproduct
from jaxmle.likelihood.rows import weighted
from jaxmle.numerics.linalg import apply, congruent, gram, positive_inverse, restrict
from jaxmle.solvers.mm import Minoriser, is_coefficient, step_in_others
from jaxmle.solvers.problem import Problem
from jaxmle.spec.data import Data


@dataclass(frozen=True)
class QLB(Minoriser):
    """Step by B^-1 times the score, where B = X' diag(m w / 4) X bounds the curvature.

    m counts a row's trials or organs and w is its weight. B is factored once. `fast` doubles
    each step, unless that would overshoot by more than the plain step falls short. For `Donner`
    each step is followed by a safe Newton step in rho.
    """

    fast: bool = True

    needs = 'Binomial("logit") or Donner("logit")'

    def suits(self, model: Model) -> bool:
        is_plain = model.has_complete_rows and model.predictors.is_logit
        has_bound = model.family.offers("curvature_bound")
        return is_plain and has_bound and not model.predictors.blocks[0].shared

    def init(self, problem: Any, x: Array) -> Array:
        """The inverse of the bound."""

        def of_block(data: Data) -> Array:
            bounds = jax.vmap(functools.partial(per_row.curvature_bound, problem.model))(data)
            return crossproduct(
                problem.model.predictors.by_design(data.X)[0], weighted(data, bounds)
            )

        bound = problem.likelihood.rows.reduce(of_block)
        bound = jnp.pad(bound, (0, len(x) - len(bound)))
        if problem.constraint is not None:
            bound = congruent(problem.constraint.basis.T, bound)
        free = problem.movable(x) & is_coefficient(problem)
        return gram(jnp.where(free[:, None], positive_inverse(restrict(bound, free))[0], 0.0))

    def update(self, problem: Problem, x: Array, memory: Array) -> Array:
        gradient = jax.grad(problem.value)(x)
        step = apply(memory, gradient)
        if self.fast:
            beyond = jax.jvp(problem.value, (x + 2 * step,), (step,))[1]
            step = jnp.where(beyond > -jnp.vdot(gradient, step) / 3, 2 * step, step)
        return step_in_others(problem, x + step)
