"""The base class of every family, built in or a user's, and of every wrapper."""

import collections
import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self, cast, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmle.numerics.logs import log1mexp, log_zero
from jaxmle.spec.domains import Domain, Increasing
from jaxmle.spec.links import Link
from jaxmle.spec.members import (
    FAMILY_COLUMNS,
    SETTINGS,
    START_COLUMNS,
    arguments_of,
    is_written,
    names_in,
    outcome_of,
    per_class,
    reading_columns,
    setting,
)
from jaxmle.spec.scales import on_scale, scale_names
from jaxmle.tracing.modes import PyTree

_RESERVED = ("y", "cluster", "group", "Z", "copies", "named", "columns", "**", *START_COLUMNS)
_FROM_SUPPORT = ("log_probs", "mean", "variance", "sample")
_TAILS = ("log_cdf", "log_survival", "log_tails")


class _Signature:
    """What `help` shows for a family's class: its fields, unless it writes its own `__init__`."""

    def __get__(self, family: object, kind: "type[Family]") -> inspect.Signature:
        if kind.__init__.__module__ != __name__:
            return inspect.signature(
                functools.partial(cast(Callable[..., None], kind.__init__), None)
            )
        types = collections.ChainMap(*map(inspect.get_annotations, kind.__mro__))
        place: inspect._ParameterKind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        empty = inspect.Parameter.empty
        fields: list[inspect.Parameter] = []
        for name in field_names(kind):
            default = getattr(kind, name, empty)
            if default is empty and any(field.default is not empty for field in fields):
                place = inspect.Parameter.KEYWORD_ONLY
            fields.append(inspect.Parameter(name, place, default=default, annotation=types[name]))
        return inspect.Signature(fields, return_annotation=None)


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(field,))
class Family:
    """A distribution for one row, whose parameters may depend on covariates.

    A subclass declares its `parameters`, each with a domain, and writes `log_prob(self, y, ...)`.
    The first parameter takes X and the offset. A member's arguments name the parameters and the
    columns that it needs. `log_mu` asks for the logarithm of `mu`, and `log1m_p` for log(1 - p).
    The manual's "Your own model" lists the optional members and attributes.

    >>> import jaxmle as jm
    >>> class Exponential(jm.Family):
    ...     parameters = {"rate": jm.Positive()}
    ...
    ...     def log_prob(self, y, rate, log_rate):
    ...         return log_rate - rate * y
    >>> jm.fit(Exponential(), jm.Data([1.0, 2.0, 9.0])).params.round(6)
    array([0.25])
    """

    parameters: Any = None
    support: Any = None
    __signature__ = _Signature()

    def __new__(cls, *values: object, **named: Any) -> Self:
        _register_as_pytree(cls)  # not as the class is made, since a decorator may yet do it
        return super().__new__(cls)

    def __init__(self, *values: object, **named: Any) -> None:
        """Set the fields that the class annotates, as a dataclass would."""
        fields = field_names(type(self))
        given = dict(zip(fields, values, strict=False), **named)
        if len(given) < len(values) + len(named) or not set(given) <= set(fields):
            raise TypeError(f"the fields of {type(self).__name__} are {list(fields)}")
        vars(self).update(given)

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return False
        names = vars(self).keys() | vars(other).keys()
        pairs: Any = ((getattr(self, name, None), getattr(other, name, None)) for name in names)
        return all(own is theirs or np.array_equal(own, theirs) for own, theirs in pairs)

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({fields})"

    def offers(self, member: str) -> bool:
        """Whether the family has this member, written out or derived from others."""
        if member in _FROM_SUPPORT and self.support is not None:
            return True
        if member in _TAILS:
            return any(map(self.writes, _TAILS)) or _has_ordered_support(self)
        return self.writes(member)

    def writes(self, member: str) -> bool:
        """Whether the member is written out, and still holds for this `log_prob`."""
        return is_written(type(self), member)

    def call(self, member: str, /, *leading: object, **values: Any) -> PyTree:
        """Call a member with what it names among the values of the parameters and the columns.

        Give each parameter on its own scale. A logarithm that the member asks for is supplied.

        >>> import jaxmle as jm
        >>> print(f"{jm.Poisson().call('log_prob', 0.0, mu=2.0):.1f}")
        -2.0
        """
        if not self.offers(member):
            raise ValueError(lacks(self, member))
        if not self.writes(member):
            return _derived(self, member, leading, values)
        names, parameters = arguments_of(type(self), member), self.parameters
        chosen = {name: values[name] for name in names if name in values}
        asked = set(names)
        for name, (prefix, parameter) in scale_names(parameters).items():
            if name in names and name not in chosen and parameter in values:
                chosen[name] = on_scale(parameters[parameter], prefix, values[parameter])
                asked.add(parameter)
        if "**" in names:
            known = {*parameters, *self.columns(), *START_COLUMNS} - asked
            chosen |= {name: value for name, value in values.items() if name in known}
        return getattr(self, member)(*leading, **chosen)

    def columns(self) -> dict[str, bool]:
        """The columns of `Data` that the members name, and whether the data must have each."""
        others = {*self.parameters, *scale_names(self.parameters), *_RESERVED}
        return {name: needed for name, needed in names_in(type(self)).items() if name not in others}


