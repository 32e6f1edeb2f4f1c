"""Parse a formula, and find the columns that it reads."""

import ast
import re
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import formulaic
from formulaic.errors import FormulaicError


@dataclass(frozen=True)
class Formula:
    """A formula's two sides.

    Attributes:
        responses: The factors on the left.
        terms: The right side.
        bare: Names that stand alone as factors, and so must be columns.
        names: Every name that the right side reads: columns, and the caller's own values.
        left_names: Likewise for the left side.
        categorical: The names inside C(...).
    """

    text: str
    responses: list[Any]
    terms: Any
    bare: list[str]
    names: list[str]
    left_names: list[str]
    categorical: set[str]

    def columns(self, available: Container[str]) -> list[str]:
        """The columns that the formula needs, whether or not they are all available."""
        read = [name for name in (*self.left_names, *self.names) if name in available]
        return list(dict.fromkeys([*self.bare, *read]))

    def context(self, scope: Mapping[str, Any], columns: Iterable[str]) -> dict[str, Any]:
        """The caller's values that the formula uses."""
        used = {word for word in re.findall(r"\w+", self.text) if word not in columns}
        return {name: scope[name] for name in used if name in scope}


def parse(text: str, available: Iterable[str] = ()) -> Formula:
    """Parse `response ~ terms`. A dot stands for the other `available` columns."""
    if not isinstance(text, str):
        raise TypeError(f'the formula comes first, as in "y ~ x", not {type(text).__name__}')
    try:
        parsed: Any = formulaic.Formula(
            text, _context={"__formulaic_variables_available__": list(available)}
        )
        left, right = parsed.lhs, parsed.rhs
        responses = [factor for term in left for factor in term.factors]
        factors = [factor for term in right for factor in term.factors]
        reads = {factor.expr: _names(factor) for factor in (*responses, *factors)}
    except AttributeError:
        raise ValueError(
            f"the formula must have the form 'response ~ terms', not {text!r}"
        ) from None
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(
            f"cannot read the formula {text!r}: {str(error).splitlines()[0]}"
        ) from None
    if not responses or len(responses) != len(left):
        raise ValueError(f"the left of {text!r} must be a response, or counts joined by +")
    if responses[0].expr.startswith("cbind("):
        raise ValueError("write counts as 'successes + failures ~ terms', not with cbind")

    def unique(factors: Iterable[Any]) -> list[str]:
        return list(dict.fromkeys(name for factor in factors for name in reads[factor.expr]))

    every = responses + factors
    return Formula(
        text,
        responses,
        right,
        unique(factor for factor in every if factor.eval_method.value == "lookup"),
        unique(factors),
        unique(responses),
        set(unique(factor for factor in every if re.search(r"\bC\(", factor.expr))),
    )


def _names(factor: Any) -> list[str]:
    if factor.eval_method.value != "python":
        return [factor.expr] if factor.eval_method.value == "lookup" else []
    quoted = [a or b for a, _, b in re.findall(r"`([^`]*)`|\bQ\((['\"])(.*?)\2\)", factor.expr)]
    nodes = list(ast.walk(ast.parse(re.sub(r"`[^`]*`", "(0)", factor.expr), mode="eval")))
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    return quoted + [n.id for n in nodes if isinstance(n, ast.Name) and id(n) not in called]
