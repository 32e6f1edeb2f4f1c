"""Split off the work that all the calls of a function share, so that it is done once."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal
from jax.tree_util import Partial

from jaxmle.compiling.interpreting import as_traced


def hoisted(function: Callable[..., Any], *shapes: Any) -> Partial:
    """The same function for arguments of these shapes, with all that they do not affect done now.

    The result is a pytree of what was computed, so one program can return it for another to call.
    """
    closed, results = jax.make_jaxpr(function, return_shape=True)(*shapes)
    captured = dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))
    traced = {var for var, value in captured.items() if isinstance(value, jax.core.Tracer)}
    moving, shared, ready = set(closed.jaxpr.invars), [], set(traced)
    for equation in closed.jaxpr.eqns:
        inputs = _variables(equation.invars)
        if equation.effects or moving.intersection(inputs):
            moving.update(equation.outvars)
            continue
        shared.append(equation)
        if traced.intersection(inputs):  # XLA folds what comes of constants alone
            traced.update(equation.outvars)
            if _is_worth_storing(equation):
                ready.update(equation.outvars)

    rest, stored = _needed(closed.jaxpr.eqns, closed.jaxpr.outvars, ready)
    constants = {var: value for var, value in captured.items() if var not in traced}
    values = _evaluate(_needed(shared, stored, set())[0], captured, stored)
    inputs = [*stored, *closed.jaxpr.invars]
    remainder = _Remainder(
        rest, constants, inputs, closed.jaxpr.outvars, jax.tree.structure(results)
    )
    return Partial(remainder, values)


@dataclass(frozen=True, eq=False)
class _Remainder:
    """What is left of a trace. Its `inputs` are the stored values and then the arguments."""

    equations: list[Any]
    constants: dict[Any, Any]
    inputs: list[Any]
    outputs: Sequence[Any]
    structure: Any

    def __call__(self, stored: list[Any], *arguments: Any) -> Any:
        given = dict(zip(self.inputs, jax.tree.leaves((stored, arguments)), strict=True))
        results = _evaluate(self.equations, self.constants | given, self.outputs)
        return self.structure.unflatten(results)


def _is_worth_storing(equation: Any) -> bool:
    """A broadcast is free where it is used, and a key is no NumPy array."""
    dtypes = [getattr(var.aval, "dtype", None) for var in equation.outvars]
    return equation.primitive.name != "broadcast_in_dim" and all(
        isinstance(dtype, np.dtype) and dtype != jax.dtypes.float0 for dtype in dtypes
    )


def _variables(atoms: Iterable[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _needed(
    equations: Sequence[Any], outputs: Sequence[Any], ready: set[Any]
) -> tuple[list[Any], list[Any]]:
    """The equations that the outputs need, and the `ready` variables that those start from."""
    live, needed = dict.fromkeys(_variables(outputs)), []
    for equation in reversed(equations):
        if equation.effects or any(var in live and var not in ready for var in equation.outvars):
            needed.append(equation)
            live.update(dict.fromkeys(_variables(equation.invars)))
    return needed[::-1], [var for var in live if var in ready]


def _evaluate(equations: Sequence[Any], given: dict[Any, Any], outputs: Sequence[Any]) -> list[Any]:
    values = dict(given)

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in equations:
        values.update(
            zip(equation.outvars, as_traced(equation, read(equation.invars)), strict=True)
        )
    return read(outputs)
