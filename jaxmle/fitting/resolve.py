"""Bring a user's model and data together: one dtype, full columns, and a predictors."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmle.likelihood.categories import CellModel
from jaxmle.likelihood.family import FamilyModel
from jaxmle.likelihood.grouped import Grouped, GroupedCells
from jaxmle.likelihood.least_squares import Squares
from jaxmle.likelihood.model import Model
from jaxmle.likelihood.predictors import Block, Predictors
from jaxmle.likelihood.whole_columns import ByColumns, ByRows
from jaxmle.models.data import LABELS, Data, DataError, require_shape, row_count
from jaxmle.models.domains import Domain, Increasing
from jaxmle.models.family import Family, as_support, innermost, is_absorbed, require_family
from jaxmle.models.free_form import AnyModel, Nonlinear
from jaxmle.tracing.modes import array_module, is_direct

_ALWAYS = ("y", "X", "weights", "cluster")


def require_model(spec: Any) -> None:
    """Raise unless this is a model."""
    if not isinstance(spec, AnyModel):
        hint = f"; write {spec.__name__}()" if isinstance(spec, type) else ""
        raise TypeError(f"model must be a jaxmle model, not {spec!r}{hint}")


def resolve(spec: AnyModel, data: Data, params: Any = None) -> tuple[Model, Data]:
    """The model for these data, and the data in the shapes and the dtype that it reads.

    `params` gives a free-form model its predictors. Under a transformation the dtype is the widest
    among the data and the params.
    """
    require_model(spec)
    if not isinstance(data, Data):
        raise TypeError(f"data must be a jaxmle.Data, not {type(data).__name__}")
    if data.y is None or np.ndim(data.y) == 0 or len(data.y) == 0:
        raise DataError("y must have at least one row; y=None is a design to simulate from")
    dtype = np.dtype(float)
    if not is_direct():
        dtype = _traced_dtype(data.replace(cluster=None, group=None), params)
    groups = _room_for_groups(data.group, len(data.y))
    keeps_integers = not isinstance(spec, Family) and not jax.tree_util.all_leaves([data.X])

    def column(name: str, values: Any) -> Any:
        is_whole = keeps_integers and name == "X" and jnp.result_type(values).kind in "biu"
        own = is_whole or (name in LABELS and not is_direct())
        return _column(name, values, len(data.y), None if own else dtype)

    columns = data.columns().items()
    data = data.replace(**{n: jax.tree.map(functools.partial(column, n), v) for n, v in columns})
    if isinstance(spec, Family):
        return _family_model(spec, data, groups)
    if isinstance(spec, Nonlinear):
        _require_used(spec, data, ["precision"])
        require_shape("y", data.y, ())
        return Squares(spec, Predictors.of_pytree(params)), data
    _require_used(spec, data, [])
    return (ByColumns if spec.whole else ByRows)(spec, Predictors.of_pytree(params)), data


def _traced_dtype(*trees: Any) -> np.dtype:
    typed = [leaf for leaf in jax.tree.leaves(trees) if hasattr(leaf, "dtype")]
    strong = [leaf.dtype for leaf in typed if not getattr(leaf, "weak_type", False)]
    floats = [dtype for dtype in strong if jnp.issubdtype(dtype, jnp.floating)]
    wide = not floats or any(dtype == np.float64 for dtype in floats)
    return jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32)


def _column(name: str, values: Any, count: int, dtype: np.dtype | None) -> Any:
    if is_direct() and not (isinstance(values, jax.Array) and len(values.devices()) > 1):
        values = np.asarray(values, dtype)
    else:
        values = jnp.asarray(values, dtype)
    if values.ndim == 0 and name not in ("X", *LABELS):
        return array_module(values).broadcast_to(values, (count,))
    if values.ndim == 0 or len(values) != count:
        raise DataError(f"y has {count} rows, but {name} has shape {values.shape}")
    if values.ndim > 1 and name not in ("y", "X", "offset"):
        raise DataError(f"{name} must have one value a row, but has shape {values.shape}")
    return values


def _require_used(spec: AnyModel, data: Data, used: list[str]) -> None:
    for name in data.columns():
        if name not in (*_ALWAYS, *used):
            hint = ", or write the member `log_survival`" * (name == "event" and "offset" in used)
            raise DataError(f"{type(spec).__name__} does not use {name}; leave it out{hint}")


def _room_for_groups(labels: Any, rows: int) -> int:
    """How many groups there are, rounded up so that nearby numbers share a program."""
    if labels is None or isinstance(labels, jax.core.Tracer):
        return rows
    count = len(np.unique(labels))
    step = max(2 ** (count.bit_length() - 3), 16)
    return int(-(-count // step) * step)


def _family_model(spec: Family, data: Data, groups: int) -> tuple[Model, Data]:
    require_family(spec)
    family = innermost(spec)
    is_grouped, columns = family is not spec, family.columns()
    optional = ["event"] * family.offers("log_survival") + ["group", "copies"] * is_grouped
    if is_grouped != (data.group is not None):
        raise DataError("RandomIntercept and group go together: give both, or neither")
    _require_used(family, data, [*columns, "offset", *optional])
    for name, required in columns.items():
        if required and getattr(data, name) is None:
            raise DataError(f"{type(family).__name__}.log_prob takes {name}, which the data lack")
    designs = _designs(family, data, family.intercept or (is_grouped and not is_absorbed(family)))
    blocks = [_block(name, d, designs.get(name)) for name, d in spec.parameters.items()]
    first = blocks[0]
    if data.offset is not None and not first.columns:
        raise DataError("an offset needs X, if only a column of ones")
    if first.shared and data.offset is not None and data.offset.ndim == 1:
        data = data.replace(offset=data.offset[:, None].repeat(first.shape[0], axis=1))
    require_shape("offset", data.offset, first.shape)
    data = data.replace(X=designs.get(first.name) if set(designs) <= {first.name} else designs)
    if not first.columns and len(blocks) > 1 and is_absorbed(family):
        blocks = blocks[1:]
    predictors = Predictors.of_blocks(*blocks)
    domains = tuple(spec.parameters[block.name] for block in predictors.blocks)
    more: Any = {"groups": groups, "is_adaptive": vars(spec)["nodes"] is None} if is_grouped else {}
    if family.support is None:
        return (Grouped if is_grouped else FamilyModel)(spec, predictors, domains, **more), data
    support = as_support(family.support)
    shape = np.shape(support[0]) if isinstance(support[0], tuple) else ()
    is_table = data.y.shape[1:] == (len(support),) and not (shape or family.sums_trials)
    if family.sums_trials or shape:
        require_shape("y", data.y, shape)
    elif data.y.ndim > 1 and not is_table:
        raise DataError(
            f"y must hold one value a row or have {len(support)} columns of counts, "
            f"but has shape {data.y.shape}"
        )
    return (GroupedCells if is_grouped else CellModel)(
        spec, predictors, domains, support, is_table, **more
    ), data


def _designs(family: Family, data: Data, has_intercept: Any) -> dict[str, Any]:
    """Each design by its parameter's name, as a matrix or a stack of them."""
    names = list(family.parameters)
    if (
        not isinstance(data.X, dict)
        and not jax.tree_util.all_leaves([data.X])
        and data.X is not None
    ):
        raise DataError(f"X must be an array, or a dict of arrays with keys among {names}")
    given = data.X if isinstance(data.X, dict) else {names[0]: data.X}
    designs = {name: X for name, X in given.items() if X is not None}
    if names[0] not in designs and has_intercept:
        designs[names[0]] = array_module(data).ones((len(data.y), 1), data.y.dtype)
    for name, X in designs.items():
        if name not in names:
            raise DataError(f"X has a design for {name!r}, but the parameters are {names}")
        if X.ndim > 3 or 0 in X.shape:
            raise DataError(f"X must have a column a covariate, but has shape {X.shape}")
    return {name: X[:, None] if X.ndim == 1 else X for name, X in designs.items()}


def _block(name: str, domain: Domain, X: Any) -> Block:
    shape = () if domain.size is None else (domain.size,)
    if X is None:
        return Block(name, shape)
    if isinstance(domain, Increasing):
        raise DataError(f"{name} is a constant vector, and cannot have a design")
    if X.ndim == 2:
        return Block(name, shape, X.shape[1])
    if shape not in ((), X.shape[1:2]):
        raise DataError(f"{name} has {domain.size} entries, but its X has shape {X.shape}")
    return Block(name, X.shape[1:2], X.shape[2], shared=True)


def with_stand_in(spec: AnyModel, design: Data, count: int | None = None) -> Data:
    """A design that has no y, with one of the right shape if the model has a support."""
    support = getattr(spec, "support", None)
    value = 1.0 if support is None else as_support(support)[0]
    return design.replace(y=np.broadcast_to(value, (count or row_count(design), *np.shape(value))))
