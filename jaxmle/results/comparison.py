"""Compare regressions on the same rows, and test one within another where it is shown to nest."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd

from jaxmle.fitting.covariances.records import TestStatistics
from jaxmle.fitting.direct import fit_directly
from jaxmle.fitting.evaluate import loglik_at
from jaxmle.likelihood.model import nodes_of
from jaxmle.likelihood.predictors import Block
from jaxmle.mixed.quadrature import with_nodes
from jaxmle.numerics.distributions import f_tail, likelihood_ratio_tail
from jaxmle.results.defaults import with_reml
from jaxmle.results.fitted import Fitted
from jaxmle.results.smooths import curve_of
from jaxmle.spec.domains import Increasing
from jaxmle.tracing.modes import precision

REFITTED = (
    "the REML fits were refitted by maximum likelihood, since REML's likelihoods compare only with "
    "each other and with the same fixed effects. With few groups, anova() and test() hold their "
    "level better."
)
NO_AIC = "sampling weights give no likelihood, so there is no AIC or BIC."


def compare(fits: Sequence[Fitted]) -> tuple[pd.DataFrame, list[str]]:
    """Measures of fit, and each fit's likelihood ratio against the one before; and any troubles."""
    rows, troubles = [], []
    labels = [f"{fitted.model.name}: {fitted.prepared.formula.text}" for fitted in fits]
    labels = [f"{name} ({i})" if labels.count(name) > 1 else name for i, name in enumerate(labels)]
    for i, fitted in enumerate(fits):
        fitted.model.require_likelihood("compare, with its likelihood ratios and AICs,")
        _require_same_rows(fits[0], fitted, i)
    if not all(_have_one_likelihood(fits[0], fitted) for fitted in fits):
        troubles.append(REFITTED)
        fits = [_by_maximum_likelihood(f) if f.model.is_restricted else f for f in fits]
    if not all(fitted.covariance.has_likelihood for fitted in fits):
        troubles.append(NO_AIC)
    for i, fitted in enumerate(fits):
        fit, test = fitted.fit, (math.nan, math.nan)
        if i and fit.rank != fits[i - 1].fit.rank:
            found = _test(*sorted(fits[i - 1 : i + 1], key=lambda fitted: int(fitted.fit.rank)))
            if isinstance(found, str):
                troubles.append(f"fit {i} is not tested against fit {i - 1}: {found}.")
            else:
                test = found
        curve = curve_of(fitted)
        count = curve.fit.effective_rank.item() + fitted.model.combination.has_variance
        rows.append([curve.loglik_of_rows, count, *curve.information_criteria(), *test])
    return pd.DataFrame(rows, labels, ["loglik", "df", "aic", "bic", "statistic", "p"]), troubles


def _observations(fitted: Fitted) -> list[Any]:
    """The labels and the responses of the frame's rows, before any organs were paired."""
    prepared, data = fitted.prepared, fitted.data
    if (organs := prepared.by_organ) is not None:
        return [organs.index, organs.to_numpy(), None, prepared.data.weights, None]
    return [prepared.index, data.y, data.trials, prepared.data.weights, data.event]


def _require_same_rows(first: Fitted, other: Fitted, number: int) -> None:
    ours, theirs = map(_observations, (first, other))
    if not all(map(np.array_equal, ours, theirs)):
        raise ValueError(
            f"fits 0 and {number} are to different rows or responses ({len(ours[0])} and "
            f"{len(theirs[0])} rows), so their likelihoods cannot be compared; if one dropped "
            "missing values, drop those rows from the frame first"
        )


def _have_one_likelihood(first: Fitted, other: Fitted) -> bool:
    """Whether neither is by REML, or both are, with the same fixed effects."""
    if not (first.model.is_restricted and other.model.is_restricted):
        return first.model.is_restricted == other.model.is_restricted
    ours, theirs = (
        sorted(column.tobytes() for column in f.model.predictors.by_design(f.data.X)[0].T)
        for f in (first, other)
    )
    return ours == theirs and np.array_equal(first.data.offset, other.data.offset)


