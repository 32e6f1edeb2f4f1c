"""The distribution of one row: all that the library has read from a family, as one record."""

import copy
import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.spec import family as families
from jaxmle.spec.data import Data
from jaxmle.spec.domains import Domain
from jaxmle.spec.family import Family, layers
from jaxmle.spec.members import MEMBERS, arguments_of, outcome_of, setting
from jaxmle.spec.outcomes import OutcomeKind
from jaxmle.spec.scales import on_scale, scale_names, unlinked
from jaxmle.tracing.modes import Numbers, PyTree, array_module
from jaxmle.tracing.statics import HOST_ONLY, TRACED
from jaxmle.tracing.traces import Pure

TOTAL_ERROR = "total_error"
"""A member of our own: how far the probabilities of a support are from summing to 1."""

MOST_PURE_ELEMENTS = 10_000
_NEEDED = ("mean", "variance", "sample", "log_survival", "deviance")


@dataclass(frozen=True)
class Distribution:
    """A family's members as functions, and the settings that a program depends on.

    Attributes:
        offered: The names of the `members`.
        missing: The words for members that a call may need, and that are not offered.
        parameters: The names of the parameters.
        columns: The columns that the members name, and whether the data must have each.
        takes_event: Whether `log_prob` deals with censoring itself.
        splits_key: Whether half of a key is set aside for censoring times.
        has_own_sampler: Whether `sample` is written out, and not derived from the support.
        dispersions: The further parameters that leave the mean alone.
        has_scale: Whether one of those is the scale of the errors.
        is_table: Whether a row of the data counts subjects in each category of the support.
        has_event: Whether the data have the column `event`.
        sigma: The sd with which a `Nonlinear` draws its errors, if the user gave one.
        source: The family itself.
    """

    kind: type
    offered: tuple[str, ...]
    members: tuple[Callable[..., Any], ...] = field(metadata=TRACED)
    missing: tuple[tuple[str, str], ...]
    parameters: tuple[str, ...]
    columns: tuple[tuple[str, bool], ...]
    support: tuple[Any, ...] | None
    outcome: OutcomeKind
    discrete: bool
    canonical: bool
    samples_columns: bool
    takes_event: bool
    splits_key: bool
    has_own_sampler: bool
    dispersions: tuple[str, ...]
    has_scale: bool
    is_table: bool = False
    has_event: bool = False
    sigma: float | None = None
    source: Any = field(default=None, compare=False, repr=False, metadata=HOST_ONLY)

    @property
    def is_censored(self) -> bool:
        """Whether `event` marks censored rows, and the family leaves those to `log_survival`."""
        return self.has_event and not self.takes_event

    @property
    def is_lifetime(self) -> bool:
        """Whether y is taken for a time to failure, where something must be assumed."""
        is_timed = self.splits_key or self.has_event or self.outcome.has_ends
        return is_timed and self.offers("log_survival")

    def offers(self, member: str) -> bool:
        """Whether the member may be called."""
        return member in self.offered

    def call(self, member: str, /, *leading: PyTree, **values: Any) -> PyTree:
        """A member, at parameters that are constants or `Linked`, and at any columns."""
        if member not in self.offered:
            plain = f"this needs a {member}, which this {self.kind.__name__} does not have"
            raise ValueError(dict(self.missing).get(member, plain))
        return self.members[self.offered.index(member)](*leading, **values)

    def columns_in(self, data: Data) -> dict[str, Numbers]:
        """Those of the columns that the data have."""
        present = data.columns()
        return {name: present[name] for name, _ in self.columns if name in present}

    def size(self, data: Data) -> Any:
        """The number of observations in each row, before weighting."""
        if self.is_table:
            return data.y.sum(axis=-1)
        if self.outcome.has_trials and data.trials is not None:
            return data.trials
        return array_module(data).ones(len(data.y), data.y.dtype)

    def units(self, data: Data) -> Any:
        """The number of independent units in each row, for the sandwich and BIC.

        A row of trials is one unit, so that a sandwich allows for extra-binomial variation.
        """
        return self.size(data) if self.is_table else (self.size(data) > 0).astype(data.y.dtype)

    def frequency(self, data: Data) -> Array:
        """The number of observations in each row, counting its weight."""
        return self.size(data) if data.weights is None else self.size(data) * data.weights


