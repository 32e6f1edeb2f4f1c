"""Derivatives of one row's functions, all by autodiff."""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmle.likelihood.predictors import Arguments, RowFunction
from jaxmle.tracing.batching import materialised
from jaxmle.tracing.modes import PyTree

Kind = Literal["observed", "expected"]


class Expansion(NamedTuple):
    """A function to second order. The curvature is minus the Hessian, or its expectation."""

    value: Array
    gradient: Array
    curvature: Array


def unit_tangents(x: Array) -> Array:
    """The identity's rows. Inside a `shard_map` a tangent must vary between devices as x does."""
    return jnp.eye(len(x), dtype=x.dtype) + jnp.zeros_like(x)[None]


def expand(function: Callable[[Array], Array], x: Array, in_turn: bool = False) -> Expansion:
    """Expand any scalar function of a vector. If `in_turn`, a column at a time, to save memory."""

    def gradient(x: Array) -> tuple[Array, tuple[Array, Array]]:
        value, first = jax.value_and_grad(function)(x)
        return first, (value, first)

    def column(unit: Array) -> tuple[Array, ...]:
        _, second, (value, first) = jax.jvp(gradient, (x,), (unit,), has_aux=True)
        return value, first, -second

    if in_turn:
        values, gradients, curvature = jax.lax.map(column, unit_tangents(x))
        return Expansion(values[0], gradients[0], curvature)
    hessian, (value, first) = jax.jacfwd(gradient, has_aux=True)(x)
    return Expansion(value, first, -hessian)


def linearised(function: Callable[[Array], Any], x: Array, in_turn: bool) -> tuple[Any, Any]:
    """Any function's value at a vector, and its derivatives, with that vector's axis first."""
    units = unit_tangents(x)
    if in_turn:
        return function(x), jax.lax.map(lambda unit: jax.jvp(function, (x,), (unit,))[1], units)
    return jax.vmap(lambda unit: jax.jvp(function, (x,), (unit,)), out_axes=(None, 0))(units)


def jacobians(function: RowFunction, arguments: Arguments) -> Arguments:
    """The derivative with respect to each argument. Scalars stay apart, which vectorises best."""

    def along(i: int) -> PyTree:
        def of_one(argument: Array) -> PyTree:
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
    found = {(i, j): along(along(function, i), j)(*arguments) for i, j in _pairs(count)}
    curvature = [[-found[min(i, j), max(i, j)][1][1] for j in range(count)] for i in range(count)]
    gradients = tuple(found[i, i][0][1] for i in range(count))
    return found[0, 0][0][0], gradients, tuple(map(tuple, curvature))


class Quadratics(NamedTuple):
    """An elementwise function's value and derivatives, at one value of its arguments.

    Called, it stands in for the function to second order there, and holds nowhere else. However
    often it is called and differentiated, a program has one copy of the function.

    Attributes:
        firsts: With the arguments on the first axis.
        seconds: With the pairs of arguments on the first axis.
    """

    value: Any
    firsts: PyTree
    seconds: PyTree

    @classmethod
    def of(cls, function: Callable[..., Any], arguments: Arguments) -> "Quadratics":
        """The function runs once for each pair of arguments. An argument may be a scalar."""
        count, arguments = len(arguments), jax.lax.stop_gradient(tuple(arguments))

        def along(inner: Callable[..., Any], unit: Array) -> Callable[..., Any]:
            tangents = tuple(jnp.full_like(own, unit[i]) for i, own in enumerate(arguments))
            return lambda *at: jax.jvp(inner, at, tangents)

        def of_pair(left: Array, right: Array) -> tuple[PyTree, PyTree, PyTree]:
            (value, first), (_, second) = along(along(function, left), right)(*arguments)
            return value, first, second

        units = jnp.asarray(np.eye(count)[np.transpose(_pairs(count))], arguments[0].dtype)
        value, firsts, seconds = materialised(jax.vmap(of_pair, out_axes=(None, 0, 0))(*units))
        alike = [_pairs(count).index((i, i)) for i in range(count)]
        return cls(
            value, jax.tree.map(lambda own: jnp.stack([own[k] for k in alike]), firsts), seconds
        )

    def times(self, factors: Array) -> "Quadratics":
        """The function with each element multiplied by a constant."""
        return jax.tree.map(lambda own: own * jnp.broadcast_to(factors, own.shape), self)

    def __call__(self, *at: Array) -> PyTree:
        pairs, places = _pairs(len(at)), range(len(at))

        def stand_in(value: Array, firsts: Array, seconds: Array) -> Array:
            rows = [[seconds[pairs.index((min(i, j), max(i, j)))] for j in places] for i in places]
            return _with_slopes(value, [_with_slopes(firsts[i], rows[i], at) for i in places], at)

        return jax.tree.map(stand_in, *self)


def _pairs(count: int) -> list[tuple[int, int]]:
    return list(itertools.combinations_with_replacement(range(count), 2))


@jax.custom_jvp
def _with_slopes(value: Array, slopes: list[Array], arguments: Arguments) -> Array:
    """The value, whose derivative in each argument is that slope."""
    return value


@functools.partial(_with_slopes.defjvp, symbolic_zeros=True)
def _with_slopes_jvp(primals: tuple[PyTree, ...], tangents: PyTree) -> tuple[Array, Array]:
    terms = [
        slope * jnp.broadcast_to(change, slope.shape)
        for slope, change in zip(primals[1], tangents[2], strict=True)
        if not isinstance(change, jax.custom_derivatives.SymbolicZero)
    ]
    return _with_slopes(*primals), functools.reduce(jnp.add, terms)
