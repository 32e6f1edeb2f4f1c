"""Find the costly terms of a sum that no argument affects, so that a loop can leave them out."""

import collections
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.tracing.batching import varying
from jaxmle.tracing.interpreter import as_traced, interpret
from jaxmle.tracing.jaxprs import (
    FORWARD_RULE,
    Equation,
    Jaxpr,
    body_of,
    kind,
    operation_name,
    variables,
)
from jaxmle.tracing.modes import PyTree

_COSTLY = ("lgamma", "log", "log1p", FORWARD_RULE, "jit", "cond")
_LOG_GAMMAS = {"lgamma": 0, "log_factorial": 1, "log_choose_of_one": 1}
"""Functions that are finite unless their argument plus this shift is 0, -1, -2 and so on."""


class Terms:
    """A function as `varying(*arguments) + constant()`. What it closes over counts as constant."""

    def __init__(self, function: Callable[..., Array], *arguments: PyTree) -> None:
        self._arguments = jax.tree.leaves(arguments)
        self._closed = _without_round_trips(jax.make_jaxpr(function)(*arguments), self._arguments)
        self._left_out = _constant_operands(body_of(self._closed))

    def varying(self, *arguments: PyTree) -> Array:
        """The function without its constant terms."""

        def operate(equation: Equation, inputs: list[Any]) -> list[Array]:
            if (place := self._left_out.get(id(equation))) is not None:
                kept = jnp.broadcast_to(inputs[1 - place], equation.outvars[0].aval.shape)
                return [-kept if (kind(equation), place) == ("sub", 0) else kept]
            return as_traced(equation, inputs)

        leaves = jax.tree.leaves(arguments)
        return interpret(self._closed, leaves, operate, enter=(), unread=self._left_out)[0]

    def constant(self, roughly: bool = False) -> Array:
        """Their sum. `roughly` skips any log-gamma, but is still finite where the sum is."""
        dtype = self._closed.out_avals[0].dtype
        if not self._left_out:
            return jnp.zeros(self._closed.out_avals[0].shape, dtype)

        def scaled(share: Array) -> Array:
            def operate(equation: Equation, inputs: list[Any]) -> list[Array]:
                if roughly and (shift := _LOG_GAMMAS.get(operation_name(equation))) is not None:
                    x = inputs[0] + shift
                    if equation.outvars[0].aval.manual_axis_type.varying:  # in a `shard_map`
                        x = varying(x)
                    return [jnp.where((x <= 0) & (x == jnp.floor(x)), jnp.inf, x)]
                if (place := self._left_out.get(id(equation))) is not None:
                    inputs[place] = share.astype(inputs[place].dtype) * inputs[place]
                return as_traced(equation, inputs)

            return interpret(self._closed, self._arguments, operate, enter=())[0]

        one = jnp.ones((), dtype)
        return jax.jvp(scaled, (one,), (one,))[1]


def _without_round_trips(closed: Jaxpr, arguments: list[Any]) -> Any:
    """The trace with x for log(exp(x)), which a log link and a log-density make between them."""
    exponents = {eq.outvars[0]: eq.invars[0] for eq in closed.eqns if kind(eq) == "exp"}

    def is_round_trip(equation: Equation) -> bool:
        is_logarithm = operation_name(equation) in ("log", "xlogy")
        return is_logarithm and any(v in exponents for v in variables(equation.invars[-1:]))

    if not any(map(is_round_trip, closed.eqns)):
        return closed
    seen = {}

    def operate(equation: Equation, inputs: list[Any]) -> list[Array]:
        if kind(equation) == "exp":
            seen[equation.outvars[0]] = inputs[0]
        if not is_round_trip(equation):
            return as_traced(equation, inputs)
        exponent = seen[equation.invars[-1]]
        if len(inputs) == 1:
            return [exponent]
        # xlogy(0, 0) is 0, so an exponent of -inf must not reach the product.
        return [
            inputs[0] * jnp.where(exponent == -jnp.inf, jnp.finfo(exponent.dtype).min, exponent)
        ]

    return jax.make_jaxpr(lambda *leaves: interpret(closed, leaves, operate, enter=()))(*arguments)


def _constant_operands(jaxpr: Jaxpr) -> dict[int, int]:
    """By the id of each addition or subtraction that has one, the place of its constant term."""
    moving, made_by = set(jaxpr.invars), {}
    costly: set[Any] = set()
    uses = collections.Counter(variables(jaxpr.outvars))
    for equation in jaxpr.eqns:
        inputs = variables(equation.invars)
        uses.update(inputs)
        made_by.update(dict.fromkeys(equation.outvars, equation))
        if moving.intersection(inputs):
            moving.update(equation.outvars)
        elif kind(equation) in _COSTLY or costly.intersection(inputs):
            costly.update(equation.outvars)

    found, waiting = {}, variables(jaxpr.outvars)
    while waiting:
        var = waiting.pop()
        if var not in moving or var not in made_by or uses[var] > 1:
            continue
        equation = made_by[var]
        name, inputs = kind(equation), variables(equation.invars)
        if name in ("add", "sub"):
            found.update({id(equation): equation.invars.index(v) for v in inputs if v in costly})
        if name in ("add", "sub", "neg", "convert_element_type", "reshape", "squeeze") or (
            name == "select_n" and not moving.intersection(variables(equation.invars[:1]))
        ):
            waiting += inputs
    return found
