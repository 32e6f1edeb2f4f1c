"""Read arithmetic and linear equations that are written in the names of parameters."""

import ast
import itertools
import operator
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, cast

import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array
from jax.typing import ArrayLike

from jaxmle.tracing.modes import Numbers

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS = ("exp", "log", "log10", "log2", "log1p", "expm1", "sqrt")
_UNREADABLE = (SyntaxError, ValueError, KeyError, ArithmeticError, RecursionError)


Hypothesis: TypeAlias = str | Sequence[str] | npt.ArrayLike | tuple[npt.ArrayLike, npt.ArrayLike]
"""Equations in the parameters' names, or the C or (C, d) of `C @ params = d`."""


class Constraint(NamedTuple):
    """`matrix @ params = target`, for the flat parameters."""

    matrix: Any
    target: Any


def is_text(given: object) -> bool:
    """Whether this is equations by name: a string, or several."""
    parts = given if isinstance(given, list | tuple) else [given]
    return bool(parts) and all(isinstance(part, str) for part in parts)


def _with_stand_ins(text: str, names: Iterable[str]) -> tuple[str, dict[str, str]]:
    """Names may hold any characters, so swap them for plain ones before anything is parsed."""
    known = sorted(set(names), key=len, reverse=True)
    pattern = r"(?<![\w.])`?(" + "|".join(map(re.escape, known)) + r")`?(?![\w.\[])"
    plain = re.sub(pattern, lambda match: f"_{known.index(match[1])}_", text)
    return plain.replace("^", "**"), {f"_{i}_": name for i, name in enumerate(known)}


def _evaluate(node: Any, values: Mapping[str, Numbers], apply: Callable[..., Any]) -> ArrayLike:
    """The value of a tree of arithmetic, with `apply(operation, *operands)` at each node."""
    if isinstance(node, ast.Constant) and type(node.value) in (int, float):
        return float(cast(float, node.value))
    if isinstance(node, ast.Name):
        return values[node.id]
    if isinstance(node, ast.Call) and len(node.args) == 1 and not node.keywords:
        name = ast.unparse(node.func).rpartition(".")[2]
        operation, operands = {n: getattr(jnp, n) for n in _FUNCTIONS}[name], node.args
    else:
        operation = _OPERATORS[type(getattr(node, "op", None))]
        operands = [node.operand] if isinstance(node, ast.UnaryOp) else [node.left, node.right]
    return apply(operation, *(_evaluate(operand, values, apply) for operand in operands))


def _linearly(operation: Callable[..., Any], *operands: Any) -> np.ndarray | float:
    """Arithmetic on numbers, and on linear forms: vectors of coefficients and then a constant."""
    is_form = [isinstance(operand, np.ndarray) for operand in operands]
    if not any(is_form):
        return float(operation(*operands))
    if operation in (operator.add, operator.sub, operator.neg, operator.pos):
        return operation(*(_as_form(v, len(operands[is_form.index(True)])) for v in operands))
    if (operation is operator.mul and not all(is_form)) or (
        operation is operator.truediv and not is_form[1] and operands[1]
    ):
        return operation(*operands)
    raise ValueError("not linear")


def _as_form(value: Any, size: int) -> np.ndarray:
    return value if isinstance(value, np.ndarray) else np.append(np.zeros(size - 1), value)


def read_equations(
    text: str | Sequence[str], names: Sequence[str], terms: Mapping[str, Sequence[int]]
) -> Constraint:
    """Parts are joined by commas. A name alone is set to 0, as is every coefficient of a term."""
    text = text if isinstance(text, str) else ", ".join(text)
    plain, meanings = _with_stand_ins(text, [*names, *terms])
    units = np.eye(len(names), len(names) + 1)
    forms = {key: units[names.index(name)] for key, name in meanings.items() if name in names}
    rows: list[np.ndarray] = []
    for part in plain.replace("==", "=").split(","):
        alone = re.fullmatch(r"\s*(_\d+_)\s*(=\s*0\s*)?", part)
        if alone and (term := meanings.get(alone[1], "")) in terms:
            rows += list(units[list(terms[term])])
            continue
        try:
            trees = [ast.parse(side.strip(), mode="eval").body for side in part.split("=")]
            sides = [_as_form(_evaluate(tree, forms, _linearly), len(names) + 1) for tree in trees]
        except _UNREADABLE:
            known = f", or as one of {list(terms)}" if terms else ""
            raise ValueError(
                f"cannot read {text!r} as linear equations in {list(names)}{known}"
            ) from None
        rows += [a - b for a, b in itertools.pairwise(sides)] or sides
    return Constraint(np.array(rows)[:, :-1], -np.array(rows)[:, -1])


def read_expression(text: str, names: Sequence[str]) -> Callable[[Mapping[str, Any]], Any]:
    """Arithmetic in the names, as a JAX function of their values by name."""
    plain, meanings = _with_stand_ins(text, names)

    def function(values: Mapping[str, Array]) -> Any:
        try:
            tree = ast.parse(plain.strip(), mode="eval").body
            used = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
            named = {key: values[name] for key, name in meanings.items() if key in used}
            return _evaluate(tree, named, lambda operation, *operands: operation(*operands))
        except (SyntaxError, KeyError, ArithmeticError):
            raise ValueError(
                f"cannot read {text!r} as arithmetic in {list(names)}, with {list(_FUNCTIONS)}"
            ) from None

    return function


def whole_arrays(names: Sequence[str]) -> dict[str, list[int]]:
    """The places of each array's entries, by the array's own name."""
    arrays: dict[str, list[int]] = {}
    for i, name in enumerate(names):
        if name.endswith("]"):
            arrays.setdefault(name[: name.rindex("[")], []).append(i)
    return arrays
