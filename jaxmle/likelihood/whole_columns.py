"""`Likelihood` as a model, by rows or by whole columns."""

import copy
import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.likelihood.derivatives import score_products
from jaxmle.likelihood.loglikelihood import LogLikelihood
from jaxmle.likelihood.model import Bounds, Model, Requirement, near_support_rule, one_number
from jaxmle.likelihood.predictors import Blocks, Predictors
from jaxmle.likelihood.products import crossproduct
from jaxmle.likelihood.rows import Rows, weighted
from jaxmle.models.data import Data, row_weights
from jaxmle.models.free_form import Bound
from jaxmle.numerics.linalg import matmul, row_sum
from jaxmle.numerics.random import pick
from jaxmle.tracing.indexing import STRAY_INDEX, stray_index


class FreeForm(Model):
    """A model of a user's own pytree of parameters."""

    def log_probs(self, data: Data, params: Any) -> Array:
        """Every row's log-probability."""
        return jax.vmap(self.log_prob, (0, None))(data, params)

    def mistakes(self, data: Data, start: Array | None) -> dict[str, Array]:
        params = self.predictors.unflatten(start)
        if self.has_rows:
            strays = jax.vmap(lambda row: stray_index(self.log_prob, row, params))(data)
        else:
            strays = stray_index(self.log_probs, data, params)
        return {} if strays is None else {STRAY_INDEX: strays}

    def bounds(self) -> Bounds | None:
        lower = _flat_bound("lower", self.spec._bounds[0], self.predictors, -np.inf)
        upper = _flat_bound("upper", self.spec._bounds[1], self.predictors, np.inf)
        if not np.all(lower <= upper):
            name = self.predictors.names()[np.argmin(lower <= upper)]
            raise ValueError(f"the lower bound of {name} is not at or below its upper bound")
        is_bounded = np.isfinite([lower, upper]).any()
        return Bounds(lower, upper, np.zeros(len(lower), bool)) if is_bounded else None


class ByRows(FreeForm):
    """A `Likelihood` of independent rows."""

    @property
    def has_expected(self) -> bool:
        return self.spec.support is not None

    def bind(self, rows: Rows) -> LogLikelihood:
        return LogLikelihood(self, rows)

    def offers(self, member: str) -> bool:
        return member == "mean" and self.has_expected

    def member(self, name: str, row: Data, *arguments: Any) -> Any:
        if not self.offers(name):
            return super().member(name, row, *arguments)
        p = self.probabilities(row, *arguments)
        return jnp.vdot(p, jnp.array(self.spec.support, p.dtype))

    def log_prob(self, row: Data, *arguments: Any) -> Array:
        return one_number(self.spec.function(arguments[0], row.y, row.X), "log_prob", row.y.dtype)

    def log_support(self, row: Data, params: Any) -> Array:
        """The log-probability of each value of the support, given the row's covariates."""
        values = jnp.asarray(self.spec.support, jax.tree.leaves(params)[0].dtype)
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

    def requirements(self, data: Data) -> Iterator[Requirement]:
        yield Requirement("y", data.y == data.y, "must be finite or infinite")
        if self.spec.support is not None:
            yield near_support_rule(data.y, self.spec.support)

    def draw(self, key: Array, data: Data, flat: Array, has_y: bool) -> Data:
        support, sample = self.spec.support, self.spec.sample
        if sample is None and support is not None:
            return data.replace(y=pick(key, support, self.by_row(self.probabilities, data, flat)))
        if sample is None:
            raise ValueError("to draw from a Likelihood, give it support= or sample=")
        params = self.predictors.unflatten(flat)
        if self.has_rows:
            keys = jax.random.split(key, len(data.y))
            y = jnp.asarray(jax.vmap(lambda key, x: sample(key, params, x))(keys, data.X))
        elif (y := jnp.asarray(sample(key, params, data.X))).shape[:1] != data.y.shape[:1]:
            raise ValueError(f"sample must return all {len(data.y)} rows, not shape {y.shape}")
        return data.replace(y=y.astype(flat.dtype))


class ByColumns(ByRows):
    """A `Likelihood` with `whole=True`."""

    has_rows = False

    def bind(self, rows: Rows) -> LogLikelihood:
        return _WholeColumns(self, rows)

    def log_probs(self, data: Data, params: Any) -> Array:
        values = jnp.asarray(self.spec.function(params, data.y, data.X), data.y.dtype)
        if values.shape != (len(data.y),):
            raise ValueError(
                f"with whole=True, log_prob must return one contribution for each of the "
                f"{len(data.y)} rows, not shape {values.shape}; a row with none may give 0"
            )
        return values if data.weights is None else jnp.where(data.weights == 0, 0.0, values)


@dataclass(frozen=True, eq=False)
class _WholeColumns(LogLikelihood):
    model: ByColumns

    def contributions(self, flat: Array) -> Array:
        return self.model.log_probs(self.rows.source, self.predictors.unflatten(flat))

    def kernel(self, flat: Array) -> Array:
        return row_sum(weighted(self.rows.source, self.contributions(flat)))

    def constant(self, roughly: bool = False) -> Array:
        return jnp.zeros((), self.rows.source.y.dtype)

    def scores(self, flat: Array) -> Array:
        return jax.jacfwd(self.contributions)(flat)

    def score_products(self, flat: Array) -> Array:
        return crossproduct(self.scores(flat), row_weights(self.rows.source))


def rebased(model: Model, basis: Array) -> Model:
    """A `Likelihood` as a function of w, where the flat parameters are `basis @ w`.

    The change of basis is inside what is differentiated, so it comes before any rounding of the
    information. That recovers the digits which nearly collinear parameters would lose.
    """
    predictors, spec = model.predictors, copy.copy(model.spec)

    def function(w: Any, y: Array, x: Any) -> Array:
        params = predictors.unflatten(matmul(basis, predictors.flatten(w, basis.dtype)))
        return model.spec.function(params, y, x)

    vars(spec)["function"] = function
    return dataclasses.replace(model, spec=spec)


def _flat_bound(name: str, stored: Bound, predictors: Predictors, absent: float) -> np.ndarray:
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
        example = predictors.structure.unflatten(np.zeros(shape) for shape in predictors.shapes)
        return np.concatenate(spread(stored[0].unflatten(stored[1]), example))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} does not match the parameters {predictors.names()}: {error}"
        ) from None
