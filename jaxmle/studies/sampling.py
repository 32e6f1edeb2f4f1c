"""Draw data from a model."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.fitting.padding import padded
from jaxmle.fitting.plan import whole_number
from jaxmle.fitting.resolve import conformed, full_columns, require_model, resolve, with_stand_in
from jaxmle.fitting.result import Fit
from jaxmle.likelihood.checks import Requirement, is_valid, require_valid
from jaxmle.likelihood.draws import ignores_later_rows
from jaxmle.likelihood.loglikelihood import likelihood_of
from jaxmle.likelihood.model import Model, with_any_groups
from jaxmle.likelihood.predictors import is_list_of_numbers
from jaxmle.likelihood.rows import Rows
from jaxmle.numerics import sizes
from jaxmle.spec.data import Data, DataError, row_count
from jaxmle.spec.family import Family, innermost
from jaxmle.spec.free_form import AnyModel
from jaxmle.spec.members import outcome_of
from jaxmle.studies.analysis import makes_groups
from jaxmle.studies.methods import Selection, is_function
from jaxmle.tracing.interpreter import reads_argument
from jaxmle.tracing.modes import PyTree, array_module, deliver, is_direct, precision
from jaxmle.tracing.options import Tier
from jaxmle.tracing.programs import compiled
from jaxmle.tracing.statics import TRACED

Design = Data | Callable[[Array], Data] | int
Generator = Callable[[Array, PyTree, PyTree], Data]

MOST_COPIES = 20_000_000
IGNORES_KEY = (
    "the generator does not use its key, so every replication would be the same data set; draw "
    "with jax.random and that key, and not with np.random or a key of its own"
)
DISCARDED_Y = (
    "the design function returns a y, which is discarded and drawn again from the model; return "
    "Data(None, ...), or to keep that y pass a generator (key, truth, design) -> Data as the model"
)


def sample(key: Array | int, model: AnyModel | Generator, params: PyTree, design: PyTree) -> Data:
    """The design with a y drawn from the model.

    `design` is a `Data`, a function from a key to one, or a number of rows. If it has a y, a
    table keeps its row totals and censored times keep their censoring scheme. A row of weight 3
    becomes three rows with draws of their own, so weights must be whole and not traced.

    In place of a model, a generator is any JAX function `(key, params, design) -> Data`.

    >>> import jaxmle as jm
    >>> sample(0, jm.Binomial(), [0.0], jm.Data(None, trials=[10, 10, 10])).y.shape
    (3,)
    """
    with precision():
        source, arrays = any_source(model, params, design)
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

    model: Model | None

    def padded(self, arrays: PyTree, rows: int) -> Any:
        """The arrays for this many rows, the new ones weightless; None if a draw would change."""
        return None

    @property
    def makes_design(self) -> bool:
        """Whether each data set has columns of its own beside y."""
        return False

    def example(self, key: Array, arrays: PyTree) -> Data:
        """One data set of the kind that it draws."""
        return draw_one(self, key, arrays)

    def has_new_groups(self, arrays: PyTree) -> bool:
        """Whether the group labels differ between the data sets."""
        return False

    def as_rows(self, data: Data, arrays: PyTree) -> Data:
        """One of its data sets as a user's function sees it."""
        return data

    def require_suited(self, name: str, function: Callable[[Data], Fit], example: Data) -> None:
        """Raise if a user's function would misread its data sets."""

    def draw(self, key: Array, arrays: PyTree) -> Data:
        """One data set."""
        raise NotImplementedError


@compiled(Tier.QUICK)
def _draw(source: Source, key: Array, arrays: tuple[Array | Data | None, ...] | None) -> Data:
    return source.draw(key, arrays)


def draw_one(source: Source, key: Array, arrays: tuple[PyTree, ...] | None) -> Data:
    """One data set, which in a direct call is known to hold numbers."""
    data = deliver(_draw(source, key, arrays))
    if is_direct() and source.model is not None and np.isnan(data.y).any():
        raise ValueError(
            "the model drew NaN at these parameters; the probabilities of a support must sum to 1"
        )
    return data


@dataclass(frozen=True)
class ModelSource(Source):
    """Draws from a model. Its arrays are the flat parameters and any fixed design."""

    model: Model
    has_y: bool
    fresh: Callable[[Array], Data] | None = field(metadata=TRACED)

    def padded(self, arrays: PyTree, rows: int) -> PyTree:
        flat, design = arrays
        if design is None or array_module(design) is not np or not ignores_later_rows(self.model):
            return None
        # Only the partitionable generator gives a longer array the same first elements.
        is_stable = jax.config.values["jax_threefry_partitionable"]
        return (flat, padded(design, rows)) if is_stable else None

    def example(self, key: Array, arrays: PyTree) -> Data:
        """From the padded design if it can, since nearby sizes share that program."""
        count = 0 if arrays[1] is None else len(arrays[1].y)
        longer = self.padded(arrays, sizes.padded_size(count, sizes.STUDY_ROWS))
        if longer is None:
            return draw_one(self, key, arrays)
        data = draw_one(self, key, longer).replace(weights=None)
        return jax.tree.map(lambda column: column[:count], data)

    @property
    def makes_design(self) -> bool:
        return self.fresh is not None or self.model.family.has_event

    def has_new_groups(self, arrays: PyTree) -> bool:
        return self.fresh is not None and makes_groups(self.fresh, jax.random.key(0))

    def draw(self, key: Array, arrays: tuple[PyTree, ...]) -> Data:
        flat, design = arrays
        if self.fresh is not None:
            design_key, key = jax.random.split(key)
            params, fresh = self.model.predictors.unflatten(flat), self.fresh(design_key)
            is_whole = not self.model.combination.has_independent_rows
            design = conformed(
                self.model, _filled(self.model.family.support, is_whole, fresh), params
            )
        flat = flat.astype(design.y.dtype)
        drawn = likelihood_of(self.model, Rows(design)).draw(key, flat, self.has_y)
        valid = is_valid(self.model, design, _whole_counts(design), self.has_y)
        return drawn.replace(
            y=jnp.where(valid & self.model.predictors.is_admissible(flat), drawn.y, jnp.nan)
        )


