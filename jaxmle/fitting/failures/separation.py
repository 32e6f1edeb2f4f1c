"""Confirm separation with a linear program, and find the columns behind it.

A finite maximum exists unless some direction b moves every observation towards its own outcome
or leaves it alone, and moves at least one (Albert and Anderson 1984). The search for b is the
linear program of Konis (2007).
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.fitting.plan import Inputs, Plan
from jaxmle.likelihood import categories
from jaxmle.likelihood.checks import counted_rows
from jaxmle.likelihood.model import Model
from jaxmle.numerics.logs import is_log_zero
from jaxmle.spec.data import Data
from jaxmle.spec.domains import Real
from jaxmle.tracing.modes import to_host
from jaxmle.tracing.options import Tier
from jaxmle.tracing.programs import compiled

FAR = 15.0
"""A linear predictor at which a probability or a mean has all but reached its limit."""

TOLERANCE = 1e-9
ROWS_AT_ONCE = 2000
MOST_COLUMNS_TO_PRUNE = 30


class Separation(NamedTuple):
    """The columns of X that separate, and whether they separate every observation."""

    columns: list[int]
    complete: bool


def can_separate(model: Model) -> bool:
    """Whether the linear program applies: to one matrix, under a parameter that can saturate."""
    if model.predictors.domain is None or (block := model.predictors.blocks[0]).shared:
        return False
    if block.shape:
        return model.is_canonical and model.categories == block.shape[0] + 1
    return bool(model.categories) or not isinstance(model.predictors.domain, Real)


def separation_in(plan: Plan, inputs: Inputs, params: np.ndarray) -> Separation | None:
    """The linear program's verdict on the first design."""
    model, data = plan.model, inputs.data
    pulled, directions = to_host(_pulls(model, data, np.nan_to_num(params)))
    counted, matrix = counted_rows(model, data), None
    if inputs.constraint is not None and (inputs.under_null is None or inputs.under_null):
        matrix = np.asarray(inputs.constraint.matrix[:, : model.predictors.blocks[0].size])
    X = model.predictors.by_design(data.X)[0]
    return find_separation(X[counted], pulled.T[counted], directions, matrix)


@compiled(Tier.INTERACTIVE)
def _pulls(model: Model, data: Data, flat: Array) -> tuple[Array, Array]:
    """Which ways each row pulls its first predictor, as (ways, rows); and each way's direction.

    A row pulls one way if its probability falls to zero as the predictor goes the other.
    """
    typical = model.predictors.typical_arguments(flat.dtype)
    if model.predictors.blocks[0].shape:
        first = jax.tree.map(lambda column: column[0], data)
        slopes = jax.jacfwd(lambda eta: jnp.hstack(categories.log_probs(model, first, eta)))(
            *typical
        )
        return categories.count_table(model, data) > 0, slopes - slopes[:1]

    def of_row(row: Data, eta: Array, *_: Array) -> Array:
        def log_probs(eta: Array) -> Array:
            if model.categories:
                return jnp.hstack(categories.log_probs(model, row, eta, *typical[1:]))
            return model.log_prob(row, eta, *typical[1:])[None]

        seen = jnp.hstack(categories.counts(model, row)) > 0 if model.categories else True
        eta = 0 * eta if model.categories else eta

        def falls(sign: float) -> Array:
            far = sign * (jnp.maximum(sign * eta, 0) + FAR)
            value, slope = jax.jvp(log_probs, (far,), (jnp.full_like(far, sign),))
            return jnp.any(seen & (~(slope > -1e-3) | is_log_zero(value)))

        return jnp.stack([falls(1.0), falls(-1.0)])

    return model.by_row(of_row, data, flat), jnp.array([[0.0], [1.0]], flat.dtype)


