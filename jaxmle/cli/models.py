"""The families that `--model` can name: each that the library exports, inside any wrappers."""

import argparse
import re
from typing import Any, cast

import jaxmle
from jaxmle.spec.family import Family, Wrapper

_EXPORTED = [getattr(jaxmle, name) for name in jaxmle.__all__]
_KINDS: dict[str, Any] = {
    kind.__name__.lower(): kind
    for kind in _EXPORTED
    if isinstance(kind, type) and kind.__module__.startswith("jaxmle.families.")
}
WRAPPERS = {name: kind for name, kind in _KINDS.items() if issubclass(kind, Wrapper)}
FAMILIES = {name: kind for name, kind in _KINDS.items() if name not in WRAPPERS}
SHORT_NAMES = {
    "negbin": "negativebinomial",
    "zip": "zeroinflatedpoisson",
    "zinb": "zeroinflatednegativebinomial",
    "zeroinflated": "zeroinflatedpoisson",
    "hurdle": "hurdlepoisson",
}


def layers_named(text: str) -> list[str]:
    """The wrappers from the outside in, and then the family."""
    name = re.sub(r"[-_() ]", "", text.lower())
    name = SHORT_NAMES.get(name, name)
    if name in FAMILIES:
        return [name]
    for wrapper in WRAPPERS:
        if name.startswith(wrapper) and name != wrapper:
            return [wrapper, *layers_named(name.removeprefix(wrapper))]
    raise argparse.ArgumentTypeError(
        f"invalid choice: {text!r}; name one of {list(FAMILIES)}, after any of {list(WRAPPERS)}, "
        "as in censored-weibull"
    )


def _bound(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def chosen_family(options: argparse.Namespace) -> Family:
    """The family that the options name."""
    *wrappers, name = layers_named(options.model)
    if options.link is not None and not hasattr(FAMILIES[name], "link"):
        raise ValueError(f"--link does not apply to the {options.model} model")
    bounds = {side: _bound(text) for side in ("lower", "upper") if (text := getattr(options, side))}
    if bool(bounds) != ("truncated" in wrappers):
        raise ValueError(
            "a truncated model goes with --lower or --upper: give both parts, or neither"
        )
    family = FAMILIES[name]() if options.link is None else FAMILIES[name](link=options.link)
    for wrapper in reversed(wrappers):
        family = WRAPPERS[wrapper](family, **bounds if wrapper == "truncated" else {})
    return cast(Family, family)
