"""Parse a formula, and find the columns that it reads."""

import ast
import contextlib
import itertools
import keyword
import re
from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor, Term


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
        group: The column in a lone `(1 | column)`, if that is the only random term.
        random: Otherwise, each random term's grouping columns and its terms.
        uncorrelated: The places among those of the terms that were written with `||`.
        owners: For each of those, its parameter, or None for the first; and any tag.
        smooths: The terms that are smooths, on any side.
    """

    text: str
    responses: list[Term]
    terms: dict[str | None, Any]
    bare: list[str]
    names: list[str]
    left_names: list[str]
    categorical: set[str]
    group: str | None
    random: tuple[tuple[tuple[str, ...], Any], ...] = ()
    uncorrelated: tuple[int, ...] = ()
    owners: tuple[tuple[str | None, str | None], ...] = ()
    smooths: tuple[str, ...] = ()

    @property
    def grouping_columns(self) -> list[str]:
        """The columns that hold the groups of the random terms."""
        names = [self.group] if self.group else [n for own, _ in self.random for n in own]
        return list(dict.fromkeys(names))

    def columns(self, available: Container[str]) -> list[str]:
        """The columns that the formula needs, whether or not they are all available."""
        read = [name for name in (*self.left_names, *self.names) if name in available]
        return list(dict.fromkeys([*self.bare, *read, *self.grouping_columns]))

    @property
    def factors(self) -> list[Factor]:
        """Every factor, on any side."""
        sides = [*self.terms.values(), *(terms for _, terms in self.random)]
        right = [factor for terms in sides for term in terms for factor in term.factors]
        return [*self.responses, *right]


class _Bar(NamedTuple):
    """One random term, as it was written."""

    grouping: tuple[str, ...]
    terms: list[Term]
    is_uncorrelated: bool
    tag: str | None
    parameter: str | None


def parse(
    text: str,
    available: Iterable[str] = (),
    further: Mapping[str, str] | None = None,
    has_smooths: bool = True,
) -> Formula:
    """Parse `response ~ terms`. A dot stands for the other `available` columns.

    Without `has_smooths`, s(...) is the caller's own function.
    """
    if not isinstance(text, str):
        raise TypeError(f'the formula comes first, as in "y ~ x", not {type(text).__name__}')
    available, (rest, bars), rights = list(available), _split_random(text, None), {}
    for name, side in (further or {}).items():
        if not isinstance(side, str):
            raise ValueError(f'the formula for {name} must be text, such as "x + g", not {side!r}')
        right = re.sub(rf"^\s*({re.escape(str(name))}\s*)?~", "", side)
        rights[name], more = _split_random(f"~ {right}", name)
        bars += more
    random = [(bar.grouping, bar.terms) for bar in bars]
    grouping = {name for names, _ in random for name in names}
    parsed = _parsed(rest, [name for name in available if name not in grouping])
    if not hasattr(parsed, "lhs") or not all(
        hasattr(t, "factors") for t in (*parsed.lhs, *parsed.rhs)
    ):
        raise ValueError(f"the formula must have the form 'response ~ terms', not {text!r}")
    _require_plain_left(rest, parsed.lhs)
    responses = [term.factors[0] for term in parsed.lhs]
    terms: dict[str | None, Any] = {None: parsed.rhs}
    left = rest[: _tilde(rest)]
    for name, right in rights.items():
        terms[name] = _parsed(f"{left} {right}", [n for n in available if n not in grouping]).rhs
    smooths = []
    for key in terms if has_smooths else ():
        terms[key], found = _with_smooths(terms[key])
        smooths += found
    for _, effects in random:
        if has_smooths and _with_smooths(effects)[1]:
            raise ValueError("a smooth cannot be inside a random term; write s(x, by=g)")
    sides = [*terms.values(), *(own for _, own in random)]
    factors = [factor for right in sides for term in right for factor in term.factors]
    is_lone = [(len(names), [t.degree for t in own]) for names, own in random] == [(1, [0])]

    is_lone = is_lone and not (smooths or bars[0].parameter)

    def unique(factors: Iterable[Factor]) -> list[str]:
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
        random[0][0][0] if is_lone else None,
        () if is_lone else tuple(random),
        tuple(i for i, bar in enumerate(bars) if bar.is_uncorrelated),
        tuple((bar.parameter, bar.tag) for bar in bars),
        tuple(smooths),
    )


def smooth_arguments(text: str) -> tuple[str, str | None, str | None]:
    """The Python for x, k and by in s(x, k=, by=)."""
    quoted = re.findall(r"`[^`]*`", text)
    masked = re.sub(r"`[^`]*`", lambda match: f"_quoted_{quoted.index(match[0])}_", text)
    call = cast(ast.Call, ast.parse(masked, mode="eval").body)
    given = {argument.arg: argument.value for argument in call.keywords}
    if len(call.args) != 1 or not set(given) <= {"k", "by"}:
        raise ValueError(f"a smooth is of one variable, as in s(x, k=10, by=f), unlike {text}")

    def written(node: ast.expr) -> str:
        return re.sub(r"_quoted_(\d+)_", lambda match: quoted[int(match[1])], ast.unparse(node))

    k, by = (written(given[name]) if name in given else None for name in ("k", "by"))
    return written(call.args[0]), k, by


def _is_smooth(factor: Factor) -> bool:
    root = getattr(next(iter(nodes_in(factor)), None), "body", None)
    return isinstance(root, ast.Call) and getattr(root.func, "id", None) == "s"


def _with_smooths(terms: Iterable[Term]) -> tuple[Iterable[Term], list[str]]:
    """The terms, and the smooths among them. A curve has a mean of 0, so `by` is added."""
    smooths, added = [], list[Term]()
    for term in (term for term in terms if any(map(_is_smooth, term.factors))):
        if len(term.factors) > 1:
            raise ValueError(
                f"a smooth cannot be in an interaction, as in {term}; write s(x, by=f)"
            )
        smooths.append(term.factors[0].expr)
        if (by := smooth_arguments(smooths[-1])[2]) is not None:
            added += [term for term in _parsed(f"~ 0 + {by}", []) if term not in [*terms, *added]]
    return formulaic.SimpleFormula([*terms, *added]) if added else terms, smooths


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


def _split_random(text: str, parameter: str | None) -> tuple[str, list[_Bar]]:
    """One parameter's formula less its random terms, and those."""
    random: list[_Bar] = []
    rest = text
    while bars := _operators(_tokens(rest), "|"):
        bar, plain = bars[0].source_start, re.sub(r"`[^`]*`", lambda m: "x" * len(m[0]), rest)
        depths = list(itertools.accumulate((c == "(") - (c == ")") for c in plain))
        if depths[bar] < 1:
            raise ValueError(
                f"a bar in {text!r} does not start a second part; give that part's terms as in "
                'formulas={"zero": "z"}, or write a random term as (1 | column)'
            )
        opening = max(i for i in range(bar) if plain[i] == "(" and depths[i] == depths[bar])
        closing = next((i for i in range(bar, len(rest)) if depths[i] < depths[bar]), len(rest))
        before, after = rest[:opening].rstrip(), rest[closing + 1 :]
        is_added = before.endswith(("+", "~")) or not before
        if not is_added or after.strip()[:1] not in ("", "+", "-") or closing == len(rest):
            raise ValueError(
                f"a random term must be added as a term of its own, unlike in {text!r}"
            )
        is_split = rest[bar : bar + 2] == "||"
        terms = list(_parsed(f"~ {rest[opening + 1 : bar]}", []))
        if not terms:
            raise ValueError(f"a random term in {text!r} has no effects")
        groups, tag = rest[bar + 1 + is_split : closing], None
        if not is_split and (tagged := re.match(r"\s*(\w+)\s*\|(?!\|)", groups)):
            groups, tag = groups[tagged.end() :], tagged[1]
        random += [_Bar(names, terms, is_split, tag, parameter) for names in _groupings(groups)]
        rest = (before[:-1] if before.endswith("+") else before + " 1") + after
    return rest, random


