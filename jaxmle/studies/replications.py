"""The program of a study: draw a data set, and hand it to each fit and each user's function."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from jaxmle.fitting.padding import padded
from jaxmle.fitting.plan import Inputs
from jaxmle.fitting.result import Fit
from jaxmle.inference.hypothesis import Tests
from jaxmle.likelihood.model import Model, nodes_of
from jaxmle.numerics import sizes
from jaxmle.spec.data import Data
from jaxmle.studies.analysis import Analysis, Planned, task_sizes
from jaxmle.studies.batches import Piece, Running, Sizes, digest_of, run_in_batches
from jaxmle.studies.methods import Estimator
from jaxmle.studies.sampling import Source
from jaxmle.tracing.modes import PyTree
from jaxmle.tracing.statics import TRACED

MOST_WASTED_ROWS = 20_000_000
"""The weightless rows, over all the replications, that take about as long as compiling does."""


@dataclass(frozen=True)
class _Fits:
    """Every fit of the data sets that it is given."""

    analyses: tuple[Analysis, ...]

    def of_one(self, data: Data, inputs: PyTree) -> list[tuple[Fit, Tests | None]]:
        return [run(data, given) for run, given in zip(self.analyses, inputs, strict=True)]

    def __call__(
        self, numbers: Array, sets: Data, inputs: list[Inputs]
    ) -> list[tuple[PyTree, ...]]:
        return jax.vmap(self.of_one, (0, None))(sets, inputs)


@dataclass(frozen=True)
class _Functions:
    """The users' functions of a data set."""

    functions: tuple[Callable[[Data], Fit], ...] = field(metadata=TRACED)

    def of_one(self, data: Data) -> list[Fit]:
        return [function(data) for function in self.functions]

    def __call__(self, numbers: Array, ys: Array, design: Data) -> Any:
        """On one design with each of these responses, less their padding."""
        return jax.vmap(lambda y: self.of_one(design.replace(y=y[: len(design.y)])))(ys)


@dataclass(frozen=True)
class _Together:
    """Draws data sets, and gives the functions' results and the fits of each."""

    source: Source
    key_kind: str
    functions: _Functions
    fits: _Fits

    def analyse(self, data: Data, drawn_from: PyTree, inputs: PyTree) -> tuple[PyTree, PyTree]:
        return self.functions.of_one(self.source.as_rows(data, drawn_from)), self.fits.of_one(
            data, inputs
        )

    def in_order(
        self, first: list[Fit], second: list[tuple[Fit | Tests | None, ...]]
    ) -> tuple[list[Fit], list[PyTree]]:
        """The functions' results and the fits, from what the runner returned."""
        return first, second

    def __call__(
        self, numbers: Array, _: None, arrays: tuple[PyTree, ...]
    ) -> tuple[list[Fit], PyTree]:
        key_data, drawn_from, inputs = arrays
        key = jax.random.wrap_key_data(key_data, impl=self.key_kind)

        def draw(number: Array) -> Data:
            return self.source.draw(jax.random.fold_in(key, number), drawn_from)

        def analyse(data: Data) -> tuple[PyTree, PyTree]:
            return self.analyse(data, drawn_from, inputs)

        if self.key_kind == "threefry2x32":
            return jax.vmap(lambda number: analyse(draw(number)))(numbers)
        # Under vmap other generators draw a whole batch from its first key.
        return jax.vmap(analyse)(jax.lax.map(draw, numbers))


@dataclass(frozen=True)
class _FitsFirst(_Together):
    """Fits padded data, and hands y on to the functions, which must see no padding."""

    def analyse(self, data: Data, drawn_from: PyTree, inputs: PyTree) -> tuple[PyTree, PyTree]:
        return self.fits.of_one(data, inputs), data.y

    def in_order(self, first: PyTree, second: PyTree) -> tuple[list[Fit], list[Any]]:
        return second, first


@dataclass(frozen=True)
class _FunctionsFirst(_Together):
    """Runs the functions, and hands the data on to the fits, padded to so many `rows`."""

    rows: int

    def analyse(self, data: Data, drawn_from: PyTree, inputs: PyTree) -> tuple[PyTree, PyTree]:
        return self.functions.of_one(self.source.as_rows(data, drawn_from)), padded(data, self.rows)


class Replications(NamedTuple):
    """A study's one or two programs with their arrays, ready to run."""

    piece: _Together
    arrays: PyTree
    sizes: Sizes
    then: tuple[Piece, PyTree] | None

    @classmethod
    def of(
        cls,
        key: Array,
        source: Source,
        arrays: tuple[Data | np.ndarray | None, ...] | None,
        example: Data,
        planned: Mapping[str, Planned],
        estimators: Iterable[Estimator],
        count: int,
    ) -> Self:
        """Studies of several sizes share the program of their fits, if the data are padded."""
        functions = _Functions(tuple(estimators))
        fits = _Fits(tuple(p.analysis for p in planned.values()))
        inputs = [plan.inputs for plan in planned.values()]
        kind, rows = str(jax.random.key_impl(key)), _padded_rows(planned, example, count)
        longer = source.padded(arrays, rows) if rows and kind == "threefry2x32" else None
        piece, handed = _Together(source, kind, functions, fits), None
        then: tuple[Piece, PyTree] | None = None
        if longer is not None:
            if functions.functions:
                piece, then = _FitsFirst(source, kind, _Functions(()), fits), (functions, example)
            arrays, example = longer, padded(example, rows)
            handed = then and example.y
        elif rows and (functions.functions or source.makes_design):
            piece, then = _FunctionsFirst(source, kind, functions, _Fits(()), rows), (fits, inputs)
            handed = example = padded(example, rows)
        needs = task_sizes([analysis.plan for analysis in fits.analyses], example)
        needs = needs._replace(held=needs.held + sum(leaf.size for leaf in jax.tree.leaves(handed)))
        return cls(piece, (np.asarray(jax.random.key_data(key)), arrays, inputs), needs, then)

    def run(self, count: int, running: Running) -> tuple[list[Fit], list[PyTree], int]:
        """The functions' results, each plan's fits and tests, and how many finished."""
        found, done = run_in_batches(
            self.piece, None, self.arrays, count, self.sizes, running, self.then
        )
        return *self.piece.in_order(*found), done

    def digest(self) -> str:
        """A hash of what a replication computes."""
        return digest_of(*self)


def _padded_rows(planned: Mapping[str, Planned], example: Data, replications: int) -> int:
    """The number of rows to pad to, or 0 where padding is not possible or costs too much."""
    count, plans = len(example.y), [each.analysis.plan for each in planned.values()]
    is_possible = all(plan.pads for plan in plans) and all(
        each.inputs.data is None for each in planned.values()
    )
    if not (plans and is_possible and sizes.STUDY_ROWS[0] // 2 < count <= sizes.STUDY_ROWS[-1]):
        return 0
    rows = sizes.padded_size(count, sizes.STUDY_ROWS)
    work = replications * max(_cost_of_a_row(plan.model) for plan in plans)
    return rows if (rows - count) * work <= MOST_WASTED_ROWS else 0


def _cost_of_a_row(model: Model) -> int:
    """In plain rows. With random terms, each pair of predictors costs about 15."""
    return max(nodes_of(model), 15 * len(model.shifted) ** 2) if model.random else 1
