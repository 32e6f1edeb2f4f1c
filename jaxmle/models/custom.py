"""A user's own likelihood."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.models.data import Data, array_module
from jaxmle.models.derivatives import LogLikelihood, score_products
from jaxmle.models.layout import Blocks, Layout
from jaxmle.models.model import Model, Rule
from jaxmle.numerics.linalg import matmul
from jaxmle.numerics.random import choose


class FreeForm(Model):
    """A model whose parameters are any pytree, and whose rows of X are passed on as they are."""

    columns = ("X",)

    def conform(self, data: Data) -> Data:
        return data

    def layout(self, data: Data, params: Any) -> Layout:
        return Layout.of_pytree(params)


def one_number(value: Any, name: str, dtype: Any) -> Array:
    """What a user's function returned for one row, as a scalar."""
    if jnp.size(value) != 1:
        raise ValueError(f"{name} must return one number for one row, not shape {jnp.shape(value)}")
    return jnp.asarray(value, dtype).reshape(())


def _frozen(values: Any) -> Any:
    """Nested tuples of floats, which hash by value."""
    return tuple(map(_frozen, values)) if np.ndim(values) else float(values)


def _frozen_bound(bound: Any) -> tuple[Any, tuple[Any, ...]]:
    def is_leaf(node: Any) -> bool:
        return node is None

    leaves, structure = jax.tree.flatten(bound, is_leaf)
    return structure, tuple(None if leaf is None else _frozen(np.asarray(leaf)) for leaf in leaves)


@dataclass(frozen=True, init=False)
class Likelihood(FreeForm):
    """The model with log-probability `log_prob(params, y, x)` for one row.

    The parameters are any pytree, shaped like `start`. y and x arrive as floats; x is None
    where there is no X.

    Args:
        log_prob: A pure JAX function of one row.
        support: Every value that y can take. It gives exact expected information and a sampler.
        sample: `sample(key, params, x)` draws one y, for a model with no finite support.
        lower: Bounds that an estimate may reach: one number, or a pytree like the parameters
            in which None or a missing key means no bound.
        upper: Likewise.

    >>> import jaxmle as jm
    >>> poisson = Likelihood(lambda rate, y, x: y * jnp.log(rate) - rate, lower=0.0)
    >>> print(f"{jm.fit(poisson, jm.Data([2, 4, 9]), start=1.0).params:.6f}")
    5.000000
    """

    function: Callable[[Any, Array, Any], Array]
    support: tuple[Any, ...] | None
    sample: Callable[[Array, Any, Any], Array] | None
    _lower: tuple[Any, tuple[Any, ...]] = field(repr=False)
    _upper: tuple[Any, tuple[Any, ...]] = field(repr=False)

    def __init__(
        self,
        log_prob: Callable[[Any, Array, Any], Array],
        *,
        support: Any = None,
        sample: Callable[[Array, Any, Any], Array] | None = None,
        lower: Any = None,
        upper: Any = None,
    ) -> None:
        if not callable(log_prob):
            raise TypeError(f"log_prob must be a function of (params, y, x), not {log_prob!r}")
        if support is not None:
            support = _frozen(np.asarray(support)) if np.ndim(support) else ()
            if not support or len(set(support)) < len(support):
                raise ValueError("support must list each value that y can take, once")
        vars(self).update(function=log_prob, support=support, sample=sample)
        vars(self).update(_lower=_frozen_bound(lower), _upper=_frozen_bound(upper))

    @property
    def has_expected(self) -> bool:
        return self.support is not None

    def log_prob(self, row: Data, *arguments: Any) -> Array:
        return one_number(self.function(arguments[0], row.y, row.X), "log_prob", row.y.dtype)

    def log_support(self, row: Data, params: Any) -> Array:
        """The log-probability of each value of the support, given the row's covariates."""
        values = jnp.asarray(self.support, jax.tree.leaves(params)[0].dtype)
        return jax.vmap(lambda y: self.log_prob(row.replace(y=y), params))(values)

    def information(self, row: Data, *arguments: Any) -> tuple[Blocks, ...]:
        def log_cells(params: Any) -> tuple[Array]:
            log_p = self.log_support(row, params)
            return (jnp.where(log_p == -jnp.inf, 0.0, log_p),)

        return score_products(log_cells, [self.probabilities(row, *arguments)], arguments)

    def probabilities(self, row: Data, params: Any) -> Array:
        """The probabilities of the support, or NaN if they do not sum to 1."""
        p = jnp.exp(self.log_support(row, params))
        return jnp.where(jnp.abs(jnp.sum(p) - 1) < 1e-3, p, jnp.nan)

    def blank(self, params: Any, x: Any) -> Any:
        if self.support is not None:
            return self.support[0]
        layout = Layout.of_pytree(params)
        params = layout.unflatten(layout.flatten(params, float))
        return np.zeros(jax.eval_shape(self._sampler(), jax.random.key(0), params, x).shape)

    def draw(self, key: Array, design: LogLikelihood, flat: Array, has_y: bool) -> Data:
        data = design.rows.source
        if self.sample is None and self.support is not None:
            index = choose(key, design.by_row(self.probabilities, data, flat))
            values = jnp.asarray(self.support, flat.dtype)[index.astype(int)]
            return data.replace(y=jax.vmap(jnp.add)(values, 0 * index))
        keys, params = jax.random.split(key, len(data.y)), design.layout.unflatten(flat)
        y = jax.vmap(lambda key, x: self._sampler()(key, params, x))(keys, data.X)
        return data.replace(y=jnp.asarray(y, flat.dtype))

    def _sampler(self) -> Callable[[Array, Any, Any], Array]:
        if self.sample is None:
            raise ValueError("to draw from a Likelihood, give it support= or sample=")
        return self.sample

    def bounds(self, layout: Layout) -> tuple[Any, Any] | None:
        lower = _flat_bound("lower", self._lower, layout, -np.inf)
        upper = _flat_bound("upper", self._upper, layout, np.inf)
        if not np.all(lower <= upper):
            name = layout.names()[np.argmin(lower <= upper)]
            raise ValueError(f"the lower bound of {name} is not at or below its upper bound")
        return (lower, upper) if np.isfinite([lower, upper]).any() else None

    def rules(self, data: Data) -> Iterator[Rule]:
        if self.support is None:
            return
        xp = array_module(data)
        values = xp.asarray(self.support, data.y.dtype).reshape(len(self.support), -1)
        distance = xp.abs(data.y.reshape(len(data.y), 1, -1) - values[None]).max(axis=2).min(axis=1)
        # The slack leaves room for a finite difference in y.
        holds = xp.expand_dims(distance < 1e-3, tuple(range(1, data.y.ndim)))
        yield Rule("y", holds, "must lie in the model's support")


