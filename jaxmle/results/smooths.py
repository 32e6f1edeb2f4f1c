"""A regression with smooths as a curve: the same fit, in which their effects are coefficients.

The curve's covariance is the joint one of the coefficients and the effects, given the smoothness
(Wahba 1983; Wood 2006). Predictions, means, plots and draws then need to know nothing of smooths.
"""

import dataclasses
import math
import weakref
from collections import OrderedDict
from typing import NamedTuple, cast

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxmle.fitting.covariances.degrees import Fixed, Satterthwaite
from jaxmle.fitting.evaluate import loglik_at
from jaxmle.fitting.padding import without_weightless
from jaxmle.fitting.result import flatten
from jaxmle.formula.prepare import Prepared
from jaxmle.formula.splines import Spline
from jaxmle.likelihood.loglikelihood import LogLikelihood
from jaxmle.likelihood.model import Model
from jaxmle.likelihood.predictors import Predictors
from jaxmle.likelihood.rows import Rows
from jaxmle.mixed.covariances import marks_smooths
from jaxmle.mixed.laplace import Laplace
from jaxmle.mixed.terms import Mixed
from jaxmle.numerics.distributions import chi_square_tail, f_tail
from jaxmle.results.fitted import Fitted
from jaxmle.spec.data import Data
from jaxmle.tracing.modes import precision, to_host
from jaxmle.tracing.options import Tier
from jaxmle.tracing.programs import compiled


class _Curve(NamedTuple):
    """Attributes:
    shrinkage: By smooth, the posterior covariance of its effects over their prior variance.
    """

    fitted: Fitted
    shrinkage: dict[str, np.ndarray]


_curves: weakref.WeakKeyDictionary[Fitted, _Curve] = weakref.WeakKeyDictionary()


def splines_of(fitted: Fitted) -> dict[str, tuple[str, Spline]]:
    """Each smooth curve with its parameter, by name."""
    return fitted.prepared.design.splines(fitted.model.family.parameters[0])


def curve_of(fitted: Fitted) -> Fitted:
    """The fit with its smooths held as fitted. With none, that is the fit itself."""
    return _curve(fitted).fitted if marks_smooths(fitted.model).any() else fitted


@compiled(Tier.INTERACTIVE)
def _effects(model: Model, data: Data, flat: Array) -> tuple[Array, tuple[Array, Array]]:
    def modes(flat: Array) -> tuple[Array, tuple[Array, Array]]:
        found = Laplace(model, Rows(data)).smooth_effects(flat)
        return found[0], found

    return jax.jacfwd(modes, has_aux=True)(flat)


def _as_fixed(fitted: Fitted) -> Prepared:
    """The regression in which the smooths' random designs are columns of X."""
    prepared, splines = fitted.prepared, splines_of(fitted)
    spec, data, X = cast(Mixed, prepared.model), prepared.data, dict(prepared.matrices)
    for key, (parameter, _) in splines.items():
        X[parameter] = np.hstack([X[parameter], data.Z[key]])
    group, Z = (
        OrderedDict((k, v) for k, v in terms.items() if k not in splines)
        for terms in (data.group, data.Z)
    )
    on = [pair for pair in spec.on if pair[0] not in splines]
    return dataclasses.replace(
        prepared,
        model=dataclasses.replace(spec, on=on, smooths=()) if group else spec.family,
        data=data.replace(X=X, group=group or None, Z=Z or None),
        design=prepared.design.with_curves(),
    )


