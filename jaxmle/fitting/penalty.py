"""Penalties."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmle.likelihood.loglikelihood import LogLikelihood
from jaxmle.numerics.linalg import apply, log_determinant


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
    constants are free. Estimates are in the columns' own units, and their zeros are exact.
    `weights` has one number for each coefficient, with or without the intercepts, and is not
    rescaled.

    >>> import jaxmle as jm
    >>> data = jm.Data([1, 2, 3, 6], [[1, 0], [1, 1], [1, 2], [1, 3]])
    >>> jm.fit(jm.Poisson(), data, penalty=Lasso(5.0)).params.round(4)
    array([1.0986, 0.    ])
    """

    strength: Any
    mix: Any = 1.0
    weights: Any = None


Penalty = Firth | Lasso | Callable[[Any], Array]


def penalty_function(
    penalty: Firth | Callable[[Any], Array], likelihood: LogLikelihood, to_params: Array
) -> Callable[[Array], Array]:
    """What to subtract from the log-likelihood, as a function of its own coordinates."""
    if isinstance(penalty, Firth):
        # In the user's coordinates the determinant would differ only by a constant factor.
        return lambda w: -log_determinant(likelihood.expand(w, "expected").curvature) / 2

    def own(w: Array) -> Array:
        value = jnp.asarray(
            penalty(likelihood.predictors.unflatten(likelihood.reported(apply(to_params, w)))),
            w.dtype,
        )
        if value.ndim:
            raise ValueError(f"the penalty must return one number, not shape {value.shape}")
        return value

    return own
