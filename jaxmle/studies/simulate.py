"""Draw, fit and test many data sets in compiled code."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import numpy.typing as npt
from jax import Array
from jax.sharding import Mesh

from jaxmle.fitting.hypotheses import Hypothesis
from jaxmle.fitting.plan import whole_number
from jaxmle.fitting.result import Fit, flatten
from jaxmle.inference.hypothesis import Statistic, Tests
from jaxmle.inference.stacked import require_weighted_steps
from jaxmle.likelihood.model import Model
from jaxmle.likelihood.predictors import Block
from jaxmle.spec.data import Data
from jaxmle.spec.free_form import AnyModel
from jaxmle.studies.analysis import require_direct, warn_if_interrupted
from jaxmle.studies.batches import Running
from jaxmle.studies.function_tests import hypothesis_for, wald_tests
from jaxmle.studies.methods import Estimator, Fitting, GivenMethods, Methods, read_methods
from jaxmle.studies.planner import Planner
from jaxmle.studies.replications import Replications
from jaxmle.studies.sampling import Generator, Source, any_source, as_key, as_truth
from jaxmle.studies.saving import SCENARIO
from jaxmle.studies.study import Study
from jaxmle.tracing.modes import PyTree, precision

NOT_FROM_THE_KEY = (
    "the function gave other data for the same key, as one that calls np.random does. Such numbers "
    "are drawn once and shared by all the replications; draw with jax.random and the key"
)


def simulate(
    key: Array | int,
    model: AnyModel | Generator,
    truth: PyTree,
    design: PyTree,
    *,
    replications: int,
    methods: GivenMethods = None,
    hypothesis: Hypothesis | None = None,
    estimands: Mapping[str, npt.ArrayLike] | None = None,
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
            and has those parameters, tests it on every data set. A function gives Wald's test.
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


def run_study(
    key: Array | int,
    truth: np.ndarray | float,
    source: Source,
    arrays: tuple[PyTree, ...] | None,
    methods: Methods,
    replications: int,
    running: Running,
    hypothesis: Hypothesis | None = None,
    estimands: Mapping[str, npt.ArrayLike] | None = None,
    names: tuple[str, ...] | None = None,
    test_options: dict[str, Any] | None = None,
    written_hypothesis: Hypothesis | None = None,
) -> Study:
    """Check the methods against one data set, and run the replications.

    `names` replace those of the source's parameters. If no method has tests, the default fit with
    `test_options` gives them. Functions read the `written_hypothesis`, if there is one.
    """
    count, key = whole_number(replications, "replications", 1), as_key(key)
    example = source.example(key, arrays)
    if source.makes_design and not _are_equal(example, source.example(key, arrays)):
        warnings.warn(NOT_FROM_THE_KEY, stacklevel=3)
    fittings = {name: own for name, own in methods.items() if isinstance(own, Fitting)}
    functions = {name: own for name, own in methods.items() if isinstance(own, Estimator)}
    for name, function in functions.items():
        require_weighted_steps(function, example)
        source.require_suited(name, function, example)
    planner = Planner(source, truth, example, source.has_new_groups(arrays))
    planned = {name: planner.plan(name, own) for name, own in fittings.items()}
    own_names = None if source.model is None else source.model.predictors.names()
    for_functions = {}
    if (given := hypothesis if written_hypothesis is None else written_hypothesis) is not None:
        for name, function in functions.items():
            estimated = jax.eval_shape(functools.partial(function), example).names
            if (found := hypothesis_for(given, estimated, names or own_names)) is not None:
                for_functions[name] = found
    if hypothesis is not None:
        try:
            planned = planner.with_tests(planned, fittings, hypothesis, test_options or {})
        except ValueError:
            if not for_functions:
                raise

    renamed = dict(zip(own_names or (), names or (), strict=False))
    labels = {
        name: fitting.names
        or tuple(renamed.get(n, n) for n in planned[name].analysis.plan.predictors.names())
        for name, fitting in fittings.items()
    }
    true_values = _true_values(source.model, truth, names) | _by_entry(estimands or {})
    program = Replications.of(key, source, arrays, example, planned, functions.values(), count)

    def run(count: int) -> Study:
        of_functions, fitted, done = program.run(count, running)
        fits = dict(zip(functions, of_functions, strict=True))
        results = dict(zip(planned, fitted, strict=True))
        _require_positive_errors(fits)
        fits |= {
            name: dataclasses.replace(results[name][0], names=labels[name]) for name in fittings
        }
        tested = [name for name in planned if planned[name].analysis.is_tested]
        tests = {
            name: {test: getattr(results[name][1], test) for test in planned[name].analysis.tests}
            for name in tested
        }
        for name, own in for_functions.items():
            if (wald := wald_tests(fits[name], own)) is not None:
                tests[name] = {"wald": wald}
        if for_functions and not tests:
            raise ValueError(
                f"to test the estimates of the method {next(iter(for_functions))!r}, it must give "
                "their errors; and for several at once their covariance, so return a Fit"
            )
        first = min(
            tested, key=lambda name: planned[name].analysis.plan.penalty is not None, default=None
        )
        leading = _only_wald(tests) if first is None else results[first][1]
        ordered = {name: fits[name] for name in methods}
        return Study(ordered, leading, truth, done, count, tests, true_values)

    if (scenario := SCENARIO.get()) is None:
        study = run(count)
    else:
        hypotheses = jax.tree.map(np.ndarray.tolist, for_functions)
        shown = [list(methods), list(planned), labels, hypotheses]
        study = scenario.study(f"{program.digest()} {shown}", count, run)
    warn_if_interrupted(study.replications, count)
    _warn_if_unestimated(estimands or {}, study.fits)
    return dataclasses.replace(study, truth=truth, true_values=true_values)


def _require_positive_errors(fits: Mapping[str, Fit]) -> None:
    for name, fit in fits.items():
        for replication, place in np.argwhere(flatten(fit.stderr, 1) < 0)[:1]:
            raise ValueError(
                f"the method {name!r} gave {fit.names[place]} a negative standard error in "
                f"replication {replication}; it must return (estimate, stderr), in that order"
            )


def _only_wald(tests: Mapping[str, Mapping[str, Statistic]]) -> Tests | None:
    for found in tests.values():
        missing = found["wald"]._replace(
            statistic=np.nan * found["wald"].statistic, pvalue=np.nan * found["wald"].pvalue
        )
        return Tests(missing, found["wald"], missing)
    return None


def _are_equal(first: Data, second: Data) -> bool:
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return all(np.array_equal(*pair, equal_nan=True) for pair in pairs)


def _true_values(
    model: Model | None, truth: PyTree, names: tuple[str, ...] | None
) -> dict[str, float]:
    if model is not None:
        flat = model.predictors.flatten(truth, float).tolist()
        return dict(zip(names or model.predictors.names(), flat, strict=True))
    named = truth if isinstance(truth, Mapping) else {"params": truth}
    numbers = int, float, np.number, np.ndarray, Array
    return _by_entry({name: value for name, value in named.items() if isinstance(value, numbers)})


def _by_entry(values: Mapping[str, npt.ArrayLike]) -> dict[str, float]:
    """Numbers and arrays by name, as numbers by the names of their entries."""
    return {
        entry: float(number)
        for name, value in values.items()
        for entry, number in zip(
            Block(str(name), np.shape(value)).entries(), np.ravel(value), strict=True
        )
    }


def _warn_if_unestimated(estimands: Mapping[str, npt.ArrayLike], fits: Mapping[str, Fit]) -> None:
    known = list(dict.fromkeys(name for fit in fits.values() for name in fit.names))
    for name in [name for name in _by_entry(estimands) if name not in known][:1]:
        warnings.warn(f"no method estimates {name!r}; they estimate {known}", stacklevel=4)
