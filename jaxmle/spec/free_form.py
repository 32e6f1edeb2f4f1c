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
from jaxmle.tracing.modes import PyTree

Bound = tuple[Any, tuple[Any, ...]]
"""A pytree's structure and its leaves, which hash by value unless they are traced."""


def _frozen_bound(bound: PyTree) -> Bound:
    leaves, structure = jax.tree.flatten(bound, lambda node: node is None)
    return structure, tuple(x if isinstance(x, jax.core.Tracer) else frozen(x) for x in leaves)


NO_BOUNDS = _frozen_bound(None), _frozen_bound(None)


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

    function: Callable[[PyTree, Array, PyTree], Array]
    support: tuple[Any, ...] | None
    sample: Callable[[Array, PyTree, PyTree], Array] | None
    whole: bool
    _bounds: tuple[Bound, Bound] = field(repr=False)

    def __init__(
        self,
        log_prob: Callable[[PyTree, Array, PyTree], Array],
        *,
        support: PyTree = None,
        sample: Callable[[Array, Any, Any], Array] | None = None,
        lower: PyTree = None,
        upper: PyTree = None,
        whole: bool = False,
    ) -> None:
        if not callable(log_prob):
            raise TypeError(f"log_prob must be a function of (params, y, x), not {log_prob!r}")
        if support is not None and whole:
            raise ValueError("support describes independent rows, so it cannot go with whole=True")
        support = None if support is None else as_support(support)
        vars(self).update(function=log_prob, support=support, sample=sample, whole=bool(whole))
        vars(self).update(_bounds=(_frozen_bound(lower), _frozen_bound(upper)))

    def _checked(self, value: PyTree, y: Array) -> Array:
        """What the function returned, in the shape that the library reads."""
        return value if self.whole else one_number(value, "log_prob", y.dtype)


@dataclass(frozen=True, init=False)
class Equations(Likelihood):
    """The model whose estimate solves sum(weight * psi(params, y, x)) = 0 (Huber 1967).

    `psi` gives one row's equations, one for each parameter: an array, or any pytree of them. The
    parameters are any pytree, shaped like `start`. The covariance is the sandwich, by cluster if
    there are clusters. There is no likelihood, and so only Wald's tests and intervals.

    With `whole=True`, `psi` takes the whole columns, and each array that it returns has the rows on
    its first axis.

    >>> import jaxmle as jm
    >>> moments = Equations(lambda p, y, x: [y - p["mean"], (y - p["mean"]) ** 2 - p["var"]])
    >>> fit = jm.fit(moments, jm.Data([1.0, 2.0, 6.0]), start={"mean": 0.0, "var": 1.0})
    >>> print(f"{fit.params['var']:.4f} {fit.stderr['mean']:.4f}")
    4.6667 1.2472
    """

    def __init__(self, psi: Callable[[PyTree, Array, PyTree], PyTree], whole: bool = False) -> None:
        if not callable(psi):
            raise TypeError(f"psi must be a function of (params, y, x), not {psi!r}")
        super().__init__(psi, whole=whole)

    def _checked(self, value: PyTree, y: Array) -> Array:
        rows = y.shape[: self.whole]
        parts = [jnp.asarray(v, y.dtype) for v in jax.tree.leaves(value)]
        if not parts or any(part.ndim and part.shape[: self.whole] != rows for part in parts):
            wanted = f", with the {len(y)} rows on the first axis" if self.whole else ""
            shapes = [part.shape for part in parts]
            raise ValueError(f"psi must return its equations{wanted}, not shapes {shapes}")
        parts = [part if part.ndim else jnp.broadcast_to(part, rows) for part in parts]
        return jnp.concatenate([part.reshape(*rows, -1) for part in parts], axis=-1)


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

    f: Callable[[PyTree, PyTree], Array]
    sigma: float | None
    _bounds: tuple[Bound, Bound] = field(repr=False)

    def __init__(
        self,
        f: Callable[[Any, Any], Array],
        *,
        sigma: float | None = None,
        lower: PyTree = None,
        upper: PyTree = None,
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
    def support(self) -> tuple[float, ...] | None:
        return self.model.support

    def writes(self, member: str) -> bool:
        return super().writes(member) and (member != "sample" or self.model.sample is not None)

    def log_prob(self, y: Array, params: PyTree, X: PyTree = None) -> Array:
        return self.model._checked(self.model.function(params, y, X), y)

    def sample(self, key: Array, params: PyTree, X: dict[str, Array] | None = None) -> Array:
        assert self.model.sample is not None
        return self.model.sample(key, params, X)


class UnitVarianceFamily(Family):
    """A `Nonlinear` as a family, at an error variance of 1."""

    model: Nonlinear

    parameters = {"params": Real()}

    def mean(self, params: PyTree, X: PyTree = None) -> Array:
        dtype = jnp.result_type(*jax.tree.leaves(params))
        return one_number(self.model.f(params, X), "f", dtype)

    def variance(self, precision: Array | float = 1.0) -> Array | float:
        return 1 / precision

    def deviance(
        self, y: Array, params: PyTree, X: PyTree = None, precision: Array | float = 1.0
    ) -> Array:
        return precision * (y - self.mean(params, X)) ** 2

    def log_prob(
        self, y: Array, params: PyTree, X: PyTree = None, precision: Array | float = 1.0
    ) -> Array:
        return -self.deviance(y, params, X, precision) / 2

    def requires(self, y: Array, precision: Array | None = None) -> dict[str, Array]:
        return {} if precision is None else {"precision must be positive": precision > 0}
