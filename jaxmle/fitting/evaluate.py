"""The log-likelihood and its derivatives at given parameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmle.fitting.covariances.choice import resolve_kind
from jaxmle.fitting.resolve import resolve, with_stand_in
from jaxmle.likelihood.checks import is_valid, require_valid, sound_rows
from jaxmle.likelihood.derivatives import Kind
from jaxmle.likelihood.loglikelihood import LogLikelihood, likelihood_of
from jaxmle.likelihood.model import Model
from jaxmle.likelihood.rows import Rows, keep_rows
from jaxmle.mixed.quadrature import with_enough_nodes
from jaxmle.numerics.logs import is_log_zero
from jaxmle.spec.data import Data
from jaxmle.spec.family import Family
from jaxmle.spec.free_form import AnyModel
from jaxmle.tracing.modes import Numbers, PyTree, deliver, is_direct, precision
from jaxmle.tracing.options import Tier
from jaxmle.tracing.programs import compiled


def loglik(model: AnyModel, params: PyTree, data: Data) -> ArrayLike:
    """The log-likelihood, constants included. It is -inf outside the model's bounds.

    >>> import jaxmle as jm
    >>> print(f"{loglik(jm.Binomial(), [0.0], jm.Data([1], trials=[2])):.6f}")
    -0.693147
    """
    return evaluate(_loglik, model, params, data)


def score(model: AnyModel, params: PyTree, data: Data) -> PyTree:
    """The gradient of the log-likelihood, shaped like `params`."""
    return evaluate(_score, model, params, data)


def hessian(model: AnyModel, params: PyTree, data: Data) -> Numbers:
    """The matrix of second derivatives of the log-likelihood, in flattened order."""
    return -information(model, params, data, "observed")


def information(model: AnyModel, params: PyTree, data: Data, kind: Kind | None = None) -> Numbers:
    """The "expected" or "observed" information, in flattened order.

    The default is the expected information where the model has it. For the models of counts
    that needs no y, so a design will do.
    """
    if kind != "observed" and isinstance(model, Family) and getattr(data, "y", 0) is None:
        data = with_stand_in(model.support, data) if model.support is not None else data
    with precision():
        kind = resolve_kind(resolve(model, data, params)[0], kind)
    return evaluate(_expected if kind == "expected" else _observed, model, params, data)


def evaluate(
    quantity: Callable[[LogLikelihood, Array], Any], spec: AnyModel, params: PyTree, data: Data
) -> PyTree:
    """Check the input, and compute a function of the likelihood and the flat parameters."""
    with precision():
        model, data = resolve(spec, data, params)
        model.require_likelihood("this")
        if is_direct():
            require_valid(model, data)
        flat = model.predictors.flatten(params, data.y.dtype)
        model = _exact_enough(model, data, flat) if is_direct() else model
        return deliver(_evaluate((quantity, model), flat, data))


@compiled(Tier.QUICK)
def _evaluate(static: tuple[Callable[..., Any], Model], flat: Array, data: Data) -> PyTree:
    quantity, model = static
    result = quantity(likelihood_of(model, Rows(differentiable_rows(model, flat, data))), flat)
    valid = is_valid(model, data)
    return jax.tree.map(lambda leaf: jnp.where(valid, leaf, jnp.nan), result)


def differentiable_rows(model: Model, flat: Array, data: Data) -> Data:
    """Mask only the weightless rows that would give NaN: the others have a slope in weight."""
    if data.weights is None or not model.combination.has_independent_rows:
        return data
    log_probs = likelihood_of(model, Rows(data)).contributions(flat)
    harmless = sound_rows(model, data) & jnp.isfinite(log_probs) & ~is_log_zero(log_probs)
    return keep_rows(data, (data.weights != 0) | harmless)


def _loglik(likelihood: LogLikelihood, flat: Array) -> Array:
    kernel = likelihood.kernel(flat)
    outside = ~likelihood.model.predictors.is_admissible(flat) & ~jnp.any(jnp.isnan(flat))
    impossible = is_log_zero(kernel) | outside
    return jnp.where(impossible, -jnp.inf, kernel + likelihood.constant())


def _score(likelihood: LogLikelihood, flat: Array) -> Array:
    return likelihood.predictors.unflatten(jax.grad(likelihood.kernel)(flat))


def _observed(likelihood: LogLikelihood, flat: Array) -> Array:
    return likelihood.expand(flat, "observed").curvature


def _expected(likelihood: LogLikelihood, flat: Array) -> Array:
    return likelihood.expand(flat, "expected").curvature


@compiled(Tier.INTERACTIVE)
def loglik_and_score(model: Model, data: Data, flat: Array) -> tuple[Array, Array]:
    """Both at once, for valid data and flat parameters."""
    likelihood = likelihood_of(model, Rows(data))
    kernel, score = jax.value_and_grad(likelihood.kernel)(flat)
    return kernel + likelihood.constant(), score


def loglik_at(model: Model, data: Data, flat: np.ndarray) -> float:
    """The log-likelihood of a resolved model, in a direct call."""
    return float(_evaluate((_loglik, model), flat, data))


def _exact_enough(model: Model, data: Data, flat: Numbers) -> Model:
    """The model, with so many nodes that more would not move its log-likelihood."""

    def agree(*models: Model) -> bool:
        rough, fine = (_evaluate((_loglik, own), flat, data) for own in models)
        return not abs(fine - rough) > 1e-5 + 1e-9 * abs(fine)

    return with_enough_nodes(model, agree)[0]
