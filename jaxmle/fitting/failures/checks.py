"""Look at a failed fit row by row: for a mistake, a value that is not finite, or a kink."""

import itertools
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.fitting.estimation import Outcome
from jaxmle.fitting.failures.second_attempt import row_scores
from jaxmle.fitting.plan import Inputs, Plan
from jaxmle.likelihood.checks import Requirement, counted_rows, require_met
from jaxmle.likelihood.loglikelihood import likelihood_of
from jaxmle.likelihood.model import Model
from jaxmle.likelihood.rows import Rows
from jaxmle.numerics.logs import is_log_zero
from jaxmle.numerics.loop import Status
from jaxmle.spec.data import Data
from jaxmle.tracing.indexing import STRAY_INDEX, UNKNOWN_INDEX, IndexOutOfRange
from jaxmle.tracing.modes import to_host
from jaxmle.tracing.options import Tier
from jaxmle.tracing.programs import Compiled, compiled

BISECTIONS = 200


class Labels(NamedTuple):
    """What messages call each flat parameter or its column, each row, y and its classes."""

    parameters: Sequence[str]
    rows: Any = None
    response: str = "y"
    classes: Sequence[Hashable] | None = None

    def row(self, place: int) -> Hashable:
        """The label of the row at this place."""
        return place if self.rows is None else self.rows[place]


def label(model: Model) -> Labels:
    """Labels for arrays, which have no names of their own."""
    labels, predictors = list(model.predictors.names()), model.predictors
    for block, place in zip(predictors.designs, predictors.places(), strict=False):
        is_main = block is predictors.blocks[0] and model.predictors.domain
        X = "X" if is_main else f"X[{block.name!r}]"
        labels[place] = [f"column {j % block.columns} of {X}" for j in range(block.size)]
    return Labels(labels)


def listed(names: Iterable[str]) -> str:
    """'a', 'a and b', or 'a, b and c', with none twice."""
    *first, last = dict.fromkeys(names)
    return f"{', '.join(first)} and {last}" if first else last


def require_sound_model(
    plan: Plan, inputs: Inputs, outcome: Outcome, labels: Labels | None
) -> None:
    """Raise if a failure comes of a mistake in the model, the constraint or the response."""
    model, data, labels = plan.model, inputs.data, labels or label(plan.model)
    counts = np.asarray(counted_rows(model, data))
    if outcome.status == Status.INVALID_DATA:
        for words, numbers in to_host(_mistakes(plan, inputs)).items():
            for row in np.flatnonzero((numbers != 0) & counts)[:1]:
                if words == STRAY_INDEX:
                    index = "an index" if numbers[row] == UNKNOWN_INDEX else f"index {numbers[row]}"
                    raise IndexOutOfRange(words.format(number=index, row=labels.row(row)))
                raise ValueError(words.format(number=f"{numbers[row]:.3g}"))
        raise ValueError("the constraint has no solution: its rows contradict each other")
    if model.predictors.blocks:
        possible = to_host(_is_possible(model, data, outcome.estimates.params))
        requirement = Requirement(
            "y", possible, f"must lie where {model.name} gives it a finite log-probability"
        )
        require_met([requirement], data, {"y": labels.response}, labels.rows)


_mistakes = Compiled(Plan.mistakes, Tier.INTERACTIVE)


@compiled(Tier.INTERACTIVE)
def _is_possible(model: Model, data: Data, flat: Array) -> Array:
    """The rows that are possible at the start, or at any of a few other parameters."""

    def at(eta: Array) -> Array:
        arguments = model.predictors.typical_arguments(flat.dtype, eta)
        return jax.vmap(lambda row: model.log_prob(row, *arguments))(data)

    values = jax.vmap(at)(jnp.array([0.3, -2.0, 3.0, 20.0], flat.dtype))
    values = jnp.vstack([values, model.by_row(model.log_prob, data, flat)])
    return jnp.any(jnp.isfinite(values) & ~is_log_zero(values), axis=0)


def not_finite(
    model: Model, data: Data, flat: np.ndarray, labels: Labels
) -> tuple[str, str] | None:
    """The first row whose value or derivative is not finite, and the usual cure."""
    values, slopes, bends = to_host(_finite_parts(model, data, flat))
    counts = np.asarray(counted_rows(model, data))
    for row in np.flatnonzero(~np.isfinite(values) & counts)[:1]:
        return (
            f"the log-probability of row {labels.row(row)} is {values[row]} at the start",
            "start where every observation is possible, and bound any parameter that has a range",
        )
    for order, finite in (("first", slopes), ("second", bends)):
        for row in np.flatnonzero(~finite.all(axis=1) & counts)[:1]:
            names = listed(itertools.compress(labels.parameters, ~finite[row]))
            return (
                f"the log-probability of row {labels.row(row)} is finite, but its {order} "
                f"derivative in {names} is not",
                "jnp.where differentiates both branches, so give a log, root or quotient inside "
                "it a safe argument with a second jnp.where, or start off the edge of its range",
            )
    return None


@compiled(Tier.INTERACTIVE)
def _finite_parts(model: Model, data: Data, flat: Array) -> tuple[Array, Array, Array]:
    """Each row's value, and for each parameter whether its derivatives are finite."""
    likelihood, ones = likelihood_of(model, Rows(data)), jnp.ones_like(flat)

    def of_row(row: Data) -> tuple[Array, Array]:
        alone = likelihood_of(model, Rows(jax.tree.map(lambda column: column[None], row)))
        return jax.jvp(jax.grad(lambda at: alone.contributions(at)[0]), (flat,), (ones,))

    if model.combination.has_independent_rows:
        slopes, bends = jax.lax.map(of_row, data, batch_size=1024)
    else:
        # In reverse mode one row spoils all, so forward mode finds the row if it can.
        slopes, bends = jax.jvp(likelihood.scores, (flat,), (ones,))
        total = jax.grad(likelihood.kernel)(flat)
        slopes += jnp.where(jnp.all(jnp.isfinite(slopes)), 0 * total, 0.0)[None, :]
    values = likelihood.contributions(flat)
    values = jnp.where(is_log_zero(values), -jnp.inf, values)
    return values, jnp.isfinite(slopes), jnp.isfinite(bends)


def kinked(model: Model, data: Data, flat: np.ndarray, newton_step: np.ndarray) -> np.ndarray:
    """The parameters whose slope jumps where the climb along `newton_step` ends."""
    roots = 1.0 if data.weights is None else np.sqrt(np.asarray(data.weights))[:, None]

    def scores(share: float) -> np.ndarray:
        return np.asarray(row_scores(model, data, flat + share * newton_step)) * roots

    low, high = 0.0, 1.0
    with np.errstate(all="ignore"):
        for _ in range(BISECTIONS):
            if np.all(
                (high - low) * np.abs(newton_step) <= 1e-13 * np.abs(flat + low * newton_step)
            ):
                break
            middle = (low + high) / 2
            low, high = (
                (middle, high) if scores(middle).sum(axis=0) @ newton_step > 0 else (low, middle)
            )
        before, after = scores(low), scores(high)
        jump = np.abs((before - after).sum(axis=0))
        return np.isfinite(jump) & (jump > 0.01 * np.abs(before).mean(axis=0))
