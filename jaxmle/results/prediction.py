"""Predict a response, a survival probability or a quantile, with confidence limits."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxmle.fitting.result import flatten
from jaxmle.frames.columns import as_frame, column_names, require_columns, row_labels, take_columns
from jaxmle.frames.prepare import data_of, read_role
from jaxmle.frames.random_terms import as_Z
from jaxmle.inference.rowwise import Quantity, Rowwise, row_values
from jaxmle.likelihood import per_row
from jaxmle.likelihood.model import Model
from jaxmle.models.data import Data, DataError
from jaxmle.models.domains import Positive
from jaxmle.models.members import arguments_of
from jaxmle.numerics.distributions import critical_value
from jaxmle.numerics.roots import bisect
from jaxmle.results.averaging import Averaged, log_average_survival
from jaxmle.results.effects import Shifts, fitted_shifts, group_kind, known_shifts
from jaxmle.results.fitted import Fitted
from jaxmle.tracing.modes import precision

KINDS = ("response", "link", "survival", "quantile")


class NewRows(NamedTuple):
    """Rows to predict for: their labels, which the fit can speak of, and their random effects."""

    data: Data
    index: pd.Index
    estimable: np.ndarray
    known: Shifts | None
    is_averaged: bool


class Band(NamedTuple):
    """Predictions of shape (entries, rows). Without intervals, only the first is given."""

    estimate: Any
    stderr: Any = None
    lower: Any = None
    upper: Any = None


@dataclass(frozen=True)
class _Quantile:
    """The time by which the share y has failed, by bisection over all the floats."""

    log_survival: Quantity

    def __call__(self, model: Model, row: Data, *arguments: Any) -> Array:
        def excess(time: Array) -> Array:
            return self.log_survival(model, row.replace(y=time), *arguments) - jnp.log1p(-row.y)

        def is_too_early(time: Array) -> Array:
            left = excess(time)
            return jnp.where(jnp.isnan(left), time <= 0, left > 0)

        time = bisect(is_too_early, row.y, 700, 130)
        if model.family.discrete:
            return jnp.round(time)
        # A Newton step from the root carries its derivatives.
        value, slope = jax.jvp(excess, (time,), (jnp.ones_like(time),))
        return time - value / jax.lax.stop_gradient(slope)


@dataclass(frozen=True)
class _Parameter:
    """The parameter of one block, on its own scale."""

    place: int

    def __call__(self, model: Model, row: Data, *arguments: Any) -> Array:
        block, argument = model.predictors.blocks[self.place], arguments[self.place]
        return block.domain.value(argument) if block.columns else argument


def new_rows(fitted: Fitted, frame: Any, roles: Iterable[str], group: str | None = None) -> NewRows:
    """A new frame's rows with those of the `roles` that the fit had; with None, the fitted rows.

    `group` says which random effects they get.
    """
    prepared, view, roles = fitted.prepared, fitted.view, [*roles, "offset"]
    fitted_columns = view.data.columns()
    if frame is None:
        matrices, index = fitted.matrices, view.index
        columns = {role: fitted_columns.get(role) for role in roles}
    else:
        frame, columns = as_frame(frame), {}
        matrices, index = prepared.design.for_new_rows(frame), row_labels(frame)
        for role in (role for role in roles if role in fitted_columns):
            name = prepared.roles.get(role, role)
            require_columns([name], column_names(frame), f", which holds the {role}")
            column = take_columns(frame, [name])[name]
            columns[role] = values = np.full(len(index), np.nan)
            values[column.notna()] = read_role(role, column.dropna())
    data = data_of(np.zeros(len(index)), None, columns).replace(X=fitted.kept(matrices))
    known, Z = None, view.data.Z
    if frame is not None and prepared.random is not None:
        Z = as_Z(prepared.random.design.for_new_rows(frame))
    data = data.replace(Z=Z)
    if group == "known":
        known = (
            fitted_shifts(fitted, view.data) if frame is None else known_shifts(fitted, frame, Z)
        )
        data = with_intercepts(view.model, data, known.modes)
    return NewRows(
        data, index, fitted.is_estimable(matrices, len(index)), known, group == "average"
    )


def with_intercepts(model: Model, data: Data, modes: np.ndarray) -> Data:
    """The rows with these intercepts in their offset."""
    shape = model.predictors.blocks[0].shape if model.predictors.domain is not None else ()
    modes = np.broadcast_to(modes, (*shape, len(modes))).T
    return data.replace(offset=modes if data.offset is None else data.offset + modes)


def needed_columns(model: Model, kind: str = "response") -> list[str]:
    """The columns, such as the trials, on which this kind of prediction depends."""
    family = model.family.source
    if (
        not model.predictors.blocks
        or kind == "link"
        or kind not in KINDS
        or model.family.outcome == "classes"
    ):
        return []
    member = "response" if family.offers("response") else "mean"
    member = member if kind == "response" else "log_survival"
    named = arguments_of(type(family), member) if family.writes(member) else ["**"]
    return [name for name in family.columns() if name != "event" and {name, "**"} & {*named}]


def places_asked(kind: str, times: Any, q: Any, parameters: list[str]) -> list[float]:
    """The times or the shares at which this kind of prediction is wanted."""
    if kind not in (*KINDS, *parameters):
        raise ValueError(f"kind must be one of {[*KINDS, *parameters]}, not {kind!r}")
    if (times is not None) != (kind == "survival") or (q is not None and kind != "quantile"):
        raise ValueError('kind="survival" needs times=, and only kind="quantile" takes q=')
    at = np.ravel(times if kind == "survival" else 0.5 if q is None else q)
    if not (len(at) and np.all(np.isfinite(at) if kind == "survival" else (at > 0) & (at < 1))):
        raise ValueError(f"times must be finite, and q between 0 and 1, not {at.tolist()}")
    return list(at.tolist())


def prediction_table(
    fitted: Fitted,
    frame: Any,
    kind: str = "response",
    level: float | None = None,
    times: Any = None,
    q: Any = None,
    group: str | None = None,
) -> tuple[pd.Series | pd.DataFrame, bool]:
    """Labelled predictions, with limits if there is a `level`; and whether all are estimable."""
    parameters = [
        b.name for b in fitted.model.predictors.blocks if b.name in fitted.model.family.parameters
    ]
    at, columns = places_asked(kind, times, q, parameters), needed_columns(fitted.model, kind)
    rows = new_rows(fitted, frame, columns, group_kind(fitted, frame, group))
    band = predict(fitted, rows, kind, at, level)
    labels: Any = None
    if kind == "survival" or np.ndim(q):
        labels = at
    elif kind not in KINDS and fitted.model.predictors.cut_points() and len(band.estimate) > 1:
        labels = list(range(len(band.estimate)))
    parts = {
        name: by_row(fitted, values, rows.index, labels)
        for name, values in band._asdict().items()
        if values is not None
    }
    table = parts["estimate"] if level is None else pd.concat(parts, axis=1)
    return table, bool(rows.estimable.all())


def by_row(fitted: Fitted, values: np.ndarray, index: pd.Index, labels: Any = None) -> Any:
    """Values of shape (entries, rows) as a series, or as a frame with a column an entry."""
    classes = fitted.prepared.classes
    if labels is None and classes is not None and len(values) <= len(classes):
        is_by_class = len(values) > 1 or (np.ndim(fitted.fit.params), len(classes)) == (2, 2)
        labels = classes[-len(values) :] if is_by_class else None
    if labels is None and len(values) == 1:
        return pd.Series(values[0], index)
    return pd.DataFrame(values.T, index, labels)


def predict(fitted: Fitted, rows: NewRows, kind: str, at: Any, level: float | None) -> Band:
    """Predictions, at each of some times or shares if the kind takes those."""
    if not len(rows.index):
        raise DataError("there are no rows to predict for")
    predictor = _Predictor(fitted, rows, level)
    with np.errstate(all="ignore"):
        if kind == "link" and fitted.model.predictors.domain is not None:
            band = predictor.link()
        elif kind in ("link", "response"):
            band = predictor.response()
        elif kind not in KINDS:
            band = predictor.parameter(kind)
        else:
            bands = map(predictor.survival if kind == "survival" else predictor.quantile, at)
            band = jax.tree.map(lambda *parts: np.concatenate(parts), *bands)
    return jax.tree.map(lambda values: np.where(rows.estimable, values, np.nan), band)


class _Predictor:
    """Limits are symmetric on a scale that keeps them in range. With no `level` there are none."""

    def __init__(self, fitted: Fitted, rows: NewRows, level: float | None) -> None:
        self.fitted, self.rows, self.level, self.model = fitted, rows, level, fitted.view.model
        self.z: Any = None  # the critical value of the errors that were last found
        self.arguments = self.model.predictors.arguments(fitted.flat, rows.data)

    def _values(self, quantity: Quantity, y: float = 0.0, arguments: Any = None) -> Rowwise:
        data = self.rows.data.replace(y=self.rows.data.y + y)
        return row_values(quantity, self.model, data, arguments or self.arguments, True)[0]

    def _errors(self, found: Rowwise) -> np.ndarray:
        """A known group adds its effects' own uncertainty (Booth and Hobert 1998)."""
        slopes, known = (
            found.chained(self.model.predictors.by_design(self.rows.data.X)),
            self.rows.known,
        )
        self.z = critical_value(cast(float, self.level), self.fitted.df(slopes))
        if known is None:
            return self.fitted.errors(slopes)
        pull = (
            found.slopes[0].sum(axis=1) if self.model.predictors.domain else np.nan * found.values
        )
        errors = self.fitted.errors(slopes + pull[:, :, None] * known.slopes)
        return np.sqrt(errors**2 + pull**2 * known.variances)

    def _around(self, values: np.ndarray, errors: np.ndarray, in_logs: bool) -> Band:
        reach = self.z * errors
        if in_logs:
            return Band(values, errors, *(values * np.exp(s * reach / values) for s in (-1, 1)))
        return Band(values, errors, values - reach, values + reach)

    def link(self) -> Band:
        eta = np.atleast_2d(self.arguments[0])
        if self.level is None:
            return Band(eta)
        sizes = [math.prod(block.shape) for block in self.model.predictors.blocks]
        units = np.broadcast_to(
            np.eye(len(eta), sum(sizes))[:, :, None], (len(eta), sum(sizes), eta.shape[1])
        )
        found = Rowwise(eta, np.split(units, np.cumsum(sizes)[:-1], axis=1))
        return self._around(eta, self._errors(found), False)

    def response(self) -> Band:
        model, quantity = (
            self.model,
            Averaged(per_row.response) if self.rows.is_averaged else per_row.response,
        )
        values, slopes = found = self._values(quantity)
        if self.level is None:
            return Band(values)
        errors, has_classes = self._errors(found), model.family.outcome == "classes"
        by_predictor = model.predictors.domain is not None and not any(
            np.nan_to_num(s).any() for s in slopes[1:]
        )
        if by_predictor and not has_classes and len(values) == slopes[0].shape[1]:
            eta, *others = self.arguments
            ends = [
                self._values(quantity, 0, (end.reshape(eta.shape), *others)).values
                for end in self.link()[2:]
            ]
            return Band(values, errors, np.min([values, *ends], 0), np.max([values, *ends], 0))
        is_share = model.predictors.link is not None and not np.any((values <= 0) | (values >= 1))
        if has_classes or is_share:
            rest = (1 - np.eye(len(values))) @ values if has_classes else 1 - values
            reach = self.z * np.nan_to_num(errors / (values * rest)) + 0 * errors
            return Band(
                values, errors, *(1 / (1 + rest / values * np.exp(s * reach)) for s in (1, -1))
            )
        return self._around(
            values,
            errors,
            isinstance(model.predictors.domain, Positive) and not np.any(values <= 0),
        )

    def parameter(self, name: str) -> Band:
        blocks = self.model.predictors.blocks
        place = [block.name for block in blocks].index(name)
        quantity, domain = _Parameter(place), blocks[place].domain
        values, _ = found = self._values(Averaged(quantity) if self.rows.is_averaged else quantity)
        if self.level is None:
            return Band(values)
        errors = self._errors(found)
        if not blocks[place].columns:  # one that is on its bound has no error
            held = flatten(self.fitted.fit.stderr)[self.model.predictors.places()[place]]
            errors = errors + 0 * held[:, None]
        with precision():
            eta, reach = jax.jvp(domain.predictor, (values,), (self.z * errors,))
            return Band(
                values, errors, *(np.asarray(domain.value(eta + s * reach)) for s in (-1, 1))
            )

    @property
    def _log_survival(self) -> Quantity:
        return log_average_survival if self.rows.is_averaged else per_row.log_survival

    def survival(self, time: float) -> Band:
        logs, _ = found = self._values(self._log_survival, time)
        if self.level is None:
            return Band(np.exp(logs))
        errors = np.where((logs == 0) & self.fitted.fit.converged, 0.0, self._errors(found))
        hazard = self._around(-logs, errors, True)
        ends = (np.exp(np.where(errors == 0, logs, -end)) for end in (hazard.upper, hazard.lower))
        return Band(np.exp(logs), np.exp(logs) * errors, *ends)

    def quantile(self, share: float) -> Band:
        times, _ = found = self._values(_Quantile(self._log_survival), share)
        if self.level is None:
            return Band(times)
        if self.model.family.discrete:
            raise ValueError("a quantile of counts moves in steps, so it has no interval")
        can_be_negative = np.any(self._values(self._log_survival).values < -1e-12)
        return self._around(times, self._errors(found), not can_be_negative)
