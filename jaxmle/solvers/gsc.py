"""Generalized self-consistency (Tsodikov and Chefo 2008; Wang 2011)."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.models.data import Data
from jaxmle.models.derivatives import Expansion, crossproduct
from jaxmle.models.model import Model
from jaxmle.models.rows import weighted
from jaxmle.numerics.linalg import matmul
from jaxmle.solvers.mm import Minoriser, maximise, model_surrogate
from jaxmle.solvers.objective import Function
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
        return maximise(model_surrogate(problem, x), x)
