"""Which methods suit which models."""

from typing import Any

from jaxmle.estimators.chi_square import EmpiricalLogit, MinChiSquare
from jaxmle.estimators.closed_form import Moments, ProbabilityPlot
from jaxmle.estimators.greedy import GreedyPairs, PooledPairs
from jaxmle.estimators.linear_probit import LinearProbit
from jaxmle.estimators.pairs import PGSC
from jaxmle.likelihood.model import Model
from jaxmle.solvers.gauss_newton import GaussNewton, LevenbergMarquardt
from jaxmle.solvers.gsc import GSC
from jaxmle.solvers.method import Method
from jaxmle.solvers.mm import MM
from jaxmle.solvers.newton import FisherScoring, Newton
from jaxmle.solvers.qlb import QLB

METHODS: tuple[Method, ...] = (
    Newton(),
    FisherScoring(),
    GaussNewton(),
    LevenbergMarquardt(),
    GSC(),
    QLB(),
    MM(),
    PGSC(),
    GreedyPairs(),
    PooledPairs(),
    LinearProbit(),
    MinChiSquare(),
    EmpiricalLogit(),
    Moments(),
    ProbabilityPlot(),
)


def default_method(model: Model) -> Method:
    """The fastest safe method."""
    return LevenbergMarquardt() if model.has_variance else Newton()


def require_suitable(method: Any, model: Model, argument: str) -> None:
    """Raise unless the method can fit the model, and list those that can."""
    if not isinstance(method, Method):
        hint = f"; write {method.__name__}()" if isinstance(method, type) else ", such as Newton()"
        raise TypeError(f"{argument} is {method!r}, but must be a jaxmle method{hint}")
    if not method.suits(model):
        suitable = ", ".join(type(other).__name__ for other in METHODS if other.suits(model))
        raise ValueError(
            f"{method.requirement()}, so it cannot fit {model.spec}. "
            f"These can: {suitable}, Optax, and MM with your own surrogate"
        )
