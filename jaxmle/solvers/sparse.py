"""The proximal Newton step for the lasso (Lee, Sun and Saunders 2014).

The step goes to the exact maximum of the local quadratic less the penalty, which an active-set
search finds (Osborne, Presnell and Turlach 2000). The usual driver shortens it and decides when to
stop. Near the estimate it is Newton's step in the coefficients that are not 0.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.likelihood.derivatives import Expansion, Kind
from jaxmle.likelihood.structure import precision_ratio
from jaxmle.numerics import tolerances
from jaxmle.numerics.linalg import apply, congruent, diagonal, matmul, restrict
from jaxmle.numerics.loop import code, is_usable
from jaxmle.numerics.tolerances import epsilon
from jaxmle.solvers.objective import Point
from jaxmle.solvers.problem import Problem
from jaxmle.solvers.solution import Solution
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
        return replace(self, absolute=factor * self.absolute, squared=factor * self.squared)

    def pull(self, x: Array, strengths: Array) -> Array:
        """The penalty's strengths, in the units of the score at x."""
        return strengths

    def default_start(self, levels: dict[str, Any] | None = None) -> Array:
        return jnp.where(self.is_slope, 0.0, super().default_start(levels))

    def estimated(self, x: Array) -> Array:
        return Problem.movable(self, x) & ((x != 0) | (self.absolute == 0))

    def _penalty_at(self, x: Array) -> Array:
        return self.pull(x, jnp.sum(self.absolute * jnp.abs(x) + self.squared * x**2 / 2))

    def value(self, x: Array) -> Array:
        return self._within_bounds(
            self.likelihood.kernel(self.lift(x)) - self._penalty_at(x), self.lift(x)
        )

    def stationarity(self, x: Array) -> Array:
        """The penalty pulls on the coefficients, and not on the scale."""
        score = jax.grad(lambda x: self.likelihood.kernel(self.lift(x)))(x)
        return score - self.pull(x, self.absolute * jnp.sign(x) + self.squared * x)

    def interior(self, x: Array) -> Array:
        return self.estimated(x) if self.bounds is None else self.estimated(x) & ~self.on_bound(x)

    def penalty_curvature(self, x: Array) -> Array:
        return jnp.diag(self.pull(x, self.squared))

    def _smooth_expansion(self, x: Array, kind: Kind) -> Expansion:
        return self.likelihood.expand(x, kind)

    def expand(self, x: Array, kind: Kind) -> Expansion:
        """The value has the whole penalty, and the derivatives only its smooth part."""
        value, gradient, curvature = self._smooth_expansion(x, kind)
        squared = self.pull(x, self.squared)
        return Expansion(
            self._within_bounds(value - self._penalty_at(x), self.lift(x)),
            gradient - squared * x,
            curvature + jnp.diag(squared),
        )

    def examine(self, x: Array, kind: Kind, free: Array | None = None) -> Point:
        if free is not None:
            return super().examine(x, kind, free)
        value, gradient, curvature = self.expand(x, kind)
        scale = jnp.abs(diagonal(curvature))
        free, push, leaving = self.active_set(x, gradient, diagonal(curvature))
        gradient = jnp.where(free | jnp.isfinite(gradient), gradient, 0.0)
        absolute = self.pull(x, self.absolute)
        found = _proximal_point(x, gradient, restrict(curvature, free), absolute, free)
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


