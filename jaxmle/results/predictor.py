"""The one predictor: a response, a parameter, a survival probability or a quantile of some rows."""

import math
from dataclasses import dataclass
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.fitting.result import flatten, interval_centres
from jaxmle.inference.rowwise import Quantity, Rowwise, row_values
from jaxmle.likelihood import per_row
from jaxmle.likelihood.model import Model
from jaxmle.likelihood.predictors import offset_column
from jaxmle.numerics.distributions import critical_value
from jaxmle.numerics.roots import bisect
from jaxmle.results.averaging import Averaged, LogAveraged
from jaxmle.results.derived import Band, Derived, response_range
from jaxmle.results.fitted import Fitted
from jaxmle.results.rows import KINDS, NewRows
from jaxmle.spec.data import Data, DataError
from jaxmle.spec.domains import Domain, Positive, Real
from jaxmle.spec.scales import Linked
from jaxmle.tracing.modes import Numbers


@dataclass(frozen=True)
class Quantile:
    """Where a tail's log-probability is the row's y, by bisection over all the floats."""

    log_tail: Quantity
    is_upper: bool = True

    def __call__(self, model: Model, row: Data, *arguments: Array) -> Array:
        def excess(time: Array) -> Array:
            gap = self.log_tail(model, row.replace(y=time), *arguments) - row.y
            return gap if self.is_upper else -gap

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
class Parameter:
    """One of the family's parameters, on its own scale."""

    name: str
    domain: Domain

    @classmethod
    def of(cls, model: Model, name: str) -> "Parameter":
        return cls(name, model.family.source.parameters[name])

    def __call__(self, model: Model, row: Data, *arguments: Array) -> Array:
        value = model.values(row, *arguments)[self.name]
        return self.domain.value(value.eta) if isinstance(value, Linked) else value


def predict(fitted: Fitted, rows: NewRows, kind: str, at: list[float], level: float | None) -> Band:
    """Predictions, at each of some times or shares if the kind takes those."""
    if not len(rows.index):
        raise DataError("there are no rows to predict for")
    predictor = Predictor(fitted, rows, level)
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


