"""Parse a formula, and find the columns that it reads."""

import ast
import contextlib
import keyword
import re
from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize


@dataclass(frozen=True)
class Formula:
    """A formula's two sides, and the right sides for any further parameters.

    Attributes:
        responses: The factors on the left.
        terms: The right side, under None, and each further one under its parameter.
        bare: Names that stand alone as factors, and so must be columns.
        names: Every name that the right sides read: columns, and the caller's own values.
        left_names: Likewise for the left side.
        categorical: The names inside C(...).
        group: The column in `(1 | column)`, if there is one.
    """

    text: str
    responses: list[Any]
    terms: dict[str | None, Any]
    bare: list[str]
    names: list[str]
    left_names: list[str]
    categorical: set[str]
    group: str | None

    def columns(self, available: Container[str]) -> list[str]:
        """The columns that the formula needs, whether or not they are all available."""
        read = [name for name in (*self.left_names, *self.names) if name in available]
        return list(dict.fromkeys([*self.bare, *read, *filter(None, [self.group])]))

    @property
    def factors(self) -> list[Any]:
        """Every factor, on any side."""
        right = [
            factor for terms in self.terms.values() for term in terms for factor in term.factors
        ]
        return [*self.responses, *right]


def parse(
    text: str, available: Iterable[str] = (), further: Mapping[str, str] | None = None
) -> Formula:
    """Parse `response ~ terms`. A dot stands for the other `available` columns."""
    if not isinstance(text, str):
        raise TypeError(f'the formula comes first, as in "y ~ x", not {type(text).__name__}')
    available = list(available)
    rest, group = _without_group(text)
    parsed = _parsed(rest, [name for name in available if name != group])
    if not hasattr(parsed, "lhs") or not all(
        hasattr(t, "factors") for t in (*parsed.lhs, *parsed.rhs)
    ):
        raise ValueError(f"the formula must have the form 'response ~ terms', not {text!r}")
    _require_plain_left(rest, parsed.lhs)
    responses = [term.factors[0] for term in parsed.lhs]
    terms: dict[str | None, Any] = {None: parsed.rhs}
    left = rest[: _tilde(rest)]
    for name, own in (further or {}).items():
        if not isinstance(own, str) or _without_group(own)[1] is not None:
            raise ValueError(
                f'the formula for {name} must be fixed terms, such as "x + g", not {own!r}'
            )
        right = re.sub(rf"^\s*({re.escape(str(name))}\s*)?~", "", own)
        terms[name] = _parsed(f"{left} ~ {right}", available).rhs
    factors = [factor for right in terms.values() for term in right for factor in term.factors]

    def unique(factors: Iterable[Any]) -> list[str]:
        return list(dict.fromkeys(name for factor in factors for name in names_in(factor)))

    every = responses + factors
    for factor in every:
        _require_python_spelling(factor, available)
    return Formula(
        text,
        responses,
        terms,
        unique(factor for factor in every if factor.eval_method.value == "lookup"),
        unique(factors),
        unique(responses),
        set(unique(factor for factor in every if re.search(r"\bC\(", factor.expr))),
        group,
    )


@contextlib.contextmanager
def _reading(text: str) -> Iterator[None]:
    try:
        yield
    except (FormulaicError, SyntaxError) as error:
        cause = str(error).splitlines()[0]
        for word in [w for w in re.findall(r"\(\s*(\w+)\s*[,)]", text) if keyword.iskeyword(w)][:1]:
            cause += f"; {word} is a Python keyword, so write the column as `{word}`"
        if "as.factor" in text:
            cause += "; for as.factor(x) write C(x)"
        raise ValueError(f"cannot read the formula {text!r}: {cause}") from None


def _parsed(text: str, available: list[str]) -> Any:
    with _reading(text):
        return formulaic.Formula(text, _context={"__formulaic_variables_available__": available})


def _tokens(text: str) -> list[Any]:
    with _reading(text):
        return list(tokenize(text))


def _operators(tokens: Iterable[Any], sign: str = "") -> list[Any]:
    return [token for token in tokens if token.kind.value == "operator" and sign in token.token]


def _tilde(text: str) -> int:
    return int(_operators(_tokens(text), "~")[0].source_start)


def _without_group(text: str) -> tuple[str, str | None]:
    """The formula less its `(1 | column)`, and that column."""
    bars = _operators(_tokens(text), "|")
    if len(bars) > 1:
        raise ValueError(f"{text!r} has a second grouping, but only one random intercept is fitted")
    if not bars:
        return text, None
    before, after = text[: bars[0].source_start], text[bars[0].source_start + 1 :]
    opening, closing = (
        re.search(r"\(\s*1\s*$", before),
        re.match(r"\s*(`[^`]+`|[\w.]+)\s*\)", after),
    )
    if before.count("(") == before.count(")"):
        raise ValueError(
            f"a bar in {text!r} does not start a second part; give that part's terms as in "
            'formulas={"zero": "z"}, or write a random intercept as (1 | column)'
        )
    if opening is None or bars[0].token != "|":
        raise ValueError(f"random slopes are not fitted; only (1 | column) is, unlike in {text!r}")
    if closing is None:
        raise ValueError(f"{text!r} nests or crosses groupings, but (1 | column) takes one column")
    before, after = before[: opening.start()].rstrip(), after[closing.end() :]
    if not (before.endswith(("+", "~")) or not before) or after.strip()[:1] not in ("", "+", "-"):
        raise ValueError(f"(1 | column) must be added as a term of its own, unlike in {text!r}")
    return (before[:-1] if before.endswith("+") else before + " 1") + after, closing[1].strip("`")


def _require_plain_left(text: str, terms: Any) -> None:
    """To a formula's parser a minus deletes a term, and a number is no response."""
    tokens = _tokens(text[: _tilde(text)])
    operands = [token for token in tokens if token.kind.value in ("name", "python", "value")]
    is_sum = all(token.token == "+" for token in _operators(tokens))
    if not (is_sum and len(operands) == len(terms) > 0) or any(
        t.kind.value == "value" for t in operands
    ):
        raise ValueError(
            f"the left of {text!r} must be a response, or counts joined by +; put any arithmetic "
            "inside I(...), as in I(stop - start) or s + I(n - s)"
        )
    if operands[0].token.startswith("cbind("):
        raise ValueError("write counts as 'successes + failures ~ terms', not with cbind")


def _require_python_spelling(factor: Any, available: Container[str]) -> None:
    for node in nodes_in(factor):
        is_power = isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)
        if is_power and any(isinstance(n, ast.Constant) for n in ast.iter_child_nodes(node)):
            raise ValueError(f"inside {factor.expr} a power is written **, since ^ is Python's xor")
        if isinstance(node, ast.Attribute) and (name := ast.unparse(node)) in available:
            raise ValueError(f"inside {factor.expr}, write the column {name} as `{name}`")


def nodes_in(factor: Any) -> list[ast.AST]:
    """The syntax of a factor that is Python."""
    if factor.eval_method.value != "python":
        return []
    with _reading(factor.expr):
        return list(ast.walk(ast.parse(re.sub(r"`[^`]*`", "(0).x", factor.expr), mode="eval")))


def names_in(factor: Any) -> list[str]:
    """The columns and the caller's values that a factor reads."""
    if factor.eval_method.value != "python":
        return [factor.expr] if factor.eval_method.value == "lookup" else []
    quoted = [a or b for a, _, b in re.findall(r"`([^`]*)`|\bQ\((['\"])(.*?)\2\)", factor.expr)]
    nodes = nodes_in(factor)
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    return quoted + [n.id for n in nodes if isinstance(n, ast.Name) and id(n) not in called]
