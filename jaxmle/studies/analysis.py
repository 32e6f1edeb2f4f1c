"""What a study does with each data set: its fits and its tests."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax import Array

from jaxmle.fitting.estimation import as_fit, fit_unchecked
from jaxmle.fitting.hypotheses import Hypothesis
from jaxmle.fitting.plan import Inputs, Plan, as_constraint, make_plan, require_options
from jaxmle.fitting.resolve import conformed
from jaxmle.fitting.result import Fit
from jaxmle.inference.hypothesis import Tests, both_fits, compare
from jaxmle.likelihood.model import nodes_of, with_any_groups
from jaxmle.spec.data import Data
from jaxmle.spec.free_form import AnyModel
from jaxmle.studies.batches import Sizes
from jaxmle.studies.methods import Selection, with_responses
from jaxmle.tracing.modes import is_direct

GROUPED_COLUMNS = 64
"""What a fit with integrals counts as, since each inner loop waits for the slowest member."""


@dataclass(frozen=True)
class Analysis:
    """The static part of one method's work on a data set. Its arrays are the plan's `Inputs`.

    Their data are the method's own design, if it has one. If it `is_tested`, their constraint is
    the hypothesis.
    """

    plan: Plan
    selection: Selection
    is_tested: bool = False

    def __call__(self, data: Data, inputs: Inputs) -> tuple[Fit, Tests | None]:
        plan = self.plan
        data = self.selection(data) if inputs.data is None else with_responses(inputs.data, data)
        data = conformed(plan.model, data, np.zeros(()))
        inputs = inputs._replace(data=plan.covariance.weighed(data))
        if not self.is_tested:
            return as_fit(plan, fit_unchecked(plan, inputs)), None
        full, null = both_fits(fit_unchecked, plan, inputs)
        return as_fit(plan, full), compare(plan, full, null)

    @property
    def tests(self) -> tuple[str, ...]:
        """The names of the tests that hold for this method."""
        return self.plan.covariance.tests


class Planned(NamedTuple):
    """An analysis and its arrays."""

    analysis: Analysis
    inputs: Inputs

    @property
    def is_testable(self) -> bool:
        """Whether it maximises a likelihood, under no constraint."""
        return self.analysis.plan.has_tests and self.inputs.constraint is None

    def testing(self, hypothesis: Hypothesis | None) -> "Planned":
        """The same, with a hypothesis to test."""
        plan = self.analysis.plan
        plan.require_tests()
        if self.inputs.constraint is not None:
            raise ValueError("a hypothesis cannot be tested on fits that have a constraint")
        constraint = as_constraint(hypothesis, plan.predictors, float)
        tested = dataclasses.replace(self.analysis, is_tested=True)
        return Planned(tested, self.inputs._replace(constraint=constraint))


def plan_analysis(
    spec: AnyModel,
    example: Data,
    options: dict[str, Any],
    groups_vary: bool,
    selection: Selection | None = None,
) -> Planned:
    """Check some options of `fit` against one data set."""
    require_options(options)
    selection = selection or Selection()
    plan, inputs = make_plan(spec, selection(example), **options)
    if groups_vary:
        plan = dataclasses.replace(plan, model=with_any_groups(plan.model, example))
    return Planned(Analysis(plan, selection), inputs._replace(data=cast(Data, None)))


def task_sizes(plans: Sequence[Plan], data: Data) -> Sizes:
    """The sizes for fitting one data set. Its design is left out, since that may be shared."""
    working = max(leaf.size for leaf in jax.tree.leaves(data.replace(X=None)))
    if any(plan.model.random for plan in plans):
        working *= GROUPED_COLUMNS if any(nodes_of(p.model) > 1 for p in plans) else 8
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


def makes_groups(make: Callable[[Any], Any], argument: Array) -> bool:
    """Whether a function's data have group labels that depend on its argument."""
    found: list[bool] = []
    jax.eval_shape(
        lambda x: found.extend(
            isinstance(labels, jax.core.Tracer)
            for labels in jax.tree.leaves(getattr(make(x), "group", None))
        ),
        argument,
    )
    return any(found)
