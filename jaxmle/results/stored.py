"""A prepared regression as plain values, which is part of its stored form, and back."""

import types
from collections.abc import Iterable
from typing import Any

from formulaic.parser.types import Factor, Term

from jaxmle.formula.evaluation import restored_context
from jaxmle.formula.organs import Organs
from jaxmle.formula.parsing import Formula
from jaxmle.formula.prepare import Prepared
from jaxmle.formula.random_terms import RandomSides
from jaxmle.formula.right_sides import RightSide, RightSides
from jaxmle.formula.splines import Spline
from jaxmle.tracing.modes import PyTree


def _plain_factors(factors: Iterable[Factor]) -> list[tuple[str, str]]:
    return [(factor.expr, factor.eval_method.value) for factor in factors]


def _factors(plain: Iterable[tuple[str, str]]) -> list[Factor]:
    return [Factor(text, eval_method=method) for text, method in plain]


def _plain_terms(terms: Iterable[Term]) -> list[list[tuple[str, str]]]:
    return [_plain_factors(term.factors) for term in terms]


def _terms(plain: Iterable[list[PyTree]]) -> list[Term]:
    return [Term(_factors(factors)) for factors in plain]


def _plain_sides(design: RightSides) -> dict[str, Any]:
    context = design.context
    modules = {k: v.__name__ for k, v in context.items() if isinstance(v, types.ModuleType)}
    return {
        "parts": {
            name: vars(part)
            | {
                "formula": _plain_terms(part.formula),
                "splines": [s._asdict() for s in part.splines],
            }
            for name, part in design.parts.items()
        },
        "values": {name: value for name, value in context.items() if name not in modules},
        "modules": modules,
        "table": design.table,
    }


def _sides(plain: dict[str, Any]) -> RightSides:
    parts = {
        name: RightSide(
            **part
            | {
                "formula": _terms(part["formula"]),
                "splines": tuple(Spline(**s) for s in part.get("splines", ())),
            }
        )
        for name, part in plain["parts"].items()
    }
    return RightSides(parts, restored_context(plain["values"], plain["modules"]), plain["table"])


def as_state(prepared: Any) -> dict[str, Any]:
    """The formula, the levels, the family and the data."""
    formula, random = prepared.formula, getattr(prepared, "random", None)
    return {
        **vars(prepared),
        "formula": {
            **vars(formula),
            "responses": _plain_factors(formula.responses),
            "terms": {name: _plain_terms(terms) for name, terms in formula.terms.items()},
            "random": [(names, _plain_terms(own)) for names, own in getattr(formula, "random", ())],
        },
        "design": _plain_sides(prepared.design),
        "organs": prepared.organs and prepared.organs._asdict(),
        "random": random and vars(random) | {"design": _plain_sides(random.design)},
    }


def from_state(state: dict[str, Any]) -> Prepared:
    """The inverse of `as_state`."""
    formula, random = state["formula"], state.get("random")
    sides = {
        "responses": _factors(formula["responses"]),
        "terms": {name: _terms(terms) for name, terms in formula["terms"].items()},
        "random": tuple((names, _terms(own)) for names, own in formula.get("random", ())),
    }
    rebuilt: dict[str, Any] = {
        "formula": Formula(**formula | sides),
        "design": _sides(state["design"]),
        "organs": state["organs"] and Organs(**state["organs"]),
        "random": random and RandomSides(**random | {"design": _sides(random["design"])}),
    }
    return Prepared(**state | rebuilt)


def plain_options(options: dict[str, object]) -> dict[str, Any]:
    """The options of `fit`, with any constraint as a plain pair."""
    constraint = options.get("constraint")
    return options | {"constraint": tuple(constraint)} if isinstance(constraint, tuple) else options
