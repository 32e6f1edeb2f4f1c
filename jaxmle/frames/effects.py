"""What a regression says about rows: predictions, marginal effects and residuals."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.compiling.programs import quickly_compiled
from jaxmle.frames.design import Design
from jaxmle.models.cells import CellModel, LinkedModel
from jaxmle.models.custom import Likelihood
from jaxmle.models.data import Data
from jaxmle.models.derivatives import LogLikelihood
from jaxmle.models.layout import Layout
from jaxmle.models.model import Model
from jaxmle.models.multinomial import Multinomial
from jaxmle.models.nonlinear import Nonlinear
from jaxmle.models.rows import Rows
from jaxmle.models.weibull import Weibull

Shift = tuple[str, np.ndarray, np.ndarray, bool]
"""A label, a design, and either another design to contrast with it or its rate of change."""


def response_of(model: Model) -> Callable[[Array], Array]:
    """From the scale on which intervals are symmetric to that of the response."""
    if isinstance(model, LinkedModel):
        return model.distribution.cdf
    if isinstance(model, Multinomial):
        return jax.nn.sigmoid
    return jnp.exp if isinstance(model, Weibull) else jnp.asarray


def _unbounded(model: Model, layout: Layout, link: bool, flat: Array, data: Data) -> Array:
    """The linear predictor, each class's log-odds against the rest, or the mean: (k, rows)."""

    def of_row(row: Data, *arguments: Any) -> Array:
        if isinstance(model, Multinomial) and not link:
            (log_p,) = model.log_cells(row, *arguments)
            others = jnp.where(jnp.eye(len(log_p), dtype=bool), -jnp.inf, log_p[None, :])
            return log_p - jax.nn.logsumexp(others, axis=1)
        if isinstance(model, Nonlinear):
            return model.mean(row, *arguments)[None]
        if isinstance(model, Likelihood) and model.support is not None:
            return jnp.vdot(model.probabilities(row, *arguments), jnp.array(model.support))[None]
        if not layout.columns:
            raise ValueError(f"{type(model).__name__} has no mean that depends on covariates")
        return jnp.atleast_1d(arguments[0])

    return model.bind(layout, Rows(data)).by_row(of_row, data, flat)


def _predict(
    static: tuple[Model, Layout, bool, bool], flat: Array, data: Data
) -> tuple[Array, Any]:
    model, layout, link, with_slopes = static

    def values(flat: Array) -> Array:
        return _unbounded(model, layout, link, flat, data)

    return values(flat), jax.jacfwd(values)(flat) if with_slopes else None


def _effect(
    static: tuple[Model, Layout, bool], flat: Array, data: Data, other: Array, mass: Array
) -> tuple[Array, Array]:
    model, layout, is_contrast = static

    def effect(flat: Array) -> Array:
        def mean(X: Array) -> Array:
            values = _unbounded(model, layout, False, flat, data.replace(X=X))
            return response_of(model)(values) @ mass / jnp.sum(mass)

        return mean(other) - mean(data.X) if is_contrast else jax.jvp(mean, (data.X,), (other,))[1]

    return effect(flat), jax.jacrev(effect)(flat)


predict = quickly_compiled(_predict)
"""Unbounded predictions, and their slopes in the parameters if those are asked for."""

average_effect = quickly_compiled(_effect)
"""The change in the mean response, and its slopes in the parameters."""


def column_shifts(design: Design, X: np.ndarray) -> Iterator[Shift]:
    """A unit rate of change in each column that is not constant."""
    for j, name in enumerate(design.names):
        if np.ptp(X[:, j]):
            yield name, X, np.broadcast_to(np.eye(X.shape[1])[j], X.shape), False


def variable_shifts(design: Design, X: np.ndarray) -> Iterator[Shift]:
    """How the design answers to each variable, through every term in which it appears."""
    table = design.table

    def at(name: str, values: Any) -> np.ndarray:
        return design.matrix(
            table.assign(**{name: values}).astype(
                {name: table[name].dtype if design.levels(name) else float}
            )
        )

    for name in table:
        if (levels := design.levels(name)) is not None:
            for level in levels[1:]:
                yield f"{name}[T.{level}]", at(name, levels[0]), at(name, level), True
            continue
        x = table[name].to_numpy(float)
        if not np.ptp(x):
            continue
        # A formula's transforms are not JAX functions, so the design alone is differenced.
        step = 1e-6 * (np.minimum(x, np.ptp(x)) if x.min() > 0 else np.ptp(x))
        with np.errstate(all="ignore"):
            ends = np.minimum(x + step, x.max()), np.maximum(x - step, x.min())
            up, down = ((at(name, end) - X) / (end - x)[:, None] for end in ends)
        up, down = np.where(np.isfinite(up), up, down), np.where(np.isfinite(down), down, up)
        # Where a term jumps, as I(x > 3) does at 3, take its flat side.
        jumps = (up == 0) | (down == 0)
        yield name, X, np.where(jumps, 0.0, (up + down) / 2), False


def _residuals(kind: str) -> Callable[[LogLikelihood, Array], Array]:
    def residuals(likelihood: LogLikelihood, flat: Array) -> Array:
        model, data = likelihood.model, likelihood.rows.source
        fitted = response_of(model)(_unbounded(model, likelihood.layout, False, flat, data))
        if isinstance(model, Weibull) and kind == "deviance":
            log_hazard = likelihood.by_row(model.log_hazard, data, flat)
            failed = 1.0 if data.event is None else data.event
            martingale = failed - jnp.exp(log_hazard)
            return (
                -jnp.sign(martingale)
                * jnp.sqrt(jnp.abs(2 * (martingale + failed * log_hazard)))[None]
            )
        if not isinstance(model, CellModel):
            if kind != "response" and not isinstance(model, Nonlinear):
                raise ValueError(f"{type(model).__name__} has no {kind} residuals")
            return data.y[None] - fitted
        size, outcomes = model.size(data)[None], model.outcomes(data)
        if isinstance(model, Multinomial):
            outcomes = jnp.concatenate([size - jnp.sum(outcomes, axis=0)[None], outcomes])
        gaps = outcomes / size - fitted
        if kind == "response":
            return gaps
        if isinstance(model, Multinomial) and kind == "pearson":
            return gaps * jnp.sqrt(size / fitted)
        root = jnp.sqrt(jnp.maximum(likelihood.by_row(getattr(model, kind), data, flat), 0.0))[None]
        return root if isinstance(model, Multinomial) else jnp.where(gaps < 0, -root, root)

    return residuals


RESIDUALS = {kind: _residuals(kind) for kind in ("deviance", "pearson", "response")}
