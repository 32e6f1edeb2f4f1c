"""What a model offers to the rest of the library."""

import functools
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.models.data import Data, DataError, array_module
from jaxmle.models.derivatives import LogLikelihood, score_products
from jaxmle.models.layout import Blocks, Layout
from jaxmle.models.rows import Rows


class Rule(NamedTuple):
    """A condition on a column, by row or as a whole, and the words that finish 'y ...'."""

    column: str
    holds: Any
    requirement: str


class Model:
    """A log-likelihood for one row, and the few facts that derivatives cannot supply.

    `log_prob(row, *arguments)` takes the row's linear predictors, if the model has any, and then
    its other parameters. The other members have defaults.
    """

    columns: ClassVar[tuple[str, ...]] = ("X", "offset")
    """The fields of `Data` that the model reads, besides y, weights and cluster."""

    extras: ClassVar[tuple[str, ...]] = ()
    """The names of the parameters that follow the regression coefficients."""

    @property
    def has_expected(self) -> bool:
        """Whether the model defines `information`."""
        return False

    @property
    def is_canonical(self) -> bool:
        """Whether observed and expected information are equal."""
        return False

    @property
    def has_minorant(self) -> bool:
        """Whether the model defines `minorant`."""
        return type(self).minorant is not Model.minorant

    def log_prob(self, row: Data, *arguments: Any) -> Array:
        """The log-probability of one row, up to `constant`."""
        raise NotImplementedError

    def constant(self, data: Data) -> Array:
        """The part of each row's log-probability that no parameter affects."""
        return jnp.zeros(len(data.y), data.y.dtype)

    def information(self, row: Data, *arguments: Any) -> tuple[Blocks, ...]:
        """One row's expected information about the arguments of `log_prob`."""
        raise NotImplementedError

    def minorant(self, row: Data, *arguments: Any) -> Array:
        """A surrogate for `log_prob` that lies below it and touches it at a current point.

        It takes the arguments of `log_prob`, and then their values at the current point. Only
        the linear predictors move.
        """
        raise NotImplementedError

    def score_products(self, row: Data, *arguments: Any) -> tuple[Blocks, ...]:
        """The outer product of one row's score, or the sum over the row's subjects."""
        log_prob = functools.partial(self.log_prob, row)
        return score_products(lambda *at: (log_prob(*at),), [jnp.ones((), row.y.dtype)], arguments)

    def bind(self, layout: Layout, rows: Rows) -> LogLikelihood:
        """The log-likelihood of these rows."""
        return LogLikelihood(self, layout, rows)

    def size(self, data: Data) -> Any:
        """The number of observations in each row, before weighting."""
        return array_module(data).ones(len(data.y), data.y.dtype)

    def mass(self, data: Data) -> Any:
        """The number of observations in each row, counting its weight."""
        return self.size(data) if data.weights is None else self.size(data) * data.weights

    def conform(self, data: Data) -> Data:
        """Check the shapes, and fill in the default columns."""
        require_shape("y", data.y, ())
        return with_design(data, ())

    def rules(self, data: Data) -> Iterator[Rule]:
        """The conditions on the values. They must work on NumPy and on JAX arrays."""
        return iter(())

    def layout(self, data: Data, params: Any) -> Layout:
        """How the parameters are arranged for these data, or like `params` if that is free."""
        return Layout.of_regression(data.X.shape[1], (), self.extras)

    def bounds(self, layout: Layout) -> tuple[Any, Any] | None:
        """Flat lower and upper bounds on the parameters, which an estimate may reach."""
        return None

    def start(self, rows: Rows) -> Array:
        """Flat starting values, for a design whose columns are orthonormal."""
        raise NotImplementedError

    def has_estimate(self, data: Data, flat: Array) -> Any:
        """False where the data, or where a method ended, show that there is no maximum."""
        return True

    def is_admissible(self, layout: Layout, flat: Any) -> Any:
        """Whether these parameters describe a distribution."""
        xp = array_module(flat)
        lower, upper = (xp.asarray(b, flat.dtype) for b in self.bounds(layout) or (-np.inf, np.inf))
        return xp.all(xp.isfinite(flat) & (flat >= lower) & (flat <= upper))

    def blank(self, params: Any, x: Any) -> Any:
        """A valid y for one row, which stands in while a design is checked."""
        return 0.0

    def draw(self, key: Array, design: LogLikelihood, flat: Array, has_y: bool) -> Data:
        """The design's data with new responses. `has_y` is false if its y is only a stand-in."""
        raise NotImplementedError


def require_shape(name: str, values: Any, row_shape: tuple[int, ...]) -> None:
    """Raise unless each row of a column, if it is present, has this shape."""
    if values is not None and values.shape[1:] != row_shape:
        wanted = (len(values), *row_shape)
        raise DataError(f"{name} must have shape {wanted}, but has shape {values.shape}")


def with_design(data: Data, predictors: tuple[int, ...]) -> Data:
    """The data with X as a matrix: an intercept alone if absent, one column if a vector."""
    require_shape("offset", data.offset, predictors)
    if data.X is None:
        return data.replace(X=array_module(data).ones((len(data.y), 1), data.y.dtype))
    if data.X.ndim > 2 or 0 in np.shape(data.X):
        raise DataError(f"X must have a column a covariate, but has shape {data.X.shape}")
    return data.replace(X=data.X[:, None]) if data.X.ndim == 1 else data
