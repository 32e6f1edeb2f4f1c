"""The results of a simulation or a bootstrap."""

import warnings
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxmle.fitting.failures.messages import FitWarning
from jaxmle.fitting.result import Fit, count_statuses
from jaxmle.inference.hypothesis import Tests
from jaxmle.inference.intervals import Interval
from jaxmle.numerics.distributions import require_level
from jaxmle.studies.summary import Summary, summarise


@dataclass(frozen=True, repr=False, eq=False)
class Study:
    """Fits of many data sets, as NumPy arrays with the replications first.

    Attributes:
        fits: A batched `Fit` for each method, by name. Failed fits keep their places.
        tests: The batched result of `hypothesis_test`, if there was a hypothesis.
        truth: The true parameters; for a bootstrap, the original estimate.
        replications: How many finished.
        requested: How many were asked for, which is more only after an interrupt.
    """

    fits: dict[str, Fit]
    tests: Tests | None
    truth: Any
    replications: int
    requested: int

    def summary(self, level: float = 0.95) -> Summary:
        """How each method performed, with Wald intervals at `level` and tests at 1 - `level`."""
        return summarise(self.fits, self.tests, self.truth, require_level(level), self._title())

    def intervals(self, level: float = 0.95, method: str | None = None) -> Interval:
        """Percentile intervals from the fits that converged, shaped like the parameters."""
        tail = (1 - require_level(level)) / 2
        fit = self._chosen(method)
        lower = _over_usable(fit, lambda values: np.quantile(values, tail, axis=0))
        upper = _over_usable(fit, lambda values: np.quantile(values, 1 - tail, axis=0))
        return Interval(lower, upper)

    def stderr(self, method: str | None = None) -> Any:
        """The standard deviation of the fits that converged: a bootstrap's standard error."""
        return _over_usable(self._chosen(method), lambda values: values.std(axis=0, ddof=1))

    def _chosen(self, method: str | None) -> Fit:
        if method not in self.fits and (method is not None or len(self.fits) > 1):
            raise ValueError(f"method must be one of {list(self.fits)}, not {method!r}")
        fit = self.fits[method] if method else next(iter(self.fits.values()))
        if not fit.converged.all():
            warnings.warn(
                f"this leaves out the fits that failed, of {fit}", FitWarning, stacklevel=3
            )
        return fit

    def _title(self) -> str:
        if self.replications < self.requested:
            return (
                f"{self.replications} replications (interrupted; {self.requested} were asked for)"
            )
        return f"{self.replications} replications"

    def __repr__(self) -> str:
        lines = [f"  {name}: {count_statuses(fit.status)}" for name, fit in self.fits.items()]
        return "\n".join([f"Study of {self._title()}", *lines])


def _over_usable(fit: Fit, statistic: Any) -> Any:
    if fit.converged.sum() < 2:
        return jax.tree.map(lambda leaf: leaf[0] * np.nan, fit.params)
    return jax.tree.map(lambda leaf: statistic(leaf[fit.converged]), fit.params)
