"""Errors for an estimator of several steps, by the infinitesimal jackknife (Jaeckel 1972)."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmle.fitting.covariances.base import has_fractions
from jaxmle.fitting.covariances.sandwich import cluster_copies
from jaxmle.fitting.estimation import standard_errors
from jaxmle.fitting.failures.messages import warn
from jaxmle.fitting.plan import IS_A_STEP
from jaxmle.fitting.resolve import full_columns
from jaxmle.fitting.result import Fit, flatten
from jaxmle.likelihood.checks import Requirement, require_met, require_no_nan
from jaxmle.likelihood.derivatives import unit_tangents
from jaxmle.likelihood.predictors import PytreeParameters
from jaxmle.numerics.linalg import matmul
from jaxmle.numerics.loop import Status, code, first_status
from jaxmle.spec.data import Data, row_count
from jaxmle.spec.free_form import NO_BOUNDS
from jaxmle.tracing.modes import PyTree, is_direct, precision, to_host
from jaxmle.tracing.options import Tier
from jaxmle.tracing.programs import compiled
from jaxmle.tracing.statics import TRACED

RESAMPLES = 3
"""How many may fail to give an estimate before the law goes untested."""
_SEEN: ContextVar[list[bool] | None] = ContextVar("calls of stacked", default=None)


@dataclass(frozen=True)
class _Steps:
    """A user's estimator, in which a failed fit gives NaN."""

    function: Callable[[Data], PyTree]

    def __call__(self, data: Data) -> PyTree:
        with IS_A_STEP(True):
            found = self.function(data)
        found = found.params if isinstance(found, Fit) else found
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, data.weights.dtype), found)


@dataclass(frozen=True)
class _Estimator:
    steps: Callable[[Data], PyTree] = field(metadata=TRACED)
    is_sampled: bool


@compiled(Tier.QUICK)
def _jackknife(estimator: _Estimator, data: Data) -> Fit:
    def estimates(weights: Array) -> tuple[Array, PyTree]:
        found = estimator.steps(data.replace(weights=weights))
        if not jax.tree.leaves(found):
            raise ValueError("the function of stacked must return its estimates")
        return ravel_pytree(found)[0], found

    weights = data.weights
    flat, pull_back, params = jax.vjp(estimates, weights, has_aux=True)
    (slopes,) = jax.lax.map(pull_back, unit_tangents(flat))
    # A resample keeps the total weight, which a mean with a fixed divisor relies on.
    slopes = jnp.where(weights[None] > 0, slopes, 0.0)
    influences = (slopes - matmul(slopes, weights / jnp.sum(weights))[:, None]) * weights[None]
    copies = jnp.ones_like(weights) if data.copies is None else data.copies
    copies, factor = copies if estimator.is_sampled else weights, jnp.ones_like(weights[0])
    if data.cluster is not None:
        numbers, copies = cluster_copies(weights, data)
        influences = jax.ops.segment_sum(influences.T, numbers, len(numbers)).T
        factor = jnp.sum(copies) / (jnp.sum(copies) - 1)
    cov = factor * matmul(influences / jnp.where(copies > 0, copies, 1.0)[None], influences.T)
    is_finite = jnp.all(jnp.isfinite(flat)) & jnp.all(jnp.isfinite(influences))
    flat, cov = (jnp.where(is_finite, value, jnp.nan) for value in (flat, cov))
    status = first_status(
        (~jnp.all(weights >= 0), Status.INVALID_DATA),
        (~is_finite, Status.NOT_FINITE),
        default=code(Status.CONVERGED),
    )
    layout = PytreeParameters.of(params, NO_BOUNDS)
    params, stderr = layout.unflatten(flat), layout.unflatten(standard_errors(cov))
    loglik, rank = jnp.full_like(flat[0], jnp.nan), code(len(flat))
    return Fit(params, stderr, cov, loglik, code(0), status, rank, names=layout.names())


