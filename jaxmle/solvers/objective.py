"""A smooth function to maximise within bounds, and what Newton's method sees at a point."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmle.models.derivatives import Expansion, Kind
from jaxmle.numerics.linalg import (
    UNROLLED_SIZE,
    apply,
    diagonal,
    epsilon,
    positive_inverse,
    restrict,
)


class Point(NamedTuple):
    """An objective examined at x.

    Attributes:
        step: The Newton step, with any coordinate that is near a bound sent to it.
        decrement: gradient @ step, the squared distance to the optimum in standard errors.
        noise: The decrement that rounding alone would cause.
        root: `root @ root.T` is the inverse curvature; its rows are zero where x is held.
        pivots: The relative pivots of the curvature. One is negative if that is indefinite.
    """

    x: Array
    value: Array
    gradient: Array
    step: Array
    decrement: Array
    noise: Array
    root: Array
    pivots: Array

    @property
    def pivot(self) -> Array:
        """The least pivot."""
        return (
            functools.reduce(jnp.minimum, self.pivots)
            if len(self.x) <= UNROLLED_SIZE
            else jnp.min(self.pivots)
        )

    @property
    def variance(self) -> Array:
        """The diagonal of the inverse curvature."""
        return apply(self.root**2, jnp.ones_like(self.x))


@dataclass(frozen=True, eq=False, kw_only=True)
class Objective:
    """A function of a vector. `fixed` marks coordinates that never move."""

    bounds: tuple[Array, Array] | None = None
    fixed: Array | None = None
    unit: Any = 1.0
    """Scales the tolerances, where all the weights are tiny."""

    def expand(self, x: Array, kind: Kind) -> Expansion:
        """The function to second order."""
        raise NotImplementedError

    def rounding(self, x: Array) -> Array:
        """How finely the function can tell x apart."""
        return 2 * epsilon(x) * x

    def clip(self, x: Array) -> Array:
        """The nearest point within the bounds."""
        return x if self.bounds is None else jnp.clip(x, *self.bounds)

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
        return self.movable(x) & ~self.on_bound(x)

    def examine(self, x: Array, kind: Kind, free: Array | None = None) -> Point:
        """Take stock at x, moving only the `free` coordinates if those are given."""
        value, gradient, curvature = self.expand(x, kind)
        scale, push = jnp.abs(diagonal(curvature)), jnp.zeros_like(x)
        if self.bounds is None and self.fixed is None:
            root, pivots = positive_inverse(curvature)
        else:
            if free is None:
                free, push = self._face(x, gradient, scale)
            root, pivots = positive_inverse(restrict(curvature, free))
            root, scale = jnp.where(free[:, None], root, 0.0), jnp.where(free, scale, 0.0)
        noise = jnp.sum(scale * self.rounding(x) ** 2)
        # A held coordinate may have an infinite gradient.
        gradient = jnp.where((diagonal(root) == 0) & ~jnp.isfinite(gradient), 0.0, gradient)
        whitened = apply(root.T, gradient)
        step, decrement = apply(root, whitened) + push, jnp.sum(whitened**2 + gradient * push)
        return Point(x, value, gradient, step, decrement, noise, root, pivots)

    def _face(self, x: Array, gradient: Array, scale: Array) -> tuple[Array, Array]:
        """Hold each coordinate that its own Newton step would carry to a bound, and send it there.

        This is the projected Newton method of Bertsekas (1982). The margin of a half lets
        scoring reach a bound at which the expected information grows without limit.
        """
        if self.bounds is None:
            return self.movable(x), jnp.zeros_like(x)
        gap = jnp.where(gradient > 0, self.bounds[1], self.bounds[0]) - x
        reached = (gap == 0) | (scale * jnp.abs(gap) < 1.5 * jnp.abs(gradient))
        held = self.movable(x) & reached
        return self.movable(x) & ~held, jnp.where(held, gap * (1 + 4 * epsilon(x)), 0.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Surrogate(Objective):
    """An objective given by its expansion."""

    expansion: Callable[[Array], Expansion]

    def expand(self, x: Array, kind: Kind) -> Expansion:
        return self.expansion(x)
