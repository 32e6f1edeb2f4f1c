"""Integrate a random intercept out by adaptive Gauss-Hermite quadrature (Liu and Pierce 1994).

A group's intercept is the sd times u, which is standard normal. Let h(u) be the log of the joint
density of u and the group's rows, m its mode, and s = (-h''(m))^(-1/2). With nodes z and weights w,

    the integral of exp(h) is nearly  s * sum(w * exp(h(m + s z) + z^2 / 2)).

One node gives Laplace's approximation. The modes are found with no derivatives, and then get theirs
from the implicit function theorem. Autodiff does the rest.
"""

import copy
import dataclasses
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import hermite_e

from jaxmle.likelihood.model import Model, nodes_of
from jaxmle.mixed.integrated import Integrated, elementwise_derivatives
from jaxmle.mixed.random_intercept import MOST_NODES
from jaxmle.numerics import tolerances
from jaxmle.numerics.implicit import implicit_root, undifferentiated
from jaxmle.numerics.loop import code
from jaxmle.numerics.vectorised import log
from jaxmle.tracing.batching import any_in_batch, materialised, select, varying

MOST_CHECKING_NODES = 300  # beyond this the weights underflow
MOST_ITERATIONS = 100
MOST_AT_ONCE = 2**22
MOST_PARTS = 8

LogJoint = Callable[[Array], Array]
"""From each group's u to its h(u)."""


@dataclass(frozen=True, eq=False)
class Quadrature(Integrated):
    """The likelihood of a lone random intercept. The last parameter is its sd."""

    @property
    def _working_size(self) -> int:
        return len(self.numbers[0]) * nodes_of(self.model)

    def _shifts(self, flat: Array, u: Array) -> Array:
        return (flat[-1] * u)[self.numbers[0]]

    def _log_joint(self, values: Array, u: Array) -> Array:
        """Each group's h(u), from its rows' kernels there."""
        # A loop that fuses with the sum by group is not vectorised.
        return self._by_group(materialised(values)) - u**2 / 2

    def _modes(self, flat: Array) -> Array:
        zeros = jnp.zeros(self.model.random[0].groups, flat.dtype)

        def log_joint(u: Array) -> Array:
            return self._log_joint(self._shifted(flat)(self._shifts(flat, u)), u)

        return undifferentiated(lambda: conditional_modes(log_joint, zeros))

    def _normal_approximation(self, flat: Array, modes: Array) -> tuple[Array, Array]:
        """m and s, as differentiable functions of the parameters."""
        derivatives = self._near(elementwise_derivatives, flat, self._shifts(flat, modes))

        def gradient(u: Array) -> Array:
            return flat[-1] * self._by_group(derivatives(flat, self._shifts(flat, u))[1]) - u

        def variance(u: Array) -> Array:
            curvature = self._by_group(derivatives(flat, self._shifts(flat, u))[2])
            return 1 / jnp.maximum(1 + flat[-1] ** 2 * curvature, 1e-2)

        modes = implicit_root(gradient, variance, modes)
        return modes, jnp.sqrt(variance(modes))

    def _log_integrals(self, flat: Array, modes: Array) -> Array:
        (mode, spread), count = self._normal_approximation(flat, modes), nodes_of(self.model)
        roots, weights = hermite_e.hermegauss(count)
        log_weights = np.log(weights) + roots**2 / 2 - math.log(2 * math.pi) / 2

        # JAX loses a user's derivative rules in a loop that it differentiates twice, so there is
        # none. A large job takes the nodes in a few parts, to bound its memory.
        @jax.vmap
        def at_nodes(root: Array) -> Array:
            u = mode + spread * root
            shifts = self._shifts(flat, u)
            return self._log_joint(self._near(operator.call, flat, shifts)(flat, shifts), u)

        parts = min(1 + len(self.numbers[0]) * count // MOST_AT_ONCE, MOST_PARTS, count)
        at_nodes = jax.checkpoint(at_nodes) if parts > 1 else at_nodes
        values = jnp.vstack(
            [at_nodes(jnp.asarray(own, flat.dtype)) for own in np.array_split(roots, parts)]
        )
        values += jnp.asarray(log_weights, flat.dtype)[:, None]
        top = jax.lax.stop_gradient(values[count // 2])  # the mode's is near the largest
        return top + log(jnp.exp(values - top[None]).sum(0) * spread)


def conditional_modes(log_joint: LogJoint, start: Array) -> Array:
    """Each group's mode, by Newton steps that are halved if h falls."""

    def iteration(state: tuple[Array, ...]) -> tuple[Array, ...]:
        u, best, step, distance, count = state
        value, gradient, curvature = elementwise_derivatives(log_joint, u + step)
        # So near the mode, rounding may hide the gain.
        accepted = ((value >= best) | (distance < 1e-3)) & jnp.isfinite(
            value + gradient + curvature
        )
        curvature = jnp.maximum(jnp.abs(curvature), 0.1)
        moved = u + step, value, gradient / curvature, jnp.abs(gradient) * jax.lax.rsqrt(curvature)
        return varying((*select(accepted, moved, (u, best, step / 2, distance / 2)), count + 1))

    def is_unfinished(state: tuple[Array, ...]) -> Array:
        return any_in_batch(
            (state[3] > tolerances.MODE_DISTANCE(start)) & (state[4] < MOST_ITERATIONS)
        )

    zeros = jnp.zeros_like(start)
    state = varying((start, zeros - jnp.inf, zeros, zeros + 1, code(0)))
    u, _, step, _, _ = jax.lax.while_loop(is_unfinished, iteration, state)
    return u + step


def is_adaptive(model: Model) -> bool:
    """Whether the number of nodes is left to us."""
    return any(term.is_adaptive for term in model.random)


def with_nodes(model: Model, nodes: int, may_add: bool = True) -> Model:
    """The model with this many nodes, to which an adaptive one `may_add`."""
    spec = copy.copy(model.spec)
    vars(spec)["nodes"] = nodes
    random = tuple(
        dataclasses.replace(term, nodes=nodes, is_adaptive=term.is_adaptive and may_add)
        for term in model.random
    )
    return dataclasses.replace(model, random=random, spec=spec)


def with_enough_nodes(model: Model, agree: Callable[[Model, Model], bool]) -> tuple[Model, bool]:
    """Double the nodes until the model and a finer one `agree`. Also returns whether they did."""
    while is_adaptive(model):
        finer = with_nodes(model, min(2 * nodes_of(model), MOST_CHECKING_NODES))
        if agree(model, finer):
            break
        if nodes_of(finer) > MOST_NODES:
            return model, False
        model = finer
    return model, True