@dataclass(frozen=True, eq=False, kw_only=True)
class SparseAtUnitScale(Sparse):
    """The lasso whose penalty is set against the log-likelihood at a scale of 1, as in glmnet.

    Attributes:
        holds_scale: Whether the last parameter proved to be a scale. It is then held while the
            others move, and estimated afterwards.
    """

    holds_scale: Array

    def pull(self, x: Array, strengths: Array) -> Array:
        ratio = precision_ratio(self.model, self.data, x[-1])
        return jnp.where(self.holds_scale, ratio, 1.0) * strengths

    def _is_held_scale(self, x: Array) -> Array:
        return (np.arange(len(x)) == len(x) - 1) & self.holds_scale

    def movable(self, x: Array) -> Array:
        return super().movable(x) & ~self._is_held_scale(x)

    def completed(self, found: Solution, solve: Callable[[Problem], Solution]) -> Solution:
        """With the scale that is most likely, given the coefficients."""
        scale = solve(Problem.like(self, fixed=np.arange(len(found.x)) < len(found.x) - 1))
        is_needed = self.holds_scale & is_usable(found.status)
        x, status = select(is_needed, (scale.x, scale.status), (found.x, found.status))
        return found._replace(x=x, status=status)

    def inverse_slope(self, x: Array, free: Array) -> Array:
        inverse = jnp.linalg.inv(restrict(-jax.jacfwd(self.stationarity)(x), free))
        return jnp.where(jnp.outer(free, free), inverse, 0.0)

    def _smooth_expansion(self, x: Array, kind: Kind) -> Expansion:
        expansion, is_scale = self.likelihood.expand(x, kind), self._is_held_scale(x)
        is_alike = is_scale[:, None] == is_scale[None]
        return expansion._replace(curvature=jnp.where(is_alike, expansion.curvature, 0.0))


@dataclass(frozen=True, eq=False, kw_only=True)
class SparseClasses(Sparse):
    """The lasso in which every class has coefficients, as in glmnet (Friedman et al. 2010).

    The reference class's follow the other parameters in x, and w holds the differences from them.
    """

    @property
    def _differences(self) -> np.ndarray:
        """The matrix from x to w."""
        predictors = self.model.predictors
        (others,), columns = predictors.blocks[0].shape, predictors.blocks[0].columns
        reference = np.zeros((predictors.size, columns))
        reference[: others * columns] = np.tile(np.eye(columns), (others, 1))
        return np.hstack([np.eye(predictors.size), -reference]).astype(self.absolute.dtype)

    def lift(self, x: Array) -> Array:
        block, size = self.model.predictors.blocks[0], self.model.predictors.size
        return x[:size] - jnp.pad(jnp.tile(x[size:], block.shape), (0, size - block.size))

    def project(self, w: Array) -> Array:
        """Of the x that give w, the one with the least penalty."""
        block, size = self.model.predictors.blocks[0], self.model.predictors.size
        x = jnp.pad(w, (0, block.columns))
        by_class = (
            jnp.vstack([values[size:], values[: block.size].reshape(-1, block.columns)])
            for values in (x, self.absolute, self.squared)
        )
        shifts = jnp.where(self.movable(x)[size:], jax.vmap(_least_penalised, 1)(*by_class), 0.0)
        moved = jnp.pad(jnp.tile(shifts, block.shape), (0, size - block.size))
        return self.clip(x - jnp.concatenate([moved, shifts]))

    def locate(self, params: Array) -> Array:
        return self.project(self.whitened(params))

    def linear_part(self) -> Array:
        return matmul(self.to_params, self._differences)

    def params(self, x: Array) -> Array:
        return apply(self.to_params, self.lift(x))

    def _smooth_expansion(self, x: Array, kind: Kind) -> Expansion:
        value, gradient, curvature = self.likelihood.expand(self.lift(x), kind)
        matrix = jnp.asarray(self._differences)
        return Expansion(value, matmul(gradient, matrix), congruent(matrix.T, curvature))


def _least_penalised(values: Array, absolute: Array, squared: Array) -> Array:
    """The c that minimises sum(absolute |values - c| + squared (values - c)^2 / 2)."""
    signs = jnp.where(values[None] <= values[:, None], 1.0, -1.0).astype(values.dtype)
    between = (jnp.sum(squared * values) - matmul(signs, absolute)) / jnp.sum(squared)
    candidates = jnp.concatenate([values, jnp.where(jnp.isfinite(between), between, 0.0)])
    gaps = values[None] - candidates[:, None]
    penalties = matmul(jnp.abs(gaps), absolute) + matmul(gaps**2, squared) / 2
    # A tie goes to one of the values, which makes an exact zero.
    return candidates[jnp.argmax(penalties <= jnp.min(penalties) * (1 + 100 * epsilon(values)))]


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
