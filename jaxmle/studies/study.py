"""The results of a simulation or a bootstrap."""

import math
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxmle.fitting.failures.messages import FitWarning
from jaxmle.fitting.result import Fit, count_statuses, flatten
from jaxmle.inference.hypothesis import Statistic, Tests
from jaxmle.inference.intervals import Interval
from jaxmle.numerics.distributions import require_level
from jaxmle.spec.domains import Domain
from jaxmle.studies.summary import Summary, rejection_rates, summarise
from jaxmle.tracing.modes import PyTree

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class Study:
    """Fits of many data sets, as NumPy arrays with the replications first.

    Attributes:
        fits: A batched `Fit` for each method, by name. Failed fits keep their places.
        tests: The batched result of `hypothesis_test` for the first maximum-likelihood method,
            or else for the first penalised one, if there was a hypothesis.
        truth: The true parameters; for a bootstrap, the original estimate.
        replications: How many finished.
        requested: How many were asked for, which is more only after an interrupt.
        method_tests: By method and then by test, each batched `Statistic` that holds.
        true_values: The truth by the names of the parameters and the estimands.
        is_named: Whether `stderr` and `intervals` carry the names, as they do for a formula.
        domains: For a formula, the ranges by name within which its table keeps Wald limits.
    """

    fits: dict[str, Fit]
    tests: Tests | None
    truth: PyTree
    replications: int
    requested: int
    method_tests: dict[str, dict[str, Statistic]] | None = None
    true_values: dict[str, float] | None = None
    is_named: bool = False
    domains: dict[str, Domain] | None = None

    def truth_of(self, name: str) -> float:
        """The true value of a parameter, or NaN if it has none."""
        if self.true_values is not None:
            return self.true_values.get(name, math.nan)
        names = next(iter(self.fits.values())).names
        return float(flatten(self.truth)[names.index(name)])

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """The summary's measures, indexed by method and parameter."""
        return self.summary(level).to_frame()

    def power(self, level: float = 0.05) -> "pd.DataFrame":
        """By method and test, the `power` at this significance level and its `mc_error`.

        It is the share rejected among the replications that were `used`. The others `failed`.
        """
        import pandas as pd

        if self.tests is None:
            raise ValueError("power needs a study that was made with hypothesis=")
        rates = rejection_rates(self._tests(), require_level(level))
        frame = pd.DataFrame.from_dict(rates, orient="index").rename_axis(["method", "test"])
        return frame.rename(columns={"rejected": "power", "rejected_mcse": "mc_error"})

    def _tests(self) -> dict[str, dict[str, Statistic]]:
        if self.method_tests is None and self.tests is not None:  # a study of an earlier release
            return {"mle": self.tests._asdict()}
        return self.method_tests or {}

    def summary(self, level: float = 0.95) -> Summary:
        """How each method performed, with Wald intervals at `level` and tests at 1 - `level`."""
        level, tests = require_level(level), self._tests()
        leading = self.tests.wald.pvalue if self.tests else []
        alike = (k for k, own in tests.items() if np.array_equal(own["wald"].pvalue, leading, True))
        first = next(alike, None)
        domains = self.domains or {}
        return summarise(self.fits, tests, first, self.truth_of, domains, level, self._title())

    def intervals(self, level: float = 0.95, method: str | None = None) -> Interval:
        """Percentile intervals from the fits that converged, shaped like the parameters."""
        tail = (1 - require_level(level)) / 2
        fit = self._chosen(method)
        lower = self._over_usable(fit, lambda values: np.quantile(values, tail, axis=0))
        upper = self._over_usable(fit, lambda values: np.quantile(values, 1 - tail, axis=0))
        return Interval(lower, upper)

    def stderr(self, method: str | None = None) -> PyTree:
        """The standard deviation of the fits that converged: a bootstrap's standard error."""
        return self._over_usable(self._chosen(method), lambda values: values.std(axis=0, ddof=1))

    def _over_usable(self, fit: Fit, statistic: Any) -> PyTree:
        usable = fit.converged
        values = jax.tree.map(
            lambda leaf: statistic(leaf[usable]) if usable.sum() > 1 else leaf[0] * np.nan,
            fit.params,
        )
        if not self.is_named:
            return values
        import pandas as pd

        if np.ndim(values) == 2:  # its names are `class:term`
            parts = np.reshape([name.partition(":")[::2] for name in fit.names], (*values.shape, 2))
            return pd.DataFrame(values, parts[:, 0, 0], parts[0, :, 1])
        return pd.Series(values, list(fit.names)) if np.ndim(values) == 1 else values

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
