"""Fit a prepared regression, dropping any column that depends on earlier ones."""

import copy
import dataclasses
import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self, cast

import numpy as np
import pandas as pd

from jaxmle.families.binomial import Binomial
from jaxmle.fitting.covariances.base import Covariance, SampledUnits
from jaxmle.fitting.covariances.degrees import DegreesOfFreedom, Fixed, Satterthwaite
from jaxmle.fitting.direct import Report, fit_directly
from jaxmle.fitting.failures.checks import listed
from jaxmle.fitting.failures.messages import cautions, raise_if_asked
from jaxmle.fitting.hypotheses import Constraint, is_text
from jaxmle.fitting.plan import make_plan
from jaxmle.fitting.resolve import resolve
from jaxmle.fitting.result import Fit, flatten
from jaxmle.formula.prepare import Prepared
from jaxmle.formula.right_sides import Matrices
from jaxmle.inference.goodness import information_criteria
from jaxmle.inference.influence import row_influences
from jaxmle.likelihood.checks import counted_rows, require_valid
from jaxmle.likelihood.model import Model
from jaxmle.mixed.quadrature import with_nodes
from jaxmle.numerics.loop import Status
from jaxmle.results import stored
from jaxmle.results.naming import Naming, Term
from jaxmle.spec.data import Data, DataError
from jaxmle.spec.family import innermost, is_absorbed
from jaxmle.spec.members import outcome_of
from jaxmle.tracing.modes import PyTree, precision

ESTIMABLE = 1e-7
"""How nearly a new row must be a combination of the fitted ones."""


class View(NamedTuple):
    """A model, its rows and their labels."""

    model: Model
    data: Data
    index: pd.Index


