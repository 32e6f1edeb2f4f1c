"""Tables of a regression's estimates, of its terms, and of several regressions."""

import collections
import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxmle.fitting.covariance import TestStatistics, scaled_gain
from jaxmle.fitting.equations import read_expression
from jaxmle.fitting.estimation import has_supremum
from jaxmle.fitting.failures.messages import warn
from jaxmle.fitting.plan import Plan, default_method
from jaxmle.fitting.progress import progress_bar
from jaxmle.fitting.result import flatten
from jaxmle.inference.intervals import PROFILE_IGNORES_CLUSTERS, confint, profile_directly
from jaxmle.inference.profiles import function_limits
from jaxmle.inference.rowwise import row_values
from jaxmle.likelihood.model import Model
from jaxmle.likelihood.predictors import Predictors
from jaxmle.models.domains import Positive, Probability
from jaxmle.models.family import one_number
from jaxmle.models.members import setting
from jaxmle.numerics.distributions import (
    critical_value,
    f_tail,
    require_level,
    two_sided_pvalue,
    whole_chi_square_tail,
)
from jaxmle.results.fitted import Fitted
from jaxmle.results.naming import Term
from jaxmle.solvers.method import Budget
from jaxmle.tracing.modes import full_precision, precision, to_host

DEPENDS_ON_DROPPED = (
    "this involves a coefficient that stands in for a dropped column, so it would change with the "
    "order of the terms or the names of the levels; anova() allows for that."
)


def wald_table(
    estimates: pd.Series, errors: pd.Series, level: float, df: Any, shows_df: bool = True
) -> pd.DataFrame:
    """Estimates with their errors, z or t as `z`, p-values and limits."""
    z, reach = estimates / errors.where(errors > 0), critical_value(level, df) * errors
    p = z.map(two_sided_pvalue) if df is None else f_tail(z.to_numpy() ** 2, 1.0, df)
    table = {"estimate": estimates, "stderr": errors, "z": z, "p": p}
    table |= {"lower": estimates - reach, "upper": estimates + reach}
    return pd.DataFrame(table | {"df": df} if np.ndim(df) and shows_df else table)


def intervals(fitted: Fitted, level: float, kind: str, chosen: Any = True) -> pd.DataFrame:
    """The `lower` and `upper` limits of each parameter. Only the `chosen` are profiled."""
    constraint, penalty = fitted.inputs.constraint, fitted.plan.penalty
    if kind == "profile" and fitted.is_maximum:
        with precision():
            inputs = fitted.inputs._replace(start=fitted.flat)
            limits = profile_directly(
                _climbing(fitted), inputs, require_level(level), fitted.fit, chosen
            )
    else:
        spec, data = fitted.model.spec, fitted.data
        limits = confint(
            spec, data, fitted.fit, level, kind, constraint=constraint, penalty=penalty
        )
    table = pd.DataFrame(
        {side: fitted.naming.series(own) for side, own in limits._asdict().items()}
    )
    if kind != "wald":
        return table
    table["estimate"] = fitted.naming.series(fitted.fit.params)
    return within_domains(table, fitted.naming.predictors, np.arange(len(table)))[
        ["lower", "upper"]
    ]


def within_domains(table: pd.DataFrame, predictors: Predictors, places: np.ndarray) -> pd.DataFrame:
    """Move the Wald limits of each positive or probability constant to the scale of its link."""
    for block, place in zip(predictors.blocks, predictors.places(), strict=True):
        if block.columns or not isinstance(block.domain, Positive | Probability):
            continue
        rows = (places >= place.start) & (places < place.stop)
        value, upper = (table.loc[rows, name].to_numpy(float) for name in ("estimate", "upper"))
        with np.errstate(all="ignore"):
            if isinstance(block.domain, Positive):
                ends = [value * np.exp(sign * (upper - value) / value) for sign in (-1, 1)]
            else:
                with precision():
                    eta, reach = jax.jvp(block.domain.predictor, (value,), (upper - value,))
                    ends = [np.asarray(block.domain.value(eta + sign * reach)) for sign in (-1, 1)]
        table.loc[rows, ["lower", "upper"]] = np.transpose(ends)
    return table