@dataclass(frozen=True)
class GeneratorSource(Source):
    """Calls a user's function of a key. The numbers that it captures are a program's arguments."""

    generate: Callable[[Array], Data] = field(metadata=TRACED)

    @property
    def makes_design(self) -> bool:
        return True

    def has_new_groups(self, arrays: PyTree) -> bool:
        return makes_groups(self.generate, jax.random.key(0))

    def example(self, key: Array, arrays: PyTree) -> Data:
        if not reads_argument(self.generate, key):
            raise ValueError(IGNORES_KEY)
        return super().example(key, arrays)

    def draw(self, key: Array, arrays: PyTree) -> Data:
        return self.generate(key)


def as_truth(params: PyTree) -> PyTree:
    """A generator's parameters. Lists of numbers stand for arrays, as they do for a model."""
    params = params.params if isinstance(params, Fit) else params
    return jax.tree.map(
        lambda leaf: np.asarray(leaf) if isinstance(leaf, list) else leaf,
        params,
        is_leaf=is_list_of_numbers,
    )


def any_source(
    model: AnyModel | Generator, params: PyTree, design: PyTree, keeps_all: bool = False
) -> tuple[Source, Any]:
    """The source for a model or for a generator."""
    if not is_function(model):
        return model_source(cast(AnyModel, model), params, design, keeps_all)

    def generate(key: Array) -> Data:
        truth = jax.tree.map(
            lambda leaf: jnp.asarray(leaf) if isinstance(leaf, np.ndarray) else leaf,
            as_truth(params),
        )
        own = design
        if callable(design):
            design_key, key = jax.random.split(key)
            own = design(design_key)
        data = cast(Generator, model)(key, truth, own)
        if not isinstance(data, Data) or data.y is None:
            found = "one with no y" if isinstance(data, Data) else type(data).__name__
            raise TypeError(f"a generator must return a jaxmle.Data with a y, not {found}")
        return full_columns(data, np.zeros(()), True)

    return GeneratorSource(None, generate), None


def model_source(
    spec: AnyModel, params: PyTree, design: Design, keeps_all: bool = False
) -> tuple[ModelSource, tuple[Array, PyTree]]:
    """Check the parameters and the design, and split them into a source and its arrays.

    With `keeps_all`, the design may have groups and columns that only some method reads.
    """
    fresh = design if callable(design) else None
    example = design(jax.random.key(0)) if callable(design) else design
    params = params.params if isinstance(params, Fit) else params
    require_model(spec)
    if isinstance(spec, Family) and outcome_of(innermost(spec)).has_ends:
        raise ValueError(
            "Censored does not say how the ends of the intervals arise, so it cannot be drawn "
            'from; simulate with a generator that makes them, or bootstrap with kind="cases"'
        )
    filled = _filled(getattr(spec, "support", None), getattr(spec, "whole", False) is True, example)
    model, data = resolve(spec, Selection.of(spec, filled)(filled) if keeps_all else filled, params)
    data = conformed(model, filled, params) if keeps_all else data
    if fresh and model.random and makes_groups(fresh, jax.random.key(0)):
        model = with_any_groups(model, data)
    flat = model.predictors.flatten(params, data.y.dtype)
    has_y = isinstance(example, Data) and example.y is not None
    if fresh and has_y and not _reads_y(model, data):
        warnings.warn(DISCARDED_Y, stacklevel=4)
    if is_direct():
        require_valid(model, data, _whole_counts(data), has_y=has_y)
        if not model.predictors.is_admissible(flat):
            raise ValueError(f"the parameters {flat} are outside the range of {spec}")
    return ModelSource(model, has_y, fresh), (flat, None if fresh else data)


def _reads_y(model: Model, design: Data) -> bool:
    """Whether a design's y gives totals, censoring, a variance or a shape to the draws."""
    family = model.family
    has_shape = design.y.ndim > 1 and family.support is None
    has_variance = model.combination.has_variance and family.sigma is None
    is_whole = not model.combination.has_independent_rows
    return family.is_table or family.has_event or has_shape or has_variance or is_whole


def _filled(support: object, is_whole: bool, design: Data | int) -> Data:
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
        design = expanded(design, count)
    return design


def expanded(design: Data, count: int) -> Data:
    if isinstance(design.weights, jax.core.Tracer):
        raise DataError("a design's weights cannot be traced, since they set its number of rows")
    copies = whole_counts(np.broadcast_to(design.weights, (count,)), "weights")
    if copies.sum() > MOST_COPIES:
        raise DataError(
            f"the weights stand for {copies.sum():,} rows, too many to draw one by one; give a "
            'binary response as successes and trials, or bootstrap with kind="cases"'
        )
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
    words = "must be whole, and at most 1e10, to draw from"
    return [Requirement("trials", whole & (design.trials <= 1e10), words)]
