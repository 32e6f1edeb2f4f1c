"""How the flat vector of parameters reaches each row: through designs, or as a user's pytree."""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxmle.likelihood.products import Arranged
from jaxmle.numerics import tolerances
from jaxmle.numerics.linalg import matmul
from jaxmle.spec.data import Data
from jaxmle.spec.domains import Between, Domain, Increasing, Probability, Real
from jaxmle.spec.free_form import Bound
from jaxmle.spec.links import LINKS, Link, as_link
from jaxmle.spec.scales import Linked
from jaxmle.tracing.modes import Numbers, PyTree, array_module
from jaxmle.tracing.statics import TRACED

Arguments = tuple[PyTree, ...]
"""What a function of one row takes after the row: each block's linear predictor or constant, or
else a user's pytree alone."""

RowFunction = Callable[..., Any]
"""A function of a row and its `Arguments`."""


class Bounds(NamedTuple):
    """Limits on the flat parameters. An estimate may reach any that are not `open`."""

    lower: Any
    upper: Any
    open: np.ndarray


class Block(NamedTuple):
    """One parameter of a family, or of a random term.

    Attributes:
        shape: Its shape in one row.
        columns: The columns of its design, or 0 for a constant.
        shared: Whether its entries share their coefficients, each with its own row of the design.
    """

    name: str
    shape: tuple[int, ...] = ()
    columns: int = 0
    shared: bool = False
    domain: Domain = Real()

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
    """The shapes of the parameters, and their way to the rows.

    Attributes:
        structure: The pytree that holds the parameters.
        shapes: The shape of each of its leaves.
        blocks: A family's parameters, those with designs first. A user's pytree has none.
    """

    structure: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    blocks: tuple[Block, ...]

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

    def by_design(self, tree: PyTree) -> list[Any]:
        """The parts of X, or of anything arranged like it, in the order of the designs."""
        if not self.designs:
            return []
        return [tree[block.name] for block in self.designs] if isinstance(tree, dict) else [tree]

    @property
    def needs_start(self) -> bool:
        """Whether the user must give the start."""
        return not self.blocks

    @property
    def domain(self) -> Domain | None:
        """The domain of the parameter that X and the offset act on, if they act on one."""
        return None

    @property
    def link(self) -> Link | None:
        """The link, if that parameter is a probability."""
        return as_link(self.domain.link) if isinstance(self.domain, Probability) else None

    @property
    def is_logit(self) -> bool:
        """Whether that link is the built-in logit."""
        return self.link is LINKS["logit"]

    @property
    def has_latent(self) -> bool:
        """Whether some parameter of the family has no block, and so reaches a row by the data."""
        return False

    def place_of(self, name: str) -> int | None:
        """Which of a row's arguments a parameter is, if it has a block."""
        return next((i for i, block in enumerate(self.blocks) if block.name == name), None)

    def names(self) -> tuple[str, ...]:
        """A label for each flat parameter."""
        return _names(self.structure, self.shapes, tuple(block[:4] for block in self.blocks))

    def flatten(self, params: PyTree, dtype: DTypeLike, what: str = "params") -> Any:
        """The parameters as a vector. Lists and tuples of numbers may stand for arrays."""
        xp = array_module(params)
        try:
            parts = self.structure.flatten_up_to(
                params if self.blocks else _with_fixed_functions(params)
            )
            leaves = [xp.asarray(part, dtype) for part in parts]
        except (TypeError, ValueError) as error:
            raise ValueError(f"{what} does not match the model's parameters: {error}") from None
        for leaf, shape in zip(leaves, self.shapes, strict=True):
            if leaf.shape != shape:
                raise ValueError(f"{what} must have shape {shape}, but has shape {leaf.shape}")
        return xp.concatenate([leaf.ravel() for leaf in leaves])

    def unflatten(self, flat: Any) -> PyTree:
        """The parameters from a vector, or from vectors along the last axis."""
        ends = itertools.accumulate(math.prod(shape) for shape in self.shapes)
        return self.structure.unflatten(
            _scalar_if_single(
                flat[..., end - math.prod(shape) : end].reshape(flat.shape[:-1] + shape)
            )
            for end, shape in zip(ends, self.shapes, strict=True)
        )

    def spread(self, matrices: PyTree) -> Array:
        """A linear map of each design's columns, as a map of all the flat parameters."""
        parts = []
        for block, matrix in zip(self.designs, self.by_design(matrices), strict=True):
            parts += [matrix] * (block.size // block.columns)
        if self.size > self.coefficients:
            parts.append(jnp.eye(self.size - self.coefficients, dtype=parts[0].dtype))
        return parts[0] if len(parts) == 1 else jax.scipy.linalg.block_diag(*parts)

    def arguments(self, flat: Any, data: Data, arranged: Sequence[Any] = ()) -> Arguments:
        """The arguments for all the rows. A linear predictor has the rows on its last axis."""
        raise NotImplementedError

    def values(self, row: Data, *arguments: PyTree) -> dict[str, Any]:
        """One row's arguments under the names by which the family's members ask for them."""
        raise NotImplementedError

    def over_rows(self, function: RowFunction, data: PyTree, *points: Arguments) -> PyTree:
        """`function(row, *arguments)` for every row, with the rows on the last axis.

        With several points, the function takes the arguments of one after those of another.
        """
        axes = [-1 if block.columns else None for block in self.blocks] or [None]
        mapped = jax.vmap(function, (0, *axes * len(points)), out_axes=-1)
        return mapped(data, *itertools.chain(*points))

    def typical_arguments(self, dtype: DTypeLike, eta: ArrayLike = 0.3) -> Arguments:
        """Arguments inside every block's domain, at which nothing special happens."""
        arguments = []
        for block in self.blocks:
            predictor = jnp.asarray(np.arange(math.prod(block.shape)) / 4, dtype) + eta
            predictor = predictor.reshape(block.shape)
            arguments.append(predictor if block.columns else block.domain.value(predictor))
        return tuple(arguments)

    def bounds(self) -> Bounds | None:
        """The limits on the flat parameters, if there are any."""
        raise NotImplementedError

    def domains(self) -> list[Domain]:
        """The range of each flat parameter."""
        if not self.blocks:
            lower, upper, _ = self.bounds() or ([-np.inf] * self.size, [np.inf] * self.size, None)
            pairs = zip(lower, upper, strict=True)
            return [
                Between(a, b) if b - a > 0 and np.isfinite([a, b]).any() else Real()
                for a, b in pairs
            ]
        return [Real() if b.columns else b.domain for b in self.blocks for _ in range(b.size)]

    def cut_points(self) -> list[slice]:
        """Where the `Increasing` parameters lie among the flat ones."""
        placed = zip(self.places(), self.blocks, strict=True)
        return [place for place, block in placed if isinstance(block.domain, Increasing)]

    def is_admissible(self, flat: Numbers) -> Any:
        """Whether these parameters describe a distribution."""
        xp = array_module(flat)
        holds = xp.isfinite(flat)
        if (bounds := self.bounds()) is not None:
            xp = array_module(flat, bounds)
            lower, upper = (xp.asarray(bound, flat.dtype) for bound in bounds[:2])
            barred = bounds.open & ((flat == lower) | (flat == upper))
            holds &= (flat >= lower) & (flat <= upper) & ~barred
        ordered = [(flat[place][1:] > flat[place][:-1]).all() for place in self.cut_points()]
        return functools.reduce(operator.and_, ordered, xp.all(holds))

    @property
    def is_kept_by_clipping(self) -> bool:
        """Whether all the parameters within `bounds`, or on them, are admissible."""
        bounds = self.bounds()
        return (bounds is None or not bounds.open.any()) and not self.cut_points()

    def has_touching_cuts(self, flat: Array) -> Array | bool:
        """Whether two cut points have all but met, as they do around an empty class."""
        touching = [
            jnp.any(jnp.diff(cuts) < tolerances.TOUCHING_CUTS(flat) * jnp.ptp(cuts) + 1e-12)
            for cuts in (flat[place] for place in self.cut_points())
        ]
        return functools.reduce(jnp.logical_or, touching) if touching else False


@dataclass(frozen=True)
class LinearPredictors(Predictors):
    """Each of a family's parameters is a constant, or the inverse link of a design times b.

    Attributes:
        first: The name of the family's first parameter, which takes the offset. It has no block if
            it has no design and cut points stand in for its intercept.
        latent: The parameters that have random effects and no coefficients, and so no blocks.
    """

    first: str
    latent: tuple[str, ...] = ()

    @property
    def has_latent(self) -> bool:
        return bool(self.latent) or self.place_of(self.first) is None

    @classmethod
    def of(cls, first: str, blocks: Sequence[Block], latent: tuple[str, ...] = ()) -> Self:
        """The parameters are one vector; or a matrix, if all are predictors on one design."""
        shape: tuple[int, ...] = (sum(block.size for block in blocks),)
        if len(blocks) == 1 and blocks[0].columns:
            shape = blocks[0].coefficient_shape
        ordered = tuple(sorted(blocks, key=lambda block: not block.columns))
        return cls(jax.tree.structure(0), (shape,), ordered, first, latent)

    @property
    def domain(self) -> Domain | None:
        block = self.blocks[0]
        return block.domain if block.columns and block.name == self.first else None

    def arguments(self, flat: Array, data: Data, arranged: Sequence[Arranged] = ()) -> Arguments:
        placed = zip(self.blocks, self.places(), strict=True)
        arguments = [flat[place].reshape(block.coefficient_shape) for block, place in placed]
        for i, X in enumerate(self.by_design(data.X)):
            if X.ndim == 3:
                arguments[i] = matmul(X, arguments[i]).T
            else:
                arguments[i] = (
                    arranged[i].times(arguments[i]) if arranged else matmul(arguments[i], X.T)
                )
        if data.offset is not None and self.domain is not None:
            arguments[0] = arguments[0] + data.offset.T
        for i, block in enumerate(self.designs):
            if (offset := (data.named or {}).get(offset_column(block.name))) is not None:
                arguments[i] = arguments[i] + offset.T
        return tuple(arguments)

    def values(self, row: Data, *arguments: PyTree) -> dict[str, Any]:
        values = {
            block.name: Linked(argument) if block.columns else argument
            for block, argument in zip(self.blocks, arguments, strict=True)
        }
        for name in [name for name in (self.first, *self.latent) if name not in values]:
            offset = (
                row.offset if name == self.first else (row.named or {}).get(offset_column(name))
            )
            values[name] = Linked(
                jnp.zeros((), jnp.result_type(*arguments)) if offset is None else offset
            )
        return values

    def bounds(self) -> Bounds | None:
        domains = [Real() if block.columns else block.domain for block in self.blocks]
        limits = [(domain.lower, domain.upper, not domain.is_closed) for domain in domains]
        sizes = [block.size for block in self.blocks]
        lower, upper, is_open = (np.repeat(side, sizes) for side in zip(*limits, strict=True))
        bounded = np.isfinite(lower) | np.isfinite(upper)
        return Bounds(lower, upper, is_open & bounded) if bounded.any() else None


@dataclass(frozen=True)
class PytreeParameters(Predictors):
    """Every row gets the user's whole pytree, and its own row of X.

    Attributes:
        limits: The lower and the upper bound of each flat parameter; or, if some are traced, a
            function that gives them.
        basis: Inside a program, a matrix by which the flat parameters are multiplied first. That
            is inside what is differentiated, so nearly collinear parameters keep their digits.
    """

    limits: Any = field(metadata=TRACED)
    basis: Array | None = field(default=None, compare=False)

    @classmethod
    def of(cls, params: PyTree, bounds: tuple[Bound, Bound]) -> Self:
        """The shapes of a user's parameters. A list of plain numbers is one array."""
        if params is None:
            raise ValueError("this model needs start=, which also gives the parameters' shape")
        leaves, structure = jax.tree.flatten(_with_fixed_functions(params), is_list_of_numbers)
        if not sum(np.size(leaf) for leaf in leaves):
            raise ValueError("the model has no parameters")
        free = cls(structure, tuple(np.shape(leaf) for leaf in leaves), (), None)
        if all(leaf is None for _, given in bounds for leaf in given):
            return free
        lower = _flat_bound("lower", bounds[0], free, -np.inf)
        upper = _flat_bound("upper", bounds[1], free, np.inf)
        if array_module(lower, upper) is not np:
            return dataclasses.replace(free, limits=lambda: (lower, upper))
        if not np.all(lower <= upper):
            name = free.names()[np.argmin(lower <= upper)]
            raise ValueError(f"the lower bound of {name} is not at or below its upper bound")
        if not np.isfinite([lower, upper]).any():
            return free
        return dataclasses.replace(free, limits=(tuple(lower.tolist()), tuple(upper.tolist())))

    def arguments(self, flat: Numbers, data: Data, arranged: Sequence[Arranged] = ()) -> Arguments:
        return (self.unflatten(flat),)

    def values(self, row: Data, *arguments: PyTree) -> dict[str, Any]:
        (params,) = arguments
        if self.basis is not None:
            params = self.unflatten(matmul(self.basis, self.flatten(params, self.basis.dtype)))
        return {"params": params, "X": row.X}

    def bounds(self) -> Bounds | None:
        if self.limits is None:
            return None
        lower, upper = self.limits() if callable(self.limits) else map(np.array, self.limits)
        return Bounds(lower, upper, np.zeros(self.size, bool))


def with_columns(predictors: Predictors, count: Callable[[int], int]) -> Predictors:
    """The same predictors, with `count(columns)` columns in each design."""
    if not isinstance(predictors, LinearPredictors):
        return predictors
    blocks = [b._replace(columns=count(b.columns)) if b.columns else b for b in predictors.blocks]
    return LinearPredictors.of(predictors.first, blocks, predictors.latent)


def offset_column(parameter: str) -> str:
    """The named column that is to a further parameter what the offset is to the first."""
    return f"offset of {parameter}"


@functools.lru_cache(maxsize=256)
def _names(
    structure: jax.tree_util.PyTreeDef, shapes: tuple[tuple[int, ...], ...], blocks: tuple[Any, ...]
) -> tuple[str, ...]:
    names = []
    for i, block in enumerate(itertools.starmap(Block, blocks)):
        stem = f"{block.name}:params" if i else "params"
        names += (Block(stem, block.coefficient_shape) if block.columns else block).entries()
    labelled = jax.tree.leaves_with_path(structure.unflatten(range(len(shapes))))
    for (path, _), shape in () if blocks else zip(labelled, shapes, strict=True):
        stem = jax.tree_util.keystr(path, simple=True, separator=".")
        stem = stem if stem[:1].isalpha() else "params" + jax.tree_util.keystr(path)
        names += Block(stem, shape).entries()
    return tuple(names)


def _flat_bound(name: str, given: Bound, predictors: Predictors, absent: float) -> np.ndarray:
    """Spread a bound, which may stop at any depth of the parameters' pytree, over its leaves."""

    def spread(bound: PyTree, params: PyTree) -> list[Any]:
        if isinstance(params, dict) and isinstance(bound, dict) and set(bound) <= set(params):
            return [part for key in sorted(params) for part in spread(bound.get(key), params[key])]
        if isinstance(params, np.ndarray) and array_module(bound) is not np:
            entries = jax.tree.map(
                lambda x: absent if x is None else x, bound, is_leaf=lambda x: x is None
            )
            return [jnp.broadcast_to(jnp.asarray(entries, float), params.shape).ravel()]
        if isinstance(params, np.ndarray):
            values = np.where(np.equal(np.array(bound, object), np.array(None)), absent, bound)
            return [np.broadcast_to(values.astype(float), params.shape).ravel()]
        structure: Any
        children, structure = jax.tree.flatten(params, lambda node: node is not params)
        if bound is None or isinstance(bound, float | Array):
            parts = [bound] * len(children)
        elif isinstance(bound, list | tuple) and isinstance(params, list | tuple):
            parts = list(bound)
        else:
            parts = structure.flatten_up_to(bound)
        return [part for pair in zip(parts, children, strict=True) for part in spread(*pair)]

    try:
        example = predictors.structure.unflatten(np.zeros(shape) for shape in predictors.shapes)
        parts = spread(given[0].unflatten(given[1]), example)
        return array_module(parts).concatenate(parts)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} does not match the parameters {predictors.names()}: {error}"
        ) from None


@jax.tree_util.register_static
@dataclass(frozen=True)
class _FixedFunction:
    """A function among the parameters, such as a network's activation. It is no leaf."""

    function: Callable[..., Any]

    def __call__(self, *given: Numbers, **named: Any) -> Array:
        return self.function(*given, **named)


def _with_fixed_functions(params: PyTree) -> Any:
    if not any(map(callable, jax.tree.leaves(params))):
        return params
    return jax.tree.map(lambda leaf: _FixedFunction(leaf) if callable(leaf) else leaf, params)


def _scalar_if_single(array: Numbers) -> ArrayLike:
    return array[()] if type(array) is np.ndarray else array


def is_list_of_numbers(node: object) -> bool:
    return isinstance(node, list) and all(
        isinstance(item, int | float) or is_list_of_numbers(item) for item in node
    )
