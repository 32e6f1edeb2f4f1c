"""Integrate a random intercept out by adaptive Gauss-Hermite quadrature (Liu and Pierce 1994).

A group's intercept is the sd times u, which is standard normal. Let h(u) be the log of the joint
density of u and the group's rows, m its mode, and s = (-h''(m))^(-1/2). With nodes z and weights w,

    the integral of exp(h) is nearly  s * sum(w * exp(h(m + s z) + z^2 / 2)).

One node gives Laplace's approximation. The modes are found with no derivatives, and then get theirs
from the implicit function theorem. Autodiff does the rest.
"""

import copy
import dataclasses
import functools
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from numpy.polynomial import hermite_e

from jaxmle.likelihood.derivatives import Expansion, Quadratics, expand, linearised
from jaxmle.likelihood.model import Model, nodes_of
from jaxmle.likelihood.predictors import Arguments
from jaxmle.mixed.integrated import ELEMENTS_AT_ONCE, Integrated
from jaxmle.mixed.random_intercept import MOST_NODES
from jaxmle.mixed.shifts import elementwise_derivatives
from jaxmle.numerics import tolerances
from jaxmle.numerics.implicit import implicit_root, undifferentiated
from jaxmle.numerics.linalg import matmul
from jaxmle.numerics.loop import code
from jaxmle.numerics.vectorised import log
from jaxmle.spec.data import Data
from jaxmle.spec.domains import Real
from jaxmle.tracing.batching import any_in_batch, materialised, select, varying

MOST_CHECKING_NODES = 300  # beyond this the weights underflow
MOST_ITERATIONS = 100
MOST_AT_ONCE = 2**22
MOST_PARTS = 8

LogJoint = Callable[[Array], Array]
"""From each group's u to its h(u)."""


class Normals(NamedTuple):
    """Each group's m and s."""

    mode: Array
    spread: Array


