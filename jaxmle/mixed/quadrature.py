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
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import hermite_e

from jaxmle.likelihood.derivatives import Expansion, Kind, expand
from jaxmle.likelihood.draws import draw_rows
from jaxmle.likelihood.loglikelihood import LogLikelihood
from jaxmle.likelihood.model import Model, nodes_of
from jaxmle.likelihood.predictors import Arguments
from jaxmle.likelihood.products import crossproduct
from jaxmle.likelihood.rows import Rows, weighted
from jaxmle.likelihood.starts import find_start
from jaxmle.mixed.random_intercept import MOST_NODES
from jaxmle.models.data import Data, row_weights
from jaxmle.models.domains import Real
from jaxmle.numerics import tolerances
from jaxmle.numerics.implicit import implicit_root, undifferentiated
from jaxmle.numerics.linalg import matmul
from jaxmle.numerics.loop import code
from jaxmle.numerics.vectorised import log
from jaxmle.tracing.batching import any_in_batch, materialised, select, varying

ELEMENTS_AT_ONCE = 2**21
"""Rows times parameters, beyond which the parameters are taken one at a time."""

MOST_CHECKING_NODES = 300  # beyond this the weights underflow
MOST_ITERATIONS = 100

LogJoint = Callable[[Array], Array]
"""From each group's u to its h(u)."""


