"""What a fit returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmle import storage
from jaxmle.fitting.pages import Page
from jaxmle.numerics.distributions import two_sided_pvalue
from jaxmle.numerics.loop import Status, is_usable
from jaxmle.tracing.modes import Numbers, PyTree

NO_LASSO_ERRORS = "There are no standard errors, since the lasso selects and shrinks its estimates"


class History(NamedTuple):
    """The iterates along a leading axis, the start first.

    `loglik` is what the method climbs, so it includes any penalty. Under a transformation there
    are `max_steps + 1` rows, and the last iterate fills those that were not reached.
    """

    params: PyTree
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
        maxima: With `starts`, how many different maxima they reached.
        df: The degrees of freedom of t and F, or None where z applies. Under REML there is one
            for each parameter.
    """

    params: PyTree
    stderr: PyTree
    cov: Any
    loglik: Any
    steps: Any
    status: Any
    rank: Any
    history: History | None = None
    names: tuple[str, ...] = field(default=(), metadata={"static": True})
    _firth: bool = field(default=False, metadata={"static": True})
    df: Any = None
    _lasso: bool = field(default=False, metadata={"static": True})
    _cov: str | None = field(default=None, metadata={"static": True})  # if later calls need it

    maxima: Numbers | None = None
    _effective_rank: Any = None
    _corrected: tuple[Any, Any] | None = None  # flat estimates and errors, where limits need others

    @property
    def effective_rank(self) -> Any:
        """The parameters that AIC counts: the rank, or under a penalty the hat matrix's trace."""
        return self.rank if self._effective_rank is None else self._effective_rank

    @property
    def converged(self) -> Any:
        """Whether there is a usable estimate: `CONVERGED`, `BOUNDARY` or `CYCLED`."""
        return is_usable(self.status)

    def _page(self) -> Page | None:
        if not is_known(self.status) or np.ndim(self.status):
            return None
        status = Status(int(self.status))
        below = [f"{status.name} after {self.steps} steps{maxima_words(self)}"]
        if not (np.isnan(self.loglik) and self.converged):
            below[0] = f"log-likelihood {float(self.loglik):.6f}, {below[0]}"
        if status != Status.CONVERGED:
            below.append(f"{status.meaning.capitalize()}; {status.advice}.")
        if self._lasso:
            below.append(f"{NO_LASSO_ERRORS}.")
        cells = _text_rows(self.names, flatten(self.params), flatten(self.stderr), self.df)
        return Page([], cells, below, spaced=False)

    def __repr__(self) -> str:
        if not is_known(self.status):
            return f"Fit(params={self.params!r}, status={self.status!r})"
        return str(self._page() or f"{np.size(self.status)} fits: {count_statuses(self.status)}")

    def _repr_html_(self) -> str | None:
        page = self._page()
        return page._repr_html_() if page else None


def maxima_words(fit: Fit) -> str:
    """What several starts met."""
    if fit.maxima is None or fit.maxima == 0:
        return ""
    return (
        "; the starts met 1 maximum" if fit.maxima == 1 else f"; the starts met {fit.maxima} maxima"
    )


def is_known(value: Status | np.ndarray) -> bool:
    """Whether a leaf holds numbers, and not a tracer or a placeholder."""
    is_array = isinstance(value, int | np.generic | np.ndarray | jax.Array)
    return is_array and not isinstance(value, jax.core.Tracer)


def flatten(params: PyTree, batch_dims: int = 0) -> np.ndarray:
    """A pytree of parameters as NumPy vectors along the last axis."""
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(params)]
    flat = [
        leaf.reshape(*leaf.shape[:batch_dims], math.prod(leaf.shape[batch_dims:]))
        for leaf in leaves
    ]
    return flat[0] if len(flat) == 1 else np.concatenate(flat, axis=-1)


def interval_centres(fit: Fit, batch_dims: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The flat estimates and errors from which a table's Wald limits are found.

    They are the fit's own, except that a scale such as the gamma's shape is corrected for its bias.
    """
    return fit._corrected or (flatten(fit.params, batch_dims), flatten(fit.stderr, batch_dims))


def count_statuses(statuses: np.ndarray) -> str:
    """How many fits ended in each way."""
    counts = np.bincount(np.ravel(statuses), minlength=len(Status))
    return ", ".join(f"{counts[status]} {status.name}" for status in Status if counts[status])


def _text_rows(
    names: Sequence[str], estimates: np.ndarray, errors: np.ndarray, df: Any
) -> list[list[str]]:
    rows = [["", "estimate", "std. error", "z" if df is None else "t", "p"]]
    each = np.broadcast_to(df, len(names))
    for name, estimate, error, own in zip(names, estimates, errors, each, strict=True):
        ratio = estimate / error if error > 0 else math.nan
        p = two_sided_pvalue(ratio, own)
        rows.append([name, f"{estimate:.7g}", f"{error:.6g}", f"{ratio:.2f}", f"{p:.2g}"])
    return rows


storage.register(History)
