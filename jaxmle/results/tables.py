"""Tables of a regression's estimates, of its terms, and of several regressions."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, cast

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxmle.fitting.covariance import TestStatistics
from jaxmle.fitting.equations import read_expression
from jaxmle.fitting.failures.messages import warn
from jaxmle.fitting.plan import Plan, default_method
from jaxmle.fitting.result import flatten
from jaxmle.inference.goodness import information_criteria
from jaxmle.inference.hypothesis import Statistic
from jaxmle.inference.intervals import PROFILE_IGNORES_CLUSTERS, confint, profile_directly
from jaxmle.inference.profiles import function_limits
from jaxmle.likelihood.model import Model, one_number
from jaxmle.models.domains import Positive
from jaxmle.models.family import setting
from jaxmle.numerics.distributions import (
    chi_square_tail,
    critical_value,
    f_tail,
    require_level,
    two_sided_pvalue,
    whole_chi_square_tail,
)
from jaxmle.results.fitted import Fitted
from jaxmle.results.naming import Term
from jaxmle.solvers.method import Budget
from jaxmle.tracing.modes import precision, to_host


def wald_table(estimates: pd.Series, errors: pd.Series, level: float, df: Any) -> pd.DataFrame:
    """Estimates with their errors, z or t as `z`, p-values and limits."""
    z, reach = estimates / errors.where(errors > 0), critical_value(level, df) * errors
    p = z.map(two_sided_pvalue) if df is None else f_tail(z.to_numpy() ** 2, 1.0, df)
    table = {"estimate": estimates, "stderr": errors, "z": z, "p": p}
    return pd.DataFrame({**table, "lower": estimates - reach, "upper": estimates + reach})


def intervals(fitted: Fitted, level: float, kind: str) -> pd.DataFrame:
    """The `lower` and `upper` limits of each parameter."""
    constraint, penalty = fitted.inputs.constraint, fitted.plan.penalty
    if kind == "profile" and fitted.is_maximum:
        with precision():
            inputs = fitted.inputs._replace(start=fitted.flat)
            limits = profile_directly(_climbing(fitted), inputs, require_level(level), fitted.fit)
    else:
        spec, data = fitted.model.spec, fitted.data
        limits = confint(
            spec, data, fitted.fit, level, kind, constraint=constraint, penalty=penalty
        )
    return pd.DataFrame({side: fitted.naming.series(own) for side, own in limits._asdict().items()})


def _climbing(fitted: Fitted) -> Plan:
    """The fit's plan with the default method and its steps, which is most often the plan itself."""
    method = default_method(fitted.model)
    return dataclasses.replace(
        fitted.plan, method=method, starter=None, budget=Budget(method.max_steps)
    )


def ratio_name(model: Model) -> str | None:
    """What the exponential of one of the first design's coefficients is a ratio of."""
    if model.predictors.domain is None:
        return None
    if (ratio := setting(model.family.source, "ratio")) is not None:
        return str(ratio)
    if isinstance(model.predictors.domain, Positive):
        return model.predictors.blocks[0].name
    return "odds" if model.predictors.is_logit else None


def coefficients(fitted: Fitted, level: float, kind: str) -> pd.DataFrame:
    """The table of the estimates, with their ratios where those mean something."""
    naming, fit = fitted.naming, fitted.fit
    table = wald_table(naming.series(fit.params), naming.series(fit.stderr), level, fit.df)
    table[["lower", "upper"]] = intervals(fitted, level, kind)
    return with_ratios(
        table,
        dataclasses.replace(fitted.model, predictors=naming.predictors),
        np.arange(len(table)),
    )


def with_ratios(table: pd.DataFrame, model: Model, places: np.ndarray) -> pd.DataFrame:
    """Finish a Wald table whose rows are the parameters at these flat places."""
    predictors = model.predictors
    if predictors.blocks:
        table.loc[places >= predictors.coefficients, ["z", "p"]] = (
            np.nan
        )  # zero is no null value there
    if (name := ratio_name(model)) is not None:
        with np.errstate(over="ignore"):
            for own, source in [("ratio", "estimate"), ("lower", "lower"), ("upper", "upper")]:
                table[f"{name}_{own}"] = np.exp(table[source]).mask(
                    places >= predictors.blocks[0].size
                )
    return table


def require_testable(fitted: Fitted) -> None:
    """Raise unless hypotheses can be tested against this fit."""
    if not fitted.is_testable:
        raise ValueError("a test needs a maximum-likelihood fit with no constraint")


def test_terms(
    fitted: Fitted, tested: Sequence[Term], absent: Sequence[Term] = ()
) -> tuple[Statistic, list[str]]:
    """Test terms in the model that lacks others: by likelihood ratio, or by Wald for a sandwich."""
    by_wald, naming = fitted.plan.cov == "sandwich", fitted.naming
    wider, narrower = (
        fitted.refit(naming.zeros(terms), not by_wald) for terms in (absent, [*absent, *tested])
    )
    first, second = (
        cast(TestStatistics, own.outcome.estimates.statistics) for own in (wider, narrower)
    )
    gain = second.statistic - first.statistic if by_wald else 2 * (first.loglik - second.loglik)
    df = int(second.df - first.df)
    value = (
        max(float(gain), 0.0) if df and wider.fit.converged and narrower.fit.converged else math.nan
    )
    troubles = [own.trouble for own in (wider, narrower) if own.trouble and not own.fit.converged]
    return Statistic(value, df, float(whole_chi_square_tail(value, df, df))), troubles


