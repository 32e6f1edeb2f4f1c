"""A fitted formula."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import numpy.typing as npt
import pandas as pd
from jax import Array

from jaxmle import storage
from jaxmle.fitting.failures.messages import warn
from jaxmle.fitting.hypotheses import Hypothesis, is_text
from jaxmle.fitting.pages import Page
from jaxmle.formula.columns import Frame
from jaxmle.formula.prepare import Prepared, snapshot
from jaxmle.inference.goodness import Goodness, goodness
from jaxmle.inference.hypothesis import Tests, compare_directly
from jaxmle.likelihood.checks import counted_rows
from jaxmle.plots.checks import plot_residuals, plot_survival
from jaxmle.plots.curve import plot_curve
from jaxmle.plots.effects import plot_effects
from jaxmle.plots.means import plot_contrasts, plot_means
from jaxmle.results import means, tables
from jaxmle.results.contrasts import Comparison, contrasts
from jaxmle.results.diagnostics import residuals
from jaxmle.results.effects import random_effects
from jaxmle.results.fitted import Fitted
from jaxmle.results.influence import influence
from jaxmle.results.margins import margins
from jaxmle.results.means import Asked
from jaxmle.results.prediction import by_row, prediction_table
from jaxmle.results.resampling import (
    named_study,
    repeatable_options,
    resamples_whole_rows,
    unmodelled_clusters,
    unmodelled_dispersion,
    with_domains,
)
from jaxmle.results.smooths import curve_of, smooth_table
from jaxmle.results.summary import correlation_of, summarise_regression
from jaxmle.results.term_tests import anova, require_testable
from jaxmle.studies.axes import axes
from jaxmle.studies.batches import Running
from jaxmle.studies.bootstrap import bootstrap
from jaxmle.studies.lasso_path import LassoPath, RareClass, lasso_path
from jaxmle.studies.methods import GivenMethods, read_methods
from jaxmle.studies.study import Study
from jaxmle.tracing.modes import precision

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NOT_ESTIMABLE = (
    "some results are NaN: they need a combination of the covariates, such as an empty cell, "
    "about which the fitted rows say nothing."
)


class Regression:
    """What `regress` returns. It prints as a summary.

    Attributes:
        model: The model, with its number of classes if it has any.
        data: The arrays that were fitted, without any dropped column.
        fit: Their `Fit`.
        problems: Anything that went wrong, in plain words.
    """

    def __init__(self, prepared: Prepared, options: Mapping[str, object]) -> None:
        self._hold(Fitted(prepared, options))

    def _hold(self, fitted: Fitted) -> None:
        self._fitted, self.model, self.data = fitted, snapshot(fitted.model.spec), fitted.data
        self.fit, self.problems = fitted.fit, fitted.problems

    @property
    def _curve(self) -> Fitted:
        """What predictions come from: the fit, with any smooth held as fitted."""
        return curve_of(self._fitted)

    def _stored(self) -> dict[str, Any]:
        return self._fitted.as_state()

    def _restored(self, state: dict[str, object]) -> None:
        self._hold(Fitted.from_state(state))

    @property
    def params(self) -> pd.DataFrame | pd.Series:
        """The estimates by name, NaN for a dropped column. `Multinomial` has a row a class."""
        return self._fitted.naming.shaped(self.fit.params)

    @property
    def stderr(self) -> pd.Series:
        """The standard errors, laid out like `params`."""
        return self._fitted.naming.shaped(self.fit.stderr)

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates by name, with NaN for a dropped column."""
        naming = self._fitted.naming
        full = np.full((len(naming.names),) * 2, np.nan)
        full[np.ix_(naming.estimated, naming.estimated)] = self.fit.cov
        return pd.DataFrame(full, naming.names, naming.names)

    @property
    def loglik(self) -> float:
        """The log-likelihood."""
        return float(self.fit.loglik)

    @property
    def nobs(self) -> int:
        """The rows that hold an observation; with `subject`, the people."""
        return int(counted_rows(self._fitted.model, self.data).sum())

    @property
    def converged(self) -> bool:
        """Whether there is a usable estimate."""
        return bool(self.fit.converged)

    @property
    def working_correlation(self) -> float:
        """Under `working="exchangeable"`, the correlation of two rows in a cluster; or else 0."""
        return correlation_of(self._fitted)

    def summary(self, level: float = 0.95, kind: str = "wald") -> Page:
        """The summary, with "wald" or "profile" intervals."""
        return summarise_regression(self._fitted, level, kind)

    def table(self, level: float = 0.95, kind: str = "wald") -> pd.DataFrame:
        """Estimates, standard errors, z, p and intervals, and any odds, rate or time ratios."""
        return tables.coefficients(self._fitted, level, kind)

    def confint(
        self, level: float = 0.95, kind: str = "wald", *, terms: str | Sequence[str] | None = None
    ) -> pd.DataFrame:
        """The `lower` and `upper` limits of "wald" or "profile" intervals.

        Wald limits for a constant with a range are symmetric on the scale of its link.
        `terms` names some terms or parameters, and only those are profiled.
        """
        naming = self._fitted.naming
        wanted = list(range(len(naming.names)))
        if terms is not None:
            wanted = naming.places([terms] if isinstance(terms, str) else list(terms))
        chosen = np.isin(np.flatnonzero(naming.estimated), wanted)
        return tables.intervals(self._fitted, level, kind, chosen).iloc[wanted]

    def goodness(self) -> Goodness:
        """Deviance, Pearson's chi-square, degrees of freedom, AIC and BIC."""
        self._fitted.model.require_likelihood("goodness, with its AIC and BIC,")
        curve = self._curve
        aic, bic = curve.information_criteria()
        return goodness(curve.model.spec, curve.data, curve.fit)._replace(aic=aic, bic=bic)

    def smooths(self) -> pd.DataFrame:
        """Each smooth's effective degrees of freedom as `edf`, and Wald's test that it is flat."""
        return smooth_table(self._fitted)

    def test(self, hypothesis: str | Sequence[str]) -> Tests:
        """The three tests of equations such as "a = b, c = 1", or of a whole term by its name.

        With a sandwich covariance or REML only the Wald test holds, and the others are NaN.
        """
        fitted = self._fitted
        require_testable(fitted)
        constraint = fitted.naming.hypothesis(hypothesis)
        with precision():
            inputs = fitted.inputs._replace(constraint=constraint)
            tests, troubles = compare_directly(fitted.plan, inputs, fitted.naming.labels)
        if not fitted.are_estimable(constraint.matrix):
            warn(tables.DEPENDS_ON_DROPPED)
        warn(*troubles, fitted.naming.partial_test(hypothesis, constraint))
        return tests

    def anova(self) -> pd.DataFrame:
        """Each term's `statistic`, `df` and `p`, less the interactions that contain it (type II).

        The statistic is the likelihood ratio, or Wald's with a sandwich covariance. Where the fit
        has degrees of freedom it is F, and a last column holds its `denominator_df`.
        """
        table, troubles = anova(self._fitted)
        warn(*troubles)
        return table

    def estimate(
        self, quantity: object, level: float = 0.95, kind: str = "wald", *, scale: str | None = None
    ) -> pd.DataFrame:
        """The `estimate`, `stderr`, `lower` and `upper` of a function of the parameters.

        It is arithmetic in their names, such as "-Intercept / dose", or a JAX function of a dict
        of them; or a list of either. The interval is "wald", by the delta method, or "profile".

        A dict of them gives labelled rows, which also have `z` and `p`. With `scale="log"` those
        test a value of 1, and Wald's limits come from the logarithm.
        """
        if scale not in (None, "log"):
            raise ValueError(f'scale must be "log" or None, not {scale!r}')
        if kind not in ("wald", "profile"):
            raise ValueError(f'kind must be "wald" or "profile", not {kind!r}')
        quantities = quantity if isinstance(quantity, list | tuple) else [quantity]
        names = [getattr(own, "__name__", own) for own in quantities]
        if isinstance(quantity, Mapping):
            names, quantities = list(quantity), list(quantity.values())
        rows = np.array(
            [tables.estimate(self._fitted, own, level, kind, bool(scale)) for own in quantities]
        )
        if kind == "profile" and np.isnan(rows[:, -2:]).any():
            warn("some profile limits are NaN, because a fit that they need has no usable optimum.")
        table = pd.DataFrame(rows, names, ["estimate", "stderr", "z", "p", "lower", "upper"])
        return table if scale or isinstance(quantity, Mapping) else table.drop(columns=["z", "p"])

    def means(
        self,
        factor: str | Sequence[str] | None,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, npt.ArrayLike] | None = None,
        *,
        level: float = 0.95,
        average: str = "grid",
    ) -> pd.DataFrame:
        """Estimated marginal means at each level of a factor, as R's emmeans gives them.

        The predictors are averaged with equal weights over the other factors, with numbers at their
        means and random effects at 0, and then turned into the response. A number with two values
        counts as a factor. `by` keeps some variables apart, and `at` gives any their values,
        the offset's column too.

        With `average="rows"`, every row is set to each level in turn, and the predictions are
        averaged: within each group of `by`, and over all random effects.
        """
        table, notes = means.means(
            self._curve, Asked.of(self._curve, factor, by, at), average, level
        )
        warn(*notes)
        return table

    def contrasts(
        self,
        factor: str | Sequence[str] | None,
        kind: str = "pairwise",
        adjust: str | None = None,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, npt.ArrayLike] | None = None,
        *,
        level: float = 0.95,
        average: str = "grid",
    ) -> pd.DataFrame:
        """Differences between those means on the scale of the link, the first less the second.

        With `average="rows"` they are differences of the responses, beside their `ratio`.

        They are "pairwise", or of each level against the "reference". `adjust` makes the p-values
        and the limits simultaneous within each group of `by`: "tukey" or "dunnett", which are the
        defaults for those two kinds, "holm" or "none".
        """
        comparison = Comparison.of(kind, adjust, level)
        asked = Asked.of(self._curve, factor, by, at)
        table, notes = contrasts(self._curve, asked, average, comparison)
        warn(*notes)
        return table

    def predict(
        self,
        frame: Frame | None = None,
        *,
        kind: str = "response",
        interval: bool | str = False,
        level: float = 0.95,
        times: npt.ArrayLike | None = None,
        q: npt.ArrayLike | None = None,
        group: str | None = None,
    ) -> pd.DataFrame | pd.Series:
        """Predictions for a new frame, or for the rows that were fitted.

        The "response" is the mean; or a probability: of a success, of each class, or that one organ
        is affected; or the scale, for `Weibull`. The "link" is the linear predictor. "survival"
        gives a column for each of the `times`, and "quantile" the time by which the share `q` has
        failed, by default a half. Any parameter of the family is a kind too. `interval` adds
        `stderr`, and `lower` and `upper` limits: confidence limits, or with "prediction" those for
        a new observation. A row with a missing value gives NaN.

        With random terms, `group` is "known" for each row's own groups, "typical" for
        effects of 0, or "average" for the mean over all groups. The default is "known" if the
        frame has the group's column, and otherwise "typical".
        """
        table, estimable = prediction_table(
            self._curve, frame, kind, interval, level, times, q, group
        )
        if not estimable:
            warn(NOT_ESTIMABLE)
        return table

    def margins(self, level: float = 0.95, by: str = "variable") -> pd.DataFrame:
        """Average marginal effects on the response, over the individuals that were fitted.

        By "variable", a number's effect is a derivative through all its terms, and a level's is
        the difference from the first level. A number that is only ever 0 or 1 counts as two levels.
        By "column", each column of the design is moved alone, as in statsmodels. The last column,
        `kind`, says whether a row is a "slope" or a "difference". With random terms the
        response is the average over all groups.
        """
        table = margins(self._curve, by, level)
        if self.converged and table["estimate"].isna().any():
            warn(NOT_ESTIMABLE)
        return table

    def residuals(self, kind: str = "deviance") -> pd.Series:
        """The "deviance", "pearson", "response" or "quantile" residual of one copy of each row."""
        index = self._curve.view.index if kind == "response" else self._curve.prepared.index
        return by_row(self._curve, residuals(self._curve, kind), index)

    def random_effects(self) -> pd.DataFrame:
        """Each effect's mode as `estimate`, and its `stderr` given the parameters.

        The index is the group; or, unless there is only a random intercept, the term and the group.
        """
        return random_effects(self._curve)

    def influence(self) -> pd.DataFrame:
        """Each row's `leverage`, and its Cook's distance in the coefficients as `cooks`.

        With clusters, `cluster_cooks` is the distance for leaving out the row's whole cluster.
        """
        return pd.DataFrame(influence(self._fitted), self._curve.prepared.index)

    def plot(
        self,
        x: str | None = None,
        *,
        by: str | None = None,
        kind: str | None = None,
        level: float = 0.95,
        at: Mapping[str, npt.ArrayLike] | None = None,
        data: bool = True,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw the fit, and return the axes.

        The "response" is the fitted curve in `x` with its band, over the observations. "survival"
        is the survival curve over Kaplan-Meier's, and the default for times with no covariates.
        Every row is set to each value of `x` in turn, and the predictions are averaged. Each level
        of `by` has a curve of its own rows. `at` holds
        some variables at one value each, and `data=False` leaves the observations out.
        "means" and "contrasts" show those of the factor `x`.
        "residuals" sets the quantile residuals against the normal distribution's quantiles.
        "effects" shows the random effects, with a panel for each.
        """
        fitted = self._curve
        has_variables = len(fitted.prepared.design.table.columns) > 0
        if kind is None:
            kind = (
                "survival" if fitted.model.family.is_lifetime and not has_variables else "response"
            )
        if kind == "response":
            return plot_curve(fitted, x, by, level, at or {}, data, axes(ax))
        if kind == "survival":
            return plot_survival(fitted, by or x, level, at or {}, data, axes(ax))
        if kind == "residuals":
            return plot_residuals(fitted, level, axes(ax))
        if kind == "means":
            table = self.means(x, by, at, level=level)
            return plot_means(fitted, table, level, axes(ax))
        if kind == "contrasts":
            table = self.contrasts(x, by=by, at=at, level=level)
            return plot_contrasts(fitted, table, level, axes(ax))
        if kind == "effects":
            return plot_effects(fitted, level, ax)
        raise ValueError(
            f'kind must be "response", "survival", "residuals", "means", "contrasts" or '
            f'"effects", not {kind!r}'
        )

    def simulate(
        self,
        key: Array | int,
        *,
        replications: int,
        truth: Mapping[str, float] | None = None,
        frame: Frame | None = None,
        hypothesis: Hypothesis | None = None,
        methods: GivenMethods = None,
        censor: str | None = None,
        estimands: Mapping[str, npt.ArrayLike] | None = None,
        batch_size: int | None = None,
        mesh: jax.sharding.Mesh | None = None,
        progress: bool | None = None,
    ) -> Study:
        """A study of this model, at the estimate but for the values that `truth` gives by name.

        The covariates are those that were fitted, or a new `frame`'s. `hypothesis` is written as in
        `test`. Each data set is fitted as this one was, unless `methods` are given. Those
        are as in `jaxmle.simulate`, and one may also be another result, whose formula and model are
        fitted. `censor` names the column of `frame` with the last time at which each row is seen.
        """
        running = Running(batch_size, mesh, progress)
        warn(unmodelled_clusters(self._fitted) or unmodelled_dispersion(self._fitted))
        listed = methods if isinstance(methods, list | tuple) else [methods]
        if any(isinstance(method, Regression) for method in listed):
            methods = {_method_name(method): method for method in listed}
        if isinstance(methods, Mapping):
            methods = {k: m._fitted if isinstance(m, Regression) else m for k, m in methods.items()}
        return named_study(
            self._fitted, key, replications, truth, frame, censor, hypothesis, methods, estimands,
            running,
        )  # fmt: skip

    def bootstrap(self, key: Array | int, *, replications: int, **options: Any) -> Study:
        """`jaxmle.bootstrap` of this fit, with its own options and the parameters' names."""
        if self._curve is not self._fitted and options.pop("kind", "parametric") != "cases":
            study = self.simulate(key, replications=replications, **options)
            return dataclasses.replace(study, is_named=True)
        if self._curve is not self._fitted:
            raise ValueError('a smooth is shared by all the rows, so use kind="parametric"')
        options = repeatable_options(self._fitted) | options
        if is_text(options.get("hypothesis")):
            options["hypothesis"] = self._fitted.naming.hypothesis(options["hypothesis"])
        if not resamples_whole_rows(self._fitted, options):
            warn(unmodelled_dispersion(self._fitted))
        study = bootstrap(
            key, self._fitted.model.spec, self.data, self.fit, replications=replications, **options
        )
        return dataclasses.replace(with_domains(study, self._fitted), is_named=True)

    def lasso_path(self, **options: Any) -> LassoPath:
        """`jaxmle.lasso_path` of this model on all the formula's columns, with their names."""
        fitted = self._fitted
        if fitted.inputs.constraint is not None:
            raise ValueError("the lasso cannot go with a constraint; fit the formula without it")
        if np.ndim(options.get("folds", 0)):
            options["folds"] = fitted.prepared.in_fitted_rows(options["folds"])
        try:
            path = lasso_path(fitted.model.spec, fitted.whole, **options)
        except RareClass as error:
            raise RareClass((fitted.prepared.classes or range(2))[error.args[0]]) from None
        return dataclasses.replace(path, names=tuple(fitted.naming.names))

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _method_name(method: Any) -> str:
    if not isinstance(method, Regression):
        return next(iter(read_methods([method])))
    fitted = method._fitted
    kind = "" if fitted.covariance.trusts_variance else f", {fitted.covariance.name}"
    return f"{fitted.model.name}: {fitted.prepared.formula.text}{kind}"


storage.register(Regression)