class Rebased(Likelihood):
    """A likelihood as a function of w, where the flat parameters are `basis @ w`.

    The change of basis is inside what is differentiated, so it comes before any rounding of the
    information. That recovers the digits which nearly collinear parameters would lose.
    """

    def __init__(self, model: Likelihood, layout: Layout, basis: Array) -> None:
        def function(w: Any, y: Array, x: Any) -> Array:
            return model.function(
                layout.unflatten(matmul(basis, layout.flatten(w, basis.dtype))), y, x
            )

        vars(self).update(vars(model), function=function)


def _flat_bound(name: str, frozen: Any, layout: Layout, absent: float) -> np.ndarray:
    """Spread a bound, which may stop at any depth of the parameters' pytree, over its leaves."""

    def spread(bound: Any, params: Any) -> list[np.ndarray]:
        if isinstance(params, dict) and isinstance(bound, dict) and set(bound) <= set(params):
            return [part for key in sorted(params) for part in spread(bound.get(key), params[key])]
        if isinstance(params, np.ndarray):
            values = np.where(np.equal(np.array(bound, object), np.array(None)), absent, bound)
            return [np.broadcast_to(values.astype(float), params.shape).ravel()]
        structure: Any
        children, structure = jax.tree.flatten(params, lambda node: node is not params)
        if bound is None or isinstance(bound, float):
            parts = [bound] * len(children)
        elif isinstance(bound, list | tuple) and isinstance(params, list | tuple):
            parts = list(bound)
        else:
            parts = structure.flatten_up_to(bound)
        return [part for pair in zip(parts, children, strict=True) for part in spread(*pair)]

    try:
        example = layout.structure.unflatten(np.zeros(shape) for shape in layout.shapes)
        return np.concatenate(spread(frozen[0].unflatten(frozen[1]), example))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} does not match the parameters {layout.names()}: {error}"
        ) from None