@dataclass(frozen=True)
class _Static:
    """The fields that JAX does not trace. They need not be hashable."""

    fields: dict[str, Any] = field(hash=False)
    traced: tuple[str, ...]


def _register_as_pytree(kind: type) -> None:
    """Floats, arrays and inner families are traced. Integers, text and functions are static."""

    def flatten(family: Family) -> tuple[list[Any], _Static]:
        static = {name: value for name, value in vars(family).items() if _is_static(name, value)}
        traced = {name: value for name, value in vars(family).items() if name not in static}
        return list(traced.values()), _Static(static, tuple(traced))

    def unflatten(static: _Static, values: Any) -> Any:
        family: Any = object.__new__(kind)
        vars(family).update(static.fields, **dict(zip(static.traced, values, strict=True)))
        return family

    if not jax.tree_util.is_tree_node(kind):
        jax.tree_util.register_pytree_node(kind, flatten, unflatten)


def _is_static(name: str, value: object) -> bool:
    if name in ("parameters", "support"):
        return True
    plain = int | str | range | np.integer | Link | Domain
    leaves = [] if isinstance(value, Family) else jax.tree.leaves(value)
    return any(isinstance(leaf, plain) or callable(leaf) for leaf in leaves)


class Wrapper(Family):
    """A family that changes another, which is its first field, `family`.

    It has that family's parameters and then those in `adds`, and it keeps that family's columns,
    `requires` and `start`. A member takes `**others`, and passes them to `self.family.call`.

    Attributes:
        adds: The domain of each parameter that the wrapper adds, by name.
        needs: For a member, the members that it calls on the family. By default it calls the one
            of its own name. The wrapper has the member only if the family has those.
    """

    family: Family

    adds: ClassVar[dict[str, Domain]] = {}
    needs: ClassVar[dict[str, tuple[str, ...]]] = {}

    def __init__(self, *values: object, **named: Any) -> None:
        super().__init__(*values, **named)
        require_inner(self, vars(self).get("family"), self.adds)

    @property
    def parameters(self) -> dict[str, Domain]:
        return {**self.family.parameters, **self.adds}

    @property
    def discrete(self) -> bool:
        return is_discrete(self.family)

    @property
    def intercept(self) -> bool | None:
        return setting(self.family, "intercept")

    @property
    def ratio(self) -> str | None:
        return setting(self.family, "ratio")

    def writes(self, member: str) -> bool:
        needed = self.needs.get(member, () if member in ("requires", "start") else (member,))
        return super().writes(member) and all(map(self.family.offers, needed))

    def columns(self) -> dict[str, bool]:
        own, inner = super().columns(), self.family.columns()
        return inner | {name: needed or inner.get(name, False) for name, needed in own.items()}

    def requires(self, y: Any, **columns: Any) -> dict[str, Any]:
        return self.family.call("requires", y, **columns) if self.family.offers("requires") else {}

    def start(self, y: Array, **columns: Any) -> dict[str, Array]:
        return self.family.call("start", y, **columns) if self.family.offers("start") else {}


def layers(family: Family) -> list[Family]:
    """The family, and each one inside it."""
    return [family, *layers(family.family)] if isinstance(family, Wrapper) else [family]


def label(family: Family) -> str:
    """What a message calls the family."""
    inner = label(family.family) if isinstance(family, Wrapper) else ""
    return f"{type(family).__name__}({inner})"


def lacks(family: Family, member: str) -> str:
    """The words for a missing member, about the innermost family that should have it."""
    if isinstance(family, Wrapper):
        for written in _TAILS if member in _TAILS else [member]:
            for needed in family.needs.get(written, (written,)):
                if is_written(type(family), written) and not family.family.offers(needed):
                    return lacks(family.family, needed)
    words = f"this needs the member `{member}`, which {label(family)} lacks: write it"
    if callable(getattr(family, member, None)):
        return f"{words}, since overriding log_prob drops the inherited one"
    return words


