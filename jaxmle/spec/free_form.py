"""Models whose parameters are any pytree, and whose rows of X are passed on as they are."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.spec.domains import Real
from jaxmle.spec.family import Family, as_support, frozen, one_number

Bound = tuple[Any, tuple[Any, ...]]
"""A pytree's structure and its leaves, which hash by value unless they are traced."""


def _frozen_bound(bound: Any) -> Bound:
    leaves, structure = jax.tree.flatten(bound, lambda node: node is None)
    return structure, tuple(x if isinstance(x, jax.core.Tracer) else frozen(x) for x in leaves)


class _Bounded:
    """Stores the bounds as the user wrote them."""

    _bounds: tuple[Bound, Bound]

    def _stored(self) -> dict[str, Any]:
        bounds = [structure.unflatten(leaves) for structure, leaves in self._bounds]
        return {**vars(self), "_bounds": bounds}

    def _restored(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _bounds=tuple(map(_frozen_bound, state["_bounds"])))


@dataclass(frozen=True, init=False)
class Likelihood(_Bounded):
    """The model with log-probability `log_prob(params, y, x)` for one row.

    The parameters are any pytree, shaped like `start`. y arrives as floats, and may be infinite.
    x is one row of X, or None where there is no X.

    Args:
        log_prob: A pure JAX function.
        support: Every value that y can take. It gives exact expected information and a sampler.
        sample: `sample(key, params, x)` draws one y, for a model with no finite support.
        lower: Bounds that an estimate may reach: one number, or a pytree like the parameters
            in which None or a missing key means no bound.
        upper: Likewise.
        whole: Whether `log_prob` and `sample` take the whole columns, and give one value for each
            row. The rows then keep their order and their number, as a time series needs.

    >>> import jaxmle as jm
    >>> poisson = Likelihood(lambda rate, y, x: y * jax.numpy.log(rate) - rate, lower=0.0)
    >>> print(f"{jm.fit(poisson, jm.Data([2, 4, 9]), start=1.0).params:.6f}")
    5.000000
    """

    function: Callable[[Any, Array, Any], Array]
    support: tuple[Any, ...] | None
    sample: Callable[[Array, Any, Any], Array] | None
    whole: bool
    _bounds: tuple[Bound, Bound] = field(repr=False)

    def __init__(
        self,
        log_prob: Callable[[Any, Array, Any], Array],
        *,
        support: Any = None,
        sample: Callable[[Array, Any, Any], Array] | None = None,
        lower: Any = None,
        upper: Any = None,
        whole: bool = False,
    ) -> None:
        if not callable(log_prob):
            raise TypeError(f"log_prob must be a function of (params, y, x), not {log_prob!r}")
        if support is not None and whole:
            raise ValueError("support describes independent rows, so it cannot go with whole=True")
        support = None if support is None else as_support(support)
        vars(self).update(function=log_prob, support=support, sample=sample, whole=bool(whole))
        vars(self).update(_bounds=(_frozen_bound(lower), _frozen_bound(upper)))


@dataclass(frozen=True, init=False)
class Nonlinear(_Bounded):
    """y = f(params, x) + a Gaussian error, where x is one row of X.

    The parameters are any pytree, shaped like `start`, and `lower` and `upper` bound them as in
    `Likelihood`. A row's error variance is sigma^2 / precision. Sigma is profiled out of the
    log-likelihood. As in R's `nls`, the covariance is s^2 (J'J)^-1 with s^2 = SS / (n - p), and
    tests and intervals use the t and F laws on n - p degrees of freedom.

    `sigma` is the errors' standard deviation in `sample` and `simulate` alone. By default they
    take it from the residuals of the design's y, or use 1 where the design has no y.
    """

    f: Callable[[Any, Any], Array]
    sigma: float | None
    _bounds: tuple[Bound, Bound] = field(repr=False)

    def __init__(
        self,
        f: Callable[[Any, Any], Array],
        *,
        sigma: float | None = None,
        lower: Any = None,
        upper: Any = None,
    ) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function of (params, x), not {f!r}")
        if sigma is not None and not 0 <= sigma < math.inf:
            raise ValueError(f"sigma must be finite and not negative, but is {sigma}")
        vars(self).update(f=f, sigma=None if sigma is None else float(sigma))
        vars(self).update(_bounds=(_frozen_bound(lower), _frozen_bound(upper)))


AnyModel = Family | Likelihood | Nonlinear
"""What a user may pass as a model."""


class RowFunctionFamily(Family):
    """A `Likelihood` as a family, whose one parameter is the user's pytree."""

    model: Likelihood

    parameters = {"params": Real()}

    @property
    def support(self) -> tuple[Any, ...] | None:
        return self.model.support

    def writes(self, member: str) -> bool:
        return super().writes(member) and (member != "sample" or self.model.sample is not None)

    def log_prob(self, y: Array, params: Any, X: Any = None) -> Array:
        value = self.model.function(params, y, X)
        return value if self.model.whole else one_number(value, "log_prob", y.dtype)

    def sample(self, key: Array, params: Any, X: Any = None) -> Array:
        assert self.model.sample is not None
        return self.model.sample(key, params, X)


class UnitVarianceFamily(Family):
    """A `Nonlinear` as a family, at an error variance of 1."""

    model: Nonlinear

    parameters = {"params": Real()}

    def mean(self, params: Any, X: Any = None) -> Array:
        dtype = jnp.result_type(*jax.tree.leaves(params))
        return one_number(self.model.f(params, X), "f", dtype)

    def variance(self, precision: Array | float = 1.0) -> Array | float:
        return 1 / precision

    def deviance(
        self, y: Array, params: Any, X: Any = None, precision: Array | float = 1.0
    ) -> Array:
        return precision * (y - self.mean(params, X)) ** 2

    def log_prob(
        self, y: Array, params: Any, X: Any = None, precision: Array | float = 1.0
    ) -> Array:
        return -self.deviance(y, params, X, precision) / 2

    def requires(self, y: Array, precision: Array | None = None) -> dict[str, Array]:
        return {} if precision is None else {"precision must be positive": precision > 0}
