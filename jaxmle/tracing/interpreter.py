"""Run a trace again, one operation at a time."""

from collections.abc import Callable, Container, Mapping, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend.core import Literal

from jaxmle.tracing.jaxprs import (
    USUAL_BODIES,
    Atom,
    Equation,
    Jaxpr,
    bodies,
    body_of,
    constants_of,
    kind,
    needed,
    scan_counts,
    variables,
    while_counts,
    without_constants,
)
from jaxmle.tracing.modes import Numbers, PyTree

Operate = Callable[[Any, list[Any]], list[Any]]
"""From an equation and its inputs to its outputs."""


def as_traced(equation: Equation, inputs: list[Any]) -> list[Array]:
    """The operation, unchanged."""
    primitive = equation.primitive
    with equation.ctx.manager:
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return list(outputs) if primitive.multiple_results else [outputs]


def interpret(
    closed: Jaxpr,
    arguments: Sequence[Any],
    operate: Operate,
    lifted: Mapping[int, Array] | None = None,
    enter: Container[str] = USUAL_BODIES,
    unread: Mapping[int, int] | None = None,
) -> list[Array]:
    """Evaluate a jaxpr by `operate`, and also the bodies of the operations in `enter`.

    `lifted` replaces constants, by the id of their atoms. What the outputs do not need is skipped.
    `unread` gives, by the id of an equation, the place of an input that `operate` does not read.
    """
    jaxpr, lifted = body_of(closed), lifted or {}
    values = dict(zip(jaxpr.constvars, constants_of(closed), strict=False))
    values.update(zip(jaxpr.invars, arguments, strict=True))

    def read(atom: Atom) -> Any:
        if id(atom) in lifted:
            return lifted[id(atom)]
        return atom.val if isinstance(atom, Literal) else values.get(atom)

    def body(inner: object) -> Callable[..., list[Any]]:
        return lambda *inputs: interpret(inner, inputs, operate, lifted, enter)

    for equation in needed(jaxpr, unread):
        name, settings = kind(equation), equation.params
        inputs = [read(atom) for atom in equation.invars]
        if name not in enter:
            outputs = operate(equation, inputs)
        elif name == "while":
            outputs = _while(equation, body, inputs)
        elif name == "scan":
            outputs = _scan(equation, body(settings["jaxpr"]), inputs)
        elif name == "cond" and settings.get("branches_platforms"):
            named = zip(settings["branches_platforms"], settings["branches"], strict=True)
            branches = {key: body(b) for keys, b in named for key in keys or ["default"]}
            outputs = jax.lax.platform_dependent(*inputs[1:], **branches)
        elif name == "cond":
            outputs = jax.lax.switch(inputs[0], [*map(body, settings["branches"])], *inputs[1:])
        else:
            (inner,) = bodies(equation)
            outputs = interpret(inner, inputs, operate, None, enter)
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def reads_argument(function: Callable[[Any], Any], argument: Array) -> bool:
    """Whether a function's result is computed from its one array."""
    jaxpr = body_of(jax.make_jaxpr(lambda array: function(array))(argument))
    read = [atom for equation in needed(jaxpr) for atom in equation.invars]
    return jaxpr.invars[0] in variables([*read, *jaxpr.outvars])


def closure_converted(
    function: Callable[..., Any], *examples: Array
) -> tuple[Callable[..., Any], list[Any]]:
    """Rewrite a closure as `run(captured, *arguments)`, so that all its inputs can be reached."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    jaxpr, structure = without_constants(closed), jax.tree.structure(shapes)

    def run(captured: Sequence[Array], *arguments: Array) -> PyTree:
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, captured, *arguments))

    return run, list(closed.consts)


def _while(equation: Equation, body: Callable[[Any], Any], inputs: list[Any]) -> list[Any]:
    (first, second), settings = while_counts(equation), equation.params
    return jax.lax.while_loop(
        lambda carry: body(settings["cond_jaxpr"])(*inputs[:first], *carry)[0],
        lambda carry: body(settings["body_jaxpr"])(*inputs[first:second], *carry),
        inputs[second:],
    )


def _scan(equation: Equation, body: Callable[..., list[Any]], inputs: list[Any]) -> list[Numbers]:
    constant, carried = scan_counts(equation)
    whole = constant + carried

    def step(carry: list[Array], slices: list[Array]) -> tuple[list[Any], list[Any]]:
        outputs = body(*inputs[:constant], *carry, *slices)
        return outputs[:carried], outputs[carried:]

    settings = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    carry, stacked = jax.lax.scan(step, inputs[constant:whole], inputs[whole:], **settings)
    return [*carry, *stacked]
