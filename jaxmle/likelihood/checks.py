"""Check data against a model: an error if the values are known, a flag if they are traced."""

import itertools
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.likelihood.distribution import TOTAL_ERROR
from jaxmle.likelihood.model import Model
from jaxmle.likelihood.structure import by_tested_row, is_normal
from jaxmle.numerics.linalg import matmul
from jaxmle.spec.data import Data, DataError, row_count, term_columns
from jaxmle.tracing.indexing import STRAY_INDEX, stray_index
from jaxmle.tracing.modes import Numbers, PyTree, array_module, is_direct

if TYPE_CHECKING:
    import pandas as pd

NOT_NORMAL = "reml needs a family that is normal about its first linear predictor, such as Normal()"


class Requirement(NamedTuple):
    """A condition on a column, by row or as a whole, and the words that finish 'y ...'."""

    column: str
    holds: Any
    text: str


def _requirements(model: Model, data: Data) -> Iterator[Requirement]:
    """The conditions on the values. They work on NumPy and on JAX arrays."""
    xp, family, y = array_module(data), model.family, data.y
    if family.outcome.has_ends:
        yield Requirement("y", xp.any(y == y, axis=-1), "must have at least one end")
    elif model.predictors.blocks or model.combination.has_variance:
        yield Requirement("y", xp.isfinite(y), "must be finite")
    else:
        yield Requirement("y", y == y, "must be finite or infinite")
    columns = _labelled(data)
    for name, values in columns.items():
        if name in (data.named or ()):  # such as a bound, which may be open
            yield Requirement(name, values == values, "must be finite or infinite")
        elif name != "y":
            yield Requirement(name, _are_finite(values), "must be finite")
    if data.weights is not None:
        yield Requirement("weights", data.weights >= 0, "must not be negative")
    if family.offers("requires"):
        for words, holds in family.call("requires", y, **family.columns_in(data)).items():
            column, _, rest = words.partition(" ")
            holds = xp.asarray(holds)
            name_at_fault, needed = (column, rest) if column in columns else ("y", words)
            yield Requirement(name_at_fault, holds, needed)
    if family.is_table:
        yield Requirement("y", y >= 0, "must not be negative")
    elif family.support is not None and not family.outcome.has_trials:
        yield _in_support(y, family.support, bool(model.predictors.blocks))
    elif family.discrete and family.support is None:  # with room for a finite difference
        is_whole = abs(y - y.round()) < 0.02
        if family.outcome.has_ends:
            is_whole = is_whole[:, 0] | (y[:, 0] != y[:, 1])
        yield Requirement("y", is_whole, "must be a whole count")
    if family.is_censored:
        coded = (data.event == 0) | (data.event == 1)
        yield Requirement("event", coded, "must be 1 for a failure or 0 for a censored time")
    if model.random and data.cluster is not None and xp is np:
        is_grouped = [not term.is_smooth for term in model.random]
        for _, labels, _ in itertools.compress(term_columns(data), is_grouped):
            _, first, number = np.unique(labels, return_index=True, return_inverse=True)
            is_shared = data.cluster == data.cluster[first[number]]
            yield Requirement("cluster", is_shared, "must not split a group")


def _are_finite(values: Numbers) -> Numbers:
    """By entry; or by row for a traced design, where XLA is far quicker to take a product."""
    if array_module(values) is np or values.ndim != 2 or is_direct():
        return array_module(values).isfinite(values)
    shares = jnp.full(values.shape[1], 0.5 / max(values.shape[1], 1), values.dtype)
    return jnp.isfinite(matmul(values, shares))


def _in_support(y: Numbers, support: tuple[PyTree, ...], is_exact: bool) -> Requirement:
    """Class codes may have to be exact. Other values leave room for a finite difference."""
    count, xp = len(support), array_module(y)
    if is_exact and support == tuple(range(count)):
        holds = (y >= 0) & (y < count) & (y == y.round())
        return Requirement("y", holds, f"must be a whole number from 0 to {count - 1}")
    values = xp.asarray(support, y.dtype).reshape(count, -1)
    distance = xp.abs(y.reshape(len(y), 1, -1) - values[None]).max(axis=2).min(axis=1)
    holds = xp.expand_dims(distance < 1e-3, tuple(range(1, y.ndim)))
    return Requirement("y", holds, "must lie in the model's support")


