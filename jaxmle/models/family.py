"""The base class of every family, built in or a user's."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.models.domains import Domain, Increasing
from jaxmle.tracing.statics import is_ours

T = TypeVar("T")

FAMILY_COLUMNS = ("trials", "event", "precision")

MEMBERS = {
    "log_prob": 1,
    "mean": 0,
    "variance": 0,
    "sample": 1,
    "log_survival": 1,
    "requires": 1,
    "start": 1,
    "response": 0,
    "observed": 1,
    "deviance": 1,
    "log_probs": 0,
    "information": 0,
    "surrogate": 2,
    "curvature_bound": 0,
}
"""Each member, and how many arguments it takes by position before those that go by name."""

_RESTATEMENTS = (
    "log_probs",
    "information",
    "surrogate",
    "curvature_bound",
    "deviance",
    "canonical",
)
_FLAGS = ("canonical", "sums_trials", "samples_columns", "intercept", "organs")


class Family:
    """A distribution for one row, whose parameters may depend on covariates.

    A subclass declares its `parameters`, each with a domain, and writes `log_prob(self, y, ...)`.
    The first parameter takes X and the offset. A member names the parameters that it needs, and
    any of the columns `trials`, `event` and `precision`. Give a column a default if it may be
    absent. The manual's "Your own model" lists the optional members.

    >>> import jaxmle as jm
    >>> class Exponential(jm.Family):
    ...     parameters = {"rate": jm.Positive()}
    ...
    ...     def log_prob(self, y, rate):
    ...         return jnp.log(rate) - rate * y
    >>> jm.fit(Exponential(), jm.Data([1.0, 2.0, 9.0])).params.round(6)
    array([0.25])

    Attributes:
        parameters: The domain of each parameter, by name.
        support: Every value that y can take, if they are few.
        canonical: Whether the curvature in the linear predictor is free of y, as a logit's is.
        has_scale: Whether a constant only scales the variance, so that `influence` may estimate it
            from the residuals, as R does.
        sums_trials: Whether y counts the ones among `trials` draws from a support of 0 and 1.
        samples_columns: Whether `sample` draws all the rows at once from one key.
        intercept: True to give a fit with no X an intercept. False to keep the first parameter
            a constant under a formula with no covariates.
        ratio: What the exponential of a coefficient is a ratio of, such as "rate" or "time".
        note: A line for the summary.
        organs: How `subject=` joins a person's rows: "counted" or "paired".
    """

    parameters: Any = None
    support: Any = None
    canonical: ClassVar[bool] = False
    has_scale: ClassVar[bool] = False
    sums_trials: ClassVar[bool] = False
    samples_columns: ClassVar[bool] = False
    intercept: ClassVar[bool | None] = None
    organs: ClassVar[str | None] = None
    ratio: Any = None
    note: ClassVar[str | None] = None

    def __init__(self, *values: Any, **named: Any) -> None:
        """Set the fields that the class annotates, as a dataclass would."""
        own = [kind for kind in reversed(type(self).__mro__) if not is_ours(kind)]
        annotated = dict.fromkeys(name for kind in own for name in inspect.get_annotations(kind))
        fields = [name for name in annotated if not hasattr(Family, name)]
        given = dict(zip(fields, values, strict=False), **named)
        if len(given) < len(values) + len(named) or not set(given) <= set(fields):
            raise TypeError(f"the fields of {type(self).__name__} are {fields}")
        vars(self).update(given)

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self) or vars(self).keys() != vars(other).keys():
            return False
        return all(np.array_equal(value, vars(other)[name]) for name, value in vars(self).items())

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({fields})"

    def offers(self, member: str) -> bool:
        """Whether the family has a member. A wrapper may answer for the family inside it."""
        if member in ("mean", "variance", "sample") and self.support is not None:
            return True
        return is_written(type(self), member)

    def call(self, member: str, /, *leading: Any, **values: Any) -> Any:
        """A member, on the leading arguments and on those of the `values` that it names."""
        if not self.offers(member):
            raise ValueError(f"this needs the member `{member}`, which {self!r} lacks: write it")
        if not is_written(type(self), member):
            return _from_support(self, member, leading, values)
        names = arguments_of(type(self), member)
        chosen = {name: v for name, v in values.items() if name in names or "**" in names}
        return getattr(self, member)(*leading, **chosen)

    def columns(self) -> dict[str, bool]:
        """The columns of `Data` that the members name, and whether `log_prob` must have each."""
        own = _columns_of(type(self)).items()
        return {name: required for name, required in own if name not in self.parameters}

    def _static_parts(self) -> dict[str, Any]:
        """What a program depends on. A user's fields matter only through the members' traces."""
        kind = type(self)
        fields = {name: getattr(self, name) for name in _our_fields(kind)}
        members = {name: getattr(self, name) for name in _users_members(kind)}
        flags = tuple(getattr(self, name) for name in _FLAGS)
        return {**fields, **members, "": (tuple(self.parameters), frozen(self.support), flags)}


def _per_class(function: Callable[..., T]) -> Callable[..., T]:
    """Remember what was read from a class, for a bounded number of classes."""
    return functools.lru_cache(maxsize=4096)(function)


@_per_class
def _columns_of(kind: type) -> dict[str, bool]:
    written = [member for member in MEMBERS if is_written(kind, member)]
    named = {name for member in written for name in arguments_of(kind, member)}
    required = arguments_of(kind, "log_prob")
    return {name: required.get(name, False) for name in FAMILY_COLUMNS if name in named}


@_per_class
def _our_fields(kind: type) -> tuple[str, ...]:
    ours = next(base for base in kind.__mro__ if is_ours(base))
    return tuple(f.name for f in dataclasses.fields(ours)) if dataclasses.is_dataclass(ours) else ()


def _owner(kind: type, name: str) -> type | None:
    return next((base for base in kind.__mro__ if name in vars(base)), None)


@_per_class
def _users_members(kind: type) -> tuple[str, ...]:
    return tuple(m for m in MEMBERS if is_written(kind, m) and not is_ours(_owner(kind, m)))


@_per_class
def is_written(kind: type, member: str) -> bool:
    """A member that restates `log_prob` does not pass to a subclass that changes `log_prob`."""
    owner, value = _owner(kind, member), getattr(kind, member, None)
    if owner is None or not (callable(value) or value is True):
        return False
    return member not in _RESTATEMENTS or issubclass(owner, _owner(kind, "log_prob") or object)


@_per_class
def arguments_of(kind: type, member: str) -> dict[str, bool]:
    """The arguments that a member takes by name, and whether each lacks a default."""
    is_static = isinstance(inspect.getattr_static(kind, member), staticmethod | classmethod)
    arguments = list(inspect.signature(getattr(kind, member)).parameters.values())
    named = arguments[MEMBERS[member] + (not is_static) :]
    return {
        "**" if each.kind is each.VAR_KEYWORD else each.name: each.default is each.empty
        for each in named
    }


def _from_support(family: Family, member: str, leading: Any, values: dict[str, Any]) -> Array:
    """The mean, the variance or a draw, from the probabilities of the support."""
    dtype = jnp.result_type(*jax.tree.leaves(values))
    support = jnp.asarray(frozen(family.support), dtype)
    p = jnp.exp(jax.vmap(lambda y: family.call("log_prob", y, **values))(support))
    if member == "sample":
        return jax.random.choice(leading[0], support, p=p)
    mean = jnp.tensordot(p, support, 1)
    return mean if member == "mean" else jnp.tensordot(p, (support - mean[None]) ** 2, 1)


def frozen(values: Any) -> Any:
    """Numbers as nested tuples of floats, which hash by value. None stays None."""
    if values is None:
        return None
    if type(values) in (int, float):
        return float(values)
    values = list(values) if isinstance(values, range | set | frozenset) else values
    if type(values) in (list, tuple) or np.ndim(values):
        return tuple(map(frozen, values))
    return float(values)


def as_support(values: Any) -> tuple[Any, ...]:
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
    for member in _users_members(kind):
        allowed = [*parameters, *FAMILY_COLUMNS, *("weights", "X", "offset") * (member == "start")]
        for name, required in arguments_of(kind, member).items():
            if required and name not in (*allowed, "**"):
                raise ValueError(
                    f"{kind.__name__}.{member} takes {name!r}, which is neither one of its "
                    f"parameters {list(parameters)} nor one of the columns {list(FAMILY_COLUMNS)}"
                )
    taken = arguments_of(kind, "log_prob")
    if unused := [name for name in parameters if name not in taken and "**" not in taken]:
        raise ValueError(
            f"{kind.__name__}.log_prob must take y and every parameter, but lacks {unused[0]!r}"
        )


def is_absorbed(family: Family) -> bool:
    """Whether an `Increasing` parameter stands in for the first parameter's intercept."""
    _, *others = family.parameters.values()
    return any(isinstance(domain, Increasing) for domain in others)


def require_inner(wrapper: Family, family: Any, added: str) -> None:
    """Raise unless this is a family, to which the wrapper can add a parameter of this name."""
    name = type(wrapper).__name__
    if not isinstance(family, Family):
        raise TypeError(f"{name} takes a family, such as Poisson(), not {family!r}")
    if innermost(family) is not family:
        raise TypeError(f"{name} cannot hold a RandomIntercept, which must be outermost and single")
    if getattr(family, "classes", 0) is not None:
        require_family(family)
        if added in family.parameters:
            raise ValueError(f"{name} adds a parameter {added!r}, which {family} already has")


def innermost(model: Any) -> Any:
    """The model of one row: for a random intercept, the family inside it."""
    return model.family if getattr(model, "integrates", False) else model
