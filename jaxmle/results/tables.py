"""Tables of a regression's estimates, of its terms, and of several regressions."""

import collections
import dataclasses
import math
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxmle.fitting.failures.messages import warn
from jaxmle.fitting.hypotheses import read_expression
from jaxmle.fitting.plan import Plan, default_method
from jaxmle.fitting.result import flatten, interval_centres
from jaxmle.inference.intervals import (
    PROFILE_IGNORES_CLUSTERS,
    confint,
    limits_in_domains,
    profile_directly,
)
from jaxmle.inference.profiles import function_limits
from jaxmle.inference.rowwise import row_values
from jaxmle.likelihood.model import Model
from jaxmle.numerics.distributions import critical_value, f_tail, require_level, two_sided_pvalue
from jaxmle.results.fitted import Fitted
from jaxmle.solvers.solution import Budget
from jaxmle.spec.data import Data
from jaxmle.spec.family import Wrapper, layers, one_number
from jaxmle.spec.members import arguments_of, setting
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


def intervals(fitted: Fitted, level: float, kind: str, chosen: object = True) -> pd.DataFrame:
    """The `lower` and `upper` limits of each parameter. Only the `chosen` are profiled."""
    if kind not in ("wald", "profile"):
        raise ValueError(f'kind must be "wald" or "profile", not {kind!r}')
    limits: Any
    if kind == "wald":
        centres, errors = interval_centres(fitted.fit)
        reaches = critical_value(level, fitted.fit.df) * errors
        limits = limits_in_domains(centres, reaches, fitted.model.predictors.domains())
    elif fitted.is_maximum:
        with precision():
            inputs = fitted.inputs._replace(start=fitted.flat)
            level = require_level(level)
            limits = profile_directly(_climbing(fitted), inputs, level, fitted.fit, chosen)
    else:
        limits = confint(fitted.model.spec, fitted.data, fitted.fit, level, kind)
    lower, upper = map(fitted.naming.series, limits)
    return pd.DataFrame({"lower": lower, "upper": upper})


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
    if model.predictors.domain.has_log_link:
        return model.predictors.blocks[0].name
    return "odds" if model.predictors.is_logit else None


def response_name(model: Model) -> str | None:
    """What the response is called, if it is neither the mean nor a probability."""
    layer = next((f for f in layers(model.family.source) if not isinstance(f, Wrapper)), None)
    if layer is None or not model.family.offers("response") or model.predictors.link is not None:
        return None
    read = arguments_of(type(layer), "response") if layer.writes("response") else ()
    names = [name for name in read if name in layer.parameters]
    return names[0] if len(names) == 1 else "response"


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
    has_one_design = predictors.domain is not None and not predictors.designs[1:]
    if not (model.family.offers("hazard_slope") and has_one_design):
        return {}
    first = jax.tree.map(lambda column: column[:1], fitted.data)
    arguments = predictors.arguments(fitted.flat, first)
    found = row_values(_hazard_slope, model, first, arguments, True)[0]
    factor, slopes = found.values[0, 0], found.chained(predictors.by_design(first.X))[0, 0]
    errors = fitted.errors(factor * np.eye(len(slopes)) + np.outer(fitted.flat, slopes))
    reaches = critical_value(level, fitted.fit.df) * errors
    is_effect = np.arange(len(slopes)) < predictors.coefficients
    is_effect &= np.not_equal(fitted.naming.kept_names, "Intercept")
    with np.errstate(over="ignore"):
        logs = factor * fitted.flat
        ends = {"ratio": logs, "lower": logs - reaches, "upper": logs + reaches}
        ratios = {name: np.where(is_effect, np.exp(end), np.nan) for name, end in ends.items()}
        return {f"hazard_{name}": fitted.naming.series(own) for name, own in ratios.items()}


def _hazard_slope(model: Model, row: Data, *arguments: Array) -> Array:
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
        is_share = (domain.lower, domain.upper) == (0, 1)
        has_odds = is_share and getattr(domain, "link", "logit") == "logit"
        name = ratio_name(model) if i == 0 and predictors.domain else "odds" if has_odds else None
        if name is not None:
            found[name] += range(place.start, place.stop)
    return found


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
        if isinstance(quantity, str) and quantity.strip() in names:
            table = intervals(fitted, level, kind, np.equal(names, quantity.strip()))
            return [*test, *table.loc[quantity.strip()]]
        if kind == "wald":
            return [*test, value - reach, value + reach]
        if not fitted.is_maximum:
            raise ValueError("a profile interval needs a maximum-likelihood fit")
        inputs = fitted.inputs._replace(start=fitted.flat)
        limits, stray = function_limits(_climbing(fitted), inputs, level, linearised)
        if fitted.data.cluster is not None:
            warn(PROFILE_IGNORES_CLUSTERS)
    if stray is not None:
        warn(
            f"the confidence set is two rays, and not an interval: {stray:.4g} is not rejected "
            "either, as when a ratio's denominator could be 0. The limits shown are those of the "
            "estimate's ray."
        )
    return [*test, *limits]