def _climbing(fitted: Fitted) -> Plan:
    """The fit's plan with the default method and its steps, which is most often the plan itself."""
    fitted.plan.require_profiles()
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
    df = naming.series(fit.df).to_numpy() if np.ndim(fit.df) else fit.df
    table = wald_table(naming.series(fit.params), naming.series(fit.stderr), level, df)
    table[["lower", "upper"]] = intervals(fitted, level, kind)
    whole = dataclasses.replace(fitted.model, predictors=naming.predictors)
    return with_ratios(table, whole, np.arange(len(table))).assign(**_hazard_ratios(fitted, level))


def _hazard_ratios(fitted: Fitted, level: float) -> dict[str, pd.Series]:
    """Under proportional hazards, each coefficient's hazard ratio, with delta-method limits."""
    model, predictors = fitted.model, fitted.model.predictors
    if (
        not model.family.offers("hazard_slope")
        or predictors.domain is None
        or predictors.designs[1:]
    ):
        return {}
    first = jax.tree.map(lambda column: column[:1], fitted.data)
    found = row_values(_hazard_slope, model, first, predictors.arguments(fitted.flat, first), True)[
        0
    ]
    factor, slopes = found.values[0, 0], found.chained(predictors.by_design(first.X))[0, 0]
    errors = fitted.errors(factor * np.eye(len(slopes)) + np.outer(fitted.flat, slopes))
    is_effect = np.arange(len(slopes)) < predictors.coefficients
    is_effect &= np.not_equal(fitted.naming.kept_names, "Intercept")
    with np.errstate(over="ignore"):
        return {
            f"hazard_{name}": fitted.naming.series(
                np.where(
                    is_effect,
                    np.exp(factor * fitted.flat + (sign and sign * critical_value(level) * errors)),
                    np.nan,
                )
            )
            for name, sign in [("ratio", 0), ("lower", -1), ("upper", 1)]
        }


def _hazard_slope(model: Model, row: Any, *arguments: Any) -> Array:
    return model.member("hazard_slope", row, *arguments)


def with_ratios(table: pd.DataFrame, model: Model, places: np.ndarray) -> pd.DataFrame:
    """Finish a Wald table whose rows are the parameters at these flat places."""
    predictors = model.predictors
    if predictors.blocks:
        # For a constant, zero is no null value.
        table.loc[places >= predictors.coefficients, table.columns.isin(["z", "p", "df"])] = np.nan
    for name, rows in ratio_rows(model).items():
        with np.errstate(over="ignore"):
            for own, source in [("ratio", "estimate"), ("lower", "lower"), ("upper", "upper")]:
                table[f"{name}_{own}"] = np.exp(table[source]).where(np.isin(places, rows))
    return table


def ratio_rows(model: Model) -> dict[str, list[int]]:
    """The flat places of each kind of ratio: the first design's, and any further odds."""
    predictors, found = model.predictors, collections.defaultdict[str, list[int]](list)
    for i, (block, place) in enumerate(zip(predictors.designs, predictors.places(), strict=False)):
        domain = block.domain
        has_odds = (domain.lower, domain.upper) == (0, 1) and getattr(
            domain, "link", "logit"
        ) == "logit"
        name = ratio_name(model) if i == 0 and predictors.domain else "odds" if has_odds else None
        if name is not None:
            found[name] += range(place.start, place.stop)
    return found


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
    by_wald = fitted.plan.has_wald_only
    if not fitted.naming.estimated.all():  # a dropped column of another term must come back
        fitted = fitted.preferring_others(tested, absent)
    wider, narrower = (
        fitted.refit(fitted.naming.zeros(terms), not by_wald)
        for terms in (absent, [*absent, *tested])
    )
    first, second = (
        cast(TestStatistics, own.outcome.estimates.statistics) for own in (wider, narrower)
    )
    full = first
    if first.dispersion is not None and absent:
        full = cast(
            TestStatistics, fitted.refit(fitted.naming.zeros(())).outcome.estimates.statistics
        )
    gain = second.statistic - first.statistic if by_wald else 2 * scaled_gain(first, second, full)
    failed = [
        own
        for own in (wider, narrower)
        if not (
            own.fit.converged
            or (fitted.fit.converged and not by_wald and has_supremum(own.outcome))
        )
    ]
    df = int(second.df - first.df)
    value = float(np.maximum(gain, 0.0)) if df and not failed else math.nan
    troubles = [own.trouble for own in failed if own.trouble]
    below = None if full.dispersion is None else float(full.dispersion.df)
    if (satterthwaite := narrower.outcome.estimates.satterthwaite) is not None and df:
        rows = _type_two_contrasts(fitted, tested, absent)
        estimates, cov = rows @ narrower.fit.params, np.nan_to_num(narrower.fit.cov)
        if absent and not failed:
            value = float(estimates @ np.linalg.solve(rows @ cov @ rows.T, estimates))
        below = float(satterthwaite.joint_df(rows, df))
    if below is None or not df:
        return TermTest(value, df, float(whole_chi_square_tail(value, df, df))), troubles
    return TermTest(value / df, df, float(f_tail(value / df, df, below)), below), troubles


