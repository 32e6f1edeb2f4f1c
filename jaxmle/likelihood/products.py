"""The chain rule from a row's arguments to the coefficients, as matrix products."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.compiling.batching import is_sharded
from jaxmle.numerics.linalg import matmul, row_sum


def chain_vector(slopes: Array, X: Array | None) -> Array:
    """Sum first derivatives, whose last axis is the rows, through their argument's design."""
    if X is None:
        return row_sum(slopes).ravel()
    if X.ndim == 3:
        return jnp.einsum("an,nap->p", slopes, X, precision="highest")
    return matmul(slopes, X).ravel()


def chain_rows(slopes: Any, X: Any) -> Any:
    """The same for each row apart, with the rows first. It works on NumPy arrays too."""
    slopes = slopes.reshape(-1, slopes.shape[-1]).T
    if X is None:
        return slopes
    if X.ndim == 3:
        return (slopes[:, :, None] * X).sum(axis=1)
    return (slopes[:, :, None] * X[:, None, :]).reshape(len(X), slopes.shape[1] * X.shape[1])


def chain_matrix(block: Array, left: Array | None, right: Array | None) -> Array:
    """Sum second derivatives of shape (a, b, rows) through the designs of their two arguments."""
    if left is None and right is None:
        return row_sum(block)
    if left is not None and left is right and left.ndim == 2:
        return crossproduct(left, block[0, 0] if len(block) == 1 else block)
    operands, read, kept = [block], "abn", ""
    for X, entry, column in ((left, "a", "p"), (right, "b", "q")):
        if X is None:
            kept += entry
            continue
        operands.append(X)
        read += f",n{column}" if X.ndim == 2 else f",n{entry}{column}"
        kept += entry + column if X.ndim == 2 else column
    product = jnp.einsum(f"{read}->{kept}", *operands, precision="highest")
    return product.reshape(math.prod(product.shape[: 2 if kept[:2] == "ap" else 1]), -1)


def _pair_index(size: int) -> np.ndarray:
    """For each entry of a symmetric matrix, its place among those of the upper triangle."""
    index = np.zeros((size, size), int)
    upper = np.triu_indices(size)
    index[upper] = index.T[upper] = np.arange(len(upper[0]))
    return index


def crossproduct(X: Array, weights: Array) -> Array:
    """X'WX for weights of shape (n,), or its blocks for symmetric weights of shape (k, k, n)."""
    columns = X.shape[1]
    if weights.ndim == 1 and columns > 64:
        # Kept apart, the transpose lets XLA use its faster matrix product.
        return matmul(jax.lax.optimization_barrier(X.T * weights[None, :]), X)
    if weights.ndim == 1 and (columns > 8 or is_sharded(X)):
        return matmul(X.T, X * weights[:, None])
    # With the rows' outer products formed first, a whole batch is one matrix product.
    first, second = np.triu_indices(columns)
    if columns <= 8:
        products = jnp.stack(
            [X[:, i] * X[:, j] for i, j in zip(first, second, strict=True)], axis=1
        )
    else:
        products = X[:, first] * X[:, second]
    if weights.ndim == 1:
        return matmul(weights, products)[_pair_index(columns)]
    size = len(weights)
    packed = matmul(weights[np.triu_indices(size)], products)
    blocks = packed[_pair_index(size)][:, :, _pair_index(columns)]
    return blocks.transpose(0, 2, 1, 3).reshape(size * columns, size * columns)
