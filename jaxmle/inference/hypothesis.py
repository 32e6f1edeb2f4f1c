"""The likelihood-ratio, Wald and score tests of a linear hypothesis."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.compiling.modes import is_direct, precision, to_host
from jaxmle.compiling.programs import Compiled, quickly_compiled
from jaxmle.fitting.covariance import covariance, examine_for_covariance, information_kind
from jaxmle.fitting.diagnosis import warn
from jaxmle.fitting.direct import fit_directly, staged
from jaxmle.fitting.penalty import Penalty
from jaxmle.fitting.plan import Inputs, Plan, as_constraint, make_plan, require_maximiser
from jaxmle.fitting.program import counted, fit_traced, pose
from jaxmle.fitting.result import Fit, align
from jaxmle.models.data import Data
from jaxmle.models.model import Model
from jaxmle.numerics.elimination import eliminate
from jaxmle.numerics.linalg import apply, positive_inverse, restrict, singular_pivot
from jaxmle.solvers.method import Method


class Statistic(NamedTuple):
    """A statistic, its degrees of freedom and its chi-square p-value."""

    statistic: Any
    df: Any
    pvalue: Any


class Tests(NamedTuple):
    """The three tests. One is NaN if a fit that it needs failed."""

    lr: Statistic
    wald: Statistic
    score: Statistic

    def __repr__(self) -> str:
        if not isinstance(self.lr.statistic, np.generic):
            return f"Tests(lr={self.lr}, wald={self.wald}, score={self.score})"
        rows = [
            [name, f"{test.statistic:.7g}", str(test.df), f"{test.pvalue:.3g}"]
            for name, test in zip(("likelihood ratio", "Wald", "score"), self, strict=True)
        ]
        return align([["", "statistic", "df", "p"], *rows])


def hypothesis_test(
    model: Model,
    data: Data,
    C: Any,
    d: Any = None,
    *,
    method: Method | None = None,
    start: Any = None,
    penalty: Penalty | None = None,
    cov: str | None = None,
    max_steps: int | None = None,
) -> Tests:
    """Test `C @ params = d` (by default 0) three ways, each on rank(C) degrees of freedom.

    C has a column for each regression coefficient, or for each flattened parameter. The options
    are those of `fit`. `cov` also picks the information of the Wald and score tests. With
    "sandwich" only the Wald test holds, and the others are NaN. So is the score test if the
    observed information is indefinite under the null. The chi-square law does not hold for a null
    value on a bound.

    >>> import jaxmle as jm
    >>> data = jm.Data([3, 8], [[1, 0], [1, 1]], trials=[10, 12])
    >>> print(f"{hypothesis_test(jm.Binomial(), data, [0, 1]).score.statistic:.4f}")
    2.9333
    """
    with precision():
        plan, inputs = make_plan(
            model, data, method=method, start=start, penalty=penalty, cov=cov, max_steps=max_steps
        )
        require_maximiser(plan.method, "a hypothesis test")
        inputs = inputs._replace(constraint=as_constraint(C, d, plan.layout, inputs.data.y.dtype))
        if not is_direct():
            return _test_traced(plan, inputs)
        tests, troubles = compare_directly(plan, inputs)
    for trouble in troubles:
        warn(trouble)
    return tests


def compare_directly(
    plan: Plan, inputs: Inputs, full: Fit | None = None
) -> tuple[Tests, list[str]]:
    """The tests of `inputs.constraint` on known values, and what went wrong in the fits."""
    troubles = []
    if full is None:
        full, trouble, _ = fit_directly(plan, inputs._replace(constraint=None))
        troubles += [trouble] if trouble else []
    null, trouble, _ = fit_directly(plan, inputs)
    troubles += [f"Under the null hypothesis, {trouble}"] if trouble else []
    if null.rank == full.rank:
        raise ValueError("the hypothesis restricts nothing: C is zero")
    full = dataclasses.replace(full, history=None, names=null.names)
    null = dataclasses.replace(null, history=None)
    return to_host(_compare(plan, staged(plan, inputs), full, null)), troubles


@Compiled
def _test_traced(plan: Plan, inputs: Inputs) -> Tests:
    full = fit_traced(plan, inputs._replace(constraint=None))
    return compare(plan, counted(inputs), full, fit_traced(plan, inputs))


def compare(plan: Plan, inputs: Inputs, full: Fit, null: Fit) -> Tests:
    """The tests, from the two fits. They are computed where the design is orthonormal."""
    assert inputs.constraint is not None
    problem, _ = pose(plan, inputs._replace(constraint=None))
    dtype = inputs.data.y.dtype
    best, restricted = (problem.locate(plan.layout.flatten(f.params, dtype)) for f in (full, null))
    tested = jnp.any(inputs.constraint.matrix != 0, axis=0)

    # The independent rows of the hypothesis, as `equations @ w = origin`.
    basis, origin, solved, _ = eliminate(
        *inputs.constraint, problem.to_params, jnp.zeros_like(tested)
    )
    equations = jnp.eye(len(best), dtype=dtype) - basis
    point = examine_for_covariance(problem, best, plan.cov)
    root, pivots = positive_inverse(
        restrict(covariance(problem, point, plan.cov, equations), solved)
    )
    wald = jnp.sum(apply(root.T, apply(equations, best) - origin) ** 2)
    has_wald = jnp.all(pivots > singular_pivot(wald)) & ~jnp.any(problem.on_bound(best) & tested)

    kind = information_kind(problem, plan.cov)
    at_null = problem.examine(restricted, kind, problem.interior(restricted) | tested)
    df = jnp.sum(solved, dtype=jnp.int32)

    def statistic(value: Array, exists: Array) -> Statistic:
        value = jnp.where(exists & (df > 0), value, jnp.nan)
        return Statistic(value, df, jax.scipy.special.gammaincc(df.astype(dtype) / 2, value / 2))

    gain = full.loglik - null.loglik
    if plan.penalty is not None:
        gain = problem.value(best) - problem.value(restricted)
    has_null = null.converged & (plan.cov != "sandwich")
    return Tests(
        statistic(jnp.maximum(2 * gain, 0.0), full.converged & has_null),
        statistic(wald, full.converged & has_wald),
        statistic(at_null.decrement, has_null & (at_null.pivot > singular_pivot(wald))),
    )


_compare = quickly_compiled(compare)
