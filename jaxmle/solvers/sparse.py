"""The proximal Newton step for the lasso (Lee, Sun and Saunders 2014).

The step goes to the exact maximum of the local quadratic less the penalty, which an active-set
search finds (Osborne, Presnell and Turlach 2000). The usual driver shortens it and decides when to
stop. Near the estimate it is Newton's step in the coefficients that are not 0.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.likelihood.derivatives import Expansion, Kind
from jaxmle.numerics import tolerances
from jaxmle.numerics.linalg import diagonal, matmul, restrict
from jaxmle.numerics.loop import code
from jaxmle.solvers.objective import Point
from jaxmle.solvers.problem import Problem
from jaxmle.tracing.batching import select, varying


@dataclass(frozen=True, eq=False, kw_only=True)
class Sparse(Problem):
    """The log-likelihood less sum(absolute |x| + squared x^2 / 2). It has no constraint.

    Attributes:
        is_slope: The coefficients that are not intercepts.
    """

    absolute: Array
    squared: Array
    is_slope: Array

    @property
    def may_have_ridge(self) -> bool:
        return False

    def scaled(self, factor: Array) -> Self:
        """The same problem at a multiple of the strength."""
        penalty = cast(Callable[[Array], Array], self.penalty)
        return replace(
            self,
            absolute=factor * self.absolute,
            squared=factor * self.squared,
            penalty=lambda x: factor * penalty(x),
        )

    def default_start(self, levels: dict[str, Any] | None = None) -> Array:
        return jnp.where(self.is_slope, 0.0, super().default_start(levels))

    def estimated(self, x: Array) -> Array:
        return self.movable(x) & ((x != 0) | (self.absolute == 0))

    def interior(self, x: Array) -> Array:
        return self.estimated(x) & ~self.on_bound(x)

    def penalty_curvature(self, x: Array) -> Array:
        return jnp.diag(self.squared)

    def expand(self, x: Array, kind: Kind) -> Expansion:
        """The value has the whole penalty, and the derivatives only its smooth part."""
        value, gradient, curvature = self.likelihood.expand(x, kind)
        return Expansion(
            self.complete_value(value, x),
            gradient - self.squared * x,
            curvature + jnp.diag(self.squared),
        )

    def examine(self, x: Array, kind: Kind, free: Array | None = None) -> Point:
        if free is not None:
            return super().examine(x, kind, free)
        value, gradient, curvature = self.expand(x, kind)
        scale = jnp.abs(diagonal(curvature))
        free, push, leaving = self.active_set(x, gradient, diagonal(curvature))
        gradient = jnp.where(free | jnp.isfinite(gradient), gradient, 0.0)
        found = _proximal_point(x, gradient, restrict(curvature, free), self.absolute, free)
        step = found.target - x
        # What is left of the gradient after the penalty's pull, which is 0 at the estimate.
        net = jnp.where(
            free, matmul(restrict(curvature, free), step) + found.shift * scale * step, gradient
        )
        decrement = jnp.abs(jnp.sum(net * (step + push))) + jnp.sum(leaving)
        root = jnp.diag(jnp.where(found.active, jax.lax.rsqrt(scale * found.pivots), 0.0))
        noise = jnp.sum(jnp.where(found.active, scale, 0.0) * self.rounding(x) ** 2)
        pivots = jnp.where(found.shift > tolerances.RIDGE_PIVOT(x), -found.pivots, found.pivots)
        curvatures = scale if self.may_diverge else None
        return Point(x, value, net, step + push, decrement, noise, root, pivots, curvatures)


class _Search(NamedTuple):
    """`shift` is the share by which the curvature's diagonal is raised, to make it definite."""

    target: Array
    active: Array
    signs: Array
    shift: Array
    pivots: Array
    iterations: Array
    is_done: Array


def _proximal_point(
    x: Array, gradient: Array, curvature: Array, absolute: Array, free: Array
) -> _Search:
    """Solve with the active coefficients' signs fixed. Drop one that would cross 0, or else add the
    one whose slope most exceeds its penalty, until there is neither."""
    scale = jnp.abs(diagonal(curvature))
    scale, places = jnp.where(scale > 0, scale, 1.0), jnp.arange(len(x))

    def iteration(state: _Search) -> _Search:
        target, active, signs, shift = state[:4]
        matrix = curvature + jnp.diag(shift * scale)
        lower = jnp.linalg.cholesky(restrict(matrix, active), symmetrize_input=False)
        residual = jnp.where(active, gradient - matmul(matrix, target - x) - absolute * signs, 0.0)
        move = jax.scipy.linalg.cho_solve((lower, True), residual)
        crosses = active & (absolute > 0) & (signs * (target + move) < 0)
        shares = jnp.where(crosses, -target / move, 1.0)
        dropped = crosses & (shares <= jnp.min(shares))
        target = jnp.where(dropped, 0.0, target + jnp.min(shares) * move)

        slopes = gradient - matmul(matrix, target - x)
        excess = jnp.abs(slopes) - absolute * (1 + tolerances.SUM_ROUNDING(x))
        excess = jnp.where(free & ~active & ~jnp.any(crosses), excess * jax.lax.rsqrt(scale), 0.0)
        added = (places == jnp.argmax(excess)) & (excess > 0)
        moved = _Search(
            target,
            active & ~dropped | added,
            jnp.where(added, jnp.sign(slopes), signs),
            shift,
            jnp.where(active, diagonal(lower) ** 2 / scale, 1.0),
            state.iterations + 1,
            ~jnp.any(crosses | added),
        )
        raised = first._replace(
            shift=jnp.maximum(4 * shift, jnp.where(shift > least, 1e-3, 100 * least)),
            iterations=state.iterations + 1,
            is_done=shift > 1e6,
        )
        return varying(select(jnp.all(jnp.isfinite(move)), moved, raised))

    least = tolerances.POOR_PIVOT(x) / 100
    active, shift = free & ((x != 0) | (absolute == 0)), jnp.asarray(least, x.dtype)
    first = _Search(x, active, jnp.sign(x), shift, jnp.ones_like(x), code(0), jnp.array(False))
    return jax.lax.while_loop(
        lambda state: ~state.is_done & (state.iterations < 10 * len(x) + 50),
        iteration,
        varying(first),
    )