@dataclass(frozen=True, eq=False)
class Quadrature(Integrated):
    """The likelihood of a lone random intercept. The last parameter is its sd."""

    @classmethod
    def has_own_variance(cls, model: Model, data: Data) -> bool:
        """An exact integral tells the two apart by their shapes, unless both are normal."""
        is_normal = model.family.has_scale and isinstance(model.predictors.domain, Real)
        return is_normal and super().has_own_variance(model, data)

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

    def _normal_approximation(self, flat: Array, modes: Array) -> Callable[[Array], Normals]:
        """m and s, as a differentiable function of parameters that equal `flat`."""
        derivatives = self._near(elementwise_derivatives, flat, self._shifts(flat, modes))

        def at(flat: Array) -> Normals:
            def gradient(u: Array) -> Array:
                return flat[-1] * self._by_group(derivatives(flat, self._shifts(flat, u))[1]) - u

            def variance(u: Array) -> Array:
                curvature = self._by_group(derivatives(flat, self._shifts(flat, u))[2])
                return 1 / jnp.maximum(1 + flat[-1] ** 2 * curvature, 1e-2)

            mode = implicit_root(gradient, variance, modes)
            return Normals(mode, jnp.sqrt(variance(mode)))

        return at

    def _nodes(self, dtype: DTypeLike) -> tuple[Array, Array]:
        """z, and the log of w exp(z^2 / 2) / sqrt(2 pi)."""
        roots, weights = hermite_e.hermegauss(nodes_of(self.model))
        log_weights = np.log(weights) + roots**2 / 2 - math.log(2 * math.pi) / 2
        return jnp.asarray(roots, dtype), jnp.asarray(log_weights, dtype)

    def _at_node(self, flat: Array, normals: Normals, root: Array) -> Array:
        """h(m + s z)."""
        u = normals.mode + normals.spread * root
        return self._log_joint(self._shifted(flat)(self._shifts(flat, u)), u)

    def _log_integrals(self, flat: Array, modes: Array) -> Array:
        normals = self._normal_approximation(flat, modes)(flat)
        roots, log_weights = self._nodes(flat.dtype)
        # JAX loses a user's derivative rules in a loop that it differentiates twice, so there is
        # none. A large job takes the nodes in a few parts, to bound its memory.
        parts = min(1 + self._working_size // MOST_AT_ONCE, MOST_PARTS, len(roots))
        at_nodes: Callable[..., Array] = jax.vmap(functools.partial(self._at_node, flat, normals))
        at_nodes = jax.checkpoint(at_nodes) if parts > 1 else at_nodes
        values = jnp.vstack([*map(at_nodes, jnp.array_split(roots, parts))])
        return _log_sum(values + log_weights[:, None]) + log(normals.spread)

    def conditional_draw(self, key: Array, flat: Array) -> tuple[Array]:
        """Each row's intercept, for one draw given the data: exactly, from a fine grid."""
        modes, (choice_key, shift_key) = self._modes(flat), jax.random.split(key)
        normals = self._normal_approximation(flat, modes)(flat)
        shifts = jax.random.uniform(shift_key, modes.shape, flat.dtype)
        # The points thin out in the tails, so that they reach any second mode.
        places = (jnp.arange(-100, 100, dtype=flat.dtype)[:, None] + shifts[None]) / 25
        logs = jax.lax.map(functools.partial(self._at_node, flat, normals), jnp.sinh(places))
        logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs + jnp.log(jnp.cosh(places)))
        chosen = jnp.take_along_axis(places, jax.random.categorical(choice_key, logs, 0)[None], 0)
        return (self._shifts(flat, normals.mode + normals.spread * jnp.sinh(chosen[0])),)

    def _expand_at(self, flat: Array, modes: Array) -> Expansion:
        """By Louis's (1982) identity, which spares the chain rule the axis of the nodes.

        Give each node its share of its group's integral. With those shares, the Hessian is the mean
        Hessian of h plus the variance of its score.
        """
        if not self._needs_only_quadratics:
            return super()._expand_at(flat, modes)
        normals_at, copies = self._normal_approximation(flat, modes), self._copies()
        roots, log_weights = self._nodes(flat.dtype)

        def placed(at: Array) -> tuple[Normals, Arguments]:
            """A row's first predictor at node z is its second argument plus z times its first."""
            normals = normals_at(at)
            centred = self._row_arguments(at, self._shifts(at, normals.mode))
            return normals, (self._shifts(at, normals.spread), *centred)

        in_turn = len(self.numbers[0]) * len(flat) > ELEMENTS_AT_ONCE
        (normals, arguments), (normal_slopes, argument_slopes) = linearised(placed, flat, in_turn)
        logs = jax.lax.map(functools.partial(self._at_node, flat, normals), roots)
        logs += log_weights[:, None]
        shares = jnp.exp(logs - _log_sum(logs)[None])

        def of_node(root: Array, share: Array) -> tuple[Quadratics, Array, Array]:
            def kernels(width: Array, eta: Array, *rest: Array) -> Array:
                return self._measure_at(operator.call, flat, eta + width * root, *rest)

            rows, u = Quadratics.of(kernels, arguments), normals.mode + normals.spread * root
            by_row = functools.reduce(jnp.add, map(_each_times, argument_slopes, rows.firsts))
            scores = jax.vmap(self._by_group)(by_row)
            scores -= (normal_slopes.mode + normal_slopes.spread * root) * u[None]
            weighted = _each_times(scores, share)
            products = matmul(_each_times(weighted, copies), scores.T)
            return rows.times(share[self.numbers[0]]), weighted, products

        mean_rows, mean_scores, products = _summed(of_node, roots, shares)
        mean_root, mean_square = matmul(roots, shares), matmul(roots**2, shares)

        def mean_log_joint(at: Array) -> Array:
            (m, s), arguments = placed(at)
            prior = -(m**2 + 2 * m * s * mean_root + s**2 * mean_square) / 2
            return matmul(self._by_group(mean_rows(*arguments)) + prior + log(s), copies)

        _, gradient, curvature = expand(mean_log_joint, flat, in_turn)
        variance = products - matmul(_each_times(mean_scores, copies), mean_scores.T)
        value = matmul(_log_sum(logs) + log(normals.spread), copies)
        return Expansion(value, gradient, curvature - variance)


def _log_sum(logs: Array) -> Array:
    """log sum exp over the nodes, of which the middle one is near the largest."""
    top = jax.lax.stop_gradient(logs[len(logs) // 2])
    return top + log(jnp.exp(logs - top[None]).sum(0))


def _each_times(stack: Array, factors: Array) -> Array:
    """A stack of vectors or of scalars, each times this vector."""
    return stack.reshape(len(stack), -1) * factors[None]


def _summed(function: Callable[..., Any], *stacks: Array) -> Any:
    """The sum of a function over the first axis of its arguments, an entry at a time."""
    function = jax.jit(function)
    zeros = jax.tree.map(jnp.zeros_like, function.eval_shape(*(own[0] for own in stacks)))
    return jax.lax.scan(
        lambda total, own: (jax.tree.map(jnp.add, total, function(*own)), None),
        varying(zeros),
        stacks,
    )[0]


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
