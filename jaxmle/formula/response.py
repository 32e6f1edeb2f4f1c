"""Turn the left side of a formula into a model's y."""

import copy
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmle.formula.columns import as_answers, as_floats, typed
from jaxmle.spec.data import DataError
from jaxmle.spec.family import Family, frozen, innermost, is_absorbed
from jaxmle.spec.free_form import AnyModel
from jaxmle.spec.members import outcome_of


class Response(NamedTuple):
    """y, any trials that come with it, what is modelled in words, and any classes' labels."""

    model: AnyModel
    y: np.ndarray
    modelled: str
    trials: np.ndarray | None = None
    classes: list[Hashable] | None = None


def read_response(model: AnyModel, columns: list[pd.Series], by_organ: bool) -> Response:
    """The response from one column, or from several columns of counts."""
    names, inner = [str(column.name) for column in columns], innermost(model)
    outcome = outcome_of(inner)
    if outcome.has_classes:
        return _classes(model, columns, names)
    if outcome.has_ends:
        if len(columns) != 2:
            raise ValueError('give the two ends of each interval, as in "low + high ~ x"')
        ends = np.tile([-np.inf, np.inf], (len(columns[0]), 1))
        for side, column in enumerate(columns):
            if column.notna().any():
                ends[column.notna(), side] = as_floats(column.dropna())
        return Response(model, ends, f"a value between {names[0]} and {names[1]}")
    support = frozen(inner.support) if isinstance(inner, Family) else None
    has_trials = isinstance(inner, Family) and "trials" in inner.columns()
    has_organs = outcome.has_organs
    counts_successes = support == (0, 1) or (has_trials and support is None)
    if len(columns) == 1 and (counts_successes or by_organ):
        y, level = indicator(columns[0])
        return Response(model, y, f"the probability that {names[0]} is {level}")
    if outcome.has_each_organ:
        if len(columns) != 2:
            raise ValueError(
                'give one row an organ with subject=, or both as in "left + right ~ x"'
            )
        y, levels = zip(*map(indicator, columns), strict=True)
        return Response(
            model, np.column_stack(y), f"the probability that {' or '.join(names)} is {levels[0]}"
        )
    counts = np.column_stack([as_floats(column) for column in columns])
    if len(columns) == 1:
        modelled = f"the probability that an organ counts in {names[0]}" if has_organs else names[0]
        return Response(model, counts[:, 0], modelled)
    if counts_successes and has_trials and len(columns) == 2:
        if (negative := np.argwhere(counts < 0)).size:
            row, j = negative[0]
            raise DataError(
                f"{names[j]} must not be negative, but has {counts[row, j]:g} in row "
                f"{columns[j].index[row]}"
            )
        return Response(
            model, counts[:, 0], f"the share of {names[0]}, against {names[1]}", counts.sum(axis=1)
        )
    if support and len(columns) == len(support) and not (by_organ or np.ndim(support[0])):
        words = f"the values {', '.join(f'{value:g}' for value in support)}, counted in "
        if has_organs:
            words = "the probability that an organ is affected, from people with 0, 1 and 2 in "
        return Response(model, counts, words + ", ".join(names))
    raise ValueError(f"{type(model).__name__} cannot take {len(columns)} columns as its response")


def _with_classes(model: Any, count: int) -> Any:
    changes = (
        {"classes": count}
        if innermost(model) is model
        else {"family": _with_classes(model.family, count)}
    )
    model = copy.copy(model)
    vars(model).update(changes)
    return model


def _without_accidental_order(column: pd.Series) -> pd.Series:
    """The plain values of a categorical column that is not marked as ordered.

    Its categories may be in the order of their first appearance, as polars leaves them.
    """
    if isinstance(column.dtype, pd.CategoricalDtype) and not column.dtype.ordered:
        return column.astype(object).infer_objects()
    return column


def indicator(column: pd.Series) -> tuple[np.ndarray, str]:
    """A column of numbers as it is, or of two labels as 0 and 1; and the level that counts as 1."""
    column = _without_accidental_order(column)
    if (
        pd.api.types.infer_dtype(column) in ("string", "mixed")
        and (answers := as_answers(column)) is not None
    ):
        column = answers
    else:
        column = typed(column)
    if column.dtype != "category":
        return column.to_numpy(float), "true" if column.dtype == bool else "1"
    levels = column.cat.categories.tolist()
    if len(levels) != 2:
        raise DataError(f"{column.name} must have two levels, but has {len(levels)}: {levels[:10]}")
    return column.cat.codes.to_numpy(float), str(levels[1])


def _classes(model: AnyModel, columns: list[pd.Series], names: list[str]) -> Response:
    labels: list[Any] = names
    given, is_text = getattr(innermost(model), "classes", None), False
    is_ordinal = is_absorbed(innermost(_with_classes(model, 2)))
    if len(columns) > 1:
        y = np.column_stack([as_floats(column) for column in columns])
    else:
        source = _without_accidental_order(columns[0]) if is_ordinal else columns[0]
        column = typed(source)
        is_text = column.dtype == "category" and source.dtype != "category"
        if is_text and is_ordinal and (answers := as_answers(source)) is not None:
            column = answers.cat.remove_unused_categories()
        if column.dtype == float:
            if (fraction := np.flatnonzero(column % 1 != 0)).size:
                raise DataError(
                    f"{names[0]} must hold classes, but has {column.iloc[fraction[0]]} in row "
                    f"{column.index[fraction[0]]}"
                )
            column = column.astype(np.int64)
        column = column.astype("category")
        y, labels = column.cat.codes.to_numpy(float), column.cat.categories.tolist()
    if len(labels) < 2 or given not in (None, len(labels)):
        raise DataError(
            f"the response must have {given or 'at least 2'} classes, but has "
            f"{len(labels)}: {labels[:20]}"
        )
    model = _with_classes(model, len(labels))
    if not is_ordinal:
        return Response(model, y, f"the odds of each class against {labels[0]}", classes=labels)
    if is_text and len(labels) > 2:
        raise DataError(
            f"the order of the classes {labels[:20]} of {names[0]} is unknown; make it a "
            "pd.Categorical with its categories in order and ordered=True, or give --order"
        )
    words = "a higher class in the order " + " < ".join(map(str, labels))
    return Response(model, y, words, classes=labels)


def by_person(
    table: pd.DataFrame, subject: str, shared: list[str], response: Response, reason: str
) -> np.ndarray:
    """The places of each person's two rows; the first twice, where there is only one.

    A person's organs must agree in the `shared` columns, for this `reason`.
    """
    if (wrong := np.flatnonzero((response.y != 0) & (response.y != 1))).size:
        raise DataError(
            f"one organ's response must be 0 or 1, but is {response.y[wrong[0]]:g} in row "
            f"{table.index[wrong[0]]}"
        )
    person, labels = pd.factorize(table[subject])
    _, first, organs = np.unique(person, return_index=True, return_counts=True)
    if organs.max() > 2:
        raise DataError(
            f"{subject} {labels[organs.argmax()]} has {organs.max()} rows, but a person has at "
            "most 2 organs"
        )
    for name in shared:
        values = table[name].to_numpy()
        if (differing := np.flatnonzero(values != values[first[person]])).size:
            row = differing[0]
            raise DataError(
                f"{name} differs between the organs of {subject} {labels[person[row]]}, in rows "
                f"{table.index[first[person[row]]]} and {table.index[row]}, but {reason}"
            )
    last = np.zeros_like(first)
    last[person] = np.arange(len(person))
    return np.column_stack([first, last])
