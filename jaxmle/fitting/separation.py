"""Confirm separation with a linear program, and find the columns behind it.

A finite maximum exists unless some direction b moves every observation towards its own outcome
or leaves it alone, and moves at least one (Albert and Anderson 1984). The search for b is the
linear program of Konis (2007).
"""

from typing import NamedTuple

import numpy as np

TOLERANCE = 1e-9
ROWS_AT_ONCE = 2000
MOST_COLUMNS_TO_PRUNE = 30


class Separation(NamedTuple):
    """The columns of X that separate, and whether they separate every observation."""

    columns: list[int]
    complete: bool


def find_separation(
    X: np.ndarray, outcomes: np.ndarray, constraint: np.ndarray | None = None
) -> Separation | None:
    """Look for separation, given each row's count of each class, the reference first.

    `constraint` limits the directions to those with `constraint @ b = 0`.
    """
    width, predictors = X.shape[1], outcomes.shape[1] - 1
    constant = np.all(X[0] == X, axis=0) & (X[0] != 0)
    scaled, transform = _standardised(X, constant)
    margins = _margins(scaled, outcomes > 0)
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


def _margins(X: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """One row for each observed class against each rival. Times b, it is the change in margin."""
    classes = np.eye(seen.shape[1])[:, 1:]
    rows = [
        np.kron(classes[own] - classes[rival], X[seen[:, own]])
        for own in range(len(classes))
        for rival in range(len(classes))
        if rival != own
    ]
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