def is_discrete(family: Family) -> bool:
    """Whether y takes separate values."""
    return bool(setting(family, "discrete")) or family.support is not None


def is_absorbed(family: Family) -> bool:
    """Whether an `Increasing` parameter stands in for the first parameter's intercept."""
    _, *others = family.parameters.values()
    return any(isinstance(domain, Increasing) for domain in others)


def innermost(model: object) -> Any:
    """The model of one row: for a model with random terms, the family inside it."""
    return model.family if isinstance(model, WithRandomTerms) else model


class WithRandomTerms(Family):
    """A model that adds random terms to a `family`. It is not the distribution of one row."""

    family: Family

    @property
    def support(self) -> Any:
        return self.family.support


@per_class
def field_names(kind: type) -> tuple[str, ...]:
    """The annotated names of a class, less those that declare something to the library."""

    def is_field(name: str, annotation: object) -> bool:
        is_setting = (
            isinstance(getattr(kind, name, None), SETTINGS.get(name, ())) and name != "link"
        )
        return not (is_setting or name in vars(Family) or "ClassVar" in str(annotation))

    annotations = (inspect.get_annotations(base).items() for base in reversed(kind.__mro__))
    return tuple(dict.fromkeys(name for own in annotations for name, a in own if is_field(name, a)))


def _has_ordered_support(family: Family) -> bool:
    """Whether y is one number from a finite support, whose order has a meaning."""
    if family.support is None or np.ndim(frozen(family.support)) > 1:
        return False
    outcome = outcome_of(family)
    return not outcome.has_trials and (not outcome.has_classes or is_absorbed(family))


def _tails(family: Family, y: Array, values: dict[str, object]) -> tuple[Array, Array]:
    """log P(Y <= y) and log P(Y > y), from whatever the family has."""
    if family.writes("log_tails"):
        return family.call("log_tails", y, **values)
    written = {name: family.call(name, y, **values) for name in _TAILS[:2] if family.writes(name)}
    if written:
        other = next(iter(written.values()))
        lower, upper = (
            written[name] if name in written else log1mexp(other) for name in _TAILS[:2]
        )
        return lower, upper
    logs = jnp.asarray(family.call("log_probs", **values))
    is_low = jnp.asarray(frozen(family.support), logs.dtype) <= y
    lower, upper = (
        jax.nn.logsumexp(jnp.where(own, logs, log_zero(logs))) for own in (is_low, ~is_low)
    )
    smaller = jnp.minimum(lower, upper)
    return jnp.where(lower < upper, lower, log1mexp(smaller)), jnp.where(
        lower < upper, log1mexp(smaller), upper
    )


def _derived(
    family: Family, member: str, leading: tuple[Any, ...], values: dict[str, Any]
) -> PyTree:
    """A member that follows from its complement, or from the probabilities of a finite support."""
    if member in _TAILS:
        tails = _tails(family, leading[0], values)
        return tails if member == "log_tails" else tails[_TAILS.index(member)]
    floats = [x for x in map(jnp.asarray, jax.tree.leaves(values)) if x.dtype.kind == "f"]
    support = jnp.asarray(frozen(family.support), floats[0].dtype if floats else float)
    trials, has_trials = 1.0, outcome_of(family).has_trials and "trials" in values
    if has_trials:  # the support is of one trial
        trials, values = values["trials"], values | {"trials": jnp.ones_like(values["trials"])}
    if member == "log_probs":

        def log_prob(y: Array) -> Array:
            name = f"{type(family).__name__}.log_prob"
            return one_number(family.call("log_prob", y, **values), name, y.dtype)

        logs = jax.vmap(log_prob)(support)
        return jnp.where(logs == -jnp.inf, log_zero(logs), logs)
    p = jnp.exp(jnp.asarray(family.call("log_probs", **values)))
    if member == "sample" and has_trials:
        return jax.random.binomial(leading[0], trials, p[1], dtype=p.dtype)
    if member == "sample":
        return jax.random.choice(leading[0], support, p=p)
    mean = jnp.tensordot(p, support, 1, precision="highest")
    if member == "mean":
        return trials * mean
    return trials * jnp.tensordot(p, (support - mean[None]) ** 2, 1, precision="highest")