def anova(fitted: Fitted) -> tuple[pd.DataFrame, list[str]]:
    """Each term's test in the model without the interactions that contain it, and any troubles."""
    require_testable(fitted)
    terms, rows, troubles = fitted.naming.terms, {}, []
    for name, term in terms.items():
        if term.factors:
            rows[name], own = test_terms(
                fitted, [term], [t for t in terms.values() if t.contains(term)]
            )
            troubles += [f"In the test of {name}, {trouble}" for trouble in own[:1]]
    return pd.DataFrame(list(rows.values()), list(rows), ["statistic", "df", "p"]), troubles


def estimate(fitted: Fitted, quantity: Any, level: float, kind: str) -> list[float]:
    """A function of the parameters: its estimate, its standard error and its limits."""
    names = fitted.naming.kept_names
    function = read_expression(quantity, names) if isinstance(quantity, str) else quantity

    def of_flat(flat: Array) -> Array:
        return one_number(function(dict(zip(names, flat, strict=True))), "the function", flat.dtype)

    with precision():
        linearised = jax.jit(jax.value_and_grad(of_flat))
        value, slopes = to_host(linearised(fitted.flat))
        is_held = np.any((slopes != 0) & np.isnan(flatten(fitted.fit.stderr)))
        error = math.nan if is_held else float(fitted.errors(slopes))
        reach = critical_value(level, fitted.fit.df) * error
        if kind == "wald":
            return [value, error, value - reach, value + reach]
        if isinstance(quantity, str) and quantity.strip() in names:
            return [value, error, *intervals(fitted, level, kind).loc[quantity.strip()]]
        if not fitted.is_maximum:
            raise ValueError("a profile interval needs a maximum-likelihood fit")
        if fitted.data.cluster is not None:
            warn(PROFILE_IGNORES_CLUSTERS)
        inputs = fitted.inputs._replace(start=fitted.flat)
        return [value, error, *function_limits(_climbing(fitted), inputs, level, linearised)]


def compare(fits: Sequence[Fitted]) -> tuple[pd.DataFrame, list[str]]:
    """Measures of fit, and each fit's likelihood ratio against the one before; and any troubles."""
    rows, troubles = [], []
    for i, fitted in enumerate(fits):
        _require_same_rows(fits[0], fitted, i)
        fit, statistic, p = fitted.fit, math.nan, math.nan
        if i and (trouble := _why_not_tested(fits[i - 1], fitted)):
            troubles.append(f"fit {i} is not tested against fit {i - 1}: {trouble}.")
        elif i and (df := int(fit.rank - fits[i - 1].fit.rank)):
            statistic = max(2 * np.sign(df) * (fit.loglik - fits[i - 1].fit.loglik), 0.0)
            p = chi_square_tail(statistic, abs(df))
        criteria = information_criteria(fitted.model, fitted.data, fit)
        rows.append(
            [
                fit.loglik,
                int(fit.rank) + fitted.model.combination.has_variance,
                *criteria,
                statistic,
                p,
            ]
        )
    labels = [f"{fitted.model.name}: {fitted.prepared.formula.text}" for fitted in fits]
    labels = [f"{name} ({i})" if labels.count(name) > 1 else name for i, name in enumerate(labels)]
    return pd.DataFrame(rows, labels, ["loglik", "df", "aic", "bic", "statistic", "p"]), troubles


def _require_same_rows(first: Fitted, other: Fitted, number: int) -> None:
    columns = [
        [getattr(f.data, n) for n in ("y", "trials", "weights", "event")] for f in (first, other)
    ]
    if not (
        first.prepared.index.equals(other.prepared.index) and all(map(np.array_equal, *columns))
    ):
        raise ValueError(
            f"fits 0 and {number} are to different rows or responses ({len(first.data.y)} and "
            f"{len(other.data.y)} rows), so their likelihoods cannot be compared; if one dropped "
            "missing values, drop those rows from the frame first"
        )


def _why_not_tested(*pair: Fitted) -> str | None:
    small, big = sorted(pair, key=lambda fitted: int(fitted.fit.rank))
    if small.fit.rank == big.fit.rank:
        return None
    if not all(f.fit.converged and f.is_maximum and f.plan.penalty is None for f in pair):
        return "both must be maximum-likelihood estimates, with no penalty"
    if any(fitted.plan.cov == "sandwich" for fitted in pair):
        return "a likelihood ratio does not hold where a sandwich is needed; use test()"
    if big.fit.loglik < small.fit.loglik - 1e-6 or not _is_nested(small, big):
        return "the smaller is not nested in the larger, so compare their AIC"
    return None


def _is_nested(small: Fitted, big: Fitted) -> bool:
    """Whether the larger fit's designs, with a constant, can make the smaller one's."""
    for name, X in small.matrices.items() if small.inputs.constraint is None else ():
        if name not in getattr(big.model.spec, "parameters", [name]):
            continue
        pair = X, big.matrices.get(name, np.zeros_like(X))
        inner, outer = (M.reshape(-1, M.shape[-1]) for M in pair)
        inner, outer = inner - inner.mean(axis=0), outer - outer.mean(axis=0)
        outer = outer / np.where(outer.any(axis=0), np.abs(outer).max(axis=0), 1.0)
        left = inner - outer @ np.linalg.lstsq(outer, inner)[0]
        if np.any(np.abs(left) > 1e-6 * np.ptp(inner, axis=0) + 1e-12):
            return False
    return True