class Predictor:
    """Limits are symmetric on a scale that keeps them in range. With no `level` there are none."""

    def __init__(self, fitted: Fitted, rows: NewRows, level: float | None = None) -> None:
        self.fitted, self.rows, self.level, self.model = fitted, rows, level, fitted.view.model
        self.arguments = self.model.predictors.arguments(fitted.flat, rows.data)

    def values(
        self,
        quantity: Quantity,
        y: Numbers | float = 0.0,
        arguments: tuple[Numbers, ...] | None = None,
    ) -> Rowwise:
        """A quantity of each row with this y, and its slopes in the row's arguments."""
        data = self.rows.data.replace(y=self.rows.data.y + y)
        given = quantity, self.model, data, arguments or self.arguments, True
        found, still = row_values(*given)[0], jax.tree.map(np.zeros_like, self.arguments)
        for name in self._latent if self.rows.known else ():  # whose slopes follow the others
            column = "offset" if name == self.model.family.parameters[0] else offset_column(name)
            moved = row_values(*given, ({column: np.ones(len(data.y))}, still))[1]
            found.slopes.append(moved.values[:, None])
        return found

    @property
    def _latent(self) -> list[str]:
        return [name for name in self.model.shifted if self.model.predictors.place_of(name) is None]

    def _over_groups(self, quantity: Quantity) -> Quantity:
        return Averaged(quantity) if self.rows.is_averaged else quantity

    def tail(self, quantity: Quantity) -> Quantity:
        """The log of a tail's probability, over all groups if the rows ask for that."""
        return LogAveraged(quantity) if self.rows.is_averaged else quantity

    def _slopes(self, found: Rowwise) -> np.ndarray:
        found = found._replace(slopes=found.slopes[: len(self.arguments)])
        return found.chained(self.model.predictors.by_design(self.rows.data.X))

    def derived(self, quantity: Quantity, y: float = 0.0) -> Derived:
        """A quantity of each row, with its slopes in the parameters."""
        found = self.values(self._over_groups(quantity), y)
        return Derived(np.where(self.rows.estimable, found.values, np.nan), self._slopes(found))

    def errors(self, found: Rowwise) -> np.ndarray:
        """A known group adds its effects' own uncertainty (Booth and Hobert 1998)."""
        slopes, known = self._slopes(found), self.rows.known
        if known is None:
            return self.fitted.errors(slopes)
        names = [block.name for block in self.model.predictors.blocks] + self._latent
        given = dict(zip(names, found.slopes, strict=False))
        pulls = [
            given[n].sum(axis=1) if n in given else 0 * found.values for n in self.model.shifted
        ]
        errors = self.fitted.errors(slopes + np.einsum("pen,pnk->enk", pulls, known.slopes))
        return np.sqrt(errors**2 + np.einsum("pen,pqn,qen->en", pulls, known.covariances, pulls))

    def _multiples(self, found: Rowwise) -> Any:
        return critical_value(cast(float, self.level), self.fitted.df(self._slopes(found)))

    def _band(self, found: Rowwise, domain: Domain) -> Band:
        if self.level is None:
            return Band(found.values)
        errors = self.errors(found)
        return Band(
            found.values, errors, *domain.limits(found.values, self._multiples(found) * errors)
        )

    def link(self) -> Band:
        """The first linear predictor."""
        eta = np.atleast_2d(self.arguments[0])
        sizes = [math.prod(block.shape) for block in self.model.predictors.blocks]
        units = np.broadcast_to(
            np.eye(len(eta), sum(sizes))[:, :, None], (len(eta), sum(sizes), eta.shape[1])
        )
        return self._band(Rowwise(eta, np.split(units, np.cumsum(sizes)[:-1], axis=1)), Real())

    def response(self) -> Band:
        """If only the first predictor moves it, its limits are those of the predictor."""
        model, quantity = self.model, self._over_groups(per_row.response)
        values, slopes = found = self.values(quantity)
        if self.level is None:
            return Band(values)
        has_classes = model.family.outcome.has_classes
        if has_classes:  # the others' total keeps the digits that 1 - p would lose
            errors, rest = self.errors(found), (1 - np.eye(len(values))) @ values
            reach = self._multiples(found) * np.nan_to_num(errors / (values * rest)) + 0 * errors
            ends = [1 / (1 + rest / values * np.exp(sign * reach)) for sign in (1, -1)]
            return Band(values, errors, *ends)
        has_others = any(np.nan_to_num(slope).any() for slope in slopes[1:])
        if model.predictors.domain is None or has_others or len(values) != slopes[0].shape[1]:
            return self._band(found, response_range(self.fitted, values))
        eta, *others = self.arguments
        ends = [
            self.values(quantity, 0.0, (end.reshape(eta.shape), *others)).values
            for end in self.link()[2:]
        ]
        return Band(
            values, self.errors(found), np.min([values, *ends], 0), np.max([values, *ends], 0)
        )

    def parameter(self, name: str) -> Band:
        """One of the family's parameters."""
        fit, predictors = self.fitted.fit, self.model.predictors
        parameter, number = Parameter.of(self.model, name), predictors.place_of(name)
        found = self.values(self._over_groups(parameter))
        if number is None or predictors.blocks[number].columns or self.level is None:
            return self._band(found, parameter.domain)
        block, place = predictors.blocks[number], predictors.places()[number]
        # A constant has the limits that the table gives it.
        centres, spreads = (part[place, None] + 0 * found.values for part in interval_centres(fit))
        limits = block.domain.limits(centres, self._multiples(found) * spreads)
        return Band(found.values, flatten(fit.stderr)[place, None] + 0 * found.values, *limits)

    def survival(self, time: float) -> Band:
        """Its limits come from the log of the cumulative hazard."""
        logs, _ = found = self.values(self.tail(per_row.log_survival), time)
        if self.level is None:
            return Band(np.exp(logs))
        errors = np.where((logs == 0) & self.fitted.fit.converged, 0.0, self.errors(found))
        least, most = Positive().limits(-logs, self._multiples(found) * errors)
        return Band(np.exp(logs), np.exp(logs) * errors, np.exp(-most), np.exp(-least))

    def quantile(self, share: float) -> Band:
        """The time by which this share has failed."""
        log_survival = self.tail(per_row.log_survival)
        found = self.values(Quantile(log_survival), math.log1p(-share))
        if self.level is None:
            return Band(found.values)
        if self.model.family.discrete:
            raise ValueError("a quantile of counts moves in steps, so it has no interval")
        can_be_negative = np.any(self.values(log_survival).values < -1e-12)
        return self._band(found, Real() if can_be_negative else Positive())
