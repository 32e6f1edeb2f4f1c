"""Run a trace again, one operation at a time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
from jax.extend.core import Literal

CONTROL_FLOW = ("scan", "cond")
"""The operations whose bodies are interpreted too, besides `jit`."""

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
    enter: bool = True,
) -> list[Any]:
    """Evaluate a jaxpr by `operate`, and if `enter` its calls and loops too.

    `lifted` replaces constants, by the id of their atoms.
    """
    jaxpr, lifted = closed.jaxpr, lifted or {}
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *arguments), strict=True))

    def read(atom: Any) -> Any:
        if id(atom) in lifted:
            return lifted[id(atom)]
        return atom.val if isinstance(atom, Literal) else values[atom]

    def body(inner: Any) -> Callable[..., list[Any]]:
        return lambda *inputs: interpret(inner, inputs, operate, lifted)

    for equation in jaxpr.eqns:
        name, settings = equation.primitive.name if enter else None, equation.params
        inputs = [read(atom) for atom in equation.invars]
        if name == "jit":
            outputs = interpret(settings["jaxpr"], inputs, operate)
        elif name == "scan":
            outputs = _scan(equation, body(settings["jaxpr"]), inputs)
        elif name == "cond" and settings.get("branches_platforms"):
            named = zip(settings["branches_platforms"], settings["branches"], strict=True)
            branches = {key: body(b) for keys, b in named for key in keys or ["default"]}
            outputs = jax.lax.platform_dependent(*inputs[1:], **branches)
        elif name == "cond":
            outputs = jax.lax.switch(inputs[0], [*map(body, settings["branches"])], *inputs[1:])
        else:
            outputs = operate(equation, inputs)
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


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


def equations(closed: Any) -> Iterator[Any]:
    """Every equation that `interpret` would meet."""
    for equation in closed.jaxpr.eqns:
        yield equation
        if equation.primitive.name in ("jit", *CONTROL_FLOW):
            for inner in equation.params.get("branches") or [equation.params["jaxpr"]]:
                yield from equations(inner)
