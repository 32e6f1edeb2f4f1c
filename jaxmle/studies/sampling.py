"""Draw data from a model."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.fitting.padding import padded
from jaxmle.fitting.plan import whole_number
from jaxmle.fitting.resolve import conformed, require_model, resolve, with_stand_in
from jaxmle.fitting.result import Fit
from jaxmle.likelihood.checks import Requirement, is_valid, require_valid
from jaxmle.likelihood.draws import ignores_later_rows
from jaxmle.likelihood.model import Model, nodes_of, with_any_groups
from jaxmle.likelihood.rows import Rows
from jaxmle.models.data import Data, DataError, row_count
from jaxmle.models.free_form import AnyModel
from jaxmle.numerics import sizes
from jaxmle.studies.analysis import makes_groups
from jaxmle.tracing.modes import array_module, deliver, is_direct, precision
from jaxmle.tracing.options import Tier
from jaxmle.tracing.programs import compiled
from jaxmle.tracing.statics import TRACED

Design = Data | Callable[[Array], Data] | int

MOST_WASTED_ROWS = 20_000_000
"""The weightless rows, over all the replications, that take about as long as compiling does."""


def sample(key: Array | int, model: AnyModel, params: Any, design: Design) -> Data:
    """The design with a y drawn from the model.

    `design` is a `Data`, a function from a key to one, or a number of rows. If it has a y, a
    table keeps its row totals and censored times keep their censoring scheme. A row of weight 3
    becomes three rows with draws of their own, so weights must be whole and not traced.

    >>> import jaxmle as jm
    >>> sample(0, jm.Binomial(), [0.0], jm.Data(None, trials=[10, 10, 10])).y.shape
    (3,)
    """
    with precision():
        source, arrays = model_source(model, params, design)
        return draw_one(source, as_key(key), arrays)


def as_key(key: Any) -> Array:
    """A typed JAX key from a key of either kind or an integer."""
    dtype = key.dtype if hasattr(key, "dtype") else np.asarray(key).dtype
    if jnp.issubdtype(dtype, jax.dtypes.prng_key) and key.ndim == 0:
        return key
    if jnp.issubdtype(dtype, jnp.integer) and np.shape(key) in ((), (2,)):
        return jax.random.wrap_key_data(key) if np.ndim(key) else jax.random.key(key)
    raise TypeError(f"key must be one JAX key or an integer, not {key!r}")


@dataclass(frozen=True)
class Source:
    """Where a study's data sets come from. It is static, and its arrays are passed to it."""

    model: Model

    def padded(self, arrays: Any, replications: int) -> Any:
        """The arrays with weightless rows added, if that changes no draw and may save compiling."""
        return arrays

    def draw(self, key: Array, arrays: Any) -> Data:
        """One data set."""
        raise NotImplementedError


@compiled(Tier.QUICK)
def _draw(source: Source, key: Array, arrays: Any) -> Data:
    return source.draw(key, arrays)


def draw_one(source: Source, key: Array, arrays: Any) -> Data:
    """One data set, which in a direct call is known to hold numbers."""
    data = deliver(_draw(source, key, arrays))
    if is_direct() and np.isnan(data.y).any():
        raise ValueError(
            "the model drew NaN at these parameters; the probabilities of a support must sum to 1"
        )
    return data


@dataclass(frozen=True)
class ModelSource(Source):
    """Draws from a model. Its arrays are the flat parameters and any fixed design."""

    has_y: bool
    fresh: Callable[[Array], Data] | None = field(metadata=TRACED)

    def padded(self, arrays: Any, replications: int) -> Any:
        flat, design = arrays
        if design is None or array_module(design) is not np or not ignores_later_rows(self.model):
            return arrays
        count = len(design.y)
        size = sizes.padded_size(count, sizes.STUDY_ROWS)
        is_cheap = (size - count) * replications * nodes_of(self.model) <= MOST_WASTED_ROWS
        # Only the partitionable generator gives a longer array the same first elements.
        is_worth_it = (
            is_cheap
            and count > sizes.STUDY_ROWS[0] // 2
            and jax.config.values["jax_threefry_partitionable"]
        )
        return (flat, padded(design, size)) if is_worth_it else arrays

    def draw(self, key: Array, arrays: Any) -> Data:
        flat, design = arrays
        if self.fresh is not None:
            design_key, key = jax.random.split(key)
            params, fresh = self.model.predictors.unflatten(flat), self.fresh(design_key)
            is_whole = not self.model.combination.has_independent_rows
            design = conformed(
                self.model, _filled(self.model.family.support, is_whole, fresh), params
            )
        flat = flat.astype(design.y.dtype)
        drawn = self.model.bind(Rows(design)).draw(key, flat, self.has_y)
        valid = is_valid(self.model, design, _whole_counts(design), self.has_y)
        return drawn.replace(
            y=jnp.where(valid & self.model.predictors.is_admissible(flat), drawn.y, jnp.nan)
        )


def model_source(spec: AnyModel, params: Any, design: Design) -> tuple[ModelSource, Any]:
    """Check the parameters and the design, and split them into a source and its arrays."""
    fresh = design if callable(design) else None
    example = design(jax.random.key(0)) if callable(design) else design
    params = params.params if isinstance(params, Fit) else params
    require_model(spec)
    filled = _filled(getattr(spec, "support", None), getattr(spec, "whole", False) is True, example)
    model, data = resolve(spec, filled, params)
    if fresh and model.random and makes_groups(fresh, jax.random.key(0)):
        model = with_any_groups(model, data)
    flat = model.predictors.flatten(params, data.y.dtype)
    has_y = isinstance(example, Data) and example.y is not None
    if is_direct():
        require_valid(model, data, _whole_counts(data), has_y=has_y)
        if not model.predictors.is_admissible(flat):
            raise ValueError(f"the parameters {flat} are outside the range of {spec}")
    return ModelSource(model, has_y, fresh), (flat, None if fresh else data)


def _filled(support: Any, is_whole: bool, design: Data | int) -> Data:
    """The design with a stand-in for a missing y, and a row for each copy that a weight means."""
    if not isinstance(design, Data):
        count = whole_number(design, "design, if not a Data or a function that returns one,", 1)
        design = Data(None)
    else:
        count = row_count(design)
    if design.y is None:
        if design.event is not None:
            raise DataError(
                "a design with an event column needs the times y, to show the censoring"
            )
        design = with_stand_in(support, design, count)
    if design.weights is not None and not is_whole:
        design = _expanded(design, count)
    return design


def _expanded(design: Data, count: int) -> Data:
    if isinstance(design.weights, jax.core.Tracer):
        raise DataError("a design's weights cannot be traced, since they set its number of rows")
    copies = whole_counts(np.broadcast_to(design.weights, (count,)), "weights")
    rows = np.repeat(np.arange(count), copies)
    return jax.tree.map(lambda c: c[rows] if np.ndim(c) else c, design.replace(weights=None))


def whole_counts(values: np.ndarray, name: str) -> np.ndarray:
    """Frequencies as integers."""
    broken = ~(np.isfinite(values) & (values >= 0) & (values == np.round(values)))
    if broken.any():
        place = tuple(np.argwhere(broken)[0])
        raise DataError(
            f"{name} must be whole counts to draw from, but has {values[place]:g} in row {place[0]}"
        )
    return values.astype(np.int64)


def _whole_counts(design: Data) -> list[Requirement]:
    if design.trials is None:
        return []
    whole = design.trials == array_module(design).round(design.trials)
    return [
        Requirement(
            "trials",
            whole & (design.trials <= 1e10),
            "must be whole, and at most 1e10, to draw from",
        )
    ]
