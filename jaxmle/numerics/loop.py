"""The one loop that every iterative method runs in, and the ways it can end."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmle.tracing.batching import varying
from jaxmle.tracing.modes import array_module, is_direct

RUNNING = -1


class Status(IntEnum):
    """How a fit ended. The first three codes give a usable estimate.

    >>> Status.MAX_STEPS.advice
    'raise max_steps, or try a better start or another method'
    """

    CONVERGED = 0
    BOUNDARY = 1
    CYCLED = 2
    MAX_STEPS = 3
    NOT_FINITE = 4
    SINGULAR = 5
    UNBOUNDED = 6
    INVALID_DATA = 7

    @property
    def meaning(self) -> str:
        """What the code says, in plain words."""
        return _WORDS[self][0]

    @property
    def advice(self) -> str:
        """What to try next."""
        return _WORDS[self][1]


_WORDS = {
    Status.CONVERGED: ("the estimate was found", "nothing more is needed"),
    Status.BOUNDARY: (
        "the optimum lies on a bound",
        "use a profile interval for the parameter on its bound, which has no standard error",
    ),
    Status.CYCLED: (
        "the iteration cycled, and this is the cycle's best point",
        "use it as a start for a maximiser if you need the MLE",
    ),
    Status.MAX_STEPS: (
        "the iteration stopped short of an optimum",
        "raise max_steps, or try a better start or another method",
    ),
    Status.NOT_FINITE: (
        "the log-likelihood or one of its derivatives is not finite",
        "start where every observation is possible, and bound any parameter that has a range",
    ),
    Status.SINGULAR: (
        "the data do not determine every parameter at the point reached",
        "remove or constrain a redundant parameter, or try another start",
    ),
    Status.UNBOUNDED: (
        "no maximum was found, since from this start the likelihood keeps rising towards a limit",
        "try another start or starts=20, simplify the model or add a penalty",
    ),
    Status.INVALID_DATA: (
        "the data are not valid for this model and method",
        "call fit outside jit, vmap and grad to see which value is at fault",
    ),
}


class LoopState(Protocol):
    """A named tuple that counts its accepted steps and says when it is done."""

    @property
    def steps(self) -> Array: ...
    @property
    def status(self) -> Array: ...
    @property
    def _replace(self) -> Any: ...


State = TypeVar("State", bound=LoopState)


def code(status: int) -> Array:
    """A status or a count as the integer array that a loop carries."""
    return jnp.asarray(int(status), jnp.int32)


def is_usable(status: Any) -> Any:
    """Whether a status comes with an estimate."""
    return status <= int(Status.CYCLED)


def _plain(status: int | Array) -> ArrayLike:
    return int(status) if isinstance(status, Status) else status


def first_status(*cases: tuple[ArrayLike, int | Array], default: int | Array = RUNNING) -> Array:
    """The status of the first case whose condition holds."""

    xp = array_module(cases, default)
    result = xp.asarray(_plain(default), np.int32)
    for condition, status in reversed(cases):
        result = xp.where(condition, xp.asarray(_plain(status), np.int32), result)
    return result


def iterate(
    iteration: Callable[[State], State],
    state: State,
    max_steps: int,
    record: Callable[[State], Any] | None = None,
) -> tuple[State, Any]:
    """Apply `iteration` until it sets a status or has taken `max_steps` steps.

    Returns the last state, and `record(state)` after each step along a leading axis of length
    `max_steps + 1`. The last record fills the rows that were not reached.
    """

    def budgeted(state: State) -> State:
        exhausted = (state.status == RUNNING) & (state.steps >= max_steps)
        return state._replace(
            status=first_status((exhausted, Status.MAX_STEPS), default=state.status)
        )

    def body(carry: tuple[State, Array | None]) -> tuple[State, Array | None]:
        state = budgeted(iteration(carry[0]))
        rows = carry[1]
        if record is not None:
            rows = jax.tree.map(lambda log, row: log.at[state.steps].set(row), rows, record(state))
        return varying((state, rows))

    if array_module(state) is np and is_direct():  # a search whose iterations each run a program
        state = budgeted(state)
        while state.status == RUNNING:
            state = budgeted(iteration(state))
        return state, None

    def repeated(row: Array) -> Array:
        return jnp.broadcast_to(row, (max_steps + 1, *row.shape))

    rows = None if record is None else jax.tree.map(repeated, record(state))
    state, rows = jax.lax.while_loop(
        lambda carry: carry[0].status == RUNNING, body, varying((budgeted(state), rows))
    )
    if record is not None:
        reached = jnp.minimum(jnp.arange(max_steps + 1, dtype=jnp.int32), state.steps)
        rows = jax.tree.map(lambda log: log[reached], rows)
    return state, rows
