"""Rows that depend on each other: a `Likelihood` with `whole=True`."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.likelihood.loglikelihood import LogLikelihood
from jaxmle.likelihood.products import crossproduct
from jaxmle.likelihood.rows import weighted
from jaxmle.numerics.linalg import row_sum
from jaxmle.spec.data import Data, row_weights


@dataclass(frozen=True, eq=False)
class WholeColumns(LogLikelihood):
    """The user's functions take all the rows at once, and give one value for each."""

    has_independent_rows = False

    def contributions(self, flat: Array) -> Array:
        data = self.rows.source
        values = self.model.member("log_prob", data, self.predictors.unflatten(flat))
        values = jnp.asarray(values, data.y.dtype)
        if values.shape != (len(data.y),):
            raise ValueError(
                f"with whole=True, log_prob must return one contribution for each of the "
                f"{len(data.y)} rows, not shape {values.shape}; a row with none may give 0"
            )
        return values if data.weights is None else jnp.where(data.weights == 0, 0.0, values)

    def kernel(self, flat: Array) -> Array:
        return row_sum(weighted(self.rows.source, self.contributions(flat)))

    def constant(self, roughly: bool = False) -> Array:
        return jnp.zeros((), self.rows.source.y.dtype)

    def scores(self, flat: Array) -> Array:
        return jax.jacfwd(self.contributions)(flat)

    def score_products(self, flat: Array) -> Array:
        return crossproduct(self.scores(flat), row_weights(self.rows.source))

    def draw(self, key: Array, flat: Array, has_y: bool = True) -> Data:
        data, family = self.rows.source, self.model.family
        if not family.offers("sample"):
            raise ValueError("to draw from a Likelihood with whole=True, give it sample=")
        values = self.model.values(data, self.predictors.unflatten(flat))
        y = jnp.asarray(family.call("sample", key, **values), flat.dtype)
        if y.shape[:1] != data.y.shape[:1]:
            raise ValueError(f"sample must return all {len(data.y)} rows, not shape {y.shape}")
        return data.replace(y=y)
