"""From a formula and a frame to a model and its `Data`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxmle.frames.columns import as_floats, column_names, require_columns, take_columns, typed
from jaxmle.frames.design import Design, evaluate_response
from jaxmle.frames.formula import parse
from jaxmle.frames.response import by_person, indicator, read_response
from jaxmle.models.checks import conform, require_model, require_valid
from jaxmle.models.data import Data, DataError
from jaxmle.models.donner import Donner
from jaxmle.models.model import Model


@dataclass(frozen=True)
class Prepared:
    """A regression, ready to fit.

    Attributes:
        roles: The columns that the keywords of `regress` named.
        modelled: What the coefficients describe, in words.
        index: The frame's own labels of the rows of `data`.
        dropped: The numbers of the rows that had a missing value.
    """

    formula: str
    model: Model
    data: Data
    design: Design
    roles: dict[str, str]
    modelled: str
    classes: list[Any] | None
    index: pd.Index
    dropped: list[int]


def prepare(
    text: str,
    frame: Any,
    model: Model,
    roles: dict[str, Any],
    scope: Mapping[str, Any],
    rows: Any = None,
) -> Prepared:
    """Read the frame. Messages cite `rows`, by default the positions counted from 0."""
    require_model(model)
    roles = {role: name for role, name in roles.items() if name is not None}
    for role, name in roles.items():
        if not isinstance(name, str):
            raise TypeError(f"{role} must be the name of a column, not {type(name).__name__}")
    if "subject" in roles and not isinstance(model, Donner):
        raise ValueError("subject= pairs organs for Donner(); other models take cluster=")
    available = column_names(frame)
    formula = parse(text, [c for c in available if isinstance(c, str) and c not in roles.values()])
    used = list(dict.fromkeys([*formula.columns(available), *roles.values()]))
    require_columns(used, available)
    table = take_columns(frame, used, rows)
    numbers, complete = table.index, table.notna().all(axis=1).to_numpy()
    if not complete.any():
        empty = [name for name in used if table[name].isna().all()]
        raise DataError(
            f"no row is complete; {empty[0]} has no values" if empty else "no row is complete"
        )
    table, context = table[complete].copy(), formula.context(scope, available)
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
    design, X = Design.learn(formula, table, context)
    columns = {role: _role(role, table[name]) for role, name in roles.items() if role != "subject"}
    takes_design = "X" in model.columns or design.names != ["Intercept"]
    data = Data(response.y, X if takes_design else None, **{"trials": response.trials, **columns})
    data = conform(response.model, data)
    names = {"y": " + ".join(factor.expr for factor in formula.responses), **roles}
    require_valid(response.model, data, names=names, rows=table.index)

    labels = frame.index if isinstance(frame, pd.DataFrame) else pd.RangeIndex(len(numbers))
    modelled = response.modelled
    if "trials" in roles and not isinstance(model, Donner):
        modelled = f"the share of {names['y']} in {roles['trials']}"
    return Prepared(
        text, response.model, data, design, roles, modelled, response.classes,
        labels[numbers.get_indexer(table.index)], numbers[~complete].tolist(),
    )  # fmt: skip


def _role(role: str, column: pd.Series) -> np.ndarray:
    if role == "cluster":
        return pd.factorize(column)[0]
    if role != "event":
        return as_floats(column)
    values, level = indicator(column.astype(object) if column.dtype == "category" else column)
    if level.lower() not in ("1", "yes", "true", "y", "t"):
        raise DataError(
            f"{column.name} must be 1 or yes for a failure and 0 or no otherwise, but has {level!r}"
        )
    return values
