"""A regression's summary, as text and as HTML."""

import itertools
import math

import numpy as np
import pandas as pd

from jaxmle.fitting.failures.checks import listed
from jaxmle.fitting.padding import without_weightless
from jaxmle.fitting.pages import Page
from jaxmle.fitting.penalty import Firth, Lasso
from jaxmle.fitting.result import NO_LASSO_ERRORS, flatten, maxima_words
from jaxmle.likelihood.checks import counted_rows, usable_rows
from jaxmle.likelihood.model import Model, nodes_of
from jaxmle.likelihood.structure import is_normal, passes
from jaxmle.mixed.covariances import term_places
from jaxmle.mixed.exchangeable import Exchangeable, working_correlation
from jaxmle.mixed.quadrature import Quadrature
from jaxmle.numerics.loop import Status
from jaxmle.results.diagnostics import informative_goodness, overdispersion
from jaxmle.results.fitted import Fitted
from jaxmle.results.smooths import curve_of, smooth_test, splines_of
from jaxmle.results.tables import coefficients, ratio_name
from jaxmle.results.term_tests import test_terms
from jaxmle.spec.data import term_columns
from jaxmle.spec.family import WithRandomTerms, Wrapper, is_absorbed
from jaxmle.spec.members import setting
from jaxmle.tracing.modes import precision

_STYLES = {
    "estimate": ".7g",
    "stderr": ".6g",
    "z": ".2f",
    "p": ".2g",
    "lower": ".5g",
    "upper": ".5g",
}


FEW_DF = 60
NEARLY_FULL = 0.9
FEW_BINARY_ROWS = 10
"""With fewer to a group, Laplace's approximation is noticeably biased (Joe 2008)."""


def summarise_regression(fitted: Fitted, level: float, kind: str) -> Page:
    """Put a regression into words."""
    prepared, plan, fit = fitted.prepared, fitted.plan, fitted.fit
    family, status = plan.model.family.source, Status(fit.status)
    link = plan.model.predictors.link or setting(family, "link")
    link = getattr(link, "name", link)
    part = setting(family, "part")
    above = [
        f"{_title(plan.model.spec)}{f' ({link})' if link else ''}: {prepared.formula.text}",
        f"Modelled: {_scale(plan.model)}{prepared.modelled}"
        + (f" (of the {part})" if part and not _scale(plan.model) else ""),
        _rows(fitted),
        *_groups(curve := curve_of(fitted)),
        *_cut_points(fitted),
        *(f"Problem: {problem}" for problem in fitted.problems),
    ]
    if status in (Status.BOUNDARY, Status.CYCLED):
        above.append(f"Note: {_singular(fitted) or status.meaning}; {status.advice}.")
    elif not fit.converged:
        above.append("The figures below are the last iterate, not estimates.")

    aic, bic = curve.information_criteria()
    name = "Restricted log-likelihood" if plan.model.is_restricted else "Log-likelihood"
    below = [f"{name} {fit.loglik:.6f}, AIC {aic:.2f}, BIC {bic:.2f}"]
    if not plan.model.has_likelihood:
        below = ["Estimating equations have no likelihood, AIC or BIC"]
        if "cluster" in prepared.roles and plan.predictors.blocks:
            above.insert(3, f"GEE: exchangeable working correlation {correlation_of(fitted):.4f}")
    elif not plan.covariance.has_likelihood:
        below = [f"Pseudo-log-likelihood {fit.loglik:.6f}; sampling weights give no AIC or BIC"]
    elif curve is not fitted:
        below[0] += f", of the fitted curve on {curve.fit.effective_rank:.2f} effective parameters"
    elif fit.effective_rank != fit.rank:
        below[0] += f", on {fit.effective_rank:.2f} effective parameters"
    if np.isfinite(aic) and fitted.loglik_of_rows != fit.loglik:
        below.append(
            "Note: AIC and BIC are of the organs one by one, whose log-likelihood is "
            f"{fitted.loglik_of_rows:.6f}, so that they compare with other models of these rows."
        )
    if fit.converged:
        below += [*_against_null(fitted), *_goodness(fitted)]
    if (note := setting(family, "note")) and not plan.covariance.corrects_scale:
        below.append(f"Note: {note}.")
    if part and (ratio := ratio_name(plan.model)):
        below.append(
            f"Note: the main formula's {ratio} ratios are of the {part}, not the overall mean."
        )
    penalty = " with Firth's penalty" if isinstance(plan.penalty, Firth) else " with a penalty"
    penalty = " with the lasso" if isinstance(plan.penalty, Lasso) else penalty
    method = type(plan.method).__name__ + ("" if plan.penalty is None else penalty)
    below.append(f"{method}: {status.name} after {fit.steps} steps{maxima_words(fit)}")
    ignores_clusters = kind == "profile" and "cluster" in prepared.roles
    ignored = ", which ignore the clusters" if ignores_clusters else ""
    intervals = f"; {100 * level:g}% {kind.capitalize()} intervals{ignored}"
    below.append(_covariance(fitted) + ("" if isinstance(plan.penalty, Lasso) else intervals))
    table, splines = coefficients(fitted, level, kind), splines_of(fitted)
    table = table.drop([name for key in splines for name in (f"{key}[line]", f"sd({key})")])
    ratios = [name.removesuffix("_ratio") for name in table if name.endswith("_ratio")]
    rows = _text_rows(table, ratios, "z" if fit.df is None else "t")
    for key, (_, spline) in splines.items():
        test = smooth_test(fitted, [key])
        rows.append(
            [key, f"{test.edf:.2f} df", "", "", f"{test.p:.2g}", *[""] * (len(rows[0]) - 5)]
        )
        below += [f"Note: {spline.note}."] if spline.note else []
        if test.edf > NEARLY_FULL * len(spline.curved) + 1 and not spline.note:
            below.append(f"Note: {key} uses nearly all its df, so try a larger k.")
    return Page(above, rows, below)


