"""Grouped binomial data as points on a line, and the criteria that rank lines (Wang 2011)."""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmle.families.binomial import Binomial
from jaxmle.likelihood import categories
from jaxmle.likelihood.checks import Requirement
from jaxmle.likelihood.model import Model
from jaxmle.numerics.linalg import matmul
from jaxmle.numerics.logs import safe_log
from jaxmle.numerics.tolerances import epsilon
from jaxmle.numerics.vectorised import log, sigmoid
from jaxmle.spec.data import Data, DataError, row_weights
from jaxmle.spec.links import Link
from jaxmle.tracing.batching import varying
from jaxmle.tracing.modes import Numbers, PyTree, array_module

CRITERIA = ("counts", "I", "II", "III", "IV", "deviance", "pearson")
MOST_GROUPS = 2000
SKIPPED = 2.0**100


def require_criterion(name: str) -> None:
    """Raise unless this names a criterion."""
    if name not in CRITERIA:
        raise ValueError(f"criterion must be one of {list(CRITERIA)}, not {name!r}")


def is_binomial(model: Model) -> bool:
    """Whether this is the built-in binomial regression, on one matrix."""
    return (
        model.family.kind is Binomial and not model.random and not model.predictors.blocks[0].shared
    )


def grouped_requirements(data: Data) -> Iterator[Requirement]:
    """The estimators here read each group's own proportion, which one trial does not give."""
    needed = (
        "must exceed 1 in some row: this method needs grouped data, "
        "so add up the successes and trials at each distinct row of X"
    )
    if data.trials is None:
        raise DataError(f"trials {needed}")
    several = data.trials > 1
    yield Requirement(
        "trials", (several if data.weights is None else several & (data.weights > 0)).any(), needed
    )


def line_requirements(data: Data) -> Iterator[Requirement]:
    """The conditions for fitting a line."""
    needed = "must hold an intercept and one covariate for a method that works on pairs of groups"
    if data.X.shape[1] != 2:
        raise DataError(f"X {needed}, but has {data.X.shape[1]} columns")
    yield Requirement("X", _constant_columns(data).any(), f"{needed}, but has no constant column")


def pair_requirements(data: Data) -> Iterator[Requirement]:
    """The conditions for working through all pairs."""
    yield from grouped_requirements(data)
    if len(data.y) > MOST_GROUPS:
        raise DataError(
            f"a method that works on pairs takes at most {MOST_GROUPS} groups, not {len(data.y)}: "
            "its cost grows as their cube. Merge groups, or use a maximiser"
        )
    yield from line_requirements(data)


def _constant_columns(data: Data) -> Numbers:
    xp = array_module(data)
    counted = xp.ones(len(data.y), bool) if data.weights is None else data.weights > 0
    first = data.X[xp.argmax(counted)]
    return ((first[None, :] == data.X) | ~counted[:, None]).all(axis=0) & (first != 0)


def _take(values: Array, index: Any) -> Array:
    """values[index]. For all the pairs of a few groups, a product batches better than a gather."""
    if np.ndim(index) == 0 or len(values) > 24:
        return values[index]
    return matmul(values, jnp.asarray(np.eye(len(values))[:, index], values.dtype))


class Line(NamedTuple):
    """eta = level + slope (z - centre) + offset. The fields may hold one line for each pair."""

    level: Array
    slope: Array

    def distance(self, other: "Line", reach: Array) -> Array:
        """The most that two lines differ within `reach` of the centre."""
        return jnp.abs(self.level - other.level) + reach * jnp.abs(self.slope - other.slope)


class Group(NamedTuple):
    """One group or all of them. `shift` is z - centre, which keeps a large origin out of sums.

    Ties are found from z: compiled code may round `shift` differently at each place it is used.
    """

    y: Array
    n: Array
    weight: Array
    z: Array
    shift: Array
    offset: Array

    def eta(self, line: Line) -> Array:
        """The linear predictor."""
        return line.level + line.slope * self.shift + self.offset


def join(first: Group, second: Group, height: Array, rise: Array) -> Line:
    """The line from a height at one group, less its offset, to another. NaN if tied in z."""
    run = second.z - first.z
    slope = rise * (1 / jnp.where(run == 0, jnp.nan, run))
    return Line(height - slope * first.shift, slope)


def residual_term(criterion: str, group: Group, residual: Array) -> Array:
    """A group's part in "counts" or in one of the criteria I to IV."""
    unit = 1 / group.n if criterion in ("II", "IV") else 1.0
    if criterion in ("III", "IV"):
        return residual**2 * (unit**2 * (1 + group.z**2))
    return jnp.abs(residual) * (1 if criterion == "counts" else unit * (1 + jnp.abs(group.z)))


