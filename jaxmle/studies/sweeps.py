"""A study for each scenario of a grid, and the search for a sample size."""

import contextvars
import itertools
import math
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmle import storage
from jaxmle.fitting.plan import whole_number
from jaxmle.fitting.progress import progress_bar
from jaxmle.numerics.distributions import critical_value, require_level
from jaxmle.studies.axes import axes
from jaxmle.studies.plots import plot_measure
from jaxmle.studies.saving import SCENARIO, Scenario
from jaxmle.studies.study import Study
from jaxmle.studies.summary import MEASURES

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_RUNS = 14
NEAR = 1.6
"""The power curve is fitted to the runs within this factor of the answer."""


@dataclass(frozen=True, repr=False, eq=False)
class Sweep:
    """What `sweep` returns.

    Attributes:
        scenarios: Each scenario's values, by name.
        studies: Their studies, in the same order.
    """

    scenarios: list[dict[str, Any]]
    studies: list[Study]

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """The studies' measures by method and parameter, after the scenario's columns."""
        return self._joined(study.to_frame(level) for study in self.studies)

    def power(self, level: float = 0.05) -> "pd.DataFrame":
        """The studies' power by method and test, after the scenario's columns."""
        return self._joined(study.power(level) for study in self.studies)

    def _joined(self, frames: Iterable["pd.DataFrame"]) -> "pd.DataFrame":
        import pandas as pd

        parts = []
        for values, frame in zip(self.scenarios, frames, strict=True):
            for place, (name, value) in enumerate(values.items()):
                is_taken = name in (*frame.columns, *frame.index.names)
                frame.insert(place, f"scenario_{name}" if is_taken else name, [value] * len(frame))
            parts.append(frame)
        return pd.concat(parts)

    def plot(
        self,
        x: str | None = None,
        measure: str | None = None,
        *,
        parameter: str | None = None,
        test: str | None = None,
    ) -> "Figure":
        """Draw a measure against `x`, by default the first value that varies, and give the figure.

        The measure is "power", the default where there are tests, or a column of `to_frame`, by
        default "bias". Each method has a line, and the other values have a panel each. `parameter`
        or `test` picks one of those.
        """
        measure = measure or ("bias" if parameter or self.studies[0].tests is None else "power")
        if measure not in ("power", *MEASURES):
            raise ValueError(f"measure must be one of {['power', *MEASURES]}, not {measure!r}")
        table, only = (self.power(), test) if measure == "power" else (self.to_frame(), parameter)
        columns = dict(zip(self.scenarios[0], table.columns, strict=False))
        varying = [name for name, own in columns.items() if table[own].astype(str).nunique() > 1]
        x = x or (varying or list(columns))[0]
        if x not in columns:
            raise ValueError(f"x must be one of {list(columns)}, not {x!r}")
        labels = table.index.get_level_values(1)
        if only is not None and only not in labels:
            raise ValueError(f"there is no {only!r} among {list(labels.unique())}")
        table = (table if only is None else table[labels == only]).dropna(subset=measure)
        if table.empty:
            raise ValueError(f"no method has a {measure}; give the true values as estimands=")
        error = "mc_error" if measure == "power" else f"{measure}_mcse"
        reference = {"power": 0.05, "bias": 0.0, "coverage": 0.95}.get(measure)
        panels = [columns[name] for name in varying if name != x]
        return plot_measure(table, measure, error, columns[x], panels, reference)

    def __repr__(self) -> str:
        lines = [
            f"  {_words(values)}: {study.replications} replications"
            for values, study in zip(self.scenarios, self.studies, strict=True)
        ]
        return "\n".join([f"Sweep of {len(lines)} scenarios", *lines])


def _words(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in values.items())


def _study_of(function: Callable[..., Study], *given: Any, **values: Any) -> Study:
    if not isinstance(study := function(*given, **values), Study):
        raise TypeError(f"the function must return a Study, not {type(study).__name__}")
    return study


