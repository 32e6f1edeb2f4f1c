"""Give a member each parameter on the scale that its argument's name asks for.

log p must come from the linear predictor, since p itself rounds to 0 or 1 in a tail. So while a
member runs, each parameter's value is remembered with its exact logarithms. A wrapper that passes
a value on keeps them. A wrapper that computes a new value gets the logarithms of that.
"""

import contextlib
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmle.spec.domains import Domain
from jaxmle.tracing.modes import PyTree

Parameters = Mapping[str, Domain]

_EXACT: ContextVar[dict[int, dict[str, Array]] | None] = ContextVar("exact scales", default=None)


class Linked(NamedTuple):
    """A parameter given by its linear predictor."""

    eta: Array


def scale_names(parameters: Parameters) -> dict[str, tuple[str, str]]:
    """Each name such as `log_mu` that is not itself a parameter, with its prefix and parameter."""
    return {
        prefix + name: (prefix, name)
        for name, domain in parameters.items()
        for prefix in domain.scales
        if prefix + name not in parameters
    }


def on_scale(domain: Domain, prefix: str, value: Array) -> Array:
    """A parameter's logarithm, or its complement's."""
    exact = (_EXACT.get() or {}).get(id(value), {})
    return exact[prefix] if prefix in exact else domain.on_scale(prefix, jnp.asarray(value) * 1.0)


@contextlib.contextmanager
def unlinked(
    parameters: Parameters, given: Mapping[str, PyTree], with_scales: bool
) -> Iterator[Any]:
    """The values, with each parameter on its own scale. Meanwhile `on_scale` is exact for them."""
    values, exact = dict(given), dict(_EXACT.get() or {})
    for name in [name for name in parameters if isinstance(given.get(name), Linked)]:
        domain, value = parameters[name], given[name]
        values[name] = domain.value(value.eta)
        if with_scales and domain.scales:
            exact[id(values[name])] = domain.exact_scales(value.eta)
    token = _EXACT.set(exact)
    try:
        yield values
    finally:
        _EXACT.reset(token)
