"""Draw, fit and test many data sets in compiled code."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxmle.fitting.penalty import Firth
from jaxmle.fitting.plan import whole_number
from jaxmle.fitting.result import Fit
from jaxmle.inference.hypothesis import Tests
from jaxmle.likelihood.checks import require_met
from jaxmle.likelihood.model import with_any_groups
from jaxmle.models.data import Data
from jaxmle.models.free_form import AnyModel
from jaxmle.solvers.method import Method
from jaxmle.studies.analysis import (
    Analysis,
    plan_analysis,
    require_direct,
    task_sizes,
    warn_if_interrupted,
)
from jaxmle.studies.batches import Running, run_in_batches
from jaxmle.studies.sampling import Design, Source, as_key, draw_one, model_source
from jaxmle.studies.study import Study
from jaxmle.tracing.modes import precision


def simulate(
    key: Array | int,
    model: AnyModel,
    truth: Any,
    design: Design,
    *,
    replications: int,
    methods: Any = None,
    hypothesis: Any = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Study:
    """Fit many data sets drawn from the model, in float64 and on all cores.

    Replication r is `sample(jax.random.fold_in(key, r), model, truth, design)`, however the work
    is divided. An interrupt returns the replications that have finished, with a warning.

    Args:
        key: A JAX key or an integer.
        model: What to draw from, and to fit. One that needs a start gets the truth.
        truth: The true parameters.
        design: A `Data`, a function from a key to one, or a number of rows.
        replications: How many data sets.
        methods: A method, a list of them, or a dict of them by name. In place of a method, None
            is the default one, named "mle", and a dict holds any options of `fit`.
        hypothesis: `C`, `(C, d)` or equations by name, to test on every data set.
        batch_size: The most replications that one call of the program holds.
        mesh: Devices to spread the replications over. Every process gets all the results.
        progress: Whether to show a bar. By default long runs do, in a terminal or a notebook.

    >>> import jaxmle as jm
    >>> study = simulate(0, jm.LogisticDistribution(), [0, 1], 20, replications=500)
    >>> study.fits["mle"]
    500 fits: 500 CONVERGED
    """
    require_direct("simulate")
    with precision():
        source, arrays = model_source(model, truth, design)
        truth = source.model.predictors.unflatten(np.asarray(arrays[0]))
        running, options = Running(batch_size, mesh, progress), named_options(methods)
        return run_study(key, truth, source, arrays, options, replications, running, hypothesis)


def named_options(methods: Any) -> dict[str, dict[str, Any]]:
    """The options of `fit` under each name."""
    if not isinstance(methods, Mapping):
        listed = list(methods) if isinstance(methods, list | tuple) else [methods]
        kinds = [type(method) for method in listed]
        methods = {
            "mle" if m is None else type(m).__name__ if kinds.count(type(m)) == 1 else repr(m): m
            for m in listed
        }
    if not methods:
        raise ValueError("methods is empty; leave it out for the default")
    return {
        name: dict(m)
        if isinstance(m, Mapping)
        else {"penalty" if isinstance(m, Firth) else "method": m}
        for name, m in methods.items()
    }


@dataclass(frozen=True)
class _Replications:
    source: Source
    analysis: Analysis
    key_kind: str

    def __call__(self, numbers: Array, _: None, arrays: Any) -> tuple[list[Fit], Tests | None]:
        key_data, drawn_from, options = arrays
        key = jax.random.wrap_key_data(key_data, impl=self.key_kind)

        def draw(number: Array) -> Data:
            return self.source.draw(jax.random.fold_in(key, number), drawn_from)

        if self.key_kind == "threefry2x32":
            return jax.vmap(lambda number: self.analysis(draw(number), options))(numbers)
        # Under vmap other generators draw a whole batch from its first key.
        return jax.vmap(self.analysis, (0, None))(jax.lax.map(draw, numbers), options)


def run_study(
    key: Array | int,
    truth: Any,
    source: Source,
    arrays: Any,
    options: dict[str, dict[str, Any]],
    replications: int,
    running: Running,
    hypothesis: Any = None,
    test_options: dict[str, Any] | None = None,
) -> Study:
    """Check the methods against one data set, and run the replications."""
    count, key, model = whole_number(replications, "replications", 1), as_key(key), source.model
    is_threefry = str(jax.random.key_impl(key)) == "threefry2x32"
    methods = [own.get(name) for own in options.values() for name in ("method", "start")]
    if is_threefry and all(method.pads for method in methods if isinstance(method, Method)):
        arrays = source.padded(arrays, count)
    example = draw_one(source, key, arrays)
    start = {"start": truth} if model.predictors.needs_start else {}
    analysis, inputs = plan_analysis(
        model.spec,
        example,
        [start | own for own in options.values()],
        hypothesis,
        start | (test_options or {}),
        model == with_any_groups(model, example),
    )
    for plan in analysis.plans:
        require_met(plan.requirements(example), example)
    piece = _Replications(source, analysis, str(jax.random.key_impl(key)))
    arrays = np.asarray(jax.random.key_data(key)), arrays, inputs
    sizes = task_sizes(analysis.plans, example)
    (fits, tests), done = run_in_batches(piece, None, arrays, count, sizes, running)
    warn_if_interrupted(done, count)
    return Study(dict(zip(options, fits, strict=True)), tests, truth, done, count)
