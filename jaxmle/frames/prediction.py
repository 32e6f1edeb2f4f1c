"""Predict a response, a survival probability or a quantile, with confidence limits."""

from collections.abc import Iterable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxmle.frames.columns import as_frame, column_names, require_columns, row_labels, take_columns
from jaxmle.frames.fitted import Fitted
from jaxmle.frames.prepare import read_role
from jaxmle.frames.response import innermost
from jaxmle.inference.rowwise import Quantity, Rowwise, row_values
from jaxmle.likelihood.cells import CellModel
from jaxmle.likelihood.model import Model
from jaxmle.models.data import Data, DataError
from jaxmle.models.domains import Positive
from jaxmle.models.family import Family
from jaxmle.numerics.laws import critical_value

KINDS = ("response", "link", "survival", "quantile")


class NewRows(NamedTuple):
    """Rows to predict for, their labels, and which of them the fit can speak of."""

    data: Data
    index: pd.Index
    estimable: np.ndarray


class Band(NamedTuple):
    """Predictions of shape (entries, rows). Without intervals, only the first is given."""

    estimate: Any
    stderr: Any = None
    lower: Any = None
    upper: Any = None


def response_of(model: Model, row: Data, *arguments: Any) -> Array:
    """What `predict` gives by default: each class's probability, a `response` or the mean."""
    if hasattr(model.spec, "classes"):
        return jnp.exp(jnp.hstack(cast(CellModel, model).log_cells(row, *arguments)))
    return model.member("response" if model.offers("response") else "mean", row, *arguments)


def log_survival_of(model: Model, row: Data, *arguments: Any) -> Array:
    """The log of the probability of exceeding the row's y."""
    return model.member("log_survival", row, *arguments)


def _quantile_of(model: Model, row: Data, *arguments: Any) -> Array:
    """The time by which the share y has failed, by bisection over all the floats."""

    def excess(time: Array) -> Array:
        return log_survival_of(model, row.replace(y=time), *arguments) - jnp.log1p(-row.y)

    def bisect(u: Array, width: Array) -> tuple[Array, None]:
        left = excess(jnp.sinh(u))
        return u + jnp.where(jnp.where(jnp.isnan(left), u <= 0, left > 0), width, -width), None

    widths = 350 * 0.5 ** jnp.arange(130, dtype=row.y.dtype)
    time = jax.lax.stop_gradient(jnp.sinh(jax.lax.scan(bisect, 0 * row.y, widths)[0]))
    # A Newton step from the root carries its derivatives.
    value, slope = jax.jvp(excess, (time,), (jnp.ones_like(time),))
    return time - value / jax.lax.stop_gradient(slope)


def new_rows(fitted: Fitted, frame: Any, roles: Iterable[str]) -> NewRows:
    """A new frame's rows with those of the `roles` that the fit had; with None, the fitted rows."""
    prepared, roles = fitted.prepared, [*roles, "offset"]
    if frame is None:
        matrices, index = fitted.matrices, prepared.index
        columns = {role: getattr(fitted.data, role) for role in roles}
    else:
        frame, columns = as_frame(frame), {}
        matrices, index = prepared.design.for_new_rows(frame), row_labels(frame)
        for role in (role for role in roles if getattr(fitted.data, role) is not None):
            name = prepared.roles.get(role, role)
            require_columns([name], column_names(frame), f", which holds the {role}")
            column = take_columns(frame, [name])[name]
            columns[role] = np.full(len(index), np.nan)
            columns[role][column.notna()] = read_role(role, column.dropna())
    data = Data(np.zeros(len(index)), **columns).replace(X=fitted.kept(matrices))
    return NewRows(data, index, fitted.is_estimable(matrices, len(index)))


def needed_columns(model: Model) -> list[str]:
    """The columns, such as the trials, that the response's member names."""
    family = innermost(model.spec)
    if not isinstance(family, Family) or family.offers("response"):
        return []
    return [name for name in family.columns() if name != "event" and not hasattr(family, "classes")]


def places_asked(kind: str, times: Any, q: Any) -> list[float]:
    """The times or the shares at which this kind of prediction is wanted."""
    if kind not in KINDS:
        raise ValueError(f"kind must be one of {list(KINDS)}, not {kind!r}")
    if (times is not None) != (kind == "survival") or (q is not None and kind != "quantile"):
        raise ValueError('kind="survival" needs times=, and only kind="quantile" takes q=')
    at = np.ravel(times if kind == "survival" else 0.5 if q is None else q)
    if not (len(at) and np.all(np.isfinite(at) if kind == "survival" else (at > 0) & (at < 1))):
        raise ValueError(f"times must be finite, and q between 0 and 1, not {at.tolist()}")
    return list(at.tolist())


