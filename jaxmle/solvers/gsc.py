"""Generalized self-consistency (Tsodikov and Chefo 2008; Wang 2011)."""

import dataclasses
import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.families.multinomial import Multinomial
from jaxmle.families.poisson import Poisson
from jaxmle.likelihood import categories
from jaxmle.likelihood.distribution import read_family
from jaxmle.likelihood.loglikelihood import LogLikelihood, likelihood_of
from jaxmle.likelihood.model import Model
from jaxmle.likelihood.predictors import Block, LinearPredictors
from jaxmle.solvers.mm import Minoriser, has_surrogate, maximise, model_surrogate
from jaxmle.solvers.objective import Surrogate
from jaxmle.solvers.problem import Problem
from jaxmle.spec.domains import Positive
from jaxmle.tracing.modes import PyTree


@dataclass(frozen=True)
class GSC(Minoriser):
    """Impute U = 1 / (1 + the sum of the odds), then maximise sum[y log t - n U t] in the odds t.

    The classes of a multinomial separate into one Poisson regression each. Convergence is slow
    where the reference class is rare, which `Squarem` remedies.
    """

    needs = "Binomial or Multinomial"

    def suits(self, model: Model) -> bool:
        return has_surrogate(model) and len(model.predictors.blocks) == 1

    def update(self, problem: Problem, x: Array, memory: PyTree) -> Array:
        is_coupled = problem.constraint is not None or problem.penalty is not None
        is_coupled |= problem.model.predictors.blocks[0].shared
        if is_coupled or problem.model.family.kind is not Multinomial:
            return maximise(model_surrogate(problem, x), x)
        return _by_class(problem, problem.model, x)


def _by_class(problem: Problem, model: Model, x: Array) -> Array:
    """Solve each class's Poisson regression, whose exposures are n U."""
    rows, columns = problem.likelihood.rows, model.predictors.blocks[0].columns
    data, size = rows.source, model.family.size(rows.source)
    log_probs = model.by_row(functools.partial(categories.log_probs, model), rows.whole, x)
    log_u, counts = jnp.vstack(log_probs)[0], categories.count_table(model, data)[1:]
    shares = counts / jnp.where(size > 0, size, 1.0)[None, :]
    offsets = log_u[None, :] + (jnp.zeros_like(shares) if data.offset is None else data.offset.T)
    predictors = LinearPredictors.of("mu", [Block("mu", (), columns, domain=Positive())])
    poisson = Model(read_family(Poisson()), predictors, LogLikelihood)

    def solve(share: Array, offset: Array, start: Array) -> Array:
        source = data.replace(y=share, offset=offset, weights=model.family.frequency(data))
        own = likelihood_of(poisson, dataclasses.replace(rows, source=source))
        surrogate = Surrogate(expansion=lambda b: own.expand(b, "observed"), unit=problem.unit)
        return maximise(surrogate, start)

    return jax.vmap(solve)(shares, offsets, x.reshape(-1, columns)).ravel()
