"""Penalties."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmle.likelihood.loglikelihood import LogLikelihood
from jaxmle.likelihood.predictors import Predictors
from jaxmle.numerics.linalg import apply, log_determinant
from jaxmle.tracing.modes import PyTree
from jaxmle.tracing.options import Tier
from jaxmle.tracing.programs import compiled
from jaxmle.tracing.statics import TRACED


@dataclass(frozen=True)
class Firth:
    """Add half the log-determinant of the expected information to the log-likelihood.

    This is Jeffreys' prior. For the logit link it removes the first-order bias (Firth 1993), and
    for any link it gives a finite estimate under separation. The covariance is the inverse of
    the information without the penalty, as in R's brglm2.
    """


@dataclass(frozen=True)
class Lasso:
    """The lasso and the elastic net (Tibshirani 1996; Zou and Hastie 2005), as in R's glmnet.

    The fit minimises the mean negative log-likelihood plus

        strength * sum(weight * (mix |b| + (1 - mix) b^2 / 2))

    over the coefficients b of columns that are standardised with divisor n. Intercepts and
    constants are free. Estimates are in the columns' own units, and their zeros are exact. A scale,
    such as the normal's sigma, is 1 in that objective and is estimated afterwards. With several
    classes, each has its own penalised coefficients, so that none is the reference.
    `weights` has one number for each coefficient, with or without the intercepts, and is not
    rescaled.

    >>> import jaxmle as jm
    >>> data = jm.Data([1, 2, 3, 6], [[1, 0], [1, 1], [1, 2], [1, 3]])
    >>> jm.fit(jm.Poisson(), data, penalty=Lasso(5.0)).params.round(4)
    array([1.0986, 0.    ])
    """

    strength: Any
    mix: ArrayLike = 1.0
    weights: Any = None


Penalty = Firth | Lasso | Callable[[PyTree], Array]


def penalty_function(
    penalty: Firth | Callable[[PyTree], Array], likelihood: LogLikelihood, to_params: Array
) -> Callable[[Array], Array]:
    """What to subtract from the log-likelihood, as a function of its own coordinates."""
    if isinstance(penalty, Firth):
        # In the user's coordinates the determinant would differ only by a constant factor.
        return lambda w: -log_determinant(likelihood.expand(w, "expected").curvature) / 2

    def own(w: Array) -> Array:
        params = likelihood.predictors.unflatten(likelihood.reported(apply(to_params, w)))
        value = jnp.asarray(penalty(params), w.dtype)
        if value.ndim:
            raise ValueError(f"the penalty must return one number, not shape {value.shape}")
        return value

    return own


@compiled(Tier.INTERACTIVE)
def _slopes(static: tuple["_Function", Predictors], points: Array) -> Array:
    penalty, predictors = static
    return jax.vmap(
        jax.grad(lambda flat: jnp.sum(penalty.function(predictors.unflatten(flat))) + 0.0 * flat[0])
    )(points)


@dataclass(frozen=True)
class _Function:
    function: Callable[[PyTree], Array] = field(metadata=TRACED)


def penalised_parameters(penalty: Callable[[PyTree], Array], predictors: Predictors) -> np.ndarray:
    """The flat parameters in which a user's penalty has a slope, at a small or a large value."""
    points = np.outer([0.05, 50], 1 + np.cos(np.arange(predictors.size)) / 2)
    return np.any(np.asarray(_slopes((_Function(penalty), predictors), points)) != 0, axis=0)
