"""Small dense solves, written so that thousands of them batch into vector code.

The functions with unrolled loops are jitted so that each shape is traced only once.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.numerics import tolerances
from jaxmle.tracing.batching import varying, where_needed

UNROLLED_SIZE = 6  # a batch of LAPACK calls on matrices this small costs more than the fits
LAPACK_SIZE = 48
LARGEST_ELIMINATED = 320


def smallest_divisor(like: Array) -> float:
    """A number far enough above underflow that a quotient by it can still be summed."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.8


def matmul(a: Any, b: Any) -> Any:
    """a @ b at full precision, which accelerators do not give by default."""
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return a @ b
    return jnp.matmul(a, b, precision="highest")


def row_sum(values: Array) -> Array:
    """The sum over the last axis. On a CPU, XLA runs this product far faster than a reduction."""
    ones = jax.lax.optimization_barrier(jnp.ones(values.shape[-1], values.dtype))
    return matmul(values, ones)


def column_sums(X: Array, weights: Array) -> Array:
    """The weighted sums over the first axis."""
    # With an X each, weights that a batch shares would make XLA transpose every X.
    return jnp.tensordot(weights + 0 * X.ravel()[0], X, 1, precision="highest")


def weighted_mean(values: Array | float, weights: Array) -> Array:
    """The mean over the last axis. In a batch it is much quicker than `jnp.average`."""
    if jnp.ndim(values) == 0:
        return jnp.asarray(values, weights.dtype)
    return matmul(values, weights) / row_sum(weights)


@jax.jit
def apply(matrix: Array, vector: Array) -> Array:
    """matrix @ vector, in a form that fuses with its neighbours when it is small."""
    if len(vector) > UNROLLED_SIZE:
        return matmul(matrix, vector)
    return sum((matrix[:, j] * vector[j] for j in range(1, len(vector))), matrix[:, 0] * vector[0])


@jax.jit
def gram(root: Array) -> Array:
    """root @ root.T."""
    if root.shape[1] > UNROLLED_SIZE:
        return matmul(root, root.T)
    terms = [jnp.outer(column, column) for column in root.T]
    return sum(terms[1:], terms[0])


def congruent(transform: Array, matrix: Array) -> Array:
    """transform @ matrix @ transform.T."""
    return matmul(matmul(transform, matrix), transform.T)


def diagonal(matrix: Array) -> Array:
    """The diagonal, by a strided slice, which fuses where `jnp.diag` gathers."""
    return jax.lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def restrict(matrix: Array, free: Array) -> Array:
    """The matrix with the identity in the rows and columns that are not free."""
    return jnp.where(jnp.outer(free, free), matrix, jnp.eye(len(free), dtype=matrix.dtype))


class Factor(NamedTuple):
    """`root @ root.T` inverts the matrix; `pivots` are the D of its LDL'."""

    root: Array
    pivots: Array


@functools.partial(jax.jit, static_argnames="is_rare")
def inverse_root(matrix: Array, floor: Array, is_rare: bool = False) -> Factor:
    """Invert a symmetric matrix by Cholesky's method, made positive definite where it is not.

    A negative pivot counts by its size. One smaller than its `floor` counts as that floor, and
    is not used to eliminate. The root is upper triangular. A solve that `is_rare`, outside the
    loop, is not worth the compilation that unrolling takes.
    """
    size = len(matrix)
    if size <= (2 if is_rare else UNROLLED_SIZE):
        return _unrolled(matrix, floor)
    if size < LAPACK_SIZE:
        return _eliminated(matrix, floor)
    lower = jnp.linalg.cholesky(matrix)
    pivots = diagonal(lower) ** 2

    root = jax.scipy.linalg.solve_triangular(lower, jnp.eye(size, dtype=matrix.dtype), lower=True).T
    return where_needed(
        ~jnp.all(pivots > floor), lambda: _in_halves(matrix, floor), Factor(root, pivots)
    )


def _in_halves(matrix: Array, floor: Array) -> Factor:
    """The elimination by blocks, so that most of the work of a large one is matrix products."""
    if len(matrix) <= LARGEST_ELIMINATED:
        return _eliminated(matrix, floor)
    half = len(matrix) // 2
    root, pivots = _jitted_halves(matrix[:half, :half], floor[:half])
    signs = jnp.where(jnp.abs(pivots) > floor[:half], jnp.sign(pivots), 0.0)
    reach = matmul(root.T, matrix[:half, half:])
    signed = reach * signs[:, None]
    rest = _jitted_halves(matrix[half:, half:] - matmul(reach.T, signed), floor[half:])
    corner = -matmul(matmul(root, signed), rest.root)
    whole = jnp.block([[root, corner], [jnp.zeros_like(corner.T), rest.root]])
    return Factor(whole, jnp.concatenate([pivots, rest.pivots]))


