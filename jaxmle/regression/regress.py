"""The entry points for data frames. They import pandas only when called."""

import collections
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, overload

from jaxmle.families.binomial import Binomial
from jaxmle.fitting.failures.messages import warn
from jaxmle.fitting.plan import require_options
from jaxmle.mixed.terms import Mixed
from jaxmle.spec.free_form import AnyModel
from jaxmle.studies.batches import Running

if TYPE_CHECKING:
    import pandas as pd

    from jaxmle.formula.columns import Frame
    from jaxmle.regression.by_group import Regressions
    from jaxmle.regression.result import Regression

_LOGIT = Binomial()


@overload
def regress(
    formula: str,
    frame: "Frame | None" = ...,
    model: AnyModel = ...,
    *,
    formulas: Mapping[str, str] | None = ...,
    trials: str | None = ...,
    weights: str | None = ...,
    offset: str | None = ...,
    event: str | None = ...,
    cluster: str | None = ...,
    subject: str | None = ...,
    precision: str | None = ...,
    by: None = ...,
    reml: bool | None = ...,
    **fit_options: object,
) -> "Regression": ...
@overload
def regress(
    formula: str, frame: "Frame | None" = ..., model: AnyModel = ..., *, by: str, **options: Any
) -> "Regressions": ...
def regress(
    formula: str,
    frame: "Frame | None" = None,
    model: AnyModel = _LOGIT,
    *,
    formulas: Mapping[str, str] | None = None,
    trials: str | None = None,
    weights: str | None = None,
    offset: str | None = None,
    event: str | None = None,
    cluster: str | None = None,
    subject: str | None = None,
    precision: str | None = None,
    by: str | None = None,
    reml: bool | None = None,
    **fit_options: Any,
) -> "Regression | Regressions":
    """Fit a formula to a pandas or polars frame, or a dict of columns.

    `formulas` gives terms to further parameters, as in {"sigma": "group"}. The other keywords name
    columns, and the remaining options are those of `fit`; a `constraint` may also be written as
    in `Regression.test`.
    `subject` pairs rows that hold one organ each, for `Donner`. Rows with a missing value are
    dropped, and so is a column that depends on earlier ones.

    Any of the formulas may have random terms as in lme4, such as `(1 + x | g)`, and smooths, such
    as `s(x)`.

    The default errors are R's. A normal family gets those of `lm`, or with random terms REML with
    Satterthwaite's degrees of freedom; `reml=False` gives maximum likelihood with z. A gamma gets
    those of `glm`. `cluster` gives a sandwich, with t on one df fewer than there are clusters.
    Weights that are not whole are sampling weights. With `cluster`, `working="exchangeable"` gives
    generalised estimating equations.

    The result is a `Regression`. With `by`, each group of rows gets its own fit, as in `fit_many`,
    and the result is a `Regressions`.

    A formula can run any Python, and sees the caller's variables. Never take one from a source
    that you do not trust.

    >>> import jaxmle as jm
    >>> heart = regress("disease ~ pressure", jm.datasets.cornfield(), trials="total")
    >>> heart.params.round(5).to_dict()
    {'Intercept': -6.08203, 'pressure': 0.02434}
    """
    from jaxmle.formula.prepare import Request, prepare, snapshot
    from jaxmle.regression.by_group import Regressions
    from jaxmle.regression.result import Regression
    from jaxmle.results.defaults import with_defaults

    require_options(fit_options, Running._fields if by is not None else ())
    caller = sys._getframe(1)
    scope = collections.ChainMap(dict(caller.f_locals), caller.f_globals)
    roles = {
        "trials": trials,
        "weights": weights,
        "offset": offset,
        "event": event,
        "cluster": cluster,
        "subject": subject,
        "precision": precision,
        "by": by,
    }
    reml = reml or model.reml if isinstance(model, Mixed) else reml
    prepared = prepare(Request(formula, model, roles, formulas, scope, bool(reml)), frame)
    running = Running(*(fit_options.pop(name, None) for name in Running._fields))
    prepared, fit_options = with_defaults(prepared, fit_options, reml)
    if "penalty" in fit_options:
        fit_options["penalty"] = snapshot(fit_options["penalty"])
    result: Regression | Regressions
    if by is None:
        result = Regression(prepared, fit_options)
    else:
        result = Regressions(prepared, fit_options, running)
    warn(*result.problems)
    return result


def compare(*results: "Regression") -> "pd.DataFrame":
    """Compare regressions on the same rows, from the smallest model to the largest.

    Each row has the `loglik`, the parameters as `df`, `aic` and `bic`, and the likelihood-ratio
    `statistic` and its `p` against the row before. There is a test only where the smaller model is
    shown to be the larger at some values of its parameters. If one of those is on a bound, as the
    negative binomial's dispersion is for Poisson, p is from the even mixture of two chi-squares.
    Between two fits like R's `lm` or `glm`, p is that of F. REML fits that differ in their fixed
    effects are fitted again by maximum likelihood, with a warning that says so.
    """
    from jaxmle.regression.result import Regression
    from jaxmle.results import comparison

    if len(results) < 2 or not all(isinstance(own, Regression) for own in results):
        raise TypeError("compare takes two or more results of regress")
    table, troubles = comparison.compare([result._fitted for result in results])
    warn(*troubles)
    return table