def one_number(value: Array, name: str, dtype: DTypeLike) -> Array:
    """What a user's function returned for one row, as a scalar."""
    if value is None or isinstance(value, tuple) or jnp.size(value) != 1:
        found = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
        raise ValueError(f"{name} must return one number for one row, not {found}")
    return jnp.asarray(value, dtype).reshape(())


def frozen(values: Any) -> PyTree:
    """Numbers as nested tuples of floats, which hash by value. None stays None."""
    if values is None:
        return None
    if type(values) in (int, float):
        return float(values)
    values = list(values) if isinstance(values, range | set | frozenset) else values
    if type(values) in (list, tuple) or np.ndim(values):
        return tuple(map(frozen, values))
    return float(values)


def as_support(values: object) -> tuple[PyTree, ...]:
    """A support, once it is known to be one."""
    support = frozen(values)
    if not isinstance(support, tuple) or not support or len(set(support)) < len(support):
        raise ValueError("support must list each value that y can take, once")
    return support


def require_family(family: Family) -> None:
    """Raise, naming the mistake, unless the declarations and the members' arguments agree."""
    family = innermost(family)
    kind, parameters = type(family), family.parameters
    if not isinstance(parameters, Mapping) or not parameters:
        raise TypeError(f'{kind.__name__} needs `parameters`, such as {{"mu": jaxmle.Real()}}')
    for name, domain in parameters.items():
        if not isinstance(domain, Domain):
            hint = f"write {domain.__name__}()" if isinstance(domain, type) else "such as Real()"
            raise TypeError(f"the parameter {name!r} of {kind.__name__} needs a domain: {hint}")
    if not family.offers("log_prob"):
        raise TypeError(f"{kind.__name__} needs the member `log_prob(self, y, ...)`: write it")
    scales, taken = scale_names(parameters), arguments_of(kind, "log_prob")
    for member in reading_columns(kind):
        allowed = {"**", *parameters, *(START_COLUMNS if member == "start" else ())}
        for name, default in arguments_of(kind, member).items():
            prefix, _, rest = name.partition("_")
            is_scale = prefix in ("log", "log1m") and rest in parameters and name not in scales
            is_unknown = (is_scale or name in _RESERVED) and name not in allowed
            if is_unknown and default is inspect.Parameter.empty:
                raise ValueError(unknown_argument(family, name))
    used = {scales[name][1] if name in scales else name for name in taken}
    if (unused := [name for name in parameters if name not in used]) and "**" not in used:
        strays = [name for name in taken if name in family.columns() and name not in FAMILY_COLUMNS]
        words = f"{kind.__name__}.log_prob must take y and every parameter, but lacks {unused[0]!r}"
        raise ValueError(
            "; ".join([*(unknown_argument(family, name) for name in strays[:1]), words])
        )


def has_own_default(family: Family, name: str) -> bool:
    """Whether an argument may be left out, and some member then gives it a value."""
    defaults = [
        arguments_of(type(layer), member).get(name)
        for layer in layers(family)
        for member in reading_columns(type(layer))
    ]
    return not family.columns()[name] and any(default is not None for default in defaults)


def unknown_argument(family: Family, name: str) -> str:
    """The words for an argument that nothing supplies."""
    for layer in layers(family):
        kind, known = type(layer), [*layer.parameters, *scale_names(layer.parameters)]
        for member in reading_columns(kind):
            if name in arguments_of(kind, member):
                return (
                    f"{kind.__name__}.{member} takes {name!r}, which is neither one of its "
                    f"parameters {known} nor one of the data's columns="
                )
    return f"{label(family)} needs the column {name!r}; give it to Data in columns="


def require_inner(wrapper: Family, family: object, added: Mapping[str, Domain]) -> None:
    """Raise unless this is a family, to which the wrapper can add parameters of these names."""
    name = type(wrapper).__name__
    if not isinstance(family, Family):
        raise TypeError(f"{name} takes a family, such as Poisson(), not {family!r}")
    if innermost(family) is not family:
        raise TypeError(
            f"{name} cannot hold a {type(family).__name__}, which must be outermost and single"
        )
    is_plain = isinstance(wrapper, Wrapper) and not outcome_of(wrapper).has_ends
    if is_plain and outcome_of(family).has_ends:
        raise TypeError(f"{name} cannot hold intervals; write Censored({name}(...))")
    if not outcome_of(family).has_classes or getattr(family, "classes", 0) is not None:
        require_family(family)
        for parameter in added.keys() & family.parameters.keys():
            raise ValueError(f"{name} adds a parameter {parameter!r}, which {family} already has")
