"""Check data against a model: an error if the values are known, a flag if they are traced."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.compiling.modes import is_direct
from jaxmle.models.data import Data, DataError, array_module, row_count
from jaxmle.models.model import Model, Rule


def require_model(model: Any) -> None:
    """Raise unless this is a model."""
    if not isinstance(model, Model):
        hint = f"; write {model.__name__}()" if isinstance(model, type) else ""
        raise TypeError(f"model must be a jaxmle model, not {model!r}{hint}")


def conform(model: Model, data: Data, *others: Any) -> Data:
    """The data in one floating dtype, with a full column for each field that the model uses.

    Under a transformation the dtype is the widest among the data and the `others`.
    """
    require_model(model)
    if not isinstance(data, Data):
        raise TypeError(f"data must be a jaxmle.Data, not {type(data).__name__}")
    for name in data.columns():
        if name not in ("y", "weights", "cluster", *model.columns):
            raise DataError(f"{type(model).__name__} does not use {name}; leave it out")
    if data.y is None or np.ndim(data.y) == 0 or len(data.y) == 0:
        raise DataError("y must have at least one row; y=None is a design to simulate from")
    dtype = np.dtype(float) if is_direct() else _traced_dtype(data.replace(cluster=None), others)
    count = len(data.y)
    columns = {name: _column(name, values, count, dtype) for name, values in data.columns().items()}
    return model.conform(data.replace(**columns))


def _traced_dtype(*trees: Any) -> np.dtype:
    typed = [leaf for leaf in jax.tree.leaves(trees) if hasattr(leaf, "dtype")]
    strong = [leaf.dtype for leaf in typed if not getattr(leaf, "weak_type", False)]
    floats = [dtype for dtype in strong if jnp.issubdtype(dtype, jnp.floating)]
    wide = not floats or any(dtype == np.float64 for dtype in floats)
    return jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32)


def _column(name: str, values: Any, count: int, dtype: np.dtype) -> Any:
    if is_direct() and not (isinstance(values, jax.Array) and len(values.devices()) > 1):
        values = np.asarray(values, dtype)
    else:
        values = jnp.asarray(values, None if name == "cluster" else dtype)
    if values.ndim == 0 and name not in ("X", "cluster"):
        return array_module(values).broadcast_to(values, (count,))
    if values.ndim == 0 or len(values) != count:
        raise DataError(f"y has {count} rows, but {name} has shape {values.shape}")
    if values.ndim > 1 and name not in ("y", "X", "offset"):
        raise DataError(f"{name} must have one value a row, but has shape {values.shape}")
    return values


def _rules(model: Model, data: Data) -> Iterator[Rule]:
    xp = array_module(data)
    for name, values in data.columns().items():
        yield Rule(name, xp.isfinite(values), "must be finite")
    if data.weights is not None:
        yield Rule("weights", data.weights >= 0, "must not be negative")
    yield from model.rules(data)


def _by_row(holds: Any) -> Any:
    return holds.all(axis=tuple(range(1, holds.ndim))) if holds.ndim > 1 else holds


def require_valid(
    model: Model,
    data: Data,
    more: Iterable[Rule] = (),
    names: dict[str, str] | None = None,
    rows: Any = None,
) -> None:
    """Raise a `DataError` at the first rule that a row of nonzero weight breaks.

    `names` and `rows` are what the message calls the columns and the rows.
    """
    with np.errstate(all="ignore"):
        require_rules(itertools.chain(_rules(model, data), more), data, names, rows)
        if not counted_rows(model, data).any():
            raise DataError("no observations are left: every row has zero weight or no trials")


def require_rules(
    rules: Iterable[Rule], data: Data, names: dict[str, str] | None = None, rows: Any = None
) -> None:
    """`require_valid` for these rules alone."""
    for rule in rules:
        if not rule.holds.all():
            _report(rule, data, (names or {}).get(rule.column, rule.column), rows)


def _report(rule: Rule, data: Data, name: str, labels: Any) -> None:
    if rule.holds.ndim == 0:
        raise DataError(f"{name} {rule.requirement}")
    broken = ~_by_row(rule.holds)
    rows = np.flatnonzero(broken if data.weights is None else broken & (data.weights != 0))
    if len(rows) == 0:
        return
    values = getattr(data, rule.column)

    def fault(row: int) -> str:
        place = np.unravel_index(np.argmin(rule.holds[row]), rule.holds.shape[1:])
        column = f", column {place[0]}" if place else ""
        return (
            f"{float(values[(row, *place)]):.10g} in row "
            f"{row if labels is None else labels[row]}{column}"
        )

    listed = "; ".join(fault(row) for row in rows[:3])
    rest = f" (and {len(rows) - 3} more rows)" if len(rows) > 3 else ""
    raise DataError(f"{name} {rule.requirement}, but has {listed}{rest}")


def sound_rows(model: Model, data: Data) -> Array:
    """The rows that break none of the model's rules."""
    sound = jnp.ones(row_count(data), bool)
    for rule in _rules(model, data):
        sound &= _by_row(rule.holds) if rule.holds.ndim else True
    return sound


def is_valid(model: Model, data: Data, more: Iterable[Rule] = ()) -> Array:
    """Whether `require_valid` would pass."""
    valid = jnp.any(counted_rows(model, data))
    for rule in (*_rules(model, data), *more):
        excused = data.weights == 0 if data.weights is not None and rule.holds.ndim else False
        valid &= jnp.all(_by_row(rule.holds) | excused)
    return valid


def counted_rows(model: Model, data: Data) -> Any:
    """The rows that hold at least one observation."""
    counted = model.size(data) > 0
    return counted if data.weights is None else counted & (data.weights > 0)