_jitted_halves = jax.jit(_in_halves)


def _reciprocal(pivot: Array, floor: Array) -> Array:
    usable = jnp.abs(pivot) > floor
    return jnp.where(usable, 1 / jnp.where(usable, pivot, 1.0), 0.0)


def _eliminated(matrix: Array, floor: Array) -> Factor:
    """Gaussian elimination on [matrix | I], which leaves [D L' | L^-1]."""
    size = len(matrix)

    def eliminate(j: Array, rows: Array) -> Array:
        below = jnp.where(jnp.arange(size, dtype=j.dtype) > j, rows[:, j], 0.0)
        return rows - jnp.outer(below * _reciprocal(rows[j, j], floor[j]), rows[j])

    rows = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    rows = jax.lax.fori_loop(0, size, eliminate, varying(rows))
    pivots = diagonal(rows[:, :size])
    scale = jax.lax.rsqrt(jnp.maximum(jnp.abs(pivots), floor))
    return Factor(rows[:, size:].T * scale[None, :], pivots)


def _unrolled(matrix: Array, floor: Array) -> Factor:
    """The same elimination on scalars, so that under `vmap` each is one contiguous vector."""
    size = len(matrix)
    zero, one = jnp.zeros((), matrix.dtype), jnp.ones((), matrix.dtype)
    rest = [[matrix[i, j] for j in range(i + 1)] for i in range(size)]
    inverse = [[one if i == j else zero for j in range(size)] for i in range(size)]
    for j in range(size):
        reciprocal = _reciprocal(rest[j][j], floor[j])
        for i in range(j + 1, size):
            multiple = rest[i][j] * reciprocal
            for k in range(j + 1, i + 1):
                rest[i][k] -= multiple * rest[k][j]
            for k in range(j + 1):
                inverse[i][k] -= multiple * inverse[j][k]
    pivots = jnp.stack([rest[j][j] for j in range(size)])
    scale = jax.lax.rsqrt(jnp.maximum(jnp.abs(pivots), floor))
    return Factor(jnp.array(inverse).T * scale[None, :], pivots)


@functools.partial(jax.jit, static_argnames="is_rare")
def positive_inverse(
    matrix: Array, scale: Array | None = None, is_rare: bool = False
) -> tuple[Array, Array]:
    """The root of a positive definite stand-in for the inverse, and the relative pivots.

    Pivots are relative to `scale`, by default the diagonal, so units do not matter. The matrix
    itself is positive definite if they all exceed `SINGULAR_PIVOT`.
    """
    scale = jnp.abs(diagonal(matrix)) if scale is None else scale
    scale = jnp.where(scale > smallest_divisor(matrix), scale, 1.0)
    root, pivots = inverse_root(matrix, tolerances.SINGULAR_PIVOT(matrix) * scale, is_rare)
    return root, pivots / scale


def shifted_solve(matrix: Array, vector: Array, needed: Array, otherwise: Array) -> Array:
    """If `needed`, solve with the diagonal raised by twice what makes the matrix definite."""
    scale = jnp.abs(diagonal(matrix))
    scale = jnp.diag(jnp.where(scale > smallest_divisor(matrix), scale, 1.0))

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        shift = state[0]
        lower, safer = (jnp.linalg.cholesky(matrix + k * shift * scale) for k in (1, 2))
        found = jnp.all(jnp.isfinite(lower))
        solution = jnp.where(found, jax.scipy.linalg.cho_solve((safer, True), vector), otherwise)
        return varying((4 * shift, solution, ~found & (shift < 1e6)))

    state = varying((jnp.asarray(1 / 256, matrix.dtype), otherwise, needed))
    return jax.lax.while_loop(lambda state: state[2], attempt, state)[1]


def raised_cholesky(matrix: Array) -> tuple[Array, Array]:
    """The lower factor, after any rise in the diagonal that it needs, and whether it needed one."""
    scale = jnp.maximum(jnp.abs(diagonal(matrix)), 1.0)

    def has_failed(state: tuple[Array, Array]) -> Array:
        lower, shift = state
        return ~jnp.isfinite(lower[-1, -1]) & jnp.isfinite(jnp.sum(scale)) & (shift < 1e6)

    def again(state: tuple[Array, Array]) -> tuple[Array, Array]:
        shift = jnp.maximum(4 * state[1], 1 / 64)
        raised = matrix + jnp.diag(shift * scale)
        return varying((jnp.linalg.cholesky(raised, symmetrize_input=False), shift))

    first = jnp.linalg.cholesky(matrix, symmetrize_input=False), jnp.zeros((), matrix.dtype)
    lower, shift = jax.lax.while_loop(has_failed, again, varying(first))
    return lower, shift > 0


