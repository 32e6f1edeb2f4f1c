"""Studies of a regression, in the names of its parameters."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmle.fitting.equations import is_text
from jaxmle.frames.prepare import as_people
from jaxmle.models.data import LABELS, Data
from jaxmle.results.fitted import Fitted
from jaxmle.results.naming import Naming
from jaxmle.results.prediction import new_rows
from jaxmle.studies.analysis import require_direct
from jaxmle.studies.batches import Running
from jaxmle.studies.sampling import model_source
from jaxmle.studies.simulate import named_options, run_study
from jaxmle.studies.study import Study
from jaxmle.tracing.modes import precision


def repeatable_options(fitted: Fitted) -> dict[str, Any]:
    """The options of `fit` that make this estimator."""
    return {name: value for name, value in fitted.options.items() if value is not None}


def unmodelled_clusters(fitted: Fitted) -> str | None:
    """The words for clusters whose correlation the fitted model cannot draw."""
    data = fitted.data
    if data.cluster is None:
        return None
    units = np.arange(len(data.y)) if data.group is None else data.group
    if len(np.unique(data.cluster)) == len(np.unique(units)):
        return None
    name = fitted.prepared.roles["cluster"]
    return (
        f"the draws ignore the clusters of {name}, since cluster-robust errors do not say how rows "
        f"are correlated, so the power may be overstated; to draw them, fit (1 | {name}), or "
        "Donner() or Palmgren() with subject=."
    )


def with_names(study: Study, names: tuple[str, ...]) -> Study:
    """The study, with these names for the parameters."""
    fits = {method: dataclasses.replace(fit, names=names) for method, fit in study.fits.items()}
    return dataclasses.replace(study, fits=fits)


def named_study(
    fitted: Fitted,
    key: Any,
    replications: int,
    truth: Mapping[str, float] | None,
    frame: Any,
    hypothesis: Any,
    methods: Any,
    running: Running,
) -> Study:
    """Draw from the fitted model, and fit each data set."""
    require_direct("simulate")
    model, flat, names = fitted.model, fitted.flat.copy(), fitted.naming.kept_names
    if not fitted.fit.converged:
        raise ValueError("simulate needs a fit that converged")
    for name, value in (truth or {}).items():
        flat[_place(fitted.naming, name)] = value
    if is_text(hypothesis):
        hypothesis = fitted.naming.hypothesis(hypothesis)
    own = repeatable_options(fitted)
    label = "mle" if fitted.is_maximum else type(fitted.plan.method).__name__
    options = {label: own} if methods is None else named_options(methods)
    testing: dict[str, Any] = {name: own[name] for name in ("penalty", "cov") if name in own}
    with precision():
        params = model.predictors.unflatten(flat)
        source, arrays = model_source(model.spec, params, _design(fitted, frame))
        study = run_study(
            key, params, source, arrays, options, replications, running, hypothesis, testing
        )
    return with_names(study, names)


def _place(naming: Naming, name: str) -> int:
    """Where a parameter lies. A term with one coefficient may stand for it."""
    if name in naming.terms and len(naming.terms[name].places) == 1:
        name = naming.names[naming.terms[name].places[0]]
    if name not in naming.kept_names:
        raise ValueError(f"truth names {name!r}, but the parameters are {list(naming.kept_names)}")
    return naming.kept_names.index(name)


def _design(fitted: Fitted, frame: Any) -> Data:
    if frame is None:
        return fitted.data
    prepared, roles = fitted.prepared, ["weights", "precision", *LABELS, *(fitted.data.named or ())]
    is_table = fitted.data.y.ndim > 1 and fitted.model.family.outcome != "organ pair"
    if fitted.data.event is not None or is_table:
        raise ValueError("a new frame cannot give the censoring, or a table's totals")
    by_organ = "subject" in prepared.roles
    rows = new_rows(fitted, frame, roles if by_organ else [*roles, "trials"])
    if not rows.estimable.all():
        raise ValueError("the frame has a combination of covariates of which the fit says nothing")
    return (as_people(prepared, frame, rows.data) if by_organ else rows.data).replace(y=None)
