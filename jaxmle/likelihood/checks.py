"""Check data against a model: an error if the values are known, a flag if they are traced."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.likelihood.model import Model, Requirement
from jaxmle.models.data import Data, DataError, row_count
from jaxmle.tracing.modes import array_module


def _requirements(model: Model, data: Data) -> Iterator[Requirement]:
    xp, own = array_module(data), model.requirements(data)
    yield next(own)  # whether y is finite comes first
    for name, values in _labelled(data).items():
        if name != "y":
            yield Requirement(name, xp.isfinite(values), "must be finite")
    if data.weights is not None:
        yield Requirement("weights", data.weights >= 0, "must not be negative")
    yield from own


def _labelled(data: Data) -> dict[str, Any]:
    """The columns by name, with those in a pytree X apart."""
    columns = data.replace(X=None).columns()
    leaves = jax.tree.leaves_with_path(data.X)
    return columns | {"X" + jax.tree_util.keystr(path): leaf for path, leaf in leaves}


def _applying(
    model: Model, data: Data, more: Iterable[Requirement], has_y: bool
) -> Iterator[Requirement]:
    return (
        r for r in itertools.chain(_requirements(model, data), more) if has_y or r.column != "y"
    )


def _by_row(holds: Any) -> Any:
    return holds.all(axis=tuple(range(1, holds.ndim))) if holds.ndim > 1 else holds


def require_valid(
    model: Model,
    data: Data,
    more: Iterable[Requirement] = (),
    names: dict[str, str] | None = None,
    rows: Any = None,
    has_y: bool = True,
) -> None:
    """Raise a `DataError` at the first requirement that a row of nonzero weight breaks.

    `names` and `rows` are what the message calls the columns and the rows. Without `has_y`, the
    y is only a stand-in.
    """
    with np.errstate(all="ignore"):
        require_met(_applying(model, data, more, has_y), data, names, rows)
        if not counted_rows(model, data).any():
            raise DataError("no observations are left: every row has zero weight or no trials")


def require_met(
    requirements: Iterable[Requirement],
    data: Data,
    names: dict[str, str] | None = None,
    rows: Any = None,
) -> None:
    """`require_valid` for these requirements alone."""
    for requirement in requirements:
        if not requirement.holds.all():
            _report(
                requirement, data, (names or {}).get(requirement.column, requirement.column), rows
            )


def _report(requirement: Requirement, data: Data, name: str, labels: Any) -> None:
    if requirement.holds.ndim == 0:
        raise DataError(f"{name} {requirement.text}")
    broken = ~_by_row(requirement.holds)
    rows = np.flatnonzero(broken if data.weights is None else broken & (data.weights != 0))
    if len(rows) == 0:
        return
    values = _labelled(data)[requirement.column]

    def fault(row: int) -> str:
        place = np.unravel_index(np.argmin(requirement.holds[row]), requirement.holds.shape[1:])
        column = f", column {place[-1]}" if place else ""
        value = values[(row, *place)]
        shown = ", ".join(f"{float(number):.10g}" for number in np.ravel(value))
        return f"{shown} in row {row if labels is None else labels[row]}{column}"

    listed = "; ".join(fault(row) for row in rows[:3])
    rest = f" (and {len(rows) - 3} more rows)" if len(rows) > 3 else ""
    raise DataError(f"{name} {requirement.text}, but has {listed}{rest}")


def sound_rows(model: Model, data: Data) -> Array:
    """The rows that break none of the model's requirements."""
    sound = jnp.ones(row_count(data), bool)
    for requirement in _requirements(model, data):
        sound &= _by_row(requirement.holds) if requirement.holds.ndim else True
    return sound


def is_valid(
    model: Model, data: Data, more: Iterable[Requirement] = (), has_y: bool = True
) -> Array:
    """Whether `require_valid` would pass."""
    valid = jnp.any(counted_rows(model, data))
    for requirement in _applying(model, data, more, has_y):
        excused = (
            data.weights == 0 if data.weights is not None and requirement.holds.ndim else False
        )
        valid &= jnp.all(_by_row(requirement.holds) | excused)
    return valid


def counted_rows(model: Model, data: Data) -> Any:
    """The rows that hold at least one observation."""
    counted = model.size(data) > 0
    return counted if data.weights is None else counted & (data.weights > 0)
