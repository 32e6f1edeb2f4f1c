"""Wald's test for a study's method that is a user's function, from its estimates and errors."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmle.fitting.hypotheses import Constraint, is_text, read_equations, whole_arrays
from jaxmle.fitting.plan import split_constraint
from jaxmle.fitting.result import Fit, flatten
from jaxmle.inference.hypothesis import Statistic
from jaxmle.numerics.distributions import chi_square_tail, f_tail


def hypothesis_for(
    hypothesis: Any, names: Sequence[str], true_names: Sequence[str] | None
) -> Constraint | None:
    """The hypothesis about a function's estimates, or None if it lacks some that it names."""
    if is_text(hypothesis):
        try:
            return read_equations(hypothesis, names, whole_arrays(names))
        except ValueError:
            return None
    matrix, target = split_constraint(hypothesis)
    matrix = np.atleast_2d(np.asarray(matrix, float))
    columns = np.array((true_names or names)[: matrix.shape[1]], object)
    same = np.equal.outer(columns, np.array(names, object))
    if len(columns) < matrix.shape[1] or np.any(matrix.any(axis=0) & ~same.any(axis=1)):
        return None
    return Constraint(
        matrix @ same, np.broadcast_to(0.0 if target is None else target, len(matrix))
    )


def wald_tests(fits: Fit, hypothesis: Constraint) -> Statistic | None:
    """The test on each replication, or None if the function gives too few errors for it."""
    used = hypothesis.matrix.any(axis=0)
    matrix, cov = hypothesis.matrix[:, used], fits.cov[:, used][:, :, used]
    has_errors = fits.converged & np.isfinite(np.diagonal(cov, 0, 1, 2)).all(axis=1)
    if fits.converged.any() and np.isnan(cov[has_errors]).any(axis=(1, 2)).all():
        return None
    gaps = flatten(fits.params, 1)[:, used] @ matrix.T - hypothesis.target
    spread, df = matrix @ cov @ matrix.T, np.linalg.matrix_rank(matrix)
    exists = has_errors & np.isfinite(spread).all(axis=(1, 2)) & spread.any(axis=(1, 2))
    inverse = np.linalg.pinv(np.where(exists[:, None, None], spread, 0.0), 1e-13, hermitian=True)
    values = np.where(exists, np.einsum("ri,rij,rj->r", gaps, inverse, gaps), np.nan)
    if fits.df is None:
        pvalues = chi_square_tail(values, df)
    else:
        below = fits.df if fits.df.ndim == 1 else fits.df[:, used].min(axis=1)
        pvalues = f_tail(values / df, df, below)
    return Statistic(values, np.full(len(values), df, np.int32), pvalues)