def _by_maximum_likelihood(fitted: Fitted) -> Fitted:
    return Fitted(with_reml(fitted.prepared, False), fitted.options)


def _test(small: Fitted, big: Fitted) -> tuple[float, float] | str:
    """The likelihood ratio and its p-value, or why there are none."""
    if not all(f.fit.converged and f.is_maximum and f.plan.penalty is None for f in (small, big)):
        return "both must be maximum-likelihood estimates, with no penalty"
    if reason := small.covariance.no_comparison or big.covariance.no_comparison:
        return reason
    with precision(), np.errstate(all="ignore"):
        on_bounds = _bounds_in_nesting(small, big)
    if on_bounds is None:
        return (
            "the smaller is not nested in the larger, as far as can be shown, so compare their AIC"
        )
    is_same_family = small.model.family.kind is big.model.family.kind
    if big.covariance == small.covariance and big.covariance.has_dispersion and is_same_family:
        return _f_test(small, big)
    least = small.fit.loglik
    if big.model.random and nodes_of(small.model) > nodes_of(big.model) == 1:
        with precision():  # so that both have the same approximation
            plan = dataclasses.replace(small.plan, model=with_nodes(small.model, 1, False))
            least = fit_directly(plan, small.inputs).fit.loglik
    if big.fit.loglik < least - 1e-3:
        return (
            "the larger has the lower likelihood, so its maximum is only local; try another start"
        )
    statistic = max(2 * (big.fit.loglik - least), 0.0)
    df = int(big.fit.rank - small.fit.rank)
    return statistic, float(likelihood_ratio_tail(statistic, df, on_bounds, df))


def _f_test(small: Fitted, big: Fitted) -> tuple[float, float]:
    """The likelihood ratio with the p-value of F, as in R's `anova` of two fits."""
    narrow, wide = (
        cast(TestStatistics, f.refit(f.inputs.constraint).outcome.estimates.statistics)
        for f in (small, big)
    )
    # The two fits have different coordinates, so only their measures of fit are compared.
    narrow = wide._replace(loglik=narrow.loglik, dispersion=narrow.dispersion)
    df = int(big.fit.rank - small.fit.rank)
    with np.errstate(all="ignore"):
        values, referred = big.covariance.statistics(wide, narrow, big.fit.rank)
    return float(values[0]), float(f_tail(referred[0] / df, df, big.fit.df))


def _bounds_in_nesting(small: Fitted, big: Fitted) -> int | None:
    """How many of the larger model's parameters are on a bound where it is the smaller model.

    Nesting is shown by finding parameters at which the larger model has the likelihood that the
    smaller has at an arbitrary point. The result is None if there are none.
    """
    if small.data.y.shape != big.data.y.shape:  # one has paired the organs
        return None
    point, model = _arbitrary_point(small), small.model
    if model.random and big.model.random:
        model = with_nodes(model, nodes_of(big.model))
    target = loglik_at(model, small.data, point)
    for flat, on_bounds in _embeddings(small, big, point):
        if (constraint := big.inputs.constraint) is not None and not np.allclose(
            constraint.matrix @ flat, constraint.target
        ):
            continue
        if abs(loglik_at(big.model, big.data, flat) - target) < 1e-7 + 1e-10 * abs(target):
            return on_bounds
    return None


def _arbitrary_point(fitted: Fitted) -> np.ndarray:
    """A point near the estimate that meets its constraint, and is off any bound if it can be."""
    transform, cov = fitted.factors
    sizes, axes = np.linalg.eigh(np.nan_to_num(cov))
    steps = np.sqrt(np.maximum(sizes, 0)) * np.cos(1 + np.arange(len(sizes)))
    flat, move = fitted.flat, transform @ axes @ steps / 2
    if (bounds := fitted.model.predictors.bounds()) is not None:
        inwards = 0.3 * (flat == bounds.lower) - 0.3 * (flat == bounds.upper)
        move = np.where(np.isnan(np.diag(fitted.fit.cov)), inwards, move)
    points = (flat + move / 2**k for k in range(60))
    return next((own for own in points if fitted.model.predictors.is_admissible(own)), flat)