class Fitted:
    """A regression's state, which its results are computed from.

    Attributes:
        whole: The data, with every column of the designs.
        options: The options of `fit`, for the columns that were kept.
    """

    def __init__(self, prepared: Prepared, options: Mapping[str, Any]) -> None:
        self.prepared = prepared
        model, self.whole, self.naming, self.options = resolved(prepared, options)
        require_valid_rows(prepared, model, self.whole)
        self.problems = frame_cautions(prepared, self.whole, self.options)
        with precision():
            report = self._fit(self.whole)
            dependent = np.asarray(report.outcome.diagnostics.dependent)
            is_redundant = report.fit.status == Status.SINGULAR and dependent.any()
            if is_redundant and self._can_drop(dependent):
                dropped = listed(itertools.compress(self.naming.labels.parameters, dependent))
                self.problems.append(f"dropped {dropped}, which can be made from earlier columns.")
                report = self._fit(self._without(dependent))
        raise_if_asked(self.plan, report.fit, report.trouble)
        self._hold(report)
        self.problems += filter(None, [report.trouble])

    def _hold(self, report: Report) -> None:
        estimates = report.outcome.estimates
        self._factors = self.covariance.reported(estimates).factors
        self.degrees: DegreesOfFreedom = estimates.df
        self.fit: Fit = dataclasses.replace(report.fit, names=self.naming.kept_names)
        self.trouble = report.trouble

    def as_state(self) -> dict[str, Any]:
        """What the fit means, as plain values."""
        return {
            "prepared": stored.as_state(self.prepared),
            "options": stored.plain_options(self.options),
            "estimated": self.naming.estimated,
            "nodes": getattr(self.model.spec, "nodes", None) if self.model.random else None,
            "fit": self.fit,
            "factors": self._factors,
            "satterthwaite": tuple(self.degrees) if np.ndim(self.fit.df) else None,
            "problems": self.problems,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """The inverse of `as_state`. Nothing is fitted again."""
        fitted = cls.unfitted(
            stored.from_state(state["prepared"]), state["options"], state["estimated"]
        )
        if state["nodes"] is not None:
            model = with_nodes(fitted.model, state["nodes"])
            fitted.plan = dataclasses.replace(fitted.plan, model=model)
        fitted.fit, fitted._factors = state["fit"], state["factors"]
        fitted.problems, parts = state["problems"], state.get("satterthwaite")
        fitted.degrees = Satterthwaite(*parts) if parts else Fixed(fitted.fit.df)
        return fitted

    @classmethod
    def unfitted(
        cls, prepared: Prepared, options: Mapping[str, Any], estimated: np.ndarray
    ) -> Self:
        """All but the estimate, which the caller supplies."""
        fitted = object.__new__(cls)
        fitted.prepared = prepared
        _, fitted.whole, naming, fitted.options = resolved(prepared, options)
        fitted.naming = dataclasses.replace(naming, estimated=estimated)
        with precision():
            fitted._plan(fitted._kept_data())
        return fitted

    def _plan(self, data: Data) -> None:
        self.plan, inputs = make_plan(self.prepared.model, data, **self.options)
        # With `under_null`, tests and profiles find their program compiled.
        self.inputs = inputs._replace(under_null=True if self.is_maximum else None)

    def _fit(self, data: Data) -> Report:
        self._plan(data)
        report = fit_directly(self.plan, self.inputs, self.naming.labels)
        self.plan = report.plan
        return report

    def _can_drop(self, dependent: np.ndarray) -> bool:
        left = dataclasses.replace(self.naming, estimated=~dependent).kept_columns
        return all(kept.any() for kept in left.values())

    def _without(self, dependent: np.ndarray) -> Data:
        naming = self.naming = dataclasses.replace(self.naming, estimated=~dependent)
        if (start := self.inputs.start) is not None:
            self.options["start"] = start[~dependent].reshape(*naming.predictors.shapes[0][:-1], -1)
        if self.inputs.constraint is not None:
            self.options["constraint"] = naming.restricted(*self.inputs.constraint)
        return self._kept_data()

    def _kept_data(self) -> Data:
        return self.whole.replace(X=self.kept(self._by_parameter(self.whole.X)))

    @property
    def model(self) -> Model:
        """The model, on the columns that were kept."""
        return self.plan.model

    @property
    def covariance(self) -> Covariance:
        """How the errors were found."""
        return self.plan.covariance

    @property
    def loglik_of_rows(self) -> float:
        """The log-likelihood of the frame's rows, before any organs were counted by person."""
        return float(self.fit.loglik - self.prepared.log_orders())

    def information_criteria(self) -> tuple[float, float]:
        """AIC and BIC."""
        fit = dataclasses.replace(self.fit, loglik=self.loglik_of_rows)
        return information_criteria(self.model, self.data, fit)

    @functools.cached_property
    def sampled_units(self) -> SampledUnits | None:
        """The independent units of the `view`'s rows, if averages allow for their sampling."""
        units, organs = self.covariance.sampled_units(self.model, self.data), self.prepared.organs
        return (units and organs and units._replace(numbers=units.numbers[organs.people])) or units

    @functools.cached_property
    def unit_influences(self) -> tuple[np.ndarray, np.ndarray]:
        """S and R, where S R' holds the influence of each of those units on the estimate."""
        units = cast(SampledUnits, self.covariance.sampled_units(self.model, self.data))
        scores, root = row_influences(self.plan, self.inputs, self.flat)
        totals = np.zeros((len(units.factors), scores.shape[1]))
        np.add.at(totals, units.numbers, scores)
        return totals, root

    @property
    def data(self) -> Data:
        """The arrays that were fitted."""
        return self.inputs.data

    @property
    def flat(self) -> np.ndarray:
        """The estimate as a vector."""
        return flatten(self.fit.params)

    @property
    def is_maximum(self) -> bool:
        """Whether the method maximises the likelihood."""
        return self.plan.has_tests

    @property
    def is_testable(self) -> bool:
        """Whether hypotheses can be tested against this fit."""
        return self.is_maximum and self.inputs.constraint is None

    @property
    def matrices(self) -> Matrices:
        """The whole designs by parameter, with the rows of the design's table."""
        return self._by_parameter(
            self.whole.X if self.prepared.organs is None else self.prepared.organs.data.X
        )

    def _by_parameter(self, X: PyTree) -> Matrices:
        return (
            X if isinstance(X, dict) else dict(zip(self.prepared.design.parts, [X], strict=False))
        )

    @functools.cached_property
    def view(self) -> View:
        """The rows that predictions are about: the fitted ones, or their organs one by one."""
        if (organs := self.prepared.organs) is None:
            return View(self.model, self.data, self.prepared.index)
        with precision():
            by_organ = organs.data.replace(X=self.kept(self.matrices))
            return View(*resolve(self.model.spec, by_organ), organs.index)

    def kept(self, matrices: Matrices) -> PyTree:
        """An X for the model, from whole designs."""
        columns = self.naming.kept_columns
        kept = {name: X[..., columns[name]] if columns else X for name, X in matrices.items()}
        return kept if isinstance(self.whole.X, dict) else next(iter(kept.values()), None)

    def is_estimable(self, matrices: Matrices, count: int, intercept: float = 1.0) -> np.ndarray:
        """The rows whose predictors are the same whichever dependent columns are dropped."""
        estimable, counted = np.ones(count, bool), counted_rows(*self.view[:2])
        for name, kept in self.naming.kept_columns.items():
            if kept.all():
                continue
            seen, X = self.matrices[name][counted].reshape(-1, len(kept)), matrices[name]
            if is_absorbed(self.model.spec) and name == self.model.predictors.blocks[0].name:
                seen = _with_column(seen, 1.0)
                X = _with_column(X, intercept)
                kept = np.append(kept, True)
            unit = np.abs(seen).max(axis=0)
            seen, X = (rows / np.where(unit > 0, unit, 1.0) for rows in (seen, X))
            recipe = np.linalg.lstsq(seen[:, kept], seen[:, ~kept])[0]
            gaps = np.abs(X[..., kept] @ recipe - X[..., ~kept])
            wrong = gaps > ESTIMABLE * np.abs(X).max(axis=-1, keepdims=True) * (
                1 + np.abs(recipe).sum(axis=0)
            )
            estimable &= ~wrong.reshape(count, -1).any(axis=1)
        return estimable

    def are_estimable(self, rows: np.ndarray) -> bool:
        """Whether these combinations of the estimates are free of the choice of dropped columns."""
        predictors = self.naming.predictors
        full = np.zeros((len(rows), predictors.size))
        full[:, self.naming.estimated] = rows
        for block, place in zip(predictors.designs, predictors.places(), strict=False):
            own = full[:, place].reshape(-1, block.columns)
            zeros = {name: np.zeros((len(own), X.shape[-1])) for name, X in self.matrices.items()}
            if not self.is_estimable(zeros | {block.name: own}, len(own), 0.0).all():
                return False
        return True

    def preferring_others(self, tested: Sequence[Term], absent: Sequence[Term]) -> "Fitted":
        """The same model, which drops columns of these terms rather than any others."""
        predictors, priority = self.naming.predictors, np.zeros(self.naming.predictors.size)
        for rank, terms in enumerate((tested, absent), 1):
            priority[[place for term in terms for place in term.all_places]] = rank
        estimated, counted = self.naming.estimated.copy(), counted_rows(*self.view[:2])
        for block, place in zip(predictors.designs, predictors.places(), strict=False):
            if not estimated[place].all():
                X = self.matrices[block.name][counted].reshape(-1, block.columns)
                has_cuts = block.name == self.model.family.parameters[0] and bool(
                    predictors.cut_points()
                )
                kept = _independent(
                    X, np.argsort(priority[place][: block.columns], kind="stable"), has_cuts
                )
                estimated[place] = np.resize(kept, block.size)
        other = copy.copy(self)
        other.naming = dataclasses.replace(self.naming, estimated=estimated)
        other.options = self.options | {"start": None}
        with precision():
            report = other._fit(other._kept_data())
        other._hold(report)
        return other

    def is_identified(self) -> np.ndarray:
        """The parameters that are the same whichever dependent columns are dropped."""
        predictors, identified = self.naming.predictors, self.naming.estimated.copy()
        for block, place in zip(predictors.designs, predictors.places(), strict=False):
            units = {
                name: np.zeros((block.columns, X.shape[-1])) for name, X in self.matrices.items()
            }
            own = self.is_estimable(units | {block.name: np.eye(block.columns)}, block.columns, 0.0)
            identified[place] &= np.resize(own, block.size)
        return identified

    @property
    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """T and a well-conditioned V, where the covariance is T V T'."""
        transform, cov = self._factors or (np.eye(len(self.flat)), self.fit.cov)
        return np.asarray(transform), np.asarray(cov if self.fit.converged else cov * np.nan)

    def errors(self, slopes: np.ndarray) -> np.ndarray:
        """The delta method, in coordinates where a large origin costs no digits."""
        transform, cov = self.factors
        slopes = slopes @ transform
        return np.sqrt(np.maximum(np.einsum("...i,...i", slopes @ cov, slopes), 0.0))

    def df(self, slopes: np.ndarray) -> Any:
        """The degrees of freedom of those errors, or None where z applies."""
        return self.degrees.of(np.nan_to_num(slopes))

    def refit(self, constraint: Constraint | None, under_null: bool = True) -> Report:
        """The fit again, under a hypothesis or only for its Wald statistic."""
        with precision():
            inputs = self.inputs._replace(constraint=constraint, under_null=under_null)
            is_same = self.inputs.constraint is None and not (
                constraint and constraint.matrix.any()
            )
            if is_same and self.fit.status == Status.CONVERGED:
                inputs = inputs._replace(start=self.flat)
            return fit_directly(self.plan, inputs, self.naming.labels)


def _independent(X: np.ndarray, order: np.ndarray, has_constant: bool) -> np.ndarray:
    """The columns that cannot be made from those before them in this order."""
    varies = np.ptp(X, axis=0) > 0
    if has_constant or (~varies & (X[0] != 0)).any():  # so that a large origin costs no digits
        X = X - np.where(varies | has_constant, X.mean(axis=0), 0.0)
    basis, kept = np.zeros((len(X), 0)), np.zeros(X.shape[1], bool)
    for j in order:
        rest = X[:, j] - basis @ (basis.T @ X[:, j])
        rest -= basis @ (basis.T @ rest)
        if (length := np.linalg.norm(rest)) > ESTIMABLE * np.linalg.norm(X[:, j]):
            basis, kept[j] = np.column_stack([basis, rest / length]), True
    return kept


def _with_column(X: np.ndarray, value: float) -> np.ndarray:
    return np.concatenate([X, np.full_like(X[..., :1], value)], axis=-1)


def resolved(
    prepared: Prepared, options: Mapping[str, Any]
) -> tuple[Model, Data, Naming, dict[str, Any]]:
    """The model with its data, their names, and the options as `fit` takes them."""
    options, start = dict(options), options.get("start")
    start = options["start"] = getattr(getattr(start, "fit", start), "params", start)
    with precision():
        model, data = resolve(prepared.model, prepared.data, start)
    naming = Naming(prepared, model.predictors, np.ones(model.predictors.size, bool))
    if model.predictors.blocks and isinstance(start, Mapping) and set(start) == set(naming.names):
        options["start"] = np.reshape(
            [start[name] for name in naming.names], model.predictors.shapes[0]
        )
    if is_text(options.get("constraint")):
        options["constraint"] = naming.hypothesis(options["constraint"])
    return model, data, naming, options


def require_valid_rows(prepared: Prepared, model: Model, data: Data) -> None:
    """`require_valid`, in the frame's own names and row numbers."""
    try:
        require_valid(model, data, (), {"y": prepared.response, **prepared.roles}, prepared.numbers)
    except DataError as error:
        is_binary = model.family.kind is Binomial and data.trials is None
        if not is_binary or len(np.unique(data.y)) < 3:
            raise
        raise DataError(
            f"{error}. The model is Binomial, which is the default; for counts or measurements "
            "give another, such as Poisson() or Normal(), or --model"
        ) from None


def frame_cautions(prepared: Prepared, data: Data, options: Mapping[str, Any]) -> list[str]:
    """The words for columns that may not do what the user meant."""
    with precision():
        plan, _ = make_plan(prepared.model, data, **options)
    return [*_fractional_counts(prepared), *prepared.cautions, *cautions(plan, data)]


def _fractional_counts(prepared: Prepared) -> list[str]:
    """`fit` takes fractional counts, to be differentiable. In a frame they are likely a mistake."""
    y, weights = prepared.data.y, prepared.data.weights
    if not outcome_of(innermost(prepared.model)).has_trials:
        return []
    counts = y if weights is None else y * weights
    if not np.any((np.abs(y - y.round()) > 1e-6) & (np.abs(counts - counts.round()) > 1e-6)):
        return []
    return [
        "the response is not a whole count; if it is a proportion, give its total as weights=, "
        "and if it is a measurement, give another model such as Normal()."
    ]