@dataclass(frozen=True, eq=False)
class Quadrature(LogLikelihood):
    """The sum over the groups of the log of each one's integral. The last parameter is the sd.

    Attributes:
        numbers: Each row's group, numbered from 0 in the order of the labels.
    """

    numbers: Array = field(init=False)

    def __post_init__(self) -> None:
        vars(self)["numbers"] = group_numbers(self.rows.source.group)  # here, outside any loop

    def _by_group(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.numbers, self.model.random[0].groups)

    def _log_joint(self, flat: Array) -> LogJoint:
        model, data = self.model, self.rows.whole
        arguments = self.predictors.arguments(flat, data)

        def of_row(own: tuple[Data, Array], *given: Array) -> Array:
            row, shifted = with_intercept(model, own[0], given, own[1])
            if self.predictors.domain is None:
                return model.log_prob(row, *shifted)
            return self.terms(row, *given).varying(*shifted)

        def at(u: Array) -> Array:
            values = self.predictors.over_rows(
                of_row, (data, (flat[-1] * u)[self.numbers]), arguments
            )
            # A loop that fuses with the sum by group is not vectorised.
            return self._by_group(materialised(weighted(data, values))) - u**2 / 2

        return at

    def _modes(self, flat: Array) -> Array:
        zeros = jnp.zeros(self.model.random[0].groups, flat.dtype)
        return undifferentiated(lambda: conditional_modes(self._log_joint(flat), zeros))

    def intercepts(self, flat: Array) -> tuple[Array, Array]:
        """Each group's likeliest intercept, and its standard deviation given the parameters."""
        mode, spread = _normal_approximation(self._log_joint(flat), self._modes(flat))
        return flat[-1] * mode, flat[-1] * spread

    def _log_integrals(self, flat: Array, modes: Array) -> Array:
        log_joint, count = self._log_joint(flat), nodes_of(self.model)
        mode, spread = _normal_approximation(log_joint, modes)
        roots, weights = hermite_e.hermegauss(count)
        log_weights = np.log(weights) + roots**2 / 2 - math.log(2 * math.pi) / 2
        # One node at a time, which bounds the memory.
        at_node = jax.checkpoint(lambda root: log_joint(mode + spread * root))
        values = jax.lax.map(at_node, jnp.asarray(roots, flat.dtype))
        values += jnp.asarray(log_weights, flat.dtype)[:, None]
        top = jax.lax.stop_gradient(values[count // 2])  # the mode's is near the largest
        return top + log(jnp.exp(values - top[None]).sum(0) * spread)

    def _copies(self) -> Array:
        """How many times each group counts: 0 for room that is not used."""
        data = self.rows.source
        counted = (self.model.family.frequency(data) > 0).astype(data.y.dtype)
        copies = counted if data.copies is None else counted * data.copies
        return self._by_group(copies) / jnp.maximum(self._by_group(counted), 1)

    def kernel(self, flat: Array) -> Array:
        return matmul(self._log_integrals(flat, self._modes(flat)), self._copies())

    def constant(self, roughly: bool = False) -> Array:
        data = self.rows.source
        if self.predictors.domain is None:
            return jnp.zeros((), data.y.dtype)
        weights = data.weights if data.copies is None else row_weights(data) * data.copies
        return LogLikelihood(self.model, Rows(data.replace(weights=weights))).constant(roughly)

    def expand(self, flat: Array, kind: Kind) -> Expansion:
        modes, copies = self._modes(flat), self._copies()
        in_turn = len(self.numbers) * len(flat) > ELEMENTS_AT_ONCE
        return expand(lambda at: matmul(self._log_integrals(at, modes), copies), flat, in_turn)

    def _group_scores(self, flat: Array) -> Array:
        modes = self._modes(flat)
        return jax.lax.map(
            lambda unit: jax.jvp(lambda at: self._log_integrals(at, modes), (flat,), (unit,))[1],
            jnp.eye(len(flat), dtype=flat.dtype),
        ).T

    def scores(self, flat: Array) -> Array:
        """Each group's score, shared among its rows."""
        sizes = self._by_group(row_weights(self.rows.source))
        portions = self._copies() / jnp.where(sizes > 0, sizes, 1)
        return (self._group_scores(flat) * portions[:, None])[self.numbers]

    def score_products(self, flat: Array) -> Array:
        return crossproduct(self._group_scores(flat), self._copies())

    def start(self, levels: dict[str, Any] | None = None) -> Array:
        flat = find_start(self.model, self.rows, {"sd": 1.0} | (levels or {}))
        return flat if "sd" in (levels or {}) else flat.at[-1].set(self._typical_sd(flat))

    def _typical_sd(self, flat: Array) -> Array:
        """1 on the scale of a link, and otherwise half the rows' own spread."""
        model = self.model
        if model.family.support is not None or not isinstance(self.predictors.domain, Real):
            return jnp.ones((), flat.dtype)

        def squared_score(row: Data, eta: Array, *rest: Array) -> Array:
            return jnp.sum(jax.grad(lambda eta: model.log_prob(row, eta, *rest))(eta) ** 2)

        sd = 0.5 * jnp.sqrt(self.observations() / self.total(squared_score, flat))
        return jnp.where(jnp.isfinite(sd), sd, 1.0)

    def marks_sds(self) -> np.ndarray:
        """Which flat parameters are the sds of random effects."""
        return np.arange(self.predictors.size) == self.predictors.size - 1

    def large_sds(self, flat: Array) -> Array:
        """An sd that is well away from 0, for a second attempt."""
        return 3 * self._typical_sd(flat)

    def draw(self, key: Array, flat: Array, has_y: bool = True) -> Data:
        model, data = self.model, self.rows.source
        group_key, key = jax.random.split(key)

        def effect(number: Array) -> Array:  # a key each, so that room for more changes no draw
            return jax.random.normal(jax.random.fold_in(group_key, number), dtype=flat.dtype)

        effects = flat[-1] * jax.vmap(effect)(jnp.arange(model.random[0].groups, dtype=np.uint32))
        arguments = self.predictors.arguments(flat, data)
        moved, arguments = with_intercept(model, data, arguments, effects[self.numbers])
        return draw_rows(model, key, moved, arguments).replace(offset=data.offset)


def group_numbers(labels: Array) -> Array:
    """Each row's group, numbered from 0 in the order of the labels."""
    labels = jax.lax.stop_gradient(labels)
    order = jnp.argsort(labels)
    ordered = labels[order]
    numbers = jnp.cumsum(jnp.pad(ordered[1:] != ordered[:-1], (1, 0)), dtype=jnp.int32)
    return jnp.zeros_like(numbers).at[order].set(numbers)


def with_intercept(
    model: Model, data: Data, arguments: Arguments, intercepts: Array
) -> tuple[Data, Arguments]:
    """The rows and their arguments, with an intercept added to each first linear predictor."""
    if model.predictors.domain is None:  # cut points stand in for it, and it reads the offset
        return data.replace(offset=intercepts), arguments
    eta, *rest = arguments
    return data, (eta + jnp.broadcast_to(intercepts, eta.shape), *rest)


def _derivatives(log_joint: LogJoint, u: Array) -> tuple[Array, Array, Array]:
    """Each group's h, h' and -h''. The groups are independent, so one pass serves them all."""
    ones = jnp.ones_like(u)
    (value, first), (_, second) = jax.jvp(
        lambda u: jax.jvp(log_joint, (u,), (ones,)), (u,), (ones,)
    )
    return value, first, -second


def conditional_modes(log_joint: LogJoint, start: Array) -> Array:
    """Each group's mode, by Newton steps that are halved if h falls."""

    def iteration(state: tuple[Array, ...]) -> tuple[Array, ...]:
        u, best, step, distance, count = state
        value, gradient, curvature = _derivatives(log_joint, u + step)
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


def _normal_approximation(log_joint: LogJoint, modes: Array) -> tuple[Array, Array]:
    """m and s, as differentiable functions of the parameters."""

    def variance(u: Array) -> Array:
        return 1 / jnp.maximum(_derivatives(log_joint, u)[2], 1e-2)

    def gradient(u: Array) -> Array:
        return jax.jvp(log_joint, (u,), (jnp.ones_like(u),))[1]

    modes = implicit_root(gradient, variance, modes)
    return modes, jnp.sqrt(variance(modes))


def is_adaptive(model: Model) -> bool:
    """Whether the number of nodes is left to us."""
    return any(term.is_adaptive for term in model.random)


def with_nodes(model: Model, nodes: int) -> Model:
    """The model with this many nodes."""
    spec = copy.copy(model.spec)
    vars(spec)["nodes"] = nodes
    random = tuple(dataclasses.replace(term, nodes=nodes) for term in model.random)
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