def stacked(function: Callable[[Data], PyTree], data: Data, *, cov: str = "sandwich") -> Fit:
    """A `Fit` for any JAX function from a `Data` to estimates, such as one that calls `fit` twice.

    The covariance is the sum of J J' over the rows, where J is the derivative of the estimates in
    a row's weight. With clusters, J is summed by cluster, and the result is multiplied by
    G / (G - 1). That is the sandwich of all the steps' equations stacked, which need not be
    written.

    Every step must weight its rows by `data.weights`, which the function's `Data` always has. A
    direct call tests that, and so does a study. If an inner fit fails, so does the estimate.
    Weights count copies of a row, unless `cov` is "sampling".

    >>> import jaxmle as jm
    >>> mean = stacked(lambda d: d.weights @ d.y / d.weights.sum(), jm.Data([1.0, 2.0, 6.0]))
    >>> print(f"{mean.params:.4f} {mean.stderr:.4f}")
    3.0000 1.2472
    """
    if not (callable(function) and isinstance(data, Data)):
        raise TypeError("stacked takes a function of a Data, and then a jaxmle.Data")
    if cov not in ("sandwich", "sampling"):
        raise ValueError(f'cov must be "sandwich" or "sampling", not {cov!r}')
    estimator, seen = _Estimator(_Steps(function), cov == "sampling"), _SEEN.get()
    with precision():
        given = data.replace(weights=1.0 if data.weights is None else data.weights)
        if data.y is None:
            given = given.replace(y=np.zeros(row_count(data)))
        data = full_columns(given, None, True)
        if seen is not None:
            seen.append(True)
        if not is_direct():
            return _jackknife(estimator, data)
        require_met([Requirement("weights", data.weights >= 0, "must not be negative")], data)
        fit: Fit = to_host(_jackknife(estimator, data))
        if fit.converged:
            _require_weighted(estimator, data, fit)
        elif seen is None:
            function(jax.tree.map(jnp.asarray, data))  # an inner fit then says what went wrong
            require_no_nan(data)  # only now, since an estimator may pass over missing values
    if seen is None and not fit.converged:
        warn("NOT_FINITE: a step failed, or the estimates or their derivatives are not finite.")
    elif (
        seen is None and cov == "sandwich" and data.cluster is None and has_fractions(data.weights)
    ):
        warn('the weights are not whole; for sampling weights, use cov="sampling".')
    return dataclasses.replace(fit, status=Status(int(fit.status)))


def _require_weighted(estimator: _Estimator, data: Data, fit: Fit) -> None:
    """The law: a resample's rows give what the rows give with its counts as weights."""
    count, errors = len(data.y), flatten(fit.stderr)
    for seed in range(RESAMPLES):
        rng, rows = np.random.default_rng(seed), np.arange(count)
        # Few rows are replaced, so that the resample is likely to have an estimate too.
        order, replaced = rng.permutation(count), max(count // 5, 1)
        rows[order[:replaced]] = order[-replaced:]
        by_rows = jax.tree.map(operator.itemgetter(rows), data)
        by_counts = data.replace(weights=data.weights * np.bincount(rows, minlength=count))
        as_rows = flatten(to_host(_jackknife(estimator, by_rows)).params)
        as_counts = flatten(to_host(_jackknife(estimator, by_counts)).params)
        if not np.isfinite(as_rows).all() and not np.isfinite(as_counts).all():
            continue
        slack = 1e-4 * np.nan_to_num(errors) + 1e-9 * np.abs(as_rows)
        for i in np.flatnonzero(~(np.abs(as_rows - as_counts) <= slack))[:1]:
            raise ValueError(
                f"some step does not use data.weights: {fit.names[i]} is {as_rows[i]:.6g} for a "
                f"resample's rows, but {as_counts[i]:.6g} with its counts as weights"
            )
        has_moved = np.abs(as_rows - flatten(fit.params)) > slack
        for i in np.flatnonzero((errors == 0) & has_moved)[:1]:
            raise ValueError(
                f"{fit.names[i]} has no derivative in the weights, as a quantile has none, so "
                "stacked cannot give its error; use the bootstrap"
            )
        return


def require_weighted_steps(method: Callable[[Data], Fit], example: Data) -> None:
    """Test the law on one data set, if a study's method calls `stacked`."""
    seen: list[bool] = []
    token = _SEEN.set(seen)
    try:
        jax.eval_shape(functools.partial(method), example)
        if seen:
            method(jax.tree.map(jnp.asarray, example))
    finally:
        _SEEN.reset(token)
