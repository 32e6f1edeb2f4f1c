"""What a model offers to the layers above, once it has met its data."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.likelihood.derivatives import RowFunction, score_products
from jaxmle.likelihood.predictors import Blocks, Predictors
from jaxmle.likelihood.rows import Rows
from jaxmle.models.data import Data
from jaxmle.models.domains import Domain, Probability
from jaxmle.models.family import innermost
from jaxmle.models.links import LINKS, Link, as_link
from jaxmle.numerics.linalg import matmul
from jaxmle.tracing.modes import array_module


class Requirement(NamedTuple):
    """A condition on a column, by row or as a whole, and the words that finish 'y ...'."""

    column: str
    holds: Any
    text: str


class Bounds(NamedTuple):
    """Limits on the flat parameters. An estimate may reach any that are not `open`."""

    lower: Any
    upper: Any
    open: Any


@dataclass(frozen=True)
class Model:
    """A log-probability for one row, and the few facts that derivatives cannot supply.

    Its functions of a row take the row and then the `arguments`: each block's linear predictor or
    constant, or else a user's own pytree.

    Attributes:
        spec: The family, `Likelihood` or `Nonlinear` that the user gave.
    """

    spec: Any
    predictors: Predictors

    has_rows: ClassVar[bool] = True
    """Whether rows are independent, and so may be dropped, padded, split and resampled."""

    has_variance: ClassVar[bool] = False
    """Whether an error variance is estimated beside the parameters, which calls for t and F."""

    is_grouped: ClassVar[bool] = False
    """Whether groups of rows share a random intercept. The functions of a row then take it as 0."""

    @property
    def family(self) -> Any:
        """What the user gave for one row."""
        return innermost(self.spec)

    def refined(self) -> "Model | None":
        """A more exact version to check this one against, if it is an approximation left to us."""
        return None

    @property
    def n_nodes(self) -> int:
        """How many times a row's function is evaluated for one value of the likelihood."""
        return 1

    @property
    def name(self) -> str:
        """What messages call the model."""
        return type(self.spec).__name__

    @property
    def needs_start(self) -> bool:
        """Whether `start` cannot be called."""
        return not self.predictors.blocks

    @property
    def has_expected(self) -> bool:
        """Whether there is an expected `information`."""
        return False

    @property
    def is_canonical(self) -> bool:
        """Whether observed and expected information are equal."""
        return False

    @property
    def cells(self) -> int:
        """How many cells a row's subjects fall in, or 0 if they are not counted so."""
        return 0

    @property
    def domain(self) -> Domain | None:
        """The domain of the parameter that X and the offset act on."""
        return None

    @property
    def link(self) -> Link | None:
        """The link, if that parameter is a probability."""
        return as_link(self.domain.link) if isinstance(self.domain, Probability) else None

    @property
    def is_logit(self) -> bool:
        """Whether that link is the built-in logit."""
        return self.link is LINKS["logit"]

    def offers(self, member: str) -> bool:
        """Whether `member` may be called."""
        return False

    def member(self, name: str, row: Data, *arguments: Any) -> Any:
        """One of a family's optional members for one row, such as its "mean"."""
        raise ValueError(f"this needs a {name}, which this {self.name} does not have")

    def log_prob(self, row: Data, *arguments: Any) -> Array:
        """The log-probability of one row."""
        raise NotImplementedError

    def information(self, row: Data, *arguments: Any) -> tuple[Blocks, ...]:
        """One row's expected information about the arguments."""
        raise NotImplementedError

    def score_products(self, row: Data, *arguments: Any) -> tuple[Blocks, ...]:
        """The outer product of one row's score, or the sum over the row's subjects."""
        log_prob = functools.partial(self.log_prob, row)
        return score_products(lambda *at: (log_prob(*at),), [jnp.ones((), row.y.dtype)], arguments)

    def measures(self, name: str, data: Data) -> bool:
        """Whether a row has a "deviance", or a "pearson" statistic."""
        members = ["deviance"] if name == "deviance" else ["mean", "variance"]
        return data.event is None and all(map(self.offers, members))

    def deviance(self, row: Data, *arguments: Any) -> Array:
        """Twice the gain in one row's log-probability if it had its own mean."""
        return self.member("deviance", row, *arguments)

    def pearson(self, row: Data, *arguments: Any) -> Array:
        """One row's squared error over its variance."""
        mean, variance = (self.member(name, row, *arguments) for name in ("mean", "variance"))
        return jnp.sum((row.y - mean) ** 2 / variance)

    def degrees_of_freedom(self, row: Data) -> Any:
        """What one row adds to those of the deviance."""
        return 1.0

    def arguments(self, flat: Any, data: Data, arranged: Sequence[Any] = ()) -> Blocks:
        """The arguments for all the rows. Linear predictors come first, with the rows last."""
        arguments = list(self.predictors.split(flat))
        for i, X in enumerate(self.predictors.by_design(data.X)):
            is_shared = X.ndim == 3
            arguments[i] = (
                matmul(X, arguments[i]).T
                if is_shared
                else matmul(arguments[i], arranged[i].columns if arranged else X.T)
            )
        if data.offset is not None and self.domain is not None:
            arguments[0] = arguments[0] + data.offset.T
        return tuple(arguments)

    def over_rows(self, function: RowFunction, data: Any, *points: Blocks) -> Any:
        """`function(row, *arguments)` for every row, with the rows on the last axis.

        With several points, the function takes the arguments of one after those of another.
        """
        axes = [-1 if block.columns else None for block in self.predictors.blocks] or [None]
        mapped = jax.vmap(function, (0, *axes * len(points)), out_axes=-1)
        return mapped(data, *itertools.chain(*points))

    def by_row(self, function: RowFunction, data: Data, *points: Array) -> Any:
        """`over_rows` at flat parameters."""
        return self.over_rows(function, data, *(self.arguments(point, data) for point in points))

    def bind(self, rows: Rows) -> Any:
        """The `LogLikelihood` of these rows."""
        raise NotImplementedError

    def size(self, data: Data) -> Any:
        """The number of observations in each row, before weighting."""
        return array_module(data).ones(len(data.y), data.y.dtype)

    def units(self, data: Data) -> Any:
        """The number of independent units in each row, for the sandwich and BIC."""
        return (self.size(data) > 0).astype(data.y.dtype)

    def frequency(self, data: Data) -> Any:
        """The number of observations in each row, counting its weight."""
        return self.size(data) if data.weights is None else self.size(data) * data.weights

    def requirements(self, data: Data) -> Iterator[Requirement]:
        """The conditions on the values. They must work on NumPy and on JAX arrays."""
        yield Requirement("y", array_module(data).isfinite(data.y), "must be finite")

    def mistakes(self, data: Data, start: Array | None) -> dict[str, Array]:
        """Faults in the user's functions: words for each, and by row a number that is 0 if sound.

        The words may cite the `number` and the `row`.
        """
        return {}

    def bounds(self) -> Bounds | None:
        """The limits on the parameters, if there are any."""
        return None

    def is_admissible(self, flat: Any) -> Any:
        """Whether these parameters describe a distribution."""
        xp, bounds = array_module(flat), self.bounds()
        if bounds is None:
            return xp.all(xp.isfinite(flat))
        lower, upper = (xp.asarray(bound, flat.dtype) for bound in bounds[:2])
        barred = bounds.open & ((flat == lower) | (flat == upper))
        return xp.all(xp.isfinite(flat) & (flat >= lower) & (flat <= upper) & ~barred)

    @property
    def is_kept_by_clipping(self) -> bool:
        """Whether all the parameters within `bounds`, or on them, are admissible."""
        bounds = self.bounds()
        return bounds is None or not bounds.open.any()

    def is_degenerate(self, flat: Array) -> Any:
        """Whether the parameters have all but left their range by a way that `bounds` omits."""
        return False

    def absorption(self, data: Data) -> Array | None:
        """How the flat parameters can make up for adding 1 to the first linear predictor."""
        return None

    def start(self, rows: Rows) -> Array:
        """Flat starting values, for designs whose columns are orthonormal."""
        raise NotImplementedError

    def draws_by_row(self, data: Data) -> bool:
        """Whether a row's draw stays the same when more rows are added after it."""
        return self.has_rows and not self.has_variance and data.event is None

    def draw(self, key: Array, data: Data, flat: Array, has_y: bool) -> Data:
        """The data with new responses. `has_y` is false if their y is only a stand-in."""
        raise NotImplementedError


def one_number(value: Any, name: str, dtype: Any) -> Array:
    """What a user's function returned for one row, as a scalar."""
    if value is None or isinstance(value, tuple) or jnp.size(value) != 1:
        found = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
        raise ValueError(f"{name} must return one number for one row, not {found}")
    return jnp.asarray(value, dtype).reshape(())


def support_rule(y: Any, support: tuple[Any, ...]) -> Requirement:
    """The condition that each y is one of these values."""
    count = len(support)
    if support == tuple(range(count)):
        holds = (y >= 0) & (y < count) & (y == y.round())
        return Requirement("y", holds, f"must be a whole number from 0 to {count - 1}")
    return near_support_rule(y, support)


def near_support_rule(y: Any, support: Any) -> Requirement:
    """The same, with room for a finite difference in y."""
    xp = array_module(y)
    values = xp.asarray(support, y.dtype).reshape(len(support), -1)
    distance = xp.abs(y.reshape(len(y), 1, -1) - values[None]).max(axis=2).min(axis=1)
    holds = xp.expand_dims(distance < 1e-3, tuple(range(1, y.ndim)))
    return Requirement("y", holds, "must lie in the model's support")
