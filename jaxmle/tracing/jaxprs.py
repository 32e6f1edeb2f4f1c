"""All that we know of a jaxpr's fields and of its primitives' names, which JAX keeps changing."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import jax
from jax import Array
from jax.extend.core import Literal, Var

from jaxmle.tracing.modes import Numbers

Jaxpr: TypeAlias = Any
"""A trace, with its constants or without. Older releases have a class for each."""
Equation: TypeAlias = Any
Atom: TypeAlias = Var | Literal

FORWARD_RULE, REVERSE_RULE = "custom_jvp_call", "custom_vjp_call"
CONTROL_FLOW = ("scan", "cond")
USUAL_BODIES = ("jit", *CONTROL_FLOW)
CALLS = ("jit", "call", "checkpoint", FORWARD_RULE, REVERSE_RULE)
"""Operations whose values are those of their one body."""
ALL_BODIES = (*CALLS, *CONTROL_FLOW, "while")
"""Entering these gives the same values, but loses any checkpoint or custom derivative."""

_SYNONYMS = {
    "remat2": "checkpoint",
    "RematTraced": "checkpoint",
    "CustomJVPTraced": FORWARD_RULE,
    "CustomRoot": FORWARD_RULE,
    "CustomVJPTraced": REVERSE_RULE,
    "closed_call": "call",
    "eval_jaxpr": "call",
    "custom_vmap_call": "call",
    "call_hi_primitive": "call",
    **{f"scatter_{name}": f"scatter-{name}" for name in ("add", "max", "min")},
}
_LIBRARY_FOLDERS = f"{Path(jax.__file__).parent}{os.sep}", f"{Path(__file__).parents[1]}{os.sep}"


def _high(equation: Equation) -> Any:
    """Newer releases hold some operations as an object, inside one primitive that they share."""
    return equation.params.get("_prim")


def kind(equation: Equation) -> str:
    """The primitive's name, which is the same here under every release."""
    name, high = equation.primitive.name, _high(equation)
    return _SYNONYMS.get(type(high).__name__) or _SYNONYMS.get(name, name)


def operation_name(equation: Equation) -> str:
    """The `kind`, or the name of a function of JAX's or jaxmle's with its own derivative.

    A user's function with its own derivative may have any name, so it goes by its kind.
    """
    traced = getattr(_high(equation), "traced", None)
    inner = equation.params.get("call_jaxpr") if traced is None else traced.jaxpr
    if inner is not None and kind(equation) in (FORWARD_RULE, REVERSE_RULE):
        name, _, place = str(body_of(inner).debug_info.func_src_info).partition(" at ")
        if place.startswith(_LIBRARY_FOLDERS):
            return name
    return kind(equation)


def settings(equation: Equation) -> Mapping[str, Any]:
    """The operation's parameters. One that is held as an object has only its body."""
    if (high := _high(equation)) is None:
        return equation.params

    def expanded(*leaves: Array) -> list[Array]:
        return jax.tree.leaves(high.expand(*high.in_tree.unflatten(leaves)))

    # A library's own object may have any derivative, so it also goes by its class.
    return {"class": type(high), "body": jax.make_jaxpr(expanded)(*high.in_avals_flat)}


def captured_count(equation: Equation) -> int:
    """How many of the first inputs a function with its own derivative closed over."""
    if (high := _high(equation)) is None:
        return int(equation.params.get("num_consts", 0))
    leading = {"CustomJVPTraced": 1, "CustomVJPTraced": 2}.get(type(high).__name__, 0)
    return len(jax.tree.leaves(high.in_avals[:leading]))


def body_of(closed: Jaxpr) -> Jaxpr:
    """A trace's operations. An older JAX wraps them in an object that holds the constants."""
    return closed if hasattr(closed, "with_consts") else getattr(closed, "jaxpr", closed)


def constants_of(closed: Jaxpr) -> Sequence[Numbers | None]:
    """The values of a trace's constants, where it has kept them."""
    return getattr(closed, "consts", ())


def without_constants(closed: Jaxpr) -> Jaxpr:
    """A trace's operations alone. In a recent JAX they would keep its constants, and so tracers."""
    if hasattr(closed, "with_consts"):
        return closed.with_consts([None] * len(closed.consts))
    return body_of(closed)


def bodies(equation: Equation) -> list[Jaxpr]:
    """The traces that an operation runs."""
    values = (*settings(equation).values(), *equation.params.get("branches", ()))
    return [value for value in values if hasattr(value, "eqns")]


def equations(closed: Jaxpr) -> Iterator[Equation]:
    """Every equation, at any depth."""
    for equation in closed.eqns:
        yield equation
        for inner in bodies(equation):
            yield from equations(inner)


def variables(atoms: Sequence[Atom]) -> list[Var]:
    """The atoms that are not literal numbers."""
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def needed(jaxpr: Jaxpr, unread: Mapping[int, int] | None = None) -> list[Equation]:
    """The equations on which the results depend, less the inputs that are `unread`."""
    live, kept = set(variables(jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if not live.isdisjoint(equation.outvars) or equation.effects:
            kept.append(equation)
            skipped = unread.get(id(equation)) if unread else None
            live.update(variables([v for i, v in enumerate(equation.invars) if i != skipped]))
    return kept[::-1]


def scan_counts(equation: Equation) -> tuple[int, int]:
    """How many of a scan's inputs are constant, and how many are carried.

    The ranks tell, since JAX's settings for this vary by release.
    """

    def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    body = body_of(equation.params["jaxpr"])
    carried = unstacked(equation.outvars, body.outvars)
    return unstacked(equation.invars, body.invars) - carried, carried


def while_counts(equation: Equation) -> tuple[int, int]:
    """Where a while loop's constants end among its inputs: its condition's, and then its body's."""
    first = equation.params["cond_nconsts"]
    return first, first + equation.params["body_nconsts"]
