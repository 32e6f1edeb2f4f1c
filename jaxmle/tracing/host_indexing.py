"""XLA's slices, gathers and scatters in NumPy, with its treatment of an index out of range."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from jaxmle.tracing.jaxprs import Equation

_SCATTERS = {"scatter-add": np.add, "scatter-max": np.maximum, "scatter-min": np.minimum}


def rule_for(name: str, equation: Equation) -> Callable[..., Any] | None:
    """The equation as a function of its inputs, if it is one of these."""
    if name == "dynamic_slice":
        sizes = equation.params["slice_sizes"]
        return lambda x, *starts: x[_window(starts, x.shape, sizes)]
    if name == "dynamic_update_slice":
        return _updated
    if name not in ("gather", "scatter", *_SCATTERS) or not equation.invars[0].aval.size:
        return None
    return _gather(equation) if name == "gather" else _scatter(equation, _SCATTERS.get(name))


def _window(starts: Sequence[int], shape: Sequence[int], sizes: Sequence[int]) -> tuple[slice, ...]:
    """A window is moved until it fits."""
    firsts = (min(max(int(i), 0), n - k) for i, n, k in zip(starts, shape, sizes, strict=True))
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def _updated(x: np.ndarray, part: np.ndarray, *starts: int) -> np.ndarray:
    whole = np.array(x)
    whole[_window(starts, x.shape, part.shape)] = part
    return whole


def _locator(
    operand: tuple[int, ...], shape: tuple[int, ...], numbers: Sequence[Sequence[int]]
) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray | None]]:
    """From the start indices to each entry's place in the flattened operand.

    The entries have this `shape`. Also given is whether each one's window fits, unless all do.
    `numbers` are XLA's dimension numbers, whose order is the same for a gather and a scatter.
    """
    window_axes, dropped, indexed, batched, paired = numbers[:5]
    row_axes = [axis for axis in range(len(shape)) if axis not in window_axes]
    spanned = [axis for axis in range(len(operand)) if axis not in (*dropped, *batched)]
    along = dict(zip(spanned, window_axes, strict=True))
    widths = {axis: shape[place] for axis, place in along.items()}
    along |= {axis: row_axes[place] for axis, place in zip(batched, paired, strict=True)}
    strides = [math.prod(operand[axis + 1 :]) for axis in range(len(operand))]
    grids, offsets = np.indices(shape, sparse=True), np.zeros(shape, np.intp)
    for axis, place in along.items():
        offsets += strides[axis] * grids[place]
    rows = [1 if axis in window_axes else size for axis, size in enumerate(shape)]
    lasts = np.array([operand[axis] - widths.get(axis, 1) for axis in indexed], np.intp)
    steps = np.array([strides[axis] for axis in indexed], np.intp)

    def locate(starts: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        moved = np.minimum(np.maximum(starts, 0), lasts).astype(np.intp, copy=False)
        places, fits = offsets + (moved @ steps).reshape(rows), moved == starts
        return places, None if fits.all() else np.broadcast_to(fits.all(-1).reshape(rows), shape)

    return locate


def _gather(equation: Equation) -> Callable[..., Any]:
    settings, result = equation.params, equation.outvars[0].aval
    locate = _locator(equation.invars[0].aval.shape, result.shape, settings["dimension_numbers"])
    fills = settings["mode"] == GatherScatterMode.FILL_OR_DROP

    def gather(x: np.ndarray, starts: np.ndarray) -> np.ndarray:
        places, fits = locate(starts)
        if fits is None or not fills:
            return x.take(places)
        return np.where(fits, x.take(places), np.asarray(settings["fill_value"], result.dtype))

    return gather


def _scatter(equation: Equation, combine: np.ufunc | None) -> Callable[..., Any]:
    settings, (operand, _, given) = equation.params, (atom.aval for atom in equation.invars)
    locate = _locator(operand.shape, given.shape, settings["dimension_numbers"])
    drops = settings["mode"] != GatherScatterMode.CLIP

    def scatter(x: np.ndarray, starts: np.ndarray, updates: np.ndarray) -> np.ndarray:
        (places, fits), whole = locate(starts), x.flatten()
        if fits is not None and drops:
            places, updates = places[fits], updates[fits]
        if combine is None:
            whole[places.ravel()] = updates.ravel()
        else:
            combine.at(whole, places.ravel(), updates.ravel())
        return whole.reshape(operand.shape)

    return scatter