def predict(fitted: Fitted, rows: NewRows, kind: str, at: Any, level: float | None) -> Band:
    """Predictions, at each of some times or shares if the kind takes those."""
    model, data = fitted.model, rows.data
    z = None if level is None else critical_value(level, fitted.fit.df)
    if not len(rows.index):
        raise DataError("there are no rows to predict for")
    with np.errstate(all="ignore"):
        if kind == "link" and model.domain is not None:
            band = _predictor(fitted, data, z)
        elif kind in ("link", "response"):
            band = _response(fitted, data, z)
        else:
            each = _survival if kind == "survival" else _quantile
            bands = [each(fitted, data.replace(y=data.y + value), z) for value in at]
            band = Band(
                *(None if p[0] is None else np.concatenate(p) for p in zip(*bands, strict=True))
            )
    return jax.tree.map(lambda values: np.where(rows.estimable, values, np.nan), band)


def _evaluated(fitted: Fitted, quantity: Quantity, data: Data, slopes: bool) -> tuple[Rowwise, Any]:
    """A quantity, and its standard errors if they are wanted."""
    model = fitted.model
    found, _ = row_values(quantity, model, data, model.arguments(fitted.flat, data), slopes)
    return found, fitted.errors(found.chained(model.layout.by_design(data.X))) if slopes else None


def _predictor(fitted: Fitted, data: Data, z: Any) -> Band:
    layout = fitted.model.layout
    eta = np.atleast_2d(fitted.model.arguments(fitted.flat, data)[0])
    if z is None:
        return Band(eta)
    units = np.broadcast_to(np.eye(len(eta))[:, :, None], (len(eta), *eta.shape))
    slopes = Rowwise(eta, [units]).chained(layout.by_design(data.X)[:1])
    errors = fitted.errors(np.pad(slopes, ((0, 0), (0, 0), (0, layout.size - slopes.shape[2]))))
    return Band(eta, errors, eta - z * errors, eta + z * errors)


def _response(fitted: Fitted, data: Data, z: Any) -> Band:
    """The limits are symmetric on a scale that keeps them inside the response's range."""
    model = fitted.model
    (values, slopes), errors = _evaluated(fitted, response_of, data, True)
    if z is None:
        return Band(values)
    if hasattr(model.spec, "classes"):
        rest = (1 - np.eye(len(values))) @ values
        reach = z * np.nan_to_num(errors / (values * rest)) + 0 * errors
        return Band(values, errors, *(1 / (1 + rest / values * np.exp(s * reach)) for s in (1, -1)))
    by_predictor = model.domain is not None and not any(np.nan_to_num(s).any() for s in slopes[1:])
    if by_predictor and len(values) == slopes[0].shape[1]:
        eta, *others = model.arguments(fitted.flat, data)
        ends = [
            row_values(response_of, model, data, (end.reshape(eta.shape), *others), True)[0].values
            for end in _predictor(fitted, data, z)[2:]
        ]
        return Band(
            values, errors, np.min([values, *ends], axis=0), np.max([values, *ends], axis=0)
        )
    return _around(
        values, errors, z, isinstance(model.domain, Positive) and not np.any(values <= 0)
    )


def _around(values: np.ndarray, errors: np.ndarray, z: float, in_logs: bool) -> Band:
    if in_logs:
        return Band(values, errors, *(values * np.exp(s * z * errors / values) for s in (-1, 1)))
    return Band(values, errors, values - z * errors, values + z * errors)


def _survival(fitted: Fitted, data: Data, z: Any) -> Band:
    """The limits are symmetric in the log of the cumulative hazard."""
    (logs, _), errors = _evaluated(fitted, log_survival_of, data, z is not None)
    if z is None:
        return Band(np.exp(logs))
    errors = np.where((logs == 0) & fitted.fit.converged, 0.0, errors)
    hazard = _around(-logs, errors, z, True)
    limits = (
        np.where(errors == 0, np.exp(logs), np.exp(-end)) for end in (hazard.upper, hazard.lower)
    )
    return Band(np.exp(logs), np.exp(logs) * errors, *limits)


def _quantile(fitted: Fitted, data: Data, z: Any) -> Band:
    """The limits are symmetric in the log of the time, unless y can be negative."""
    (times, _), errors = _evaluated(fitted, _quantile_of, data, z is not None)
    if z is None:
        return Band(times)
    at_zero = _evaluated(fitted, log_survival_of, data.replace(y=0 * data.y), False)[0].values
    return _around(times, errors, z, not np.any(at_zero < 0))