@dataclass(frozen=True, eq=False)
class Groups:
    """Data with an intercept and one covariate z, in either order."""

    model: Model
    rows: Group
    centre: Array
    intercept: Array
    swapped: Array

    @classmethod
    def of(cls, model: Model, data: Data) -> "Groups":
        """Read data that meet `line_requirements`."""
        swapped = ~_constant_columns(data)[0]
        ones, z = jnp.where(swapped, data.X[:, ::-1], data.X).T
        centre = jax.lax.stop_gradient(jnp.mean(z))
        offset = jnp.zeros_like(z) if data.offset is None else data.offset
        size = model.family.size(data)
        weight = jnp.where(size > 0, row_weights(data), 0.0)
        rows = Group(data.y, jnp.where(size > 0, size, 1.0), weight, z, z - centre, offset)
        return cls(model, rows, centre, ones[0], swapped)

    @property
    def link(self) -> Link:
        """The model's link."""
        return cast(Link, self.model.predictors.link)

    def replace(self, rows: Group) -> "Groups":
        """Other rows, with the same model and centre."""
        return dataclasses.replace(self, rows=rows)

    def take(self, index: ArrayLike) -> "Groups":
        """Every column at this index."""
        return self.replace(jax.tree.map(lambda column: column[index], self.rows))

    def params(self, line: Line) -> Array:
        """A line as the user's parameters, along the last axis."""
        pair = jnp.stack([(line.level - line.slope * self.centre) / self.intercept, line.slope], -1)
        return jnp.where(self.swapped, pair[..., ::-1], pair)

    def line(self, params: Array) -> Line:
        """The line of the user's parameters."""
        first, slope = jnp.where(self.swapped, params[::-1], params)
        return Line(first * self.intercept + slope * self.centre, slope)

    @property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The two groups of every pair."""
        first, second = np.triu_indices(max(len(self.rows.y), 2), 1)
        return first.astype(np.int32), np.minimum(second, len(self.rows.y) - 1).astype(np.int32)

    @property
    def reach(self) -> Array:
        """The largest |z - centre|."""
        return jnp.max(jnp.abs(self.rows.shift))

    @property
    def mixed(self) -> Array:
        """The groups that have both successes and failures."""
        return (self.rows.y > 0) & (self.rows.y < self.rows.n) & (self.rows.weight > 0)

    @property
    def has_pair(self) -> Array:
        """Whether two mixed groups differ in z."""
        lowest = jnp.min(jnp.where(self.mixed, self.rows.z, jnp.inf))
        return jnp.max(jnp.where(self.mixed, self.rows.z, -jnp.inf)) > lowest

    @property
    def shares(self) -> Array:
        """y / n, with a harmless value for a group that is not mixed."""
        return jnp.where(self.mixed, self.rows.y / self.rows.n, 0.5)

    def observed(self) -> Array:
        """The linear predictor that fits each group exactly."""
        return self.link.inverse(self.shares)

    def stepped(self, line: Line) -> Array:
        """Each group's predictor after one GSC step on a pair: F^-1(y / (y + n (1 - p)))."""
        log_q = self.link.logs(self.rows.eta(line))[1]
        if self.model.predictors.is_logit:
            return log(self.shares) - log_q
        # From far above, a step that would round to p = 1 comes down a little further.
        rest = jnp.maximum(jnp.exp(log_q), 4 * epsilon(log_q))
        return self.link.inverse(self.shares / (self.shares + rest))

    def through(self, eta: Array, first: ArrayLike, second: ArrayLike) -> Line:
        """The lines through two groups' predictors. NaN where a pair has to be skipped."""
        eta = eta - self.rows.offset
        # A skipped group's huge value marks its pairs, and does not spread as a NaN would.
        eta = jnp.where(self.mixed & (jnp.abs(eta) < SKIPPED), eta, SKIPPED)
        left, right = _take(eta, first), _take(eta, second)
        rise = jnp.where((left == SKIPPED) | (right == SKIPPED), jnp.nan, right - left)
        return join(self.take(first).rows, self.take(second).rows, left, rise)

    def total(self, term: Callable[[Group], Any]) -> PyTree:
        """The weighted sum of a term over the groups. One group at a time keeps memory at N^2."""

        def add(sums: PyTree, group: Group) -> tuple[Any, None]:
            def weighted(total: Array, value: Array) -> Array:
                return total + group.weight * jnp.where(group.weight > 0, value, 0.0)

            return jax.tree.map(weighted, sums, term(group)), None

        shapes = jax.eval_shape(term, self.take(0).rows)
        # Unrolled in full, the sums would fuse into an argmin, which uses no vector instructions.
        unroll = min(max(len(self.rows.y) // 2, 1), 4)
        zeros = varying(jax.tree.map(jnp.zeros_like, shapes))
        return jax.lax.scan(add, zeros, self.rows, unroll=unroll)[0]

    def kernel(self, line: Line) -> Array:
        """The log-likelihood without its constant."""

        def term(group: Group) -> Array:
            log_p, log_q = self.link.logs(group.eta(line))
            return group.y * log_p + (group.n - group.y) * log_q

        return self.total(term)

    def saturated_kernel(self) -> Array:
        """The same, where every group has its own proportion."""
        return self.total(lambda g: sum(k * safe_log(k / g.n) for k in (g.y, g.n - g.y)))

    def criterion(self, name: str, line: Line) -> Array:
        """How badly each line fits all the groups."""

        def term(group: Group) -> Array:
            eta = group.eta(line)
            if name in ("deviance", "pearson"):
                row = Data(group.y, trials=group.n)
                return jnp.vectorize(lambda eta: getattr(categories, name)(self.model, row, eta))(
                    eta
                )
            p = sigmoid(eta) if self.model.predictors.is_logit else self.link.cdf(eta)
            return residual_term(name, group, group.y - group.n * p)

        return self.total(term)

    def best_pair(self, scores: Array) -> tuple[Array, Array]:
        """The groups of the pair with the least score. If all are NaN, a pair to skip."""
        scores = jax.lax.stop_gradient(jnp.where(jnp.isnan(scores), jnp.inf, scores))
        best = jnp.argmin(scores)
        first, second = (jnp.asarray(groups)[best] for groups in self.pairs)
        return first, second
