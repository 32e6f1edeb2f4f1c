"""A smooth function to maximise within bounds, and what Newton's method sees at a point."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.likelihood.derivatives import Expansion, Kind
from jaxmle.likelihood.predictors import Bounds
from jaxmle.numerics import tolerances
from jaxmle.numerics.linalg import (
    LAPACK_SIZE,
    UNROLLED_SIZE,
    apply,
    diagonal,
    positive_inverse,
    restrict,
    shifted_solve,
)
from jaxmle.numerics.tolerances import epsilon
from jaxmle.tracing.modes import PyTree

TOWARDS_OPEN_BOUND = 0.75
"""The share of the way to go to a bound that cannot be reached."""


class Point(NamedTuple):
    """An objective examined at x.

    Attributes:
        step: The Newton step, with any coordinate that is near a bound sent to it.
        decrement: gradient @ step, the squared distance to the optimum in standard errors.
        noise: The decrement that rounding alone would cause.
        root: `root @ root.T` is the inverse curvature; its rows are zero where x is held.
        curvatures: The size of the curvature in each coordinate, if that can grow without limit.
        pivots: The relative pivots of the curvature. One is negative if that is indefinite.
        expansion: The likelihood's own, if the problem `keeps_expansion`.
        modes: With that, any random effects' modes, from which the next point's are sought.
    """

    x: Array
    value: Array
    gradient: Array
    step: Array
    decrement: Array
    noise: Array
    root: Array
    pivots: Array
    curvatures: Array | None = None
    expansion: Expansion | None = None
    modes: PyTree = None

    @property
    def pivot(self) -> Array:
        """The least pivot."""
        if len(self.x) > UNROLLED_SIZE:
            return jnp.min(self.pivots)
        return functools.reduce(jnp.minimum, self.pivots)

    @property
    def variance(self) -> Array:
        """The diagonal of the inverse curvature."""
        return apply(self.root**2, jnp.ones_like(self.x))


@dataclass(frozen=True, eq=False, kw_only=True)
class Objective:
    """A function of a vector. `fixed` marks coordinates that never move."""

    bounds: Bounds | None = None
    fixed: Array | None = None
    unit: Any = 1.0
    """Scales the tolerances, where all the weights are tiny."""

    @property
    def may_diverge(self) -> bool:
        """Whether the function may grow without limit, as a density can."""
        return False

    @property
    def may_have_ridge(self) -> bool:
        """Whether the maxima may form a curve, along which rounding can fake a curvature."""
        return False

    def is_degenerate(self, point: Point) -> Array | bool:
        """Whether the point is all but on an edge of the parameters' range that is not a bound."""
        return False

    def expand(self, x: Array, kind: Kind) -> Expansion:
        """The function to second order."""
        raise NotImplementedError

    def rounding(self, x: Array) -> Array:
        """How finely the function can tell x apart."""
        return 2 * epsilon(x) * x

    def limited(self, point: Point, step: Array) -> Array:
        """As much of a step as is safe to try."""
        return step

    def clip(self, x: Array) -> Array:
        """The nearest point within the bounds."""
        return x if self.bounds is None else jnp.clip(x, *self.bounds[:2])

    def movable(self, x: Array) -> Array:
        """The coordinates that are not fixed."""
        return jnp.ones(x.shape, bool) if self.fixed is None else ~self.fixed

    def on_bound(self, x: Array) -> Array:
        """The movable coordinates that lie on a bound."""
        if self.bounds is None:
            return jnp.zeros(x.shape, bool)
        return self.movable(x) & ((x <= self.bounds[0]) | (x >= self.bounds[1]))

    def interior(self, x: Array) -> Array:
        """The coordinates that are neither fixed nor on a bound."""
        return self.movable(x) if self.bounds is None else self.movable(x) & ~self.on_bound(x)

    def blank_point(self, x: Array) -> Point:
        """Zeros in the shape of what `examine_after` gives."""
        zero, vector = jnp.zeros((), x.dtype), jnp.zeros_like(x)
        curvatures, root = vector if self.may_diverge else None, jnp.outer(vector, vector)
        return Point(x, zero, vector, vector, zero, zero, root, vector, curvatures)

    def examine_after(self, last: Point, x: Array, kind: Kind) -> Point:
        """The next point of a climb."""
        return self.examine(x, kind)

    def examine(self, x: Array, kind: Kind, free: Array | None = None) -> Point:
        """Take stock at x, moving only the `free` coordinates if those are given."""
        value, gradient, curvature = self.expand(x, kind)
        scale, push = jnp.abs(diagonal(curvature)), jnp.zeros_like(x)
        curvatures, leaving = scale if self.may_diverge else None, 0.0
        if self.bounds is None and self.fixed is None:
            root, pivots = positive_inverse(curvature)
        else:
            if free is None:
                free, push, leaving = self.active_set(x, gradient, diagonal(curvature))
            root, pivots = positive_inverse(restrict(curvature, free))
            root, scale = jnp.where(free[:, None], root, 0.0), jnp.where(free, scale, 0.0)
        noise = jnp.sum(scale * self.rounding(x) ** 2)
        # A held coordinate may have an infinite gradient.
        gradient = jnp.where((diagonal(root) == 0) & ~jnp.isfinite(gradient), 0.0, gradient)
        whitened = apply(root.T, gradient)
        decrement = jnp.sum(whitened**2 + gradient * push + leaving)
        step = apply(root, whitened)
        if len(x) >= LAPACK_SIZE:
            # Among many coordinates some pivot is always near 0, and its step would rule the rest.
            moving, indefinite = diagonal(root) != 0, jnp.min(pivots) < -1e-2
            step = shifted_solve(
                restrict(curvature, moving), jnp.where(moving, gradient, 0.0), indefinite, step
            )
        return Point(x, value, gradient, step + push, decrement, noise, root, pivots, curvatures)

    def active_set(self, x: Array, gradient: Array, curvature: Array) -> tuple[Array, Array, Any]:
        """The free coordinates, the steps of the others, and 1 for each that leaves a saddle.

        A coordinate is held if its own Newton step would carry it to a bound, and is sent there.
        This is the projected Newton method of Bertsekas (1982). The margin of a half lets scoring
        reach a bound at which the expected information grows without limit. On a bound with no
        slope, the `curvature` of the coordinate decides whether it stays.
        """
        if self.bounds is None:
            return self.movable(x), jnp.zeros_like(x), 0.0
        lower, upper, is_open = self.bounds
        scale, gap = jnp.abs(curvature), jnp.where(gradient > 0, upper, lower) - x
        is_still = (gradient**2 < tolerances.VANISHED_DECREMENT(x) * scale) & (scale < jnp.inf)
        level = self.on_bound(x) & is_still
        reached = (gap == 0) | (scale * jnp.abs(gap) < 1.5 * jnp.abs(gradient))
        held, saddle = self.movable(x) & (reached | level), level & (curvature < 0)
        share = jnp.asarray(np.where(is_open, TOWARDS_OPEN_BOUND, 1 + 4 * epsilon(x)), x.dtype)
        inwards = jnp.where(x <= lower, 1.0, -1.0) * jax.lax.rsqrt(jnp.where(saddle, scale, 1.0))
        push = jnp.where(saddle, inwards, jnp.where(held & ~level, gap * share, 0.0))
        return self.movable(x) & ~held, push, saddle.astype(x.dtype)


@dataclass(frozen=True, eq=False, kw_only=True)
class Surrogate(Objective):
    """An objective given by its expansion."""

    expansion: Callable[[Array], Expansion]

    def expand(self, x: Array, kind: Kind) -> Expansion:
        return self.expansion(x)
