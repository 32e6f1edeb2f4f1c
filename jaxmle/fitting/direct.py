"""A direct call: check the values, run a compiled program, and look into any failure."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxmle.fitting.covariances.records import TestStatistics
from jaxmle.fitting.estimation import Outcome, as_fit, completed, estimate
from jaxmle.fitting.evaluate import loglik_and_score
from jaxmle.fitting.failures.checks import Labels, label, require_sound_model
from jaxmle.fitting.failures.messages import explain, missing_errors
from jaxmle.fitting.failures.second_attempt import with_basis, with_working_weights
from jaxmle.fitting.failures.separation import Separation, can_separate, separation_in
from jaxmle.fitting.hypotheses import Constraint
from jaxmle.fitting.padding import drop_padding, pad_columns, pad_rows
from jaxmle.fitting.penalty import Firth
from jaxmle.fitting.plan import Inputs, Plan, require_identified
from jaxmle.fitting.result import Fit
from jaxmle.likelihood.checks import require_valid
from jaxmle.likelihood.model import Model, nodes_of
from jaxmle.mixed.quadrature import with_enough_nodes
from jaxmle.numerics.loop import Status, is_usable
from jaxmle.solvers.ascent import Maximiser
from jaxmle.tracing.modes import Numbers, Packed, PyTree, array_module, to_host
from jaxmle.tracing.options import Tier
from jaxmle.tracing.programs import Compiled

SUSPECT_VARIANCE = 1e8
SUSPECT_PIVOT = 1e-8
MAX_RESUMPTIONS = 3
NEGLIGIBLE = 1e-4
"""A change that does not matter: in the log-likelihood, or in standard errors."""

TOO_FEW_NODES = (
    "with {} quadrature nodes the result still moves when more are added, so do not trust it; the "
    "sd may have no finite estimate, as when the rows of each group all agree."
)


def _fit_checked(plan: Plan, inputs: Inputs) -> Packed:
    return Packed.of(completed(plan, inputs.data, estimate(plan, inputs)))


_fit_once = Compiled(_fit_checked, Tier.QUICK)

_fit_for_analysis = Compiled(_fit_checked, Tier.INTERACTIVE)


class Report(NamedTuple):
    """A fit, its flat outcome, the words for what went wrong, and the plan that gave it."""

    fit: Fit
    outcome: Outcome
    trouble: str | None
    plan: Plan


def fit_directly(plan: Plan, inputs: Inputs, labels: Labels | None = None) -> Report:
    """Fit data whose values are known."""
    require_valid(plan.model, inputs.data, plan.requirements(inputs.data))
    require_identified(plan, inputs)
    model, given, inputs = plan.model, inputs, pad_rows(plan, inputs)
    outcome, separation = run_padded(plan, inputs), None
    if outcome.status in (Status.INVALID_DATA, Status.NOT_FINITE):
        require_sound_model(plan, given, outcome, labels)
    plan, outcome, is_exact = _with_enough_nodes(plan, inputs, outcome)
    if array_module(given.data) is np:
        outcome, separation = _looked_into(plan, inputs, outcome)
        if separation is None and _is_lost(plan, outcome):
            outcome = _unless_on_a_ridge(plan, inputs, outcome)
    if outcome.history is not None:
        outcome = outcome._replace(history=_first(outcome.history, outcome.steps + 1))
    fit = as_fit(plan, outcome)
    if not is_exact:
        return Report(fit, outcome, TOO_FEW_NODES.format(nodes_of(plan.model)), plan)
    if fit.converged:
        return Report(fit, outcome, missing_errors(plan, outcome), plan)
    return Report(
        fit, outcome, explain(plan, given, outcome, separation, labels or label(model)), plan
    )


def run_padded(plan: Plan, inputs: Inputs) -> Outcome:
    """One run of the program, on inputs that are `pad_rows`."""
    if inputs.under_null is None:
        outcome: Outcome = _fit_once(plan, inputs).to_host()
    else:
        plan, inputs, real = pad_columns(plan, inputs)
        # With several factors, a fit's arrays are far larger than its arguments.
        is_crossed = plan.model.has_several_factors
        program = _fit_once if is_crossed else _fit_for_analysis
        outcome = drop_padding(program(plan, inputs).to_host(), real)
    return outcome._replace(status=Status(outcome.status))


def _looked_into(plan: Plan, inputs: Inputs, outcome: Outcome) -> tuple[Outcome, Separation | None]:
    """Confirm separation, or try again where poor coordinates may be to blame."""
    model = plan.model
    if _is_suspect(plan, outcome) and can_separate(model):
        separation = separation_in(plan, inputs, np.asarray(outcome.estimates.params))
        if separation is not None:
            estimates = outcome.estimates._replace(cov=outcome.estimates.cov * np.nan)
            return outcome._replace(estimates=estimates, status=Status.UNBOUNDED), separation
        return _resumed(plan, inputs, outcome), None
    is_poor = model.predictors.needs_start and (
        _is_lost(plan, outcome) or outcome.diagnostics.pivot < SUSPECT_PIVOT
    )
    is_poor = is_poor and model.has_likelihood
    if not model.combination.has_variance and is_poor and not isinstance(plan.penalty, Firth):
        further = _carried_on(plan, inputs, outcome, with_basis)
        return further if further is not None and is_usable(further.status) else outcome, None
    return outcome, None


def _unless_on_a_ridge(plan: Plan, inputs: Inputs, outcome: Outcome) -> Outcome:
    """`SINGULAR`, if the likelihood is as high and is flat with a constant at an ordinary value.

    A climb along a flat ridge can drift towards an edge, and so look unbounded.
    """
    predictors, is_free = plan.predictors, inputs.constraint is None and plan.penalty is None
    if (
        outcome.status == Status.SINGULAR
        or plan.model.random
        or not (is_free and isinstance(plan.method, Maximiser))
    ):
        return outcome
    for block, place in zip(predictors.blocks, predictors.places(), strict=True):
        if block.columns or block.shape:
            continue
        row, value = np.eye(predictors.size)[place], np.asarray(block.domain.value(jnp.zeros(1)))
        held = inputs._replace(start=None, constraint=Constraint(row, value), under_null=True)
        found = run_padded(dataclasses.replace(plan, starts=1), held)
        there = cast(TestStatistics, found.estimates.statistics)
        is_flat = np.all(there.gradient**2 <= 1e-12 * np.abs(np.diag(there.curvature)) + 1e-20)
        is_as_high = found.estimates.loglik > outcome.estimates.loglik - 1e-7
        if found.status == Status.CONVERGED and is_flat and is_as_high:
            estimates = outcome.estimates._replace(
                params=found.estimates.params, loglik=found.estimates.loglik
            )
            return outcome._replace(estimates=estimates, status=Status.SINGULAR)
    return outcome


def _is_suspect(plan: Plan, outcome: Outcome) -> bool:
    """Whether the fit may be separated. A healthy fit never pays for the linear program."""
    status, diagnostics = outcome.status, outcome.diagnostics
    if plan.penalty is not None or (status == Status.SINGULAR and diagnostics.dependent.any()):
        return False
    if not isinstance(plan.method, Maximiser):
        return bool(status == Status.UNBOUNDED)
    lost = status in (Status.UNBOUNDED, Status.SINGULAR, Status.NOT_FINITE)
    return lost or not diagnostics.max_scaled_variance < SUSPECT_VARIANCE


def _resumed(plan: Plan, inputs: Inputs, first: Outcome) -> Outcome:
    """Carry on with a fit that only looked separated, as one with a gross outlier in X does."""
    outcome, is_alone = first, len(plan.predictors.blocks) == 1
    # Another parameter may be what runs off, and then there is nothing to carry on with.
    decrements, size = first.diagnostics.decrements, plan.predictors.blocks[0].size
    if decrements[size:].sum() > decrements[:size].sum():
        return first
    for _ in range(MAX_RESUMPTIONS):
        if not _is_lost(plan, outcome):
            break
        if (further := _carried_on(plan, inputs, outcome, with_working_weights)) is None:
            break
        outcome = further
    if not (is_alone and plan.model.categories):
        return outcome if is_usable(outcome.status) else first
    return (
        outcome._replace(status=Status.SINGULAR) if outcome.status == Status.UNBOUNDED else outcome
    )


def _is_lost(plan: Plan, outcome: Outcome) -> bool:
    is_default = plan.budget.max_steps == plan.method.max_steps
    out_of_steps = outcome.status == Status.MAX_STEPS and is_default
    return bool(out_of_steps or outcome.status in (Status.UNBOUNDED, Status.SINGULAR))


def _carried_on(
    plan: Plan, inputs: Inputs, outcome: Outcome, prepare: Callable[[Plan, Inputs], Inputs | None]
) -> Outcome | None:
    """The fit continued under a preconditioner made where it stopped, if one can be."""
    start = outcome.estimates.params
    if not np.isfinite(start).all():
        return None
    if (better := prepare(plan, inputs._replace(start=start))) is None:
        return None
    return _joined(outcome, run_padded(plan, better))


def _joined(outcome: Outcome, further: Outcome) -> Outcome:
    """A further attempt, with the steps and the history of the one before it."""
    earlier = _first(outcome.history, outcome.steps)
    history = jax.tree.map(lambda *rows: np.concatenate(rows), earlier, further.history)
    return further._replace(steps=outcome.steps + further.steps, history=history)


def _first(history: tuple[Numbers, ...] | None, count: object) -> PyTree:
    return jax.tree.map(lambda rows: rows[:count].copy(), history)


def _with_enough_nodes(plan: Plan, inputs: Inputs, outcome: Outcome) -> tuple[Plan, Outcome, bool]:
    """The fit again with more quadrature nodes, until more would not move it."""

    def agree(model: Model, finer: Model) -> bool:
        nonlocal plan, outcome
        if model is not plan.model:
            plan, start = dataclasses.replace(plan, model=model), outcome.estimates.params
            outcome = _joined(outcome, run_padded(plan, inputs._replace(start=start)))
        if not is_usable(outcome.status):
            return True
        found = outcome.estimates
        loglik, score = to_host(loglik_and_score(finer, inputs.data, found.params))
        decrement = score @ np.nan_to_num(found.cov) @ score
        # Over very many groups, a tiny error in each adds up to a shift that no ratio would see.
        is_near = decrement < NEGLIGIBLE**2 * max(1, len(inputs.data.y) / 1000)
        return bool(is_near and abs(loglik - found.loglik) < NEGLIGIBLE + 1e-7 * abs(loglik))

    is_exact = with_enough_nodes(plan.model, agree)[1]
    return plan, outcome, is_exact
