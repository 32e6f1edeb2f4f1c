"""Newton's method and Fisher scoring."""

from dataclasses import dataclass

from jaxmle.likelihood.model import Model
from jaxmle.solvers.ascent import FullStep


@dataclass(frozen=True)
class Newton(FullStep):
    """Step by the inverse observed information times the score.

    A step that does not raise the likelihood is halved, and an indefinite Hessian is made
    definite. `safeguard=False` takes every full step, as in a textbook.
    """

    safeguard: bool = True


@dataclass(frozen=True)
class FisherScoring(FullStep):
    """Step by the inverse expected information times the score: IRLS, for a GLM.

    `safeguard=False` takes every full step, as in a textbook.
    """

    safeguard: bool = True

    curvature = "expected"
    max_steps = 500
    needs = "a model with expected information"

    def suits(self, model: Model) -> bool:
        return model.has_expected
