"""Tests of a regression's whole terms."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from jaxmle.fitting.covariances.records import TestStatistics
from jaxmle.fitting.estimation import has_supremum
from jaxmle.fitting.progress import progress_bar
from jaxmle.fitting.result import flatten
from jaxmle.numerics.distributions import f_tail, whole_chi_square_tail
from jaxmle.results.fitted import Fitted
from jaxmle.results.naming import Term
from jaxmle.results.smooths import smooth_test


def require_testable(fitted: Fitted) -> None:
    """Raise unless hypotheses can be tested against this fit."""
    if not fitted.is_testable:
        raise ValueError("a test needs a maximum-likelihood fit with no constraint")


class TermTest(NamedTuple):
    """A chi-square statistic, or an F if its denominator has degrees of freedom."""

    statistic: float
    df: int
    p: float
    denominator_df: float = math.nan


def test_terms(
    fitted: Fitted, tested: Sequence[Term], absent: Sequence[Term] = ()
) -> tuple[TermTest, list[str]]:
    """Test terms in the model that lacks others: by likelihood ratio if it holds, or by Wald."""
    if not fitted.naming.estimated.all():  # a dropped column of another term must come back
        fitted = fitted.preferring_others(tested, absent)
    test = _by_ratio if "lr" in fitted.covariance.tests else _by_wald
    value, df, below, troubles = test(fitted, tested, absent)
    if below is None or not df:
        return TermTest(value, df, float(whole_chi_square_tail(value, df, df))), troubles
    return TermTest(value / df, df, float(f_tail(value / df, df, below)), float(below)), troubles


Found = tuple[float, int, Any, list[str]]
"""A statistic in chi-square form, its df, those of any F's denominator, and what went wrong."""


def _by_ratio(fitted: Fitted, tested: Sequence[Term], absent: Sequence[Term]) -> Found:
    fits = [fitted.refit(fitted.naming.zeros(terms)) for terms in (absent, [*absent, *tested])]
    if absent and fitted.covariance.has_dispersion:  # which comes from the whole model
        fits.append(fitted.refit(fitted.naming.zeros(())))
    wider, narrower, *whole = (cast(TestStatistics, f.outcome.estimates.statistics) for f in fits)
    with np.errstate(all="ignore"):
        gain = fitted.covariance.gain(wider, narrower, whole[0] if whole else wider)
    failed = [
        report
        for report in fits
        if not (report.fit.converged or (fitted.fit.converged and has_supremum(report.outcome)))
    ]
    df = int(narrower.df - wider.df)
    value = float(np.maximum(2 * gain, 0.0)) if df and not failed else math.nan
    return value, df, fitted.fit.df, [report.trouble for report in failed if report.trouble]


def _by_wald(fitted: Fitted, tested: Sequence[Term], absent: Sequence[Term]) -> Found:
    """It needs only the estimates and their covariance."""
    rows, given = (fitted.naming.zeros(terms).matrix for terms in (tested, absent))
    rows, given = (matrix[matrix.any(axis=1)] for matrix in (rows, given))
    if not len(rows):
        return math.nan, 0, None, []
    if len(given) and fitted.covariance.adjusts_by_design:
        rows, given = _adjusted_by_design(fitted, rows, given), given[:0]
    value = _wald_statistic(fitted, np.vstack([given, rows])) - _wald_statistic(fitted, given)
    return float(np.maximum(value, 0.0)), len(rows), fitted.degrees.joint(rows, len(rows)), []


def _wald_statistic(fitted: Fitted, rows: np.ndarray) -> float:
    """NaN if some combination of the rows has no variance, as with fewer clusters than rows."""
    if not len(rows):
        return 0.0
    (transform, cov), errors = fitted.factors, flatten(fitted.fit.stderr)
    basis, upper = np.linalg.qr((rows @ transform).T)
    matrix = basis.T @ np.nan_to_num(cov) @ basis
    scale = np.sqrt(np.abs(np.diag(matrix)))
    if np.isnan(errors[rows.any(axis=0)]).any() or not scale.all():
        return math.nan
    sizes, axes = np.linalg.eigh(matrix / np.outer(scale, scale))
    scores = axes.T @ (np.linalg.solve(upper.T, rows @ fitted.flat) / scale)
    return float(np.sum(scores**2 / sizes)) if sizes[0] > 1e-12 else math.nan


def _adjusted_by_design(fitted: Fitted, rows: np.ndarray, given: np.ndarray) -> np.ndarray:
    """lmerTest's contrasts: what least squares would estimate, with the given terms absent."""
    predictors = fitted.model.predictors
    count = predictors.blocks[0].size
    if rows[:, count:].any():
        return rows
    X = predictors.by_design(fitted.data.X)[0]
    X = X if fitted.data.weights is None else X * fitted.data.weights[:, None] ** 0.5
    is_tested, is_absent = (np.abs(matrix[:, :count]).sum(axis=0) > 0 for matrix in (rows, given))
    order = np.argsort(is_tested + 2 * is_absent, kind="stable")
    upper = np.linalg.qr(X[:, order], mode="r")
    rows[:, order] = (upper / np.diag(upper)[:, None])[is_tested[order]]
    return rows


def anova(fitted: Fitted) -> tuple[pd.DataFrame, list[str]]:
    """Each term's test in the model without the interactions that contain it, and any troubles."""
    require_testable(fitted)
    terms, rows, troubles = fitted.naming.terms, {}, []
    effects = {name: term for name, term in terms.items() if term.factors}
    with progress_bar(len(effects), None, "terms") as bar:
        for name, term in effects.items():
            if term.curves:
                rows[name] = TermTest(*smooth_test(fitted, list(term.curves))[1:])
                continue
            rows[name], own = test_terms(
                fitted, [term], [t for t in terms.values() if t.contains(term)]
            )
            bar.update()
            troubles += [f"In the test of {name}, {trouble}" for trouble in own[:1]]
    table = pd.DataFrame(list(rows.values()), list(rows), list(TermTest._fields))
    return table if fitted.fit.df is not None else table.drop(columns="denominator_df"), troubles
