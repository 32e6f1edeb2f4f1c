"""What `fit` asks of a method."""

from collections.abc import Iterator
from typing import ClassVar

from jax import Array
from jax.typing import ArrayLike

from jaxmle.likelihood.checks import Requirement
from jaxmle.likelihood.model import Model
from jaxmle.numerics.loop import Status
from jaxmle.solvers.problem import Problem
from jaxmle.solvers.solution import Budget, Solution
from jaxmle.spec.data import Data


class Method:
    """A way to estimate a model's parameters. Methods are frozen, hashable values."""

    max_steps: ClassVar[int] = 200
    needs: ClassVar[str] = "any model"
    """The models that `suits` accepts, in words."""

    has_covariance: ClassVar[bool] = True
    """Whether the inverse information is the estimator's asymptotic covariance."""

    has_tests: ClassVar[bool] = False
    """Whether a hypothesis can be tested against the estimate."""

    when_singular: ClassVar[str | None] = None
    """What `SINGULAR` means for this method, if not that the likelihood is flat."""

    @property
    def pads(self) -> bool:
        """Whether weightless rows may be added to the data at little cost."""
        return False

    def suits(self, model: Model) -> bool:
        """Whether the method can fit this model."""
        return True

    def words_for(self, status: Status) -> tuple[str, str] | None:
        """The cause of a failure and what to try, where the method has its own."""
        if status == Status.SINGULAR and self.when_singular:
            return self.when_singular, "try the default method"
        return None

    def requirement(self) -> str:
        """What to tell a user whose model does not suit."""
        return f"{type(self).__name__} needs {self.needs}"

    def requirements(self, model: Model, data: Data) -> Iterator[Requirement]:
        """Conditions on the data beyond the model's own."""
        return iter(())

    def solve(self, problem: Problem, start: Array | None, budget: Budget) -> Solution:
        """Find the estimate. It is never differentiated. `start` is None by default."""
        raise NotImplementedError

    def implicit_estimate(self, problem: Problem, x: Array, cycle_length: ArrayLike) -> Array:
        """The estimate x again, as a differentiable function of the problem."""
        raise NotImplementedError
