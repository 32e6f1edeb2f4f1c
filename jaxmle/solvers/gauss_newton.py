"""Methods for nonlinear least squares."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.likelihood.model import Model
from jaxmle.numerics.linalg import apply, diagonal, invert_upper, matmul, orthogonalise
from jaxmle.solvers.ascent import FullStep
from jaxmle.solvers.least_squares import LeastSquares
from jaxmle.solvers.objective import Point
from jaxmle.solvers.problem import Problem


class _Linearising(FullStep):
    curvature = "expected"
    max_steps = 2000
    needs = "Nonlinear"

    def suits(self, model: Model) -> bool:
        return model.combination.has_variance


@dataclass(frozen=True)
class GaussNewton(_Linearising):
    """Regress the residuals on the Jacobian, and halve a step that does not lower their squares.

    `safeguard=False` takes every full step, as in a textbook.
    """

    safeguard: bool = True


class _Damping(NamedTuple):
    strength: Array
    growth: Array
    scale: Array
    bent: Array


@dataclass(frozen=True)
class LevenbergMarquardt(_Linearising):
    """Gauss-Newton steps, damped towards the gradient for as long as they fail.

    Each step follows the curve of the model to second order, and counts as failed if that curve
    is sharp. This is the geodesic acceleration of Transtrum and Sethna (2012), which keeps a
    parameter from running off to where it has no effect.
    """

    sufficient_gain = 1e-4

    def init(self, problem: Problem, x: Array) -> _Damping:
        one = jnp.ones((), x.dtype)
        return _Damping(one * 10, one * 2, jnp.zeros_like(x), jnp.array(False))

    def shorten(self, length: Array) -> Array:
        return length

    def propose(
        self, problem: Problem, point: Point, memory: _Damping, accepted: Array
    ) -> tuple[Array, _Damping]:
        root, moving = point.root, diagonal(point.root) != 0
        upper = invert_upper(root + jnp.diag(jnp.where(moving, 0.0, jnp.ones_like(point.x))))
        # The columns' lengths, remembered so that a parameter that loses its effect stays damped.
        unit = jnp.exp(-point.value / problem.likelihood.observations())
        lengths = jnp.where(moving, jnp.linalg.norm(upper, axis=0), 0.0) * unit
        scale = jnp.maximum(lengths, memory.scale * jnp.where(accepted, 0.7, 1.0))
        succeeded = accepted & ~memory.bent
        strength = jnp.where(succeeded, memory.strength / 5, memory.strength * memory.growth)
        strength = jnp.maximum(strength, jnp.finfo(strength.dtype).eps ** 2)
        growth = jnp.where(accepted, 2.0, memory.growth * 2)

        # Minimise |u - target|^2 + strength |scale * (root @ u)|^2.
        penalty = (jnp.sqrt(strength) * scale / unit)[:, None] * root
        columns = jnp.concatenate([jnp.eye(len(root), dtype=root.dtype), penalty]).T
        shrink = invert_upper(orthogonalise(columns, columns[0], jnp.ones_like(moving), 0.0)[0])

        def damped(whitened: Array) -> Array:
            return apply(root, apply(shrink, apply(shrink.T, whitened)))

        velocity = damped(apply(upper, point.step))
        acceleration = jnp.zeros_like(velocity)
        if isinstance(problem, LeastSquares):
            acceleration = -damped(apply(root.T, _bending(problem, point.x, velocity))) / unit**2
        ratio = jnp.linalg.norm(scale * acceleration) / jnp.linalg.norm(scale * velocity)
        length = jnp.where(ratio > 0.75, 0.75 / ratio, 1.0)
        step = length * velocity + jnp.where(jnp.isfinite(ratio), length**2 * acceleration / 2, 0.0)
        step = jnp.where(moving, step, point.step / (1 + strength))  # towards a bound
        return step, _Damping(strength, growth, scale, ratio > 0.75)


def _bending(problem: LeastSquares, x: Array, direction: Array) -> Array:
    """J' times the residuals' second derivative along a direction."""

    def slope(x: Array) -> Array:
        return jax.jvp(problem.residuals, (x,), (direction,))[1]

    second = jax.jvp(slope, (x,), (direction,))[1]
    return jax.grad(lambda x: matmul(problem.residuals(x), second))(x)
