"""A fitted formula."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxmle.compiling.modes import precision, to_host
from jaxmle.fitting.diagnosis import listed, warn
from jaxmle.fitting.direct import covariance_factors, fit_directly
from jaxmle.fitting.plan import make_plan
from jaxmle.fitting.result import Fit, flatten, normal_pvalue
from jaxmle.frames import effects, report
from jaxmle.frames.columns import as_floats, column_names, require_columns, take_columns
from jaxmle.frames.naming import Naming
from jaxmle.frames.prepare import Prepared
from jaxmle.inference.goodness import Goodness, goodness
from jaxmle.inference.hypothesis import Tests, compare_directly
from jaxmle.inference.intervals import confint, critical_value
from jaxmle.models.binomial import Binomial
from jaxmle.models.checks import counted_rows
from jaxmle.models.data import Data
from jaxmle.models.evaluate import evaluate
from jaxmle.numerics.loop import Status
from jaxmle.solvers.ascent import Maximiser


class Regression:
    """What `regress` returns. It prints as a summary.

    Attributes:
        model: The model, with its number of classes if it has any.
        data: The arrays that were fitted, without any dropped column.
        fit: Their `Fit`.
        problems: Anything that went wrong, in plain words.
    """

    def __init__(self, prepared: Prepared, options: dict[str, Any]) -> None:
        self._prepared, self.model, self.problems = prepared, prepared.model, _cautions(prepared)
        columns, options = np.array(prepared.design.names, object), dict(options)
        layout = self.model.layout(prepared.data, options.get("start"))
        self._naming = Naming(prepared, layout, np.ones(len(columns), bool))
        if "cluster" in prepared.roles and options.get("cov") is None:
            options["cov"] = "sandwich"
        if isinstance(options.get("constraint"), str):
            options["constraint"] = self._naming.hypothesis(options["constraint"])
        with precision():
            self._plan, self._inputs = make_plan(self.model, prepared.data, **options)
            fit, trouble, dependent = fit_directly(self._plan, self._inputs, list(columns))
            if fit.status == Status.SINGULAR and dependent.any() and not dependent.all():
                dropped = listed(list(columns[dependent]))
                self.problems.append(f"dropped {dropped}, which can be made from earlier columns.")
                self._keep(~dependent, options)
                fit, trouble, _ = fit_directly(self._plan, self._inputs, list(columns[~dependent]))
        names = tuple(itertools.compress(self._naming.names, self._naming.estimated))
        self.data: Data = self._inputs.data
        self.fit: Fit = dataclasses.replace(fit, names=names)
        self.problems += [trouble] if trouble else []

    def _keep(self, kept: np.ndarray, options: dict[str, Any]) -> None:
        """Plan the fit again on some of the columns."""
        naming = self._naming = dataclasses.replace(self._naming, kept=kept)
        data, start, constraint, *_ = self._inputs
        if start is not None:
            options["start"] = start[naming.estimated].reshape(*naming.layout.predictors, -1)
        if constraint is not None:
            options["constraint"] = naming.restricted(*constraint)
        self._plan, self._inputs = make_plan(self.model, data.replace(X=data.X[:, kept]), **options)

    @property
    def params(self) -> Any:
        """The estimates by name, NaN for a dropped column. `Multinomial` has a row a class."""
        return self._naming.shaped(self.fit.params)

    @property
    def stderr(self) -> Any:
        """The standard errors, laid out like `params`."""
        return self._naming.shaped(self.fit.stderr)

    @property
    def loglik(self) -> float:
        """The log-likelihood."""
        return float(self.fit.loglik)

    @property
    def nobs(self) -> int:
        """The rows that hold an observation; with `subject`, the people."""
        return int(counted_rows(self.model, self.data).sum())

    @property
    def converged(self) -> bool:
        """Whether there is a usable estimate."""
        return bool(self.fit.converged)

    def confint(self, level: float = 0.95, kind: str = "wald") -> pd.DataFrame:
        """The `lower` and `upper` limits of "wald" or "profile" intervals."""
        constraint, penalty = self._inputs.constraint, self._plan.penalty
        limits = confint(
            self.model, self.data, self.fit, level, kind, constraint=constraint, penalty=penalty
        )
        return pd.DataFrame(
            {side: self._naming.series(values) for side, values in limits._asdict().items()}
        )

    def table(self, level: float = 0.95, kind: str = "wald") -> pd.DataFrame:
        """Estimates, standard errors, z, p and intervals; for a logit, odds ratios too."""
        table = _wald_table(
            self._naming.series(self.fit.params), self._naming.series(self.fit.stderr), level
        )
        table[["lower", "upper"]] = self.confint(level, kind)
        extras = list(self._plan.layout.extras or ())
        others = np.arange(len(table)) >= len(table) - len(extras)
        table.loc[others, ["z", "p"]] = np.nan  # zero is not a null value for these
        if getattr(self.model, "is_logit", False) or self._prepared.classes:
            with np.errstate(over="ignore"):
                for name, source in [
                    ("odds_ratio", "estimate"),
                    ("odds_lower", "lower"),
                    ("odds_upper", "upper"),
                ]:
                    table[name] = np.exp(table[source]).mask(others)
        return table

    def goodness(self) -> Goodness:
        """Deviance, Pearson's chi-square, degrees of freedom, AIC and BIC."""
        return goodness(self.model, self.data, self.fit)

    def test(self, hypothesis: str | Sequence[str]) -> Tests:
        """The three tests of equations such as "a = b, c = 1", or of a whole term by its name.

        With a sandwich covariance only the Wald test holds, and the others are NaN.
        """
        if self._inputs.constraint is not None or not isinstance(self._plan.method, Maximiser):
            raise ValueError("test needs a maximum-likelihood fit with no constraint")
        constraint = self._naming.hypothesis(hypothesis)
        with precision():
            tests, troubles = compare_directly(
                self._plan, self._inputs._replace(constraint=constraint), self.fit
            )
        for trouble in troubles:
            warn(trouble)
        return tests

    @functools.cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray]:
        return covariance_factors(self._plan, self._inputs, self.fit)

    def _errors(self, slopes: np.ndarray) -> np.ndarray:
        """The delta method, in coordinates where a large origin costs no digits."""
        transform, cov = self._factors
        slopes = slopes @ transform
        return np.sqrt(np.einsum("...i,...i", slopes @ cov, slopes))

    def predict(
        self,
        frame: Any = None,
        *,
        kind: str = "response",
        interval: bool = False,
        level: float = 0.95,
    ) -> Any:
        """Predictions for a new frame, or for the rows that were fitted.

        The "response" is a probability: of a success, of each class, or that one organ is
        affected. For `Weibull` it is the scale, and for other models the mean. The "link" is the
        linear predictor. `interval` adds `stderr`, and `lower` and `upper` confidence limits.
        A row with a missing value gives NaN.
        """
        if kind not in ("response", "link"):
            raise ValueError(f'kind must be "response" or "link", not {kind!r}')
        data, index = (self.data, self._prepared.index) if frame is None else self._new_rows(frame)
        link, z = kind == "link", critical_value(level)
        with precision():
            static = self.model, self._plan.layout, link, interval
            values, slopes = to_host(effects.predict(static, flatten(self.fit.params), data))
            scale = (lambda values: values) if link else effects.response_of(self.model)
            if not interval:
                return self._by_row(scale(values), index)
            errors = self._errors(slopes)
            estimate, stderr = jax.jvp(scale, (values,), (errors,))
            parts = {
                "estimate": estimate,
                "stderr": stderr,
                "lower": scale(values - z * errors),
                "upper": scale(values + z * errors),
            }
        return pd.concat({name: self._by_row(part, index) for name, part in parts.items()}, axis=1)

    def _new_rows(self, frame: Any) -> tuple[Data, pd.Index]:
        X, offset = self._prepared.design.for_new_rows(frame)[:, self._naming.kept], None
        if (name := self._prepared.roles.get("offset")) is not None:
            require_columns([name], column_names(frame), ", which holds the offset")
            column = take_columns(frame, [name])[name]
            offset = np.full(len(X), np.nan)
            offset[column.notna()] = as_floats(column.dropna())
        index = frame.index if isinstance(frame, pd.DataFrame) else pd.RangeIndex(len(X))
        return Data(np.zeros(len(X)), X, offset=offset), index

    def _by_row(self, values: Any, index: pd.Index) -> Any:
        values, classes = np.asarray(values), self._prepared.classes
        if classes is None or (len(values) == 1 and len(classes) > 2):
            return pd.Series(values[0], index)
        return pd.DataFrame(values.T, index, classes[-len(values) :])

    def residuals(self, kind: str = "deviance") -> Any:
        """The "deviance", "pearson" or "response" residual of one copy of each row."""
        if kind not in effects.RESIDUALS:
            raise ValueError(f"kind must be one of {list(effects.RESIDUALS)}, not {kind!r}")
        values = evaluate(effects.RESIDUALS[kind], self.model, self.fit.params, self.data)
        return self._by_row(values, self._prepared.index)

    def margins(self, level: float = 0.95, by: str = "variable") -> pd.DataFrame:
        """Average marginal effects on the response, over the individuals that were fitted.

        By "variable", a number's effect is a derivative through all its terms, and a level's is
        the change from the first level. By "column", each column of the design is moved alone,
        as in statsmodels.
        """
        if by not in ("variable", "column"):
            raise ValueError(f'by must be "variable" or "column", not {by!r}')
        shifts = effects.variable_shifts if by == "variable" else effects.column_shifts
        mass = self.model.mass(self.data)
        stems = [f"{label}:" for label in self._prepared.classes or ()] or [""]
        rows: dict[str, Any] = {}
        with precision():
            for name, X, other, is_contrast in shifts(self._prepared.design, self._prepared.data.X):
                values, slopes = to_host(effects.average_effect(
                    (self.model, self._plan.layout, is_contrast), flatten(self.fit.params),
                    self.data.replace(X=X[:, self._naming.kept]), other[:, self._naming.kept], mass,
                ))  # fmt: skip
                rows |= {
                    stem + name: pair
                    for stem, *pair in zip(stems, values, self._errors(slopes), strict=True)
                }
        frame = pd.DataFrame.from_dict(rows, "index", float, ["estimate", "stderr"])
        return _wald_table(frame["estimate"], frame["stderr"], level)

    def plot(self, x: str | None = None, *, level: float = 0.95, ax: Any = None) -> Any:
        """Draw the fitted curve in `x` with its band, over the observations. Returns the axes."""
        from jaxmle.frames.curve import plot_curve

        return plot_curve(self, self._prepared, x, level, ax)

    def summary(self, level: float = 0.95, kind: str = "wald") -> report.Report:
        """The summary, with "wald" or "profile" intervals."""
        return report.describe(self, self._prepared, self._plan, level, kind)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _cautions(prepared: Prepared) -> list[str]:
    """`fit` takes fractional counts, to be differentiable. In a frame they are likely a mistake."""
    if not isinstance(prepared.model, Binomial):
        return []
    data = prepared.data
    counts = data.y if data.weights is None else data.y * data.weights
    fractional = (np.abs(data.y - data.y.round()) > 1e-6) & (np.abs(counts - counts.round()) > 1e-6)
    if not fractional.any():
        return []
    return ["the response is not a whole count; if it is a proportion, give its total as weights=."]


def _wald_table(estimates: pd.Series, errors: pd.Series, level: float) -> pd.DataFrame:
    z, reach = estimates / errors.where(errors > 0), critical_value(level) * errors
    table = {"estimate": estimates, "stderr": errors, "z": z, "p": z.map(normal_pvalue)}
    return pd.DataFrame({**table, "lower": estimates - reach, "upper": estimates + reach})
