"""Shifts of the rows' predictors by random effects, and a family's derivatives in those."""

import itertools
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.likelihood.model import Model
from jaxmle.likelihood.predictors import Arguments, offset_column
from jaxmle.spec.data import Data
from jaxmle.tracing.modes import PyTree, array_module

ByPredictor = tuple[Array, ...]
"""An array for each of the predictors that a model has `shifted`."""
Curvatures = tuple[ByPredictor, ...]
"""Each row's small matrix W, over those predictors."""


def with_offsets(model: Model, data: Data, shifts: Mapping[str, Array]) -> Data:
    """The rows, with some parameters' shifts added to their offsets."""
    for name, shift in shifts.items():
        place = model.predictors.place_of(name)
        shape = () if place is None else model.predictors.blocks[place].shape
        shift = array_module(shift).broadcast_to(shift, (*shape, *shift.shape)).T
        if name == model.family.parameters[0]:
            data = data.replace(offset=shift if data.offset is None else data.offset + shift)
        else:
            data = data.replace(named={**(data.named or {}), offset_column(name): shift})
    return data


def with_shifts(
    model: Model, data: Data, arguments: Arguments, shifts: Sequence[Array]
) -> tuple[Data, Arguments]:
    """The rows and their arguments, shifted. A parameter with no block reads its offset."""
    moved = list(arguments)
    for name, shift in zip(model.shifted, shifts, strict=True):
        if (place := model.predictors.place_of(name)) is None:
            data = with_offsets(model, data, {name: shift})
        else:
            moved[place] = moved[place] + jnp.broadcast_to(shift, moved[place].shape)
    return data, tuple(moved)


def elementwise_derivatives(function: Callable[[Array], Array], x: Array) -> tuple[Array, ...]:
    """f, f' and -f'' of a function whose entries each depend on one x, so one pass serves all."""
    ones = jnp.ones_like(x)
    (value, first), (_, second) = jax.jvp(lambda x: jax.jvp(function, (x,), (ones,)), (x,), (ones,))
    return value, first, -second


def row_derivatives(
    function: Callable[..., Array], *shifts: Array
) -> tuple[Array, ByPredictor, Curvatures]:
    """The same in several predictors. The function is traced once for all their pairs."""
    if (count := len(shifts)) == 1:
        value, slope, curvature = elementwise_derivatives(function, *shifts)
        return value, (slope,), ((curvature,),)
    pairs, places = list(itertools.combinations_with_replacement(range(count), 2)), range(count)

    def along(inner: Callable[..., PyTree], unit: Array) -> Callable[..., PyTree]:
        tangents = tuple(jnp.full_like(shift, unit[i]) for i, shift in enumerate(shifts))
        return lambda *at: jax.jvp(inner, at, tangents)

    def of_pair(left: Array, right: Array) -> tuple[Array, Array, Array]:
        (value, first), (_, second) = along(along(function, left), right)(*shifts)
        return value, first, -second

    units = jnp.asarray(np.eye(count)[np.transpose(pairs)], shifts[0].dtype)
    value, firsts, seconds = jax.vmap(of_pair, out_axes=(None, 0, 0))(*units)
    W = tuple(tuple(seconds[pairs.index((min(i, j), max(i, j)))] for j in places) for i in places)
    return value, tuple(firsts[pairs.index((i, i))] for i in places), W


def row_slopes(function: Callable[..., Array], *shifts: Array) -> ByPredictor:
    """The first derivatives alone."""
    if len(shifts) == 1:
        return (jax.jvp(function, shifts, (jnp.ones_like(shifts[0]),))[1],)

    def along(unit: Array) -> Array:
        return jax.jvp(function, shifts, tuple(jnp.full_like(shifts[0], each) for each in unit))[1]

    return tuple(jax.vmap(along)(jnp.eye(len(shifts), dtype=shifts[0].dtype)))
