"""The container for observations."""

import operator
from collections import OrderedDict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt

from jaxmle.tracing.modes import Numbers, PyTree

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = ("y", "X", "trials", "weights", "offset", "event", "cluster", "precision", "group")
_FIELDS = (*COLUMNS, "copies", "named", "Z")
LABELS = ("cluster", "group")
_ALL_FIELDS = operator.attrgetter(*_FIELDS)


class DataError(ValueError):
    """The data cannot be used. The message names the column, the row and the value."""


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, init=False, eq=False)
class Data:
    """Observations, one a row. It is a pytree, so it passes through `jit`, `vmap` and `grad`.

    Attributes:
        y: The responses, or None for a design to simulate from.
        X: The covariates, with the intercept column if there is one. A family also takes a dict
            of designs by parameter. `Likelihood` and `Nonlinear` also take a dict or another
            pytree of columns, in which integers and booleans keep their types.
        trials: Binomial trials, or the organs observed for `Donner`.
        weights: Frequencies. Weight 3 is three copies of the row, and weight 0 is no row.
        offset: A known term of the linear predictor.
        event: 1 for a failure and 0 for a right-censored time.
        cluster: Labels of the independent groups of rows, for the sandwich.
        precision: Relative inverse variances, for `Normal` and `Nonlinear`.
        group: Labels of the rows that share random effects; for several terms, a dict of them.
        Z: The design of a term's random effects, or a dict with the keys of `group`. A term with
            none is an intercept.
        named: The argument `columns`: a dict of any other columns that a family asks for by name.

    `trials`, `weights`, `offset`, `event` and `precision` may be one number for all rows.

    >>> Data([True, False], [[1, 0], [1, 5]]).y
    array([1., 0.])
    """

    y: Any
    X: PyTree
    trials: Any
    weights: Any
    offset: Any
    event: Any
    cluster: Any
    precision: Any
    group: PyTree
    # How often a bootstrap drew each row's unit. Without random effects, the weights count it too.
    copies: Any = field(repr=False)
    named: dict[str, Any] | None
    Z: PyTree

    def __init__(
        self,
        y: npt.ArrayLike | None,
        X: PyTree = None,
        *,
        trials: npt.ArrayLike | None = None,
        weights: npt.ArrayLike | None = None,
        offset: "np.ndarray | pd.Series | None" = None,
        event: npt.ArrayLike | None = None,
        cluster: np.ndarray | None = None,
        precision: npt.ArrayLike | None = None,
        group: PyTree = None,
        Z: PyTree = None,
        columns: Mapping[str, Numbers] | None = None,
    ) -> None:
        given = (y, X, trials, weights, offset, event, _label_codes(cluster), precision, None)
        for name, values in zip(COLUMNS, given, strict=True):
            is_tree = name == "X" and _is_tree(X, self.y)
            vars(self)[name] = _as_tree(X) if is_tree else as_numbers(values, name)
        vars(self).update(
            group=_by_term(group, lambda labels: as_numbers(_label_codes(labels), "group")),
            copies=None,
            named=_named_columns(columns),
            Z=_by_term(Z, lambda design: as_numbers(design, "Z")),
        )

    def __setstate__(self, state: dict[str, PyTree]) -> None:
        # An older pickle lacks the newer columns.
        vars(self).update({name: state.get(name) for name in _FIELDS})

    _restored = __setstate__

    def columns(self) -> dict[str, Any]:
        """The columns that are present, by name."""
        present = {name: values for name, values in vars(self).items() if values is not None}
        named = present.pop("named", {})
        return present | named

    def replace(self, **changes: Any) -> Self:
        """A copy with some columns replaced by arrays, or by None."""
        if "columns" in changes:
            changes["named"] = _named_columns(changes.pop("columns"))
        if own := {name: changes.pop(name) for name in self.named or () if name in changes}:
            named = {**(self.named or {}), **own}
            changes["named"] = {name: v for name, v in named.items() if v is not None} or None
        return self.tree_unflatten(None, {**vars(self), **changes}.values())

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return _ALL_FIELDS(self), None

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in _FIELDS], None

    @classmethod
    def tree_unflatten(cls, _: None, columns: Any) -> Self:
        # JAX rebuilds pytrees around placeholders, which must not be converted.
        data = object.__new__(cls)
        vars(data).update(zip(_FIELDS, columns, strict=True))
        return data


def row_count(data: Data) -> int:
    """The number of rows."""
    for column in jax.tree.leaves(data):
        if np.ndim(column):
            return len(column)
    raise DataError("the data have no rows: every column is absent or a single number")


def row_weights(data: Data) -> Any:
    """The weights, or ones where there are none."""
    return jnp.ones(len(data.y), data.y.dtype) if data.weights is None else data.weights