def _groupings(text: str) -> list[tuple[str, ...]]:
    """The columns of each grouping: `a:b` is one of two columns, and `a/b` is `a` and `a:b`."""
    name = r"`[^`]+`|[\w.]+"
    if not re.fullmatch(rf"\s*({name})(\s*[:/]\s*({name}))*\s*", text):
        raise ValueError(
            f"the groups of a random term must be columns, joined by : or /, not {text.strip()!r}; "
            "for crossed ones write (1 | a) + (1 | b)"
        )
    parts = [*re.findall(rf"{name}|/", text), "/"]
    slashes = [i for i, sign in enumerate(parts) if sign == "/"]
    return [tuple(part.strip("`") for part in parts[:i] if part != "/") for i in slashes]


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


def _require_python_spelling(factor: Factor, available: Container[str]) -> None:
    for node in nodes_in(factor):
        is_power = isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)
        if is_power and any(isinstance(n, ast.Constant) for n in ast.iter_child_nodes(node)):
            raise ValueError(f"inside {factor.expr} a power is written **, since ^ is Python's xor")
        if isinstance(node, ast.Attribute) and (name := ast.unparse(node)) in available:
            raise ValueError(f"inside {factor.expr}, write the column {name} as `{name}`")


def nodes_in(factor: Factor) -> list[ast.AST]:
    """The syntax of a factor that is Python."""
    if factor.eval_method.value != "python":
        return []
    with _reading(factor.expr):
        return list(ast.walk(ast.parse(re.sub(r"`[^`]*`", "(0).x", factor.expr), mode="eval")))


def names_in(factor: Factor) -> list[str]:
    """The columns and the caller's values that a factor reads."""
    if factor.eval_method.value != "python":
        return [factor.expr] if factor.eval_method.value == "lookup" else []
    quoted = [a or b for a, _, b in re.findall(r"`([^`]*)`|\bQ\((['\"])(.*?)\2\)", factor.expr)]
    nodes = nodes_in(factor)
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    return quoted + [n.id for n in nodes if isinstance(n, ast.Name) and id(n) not in called]
