"""Lay out a direct call's arrays so that a new shape rarely needs a new program."""

import dataclasses
import gc
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmle.fitting.coordinates import mask_weightless
from jaxmle.fitting.estimation import Diagnostics, Outcome
from jaxmle.fitting.hypotheses import Constraint
from jaxmle.fitting.plan import Inputs, Plan
from jaxmle.likelihood.predictors import with_columns
from jaxmle.likelihood.rows import WHOLE_ROWS
from jaxmle.numerics import sizes
from jaxmle.solvers.ascent import FullStep
from jaxmle.spec.data import Data
from jaxmle.tracing.modes import array_module

MOST_PADDED_PARAMETERS = 70
ALIGNMENT = 64


def without_weightless(data: Data) -> Data:
    """The rows that count."""
    if data.weights is None or data.weights.all():
        return data
    counts = data.weights != 0
    return jax.tree.map(lambda column: column[counts], data)


def pad_rows(plan: Plan, inputs: Inputs) -> Inputs:
    """Valid inputs as a compiled program wants them."""
    if array_module(inputs.data) is not np:
        return mask_weightless(plan, inputs)
    if not plan.model.combination.has_independent_rows:
        return inputs
    return inputs._replace(data=_standard_rows(without_weightless(inputs.data), plan.pads))


def _standard_rows(data: Data, pad: bool) -> Data:
    count = len(data.y)
    if count > WHOLE_ROWS:
        gc.collect(0)  # JAX lets go of an earlier fit's copy only when Python collects garbage
        return jax.tree.map(_aligned, data)
    if not pad:
        return data
    return padded(data, sizes.padded_size(count, sizes.FIT_ROWS))


def padded(data: Data, size: int) -> Data:
    """The data, and then weightless copies of the first row."""
    count = len(data.y)
    weights: Any
    index, weights = np.zeros(size, np.intp), np.zeros(size)
    index[:count] = np.arange(count)
    if array_module(data.weights) is np:
        weights[:count] = 1.0 if data.weights is None else data.weights
    else:
        weights = jnp.pad(data.weights, (0, size - count))
    longer = jax.tree.map(lambda column: column.take(index, axis=0), data.replace(weights=None))
    return longer.replace(weights=weights)


def pad_columns(plan: Plan, inputs: Inputs) -> tuple[Plan, Inputs, np.ndarray]:
    """The same fit for a program that serves any start, any constraint and nearby designs.

    Small designs gain columns of zeros. Also returns the places of the real parameters.
    """
    predictors, data = plan.predictors, inputs.data
    widths = sizes.MIXED_COLUMNS if plan.model.random else sizes.FIT_COLUMNS
    wider = with_columns(predictors, lambda count: sizes.padded_size(count, widths))
    blocks = wider.blocks
    size, real = predictors.size, np.ones(predictors.size, bool)
    is_small = len(data.y) <= WHOLE_ROWS and array_module(data) is np
    is_plain = plan.penalty is None and plan.starter is None and isinstance(plan.method, FullStep)
    # With several factors, each parameter costs products of large matrices.
    is_plain &= not plan.model.has_several_factors
    if predictors.designs and is_small and is_plain and wider.size <= MOST_PADDED_PARAMETERS:
        pairs = list(zip(predictors.blocks, blocks, strict=True))
        real = np.concatenate(
            [_with_zeros(np.ones(a.coefficient_shape, bool), b.columns).ravel() for a, b in pairs]
        )
        columns = {block.name: block.columns for block in blocks}
        X = (
            {name: _with_zeros(X, columns[name]) for name, X in data.X.items()}
            if isinstance(data.X, dict)
            else _with_zeros(data.X, blocks[0].columns)
        )
        model = dataclasses.replace(plan.model, predictors=wider)
        plan, size = dataclasses.replace(plan, model=model), len(real)
        inputs = inputs._replace(data=data.replace(X=X), is_padding=~real)
    start = np.full(size, np.nan)
    if inputs.start is not None:
        start[~real], start[real] = 0.0, inputs.start
    given, target = inputs.constraint or (np.zeros((0, predictors.size)), np.zeros(0))
    # Room for every equation that can be independent, but not so much that a large fit feels it.
    rows = max(len(given), min(size, MOST_PADDED_PARAMETERS) + 1)
    matrix = np.zeros((rows, size))
    matrix[: len(given), real] = given
    constraint = Constraint(matrix, _with_zeros(np.asarray(target, float), rows))
    inputs = inputs._replace(
        start=start, constraint=constraint, under_null=np.bool_(inputs.under_null)
    )
    return plan, inputs, np.flatnonzero(real)


def _with_zeros(array: np.ndarray, width: int) -> np.ndarray:
    """Zeros added along the last axis. A width of 0 leaves the array as it is."""
    if not width:
        return array
    wider = np.zeros((*array.shape[:-1], width), array.dtype)
    wider[..., : array.shape[-1]] = array
    return wider


def drop_padding(outcome: Outcome, real: np.ndarray) -> Outcome:
    """The outcome of a `pad_columns` fit, for the real parameters."""
    estimates = outcome.estimates
    history = outcome.history
    max_scaled_variance, pivot, *vectors = outcome.diagnostics
    assert estimates.factors is not None
    square = np.ix_(real, real)
    estimates = estimates._replace(
        params=estimates.params[real],
        cov=estimates.cov[square],
        factors=(estimates.factors[0][square], estimates.factors[1][square]),
        df=estimates.df.among(real),
    )
    return outcome._replace(
        estimates=estimates,
        diagnostics=Diagnostics(max_scaled_variance, pivot, *(vector[real] for vector in vectors)),
        history=history and (history[0][:, real], history[1]),
    )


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
