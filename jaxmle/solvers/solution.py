"""Where a method ended, and how long it may run."""

from typing import Any, NamedTuple

from jax import Array

from jaxmle.solvers.objective import Point


class Solution(NamedTuple):
    """Where a method ended.

    Attributes:
        path: The iterates, if they were asked for.
        point: The problem examined at x, if the method did that anyway.
        cycle_length: What the method's `implicit_estimate` needs to know.
    """

    x: Array
    status: Array
    steps: Array
    path: Array | None = None
    point: Point | None = None
    cycle_length: Any = None


class Budget(NamedTuple):
    """How long a method may run, and whether it records its path."""

    max_steps: int
    history: bool = False
