"""The rows that a prediction is about: the fitted ones, or a new frame's."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmle.formula.columns import (
    Frame,
    as_floats,
    as_frame,
    column_names,
    require_columns,
    row_labels,
    take_columns,
)
from jaxmle.formula.evaluation import evaluate_factor
from jaxmle.formula.prepare import Prepared, data_of, read_role
from jaxmle.likelihood.model import Model
from jaxmle.mixed.shifts import with_offsets
from jaxmle.results.effects import Shifts, fitted_shifts, known_shifts
from jaxmle.results.fitted import Fitted
from jaxmle.spec.data import Data
from jaxmle.spec.members import arguments_of

KINDS = ("response", "link", "survival", "quantile")


class NewRows(NamedTuple):
    """Rows to predict for: their labels, which the fit can speak of, and their random effects."""

    data: Data
    index: pd.Index
    estimable: np.ndarray
    known: Shifts | None
    is_averaged: bool


def new_rows(
    fitted: Fitted, frame: Frame | None, roles: Iterable[str], group: str | None = None
) -> NewRows:
    """A new frame's rows with those of the `roles` that the fit had; with None, the fitted rows.

    `group` says which random effects they get.
    """
    prepared, view, roles = fitted.prepared, fitted.view, [*roles, "offset"]
    fitted_columns = view.data.columns()
    if frame is None:
        matrices, index = fitted.matrices, view.index
        columns = {role: fitted_columns.get(role) for role in roles}
    else:
        frame, columns = as_frame(frame), {}
        matrices, index = prepared.design.for_new_rows(frame), row_labels(frame)
        for role in (role for role in roles if role in fitted_columns):
            name = prepared.roles.get(role, role)
            has_two_counts = len(prepared.formula.responses) == 2
            if name == "trials" and name not in column_names(frame) and has_two_counts:
                columns[role] = _summed_counts(prepared, frame)
                continue
            require_columns([name], column_names(frame), f", which holds the {role}")
            column = take_columns(frame, [name])[name]
            columns[role] = values = np.full(len(index), np.nan)
            values[column.notna()] = read_role(role, column.dropna())
    data = data_of(np.zeros(len(index)), None, columns).replace(X=fitted.kept(matrices))
    known, Z = None, view.data.Z
    if frame is not None and prepared.random is not None:
        Z = prepared.random.for_new_rows(frame)
    data = data.replace(Z=Z)
    if group == "known":
        known = (
            fitted_shifts(fitted, view.data) if frame is None else known_shifts(fitted, frame, Z)
        )
        data = with_intercepts(view.model, data, known.modes)
    return NewRows(
        data, index, fitted.is_estimable(matrices, len(index)), known, group == "average"
    )


def _summed_counts(prepared: Prepared, frame: pd.DataFrame) -> np.ndarray:
    """The trials of a new frame, where the formula's left side is successes and failures."""
    names = [name for name in prepared.formula.left_names if name not in prepared.design.context]
    require_columns(names, column_names(frame), ", or else a column 'trials'")
    table = take_columns(frame, names)
    counts = (
        evaluate_factor(side, table, prepared.design.context) for side in prepared.formula.responses
    )
    return np.sum(list(map(as_floats, counts)), axis=0)


def with_intercepts(model: Model, data: Data, modes: np.ndarray) -> Data:
    """The rows with these shifts in their offsets."""
    return with_offsets(model, data, dict(zip(model.shifted, modes, strict=True)))


def needed_columns(model: Model, kind: str = "response") -> list[str]:
    """The columns, such as the trials, on which this kind of prediction depends."""
    family = model.family.source
    is_parameter = kind == "link" or kind not in KINDS
    if is_parameter or not model.predictors.blocks or model.family.outcome.has_classes:
        return []
    member = "response" if family.offers("response") else "mean"
    member = member if kind == "response" else "log_survival"
    named = arguments_of(type(family), member) if family.writes(member) else ["**"]
    return [name for name in family.columns() if name != "event" and {name, "**"} & {*named}]
