"""What a study does with each data set: its fits and its tests."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxmle.fitting.estimation import as_fit, fit_unchecked
from jaxmle.fitting.plan import (
    Inputs,
    Plan,
    as_constraint,
    make_plan,
    require_maximiser,
    require_options,
)
from jaxmle.fitting.result import Fit
from jaxmle.inference.hypothesis import Tests, both_fits, compare
from jaxmle.likelihood.model import with_any_groups
from jaxmle.models.data import Data
from jaxmle.models.free_form import AnyModel
from jaxmle.studies.batches import Sizes
from jaxmle.tracing.modes import is_direct

GROUPED_COLUMNS = 64
"""What a fit with integrals counts as, since each inner loop waits for the slowest member."""


@dataclass(frozen=True)
class Analysis:
    """The static part. Its arrays are each plan's `Inputs` with no data, the test's last.

    Attributes:
        shared: Which of the plans is the full fit of the test, if one is.
    """

    plans: tuple[Plan, ...]
    testing: Plan | None
    shared: int | None

    def __call__(self, data: Data, options: Any) -> tuple[list[Fit], Tests | None]:
        inputs, tests, outcomes = [own._replace(data=data) for own in options], None, {}
        if self.testing is not None:
            full, null = both_fits(fit_unchecked, self.testing, inputs[-1])
            tests, outcomes[self.shared] = compare(self.testing, full, null), full
        return [
            as_fit(plan, outcomes.get(i) or fit_unchecked(plan, inputs[i]))
            for i, plan in enumerate(self.plans)
        ], tests


def plan_analysis(
    spec: AnyModel,
    example: Data,
    options: Sequence[dict[str, Any]],
    hypothesis: Any,
    test_options: dict[str, Any],
    groups_vary: bool,
) -> tuple[Analysis, list[Inputs]]:
    """Check some options of `fit`, and those of the test, against one data set."""

    def planned(own: dict[str, Any]) -> tuple[Plan, Inputs]:
        require_options(own)
        plan, inputs = make_plan(spec, example, **own)
        model = with_any_groups(plan.model, example) if groups_vary else plan.model
        return dataclasses.replace(plan, model=model), inputs._replace(data=Data(None))

    plans, inputs = (list(part) for part in zip(*map(planned, options), strict=True))
    if hypothesis is None:
        return Analysis(tuple(plans), None, None), inputs
    testing, own = planned(test_options)
    require_maximiser(testing.method, "a hypothesis test")
    if own.constraint is not None:
        raise ValueError("a hypothesis cannot be tested on fits that have a constraint")
    same = [
        plan == testing
        and other.constraint is None
        and np.array_equal(other.start, own.start)
        and other.levels is own.levels
        for plan, other in zip(plans, inputs, strict=True)
    ]
    own = own._replace(constraint=as_constraint(hypothesis, testing.predictors, float))
    return Analysis(tuple(plans), testing, same.index(True) if any(same) else None), [*inputs, own]


def task_sizes(plans: Sequence[Plan], data: Data) -> Sizes:
    """The sizes for fitting one data set. Its design is left out, since that may be shared."""
    working = max(leaf.size for leaf in jax.tree.leaves(data.replace(X=None)))
    if any(plan.model.random for plan in plans):
        working *= GROUPED_COLUMNS
    rows = [
        plan.predictors.size + 4 + plan.budget.history * plan.budget.max_steps for plan in plans
    ]
    return Sizes(
        working, sum(n * (p.predictors.size + 1) for n, p in zip(rows, plans, strict=True))
    )


def require_direct(name: str) -> None:
    """Raise inside a JAX transformation."""
    if not is_direct():
        raise TypeError(
            f"{name} compiles and batches itself; inside jit or vmap use sample and fit"
        )


def warn_if_interrupted(done: int, count: int) -> None:
    """Warn the caller of the public function that ran them."""
    if done < count:
        message = f"interrupted: the result holds the first {done} of {count} data sets"
        warnings.warn(message, stacklevel=4)


def makes_groups(make: Callable[[Any], Any], argument: Any) -> bool:
    """Whether a function's data have group labels that depend on its argument."""
    found = []
    jax.eval_shape(
        lambda x: found.append(isinstance(getattr(make(x), "group", None), jax.core.Tracer)),
        argument,
    )
    return found[0]
