"""A user's function as its trace: a key for its operations, and the numbers that it captures."""

import functools
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array
from jax.extend.core import Literal
from jax.typing import ArrayLike

from jaxmle.tracing.derivative_fixes import with_derivative_fixes
from jaxmle.tracing.indexing import require_indices_in_range
from jaxmle.tracing.interpreter import as_traced, interpret
from jaxmle.tracing.jaxprs import (
    CONTROL_FLOW,
    FORWARD_RULE,
    REVERSE_RULE,
    Atom,
    Equation,
    Jaxpr,
    body_of,
    captured_count,
    constants_of,
    equations,
    kind,
    operation_name,
    settings,
    without_constants,
)
from jaxmle.tracing.modes import PyTree, full_precision, is_direct

_fixed_keys: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


class Signature(NamedTuple):
    """The types of a call's arguments, and the mesh on which it is made."""

    structure: jax.tree_util.PyTreeDef
    types: tuple[Any, ...]
    mesh: Any

    @classmethod
    def of(cls, given: tuple[PyTree, ...], named: dict[str, Any]) -> Self:
        leaves, structure = jax.tree.flatten((given, named))
        return cls(structure, tuple(map(jax.typeof, leaves)), jax.sharding.get_abstract_mesh())


class Trace:
    """Two traces with one `key` compute the same from the same `constants` and arguments.

    Attributes:
        replay: From constants, and the arguments by position and by name, to the function's result.
    """

    def __init__(self, function: Callable[..., Any], signature: Signature) -> None:
        def fresh(*leaves: Array) -> PyTree:  # JAX would answer for `function` from its own cache
            given, named = signature.structure.unflatten(leaves)
            return function(*given, **named)

        with jax.sharding.use_abstract_mesh(signature.mesh), full_precision():
            closed, shapes = jax.make_jaxpr(fresh, return_shape=True)(*signature.types)
        require_indices_in_range(closed)
        structure = jax.tree.structure(shapes)
        self.constants: list[Any] = []
        self._places: dict[int, int] = {}
        with full_precision():  # this traces any derivative rules, and JAX remembers them
            self.key = structure, _key(closed, self._lift)
        self.replay = functools.partial(_replay, without_constants(closed), structure, self._places)

    def _lift(self, atom: Any, value: ArrayLike) -> Hashable:
        if id(atom) not in self._places:
            self._places[id(atom)] = len(self.constants)
            is_array = isinstance(value, jax.Array)
            self.constants.append(value if is_array else np.asarray(value, atom.aval.dtype))
        return self._places[id(atom)]


def _replay(
    jaxpr: Jaxpr,
    structure: jax.tree_util.PyTreeDef,
    places: dict[int, int],
    constants: list[Array],
    *given: object,
) -> PyTree:
    lifted = {atom: constants[place] for atom, place in places.items()}
    leaves = jax.tree.leaves(given)
    return structure.unflatten(interpret(jaxpr, leaves, with_derivative_fixes, lifted))


class Pure:
    """A function that always computes the same, so that a program knows it by its identity.

    Inside a program it gets the checks and the derivative fixes that a `Trace` gets.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __call__(self, *given: Array, **named: Any) -> PyTree:
        if is_direct():
            return self._function(*given, **named)
        closed, shapes = jax.make_jaxpr(self._function, return_shape=True)(*given, **named)
        require_indices_in_range(closed)
        results = interpret(closed, jax.tree.leaves((given, named)), with_derivative_fixes)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _key(closed: Jaxpr, constant: Callable[[Any, Any], Hashable], order: int = 2) -> Hashable:
    """The operations, with the variables numbered in order and each constant described so.

    A user's own derivative rules are followed to this `order`.
    """
    jaxpr, consts = body_of(closed), constants_of(closed)
    numbers = {var: (0, i) for i, var in enumerate((*jaxpr.constvars, *jaxpr.invars))}

    def read(atom: Atom) -> Hashable:
        return (atom.aval, constant(atom, atom.val)) if isinstance(atom, Literal) else numbers[atom]

    def setting(equation: Equation, name: str, value: object) -> Hashable:
        if isinstance(value, tuple | list):
            return tuple(setting(equation, name, item) for item in value)
        if hasattr(value, "eqns"):
            # A library's function captures nothing, and a custom derivative would not see a change.
            if kind(equation) in CONTROL_FLOW:
                return _key(value, constant, order)
            if any(map(_has_users_rule, equations(value))):
                return _key(value, _by_value, order)
            if value not in _fixed_keys:
                _fixed_keys[value] = _key(value, _by_value)
            return _fixed_keys[value]
        if kind(equation).startswith("custom_") and not isinstance(value, int | str | type):
            # A rule is a new object at each trace, so it goes by its source and by its own trace.
            return getattr(getattr(value, "debug_info", None), "func_src_info", None)
        return value if isinstance(value, Hashable) else _by_value(None, value)

    key: list[Hashable] = [tuple(var.aval for var in numbers)]
    key += map(constant, jaxpr.constvars, consts)
    for equation in jaxpr.eqns:
        named = [(name, setting(equation, name, v)) for name, v in settings(equation).items()]
        key.append((equation.primitive, *map(read, equation.invars), *named))
        if order and _has_users_rule(equation):
            key.append(_rule_key(equation, order - 1))
        numbers.update({var: (len(key), i) for i, var in enumerate(equation.outvars)})
    return (*key, *map(read, jaxpr.outvars))


def _has_users_rule(equation: Equation) -> bool:
    return operation_name(equation) in (FORWARD_RULE, REVERSE_RULE)


def _rule_key(equation: Equation, order: int) -> Hashable:
    """The operations of a custom derivative, with the numbers that it captures."""
    types = [atom.aval for atom in equation.invars]
    captured = captured_count(equation)
    moving = [i for i, own in enumerate(types) if i >= captured and own.dtype.kind == "f"]

    def derivative(*inputs: Array) -> tuple[PyTree, ...]:
        def run(changes: dict[int, Array]) -> list[Array]:
            outputs = as_traced(equation, [changes.get(i, x) for i, x in enumerate(inputs)])
            return [output for output in outputs if output.dtype.kind == "f"]

        point = {i: inputs[i] for i in moving}
        if kind(equation) == FORWARD_RULE:
            return jax.jvp(run, (point,), (point,))
        outputs, pull_back = jax.vjp(run, point)
        return pull_back(outputs)

    try:
        return _key(jax.make_jaxpr(derivative)(*types), _by_value, order)
    except Exception:  # a program that needs this derivative raises the error itself
        return None


def by_value(value: object) -> tuple[bytes, bytes]:
    """An array's shape and its content."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    content = repr(value).encode() if array.dtype == object else array.tobytes()
    return repr(array.shape).encode(), content


def _by_value(atom: Atom, value: np.ndarray | float) -> Hashable:
    return by_value(value)