def log_determinant(matrix: Array) -> Array:
    """The log-determinant of a positive definite matrix."""
    if len(matrix) > UNROLLED_SIZE:
        return 2 * jnp.sum(jnp.log(diagonal(jnp.linalg.cholesky(matrix))))
    return jnp.sum(jnp.log(_unrolled(matrix, jnp.zeros_like(matrix[0])).pivots))


@jax.jit
def invert_upper(upper: Array) -> Array:
    """The inverse of an upper triangular matrix, by back substitution."""
    size = len(upper)
    identity = jnp.eye(size, dtype=upper.dtype)
    if size >= LAPACK_SIZE:
        return jax.scipy.linalg.solve_triangular(upper, identity)

    def substitute(inverse: Array, i: Array) -> tuple[Array, None]:
        known = jnp.sum(upper[i][:, None] * inverse, axis=0)
        return inverse.at[i].set((identity[i] - known) / upper[i, i]), None

    zeros = varying(jnp.zeros_like(upper))
    return jax.lax.scan(substitute, zeros, jnp.arange(size), reverse=True)[0]


def orthogonalise(
    columns: Array, target: Array, use: Array, tolerance: float
) -> tuple[Array, Array, Array]:
    """R and Q'target, where `columns.T` = QR, by modified Gram-Schmidt (Björck 1967).

    Also the sine of each column's angle to those before it. A column that is not in `use`, or
    whose sine is below the tolerance, has a unit row in R. The sine of the latter is given as 0.
    """
    size = len(columns)
    width = jax.lax.stop_gradient(jnp.max(jnp.abs(columns), axis=1))
    width = jnp.where(use & (width > smallest_divisor(width) ** 0.5), width, jnp.inf)
    vectors = jnp.concatenate([columns / width[:, None], target[None]])
    lengths = jnp.sum(vectors**2, axis=1)

    def reduce(vectors: Array, j: Array) -> tuple[Array, tuple[Array, Array]]:
        square = jnp.sum(vectors[j] ** 2)
        kept = square > tolerance**2 * lengths[j]
        unit = jnp.where(kept, vectors[j], 0.0) * jax.lax.rsqrt(jnp.where(kept, square, 1.0))
        row = jnp.where(jnp.arange(size + 1) >= j, matmul(vectors, unit), 0.0)
        sine = jnp.where(kept, jax.lax.stop_gradient(jnp.sqrt(square / lengths[j])), 0.0)
        return vectors - jnp.outer(row, unit), (row, sine)

    rows, sines = jax.lax.scan(reduce, vectors, jnp.arange(size))[1]
    kept = sines > 0
    upper = rows[:, :-1] * jnp.where(kept, width, 0.0)[None, :]
    upper += jnp.diag(jnp.where(kept, 0.0, jnp.ones_like(sines)))
    return upper, rows[:, -1], jnp.where(use, sines, 1.0)


def general_inverse(matrix: Array) -> tuple[Array, Array]:
    """The inverse of a matrix that need not be symmetric, and whether it has one.

    The test is on tr(|A^-1| |A|), which the units of no row or column change. A singular matrix
    gets a stand-in for its pseudo-inverse.
    """
    sizes = jnp.abs(jax.lax.stop_gradient(matrix))
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)

    def balanced(_: Array, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        now = sizes * jnp.outer(*scales)
        rows, columns = (jnp.max(now, axis) for axis in (1, 0))
        left, right = (jax.lax.rsqrt(jnp.where(top > 0, top, 1.0)) for top in (rows, columns))
        return scales[0] * left, scales[1] * right

    ones = varying(jnp.ones_like(sizes[0]))
    left, right = jax.lax.fori_loop(0, 8, balanced, (ones, ones))
    even = matrix * jnp.outer(left, right)
    inverse = jnp.linalg.inv(even)
    exists = jnp.sum(jnp.abs(inverse * even.T)) * tolerances.SINGULAR_PIVOT(matrix) < 1
    frozen = jax.lax.stop_gradient(even)
    root, _ = positive_inverse(
        gram(frozen.T) + tolerances.RIDGE_PIVOT(matrix) * identity, None, True
    )
    inverse = jnp.where(exists, inverse, matmul(gram(root), frozen.T))
    return inverse * jnp.outer(right, left), exists
