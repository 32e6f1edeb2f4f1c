"""The random intercepts of a regression: the known groups', or an average over all of them."""

from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxmle.frames.columns import as_frame, column_names, require_columns, take_columns
from jaxmle.inference.rowwise import Quantity
from jaxmle.likelihood.model import Model
from jaxmle.likelihood.rows import Rows
from jaxmle.mixed.quadrature import Quadrature, with_intercept
from jaxmle.models.data import Data, DataError
from jaxmle.results.fitted import Fitted
from jaxmle.tracing.modes import precision, to_host
from jaxmle.tracing.options import Tier
from jaxmle.tracing.programs import compiled

GROUPS = ("known", "typical", "average")
AVERAGING_POINTS = np.linspace(-10, 10, 401)
"""An even grid, which copes with a steep link far better than Gauss-Hermite nodes do."""


class Intercepts(NamedTuple):
    """Modes, their slopes in the parameters, and their variances given the parameters."""

    modes: Any
    slopes: Any
    variances: Any


@compiled(Tier.INTERACTIVE)
def _intercepts(model: Model, data: Data, flat: Array) -> Intercepts:
    def modes(flat: Array) -> tuple[Array, tuple[Array, Array]]:
        mode, spread = Quadrature(model, Rows(data)).intercepts(flat)
        return mode, (mode, spread)

    slopes, (mode, spread) = jax.jacfwd(modes, has_aux=True)(flat)
    return Intercepts(mode, slopes, spread**2)


def intercepts(fitted: Fitted) -> Intercepts:
    """Each group's, in the order of `prepared.groups`."""
    if (groups := fitted.prepared.groups) is None:
        raise ValueError("this fit has no random intercept; add (1 | column) to its formula")
    with precision():
        found = to_host(_intercepts(fitted.model, fitted.data, fitted.flat))
    return Intercepts(*(values[: len(groups)] for values in found))


def group_kind(fitted: Fitted, frame: Any, kind: str | None) -> str | None:
    """Which intercepts to predict with. By default a group's own, if the frame names it."""
    if kind not in (None, *GROUPS) or (kind and not fitted.model.random):
        raise ValueError(f"group needs a random intercept, and one of {list(GROUPS)}, not {kind!r}")
    if kind is not None or not fitted.model.random:
        return kind
    is_named = frame is None or fitted.prepared.roles["group"] in column_names(as_frame(frame))
    return "known" if is_named else "typical"


def known_intercepts(fitted: Fitted, frame: Any) -> Intercepts:
    """Each row's. A missing label gives NaN."""
    own = intercepts(fitted)
    if frame is None:
        return Intercepts(*(values[fitted.view.data.group.astype(int)] for values in own))
    name, frame = fitted.prepared.roles["group"], as_frame(frame)
    require_columns([name], column_names(frame), ", which holds the group")
    labels = take_columns(frame, [name])[name]
    numbers = (
        cast(pd.Index, fitted.prepared.groups).astype(object).get_indexer(labels.astype(object))
    )
    for row in np.flatnonzero((numbers < 0) & labels.notna())[:1]:
        raise DataError(
            f"{name} has the group {labels.tolist()[row]!r} in row {row}, which the fit never saw; "
            'predict a new one with group="typical" or group="average"'
        )
    return Intercepts(
        np.where(numbers < 0, np.nan, own.modes[numbers]),
        own.slopes[numbers],
        own.variances[numbers],
    )


@dataclass(frozen=True)
class Averaged:
    """A quantity's mean over the distribution of the intercept. If `in_logs`, it is a logarithm."""

    quantity: Quantity
    in_logs: bool = False

    def __call__(self, model: Any, row: Data, *arguments: Any) -> Array:
        def at(u: Array) -> Array:
            moved, shifted = with_intercept(model, row, arguments, arguments[-1] * u)
            return self.quantity(model, moved, *shifted)

        values = jax.vmap(at, out_axes=-1)(jnp.asarray(AVERAGING_POINTS))
        shares = jnp.broadcast_to(jax.nn.softmax(-(AVERAGING_POINTS**2) / 2), values.shape)
        return (
            jax.nn.logsumexp(values, -1, shares) if self.in_logs else jnp.sum(values * shares, -1)
        )
