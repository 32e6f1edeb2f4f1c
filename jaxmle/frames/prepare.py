"""From a formula and a frame to a model and its `Data`."""

import types
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmle.frames.columns import (
    as_floats,
    as_frame,
    column_names,
    require_columns,
    row_labels,
    take_columns,
    typed,
)
from jaxmle.frames.design import Design, Matrices
from jaxmle.frames.evaluation import Context, evaluate_response
from jaxmle.frames.formula import Formula, parse
from jaxmle.frames.response import by_person, indicator, innermost, read_response
from jaxmle.likelihood.resolve import require_model
from jaxmle.models.data import LABELS, Data, DataError
from jaxmle.models.family import Family, is_absorbed, require_family
from jaxmle.models.free_form import AnyModel

FREE_FORM = ""
"""Stands for the parameter of a model that is not a family."""


@dataclass(frozen=True)
class Prepared:
    """A regression, ready to fit.

    Attributes:
        roles: The columns that the keywords of `regress` named.
        response: The left side, as it was written.
        modelled: What the coefficients describe, in words.
        index: The frame's own labels of the rows of `data`.
        numbers: The numbers by which messages cite those rows.
        dropped: The numbers of the rows that had a missing value.
    """

    formula: Formula
    model: AnyModel
    data: Data
    design: Design
    roles: dict[str, str]
    response: str
    modelled: str
    classes: list[Any] | None
    index: pd.Index
    numbers: pd.Index
    dropped: list[int]


class Request(NamedTuple):
    """What a user asked for, apart from the frame and the options of the fit."""

    formula: str
    model: AnyModel
    roles: Mapping[str, str | None]
    formulas: Mapping[str, str] | None = None
    scope: Mapping[str, Any] = types.MappingProxyType({})


def prepare(request: Request, frame: Any, rows: Any = None) -> Prepared:
    """Read the frame. Messages cite `rows`, by default the positions counted from 0."""
    model, roles, frame = request.model, _checked_roles(request), as_frame(frame)
    available = column_names(frame)
    unnamed = [name for name in available if isinstance(name, str) and name not in roles.values()]
    formula = parse(request.formula, unnamed, request.formulas)
    used = list(dict.fromkeys([*formula.columns(available), *roles.values()]))
    require_columns(used, available)
    table = take_columns(frame, used, rows)
    numbers, complete = table.index, table.notna().all(axis=1).to_numpy()
    if not complete.any():
        empty = [name for name in used if table[name].isna().all()]
        raise DataError(
            f"no row is complete; {empty[0]} has no values" if empty else "no row is complete"
        )
    table, labels = table[complete].copy(), row_labels(frame)
    context = Context.of(formula, request.scope, available)
    context = context.aligned(formula, labels, complete, table.index)
    covariates = [name for name in formula.names if name in table]
    for name in covariates:
        table[name] = typed(table[name], name in formula.categorical)

    left = [evaluate_response(factor, table, context) for factor in formula.responses]
    response = read_response(model, left, "subject" in roles)
    if "subject" in roles:
        shared = covariates + [name for role, name in roles.items() if role != "subject"]
        table, response = by_person(table, roles["subject"], shared, response)
    if response.trials is not None and "trials" in roles:
        raise ValueError("the response already gives the trials; leave trials= out")
    model = response.model
    design, matrices = _learn(model, formula, table[covariates], context)
    columns = {
        role: read_role(role, table[name]) for role, name in roles.items() if role != "subject"
    }
    X = (matrices or None) if isinstance(model, Family) else matrices[FREE_FORM]
    data = _as_trials(model, Data(response.y, X, **{"trials": response.trials, **columns}))
    written, modelled = " + ".join(factor.expr for factor in formula.responses), response.modelled
    if "trials" in roles and modelled.startswith("the probability that " + written):
        modelled = f"the share of {written} in {roles['trials']}"
    return Prepared(
        formula, model, data, design, roles, written, modelled, response.classes,
        labels[numbers.get_indexer(table.index)], table.index, numbers[~complete].tolist(),
    )  # fmt: skip


def _checked_roles(request: Request) -> dict[str, str]:
    require_model(request.model)
    roles = {role: name for role, name in request.roles.items() if name is not None}
    for role, name in roles.items():
        if not isinstance(name, str):
            raise TypeError(f"{role} must be the name of a column, not {type(name).__name__}")
    if "subject" in roles and not getattr(request.model, "organs", None):
        raise ValueError(
            "subject= pairs organs for Donner() or Palmgren(); other models take cluster=, "
            "or (1 | subject) in the formula"
        )
    return roles


def _learn(
    model: AnyModel, formula: Formula, table: pd.DataFrame, context: Context
) -> tuple[Design, Matrices]:
    """Give each right side to its parameter."""
    further = {name: terms for name, terms in formula.terms.items() if name is not None}
    if not isinstance(model, Family):
        if further:
            raise ValueError(f"formulas= needs a Family, not a {type(model).__name__}")
        return Design.learn({FREE_FORM: formula.terms[None]}, table, context, (), None)
    require_family(model)
    first, *others = model.parameters
    if unknown := [name for name in further if name not in others]:
        raise ValueError(
            f"there is a formula for {unknown[0]!r}, but the further parameters of "
            f"{type(model).__name__} are {others}"
        )
    is_plain = model.intercept is False and all(term.degree == 0 for term in formula.terms[None])
    terms = {first: formula.terms[None]} | {
        name: further[name] for name in others if name in further
    }
    return Design.learn(
        terms, table, context, others, first if is_plain or is_absorbed(model) else None
    )


def _as_trials(model: AnyModel, data: Data) -> Data:
    """Proportions whose weights are their totals, as counts of trials."""
    is_share = getattr(innermost(model), "sums_trials", False) and data.trials is None
    if not is_share or data.weights is None or not np.any((data.y > 0) & (data.y < 1)):
        return data
    counts = data.y * data.weights
    is_sound = np.all((data.y >= 0) & (data.y <= 1) & (data.weights >= 0))
    if not (is_sound and np.allclose(counts, counts.round(), 0, 1e-6)):
        return data
    return data.replace(y=counts.round(), trials=data.weights, weights=None)


def read_role(role: str, column: pd.Series) -> np.ndarray:
    """A column as the numbers that its role takes."""
    if role in LABELS:
        return pd.factorize(column)[0]
    if role != "event":
        return as_floats(column)
    values, level = indicator(column.astype(object) if column.dtype == "category" else column)
    if level.lower() not in ("1", "yes", "true", "y", "t"):
        raise DataError(
            f"{column.name} must be 1 or yes for a failure and 0 or no otherwise, but has {level!r}"
        )
    return values
