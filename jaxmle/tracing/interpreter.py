"""Run a trace again, one operation at a time."""

import os
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
from jax.extend.core import Literal

CONTROL_FLOW = ("scan", "cond")
USUAL_BODIES = ("jit", *CONTROL_FLOW)
ALL_BODIES = (*USUAL_BODIES, "while", "checkpoint", "remat2", "custom_jvp_call", "custom_vjp_call")
"""Entering these gives the same values, but loses any checkpoint or custom derivative."""

_LIBRARY_FOLDERS = f"{Path(jax.__file__).parent}{os.sep}", f"{Path(__file__).parents[1]}{os.sep}"

Operate = Callable[[Any, list[Any]], list[Any]]
"""From an equation and its inputs to its outputs."""


def as_traced(equation: Any, inputs: list[Any]) -> list[Any]:
    """The operation, unchanged."""
    primitive = equation.primitive
    with equation.ctx.manager:
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return list(outputs) if primitive.multiple_results else [outputs]


def interpret(
    closed: Any,
    arguments: Sequence[Any],
    operate: Operate,
    lifted: Mapping[int, Any] | None = None,
    enter: Container[str] = USUAL_BODIES,
    unread: Mapping[int, int] | None = None,
) -> list[Any]:
    """Evaluate a jaxpr by `operate`, and also the bodies of the operations in `enter`.

    `lifted` replaces constants, by the id of their atoms. What the outputs do not need is skipped.
    `unread` gives, by the id of an equation, the place of an input that `operate` does not read.
    """
    jaxpr, lifted = getattr(closed, "jaxpr", closed), lifted or {}
    values = dict(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=False))
    values.update(zip(jaxpr.invars, arguments, strict=True))

    def read(atom: Any) -> Any:
        if id(atom) in lifted:
            return lifted[id(atom)]
        return atom.val if isinstance(atom, Literal) else values.get(atom)

    def body(inner: Any) -> Callable[..., list[Any]]:
        return lambda *inputs: interpret(inner, inputs, operate, lifted, enter)

    for equation in _needed(jaxpr, unread or {}):
        name, settings = equation.primitive.name, equation.params
        inputs = [read(atom) for atom in equation.invars]
        if name not in enter:
            outputs = operate(equation, inputs)
        elif name == "while":
            outputs = _while(settings, body, inputs)
        elif name == "scan":
            outputs = _scan(equation, body(settings["jaxpr"]), inputs)
        elif name == "cond" and settings.get("branches_platforms"):
            named = zip(settings["branches_platforms"], settings["branches"], strict=True)
            branches = {key: body(b) for keys, b in named for key in keys or ["default"]}
            outputs = jax.lax.platform_dependent(*inputs[1:], **branches)
        elif name == "cond":
            outputs = jax.lax.switch(inputs[0], [*map(body, settings["branches"])], *inputs[1:])
        else:
            (inner,) = _bodies(equation)
            outputs = interpret(inner, inputs, operate, None, enter)
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def variables(atoms: Sequence[Any]) -> list[Any]:
    """The atoms that are not literal numbers."""
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _needed(jaxpr: Any, unread: Mapping[int, int]) -> list[Any]:
    live, needed = set(variables(jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if live.intersection(equation.outvars) or equation.effects:
            needed.append(equation)
            skipped = unread.get(id(equation))
            live.update(variables([v for i, v in enumerate(equation.invars) if i != skipped]))
    return needed[::-1]


def operation_name(equation: Any) -> str:
    """The primitive's name, or that of a function of JAX's or jaxmle's with its own derivative.

    A user's function with its own derivative may have any name, so it goes by its primitive's.
    """
    if (inner := equation.params.get("call_jaxpr")) is not None:
        name, _, place = str(getattr(inner, "jaxpr", inner).debug_info.func_src_info).partition(
            " at "
        )
        if place.startswith(_LIBRARY_FOLDERS):
            return name
    return str(equation.primitive.name)


def without_constants(closed: Any) -> Any:
    """A trace's operations alone. In a recent JAX they would keep its constants, and so tracers."""
    if hasattr(closed, "with_consts"):
        return closed.with_consts([None] * len(closed.consts))
    return closed.jaxpr


def closure_converted(
    function: Callable[..., Any], *examples: Any
) -> tuple[Callable[..., Any], list[Any]]:
    """Rewrite a closure as `run(captured, *arguments)`, so that all its inputs can be reached."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    jaxpr, structure = without_constants(closed), jax.tree.structure(shapes)

    def run(captured: Sequence[Any], *arguments: Any) -> Any:
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, captured, *arguments))

    return run, list(closed.consts)


def _while(settings: Any, body: Callable[[Any], Any], inputs: list[Any]) -> list[Any]:
    first, second = settings["cond_nconsts"], settings["cond_nconsts"] + settings["body_nconsts"]
    return jax.lax.while_loop(
        lambda carry: body(settings["cond_jaxpr"])(*inputs[:first], *carry)[0],
        lambda carry: body(settings["body_jaxpr"])(*inputs[first:second], *carry),
        inputs[second:],
    )


def _scan(equation: Any, body: Callable[..., list[Any]], inputs: list[Any]) -> list[Any]:
    """The ranks tell which values are carried, since JAX's settings for that vary by release."""

    def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    jaxpr = equation.params["jaxpr"].jaxpr
    carried = unstacked(equation.outvars, jaxpr.outvars)
    whole = unstacked(equation.invars, jaxpr.invars)

    def step(carry: list[Any], slices: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = body(*inputs[: whole - carried], *carry, *slices)
        return outputs[:carried], outputs[carried:]

    settings = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    carry, stacked = jax.lax.scan(step, inputs[whole - carried : whole], inputs[whole:], **settings)
    return [*carry, *stacked]


def _bodies(equation: Any) -> list[Any]:
    settings = (*equation.params.values(), *equation.params.get("branches", ()))
    return [value for value in settings if hasattr(value, "eqns")]


def equations(closed: Any) -> Iterator[Any]:
    """Every equation, at any depth."""
    for equation in getattr(closed, "jaxpr", closed).eqns:
        yield equation
        for inner in _bodies(equation):
            yield from equations(inner)
