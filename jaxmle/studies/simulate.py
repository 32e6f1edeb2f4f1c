"""Draw, fit and test many data sets in one compiled program."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxmle.compiling.modes import is_direct, precision
from jaxmle.fitting.penalty import Firth
from jaxmle.fitting.plan import (
    Inputs,
    Plan,
    as_constraint,
    make_plan,
    split_constraint,
    whole_number,
)
from jaxmle.fitting.program import counted, fit_unchecked
from jaxmle.fitting.result import Fit
from jaxmle.inference.hypothesis import Tests, compare
from jaxmle.models.checks import require_rules
from jaxmle.models.custom import FreeForm
from jaxmle.models.data import Data
from jaxmle.models.model import Model
from jaxmle.studies.batches import replicate_in_batches
from jaxmle.studies.sampling import Design, Source, as_key, draw_one, model_source
from jaxmle.studies.study import Study


def simulate(
    key: Array | int,
    model: Model,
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
        hypothesis: `C` or `(C, d)`, to test on every data set.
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
        truth = source.layout.unflatten(np.asarray(arrays[0]))
        return run_study(
            key, model, truth, source, arrays, named_options(methods), replications, hypothesis,
            batch_size=batch_size, mesh=mesh, progress=progress,
        )  # fmt: skip


def require_direct(name: str) -> None:
    """Raise inside a JAX transformation."""
    if not is_direct():
        raise TypeError(
            f"{name} compiles and batches itself; inside jit or vmap use sample and fit"
        )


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
class _Replication:
    source: Source
    plans: tuple[Plan, ...]
    testing: Plan | None

    def __call__(self, key: Array, arrays: Any) -> tuple[list[Fit], Tests | None]:
        drawn_from, options, test_options = arrays
        data = self.source.draw(key, drawn_from)
        inputs = [own._replace(data=data) for own in options]
        fits = [fit_unchecked(plan, own) for plan, own in zip(self.plans, inputs, strict=True)]
        if self.testing is None:
            return fits, None
        null = test_options._replace(data=data)
        same = [
            fit
            for fit, plan, own in zip(fits, self.plans, inputs, strict=True)
            if plan == self.testing and own.constraint is None
        ]
        full = same[0] if same else fit_unchecked(self.testing, null._replace(constraint=None))
        return fits, compare(self.testing, counted(null), full, fit_unchecked(self.testing, null))


def run_study(
    key: Array | int,
    model: Model,
    truth: Any,
    source: Source,
    arrays: Any,
    options: dict[str, dict[str, Any]],
    replications: int,
    hypothesis: Any = None,
    **running: Any,
) -> Study:
    """Check the methods against one data set, and run the replications."""
    count = whole_number(replications, "replications", 1)
    if running["batch_size"] is not None:
        running["batch_size"] = whole_number(running["batch_size"], "batch_size", 1)
    key = as_key(key)
    example = draw_one(source, key, arrays)
    start = {"start": truth} if isinstance(model, FreeForm) else {}

    def planned(own: dict[str, Any]) -> tuple[Plan, Inputs]:
        plan, inputs = make_plan(model, example, **{**start, **own})
        require_rules(plan.rules(inputs.data), inputs.data)
        return plan, inputs._replace(data=Data(None))

    plans, inputs = zip(*map(planned, options.values()), strict=True)
    testing = test_inputs = None
    if hypothesis is not None:
        testing, test_inputs = planned({})
        constraint = as_constraint(*split_constraint(hypothesis), testing.layout, float)
        test_inputs = test_inputs._replace(constraint=constraint)
    elements = max(leaf.size for leaf in jax.tree.leaves(example.replace(X=None)))
    (fits, tests), done = replicate_in_batches(
        _Replication(source, plans, testing),
        key,
        (arrays, inputs, test_inputs),
        count,
        elements,
        **running,
    )
    if done < count:
        message = f"interrupted: the study holds the first {done} of {count} replications"
        warnings.warn(message, stacklevel=3)
    return Study(dict(zip(options, fits, strict=True)), tests, truth, done, count)