def _by_term(given: object, convert: Callable[[Any], Any]) -> Any:
    """One column, or one for each term. JAX would sort the keys of a plain dict."""
    if not isinstance(given, Mapping):
        return convert(given)
    return OrderedDict((key, convert(values)) for key, values in given.items()) or None


def term_columns(data: Data) -> list[tuple[Any, Any, Any]]:
    """Each random term's key, labels and matrix Z, which is None for an intercept."""
    if not isinstance(data.Z if data.group is None else data.group, Mapping):
        terms = [] if data.group is None and data.Z is None else [("group", data.group, data.Z)]
    else:
        groups, designs = data.group or {}, data.Z or {}
        terms = [(key, groups.get(key), designs.get(key)) for key in groups or designs]
    return [(key, own, Z[:, None] if np.ndim(Z) == 1 else Z) for key, own, Z in terms]


def _named_columns(columns: Mapping[str, Any] | None) -> dict[str, np.ndarray] | None:
    if columns is None:
        return None
    if not hasattr(columns, "items"):
        raise TypeError(f"columns must be a dict by name, not {type(columns).__name__}")
    for name in columns:
        if name in (*_FIELDS, "columns"):
            raise DataError(f"{name} has a meaning of its own, so it cannot be among columns=")
    return {name: as_numbers(values, name) for name, values in columns.items()} or None


def _is_tree(X: Any, y: Any) -> bool:
    """Whether X holds separate columns. A sequence with an item for each y holds rows."""
    if type(X) not in (list, tuple):
        return X is not None and (isinstance(X, Mapping) or not jax.tree_util.all_leaves([X]))
    if any(isinstance(item, Mapping) for item in X):
        return True
    if not (X and all(getattr(item, "ndim", 0) for item in X)):
        return False
    return len({item.shape for item in X}) > 1 or (np.ndim(y) > 0 and len(X[0]) == len(y) != len(X))


def _as_tree(X: Any) -> dict[str, np.ndarray]:
    def is_column(node: PyTree) -> bool:
        is_sequence = type(node) in (list, tuple) and node is not X
        return is_sequence and not any(getattr(item, "ndim", 0) for item in node)

    def column(path: Any, values: Any) -> Any:
        numbers = as_numbers(values, "X" + jax.tree_util.keystr(path))
        if isinstance(numbers, np.ndarray) and (own := np.asarray(values)).dtype.kind in "biu":
            return numbers if np.isnan(numbers).any() else own
        return numbers

    X = dict(X) if isinstance(X, Mapping) and jax.tree_util.all_leaves([X]) else X
    return jax.tree.map_with_path(column, X, is_leaf=is_column)


def as_numbers(values: object, name: str) -> Any:
    """Values as a floating-point array, with no loss of precision. JAX arrays pass through."""
    if values is None or isinstance(values, jax.Array) or type(values) in (int, float):
        return values
    if isinstance(values, list | tuple) and _holds_tracer(values):
        return jnp.asarray(values)
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise DataError(f"{name} is not a rectangular array: {error}") from None
    if array.dtype.kind == "f":
        return array
    if array.dtype.kind in "biu":
        return array.astype(float)
    if array.dtype.kind in "mMc":
        raise DataError(f"{name} must hold real numbers, but has dtype {array.dtype}")
    return _from_objects(np.asarray(values, dtype=object), name)


def _holds_tracer(values: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def _is_missing(cell: object) -> bool:
    return cell is None or type(cell).__name__ in ("NAType", "NaTType") or cell != cell


def _from_objects(cells: np.ndarray, name: str) -> np.ndarray:
    numbers = np.empty(cells.shape)
    for index, cell in np.ndenumerate(cells):
        try:
            if isinstance(cell, str | bytes):
                raise TypeError
            numbers[index] = np.nan if _is_missing(cell) else float(cell)
        except (TypeError, ValueError):
            place = f" in row {index[0]}" if index else ""
            raise DataError(f"{name} must hold numbers, but has {cell!r}{place}") from None
    return numbers


def _label_codes(labels: np.ndarray | None) -> np.ndarray | None:
    """Number the distinct labels, so that long identifiers and text survive any precision."""
    if labels is None or isinstance(labels, jax.Array) or np.ndim(labels) == 0:
        return labels
    cells = np.asarray(labels)
    if cells.dtype.kind in "biuU":
        return np.unique(cells, return_inverse=True)[1].reshape(cells.shape)
    seen: dict[Any, int] = {}
    codes = [np.nan if _is_missing(c) else seen.setdefault(c, len(seen)) for c in cells.flat]
    return np.reshape(codes, cells.shape)


def require_shape(name: str, values: Numbers | None, row_shape: tuple[int, ...]) -> None:
    """Raise unless each row of a column, if it is present, has this shape."""
    if values is not None and values.shape[1:] != row_shape:
        wanted = (len(values), *row_shape)
        raise DataError(f"{name} must have shape {wanted}, but has shape {values.shape}")
