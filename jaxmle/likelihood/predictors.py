"""Parameters as the user sees them, and as one flat vector."""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.tracing.modes import array_module

Blocks = tuple[Any, ...]
"""One entry for each argument of a model's `log_prob` after the row."""


class Block(NamedTuple):
    """One parameter of a family.

    Attributes:
        shape: Its shape in one row.
        columns: The columns of its design, or 0 for a constant.
        shared: Whether its entries share their coefficients, each with its own row of the design.
    """

    name: str
    shape: tuple[int, ...] = ()
    columns: int = 0
    shared: bool = False

    @property
    def coefficient_shape(self) -> tuple[int, ...]:
        """The shape of its coefficients, or of the constant."""
        if not self.columns:
            return self.shape
        return (self.columns,) if self.shared else (*self.shape, self.columns)

    @property
    def size(self) -> int:
        """How many flat parameters it takes."""
        return math.prod(self.coefficient_shape)

    def entries(self) -> list[str]:
        """The names of a constant's entries."""
        return [self.name + (str(list(index)) if index else "") for index in np.ndindex(self.shape)]


@dataclass(frozen=True)
class Predictors:
    """The shapes of the parameters. Flattened, each design's coefficients precede the constants.

    Attributes:
        structure: The pytree that holds the parameters.
        shapes: The shape of each of its leaves.
        blocks: A family's parameters, in that order; none for a user's own pytree.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    blocks: tuple[Block, ...] = ()

    @classmethod
    def of_blocks(cls, *blocks: Block) -> Self:
        """One vector, or a matrix if there are only several predictors on one design."""
        shape = (sum(block.size for block in blocks),)
        is_alone = len(blocks) == 1 and blocks[0].columns
        ordered = sorted(blocks, key=lambda block: not block.columns)
        return cls(
            jax.tree.structure(0),
            (blocks[0].coefficient_shape if is_alone else shape,),
            (*ordered,),
        )

    @classmethod
    def of_pytree(cls, params: Any) -> Self:
        """The predictors of a user's own parameters. A list of plain numbers is one array."""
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
    def designs(self) -> tuple[Block, ...]:
        """The blocks that have a design."""
        return tuple(block for block in self.blocks if block.columns)

    @property
    def coefficients(self) -> int:
        """The number of regression coefficients."""
        return sum(block.size for block in self.designs)

    def places(self) -> list[slice]:
        """Where each block lies among the flat parameters."""
        ends = [0, *itertools.accumulate(block.size for block in self.blocks)]
        return [slice(*pair) for pair in itertools.pairwise(ends)]

    def by_design(self, tree: Any) -> list[Any]:
        """The parts of X, or of anything arranged like it, in the order of the designs."""
        if not self.designs:
            return []
        return [tree[block.name] for block in self.designs] if isinstance(tree, dict) else [tree]

    @functools.lru_cache(maxsize=256)  # noqa: B019
    def names(self) -> tuple[str, ...]:
        """A label for each flattened parameter."""
        names = []
        for i, block in enumerate(self.blocks):
            stem = f"{block.name}:params" if i else "params"
            names += (Block(stem, block.coefficient_shape) if block.columns else block).entries()
        labelled = jax.tree.leaves_with_path(self.structure.unflatten(range(len(self.shapes))))
        for (path, _), shape in () if self.blocks else zip(labelled, self.shapes, strict=True):
            stem = jax.tree_util.keystr(path, simple=True, separator=".")
            stem = stem if stem[:1].isalpha() else "params" + jax.tree_util.keystr(path)
            names += Block(stem, shape).entries()
        return tuple(names)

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
            _scalar_if_single(
                flat[..., end - math.prod(shape) : end].reshape(flat.shape[:-1] + shape)
            )
            for end, shape in zip(ends, self.shapes, strict=True)
        )

    def spread(self, matrices: Any) -> Array:
        """A linear map of each design's columns, as a map of all the flat parameters."""
        parts = []
        for block, matrix in zip(self.designs, self.by_design(matrices), strict=True):
            parts += [matrix] * (block.size // block.columns)
        if self.size > self.coefficients:
            parts.append(jnp.eye(self.size - self.coefficients, dtype=parts[0].dtype))
        return parts[0] if len(parts) == 1 else jax.scipy.linalg.block_diag(*parts)

    def split(self, flat: Any) -> tuple[Any, ...]:
        """Each block's coefficients or constant; or a user's own pytree alone."""
        if not self.blocks:
            return (self.unflatten(flat),)
        placed = zip(self.blocks, self.places(), strict=True)
        return tuple(flat[place].reshape(block.coefficient_shape) for block, place in placed)


def _scalar_if_single(array: Any) -> Any:
    return array[()] if type(array) is np.ndarray else array


def _is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list) and all(
        isinstance(item, int | float) or _is_list_of_numbers(item) for item in node
    )