def sweep(
    function: Callable[..., Study], /, save: str | os.PathLike[str] | None = None, **values: Any
) -> Sweep:
    """Run `function(**scenario)`, which returns a `Study`, for each combination of the values.

    With a folder to `save` in, each study is stored as it ends. A later sweep calls the function
    again, and `simulate` returns the stored study if it would compute the same: the same programs,
    data, key and replications. An interrupt returns what has finished.

    >>> import jaxmle as jm
    >>> def scenario(mean):
    ...     return jm.simulate(0, jm.Poisson(), [mean], 20, replications=100)
    >>> sweep(scenario, mean=[2.0, 8.0]).to_frame()["truth"].tolist()
    [2.0, 8.0]
    """
    grid = {
        name: list(own)
        if isinstance(own, Iterable) and not isinstance(own, str | Mapping)
        else [own]
        for name, own in values.items()
    }
    if not grid or not all(grid.values()):
        raise ValueError("sweep needs at least one value of each argument, as in n=[50, 200]")
    scenarios = [dict(zip(grid, own, strict=True)) for own in itertools.product(*grid.values())]
    studies, saved = [], list[Scenario]()
    if save is not None:
        Path(save).mkdir(parents=True, exist_ok=True)
    with progress_bar(len(scenarios), None, "scenarios") as bar:
        try:
            for scenario in scenarios:
                context = contextvars.copy_context()
                if save is not None:
                    saved.append(Scenario(Path(save), {k: repr(v) for k, v in scenario.items()}))
                    context.run(SCENARIO.set, saved[-1])
                study = context.run(_study_of, function, **scenario)
                if study.replications < study.requested:
                    raise KeyboardInterrupt
                studies.append(study)
                bar.update()
        except KeyboardInterrupt:
            if not studies:
                raise
            message = f"interrupted: the result holds {len(studies)} of {len(scenarios)} scenarios"
            warnings.warn(message, stacklevel=2)
        finally:
            if read := sum(scenario.read > 0 == scenario.run for scenario in saved):
                print(
                    f"sweep: {read} scenarios were read from {save}, since they would compute the "
                    "same again.",
                    file=sys.stderr,
                )
    return Sweep(scenarios[: len(studies)], studies)