def find_separation(
    X: np.ndarray, seen: np.ndarray, directions: np.ndarray, constraint: np.ndarray | None = None
) -> Separation | None:
    """Look for separation, given the outcomes `seen` in each row and the direction of each.

    `constraint` limits the directions to those with `constraint @ b = 0`.
    """
    width, predictors = X.shape[1], directions.shape[1]
    constant = np.all(X[0] == X, axis=0) & (X[0] != 0)
    scaled, transform = _standardised(X, constant)
    margins = _margins(scaled, seen, directions)
    fixed = np.zeros((0, margins.shape[1]))
    if constraint is not None:
        fixed = constraint @ np.kron(np.eye(predictors), transform)
    column = np.tile(np.arange(width), predictors)

    def search(margins: np.ndarray, allowed: np.ndarray) -> np.ndarray | None:
        return _direction(margins, np.vstack([fixed, np.eye(len(column))[~allowed[column]]]))

    def columns_of(direction: np.ndarray) -> np.ndarray:
        size = np.abs(direction).reshape(predictors, width).max(axis=0)
        return size > 1e-7 * size.max()

    blamed, found = np.zeros(width, bool), False
    # Each round removes the observations that one direction separates.
    while len(margins) and (direction := search(margins, np.ones(width, bool))) is not None:
        suspects = np.flatnonzero(columns_of(direction) & ~constant & ~blamed)
        for j in suspects[::-1] if len(suspects) <= MOST_COLUMNS_TO_PRUNE else ():
            fewer = search(
                margins, (columns_of(direction) | constant | blamed) & (np.arange(width) != j)
            )
            direction = direction if fewer is None else fewer
        blamed, found = blamed | columns_of(direction), True
        moved = margins @ direction
        margins = margins[moved <= 100 * TOLERANCE * moved.max()]
    if not found:
        return None
    named = blamed & ~constant if np.any(blamed & ~constant) else blamed
    return Separation(np.flatnonzero(named).tolist(), len(margins) == 0)


def _standardised(X: np.ndarray, constant: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """X in units that an outlier cannot distort, and the matrix that X was multiplied by."""
    centre = np.where(constant.any() & ~constant, np.median(X, axis=0), 0.0)
    sizes = np.abs(X - centre)
    scale = np.array([np.median(size[size > 0]) if size.any() else 1.0 for size in sizes.T])
    transform = np.eye(X.shape[1])
    if constant.any():
        transform[constant.argmax()] -= centre / X[0, constant.argmax()]
    return (X - centre) / scale, transform / scale


def _margins(X: np.ndarray, seen: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """One row for each observed class against each rival. Times b, it is the change in margin."""
    rivals = itertools.permutations(range(len(classes)), 2)
    rows = [np.kron(classes[own] - classes[rival], X[seen[:, own]]) for own, rival in rivals]
    return _unit_rows(np.vstack(rows))


def _unit_rows(matrix: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(matrix, axis=1, keepdims=True)
    return matrix / np.where(norms > 0, norms, 1.0)


def _direction(margins: np.ndarray, fixed: np.ndarray) -> np.ndarray | None:
    """A b with `fixed @ b = 0` and `margins @ b` nowhere negative and somewhere positive."""
    from scipy.linalg import null_space
    from scipy.optimize import linprog

    basis = null_space(_unit_rows(fixed)) if len(fixed) else np.eye(margins.shape[1])
    _, sizes, axes = np.linalg.svd(np.linalg.qr(margins @ basis, mode="r"), full_matrices=False)
    kept = sizes > 1e-12 * np.sqrt(len(margins))
    if not kept.any():
        return None
    basis = basis @ axes[kept].T * (np.sqrt(len(margins)) / sizes[kept])
    rows = margins @ basis
    # Solve on some of the rows, and add those that the answer violates until there are none.
    chosen = np.arange(len(rows)) % -(-len(rows) // ROWS_AT_ONCE) == 0
    while True:
        program = linprog(
            -rows.sum(axis=0),
            A_ub=-rows[chosen],
            b_ub=np.zeros(chosen.sum()),
            bounds=(-1, 1),
            options={"primal_feasibility_tolerance": TOLERANCE / 10},
        )
        if not program.success:
            return None
        moved = rows @ program.x
        violated = np.flatnonzero((moved < -TOLERANCE) & ~chosen)
        if len(violated) == 0:
            return basis @ program.x if moved.max() > 1e-5 else None
        chosen[violated[np.argsort(moved[violated])[:ROWS_AT_ONCE]]] = True