def _type_two_contrasts(
    fitted: Fitted, tested: Sequence[Term], absent: Sequence[Term]
) -> np.ndarray:
    """lmerTest's: what least squares would estimate for these terms, with the others absent."""
    predictors = fitted.model.predictors
    rows, given = (fitted.naming.zeros(terms).matrix for terms in (tested, absent))
    rows, count = rows[rows.any(axis=1)], predictors.blocks[0].size
    if not absent or rows[:, count:].any():
        return rows
    X = predictors.by_design(fitted.data.X)[0]
    X = X if fitted.data.weights is None else X * fitted.data.weights[:, None] ** 0.5
    is_tested, is_absent = rows[:, :count].any(axis=0), given[:, :count].any(axis=0)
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
            rows[name], own = test_terms(
                fitted, [term], [t for t in terms.values() if t.contains(term)]
            )
            bar.update()
            troubles += [f"In the test of {name}, {trouble}" for trouble in own[:1]]
    table = pd.DataFrame(list(rows.values()), list(rows), list(TermTest._fields))
    return table if fitted.fit.df is not None else table.drop(columns="denominator_df"), troubles


def estimate(fitted: Fitted, quantity: Any, level: float, kind: str, in_logs: bool) -> list[float]:
    """A function of the parameters: its estimate, standard error, z, p and limits."""
    names = fitted.naming.kept_names
    function = read_expression(quantity, names) if isinstance(quantity, str) else quantity

    def of_flat(flat: Array) -> Array:
        return one_number(function(dict(zip(names, flat, strict=True))), "the function", flat.dtype)

    with precision(), full_precision():
        linearised = jax.jit(jax.value_and_grad(of_flat))
        value, slopes = to_host(linearised(fitted.flat))
        if not fitted.are_estimable(slopes[None]):
            warn(DEPENDS_ON_DROPPED)
        is_held = np.any((slopes != 0) & np.isnan(flatten(fitted.fit.stderr)))
        error = math.nan if is_held else float(fitted.errors(slopes))
        reach = critical_value(level, fitted.df(slopes)) * error
        if in_logs and not value > 0:
            raise ValueError(f'scale="log" needs a positive quantity, but this is {value:.4g}')
        z = (value * math.log(value) if in_logs else value) / error if error > 0 else math.nan
        test = [value, error, z, two_sided_pvalue(z, fitted.df(slopes))]
        if kind == "wald" and in_logs:
            return [*test, *(value * np.exp(np.array([-reach, reach]) / value))]
        if kind == "wald":
            return [*test, value - reach, value + reach]
        if isinstance(quantity, str) and quantity.strip() in names:
            return [
                *test,
                *intervals(fitted, level, kind, np.equal(names, quantity.strip())).loc[
                    quantity.strip()
                ],
            ]
        if not fitted.is_maximum:
            raise ValueError("a profile interval needs a maximum-likelihood fit")
        if fitted.data.cluster is not None:
            warn(PROFILE_IGNORES_CLUSTERS)
        inputs = fitted.inputs._replace(start=fitted.flat)
        limits, stray = function_limits(_climbing(fitted), inputs, level, linearised)
    if stray is not None:
        warn(
            f"the confidence set is two rays, and not an interval: {stray:.4g} is not rejected "
            "either, as when a ratio's denominator could be 0. The limits shown are those of the "
            "estimate's ray."
        )
    return [*test, *limits]
