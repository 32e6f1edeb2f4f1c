"""Plan the fits and the tests of a study's methods."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from jaxmle.fitting.hypotheses import Constraint, Hypothesis
from jaxmle.fitting.plan import as_constraint, require_identified
from jaxmle.fitting.resolve import conformed
from jaxmle.likelihood.checks import require_met, require_valid
from jaxmle.spec.data import Data, DataError
from jaxmle.studies.analysis import Planned, plan_analysis
from jaxmle.studies.methods import Fitting, Selection
from jaxmle.studies.sampling import Source
from jaxmle.tracing.modes import PyTree


@dataclass(frozen=True)
class Planner:
    """Plans each method's fits and tests, from one data set."""

    source: Source
    truth: PyTree
    example: Data
    groups_vary: bool

    def plan(self, name: str, fitting: Fitting) -> Planned:
        drawn, options, example = self.source.model, fitting.options, self.example
        spec = fitting.model
        if spec is None:
            if drawn is None:
                raise ValueError(
                    f"a generator says nothing of what to fit, so the method {name!r} must name "
                    'a model, as in methods={"poisson": Poisson()}'
                )
            spec = drawn.spec
            options = ({"start": self.truth} if drawn.predictors.needs_start else {}) | options
        first = drawn.family.parameters[0] if drawn and drawn.predictors.blocks else None
        selection, design = Selection.of(spec, example, first), fitting.design
        if design is not None:
            selection, example = Selection(), design.replace(y=example.y, event=example.event)
        try:
            planned = plan_analysis(spec, example, options, self.groups_vary, selection)
            plan = planned.analysis.plan
            data = conformed(plan.model, selection(example), None)
            require_met(plan.requirements(data), data)
            require_identified(plan, planned.inputs._replace(data=data))
            # A generator may mark a data set as a failure with NaN.
            is_marked = np.isnan(data.y.reshape(len(data.y), -1)).all(axis=1).any()
            if fitting.model is not None and not is_marked:
                require_valid(plan.model, data)
        except DataError as error:
            if fitting.model is None:
                raise
            raise DataError(f"the method {name!r} cannot fit these data: {error}") from None
        return planned._replace(inputs=planned.inputs._replace(data=cast(Data, design)))

    def with_tests(
        self,
        planned: dict[str, Planned],
        fittings: Mapping[str, Fitting],
        hypothesis: Hypothesis | None,
        options: dict[str, Any],
    ) -> dict[str, Planned]:
        """Each method that can tests the hypothesis. If none can, the default fit does.

        It raises a `ValueError` if that cannot either.
        """
        tested, errors = {}, []
        for name, own in planned.items():
            fitting = fittings[name]
            given = hypothesis if fitting.design is None else fitting.hypothesis
            if not own.is_testable or given is None:
                continue
            try:
                is_other = fitting.model is not None and fitting.design is None
                tested[name] = own.testing(self._translated(given, own) if is_other else given)
            except ValueError as error:
                if fitting.model is None:
                    raise
                errors.append(error)
        if tested:
            return planned | tested
        if errors:
            raise errors[0]
        if self.source.model is None:
            raise ValueError("a hypothesis needs a method that maximises a model's likelihood")
        name = "mle" if "mle" not in planned else "default mle"
        return planned | {name: self.plan(name, Fitting(None, options)).testing(hypothesis)}

    def _translated(self, hypothesis: Any, planned: Planned) -> Any:
        """A hypothesis about the true model, as one about another's parameters of those names."""
        drawn, other = self.source.model, planned.analysis.plan.predictors
        if drawn is None or not (drawn.predictors.blocks and other.blocks):
            return hypothesis
        try:
            matrix, target = as_constraint(hypothesis, drawn.predictors, float)
        except ValueError:
            return hypothesis
        names = drawn.predictors.names()
        same = np.equal.outer(np.array(names, object), np.array(other.names(), object))
        for place in np.flatnonzero(matrix.any(axis=0) & ~same.any(axis=1))[:1]:
            raise ValueError(f"no method has {names[place]}, which the hypothesis is about")
        return Constraint(matrix @ same.astype(float), target)