@dataclass(frozen=True)
class _Member:
    """One member of a family, as a function of linear predictors, constants and columns."""

    family: Family
    name: str

    def __call__(self, *leading: Any, **given: Any) -> PyTree:
        family, name = self.family, self.name
        parameters = family.parameters
        if name == "surrogate":
            leading = leading[0], _on_all_scales(family, leading[1])
        names = arguments_of(type(family), name) if family.writes(name) else ["**"]
        with_scales = any(own == "**" or own.startswith("log") for own in names)
        with unlinked(parameters, given, with_scales) as values:
            if name == TOTAL_ERROR:
                return _total_error(family, values)
            return family.call(name, *leading, **values)


def _on_all_scales(family: Family, given: dict[str, Any]) -> dict[str, Array]:
    with unlinked(family.parameters, given, True) as values:
        return values | {
            name: on_scale(family.parameters[parameter], prefix, values[parameter])
            for name, (prefix, parameter) in scale_names(family.parameters).items()
        }


def _total_error(family: Family, values: dict[str, Array]) -> Array:
    """The error of the innermost layer that has one."""
    error: Any = 0.0
    for layer in layers(family):
        if layer.support is not None and set(layer.parameters) <= set(values):
            total = jnp.sum(jnp.exp(jnp.asarray(layer.call("log_probs", **values))))
            error = jnp.where(jnp.abs(total - 1) > 1e-3, total - 1, error)
    return error


def read_family(family: Family, kind: type | None = None) -> Distribution:
    """The record of a family. That of a `pure` one is made once for each value of its fields."""
    key = _pure_key(family)
    return _read(family, kind, False) if key is None else _read_pure(_Keyed(key, family))


@dataclass(frozen=True)
class _Keyed:
    key: Hashable
    family: Family = field(compare=False)


@functools.lru_cache(maxsize=512)
def _read_pure(keyed: _Keyed) -> Distribution:
    return _read(copy.deepcopy(keyed.family), None, True)


def _read(family: Family, kind: type | None, is_pure: bool) -> Distribution:
    """`kind` is the class of a free-form model, for which the family only stands in."""
    if kind is None:
        families.require_family(family)
    support = None if family.support is None else families.as_support(family.support)
    offered = [member for member in MEMBERS if family.offers(member)]
    missing = {} if kind else {m: families.lacks(family, m) for m in _NEEDED if m not in offered}
    if any(layer.support is not None for layer in layers(family)):
        offered.append(TOTAL_ERROR)
    members: list[Callable[..., Any]] = [_Member(family, member) for member in offered]
    return Distribution(
        kind=kind or type(family),
        offered=tuple(offered),
        members=tuple(Pure(functools.partial(member)) if is_pure else member for member in members),
        missing=tuple(missing.items()),
        parameters=tuple(family.parameters),
        columns=tuple(family.columns().items()),
        support=support,
        outcome=outcome_of(family),
        discrete=families.is_discrete(family),
        canonical=bool(setting(family, "canonical")),
        samples_columns=bool(setting(family, "samples_columns")),
        takes_event=any("event" in arguments_of(type(own), "log_prob") for own in layers(family)),
        splits_key=callable(getattr(family, "log_survival", None)),
        has_own_sampler=family.writes("sample"),
        dispersions=() if kind or support else _dispersions(family),
        has_scale=bool(setting(family, "has_scale")),
        source=family,
    )


def _dispersions(family: Family) -> tuple[str, ...]:
    if not family.writes("mean"):
        return ()
    scales = scale_names(family.parameters)
    used = {scales.get(name, (None, name))[1] for name in arguments_of(type(family), "mean")}
    return tuple(name for name in list(family.parameters)[1:] if not {name, "**"} & used)


def _pure_key(value: Any) -> Any:
    """A family's class and fields by value, or None unless they settle all that it computes."""
    kind: Any = type(value)
    if value is None or kind in (str, int, float, bool, range):
        return kind, value
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        if isinstance(value, jax.core.Tracer) or value.size > MOST_PURE_ELEMENTS:
            return None
        is_numeric = isinstance(value.dtype, np.dtype) and value.dtype.kind in "biuf"
        return (value.dtype, value.shape, np.asarray(value).tobytes()) if is_numeric else None
    if isinstance(value, Domain) or (isinstance(value, Family) and setting(value, "pure")):
        declared = {name: getattr(value, name, None) for name in families.field_names(kind)}
        value = declared | vars(value)
    elif kind not in (tuple, list, dict):
        return None
    keys = [_pure_key(item) for item in (value.items() if isinstance(value, dict) else value)]
    return None if None in keys else (kind, *keys)
