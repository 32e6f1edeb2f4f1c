"""Generalized self-consistency (Tsodikov and Chefo 2008; Wang 2011)."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.models.data import Data
from jaxmle.models.layout import Layout
from jaxmle.models.model import Model
from jaxmle.models.multinomial import Multinomial
from jaxmle.solvers.mm import Minoriser, maximise, model_surrogate
from jaxmle.solvers.objective import Surrogate
from jaxmle.solvers.problem import Problem


@dataclass(frozen=True)
class GSC(Minoriser):
    """Impute U = 1 / (1 + the sum of the odds), then maximise sum[y log t - n U t] in the odds t.

    The classes of a multinomial separate into one Poisson regression each. Convergence is slow
    where the reference class is rare, which `Squarem` remedies.
    """

    needs = "Binomial or Multinomial"

    def suits(self, model: Model) -> bool:
        return model.has_minorant and not model.extras

    def update(self, problem: Problem, x: Array, memory: Any) -> Array:
        coupled = problem.constraint is not None or problem.penalty is not None
        if coupled or not isinstance(problem.model, Multinomial):
            return maximise(model_surrogate(problem, x), x)
        return _by_class(problem, problem.model, x)


class _Poisson(Model):
    def log_prob(self, row: Data, *arguments: Any) -> Array:
        return row.y * arguments[0] - jnp.exp(arguments[0])


def _by_class(problem: Problem, model: Multinomial, x: Array) -> Array:
    """Solve each class's Poisson regression, whose exposures are n U."""
    rows, columns = problem.likelihood.rows, problem.likelihood.layout.columns
    data, size = rows.source, model.size(rows.source)
    log_u = problem.likelihood.by_row(lambda *at: model.log_cells(*at)[0][0], rows.whole, x)
    shares = model.outcomes(data) / jnp.where(size > 0, size, 1.0)[None, :]
    offsets = log_u[None, :] + (jnp.zeros_like(shares) if data.offset is None else data.offset.T)

    def solve(share: Array, offset: Array, start: Array) -> Array:
        source = data.replace(y=share, offset=offset, weights=model.mass(data))
        layout = Layout.of_regression(columns, (), ())
        poisson = _Poisson().bind(layout, dataclasses.replace(rows, source=source))
        surrogate = Surrogate(expansion=lambda b: poisson.expand(b, "observed"), unit=problem.unit)
        return maximise(surrogate, start)

    return jax.vmap(solve)(shares, offsets, x.reshape(-1, columns)).ravel()
