"""Parameters as the user sees them, and as one flat vector."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.models.data import array_module

Blocks = tuple[Any, ...]
"""One entry for each argument of a model's `log_prob` after the row."""


@dataclass(frozen=True)
class Layout:
    """The shapes of the parameters. Flattened, the coefficients come first, a predictor at a time.

    Attributes:
        structure: The pytree that holds the parameters.
        shapes: The shape of each of its leaves.
        columns: The columns of X that have coefficients; 0 for a model with no linear predictor.
        predictors: The shape of one row's linear predictor.
        extras: The names of the scalars after the coefficients; None for a user's own pytree.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    columns: int = 0
    predictors: tuple[int, ...] = ()
    extras: tuple[str, ...] | None = None

    @classmethod
    def of_regression(
        cls, columns: int, predictors: tuple[int, ...], extras: tuple[str, ...]
    ) -> Self:
        """One array of coefficients followed by named scalars."""
        shape = (*predictors, columns + len(extras))
        return cls(jax.tree.structure(0), (shape,), columns, predictors, extras)

    @classmethod
    def of_pytree(cls, params: Any) -> Self:
        """The layout of a user's own parameters. A list of plain numbers is one array."""
        if params is None:
            raise ValueError("this model needs start=, which also gives the parameters' shape")
        leaves, structure = jax.tree.flatten(params, is_leaf=_is_list_of_numbers)
        if not sum(np.size(leaf) for leaf in leaves):
            raise ValueError("the model has no parameters")
        return cls(structure, tuple(np.shape(leaf) for leaf in leaves))

    @property
    def size(self) -> int:
        """The number of parameters."""
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def coefficients(self) -> int:
        """The number of regression coefficients."""
        return self.columns * math.prod(self.predictors)

    def names(self) -> tuple[str, ...]:
        """A label for each flattened parameter."""
        labelled = jax.tree.leaves_with_path(self.structure.unflatten(range(len(self.shapes))))
        names = []
        for (path, _), shape in zip(labelled, self.shapes, strict=True):
            stem = jax.tree_util.keystr(path, simple=True, separator=".")
            stem = stem if stem[:1].isalpha() else "params" + jax.tree_util.keystr(path)
            names += [stem + (str(list(index)) if index else "") for index in np.ndindex(shape)]
        extras = self.extras or ()
        return (*names[: len(names) - len(extras)], *extras)

    def flatten(self, params: Any, dtype: Any, what: str = "params") -> Any:
        """The parameters as a vector. Lists and tuples of numbers may stand for arrays."""
        xp = array_module(params)
        try:
            parts = self.structure.flatten_up_to(params)
            leaves = [xp.asarray(part, dtype) for part in parts]
        except (TypeError, ValueError) as error:
            raise ValueError(f"{what} does not match the model's parameters: {error}") from None
        for leaf, shape in zip(leaves, self.shapes, strict=True):
            if leaf.shape != shape:
                raise ValueError(f"{what} must have shape {shape}, but has shape {leaf.shape}")
        return xp.concatenate([leaf.ravel() for leaf in leaves])

    def unflatten(self, flat: Any) -> Any:
        """The parameters from a vector, or from vectors along the last axis."""
        ends = itertools.accumulate(math.prod(shape) for shape in self.shapes)
        return self.structure.unflatten(
            flat[..., end - math.prod(shape) : end].reshape(flat.shape[:-1] + shape)
            for end, shape in zip(ends, self.shapes, strict=True)
        )

    def spread(self, matrix: Array) -> Array:
        """A linear map of one predictor's coefficients, as a map of all the flat parameters."""
        blocks = [matrix] * (self.coefficients // self.columns)
        blocks += [jnp.ones((1, 1), matrix.dtype)] * (self.size - self.coefficients)
        return matrix if len(blocks) == 1 else jax.scipy.linalg.block_diag(*blocks)

    def split(self, flat: Array) -> tuple[Array, ...]:
        """The coefficients, if any, and then each further argument of a model's `log_prob`."""
        if self.extras is None:
            return (self.unflatten(flat),)
        rest = tuple(flat[i] for i in range(self.coefficients, self.size))
        if not self.columns:
            return rest
        return (flat[: self.coefficients].reshape(*self.predictors, self.columns), *rest)


def _is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list) and all(
        isinstance(item, int | float) or _is_list_of_numbers(item) for item in node
    )
