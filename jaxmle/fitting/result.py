"""What a fit returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmle.numerics.loop import Status, is_usable


class History(NamedTuple):
    """The iterates along a leading axis, the start first.

    `loglik` is what the method climbs, so it includes any penalty. Under a transformation there
    are `max_steps + 1` rows, and the last iterate fills those that were not reached.
    """

    params: Any
    loglik: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """An estimate. It is a small pytree, which holds nothing of the size of the data.

    Attributes:
        params: The estimate; the last iterate if the fit failed; NaN if the data are invalid.
        stderr: Standard errors, shaped like `params`. NaN where no valid one exists.
        cov: The covariance, in flattened order.
        loglik: The log-likelihood at `params`, with its constants and without any penalty.
        steps: The number of accepted steps.
        status: A `Status` code.
        rank: The number of parameters that the constraint, if any, leaves free.
        history: The iterates, if they were asked for.
        names: A label for each flattened parameter.
    """

    params: Any
    stderr: Any
    cov: Any
    loglik: Any
    steps: Any
    status: Any
    rank: Any
    history: History | None = None
    names: tuple[str, ...] = field(default=(), metadata={"static": True})
    _firth: bool = field(default=False, metadata={"static": True})

    @property
    def converged(self) -> Any:
        """Whether there is a usable estimate: `CONVERGED`, `BOUNDARY` or `CYCLED`."""
        return is_usable(self.status)

    def __repr__(self) -> str:
        if not isinstance(self.status, int | np.generic | np.ndarray | jax.Array) or isinstance(
            self.status, jax.core.Tracer
        ):
            return f"Fit(params={self.params!r}, status={self.status!r})"
        if np.ndim(self.status):
            return f"{np.size(self.status)} fits: {count_statuses(self.status)}"
        status = Status(int(self.status))
        lines = [
            coefficient_table(self.names, flatten(self.params), flatten(self.stderr)),
            f"log-likelihood {float(self.loglik):.6f}, {status.name} after {self.steps} steps",
        ]
        if status != Status.CONVERGED:
            lines.append(f"{status.meaning.capitalize()}; {status.advice}.")
        return "\n".join(lines)


def flatten(params: Any, batch_dims: int = 0) -> np.ndarray:
    """A pytree of parameters as NumPy vectors along the last axis."""
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(params)]
    flat = [
        leaf.reshape(*leaf.shape[:batch_dims], math.prod(leaf.shape[batch_dims:]))
        for leaf in leaves
    ]
    return flat[0] if len(flat) == 1 else np.concatenate(flat, axis=-1)


def count_statuses(statuses: Any) -> str:
    """How many fits ended in each way."""
    counts = np.bincount(np.ravel(statuses), minlength=len(Status))
    return ", ".join(f"{counts[status]} {status.name}" for status in Status if counts[status])


def normal_pvalue(z: float) -> float:
    """The two-sided p-value of a standard normal statistic."""
    return math.erfc(abs(z) / math.sqrt(2))


def coefficient_table(names: Sequence[str], estimates: Any, errors: Any) -> str:
    """Estimates, standard errors, z and p as aligned text."""
    rows = [["", "estimate", "std. error", "z", "p"]]
    for name, estimate, error in zip(names, estimates, errors, strict=True):
        z = estimate / error if error > 0 else math.nan
        rows.append(
            [name, f"{estimate:.7g}", f"{error:.6g}", f"{z:.2f}", f"{normal_pvalue(z):.2g}"]
        )
    return align(rows)


def align(rows: Sequence[Sequence[str]], labels: int = 1) -> str:
    """A text table whose first `labels` columns are set to the left and the rest to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if i < labels else cell.rjust(width)
            for i, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    )