def mistakes(model: Model, data: Data, start: Array | None) -> dict[str, Array]:
    """Faults in the user's functions: words for each, and by row a number that is 0 if sound.

    The words may cite the `number` and the `row`.
    """
    if not model.predictors.blocks:
        params = model.predictors.unflatten(start)

        def by_row(data: Data, params: PyTree) -> Array:
            """A row with several equations counts by their sum."""
            values = jnp.asarray(model.member("log_prob", data, params))
            leading = int(not model.combination.has_independent_rows)
            return values.sum(range(leading, values.ndim)) if values.ndim > leading else values

        if model.combination.has_independent_rows:
            strays = jax.vmap(lambda row: stray_index(by_row, row, params))(data)
        else:
            strays = stray_index(by_row, data, params)
        return {} if strays is None else {STRAY_INDEX: strays}
    if model.is_restricted:
        return {NOT_NORMAL: ~by_tested_row(is_normal, model, data)}
    if not model.family.offers(TOTAL_ERROR) or model.family.takes_event:
        return {}
    arguments = model.predictors.typical_arguments(data.y.dtype)
    errors = jax.vmap(lambda row: model.member(TOTAL_ERROR, row, *arguments))(data)
    name = model.family.kind.__name__
    return {
        f"the probabilities of {name}'s support must sum to 1, but are off by {{number}}": errors
    }


def _labelled(data: Data) -> dict[str, Numbers]:
    """The columns by name, with those in a pytree apart."""
    return {
        name + jax.tree_util.keystr(path): leaf
        for name, tree in data.columns().items()
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def _applying(
    model: Model, data: Data, more: Iterable[Requirement], has_y: bool
) -> Iterator[Requirement]:
    return (
        r for r in itertools.chain(_requirements(model, data), more) if has_y or r.column != "y"
    )


def _by_row(holds: Numbers) -> Any:
    return holds.all(axis=tuple(range(1, holds.ndim))) if holds.ndim > 1 else holds


def require_valid(
    model: Model,
    data: Data,
    more: Iterable[Requirement] = (),
    names: dict[str, str] | None = None,
    rows: "pd.Index | None" = None,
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
    rows: "pd.Index | None" = None,
) -> None:
    """`require_valid` for these requirements alone."""
    for requirement in requirements:
        if not requirement.holds.all():
            _report(
                requirement, data, (names or {}).get(requirement.column, requirement.column), rows
            )


def require_no_nan(data: Data) -> None:
    """Raise a `DataError` for the first column that has a NaN."""
    columns = _labelled(data).items()
    require_met((Requirement(name, v == v, "must not be missing") for name, v in columns), data)


def _report(requirement: Requirement, data: Data, name: str, labels: "pd.Index | None") -> None:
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


def sound_rows(model: Model, data: Data) -> Numbers:
    """The rows that break none of the model's requirements."""
    sound = array_module(data).ones(row_count(data), bool)
    for requirement in _requirements(model, data):
        sound &= _by_row(requirement.holds) if requirement.holds.ndim else True
    return sound


def usable_rows(model: Model, data: Data) -> np.ndarray:
    """In a direct call, the rows that are sound and hold an observation."""
    with np.errstate(all="ignore"):
        return np.asarray(sound_rows(model, data) & counted_rows(model, data))


def is_valid(
    model: Model, data: Data, more: Iterable[Requirement] = (), has_y: bool = True
) -> Array:
    """Whether `require_valid` would pass."""
    valid, sound = jnp.any(counted_rows(model, data)), jnp.ones(row_count(data), bool)
    for requirement in _applying(model, data, more, has_y):
        if requirement.holds.shape[:1] == sound.shape:
            sound &= _by_row(requirement.holds)
        else:
            valid &= jnp.all(requirement.holds)
    return valid & jnp.all(sound if data.weights is None else sound | (data.weights == 0))


def counted_rows(model: Model, data: Data) -> Any:
    """The rows that hold at least one observation."""
    counted = model.family.size(data) > 0
    return counted if data.weights is None else counted & (data.weights > 0)
