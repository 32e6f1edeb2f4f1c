"""Look inside the estimators that work on pairs of groups or on a linear probit score."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy.typing as npt
from jax import Array

from jaxmle.estimators.groups import Groups, line_requirements
from jaxmle.estimators.linear_probit import LinearProbit, ProbitLines, solve_with
from jaxmle.estimators.pairs import PGSC
from jaxmle.families.binomial import Binomial
from jaxmle.fitting.coordinates import build_problem, mask_weightless
from jaxmle.fitting.plan import Inputs, Plan, make_plan
from jaxmle.likelihood.checks import Requirement, is_valid, require_valid
from jaxmle.likelihood.model import Model
from jaxmle.numerics.linalg import apply
from jaxmle.solvers.method import Method
from jaxmle.solvers.problem import Problem
from jaxmle.spec.data import Data, DataError
from jaxmle.tracing.modes import Numbers, PyTree, deliver, is_direct, precision
from jaxmle.tracing.options import Tier
from jaxmle.tracing.programs import compiled

_PAIRED = PGSC()
_FIXED = LinearProbit()


class PairTable(NamedTuple):
    """One row a pair: its two `groups`, counted from 0, its estimate and its criterion.

    A skipped pair has NaN. For `LinearProbit`, `lines` holds each pair's lines.
    """

    groups: Numbers
    params: Numbers
    criterion: Numbers
    lines: ProbitLines | None = None


class LinearisedMean(NamedTuple):
    """The estimator as `constant + slopes @ (y / n)`, and two approximations to its mean.

    `mean` puts the true probabilities in place of y / n (Wang's equation 8.28). `linear_mean`
    also replaces the normal distribution function by its tangent at 0 (equation 8.30).
    """

    mean: Numbers
    linear_mean: Numbers
    constant: Numbers
    slopes: Numbers


def criterion(model: Binomial, params: npt.ArrayLike, data: Data, kind: str = "counts") -> Numbers:
    """How badly a line fits binomial data with an intercept and one covariate z.

    With r = y - n p and e = y / n - p, the kinds sum |r| ("counts"), |r| (1 + |z|) ("I"),
    |e| (1 + |z|) ("II"), r^2 (1 + z^2) ("III") or e^2 (1 + z^2) ("IV") over the groups. The
    others are "deviance" and "pearson".
    """
    return _compute(_criterion, model, data, _Measure(kind), params)


def exact_pair(model: Binomial, data: Data) -> Numbers:
    """The MLE for exactly two groups: the line through their observed proportions.

    It is NaN if their covariates are equal, or if one of them is at 0 or n.

    >>> import jaxmle as jm
    >>> exact_pair(jm.Binomial(), jm.Data([3, 8], [[1, 0], [1, 1]], trials=[10, 12])).round(6)
    array([-0.847298,  1.540445])
    """
    params = pair_table(model, data).params
    if len(data.y) != 2:
        raise DataError(f"exact_pair takes two groups, not {len(data.y)}; see pair_table")
    return params[0]


def pair_table(model: Binomial, data: Data, method: PGSC | LinearProbit = _PAIRED) -> PairTable:
    """The candidates among which `PGSC` or `LinearProbit("pairs")` chooses."""
    if not (isinstance(method, PGSC) or getattr(method, "lines", None) == "pairs"):
        raise ValueError(f'method must be PGSC() or LinearProbit("pairs"), not {method!r}')
    return _compute(_pair_table, model, data, method)


def probit_lines(data: Data, method: LinearProbit = _FIXED) -> ProbitLines:
    """The lines that a `LinearProbit` fit of these data uses: g0, g1, d0, d1 and d2."""
    return _compute(_probit_lines, Binomial("probit"), data, method)


def linearised_mean(
    params: npt.ArrayLike, data: Data, method: LinearProbit = _FIXED
) -> LinearisedMean:
    """Approximate the mean of `LinearProbit` at true `params` by linearising it about y = 0.

    The lines are held at those for these data. With fixed lines, y may be None.
    """
    if data.y is None and data.trials is not None and method.lines == "fixed":
        data = data.replace(y=0 * data.X.reshape(len(data.X), -1)[:, 0])
    return _compute(_linearised_mean, Binomial("probit"), data, method, params)


class _Measure(PGSC):
    def requirements(self, model: Model, data: Data) -> Iterator[Requirement]:
        return line_requirements(data)


def _compute(
    quantity: Callable[..., Any],
    model: Binomial,
    data: Data,
    method: Method,
    params: npt.ArrayLike | None = None,
) -> PyTree:
    """Check the input as `fit` would, and compute `quantity(method, problem, flat params)`."""
    with precision():
        plan, inputs = make_plan(model, data, method=method, start=params)
        if is_direct():
            require_valid(plan.model, inputs.data, plan.requirements(inputs.data))
        return deliver(_run((quantity, plan), inputs))


@compiled(Tier.INTERACTIVE)
def _run(static: tuple[Callable[..., Any], Plan], inputs: Inputs) -> PyTree:
    quantity, plan = static
    valid = is_valid(plan.model, inputs.data, plan.requirements(inputs.data))
    kept = mask_weightless(plan, inputs)
    result = quantity(plan.method, build_problem(plan, kept).problem, inputs.start)
    return jax.tree.map(
        lambda leaf: jnp.where(valid, leaf, jnp.nan) if leaf.dtype.kind == "f" else leaf, result
    )


def _criterion(method: PGSC, problem: Problem, params: Array) -> Array:
    groups = Groups.of(problem.model, problem.data)
    return groups.criterion(method.criterion, groups.line(params))


def _pair_table(method: PGSC | LinearProbit, problem: Problem, _: None) -> PairTable:
    groups = Groups.of(problem.model, problem.data)
    lines, estimates = None, groups.through(groups.observed(), *groups.pairs)
    if isinstance(method, LinearProbit):
        lines, estimates = method.all_pairs(groups)
    scores = groups.criterion(method.criterion, estimates)
    return PairTable(jnp.stack(groups.pairs, axis=1), groups.params(estimates), scores, lines)


def _probit_lines(method: LinearProbit, problem: Problem, _: None) -> ProbitLines:
    return method.fitted_lines(problem)


def _linearised_mean(method: LinearProbit, problem: Problem, params: Array) -> LinearisedMean:
    lines, data = method.fitted_lines(problem), problem.likelihood.rows.whole

    def estimate(shares: Array) -> Array:
        return problem.params(solve_with(lines, data.replace(y=shares * data.trials)))

    zeros = jnp.zeros_like(data.y)
    constant, slopes = estimate(zeros), jax.jacobian(estimate)(zeros)
    (eta,) = problem.model.predictors.arguments(problem.locate(params), data)
    shares = jax.scipy.special.ndtr(eta), 0.5 + eta / (2 * jnp.pi) ** 0.5
    mean, linear_mean = (constant + apply(slopes, p) for p in shares)
    return LinearisedMean(mean, linear_mean, constant, slopes)
