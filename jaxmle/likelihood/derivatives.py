"""Derivatives of one row's functions, all by autodiff."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmle.likelihood.predictors import Arguments, RowFunction

Kind = Literal["observed", "expected"]


class Expansion(NamedTuple):
    """A function to second order. The curvature is minus the Hessian, or its expectation."""

    value: Array
    gradient: Array
    curvature: Array


def expand(function: Callable[[Array], Array], x: Array, in_turn: bool = False) -> Expansion:
    """Expand any scalar function of a vector. If `in_turn`, a column at a time, to save memory."""

    def gradient(x: Array) -> tuple[Array, tuple[Array, Array]]:
        value, first = jax.value_and_grad(function)(x)
        return first, (value, first)

    def column(unit: Array) -> tuple[Array, ...]:
        _, second, (value, first) = jax.jvp(gradient, (x,), (unit,), has_aux=True)
        return value, first, -second

    if in_turn:
        values, gradients, curvature = jax.lax.map(column, jnp.eye(len(x), dtype=x.dtype))
        return Expansion(values[0], gradients[0], curvature)
    hessian, (value, first) = jax.jacfwd(gradient, has_aux=True)(x)
    return Expansion(value, first, -hessian)


def jacobians(function: RowFunction, arguments: Arguments) -> Arguments:
    """The derivative with respect to each argument. Scalars stay apart, which vectorises best."""

    def along(i: int) -> Any:
        def of_one(argument: Array) -> Any:
            return function(*arguments[:i], argument, *arguments[i + 1 :])

        if isinstance(arguments[i], Array) and arguments[i].ndim == 0:
            return jax.jvp(of_one, (arguments[i],), (jnp.ones_like(arguments[i]),))[1]
        flat, unravel = ravel_pytree(arguments[i])
        return jax.jacfwd(lambda flat: of_one(unravel(flat)))(flat)

    return tuple(along(i) for i in range(len(arguments)))


def score_products(
    log_probs: RowFunction, counts: Iterable[Array], arguments: Arguments
) -> Arguments:
    """The sum over categories of count * s s', where s is the score of the category."""
    scores, counts = jacobians(log_probs, arguments), tuple(counts)

    def product(count: Array, left: Array, right: Array) -> Array:
        # The count goes first, since it vanishes faster in a tail than the score grows.
        left = jax.lax.broadcast_in_dim(count, left.shape, range(count.ndim)) * left
        if left.ndim == right.ndim == 0:
            return left * right
        axes = tuple(range(count.ndim))
        return jnp.tensordot(left, right, axes=(axes, axes), precision="highest")

    return tuple(tuple(sum(map(product, counts, a, b)) for b in scores) for a in scores)


def second_order(function: RowFunction, arguments: Arguments) -> tuple[Array, Arguments, Arguments]:
    """A scalar function's value, its gradients, and its curvature for each pair of arguments."""
    count = len(arguments)
    if any(jnp.ndim(argument) for argument in arguments):
        value, gradients = jax.value_and_grad(function, range(count))(*arguments)
        columns = jacobians(jax.grad(function, range(count)), arguments)
        return value, gradients, jax.tree.map(jnp.negative, tuple(zip(*columns, strict=True)))

    def along(inner: RowFunction, i: int) -> RowFunction:
        return lambda *at: jax.jvp(
            lambda x: inner(*at[:i], x, *at[i + 1 :]), (at[i],), (jnp.ones_like(at[i]),)
        )

    # Each pair is traced once, and brings the lower derivatives with it.
    pairs = itertools.combinations_with_replacement(range(count), 2)
    found = {(i, j): along(along(function, i), j)(*arguments) for i, j in pairs}
    curvature = [[-found[min(i, j), max(i, j)][1][1] for j in range(count)] for i in range(count)]
    gradients = tuple(found[i, i][0][1] for i in range(count))
    return found[0, 0][0][0], gradients, tuple(map(tuple, curvature))
