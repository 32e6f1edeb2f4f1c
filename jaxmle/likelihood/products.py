"""The chain rule from a row's arguments to the coefficients, as matrix products."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.numerics.implicit import push_forward
from jaxmle.numerics.linalg import matmul, row_sum
from jaxmle.tracing.batching import is_sharded
from jaxmle.tracing.modes import UNOPTIMISED, Numbers, PyTree

MOST_SHARED_COLUMNS = 40
"""Beyond this, the rows' outer products take more memory than sharing them saves time."""

MOST_PAIR_ELEMENTS = 2**24


class Arranged(NamedTuple):
    """A design X in the forms that products want. The compiler drops those that are not read.

    Attributes:
        kept: X transposed, if that is stored. A batch with a design each runs several times
            faster on it.
        pairs: The product of each pair of columns, with which the X'WX of a whole batch on
            one design is one matrix product.
    """

    X: Array
    kept: Array | None
    pairs: Array | None

    @classmethod
    def of(cls, X: Array, is_kept: bool = False) -> "Arranged":
        """If `is_kept`, it is stored for a loop to read many times."""
        if X.ndim == 3 or X.shape[1] > MOST_SHARED_COLUMNS or is_sharded(X) or UNOPTIMISED.value:
            return cls(X, None, None)
        if not is_kept:
            return cls(X, None, _pairs(X.T))
        columns = jax.lax.optimization_barrier(X.T)
        return cls(X, columns, _pairs(columns))

    @property
    def columns(self) -> Array:
        """X transposed."""
        return self.X.T if self.kept is None else self.kept

    def times(self, coefficients: Array) -> Array:
        """X b, with the rows on the last axis. XLA would copy a transpose that is not kept."""
        if self.kept is None and coefficients.ndim == 1:
            return matmul(self.X, coefficients)
        return matmul(coefficients, self.columns)


def _pairs(columns: Array) -> Array:
    return jnp.concatenate([columns[i : i + 1] * columns[i:] for i in range(len(columns))])


def chain_vector(slopes: Array, design: Arranged | None) -> Array:
    """Sum first derivatives, whose last axis is the rows, through their argument's design."""
    if design is None:
        return row_sum(slopes).ravel()
    if design.X.ndim == 3:
        return jnp.einsum("an,nap->p", slopes, design.X, precision="highest")
    if design.kept is None:
        return matmul(slopes, design.X).ravel()
    return jnp.einsum("...n,pn->...p", slopes, design.columns, precision="highest").ravel()


def chain_rows(slopes: Numbers, X: Numbers | None) -> Numbers:
    """The same for each row apart, with the rows first. It works on NumPy arrays too."""
    slopes = slopes.reshape(-1, slopes.shape[-1]).T
    if X is None:
        return slopes
    if X.ndim == 3:
        return (slopes[:, :, None] * X).sum(axis=1)
    return (slopes[:, :, None] * X[:, None, :]).reshape(len(X), slopes.shape[1] * X.shape[1])


def chain_matrix(block: Array, left: Arranged | None, right: Arranged | None) -> Array:
    """Sum second derivatives of shape (a, b, rows) through the designs of their two arguments."""
    # With axes of size 1, XLA lays a batch out with its rows apart, which is many times slower.
    a, b, _ = block.shape
    plain = block[0, 0] if a == b == 1 else block
    if left is None:
        return row_sum(plain).reshape(a, b)
    if left.X.ndim == 2 and right is None:
        return chain_vector(plain, left).reshape(a, b, -1).transpose(0, 2, 1).reshape(-1, b)
    if left.X.ndim == 2 and left is right:
        return crossproduct(left, plain)
    operands, read, kept = [block], "abn", ""
    for design, entry, column in ((left, "a", "p"), (right, "b", "q")):
        if design is None:
            kept += entry
            continue
        operands.append(design.columns)
        read += f",{column}n" if design.X.ndim == 2 else f",{column}{entry}n"
        kept += entry + column if design.X.ndim == 2 else column
    product = jnp.einsum(f"{read}->{kept}", *operands, precision="highest")
    return product.reshape(math.prod(product.shape[: 2 if kept[:2] == "ap" else 1]), -1)


def _pair_index(size: int) -> np.ndarray:
    """For each entry of a symmetric matrix, its place among those of the upper triangle."""
    index = np.zeros((size, size), int)
    upper = np.triu_indices(size)
    index[upper] = index.T[upper] = np.arange(len(upper[0]))
    return index


def crossproduct(X: Array | Arranged, weights: Array) -> Array:
    """X'WX for weights of shape (n,), or its blocks for symmetric weights of shape (k, k, n)."""
    design = X if isinstance(X, Arranged) else Arranged.of(X)
    if weights.ndim == 1:
        product = _alone if design.pairs is None else _alone_or_in_a_batch
        return product(design, weights)
    size, columns = len(weights), len(design.columns)
    if len(design.X) * columns**2 > MOST_PAIR_ELEMENTS:  # the pairs would be many copies of X
        blocks = jax.lax.map(functools.partial(_alone, design), weights[np.triu_indices(size)])
        return blocks[_pair_index(size)].transpose(0, 2, 1, 3).reshape(size * columns, -1)
    pairs = _pairs(design.columns) if design.pairs is None else design.pairs
    blocks = matmul(weights[np.triu_indices(size)], pairs.T)[_pair_index(size)]
    return blocks[:, :, _pair_index(columns)].transpose(0, 2, 1, 3).reshape(size * columns, -1)


def _alone(design: Arranged, weights: Array) -> Array:
    return matmul(design.X.T, design.X * weights[:, None])


def _by_pairs(design: Arranged, weights: Array) -> Array:
    packed = jnp.einsum("n,kn->k", weights, design.pairs, precision="highest")
    return packed[_pair_index(len(design.columns))]


_chosen_by_batching = jax.custom_batching.custom_vmap(_alone)


@_chosen_by_batching.def_vmap
def _in_a_batch(
    count: int, in_batched: list[PyTree], design: Arranged, weights: Array
) -> tuple[Array, bool]:
    def by_columns(design: Arranged, weights: Array) -> Array:
        weights = jax.lax.optimization_barrier(weights)  # or each column would compute them again
        return matmul(design.columns * weights[None, :], design.X)

    axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(in_batched))
    return jax.vmap(by_columns if in_batched[0].X else _by_pairs, axes)(design, weights), True


@jax.custom_jvp
def _alone_or_in_a_batch(design: Arranged, weights: Array) -> Array:
    return _chosen_by_batching(design, weights)


@functools.partial(_alone_or_in_a_batch.defjvp, symbolic_zeros=True)
def _crossproduct_jvp(
    primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]
) -> tuple[Array, Array]:
    (design, weights), changes = primals, (tangents[0].X, tangents[1])
    tangent = push_forward(
        lambda moved: _alone(design._replace(X=moved[0]), moved[1]), (design.X, weights), changes
    )
    return _alone_or_in_a_batch(design, weights), tangent