def _embeddings(small: Fitted, big: Fitted, point: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
    """Parameters of the larger model that may give the smaller one, and how many are on a bound.

    The first parameters correspond, and the others do by name. One that the smaller model lacks
    tries 0 and 1, where a model usually reduces to a simpler one.
    """
    own, other = small.model.predictors, big.model.predictors
    if not (own.blocks and other.blocks):
        if own.shapes == other.shapes:
            yield point, 0
        elif not (own.blocks or other.blocks) and own.size == small.data.X.shape[1]:
            yield np.resize(np.linalg.lstsq(big.data.X, small.data.X @ point)[0], other.size), 0
        return
    first = big.model.family.parameters[0]
    renamed = {small.model.family.parameters[0]: first}
    if small.prepared.formula.group and big.prepared.random is not None:
        renamed["sd"] = f"sd(Intercept | {small.prepared.formula.group})"
    known = {
        renamed.get(block.name, block.name): (block, value)
        for block, value in zip(own.blocks, own.arguments(point, small.data), strict=True)
    }
    if first not in known:  # cut points stand in for it
        known[first] = Block(first, columns=1), np.zeros(len(small.data.y))
    extra = [block for block in other.blocks if block.name not in known]
    designs = dict(
        zip((block.name for block in other.designs), other.by_design(big.data.X), strict=True)
    )
    for values in itertools.product([0.0, 1.0], repeat=len(extra)):
        given = known | {
            b.name: (Block(b.name), np.full(b.shape, v)) for b, v in zip(extra, values, strict=True)
        }
        on_bounds = sum(
            v in (b.domain.lower, b.domain.upper) for b, v in zip(extra, values, strict=True)
        )
        for sign in (1, -1) if other.cut_points() else (1,):
            parts, shift = [], 0.0
            for block in other.blocks:
                value: Any
                source, value = given[block.name]
                entries = np.shape(value)[: np.ndim(value) - bool(source.columns)]
                if entries not in ((), block.shape):
                    return
                if not block.columns:
                    value = source.domain.value(value[..., 0]) if source.columns else value
                    moved = sign * shift if isinstance(block.domain, Increasing) else 0.0
                    parts.append(np.ravel(np.broadcast_to(value, block.shape)) - moved)
                    continue
                eta = np.asarray(
                    value if source.columns else block.domain.predictor(value)[..., None]
                )
                eta = np.broadcast_to(eta, (*block.shape, len(big.data.y)))
                if block.name == first and big.data.offset is not None:
                    eta = eta - big.data.offset.T
                has_cuts = block.name == first and bool(other.cut_points())
                coefficients, constant = _least_squares(designs[block.name], eta, has_cuts)
                parts.append(coefficients)
                shift += constant
            yield np.concatenate(parts), on_bounds


def _least_squares(X: np.ndarray, eta: np.ndarray, has_cuts: bool) -> tuple[np.ndarray, float]:
    """The coefficients that come nearest to eta, and the constant left to any cut points."""
    X, eta = (X.reshape(-1, X.shape[2]), eta.T.ravel()) if X.ndim == 3 else (X, eta.T)
    X = np.column_stack([X, np.ones(len(X))]) if has_cuts else X
    if not np.isfinite(eta).all():
        return np.full(X.shape[1] - has_cuts, np.nan), 0.0
    units = np.where(X.any(axis=0), np.abs(X).max(axis=0), 1.0)
    found = (np.linalg.lstsq(X / units, eta, 1e-15)[0].T / units).ravel()
    return (found[:-1], found[-1]) if has_cuts else (found, 0.0)