def correlation_of(fitted: Fitted) -> float:
    """The working correlation within clusters, which is 0 unless the fit has one."""
    if fitted.model.combination is not Exchangeable:
        return 0.0
    with precision():
        return float(
            working_correlation(fitted.model, without_weightless(fitted.data), fitted.flat)
        )


def _cut_points(fitted: Fitted) -> list[str]:
    """Each cut point's name, with the two classes that it parts."""
    names, classes = fitted.naming.names, fitted.prepared.classes or ()
    parts = [
        f"{name} is {below}|{above}"
        for place in fitted.naming.predictors.cut_points()
        for name, (below, above) in zip(names[place], itertools.pairwise(classes), strict=False)
    ]
    return [f"Cut points: {', '.join(parts)}"] if parts else []


def _title(spec: object) -> str:
    if isinstance(spec, Wrapper | WithRandomTerms):
        return f"{type(spec).__name__} of {_title(spec.family)}"
    return type(spec).__name__


def _scale(model: Model) -> str:
    if model.predictors.domain is None or not model.predictors.domain.has_log_link:
        return ""
    name, part = model.predictors.blocks[0].name, setting(model.family.source, "part")
    return f"the log of the {'mean' if name == 'mu' else name} of " + (
        f"the {part} of " if part else ""
    )


def _rows(fitted: Fitted) -> str:
    prepared = fitted.prepared
    data = fitted.data.replace(weights=prepared.data.weights)  # as they were given
    count, dropped = counted_rows(fitted.model, data).sum(), prepared.dropped
    used = f"Rows used: {count}"
    if "subject" in prepared.roles:
        used = f"People used: {count}, with {data.trials.sum():g} organs"
    if data.weights is not None:
        used += f", with a total weight of {data.weights.sum():.10g}"
    if dropped:
        shown = ", ".join(map(str, dropped[:10])) + (", ..." if len(dropped) > 10 else "")
        rows = "row" if len(dropped) == 1 else "rows"
        used += f"; {len(dropped)} {rows} dropped for missing values ({rows} {shown})"
    family, weights = fitted.model.family, 1.0 if data.weights is None else data.weights
    if family.outcome.has_ends:
        return f"{used}; {np.sum(weights * (data.y[:, 0] != data.y[:, 1])):.10g} censored"
    if data.event is not None:
        failed, censored = (np.sum(weights * (data.event == code)) for code in (1, 0))
        return f"{used}; {failed:.10g} events, {censored:.10g} censored"
    if family.outcome.has_organs or family.support == (0, 1):
        events = data.y @ np.arange(data.y.shape[1]) if fitted.model.family.is_table else data.y.T
        return f"{used}; {np.sum(weights * events):.10g} events"
    return used


def _groups(fitted: Fitted) -> list[str]:
    model, data = fitted.model, fitted.data
    if not model.random:
        return []
    counted = counted_rows(model, data)
    counts = {
        ":".join(map(str, groups.names)): len(np.unique(labels[counted]))
        for groups, (_, labels, _) in zip(
            fitted.prepared.groupings, term_columns(data), strict=True
        )
    }
    groups = ", ".join(f"{count} groups of {name}" for name, count in counts.items())
    if model.combination is Quadrature:
        lines = [
            f"Random intercept: {groups}, with sd {fitted.flat[-1]:.4g}, by {nodes_of(model)} "
            "quadrature nodes"
        ]
    else:
        method = "REML" if model.is_restricted else "Laplace's approximation"
        is_exact = model.family.has_scale and not (model.is_restricted or model.family.has_event)
        is_exact = is_exact and model.shifts_first_only and not model.predictors.has_latent
        is_exact = is_exact and passes(model, data, usable_rows(model, data), is_normal)
        lines = [
            f"Random effects: {groups}, by {method}" + (", which is exact here" if is_exact else "")
        ]
    if (first := model.predictors.blocks[0]).shape and model.predictors.domain is not None:
        lines.append(
            f"Note: each effect is shared by the {first.shape[0]} entries of {first.name}."
        )
    each = model.family.frequency(data).sum() / max(counts.values())
    if model.categories and nodes_of(model) == 1 and each < FEW_BINARY_ROWS:
        lines.append(
            f"Caution: with {each:.3g} outcomes a group, Laplace's approximation tends to give sds "
            "that are too small; check it with simulate()."
        )
    return lines


