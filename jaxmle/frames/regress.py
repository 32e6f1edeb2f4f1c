"""The entry point for data frames. It imports pandas only when called."""

import collections
import sys
from typing import TYPE_CHECKING, Any

from jaxmle.compiling.importing import collection_paused
from jaxmle.fitting.diagnosis import warn
from jaxmle.models.binomial import Binomial
from jaxmle.models.model import Model

if TYPE_CHECKING:
    from jaxmle.frames.regression import Regression

_LOGIT = Binomial()


def regress(
    formula: str,
    frame: Any,
    model: Model = _LOGIT,
    *,
    trials: str | None = None,
    weights: str | None = None,
    offset: str | None = None,
    event: str | None = None,
    cluster: str | None = None,
    subject: str | None = None,
    **fit_options: Any,
) -> "Regression":
    """Fit a formula to a pandas or polars frame, or a dict of columns.

    The keywords name columns, and the other options are those of `fit`; a `constraint` may also
    be written as in `Regression.test`. `cluster` makes the sandwich the default covariance.
    `subject` pairs rows that hold one organ each, for `Donner`. Rows with a missing value are
    dropped, and so is a column that depends on earlier ones.

    A formula can run any Python, and sees the caller's variables. Never take one from a source
    that you do not trust.

    >>> import jaxmle as jm
    >>> heart = regress("disease ~ pressure", jm.datasets.cornfield(), trials="total")
    >>> heart.params.round(5).to_dict()
    {'Intercept': -6.08203, 'pressure': 0.02434}
    """
    with collection_paused():
        from jaxmle.frames.prepare import prepare
        from jaxmle.frames.regression import Regression

    caller = sys._getframe(1)
    scope = collections.ChainMap(dict(caller.f_locals), caller.f_globals)
    roles = {
        "trials": trials,
        "weights": weights,
        "offset": offset,
        "event": event,
        "cluster": cluster,
        "subject": subject,
    }
    result = Regression(prepare(formula, frame, model, roles, scope), fit_options)
    for problem in result.problems:
        warn(problem)
    return result