@dataclass(frozen=True, repr=False, eq=False)
class SampleSize:
    """What `sample_size` returns.

    Attributes:
        n: The least size at which the fitted curve has the `target` power.
        lower: With `upper`, a 95% interval for the Monte Carlo error of n.
        runs: Each run's n, power, Monte Carlo error and failed replications.
        curve: The a and b of the curve, power = Phi(a + b sqrt(n)).
    """

    n: int
    lower: int
    upper: int
    target: float
    runs: list[tuple[int, float, float, int]]
    curve: tuple[float, float]

    def _power(self, n: Any) -> np.ndarray:
        return np.array([NormalDist().cdf(self.curve[0] + self.curve[1] * own**0.5) for own in n])

    def to_frame(self) -> "pd.DataFrame":
        """A row a run: `n`, `power`, `mc_error`, the `failed` count, and the curve as `fitted`."""
        import pandas as pd

        frame = pd.DataFrame(self.runs, columns=["n", "power", "mc_error", "failed"])
        return frame.assign(fitted=self._power(frame["n"]))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the runs with two Monte Carlo errors, the curve and the answer."""
        ax, (sizes, power, errors, _) = axes(ax), np.transpose(self.runs)
        grid = np.linspace(max(sizes.min(), self.n / NEAR), min(sizes.max(), self.n * NEAR), 100)
        ax.errorbar(sizes, power, 2 * errors, fmt="o", markersize=4, label="simulated")
        ax.plot(grid, self._power(grid), label="fitted")
        ax.axvspan(self.lower, self.upper, color="grey", alpha=0.25, label=f"n = {self.n}")
        ax.axhline(self.target, color="black", linestyle=":", linewidth=1)
        ax.set(xlabel="n", ylabel="power")
        ax.legend(loc="lower right", frameon=False)
        return ax

    def __repr__(self) -> str:
        return (
            f"n = {self.n} for a power of {self.target:g} (Monte Carlo interval {self.lower} to "
            f"{self.upper}, from {len(self.runs)} studies)"
        )


def sample_size(
    function: Callable[[int], Study],
    power: float,
    between: tuple[int, int],
    method: str | None = None,
    test: str = "lr",
    *,
    level: float = 0.05,
) -> SampleSize:
    """The n at which a test has this power, where `function(n)` is a study with a hypothesis.

    It fits power = Phi(a + b sqrt(n)), which is the large-sample form, to runs on both sides of
    the answer. The runs usually share a key, so the interval takes their errors as one and the
    same. `method` is by default the first that has the `test`, which is made at `level`.
    """
    low, high = (whole_number(end, "each end of between", 1) for end in between)
    if not (low < high and require_level(level) < power < 1):
        raise ValueError("between must be (least, most), and power must lie between level and 1")
    runs: dict[int, tuple[float, float, int, int]] = {}
    goal, guess = NormalDist().inv_cdf(power), math.sqrt(low * high)

    def run(size: float) -> int:
        n = min(max(round(size), low), high)
        if n not in runs:
            runs[n] = _power_of(_study_of(function, n), method, test, level, n)
            bar.update()
        found = runs[n][0]
        if (n == high and found < power) or (n == low and found > power):
            raise ValueError(
                f"the power at n = {n} is {found:.3f}, so the n for {power:g} is not between "
                f"{low} and {high}; widen between"
            )
        return n

    with progress_bar(MOST_RUNS, None, "studies") as bar:
        for _ in range(MOST_RUNS // 2):  # approach by the curve through one run and the null
            n = run(guess)
            found, z = runs[n][0], critical_value(1 - level)
            factor = ((goal + z) / max(_probit(found, runs[n][2]) + z, 0.1)) ** 2
            below = max((m for m in runs if runs[m][0] < power), default=0)
            above = min((m for m in runs if runs[m][0] >= power), default=math.inf)
            guess = n * min(factor, 8)
            if 1 / 1.25 < factor < 1.25:
                break
            if not below < guess < above and below and math.isfinite(above):
                guess = math.sqrt(below * above)
        for _ in range(3):
            centre = guess
            for size in (min(centre / 1.25, centre - 1), centre, max(centre * 1.25, centre + 1)):
                run(size)
            reach = max(centre * NEAR, centre + 2) / centre
            near = {n: own for n, own in runs.items() if centre / reach <= n <= centre * reach}
            a, b = _power_curve(near)
            guess = (max(goal - a, 0) / b) ** 2 if b > 0 else math.nan
            if not (guess < min(near) or guess > max(near)):
                break
            guess = min(max(guess, low), high)
    if not (min(near) <= guess <= max(near) and b > 0):
        raise ValueError(
            f"the power does not rise steadily through {power:g} near n = {centre:.0f}; use more "
            f"replications. It was { ({n: round(runs[n][0], 3) for n in sorted(runs)}) }"
        )
    used = min(own[2] for own in near.values())
    error = critical_value(0.95) * math.sqrt(power * (1 - power) / used) / NormalDist().pdf(goal)
    lower, upper = ((max(goal + sign * error - a, 0) / b) ** 2 for sign in (-1, 1))
    if (failed := max(own[3] / (own[2] + own[3]) for own in near.values())) > 0.02:
        message = f"up to {failed:.0%} of the tests failed, and the power is among the others"
        warnings.warn(message, stacklevel=2)
    table = [(n, runs[n][0], runs[n][1], runs[n][3]) for n in sorted(runs)]
    return SampleSize(math.ceil(guess), math.floor(lower), math.ceil(upper), power, table, (a, b))


def _power_of(
    study: Study, method: str | None, test: str, level: float, n: int
) -> tuple[float, float, int, int]:
    """The power, its error, and the replications that were used and that failed."""
    if study.replications < study.requested:
        raise KeyboardInterrupt
    table = study.power(level)
    chosen = [own for own in table.index if own[1] == test and method in (None, own[0])]
    if not chosen:
        raise ValueError(
            f"the study has no test {test!r}{f' by {method!r}' if method else ''}; its methods and "
            f"tests are {list(table.index)}"
        )
    row = table.loc[chosen[0]]
    if row["used"] < 2:
        raise ValueError(f"at n = {n} nearly every fit failed, so there is no power to go by")
    return float(row["power"]), float(row["mc_error"]), int(row["used"]), int(row["failed"])


def _probit(share: float, count: int) -> float:
    return NormalDist().inv_cdf((share * count + 0.5) / (count + 1))


def _power_curve(runs: Mapping[int, tuple[float, float, int, int]]) -> tuple[float, float]:
    """Weighted least squares of the probit of the power on sqrt(n) (Berkson 1955)."""
    normal, counts = NormalDist(), np.array([own[2] for own in runs.values()])
    probits = [_probit(own[0], own[2]) for own in runs.values()]
    precisions = counts * [normal.pdf(z) ** 2 / (normal.cdf(z) * normal.cdf(-z)) for z in probits]
    slope, intercept = np.polyfit(np.sqrt(list(runs)), probits, 1, w=np.sqrt(precisions))
    return float(intercept), float(slope)


storage.register(Sweep, SampleSize)