def _singular(fitted: Fitted) -> str | None:
    """The words for the random terms whose covariance is on its boundary."""
    model, errors = fitted.model, flatten(fitted.fit.stderr)
    placed = zip(model.random, term_places(model), strict=True)
    names = [
        term.name for term, place in placed if np.isnan(errors[place]).any() and not term.is_smooth
    ]
    if not names:
        return None
    return (
        f"BOUNDARY: the fit is singular in {listed(names)}, with an sd of 0 or a correlation of 1"
    )


def _against_null(fitted: Fitted) -> list[str]:
    """The test of all the main formula's terms, if it has an intercept to keep."""
    model, terms = fitted.model, fitted.naming.terms
    if (
        not fitted.is_testable
        or any(term.curves for term in terms.values())
        or model.predictors.domain is None
        or not ("Intercept" in terms or is_absorbed(model.spec))
    ):
        return []
    first = model.predictors.blocks[0].name
    tested = [term for term in terms.values() if term.parameter == first and term.factors]
    if not tested or math.isnan((test := test_terms(fitted, tested)[0]).statistic):
        return []
    if not math.isnan(test.denominator_df):
        return [
            f"Against the null model: F {test.statistic:.4f} on {test.df} and "
            f"{test.denominator_df:.4g} df, p = {test.p:.3g}"
        ]
    name = "likelihood ratio" if "lr" in fitted.covariance.tests else "Wald statistic"
    return [
        f"Against the null model: {name} {test.statistic:.4f} on {test.df} df, p = {test.p:.3g}"
    ]


def _goodness(fitted: Fitted) -> list[str]:
    model, measures = fitted.model, informative_goodness(fitted)
    if measures is None:
        return []
    deviance, pearson, df, _, _ = measures
    if model.combination.has_variance or model.family.has_scale:
        lines = [f"Deviance {deviance:.4f} on {df:g} degrees of freedom"]
        if fitted.fit.df is None and df < FEW_DF and fitted.covariance.trusts_variance:
            lines.append(
                'Note: with so few rows z gives p-values that are too small; cov="quasi" gives t '
                "and F."
            )
        return lines
    lines = [
        f"Deviance {deviance:.4f} and Pearson's chi-square {pearson:.4f} on {df:g} "
        "degrees of freedom"
    ]
    if fitted.covariance.trusts_variance and (ratio := overdispersion(model, measures)):
        cure = "a random intercept" if model.categories else "NegativeBinomial()"
        lines.append(
            f"Caution: the counts are overdispersed, with {ratio:.3g} times the model's "
            f'variance, so the standard errors are too small; try {cure}, cov="quasi" or '
            'cov="sandwich".'
        )
    return lines


def _covariance(fitted: Fitted) -> str:
    plan, roles = fitted.plan, fitted.prepared.roles
    if isinstance(plan.penalty, Lasso):
        return NO_LASSO_ERRORS
    if not plan.method.has_covariance:
        return "This estimator has no formula for its standard errors, which bootstrap gives"
    clusters = None
    if "cluster" in roles:
        counted = counted_rows(plan.model, fitted.data)
        clusters = f"{len(np.unique(fitted.data.cluster[counted]))} clusters of {roles['cluster']}"
    return plan.covariance.describe(plan.model, fitted.fit.df, clusters)


def _text_rows(table: pd.DataFrame, ratios: list[str], statistic: str) -> list[list[str]]:
    def text(value: float, style: str) -> str:
        return "" if math.isnan(value) else format(value, style)

    rows = [["", "estimate", "std. error", statistic, "p", "lower", "upper"]]
    rows[0] += ["df"] * ("df" in table)
    rows[0] += [f"{ratio} ratio" for ratio in ratios]
    for name, row in zip(table.index, table.to_dict("records"), strict=True):
        cells = [text(row[key], style) for key, style in _STYLES.items()]
        cells[:2] = [cell or "NaN" for cell in cells[:2]]
        cells += [text(row["df"], ".4g")] if "df" in row else []
        for ratio in ratios:
            value, lower, upper = (
                text(row[f"{ratio}_{key}"], ".4g") for key in ("ratio", "lower", "upper")
            )
            cells.append(f"{value} ({lower}, {upper})" if lower else value)
        rows.append([str(name), *cells])
    return rows