def _order(predictors: Predictors, is_sd: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """Among the flat parameters and then the effects, the place of each of the curve's."""
    places: list[int] = []
    for block, place in zip(predictors.blocks, predictors.places(), strict=True):
        places += range(place.start, place.stop)
        places += (predictors.size + np.flatnonzero(owners == block.name)).tolist()
    return np.array([place for place in places if place not in np.flatnonzero(is_sd)])


def _curve(fitted: Fitted) -> _Curve:
    if fitted in _curves:
        return _curves[fitted]
    from scipy import linalg

    model, flat, fit, (transform, cov) = fitted.model, fitted.flat, fitted.fit, fitted.factors
    with precision():
        slopes, (u, spread) = to_host(_effects(model, without_weightless(fitted.data), flat))
    slopes[:, model.predictors.coefficients :] = 0  # the smoothness is taken as known
    reach, terms = slopes @ transform, [term for term in model.random if term.is_smooth]
    sizes, is_sd = [term.groups for term in terms], marks_smooths(model)
    keys, sds = np.repeat([term.key for term in terms], sizes), np.repeat(flat[is_sd], sizes)
    whole = spread + reach @ cov @ reach.T
    shrinkage = {term.key: whole[np.ix_(keys == term.key, keys == term.key)] for term in terms}

    owners, naming = np.repeat([term.targets[0] for term in terms], sizes), fitted.naming
    order = _order(model.predictors, is_sd, owners)
    whole_sds = np.append(np.zeros(len(naming.estimated) - len(flat), bool), is_sd)
    whole_order = _order(naming.predictors, whole_sds, owners)
    estimated = np.append(naming.estimated, np.ones(len(u), bool))[whole_order]
    prepared = _as_fixed(fitted)
    is_linear = model.is_restricted and prepared.data.group is None
    curve = Fitted.unfitted(prepared, {"cov": "lm" if is_linear else None}, estimated)
    params = np.append(flat, sds * u)[order]
    by_estimate = np.vstack([transform, sds[:, None] * reach])[order]
    by_effects = np.vstack([np.zeros((len(flat), len(u))), np.diag(sds)])[order]
    joint, inner = np.hstack([by_estimate, by_effects]), linalg.block_diag(cov, spread)
    curve._factors = joint, inner
    count = fit.effective_rank - len(terms) + len(u) - np.trace(whole)
    curve.degrees, curve.problems = Fixed(None), fitted.problems
    if is_linear:
        curve.degrees = Fixed(model.family.frequency(fitted.data).sum() - count + 1)
    elif isinstance(fitted.degrees, Satterthwaite):
        curve.degrees = fitted.degrees._replace(transform=by_estimate)
    is_held = np.append(np.isnan(flatten(fit.stderr)), np.zeros(len(u), bool))[order]
    matrix = np.where(is_held[:, None] | is_held, np.nan, joint @ inner @ joint.T)
    unrestricted = Laplace if curve.model.random else LogLikelihood
    with precision():
        loglik = loglik_at(
            dataclasses.replace(curve.model, combination=unrestricted), curve.data, params
        )
    curve.fit = dataclasses.replace(
        fit,
        params=params,
        stderr=np.sqrt(np.abs(matrix.diagonal())),
        cov=matrix,
        loglik=np.float64(loglik),
        names=curve.naming.kept_names,
        df=curve.degrees.of(np.eye(len(params))),
        _effective_rank=count,
    )
    return _curves.setdefault(fitted, _Curve(curve, shrinkage))


class SmoothTest(NamedTuple):
    """The effective degrees of freedom, and Wald's test that a smooth is flat, on a whole `df`."""

    edf: float
    statistic: float
    df: int
    p: float
    denominator_df: float


def smooth_test(fitted: Fitted, keys: list[str]) -> SmoothTest:
    """Wood's (2013) test of some curves, with a pseudo-inverse whose rank is rounded up."""
    (curve, shrinkage), splines = _curve(fitted), splines_of(fitted)
    names = curve.naming.kept_names
    places = [i for i, name in enumerate(names) if name.rpartition("[")[0] in keys]
    block = curve.model.predictors.place_of(splines[keys[0]][0]) or 0
    X = curve.model.predictors.by_design(curve.data.X)[block]
    X = X[:, np.subtract(places, curve.model.predictors.places()[block].start)]
    edf = float(len(places) - sum(np.trace(shrinkage[key]) for key in keys))
    if not fitted.fit.converged:
        return SmoothTest(edf, math.nan, 0, math.nan, math.nan)
    upper = np.linalg.qr(X * np.sqrt(curve.model.family.frequency(curve.data))[:, None]).R
    sizes, axes = np.linalg.eigh(upper @ curve.fit.cov[np.ix_(places, places)] @ upper.T)
    rank = math.ceil(len(places) - sum(np.sum(shrinkage[key] ** 2) for key in keys) - 0.05)
    rank = min(max(rank, 0), len(sizes))
    scores = (axes.T @ upper @ curve.flat[places])[::-1][:rank]
    value = float(np.sum(scores**2 / sizes[::-1][:rank])) if rank else math.nan
    if curve.fit.df is None or not rank:
        return SmoothTest(edf, value, rank, float(chi_square_tail(value, rank)), math.nan)
    below = float(np.min(curve.df(np.eye(len(names))[places[:1]])))
    return SmoothTest(edf, value / rank, rank, float(f_tail(value / rank, rank, below)), below)


def smooth_table(fitted: Fitted) -> pd.DataFrame:
    """A row for each smooth curve."""
    keys = list(splines_of(fitted))
    table = pd.DataFrame(
        [smooth_test(fitted, [key]) for key in keys], keys, list(SmoothTest._fields)
    )
    return table if fitted.fit.df is not None else table.drop(columns="denominator_df")
