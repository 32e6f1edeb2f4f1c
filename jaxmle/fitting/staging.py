"""Lay out a direct call's arrays so that a new number of rows rarely needs a new program."""

import gc
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from jaxmle.models.data import Data
from jaxmle.models.rows import WHOLE_ROWS

PADDED_SIZES = (32, 256, 512, 1024, 2048, 4096, 8192, WHOLE_ROWS)
ALIGNMENT = 64


def stage(data: Data, pad: bool) -> Data:
    """Drop the weightless rows, then pad to a standard size with weightless copies of the first."""
    if data.weights is not None and not data.weights.all():
        counts = data.weights != 0
        data = jax.tree.map(lambda column: column[counts], data)
    count = len(data.y)
    if count > WHOLE_ROWS:
        gc.collect(0)  # JAX lets go of an earlier fit's copy only when Python collects garbage
        return jax.tree.map(_aligned, data)
    if not pad:
        return data
    size = next(size for size in PADDED_SIZES if size >= count)
    index, weights = np.zeros(size, np.intp), np.zeros(size)
    index[:count] = np.arange(count)
    weights[:count] = 1.0 if data.weights is None else data.weights
    columns = {name: column.take(index, axis=0) for name, column in data.columns().items()}
    return data.replace(**{**columns, "weights": weights})


def _aligned(column: np.ndarray) -> np.ndarray:
    """A copy that a CPU device can use in place. JAX's own copy is many times slower."""
    if column.flags.c_contiguous and column.ctypes.data % ALIGNMENT == 0:
        return column
    buffer = np.empty(column.nbytes + ALIGNMENT, np.uint8)
    start = -buffer.ctypes.data % ALIGNMENT
    copy = buffer[start : start + column.nbytes].view(column.dtype).reshape(column.shape)
    with ThreadPoolExecutor(4) as pool:  # most of the time goes to first touching the new pages
        list(pool.map(np.copyto, np.array_split(copy, 4), np.array_split(column, 4)))
    return copy
