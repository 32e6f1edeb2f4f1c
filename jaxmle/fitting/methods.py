"""Which methods suit which models."""

from typing import Any

from jaxmle.models.model import Model
from jaxmle.solvers.gsc import GSC
from jaxmle.solvers.method import Method
from jaxmle.solvers.newton import FisherScoring, Newton

METHODS: tuple[Method, ...] = (Newton(), FisherScoring(), GSC())


def default_method(model: Model) -> Method:
    """The fastest safe method."""
    return Newton()


def require_suitable(method: Any, model: Model, argument: str) -> None:
    """Raise unless the method can fit the model, and list those that can."""
    if not isinstance(method, Method):
        hint = f"; write {method.__name__}()" if isinstance(method, type) else ", such as Newton()"
        raise TypeError(f"{argument} is {method!r}, but must be a jaxmle method{hint}")
    if not method.suits(model):
        suitable = ", ".join(type(other).__name__ for other in METHODS if other.suits(model))
        raise ValueError(
            f"{type(method).__name__} needs {method.needs}, so it cannot fit {model}. "
            f"These can: {suitable}"
        )
