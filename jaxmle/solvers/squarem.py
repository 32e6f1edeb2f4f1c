"""Squared extrapolation of an MM method (Varadhan and Roland 2008)."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.likelihood.model import Model
from jaxmle.numerics.tolerances import epsilon
from jaxmle.solvers.mm import Minoriser
from jaxmle.solvers.objective import Point
from jaxmle.solvers.problem import Problem
from jaxmle.tracing.modes import PyTree


@dataclass(frozen=True)
class Squarem(Minoriser):
    """Accelerate `GSC`, `QLB` or `MM`. Each step evaluates that method's map three times.

    Two evaluations set the direction and the length of a jump, and the third steadies it. A jump
    that does worse than the two plain steps is dropped, so the likelihood never falls.
    """

    method: Minoriser

    def __post_init__(self) -> None:
        if not isinstance(self.method, Minoriser) or isinstance(self.method, Squarem):
            raise ValueError(f"Squarem accelerates GSC(), QLB() or MM(), not {self.method!r}")

    @property
    def pads(self) -> bool:
        return self.method.pads

    def suits(self, model: Model) -> bool:
        return self.method.suits(model)

    def requirement(self) -> str:
        return self.method.requirement()

    def init(self, problem: Problem, x: Array) -> tuple[Any, Array]:
        """The inner method's memory, and the longest jump to try."""
        return self.method.init(problem, x), jnp.asarray(16, x.dtype)

    def propose(
        self, problem: Problem, point: Point, memory: tuple[PyTree, ...], accepted: Array
    ) -> tuple[Array, tuple[PyTree, Array]]:
        inner, longest = memory
        origin = point.x

        def evaluate(
            carry: tuple[Array, Array], jump: Array
        ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            first, second = carry
            change, bend = first - origin, second - 2 * first + origin
            length = jnp.sqrt(jnp.sum(change**2) / jnp.sum(bend**2))
            length = jnp.where(length > 1, jnp.minimum(length, longest), 1.0)
            far = problem.clip(origin + 2 * length * change + length**2 * bend)
            image = self.method.update(problem, jnp.where(jump, far, second), inner)
            return (second, image), (problem.value(image), length)

        # A scan, so that the map is compiled once.
        jumps = jnp.array([False, False, True])
        (plain, jumped), (values, lengths) = jax.lax.scan(evaluate, (origin, origin), jumps)
        better = values[2] >= values[1] - 8 * epsilon(origin) * jnp.abs(values[1])
        longest = jnp.where(
            better, jnp.maximum(longest, 4 * lengths[2]), jnp.maximum(lengths[2] / 4, 2)
        )
        return jnp.where(better, jumped, plain) - origin, (inner, longest)
