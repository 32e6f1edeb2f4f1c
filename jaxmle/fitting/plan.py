"""Turn the arguments of `fit` into a static plan and its arrays, refusing what cannot work."""

import operator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxmle.compiling.modes import is_direct
from jaxmle.fitting.methods import default_method, require_suitable
from jaxmle.fitting.penalty import Firth, Penalty
from jaxmle.models.checks import conform
from jaxmle.models.data import Data, array_module
from jaxmle.models.evaluate import resolve_kind
from jaxmle.models.layout import Layout
from jaxmle.models.model import Model
from jaxmle.solvers.ascent import Maximiser
from jaxmle.solvers.method import Budget, Method


@dataclass(frozen=True)
class Plan:
    """Everything about a fit that decides its compiled program."""

    model: Model
    layout: Layout
    method: Method
    starter: Method | None
    penalty: Penalty | None
    cov: str
    budget: Budget

    def rules(self, data: Data) -> Any:
        """The methods' conditions on the data."""
        for method in (self.method, self.starter):
            if method is not None:
                yield from method.rules(self.model, data)


class Constraint(NamedTuple):
    """`matrix @ params = target`, for the flat parameters."""

    matrix: Any
    target: Any


class Inputs(NamedTuple):
    """The arrays of a fit. The last two precondition a second attempt.

    Attributes:
        emphasis: Replaces the rows' mass in making the design orthonormal.
        basis: An upper triangular change of a user's own parameters.
    """

    data: Data
    start: Any = None
    constraint: Constraint | None = None
    emphasis: Any = None
    basis: Any = None


def make_plan(
    model: Model,
    data: Data,
    *,
    method: Method | None = None,
    start: Any = None,
    constraint: Any = None,
    penalty: Penalty | None = None,
    cov: str | None = None,
    max_steps: int | None = None,
    history: bool = False,
) -> tuple[Plan, Inputs]:
    """Check the shapes and the options. The values of the data are checked elsewhere."""
    starter: Any = start if isinstance(start, Method | type) else None
    start = start if starter is None else None
    data = conform(model, data, start)
    method = default_method(model) if method is None else method
    require_suitable(method, model, "method")
    if starter is not None:
        require_suitable(starter, model, "start")
    if constraint is not None or penalty is not None:
        require_maximiser(method, "a constraint or a penalty")
    if isinstance(penalty, Firth):
        resolve_kind(model, "expected")
    elif penalty is not None and (not callable(penalty) or isinstance(penalty, type)):
        raise TypeError(f"penalty must be Firth() or a function of the parameters, not {penalty!r}")
    if cov not in (None, "expected", "observed", "sandwich"):
        raise ValueError(f'cov must be "expected", "observed" or "sandwich", not {cov!r}')
    cov = cov if cov == "sandwich" else resolve_kind(model, cov)
    steps = method.max_steps if max_steps is None else whole_number(max_steps, "max_steps", 0)

    layout, dtype = model.layout(data, start), data.y.dtype
    if start is not None:
        start = layout.flatten(start, dtype, "start")
        if is_direct() and not np.isfinite(start).all():
            raise ValueError(f"start must be finite, but is {start}")
    if constraint is not None:
        constraint = as_constraint(*split_constraint(constraint), layout, dtype)
    plan = Plan(model, layout, method, starter, penalty, cov, Budget(steps, bool(history)))
    return plan, Inputs(data, start, constraint)


def whole_number(value: Any, name: str, least: int) -> int:
    """A count given as an argument."""
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a Python integer, not {value!r}") from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, not {number}")
    return number


def require_maximiser(method: Method, purpose: str) -> None:
    """Raise unless the method maximises the likelihood."""
    if not isinstance(method, Maximiser):
        raise ValueError(f"{purpose} needs a method that maximises the likelihood, not {method}")


def split_constraint(given: Any) -> tuple[Any, Any]:
    """C and d, from `C` or `(C, d)`."""
    is_pair = isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) > 0
    if is_pair and isinstance(given[0], tuple) and np.shape(given[0]) == np.shape(given[1]):
        is_pair = np.ndim(given[0]) > 1  # two rows written as tuples
    return given if is_pair else (given, None)


def as_constraint(matrix: Any, target: Any, layout: Layout, dtype: Any) -> Constraint:
    """C and d, with a column for every flat parameter."""
    xp = array_module((matrix, target)) if not is_direct() else np
    matrix = xp.atleast_2d(xp.asarray(matrix, dtype))
    target = xp.asarray(0.0 if target is None else target, dtype)
    widths = sorted({layout.coefficients, layout.size} - {0})
    if matrix.ndim != 2 or matrix.shape[1] not in widths or len(matrix) == 0:
        wanted = " or ".join(map(str, widths))
        raise ValueError(f"C must be a matrix with {wanted} columns, but has shape {matrix.shape}")
    if target.shape not in ((), (len(matrix),)):
        raise ValueError(f"C has {len(matrix)} rows, but d has shape {target.shape}")
    if is_direct() and not (np.isfinite(matrix).all() and np.isfinite(target).all()):
        raise ValueError("C and d must be finite")
    padded = xp.pad(matrix, ((0, 0), (0, layout.size - matrix.shape[1])))
    return Constraint(padded, xp.broadcast_to(target, (len(matrix),)))
