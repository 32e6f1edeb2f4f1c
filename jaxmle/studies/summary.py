"""Monte Carlo summaries, with the standard errors of Morris, White and Crowther (2019)."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from jaxmle.fitting.pages import Page
from jaxmle.fitting.result import Fit, count_statuses, flatten, interval_centres
from jaxmle.inference.hypothesis import Statistic
from jaxmle.inference.intervals import limits_in_domains
from jaxmle.numerics.distributions import critical_value
from jaxmle.spec.domains import Domain, Real

if TYPE_CHECKING:
    import pandas as pd

MEASURES = ("mean", "q1", "median", "q3", "bias", "sd", "mse", "mean_stderr", "coverage", "width")
MOST_WIDTH = 1e100
"""An interval for an sd near 0 can be so wide that its square would overflow."""
Measured = tuple[float, float]
_UNKNOWN = math.nan, math.nan


@dataclass(frozen=True, repr=False)
class Summary:
    """A study's figures. Each has a Monte Carlo standard error, under its name plus "_mcse".

    Attributes:
        estimates: By method and parameter, the measures over the fits that converged. `used`
            and `failed` count fits. `intervals` counts those with a standard error, over which
            the mean standard error, the coverage and the width are taken.
        tests: By test, the `rejected` share of the `used` replications in which it exists. They
            are those of `Study.tests`.
        statuses: By method, how its fits ended.
        method_tests: The same rates by method and test.
    """

    estimates: dict[tuple[str, str], dict[str, float]]
    tests: dict[str, dict[str, float]]
    statuses: dict[str, str]
    level: float
    title: str
    method_tests: dict[tuple[str, str], dict[str, float]] = field(default_factory=dict)

    def to_frame(self, part: str = "estimates") -> "pd.DataFrame":
        """The "estimates" or the "tests" as a pandas data frame."""
        import pandas as pd

        if part not in ("estimates", "tests"):
            raise ValueError(f'part must be "estimates" or "tests", not {part!r}')
        frame = pd.DataFrame.from_dict(getattr(self, part), orient="index")
        return frame.rename_axis(["method", "parameter"] if part == "estimates" else "test")

    def __repr__(self) -> str:
        return "\n\n".join(map(repr, self._pages()))

    def _repr_html_(self) -> str:
        return "".join(page._repr_html_() for page in self._pages())

    def _pages(self) -> Iterator[Page]:
        rows = [["method", "parameter", "truth", *MEASURES]]
        for labels, figures in self.estimates.items():
            rows.append([*labels, *(_text(figures[name], ".4g") for name in ("truth", *MEASURES))])
            rows.append(
                ["", "", "", *(_text(figures[f"{m}_mcse"], ".2g", "({})") for m in MEASURES)]
            )
        title = f"{self.title}, {100 * self.level:g}% intervals, Monte Carlo errors in brackets"
        lines = [f"{name}: {counts}" for name, counts in self.statuses.items()]
        if any(figures["failed"] for figures in self.estimates.values()):
            lines.append("Failed fits are left out of the figures, which can flatter a method.")
        yield Page([title], rows, lines, labels=2, spaced=False)
        if self.method_tests:
            rows = [
                ["method", "test", f"rejected at {100 * (1 - self.level):g}%", "used", "failed"]
            ]
            for labels, test in self.method_tests.items():
                rate = f"{test['rejected']:.4f} ({test['rejected_mcse']:.2g})"
                rows.append([*labels, rate, str(test["used"]), str(test["failed"])])
            yield Page([], rows, [], labels=2)


def _text(value: float, style: str, frame: str = "{}") -> str:
    return "" if math.isnan(value) else frame.format(format(value, style))


def summarise(
    fits: dict[str, Fit],
    tests: dict[str, dict[str, Statistic]],
    first: str | None,
    truth_of: Callable[[str], float],
    domains: Mapping[str, Domain],
    level: float,
    title: str,
) -> Summary:
    """Summarise batched fits and tests. `first` is the method whose tests stand for the study."""
    estimates = {}
    for method, fit in fits.items():
        params, stderr, usable = flatten(fit.params, 1), flatten(fit.stderr, 1), fit.converged
        z = np.broadcast_to(np.transpose(critical_value(level, fit.df)), params.T.shape).T
        centres, errors = interval_centres(fit, 1)
        ranges = [domains.get(name, Real()) for name in fit.names]
        limits = limits_in_domains(centres, z * errors, ranges)
        for j, name in enumerate(fit.names):
            figures = _performance(
                params[usable, j], stderr[usable, j], truth_of(name), limits[:, usable, j]
            )
            estimates[method, name] = {**figures, "failed": int(np.sum(~usable))}
    rates = rejection_rates(tests, 1 - level)
    own = {test: figures for (method, test), figures in rates.items() if method == first}
    statuses = {method: count_statuses(fit.status) for method, fit in fits.items()}
    return Summary(estimates, own, statuses, level, title, rates)


def rejection_rates(
    tests: dict[str, dict[str, Statistic]], size: float
) -> dict[tuple[str, str], dict[str, float]]:
    """By method and test, the share rejected at this level, of the replications that have it."""
    rates = {}
    for method, own in tests.items():
        for name, test in own.items():
            pvalues = test.pvalue[~np.isnan(test.pvalue)]
            rate, error = _mean(pvalues < size)
            counts = {"used": len(pvalues), "failed": len(test.pvalue) - len(pvalues)}
            rates[method, name] = {"rejected": rate, "rejected_mcse": error, **counts}
    return rates


def _performance(
    values: np.ndarray, errors: np.ndarray, truth: float, limits: np.ndarray
) -> dict[str, float]:
    known = np.isfinite(errors)
    mean, mean_stderr, (lower, upper) = _mean(values), _mean(errors[known]), limits[:, known]
    measures = [
        mean,
        *_quartiles(values),
        _UNKNOWN if math.isnan(truth) else (mean[0] - truth, mean[1]),
        _deviation(values),
        _mean((values - truth) ** 2),
        mean_stderr,
        _UNKNOWN if math.isnan(truth) else _mean((lower <= truth) & (truth <= upper)),
        _mean(np.minimum(upper - lower, MOST_WIDTH)),
    ]
    figures = {"truth": truth}
    for name, (value, error) in zip(MEASURES, measures, strict=True):
        figures[name], figures[f"{name}_mcse"] = value, error
    return {**figures, "intervals": int(known.sum()), "used": len(values)}


def _mean(values: np.ndarray) -> Measured:
    if len(values) < 2:
        return (float(values[0]), math.nan) if len(values) else _UNKNOWN
    return float(values.mean()), float(values.std(ddof=1) / math.sqrt(len(values)))


def _deviation(values: np.ndarray) -> Measured:
    """The error allows for heavy tails."""
    if len(values) < 2:
        return _UNKNOWN
    deviation = float(values.std(ddof=1))
    _, error_of_variance = _mean((values - values.mean()) ** 2)
    return deviation, error_of_variance / (2 * deviation) if deviation else 0.0


def _quartiles(values: np.ndarray) -> list[Measured]:
    """The errors come from the distribution-free 95% interval for a quantile."""
    if not len(values):
        return [_UNKNOWN] * 3
    shares = np.array([0.25, 0.5, 0.75])
    reach = 1.96 * np.sqrt(shares * (1 - shares) / len(values))
    low, middle, high = np.quantile(values, np.clip([shares - reach, shares, shares + reach], 0, 1))
    return list(zip(middle.tolist(), ((high - low) / 3.92).tolist(), strict=True))
