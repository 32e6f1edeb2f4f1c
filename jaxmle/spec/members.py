"""The members and settings that the library knows, and which of them a family's class has."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from jaxmle.spec.links import Link
from jaxmle.spec.outcomes import OUTCOMES, OutcomeKind

T = TypeVar("T")

MEMBERS = {
    "log_prob": 1,
    "mean": 0,
    "variance": 0,
    "sample": 1,
    "log_cdf": 1,
    "log_survival": 1,
    "log_tails": 1,
    "hazard_slope": 0,
    "requires": 1,
    "start": 1,
    "response": 0,
    "observed": 1,
    "deviance": 1,
    "log_probs": 0,
    "information": 0,
    "surrogate": 2,
    "curvature_bound": 0,
    "moments": 1,
    "probability_plot": 1,
}
"""Each member, and how many arguments it takes by position before those that go by name."""

SETTINGS: dict[str, Any] = {
    "discrete": bool,
    "pure": bool,
    "canonical": bool,
    "has_scale": bool,
    "samples_columns": bool,
    "intercept": bool,
    "outcome": str,
    "ratio": str,
    "note": str,
    "part": str,
    "entry": str,
    "link": str | Link,
}
"""Each attribute that the library reads, and its type. One of another type is the user's own."""

FAMILY_COLUMNS = ("trials", "event", "precision")
START_COLUMNS = ("weights", "X", "offset")


def per_class(function: Callable[..., T]) -> Callable[..., T]:
    """Remember what was read from a class, for a bounded number of classes."""
    return functools.lru_cache(maxsize=4096)(function)


def setting(family: object, name: str) -> Any:
    """One of the `SETTINGS`, or None. Two that describe a member go with that member."""
    described = {"canonical": "log_prob", "samples_columns": "sample"}.get(name)
    if described is not None and _is_outdated(type(family), name, described):
        return None
    if name in ("canonical", "ratio") and _has_another_link(family, name):
        return None
    value = vars(type(family)).get(name) if name == "pure" else getattr(family, name, None)
    return value if isinstance(value, SETTINGS[name]) else None


def _has_another_link(family: Any, name: str) -> bool:
    """Whether `name` comes from a class whose first parameter has since had its domain changed."""
    owner = next((base for base in type(family).__mro__ if name in vars(base)), type(family))
    declared = getattr(owner, "parameters", None)
    if name in getattr(family, "__dict__", ()) or not isinstance(declared, dict):
        return False
    return bool(next(iter(declared.values())) != next(iter(family.parameters.values())))


def outcome_of(family: object) -> OutcomeKind:
    """What a family's y stands for. Any other model's is a number."""
    for name, kind in [("sums_trials", bool), ("organs", str)]:
        if isinstance(getattr(type(family), name, None), kind):  # ignoring it would misread y
            raise TypeError(f"{name} is not read; set outcome to one of {list(OUTCOMES)}")
    return OUTCOMES.get(setting(family, "outcome"), OUTCOMES["number"])


def _is_outdated(kind: type, name: str, described: str) -> bool:
    """Whether `name` comes from a class whose member `described` has since been overridden."""
    owner = next((base for base in kind.__mro__ if name in vars(base)), kind)
    original = inspect.getattr_static(owner, described, None)
    if original is None or getattr(original, "__isabstractmethod__", False):
        return False
    return original is not inspect.getattr_static(kind, described)


@per_class
def is_written(kind: type, member: str) -> bool:
    if member not in MEMBERS or not callable(getattr(kind, member, None)):
        return False
    return member in ("requires", "start") or not _is_outdated(kind, member, "log_prob")


@per_class
def arguments_of(kind: type, member: str) -> dict[str, Any]:
    """The arguments that a member takes by name, with their defaults."""
    is_static = isinstance(inspect.getattr_static(kind, member), staticmethod | classmethod)
    arguments = list(inspect.signature(getattr(kind, member)).parameters.values())
    named = arguments[MEMBERS[member] + (not is_static) :]
    return {"**" if each.kind is each.VAR_KEYWORD else each.name: each.default for each in named}


def reading_columns(kind: type) -> list[str]:
    """The written members that may bring a column into the model."""
    passive = ("log_cdf", "log_tails", "hazard_slope", "moments", "probability_plot")
    return [member for member in MEMBERS if is_written(kind, member) and member not in passive]


@per_class
def names_in(kind: type) -> dict[str, bool]:
    """Every name that a member takes, and whether it must be given."""
    names: dict[str, bool] = {}
    for member in reading_columns(kind):
        for name, default in arguments_of(kind, member).items():
            counts = member == "log_prob" or name not in FAMILY_COLUMNS
            names[name] = names.get(name, False) or (counts and default is inspect.Parameter.empty)
    return names
