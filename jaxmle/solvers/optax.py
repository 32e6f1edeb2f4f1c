"""Any optax optimizer as a step rule."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.numerics.linalg import diagonal
from jaxmle.numerics.loop import code
from jaxmle.solvers.ascent import Maximiser
from jaxmle.solvers.objective import Point
from jaxmle.solvers.problem import Problem
from jaxmle.tracing.batching import select
from jaxmle.tracing.modes import PyTree

MOST_IDLE_STEPS = 1000


class _Memory(NamedTuple):
    state: PyTree
    scale: Array
    step: Array
    idle: Array


@dataclass(frozen=True)
class Optax(Maximiser):
    """Take the steps of an optax optimizer, such as `optax.lbfgs()` or `optax.adam(0.1)`.

    The optimizer sees minus the mean log-likelihood, in one flat vector of parameters scaled to
    unit curvature at the start. So a learning rate has no units, and weight decay has no meaning:
    use `penalty=`. A step that lowers the likelihood is halved, and the optimizer is restarted
    if it points downhill. Reuse one `Optax` value, since each new optimizer compiles afresh.
    """

    optimizer: Any

    max_steps = 20_000

    def __post_init__(self) -> None:
        if not (hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")):
            raise TypeError(
                f"Optax needs an optimizer such as optax.lbfgs(), not {self.optimizer!r}"
            )

    def init(self, problem: Problem, x: Array) -> _Memory:
        curvature = jnp.abs(diagonal(problem.expand(x, "observed").curvature))
        scale = jnp.sqrt(curvature / problem.likelihood.observations())
        scale = jnp.where(jnp.isfinite(scale) & (scale > 0), scale, 1.0)
        return _Memory(self.optimizer.init(x * scale), scale, jnp.zeros_like(x), code(0))

    def propose(
        self, problem: Problem, point: Point, memory: _Memory, accepted: Array
    ) -> tuple[Array, _Memory]:
        import optax

        scale, count, free = memory.scale, problem.likelihood.observations(), point.variance > 0
        position, slope = point.x * scale, jnp.where(free, -point.gradient / scale / count, 0.0)

        def loss(trial: Array) -> Array:
            x = problem.clip(point.x + jnp.where(free, trial - position, 0.0) / scale)
            return jnp.nan_to_num(-problem.value(x) / count, nan=jnp.inf, posinf=jnp.inf)

        @jax.numpy_dtype_promotion("standard")  # which optax needs
        def advance() -> _Memory:
            update, state = optax.with_extra_args_support(self.optimizer).update(
                slope, memory.state, position, value=-point.value / count, grad=slope, value_fn=loss
            )
            state = jax.tree.map(
                lambda new, old: jnp.asarray(new, jnp.result_type(old)), state, memory.state
            )
            restart = (-slope, self.optimizer.init(position))
            # An optimizer may wait, in a warm-up or while it gathers gradients.
            idle = jnp.where(jnp.any(update != 0), 0, memory.idle + 1)
            sound = (jnp.vdot(update, slope) <= 0) & (idle < MOST_IDLE_STEPS)
            update, state, idle = select(sound, (update, state, idle), (*restart, code(0)))
            return _Memory(state, scale, jnp.where(free, update / scale, point.step), idle)

        memory = jax.lax.cond(accepted, advance, lambda: memory)
        return memory.step, memory
