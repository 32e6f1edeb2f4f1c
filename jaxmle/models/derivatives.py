"""The log-likelihood of a data set and its derivatives, all by autodiff of the model's one row.

A regression model is differentiated row by row with respect to its linear predictor, and the
chain rule then gives X'g and X'WX as matrix products.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmle.compiling.batching import is_sharded
from jaxmle.models.data import Data
from jaxmle.models.layout import Blocks, Layout
from jaxmle.models.rows import Rows, weighted
from jaxmle.numerics.linalg import congruent, matmul, row_sum

if TYPE_CHECKING:
    from jaxmle.models.model import Model

Kind = Literal["observed", "expected"]
RowFunction = Callable[..., Any]


class Expansion(NamedTuple):
    """A function to second order. The curvature is minus the Hessian, or its expectation."""

    value: Array
    gradient: Array
    curvature: Array


def expand(function: Callable[[Array], Array], x: Array) -> Expansion:
    """Expand any scalar function of a vector, tracing it once."""

    def gradient(x: Array) -> tuple[Array, tuple[Array, Array]]:
        value, slope = jax.value_and_grad(function)(x)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(x)
    return Expansion(value, slope, -hessian)


def jacobians(function: RowFunction, arguments: Blocks) -> Blocks:
    """The derivative with respect to each argument. Scalars stay apart, which vectorises best."""

    def along(i: int) -> Any:
        def of_one(argument: Array) -> Any:
            return function(*arguments[:i], argument, *arguments[i + 1 :])

        if isinstance(arguments[i], Array) and arguments[i].ndim == 0:
            return jax.jvp(of_one, (arguments[i],), (jnp.ones_like(arguments[i]),))[1]
        flat, unravel = ravel_pytree(arguments[i])
        return jax.jacfwd(lambda flat: of_one(unravel(flat)))(flat)

    return tuple(along(i) for i in range(len(arguments)))


def score_products(log_cells: RowFunction, counts: Iterable[Array], arguments: Blocks) -> Blocks:
    """The sum over cells of count * s s', where s is the gradient of the cell's log-probability."""
    scores, counts = jacobians(log_cells, arguments), tuple(counts)

    def product(count: Array, left: Array, right: Array) -> Array:
        # The count goes first, since it vanishes faster in a tail than the score grows.
        left = jax.lax.broadcast_in_dim(count, left.shape, range(count.ndim)) * left
        if left.ndim == right.ndim == 0:
            return left * right
        cells = tuple(range(count.ndim))
        return jnp.tensordot(left, right, axes=(cells, cells), precision="highest")

    return tuple(tuple(sum(map(product, counts, a, b)) for b in scores) for a in scores)


@dataclass(frozen=True, eq=False)
class LogLikelihood:
    """A model with its data, as a function of the flat parameters."""

    model: "Model"
    layout: Layout
    rows: Rows

    def arguments(self, flat: Array, data: Data) -> Blocks:
        """What `log_prob` takes after the row. Linear predictors have the rows last."""
        arguments = self.layout.split(flat)
        if not self.layout.columns:
            return arguments
        eta = matmul(arguments[0], data.X.T)
        return (eta if data.offset is None else eta + data.offset.T, *arguments[1:])

    def by_row(self, function: RowFunction, data: Data, *points: Array) -> Any:
        """`function(row, *arguments)` for every row, with the rows on the last axis.

        With several points, the function takes the arguments of one after those of another.
        """
        arguments: list[Any] = []
        axes: list[int | None] = []
        for point in points:
            blocks = self.arguments(point, data)
            arguments += blocks
            axes += [-1 if self.layout.columns else None] + [None] * (len(blocks) - 1)
        return jax.vmap(function, (0, *axes), out_axes=-1)(data, *arguments)

    def total(self, function: RowFunction, *points: Array) -> Array:
        """The weighted sum of `function(row, *arguments)`."""
        return self.rows.reduce(
            lambda data: row_sum(weighted(data, self.by_row(function, data, *points)))
        )

    def kernel(self, flat: Array) -> Array:
        """The log-likelihood without its constant."""
        return self.total(self.model.log_prob, flat)

    def constant(self) -> Array:
        """The rest of the log-likelihood."""
        data = self.rows.source
        return row_sum(weighted(data, self.model.constant(data)))

    def observations(self) -> Array:
        """The number of observations, counting weights and trials."""
        return row_sum(self.model.mass(self.rows.source))

    def expand(self, flat: Array, kind: Kind) -> Expansion:
        """The kernel, the score and the information."""
        expected = kind == "expected" and not self.model.is_canonical
        information = self.model.information if expected else None
        if self.layout.extras is not None:
            return self.expand_rows(self.model.log_prob, flat, information=information)
        if information is None:
            return expand(self.kernel, flat)
        return Expansion(*jax.value_and_grad(self.kernel)(flat), self.matrix(information, flat))

    def expand_rows(
        self,
        function: RowFunction,
        flat: Array,
        *fixed: Array,
        information: RowFunction | None = None,
    ) -> Expansion:
        """Expand `total(function, flat, *fixed)` in `flat`, a row at a time."""
        if deferred := self.rows.deferred():
            change = self.layout.spread(deferred[1])
            value, gradient, curvature = dataclasses.replace(self, rows=deferred[0]).expand_rows(
                function,
                *(matmul(change, point) for point in (flat, *fixed)),
                information=information,
            )
            return Expansion(value, matmul(gradient, change), congruent(change.T, curvature))
        count = len(self.layout.split(flat))

        def of_row(row: Data, *arguments: Array) -> tuple[Array, Blocks, Blocks]:
            moving = arguments[:count]

            def value(*moving: Array) -> Array:
                return function(row, *moving, *arguments[count:])

            def gradient(*moving: Array) -> Blocks:
                if any(jnp.ndim(argument) for argument in moving):
                    return jax.grad(value, range(count))(*moving)
                return jacobians(value, moving)

            if information is not None:
                return value(*moving), gradient(*moving), information(row, *moving)
            curvature = jax.tree.map(jnp.negative, jacobians(gradient, moving))
            return value(*moving), gradient(*moving), curvature

        def of_block(data: Data) -> Expansion:
            parts = self.by_row(of_row, data, flat, *fixed)
            value, gradient, curvature = jax.tree.map(functools.partial(weighted, data), parts)
            return Expansion(
                row_sum(value), self._vector(gradient, data), self._matrix(curvature, data)
            )

        return self.rows.reduce(of_block)

    def matrix(self, function: RowFunction, flat: Array) -> Array:
        """The weighted sum of a row's matrix about its arguments, as one about the parameters."""

        def of_block(data: Data) -> Array:
            blocks = self.by_row(function, data, flat)
            return self._matrix(jax.tree.map(functools.partial(weighted, data), blocks), data)

        return self.rows.reduce(of_block)

    def scores(self, flat: Array) -> Array:
        """Each row's score, before weighting, with shape (rows, parameters)."""
        data = self.rows.whole

        def of_row(row: Data, *arguments: Array) -> Blocks:
            return jacobians(functools.partial(self.model.log_prob, row), arguments)

        blocks = [jnp.atleast_2d(block).T for block in self.by_row(of_row, data, flat)]
        if self.layout.columns:
            blocks[0] = (blocks[0][:, :, None] * data.X[:, None, :]).reshape(len(data.X), -1)
        return jnp.concatenate(blocks, axis=1)

    def score_products(self, flat: Array) -> Array:
        """The sum of s s' over the independent units: the middle of the sandwich."""
        return self.matrix(self.model.score_products, flat)

    def inflation(self, parameters: Array) -> Any:
        """The factor on the inverse information that allows for an estimated variance."""
        return 1.0

    def _designs(self, count: int, data: Data) -> list[Array | None]:
        return [data.X if self.layout.columns and i == 0 else None for i in range(count)]

    def _vector(self, blocks: Blocks, data: Data) -> Array:
        parts = [
            row_sum(block) if X is None else matmul(block, X)
            for block, X in zip(blocks, self._designs(len(blocks), data), strict=True)
        ]
        return jnp.concatenate([part.ravel() for part in parts])

    def _matrix(self, blocks: Blocks, data: Data) -> Array:
        designs = self._designs(len(blocks), data)
        parts: dict[tuple[int, int], Array] = {}
        for i, j in itertools.combinations_with_replacement(range(len(blocks)), 2):
            parts[i, j] = _chain(blocks[i][j], designs[i], designs[j])
            parts.setdefault((j, i), parts[i, j].T)
        return jnp.block([[parts[i, j] for j in range(len(blocks))] for i in range(len(blocks))])


def _chain(block: Array, left: Array | None, right: Array | None) -> Array:
    """Sum a block of second derivatives over rows, through the designs of its two arguments."""
    if left is None:
        return jnp.atleast_2d(row_sum(block))
    if right is None:
        return matmul(block, left).reshape(-1, 1)
    return crossproduct(left, block)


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
