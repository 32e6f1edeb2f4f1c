"""A `Family` as a model."""

import functools
import math
import operator
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.likelihood.derivatives import jacobians, second_order
from jaxmle.likelihood.loglikelihood import LogLikelihood
from jaxmle.likelihood.model import Bounds, Model, Requirement, one_number
from jaxmle.likelihood.predictors import Blocks
from jaxmle.likelihood.rows import Rows
from jaxmle.likelihood.starts import find_start
from jaxmle.models.data import COLUMNS, Data, DataError
from jaxmle.models.domains import Domain, Increasing
from jaxmle.models.family import FAMILY_COLUMNS, MEMBERS, Family, arguments_of
from jaxmle.numerics.random import censoring_times
from jaxmle.numerics.tolerances import epsilon
from jaxmle.tracing.modes import array_module
from jaxmle.tracing.statics import is_ours


@dataclass(frozen=True)
class FamilyModel(Model):
    """Links the linear predictors, and passes each member the values that it names.

    Attributes:
        domains: Each block's domain.
    """

    spec: Family
    domains: tuple[Domain, ...]

    @property
    def has_expected(self) -> bool:
        return self.is_canonical or self.offers("information")

    @property
    def is_canonical(self) -> bool:
        has_constants = len(self.predictors.designs) < len(self.predictors.blocks)
        return self.offers("canonical") and not has_constants

    @property
    def domain(self) -> Domain | None:
        first = self.predictors.blocks[0]
        takes_X = first.columns and first.name == next(iter(self.spec.parameters))
        return self.domains[0] if takes_X else None

    def bind(self, rows: Rows) -> LogLikelihood:
        return LogLikelihood(self, rows)

    def offers(self, member: str) -> bool:
        return self.family.offers(member)

    def values(self, row: Data, *arguments: Any) -> dict[str, Any]:
        """What the members may name: the parameters, and the row's columns."""
        values = {name: v for name in FAMILY_COLUMNS if (v := getattr(row, name)) is not None}
        first, domain = next(iter(self.spec.parameters.items()))
        if all(block.name != first for block in self.predictors.blocks):  # cut points absorbed it
            values[first] = domain.from_predictor(
                jnp.zeros((), jnp.result_type(*arguments)) if row.offset is None else row.offset
            )
        for block, domain, argument in zip(
            self.predictors.blocks, self.domains, arguments, strict=True
        ):
            arrive = domain.from_predictor if block.columns else domain.from_constant
            values[block.name] = arrive(argument)
        return values

    def member(self, name: str, row: Data, *arguments: Any) -> Any:
        leading = (row.y,) * MEMBERS[name]
        return self.family.call(name, *leading, **self.values(row, *arguments))

    def is_censored(self, data: Data) -> bool:
        """Whether `event` marks censored rows, and the family leaves those to `log_survival`."""
        return data.event is not None and "event" not in arguments_of(type(self.family), "log_prob")

    def log_prob(self, row: Data, *arguments: Any) -> Array:
        def of(member: str) -> Array:
            value = self.member(member, row, *arguments)
            if row.y.ndim and jnp.shape(value) == row.y.shape != (1,):
                raise DataError(
                    f"y must have shape (rows,), but has {row.y.shape} in each row; or else "
                    f"{self.name}.{member} must return one number for them"
                )
            return one_number(value, f"{self.name}.{member}", row.y.dtype)

        if not self.is_censored(row):
            return of("log_prob")
        return jax.lax.select(row.event == 0, of("log_survival"), of("log_prob"))

    def information(self, row: Data, *arguments: Any) -> tuple[Blocks, ...]:
        """The family's matrix about its parameters on their own scales, through the links."""
        if self.is_canonical:
            return second_order(functools.partial(self.log_prob, row), arguments)[2]
        matrix, declared = self.member("information", row, *arguments), list(self.spec.parameters)
        slopes = [
            jacobians(domain.value, (argument,))[0] if block.columns else jnp.ones_like(argument)
            for block, domain, argument in zip(
                self.predictors.blocks, self.domains, arguments, strict=True
            )
        ]
        places = [declared.index(block.name) for block in self.predictors.blocks]
        return tuple(
            tuple(matrix[i][j] * left * right for j, right in zip(places, slopes, strict=True))
            for i, left in zip(places, slopes, strict=True)
        )

    def surrogate(self, row: Data, *arguments: Any) -> Array:
        """The family's surrogate. It takes the arguments, and then those of the current point."""
        count = len(self.domains)
        current = self.values(row, *arguments[count:])
        return self.family.call("surrogate", row.y, current, **self.values(row, *arguments[:count]))

    def curvature_bound(self, row: Data) -> Array:
        """For the logit link, an upper bound on a row's curvature in its linear predictor."""
        bound = self.member("curvature_bound", row, *self.typical_arguments(row.y.dtype))
        return jnp.asarray(bound, row.y.dtype)

    def typical_arguments(self, dtype: Any, eta: Any = 0.3) -> Blocks:
        """Arguments inside every domain, at which nothing special happens."""
        arguments = []
        for block, domain in zip(self.predictors.blocks, self.domains, strict=True):
            predictor = jnp.asarray(np.arange(math.prod(block.shape)) / 4, dtype) + eta
            predictor = predictor.reshape(block.shape)
            arguments.append(predictor if block.columns else domain.value(predictor))
        return tuple(arguments)

    def requirements(self, data: Data) -> Iterator[Requirement]:
        yield from super().requirements(data)
        if self.offers("requires"):
            columns = {n: v for n in FAMILY_COLUMNS if (v := getattr(data, n)) is not None}
            for words, holds in self.family.call("requires", data.y, **columns).items():
                column, _, rest = words.partition(" ")
                named = column in COLUMNS and getattr(data, column) is not None
                holds = array_module(data).asarray(holds)
                yield Requirement(column, holds, rest) if named else Requirement("y", holds, words)
        if self.is_censored(data):
            coded = (data.event == 0) | (data.event == 1)
            yield Requirement("event", coded, "must be 1 for a failure or 0 for a censored time")

    def bounds(self) -> Bounds | None:
        limits = [
            (-np.inf, np.inf, False) if block.columns else (d.lower, d.upper, not d.is_closed)
            for block, d in zip(self.predictors.blocks, self.domains, strict=True)
        ]
        sizes = [block.size for block in self.predictors.blocks]
        lower, upper, is_open = (np.repeat(side, sizes) for side in zip(*limits, strict=True))
        bounded = np.isfinite(lower) | np.isfinite(upper)
        return Bounds(lower, upper, is_open & bounded) if bounded.any() else None

    def ordered(self) -> list[slice]:
        """Where the `Increasing` parameters lie among the flat ones."""
        placed = zip(self.predictors.places(), self.domains, strict=True)
        return [place for place, domain in placed if isinstance(domain, Increasing)]

    def is_admissible(self, flat: Any) -> Any:
        admissible = super().is_admissible(flat)
        for place in self.ordered():
            admissible &= (flat[place][1:] > flat[place][:-1]).all()
        return admissible

    @property
    def is_kept_by_clipping(self) -> bool:
        return super().is_kept_by_clipping and not self.ordered()

    def is_degenerate(self, flat: Array) -> Any:
        touching = [
            jnp.any(jnp.diff(flat[place]) < epsilon(flat) ** 0.4 * jnp.ptp(flat[place]) + 1e-12)
            for place in self.ordered()
        ]
        return functools.reduce(operator.or_, touching, False)

    def start(self, rows: Rows) -> Array:
        return find_start(self, self.domains, rows)

    def draws_by_row(self, data: Data) -> bool:
        is_known = not self.family.samples_columns or is_ours(type(self.family))
        return super().draws_by_row(data) and is_known

    def draw(self, key: Array, data: Data, flat: Array, has_y: bool) -> Data:
        return self.draw_at(key, data, self.arguments(flat, data))

    def draw_at(self, key: Array, data: Data, arguments: Blocks) -> Data:
        """`draw`, given the arguments of all the rows."""
        censoring_key = key
        if self.offers("log_survival"):
            key, censoring_key = jax.random.split(key)
        values = jax.tree.map(
            lambda leaf: jnp.moveaxis(leaf, -1, 0), self.over_rows(self.values, data, arguments)
        )
        if self.family.samples_columns:
            y = self.family.call("sample", key, **values)
        else:
            keys = jax.random.split(key, len(data.y))
            y = jax.vmap(lambda key, own: self.family.call("sample", key, **own))(keys, values)
        y = jnp.asarray(y, data.y.dtype)
        if not self.is_censored(data):
            return data.replace(y=y)
        limits = censoring_times(censoring_key, data.y, data.event)
        return data.replace(y=jnp.minimum(y, limits), event=(y <= limits).astype(y.dtype))
