"""The likelihood-ratio, Wald and score tests of a linear hypothesis."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax.typing import ArrayLike

from jaxmle import storage
from jaxmle.fitting.covariances.records import TestStatistics
from jaxmle.fitting.direct import fit_directly
from jaxmle.fitting.estimation import Outcome, fit_traced, has_supremum
from jaxmle.fitting.failures.checks import Labels
from jaxmle.fitting.failures.messages import cautions, warn
from jaxmle.fitting.hypotheses import Constraint, Hypothesis, is_text
from jaxmle.fitting.pages import Page
from jaxmle.fitting.penalty import Penalty
from jaxmle.fitting.plan import Inputs, Plan, as_constraint, make_plan
from jaxmle.numerics.distributions import f_tail, likelihood_ratio_tail, whole_chi_square_tail
from jaxmle.numerics.loop import is_usable
from jaxmle.solvers.method import Method
from jaxmle.spec.data import Data
from jaxmle.spec.free_form import AnyModel
from jaxmle.tracing.modes import Numbers, PyTree, array_module, is_direct, precision, to_host
from jaxmle.tracing.programs import Compiled


class Statistic(NamedTuple):
    """A statistic in its chi-square form, its degrees of freedom and its p-value.

    Where the fit has degrees of freedom, the p-value is that of the matching F test.
    """

    statistic: Numbers
    df: Any
    pvalue: Any


class Tests(NamedTuple):
    """The three tests. One is NaN if a fit that it needs failed."""

    lr: Statistic
    wald: Statistic
    score: Statistic

    def __repr__(self) -> str:
        return str(self._page() or f"Tests(lr={self.lr}, wald={self.wald}, score={self.score})")

    def _repr_html_(self) -> str | None:
        page = self._page()
        return page._repr_html_() if page else None

    def _page(self) -> Page | None:
        if not isinstance(self.lr.statistic, np.generic):
            return None
        rows = [
            [name, f"{test.statistic:.7g}", str(test.df), f"{test.pvalue:.3g}"]
            for name, test in zip(("likelihood ratio", "Wald", "score"), self, strict=True)
        ]
        return Page([], [["", "statistic", "df", "p"], *rows], [])


def hypothesis_test(
    model: AnyModel,
    data: Data,
    C: Hypothesis,
    d: npt.ArrayLike | None = None,
    *,
    method: Method | None = None,
    start: PyTree = None,
    penalty: Penalty | None = None,
    cov: str | None = None,
    max_steps: int | None = None,
) -> Tests:
    """Test `C @ params = d` (by default 0) three ways, each on rank(C) degrees of freedom.

    C has a column for each regression coefficient, or for each flattened parameter. It may
    also be equations in the parameters' names, such as "mean = 65, a = b". The options are those
    of `fit`. `cov` also picks the information of the Wald and score tests. With "sandwich" only
    the Wald test holds, and the others are NaN. For a model with no expected information, the
    score test is Terrell's (2002) form. Where the null puts one parameter on its bound, the
    likelihood ratio is referred to an even mixture of two chi-squares (Self and Liang 1987).

    >>> import jaxmle as jm
    >>> data = jm.Data([3, 8], [[1, 0], [1, 1]], trials=[10, 12])
    >>> print(f"{hypothesis_test(jm.Binomial(), data, [0, 1]).score.statistic:.4f}")
    2.9333
    """
    with precision():
        plan, inputs = make_plan(
            model, data, method=method, start=start, penalty=penalty, cov=cov, max_steps=max_steps
        )
        plan.require_tests()
        if is_text(C) and d is not None:
            raise ValueError("equations by name hold their own right sides, so leave d out")
        given = C if is_text(C) else Constraint(C, d)
        inputs = inputs._replace(
            constraint=as_constraint(given, plan.predictors, inputs.data.y.dtype)
        )
        if not is_direct():
            return _test_traced(plan, inputs)
        tests, troubles = compare_directly(plan, inputs)
    warn(*troubles, *cautions(plan, inputs.data))
    return tests


def compare_directly(
    plan: Plan, inputs: Inputs, labels: Labels | None = None
) -> tuple[Tests, tuple[str | None, str | None]]:
    """The tests of `inputs.constraint` on known values, and what went wrong in the two fits."""
    if not any(part.any() for part in cast(Constraint, inputs.constraint)):
        raise ValueError("the hypothesis restricts nothing: C is zero")
    full = null = fit_directly(plan, inputs._replace(under_null=False), labels)
    under_null = None
    if "lr" in plan.covariance.tests:
        null = fit_directly(plan, inputs._replace(under_null=True), labels)
        under_null = null.trouble and f"Under the null hypothesis, {null.trouble}"
    with np.errstate(all="ignore"):
        return to_host(compare(plan, full.outcome, null.outcome)), (full.trouble, under_null)


def both_fits(fit: Callable[[Plan, Inputs], Outcome], plan: Plan, inputs: Inputs) -> list[Outcome]:
    """The full fit and the null one, as two turns of a loop, which is compiled once."""
    if "lr" not in plan.covariance.tests:  # so `compare` reads nothing from the null fit
        return [fit(plan, inputs._replace(under_null=jnp.array(False)))] * 2
    both = jax.lax.map(
        lambda own: fit(plan, inputs._replace(under_null=own)), np.array([False, True])
    )
    return [jax.tree.map(operator.itemgetter(turn), both) for turn in range(2)]


@Compiled
def _test_traced(plan: Plan, inputs: Inputs) -> Tests:
    return compare(plan, *both_fits(fit_traced, plan, inputs))


def _score_statistic(full: TestStatistics, null: TestStatistics, has_full: ArrayLike) -> Any:
    """Rao's U'I^-1 U at the null, or without an expected information Terrell's U'(full - null).

    The observed information at the null moves with the score itself, and so spoils the level. The
    two forms are equal in the normal linear model.
    """
    xp = array_module(full)
    terrells = xp.maximum(xp.sum(null.gradient * (full.w - null.w)), 0.0)
    is_needed = (null.is_expected == 0) & has_full & ~xp.isnan(full.statistic)
    return xp.where(is_needed, terrells, null.statistic)


def compare(plan: Plan, full: Outcome, null: Outcome) -> Tests:
    """The tests, from the statistics of the two fits."""
    best, restricted = (cast(TestStatistics, fit.estimates.statistics) for fit in (full, null))
    xp, df, has_full = array_module(best), best.df, is_usable(full.status)
    restricted = restricted._replace(statistic=_score_statistic(best, restricted, has_full))
    exists = xp.stack([has_full & has_supremum(null), has_full, is_usable(null.status)])
    exists &= np.isin(Tests._fields, plan.covariance.tests) & (df > 0)
    both = plan.covariance.statistics(best, restricted, full.rank.astype(df.dtype))
    values, referred = (xp.where(exists, xp.stack(three), xp.nan) for three in both)
    if best.denominator_df is not None:
        pvalues = f_tail(referred / df, df, best.denominator_df)
    else:
        pvalues = whole_chi_square_tail(referred, df, plan.predictors.size)
        if plan.predictors.bounds() is not None:
            lr = likelihood_ratio_tail(referred[0], df, best.on_bounds, plan.predictors.size)
            pvalues = xp.stack([lr, pvalues[1], pvalues[2]])
    return Tests(*(Statistic(values[i], df.astype(np.int32), pvalues[i]) for i in range(3)))


storage.register(Statistic, Tests)
