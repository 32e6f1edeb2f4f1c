"""Predict a response, a survival probability or a quantile, with confidence limits."""

from typing import Any

import numpy as np
import numpy.typing as npt
import pandas as pd

from jaxmle.formula.columns import Frame
from jaxmle.results.effects import group_kind
from jaxmle.results.fitted import Fitted
from jaxmle.results.new_observations import prediction_limits
from jaxmle.results.predictor import predict
from jaxmle.results.rows import KINDS, needed_columns, new_rows
from jaxmle.tracing.modes import PyTree


def places_asked(kind: str, times: PyTree, q: PyTree, parameters: list[str]) -> list[float]:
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
    frame: Frame | None,
    kind: str = "response",
    interval: bool | str = False,
    level: float = 0.95,
    times: npt.ArrayLike | None = None,
    q: PyTree = None,
    group: str | None = None,
) -> tuple[pd.Series | pd.DataFrame, bool]:
    """Labelled predictions, with any limits; and whether all are estimable."""
    if interval not in (False, None, True, "confidence", "prediction"):
        raise ValueError(f'interval must be True, "confidence" or "prediction", not {interval!r}')
    if (is_new := interval == "prediction") and kind != "response":
        raise ValueError(f'interval="prediction" is for the response, not for kind={kind!r}')
    parameters = list(fitted.model.family.parameters) if fitted.model.predictors.blocks else []
    at, columns = places_asked(kind, times, q, parameters), needed_columns(fitted.model, kind)
    effects = group_kind(fitted, frame, group)
    if is_new:
        columns = [name for name in fitted.model.family.source.columns() if name != "event"]
        # An observation from no known group has effects of its own.
        effects = "average" if effects == "typical" and group is None else effects
    rows = new_rows(fitted, frame, columns, effects)
    limits = prediction_limits(fitted, rows, level) if is_new else None
    band = predict(fitted, rows, kind, at, level if interval else None)
    band = band if limits is None else band._replace(lower=limits[0], upper=limits[1])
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
    table = pd.concat(parts, axis=1) if interval else parts["estimate"]
    return table, bool(rows.estimable.all())


def by_row(
    fitted: Fitted, values: np.ndarray, index: pd.Index, labels: PyTree = None
) -> pd.DataFrame | pd.Series:
    """Values of shape (entries, rows) as a series, or as a frame with a column an entry."""
    classes = fitted.prepared.classes
    if labels is None and classes is not None and len(values) <= len(classes):
        is_by_class = len(values) > 1 or (np.ndim(fitted.fit.params), len(classes)) == (2, 2)
        labels = classes[-len(values) :] if is_by_class else None
    if labels is None and len(values) == 1:
        return pd.Series(values[0], index)
    return pd.DataFrame(values.T, index, labels)
