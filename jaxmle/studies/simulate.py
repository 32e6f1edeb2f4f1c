"""Draw, fit and test many data sets in compiled code."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxmle.fitting.padding import padded
from jaxmle.fitting.plan import whole_number
from jaxmle.fitting.result import Fit
from jaxmle.likelihood.model import Model, nodes_of
from jaxmle.likelihood.predictors import Block
from jaxmle.models.data import Data
from jaxmle.models.free_form import AnyModel
from jaxmle.numerics import sizes
from jaxmle.studies.analysis import (
    Analysis,
    Planned,
    require_direct,
    task_sizes,
    warn_if_interrupted,
)
from jaxmle.studies.batches import Piece, Running, run_in_batches
from jaxmle.studies.methods import Estimator, Fitting, Methods, read_methods
from jaxmle.studies.planner import Planner
from jaxmle.studies.sampling import Generator, Source, any_source, as_key, as_truth
from jaxmle.studies.study import Study
from jaxmle.tracing.modes import precision
from jaxmle.tracing.statics import TRACED

MOST_WASTED_ROWS = 20_000_000
"""The weightless rows, over all the replications, that take about as long as compiling does."""

NOT_FROM_THE_KEY = (
    "the function gave other data for the same key, as one that calls np.random does. Such numbers "
    "are drawn once and shared by all the replications; draw with jax.random and the key"
)


def simulate(
    key: Array | int,
    model: AnyModel | Generator,
    truth: Any,
    design: Any,
    *,
    replications: int,
    methods: Any = None,
    hypothesis: Any = None,
    estimands: Mapping[str, Any] | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Study:
    """Draw many data sets and analyse each by every method, in float64 and on all cores.

    Replication r is `sample(jax.random.fold_in(key, r), model, truth, design)`, however the work
    is divided. An interrupt returns the replications that have finished, with a warning.

    Args:
        key: A JAX key or an integer.
        model: What to draw from, and by default to fit. One that needs a start gets the truth. Or
            a generator, which is any JAX function `(key, truth, design) -> Data`.
        truth: The true parameters.
        design: A `Data`, a function from a key to one, or a number of rows.
        replications: How many data sets.
        methods: A method, a list of them, or a dict of them by name. Each is None for the default
            fit, named "mle"; a method of `fit`; a model; a dict of options of `fit`, with any
            "model"; or a JAX function of the `Data`. A function returns a `Fit`, or a dict from a
            name to an estimate or to (estimate, stderr), in which NaN is a failure.
        hypothesis: `C`, `(C, d)` or equations by name. Each method that maximises a likelihood,
            and has those parameters, tests it on every data set.
        estimands: True values by name. Otherwise a parameter's is that of the one with the same
            name in `truth`, or NaN.
        batch_size: The most replications that one call of the program holds.
        mesh: Devices to spread the replications over. Every process gets all the results.
        progress: Whether to show a bar. By default long runs do, in a terminal or a notebook.

    >>> import jaxmle as jm
    >>> study = simulate(0, jm.LogisticDistribution(), [0, 1], 20, replications=500)
    >>> study.fits["mle"]
    500 fits: 500 CONVERGED
    """
    require_direct("simulate")
    named, running = read_methods(methods), Running(batch_size, mesh, progress)
    has_others = any(isinstance(m, Estimator) or m.model is not None for m in named.values())
    with precision():
        source, arrays = any_source(model, truth, design, has_others)
        if source.model is None:
            truth = as_truth(truth)
        else:
            truth = source.model.predictors.unflatten(np.asarray(arrays[0]))
        return run_study(
            key, truth, source, arrays, named, replications, running, hypothesis, estimands
        )


@dataclass(frozen=True)
class _Analyses:
    """Every fit of the data sets that it is given."""

    analyses: tuple[Analysis, ...]

    def of_one(self, data: Data, inputs: Any) -> list[Any]:
        return [run(data, own) for run, own in zip(self.analyses, inputs, strict=True)]

    def __call__(self, numbers: Array, sets: Data, inputs: Any) -> Any:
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
class _Replications:
    """Draws data sets, and gives a pair for each: the functions' results and the fits.

    Functions must see no padding, but fits need it to share a program. So either may be left to a
    second program, and the pair then ends with what that needs. With no `functions` it is the fits
    and y. If `fits` is a number of rows, it is the results and the data padded to that.
    """

    source: Source
    key_kind: str
    functions: _Functions | None
    fits: _Analyses | int

    def __call__(self, numbers: Array, _: None, arrays: Any) -> Any:
        key_data, drawn_from, inputs = arrays
        key = jax.random.wrap_key_data(key_data, impl=self.key_kind)

        def draw(number: Array) -> Data:
            return self.source.draw(jax.random.fold_in(key, number), drawn_from)

        def analyse(data: Data) -> tuple[Any, Any]:
            fits = self.fits
            rest = padded(data, fits) if isinstance(fits, int) else fits.of_one(data, inputs)
            if self.functions is None:
                return rest, data.y
            return self.functions.of_one(self.source.as_rows(data, drawn_from)), rest

        if self.key_kind == "threefry2x32":
            return jax.vmap(lambda number: analyse(draw(number)))(numbers)
        # Under vmap other generators draw a whole batch from its first key.
        return jax.vmap(analyse)(jax.lax.map(draw, numbers))


def run_study(
    key: Array | int,
    truth: Any,
    source: Source,
    arrays: Any,
    methods: Methods,
    replications: int,
    running: Running,
    hypothesis: Any = None,
    estimands: Mapping[str, Any] | None = None,
    names: tuple[str, ...] | None = None,
    test_options: dict[str, Any] | None = None,
) -> Study:
    """Check the methods against one data set, and run the replications.

    `names` replace those of the source's parameters. If no method has tests, the default fit with
    `test_options` gives them.
    """
    count, key = whole_number(replications, "replications", 1), as_key(key)
    example = source.example(key, arrays)
    if source.makes_design and not _are_equal(example, source.example(key, arrays)):
        warnings.warn(NOT_FROM_THE_KEY, stacklevel=3)
    fittings = {name: own for name, own in methods.items() if isinstance(own, Fitting)}
    functions = {name: own for name, own in methods.items() if isinstance(own, Estimator)}
    for name, function in functions.items():
        source.require_suited(name, function, example)
    planner = Planner(source, truth, example, source.has_new_groups(arrays))
    planned = {name: planner.plan(name, own) for name, own in fittings.items()}
    if hypothesis is not None:
        planned = planner.with_tests(planned, fittings, hypothesis, test_options or {})
    true_values = _true_values(source.model, truth, names) | _by_entry(estimands or {})
    own, fitted, done = _replicated(
        key, source, arrays, example, planned, _Functions(tuple(functions.values())), count, running
    )
    warn_if_interrupted(done, count)

    results = dict(zip(planned, fitted, strict=True))
    fits = dict(zip(functions, own, strict=True))
    renamed = (
        dict(zip(source.model.predictors.names(), names, strict=True))
        if names and source.model
        else {}
    )
    for name, fitting in fittings.items():
        fit = results[name][0]
        labels = fitting.names or tuple(renamed.get(label, label) for label in fit.names)
        fits[name] = dataclasses.replace(fit, names=labels)
    _warn_if_unestimated(estimands or {}, fits)
    tested = [name for name in planned if planned[name].analysis.is_tested]
    first = min(
        tested, key=lambda name: planned[name].analysis.plan.penalty is not None, default=None
    )
    return Study(
        {name: fits[name] for name in methods},
        None if first is None else results[first][1],
        truth,
        done,
        count,
        {
            name: {test: getattr(results[name][1], test) for test in planned[name].analysis.tests}
            for name in tested
        },
        true_values,
    )


def _are_equal(first: Data, second: Data) -> bool:
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return all(np.array_equal(*pair, equal_nan=True) for pair in pairs)


def _replicated(
    key: Array,
    source: Source,
    arrays: Any,
    example: Data,
    planned: Mapping[str, Planned],
    functions: _Functions,
    count: int,
    running: Running,
) -> tuple[list[Fit], list[Any], int]:
    """The functions' results, each plan's fits and tests, and how many replications finished.

    Studies of several sizes share the program of their fits, if the data are padded to one size.
    """
    analyses = _Analyses(tuple(own.analysis for own in planned.values()))
    inputs, plans = [own.inputs for own in planned.values()], [a.plan for a in analyses.analyses]
    kind, rows = str(jax.random.key_impl(key)), _padded_rows(planned, example, count)
    longer = source.padded(arrays, rows) if rows and kind == "threefry2x32" else None
    piece = _Replications(source, kind, functions, analyses)
    then: tuple[Piece, Any] | None = None
    if longer is not None:
        if functions.functions:
            piece, then = dataclasses.replace(piece, functions=None), (functions, example)
        arrays, example = longer, padded(example, rows)
    elif rows and (functions.functions or source.makes_design):
        piece, then = dataclasses.replace(piece, fits=rows), (analyses, inputs)
        example = padded(example, rows)
    needs = task_sizes(plans, example)
    if then is not None:
        handed_on = jax.tree.leaves(example.y if piece.functions is None else example)
        needs = needs._replace(held=needs.held + sum(column.size for column in handed_on))
    arrays = np.asarray(jax.random.key_data(key)), arrays, inputs
    (first, second), done = run_in_batches(piece, None, arrays, count, needs, running, then)
    return (second, first, done) if piece.functions is None else (first, second, done)


def _padded_rows(planned: Mapping[str, Planned], example: Data, replications: int) -> int:
    """The number of rows to pad to, or 0 where padding is not possible or costs too much."""
    count, plans = len(example.y), [own.analysis.plan for own in planned.values()]
    is_possible = all(plan.pads for plan in plans) and all(
        own.inputs.data is None for own in planned.values()
    )
    if not (plans and is_possible and sizes.STUDY_ROWS[0] // 2 < count <= sizes.STUDY_ROWS[-1]):
        return 0
    rows = sizes.padded_size(count, sizes.STUDY_ROWS)
    work = replications * max(nodes_of(plan.model) for plan in plans)
    return rows if (rows - count) * work <= MOST_WASTED_ROWS else 0


def _true_values(
    model: Model | None, truth: Any, names: tuple[str, ...] | None
) -> dict[str, float]:
    if model is not None:
        flat = model.predictors.flatten(truth, float).tolist()
        return dict(zip(names or model.predictors.names(), flat, strict=True))
    named = truth if isinstance(truth, Mapping) else {"params": truth}
    return _by_entry(
        {
            k: v
            for k, v in named.items()
            if isinstance(v, int | float | np.number | np.ndarray | Array)
        }
    )


def _by_entry(values: Mapping[str, Any]) -> dict[str, float]:
    """Numbers and arrays by name, as numbers by the names of their entries."""
    return {
        entry: float(number)
        for name, value in values.items()
        for entry, number in zip(
            Block(str(name), np.shape(value)).entries(), np.ravel(value), strict=True
        )
    }


def _warn_if_unestimated(estimands: Mapping[str, Any], fits: Mapping[str, Fit]) -> None:
    known = list(dict.fromkeys(name for fit in fits.values() for name in fit.names))
    for name in [name for name in _by_entry(estimands) if name not in known][:1]:
        warnings.warn(f"no method estimates {name!r}; they estimate {known}", stacklevel=4)
