"""What the families of classes share."""

import operator
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

import jaxmle as jm


@dataclass(frozen=True)
class Classes(jm.Family):
    """A family whose y is one of several classes, which `regress` labels and counts."""

    classes: int | None = None

    outcome = "classes"

    def __post_init__(self) -> None:
        if isinstance(self.classes, str | jm.Link):
            name = type(self).__name__
            raise TypeError(
                f"the first argument of {name} is the number of classes, not {self.classes!r}; "
                "a link goes by name, as in Ordinal(link=...)"
            )
        if self.classes is not None:
            vars(self)["classes"] = operator.index(self.classes)
            if self.classes < 2:
                raise ValueError(f"classes must be at least 2, not {self.classes}")

    @property
    def support(self) -> range:
        if self.classes is None:
            raise ValueError(f"give the number of classes, as in {type(self).__name__}(3)")
        return range(self.classes)

    def is_class(self, y: Array) -> Array:
        """For each class, whether y is it. Any axes of y come last."""
        return jax.vmap(lambda code: y == code)(jnp.asarray(self.support, y.dtype))

    def shares(self, y: Array, weights: Array) -> Array:
        """The share of each class, or equal shares if one is empty."""
        counts = jm.special.weighted_mean(
            y.T if y.ndim > 1 else self.is_class(y).astype(y.dtype), weights
        )
        return jnp.where(jnp.all(counts > 0), counts / jnp.sum(counts), 1 / len(counts))
