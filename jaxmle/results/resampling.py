"""Studies of a regression, in the names of its parameters."""

import dataclasses
from collections import OrderedDict
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

import jax
import numpy as np
import numpy.typing as npt
from jax import Array

from jaxmle.fitting.covariances.choice import covariance_named
from jaxmle.fitting.hypotheses import is_text
from jaxmle.formula.columns import as_floats, as_frame, column_names, require_columns, take_columns
from jaxmle.formula.prepare import as_people, read_role, with_smooths
from jaxmle.formula.random_terms import labels_in
from jaxmle.mixed.covariances import marks_smooths
from jaxmle.mixed.terms import Mixed
from jaxmle.results.diagnostics import informative_goodness, overdispersion
from jaxmle.results.fitted import Fitted
from jaxmle.results.naming import Naming
from jaxmle.results.rows import new_rows
from jaxmle.results.smooths import curve_of
from jaxmle.spec.data import LABELS, Data, row_count, term_columns
from jaxmle.studies.analysis import require_direct
from jaxmle.studies.batches import Running
from jaxmle.studies.bootstrap import NO_SAMPLING_DESIGN, default_kind
from jaxmle.studies.methods import Estimator, Fitting, GivenMethods, read_methods
from jaxmle.studies.sampling import expanded, model_source
from jaxmle.studies.simulate import run_study
from jaxmle.studies.study import Study
from jaxmle.tracing.modes import precision

if TYPE_CHECKING:
    import pandas as pd


def repeatable_options(fitted: Fitted) -> dict[str, Any]:
    """The options of `fit` that make this estimator."""
    return {name: value for name, value in fitted.options.items() if value is not None}


def unmodelled_clusters(fitted: Fitted) -> str | None:
    """The words for clusters whose correlation the fitted model cannot draw."""
    data = fitted.data
    if data.cluster is None:
        return None
    units = np.arange(len(data.y)) if data.group is None else term_columns(data)[0][1]
    if len(np.unique(data.cluster)) == len(np.unique(units)):
        return None
    name = fitted.prepared.roles["cluster"]
    return (
        f"the draws ignore the clusters of {name}, since cluster-robust errors do not say how rows "
        f"are correlated, so the power may be overstated; to draw them, fit (1 | {name}), or "
        "Donner() or Palmgren() with subject=."
    )


def unmodelled_dispersion(fitted: Fitted) -> str | None:
    """The words for extra variation that the fit's errors allow for, and its model cannot draw."""
    if fitted.covariance.trusts_variance or not fitted.covariance.has_likelihood:
        return None
    if (ratio := overdispersion(fitted.model, informative_goodness(fitted))) is None:
        return None
    model = "BetaBinomial()" if fitted.model.categories else "NegativeBinomial()"
    return (
        f"the draws have the model's variance, but the data have {ratio:.3g} times that, so the "
        f"estimates vary too little and any power is overstated; fit {model} or a random "
        'intercept, or bootstrap the cases of a fit with cov="quasi".'
    )


def resamples_whole_rows(fitted: Fitted, options: Mapping[str, Any]) -> bool:
    """Whether a bootstrap with these options keeps whatever variation lies between the rows."""
    data, covariance = fitted.data, covariance_named(options.get("cov"), fitted.model)
    splits_rows = fitted.model.categories and default_kind(data, covariance) == "parametric"
    return (options.get("kind") or default_kind(data, covariance)) == "cases" and not splits_rows


def named_study(
    fitted: Fitted,
    key: Array | int,
    replications: int,
    truth: Mapping[str, float] | None,
    frame: "pd.DataFrame | None",
    censor: str | None,
    hypothesis: Any,
    methods: GivenMethods,
    estimands: Mapping[str, npt.ArrayLike] | None,
    running: Running,
) -> Study:
    """Draw from the fitted model, and fit each data set. A method may be another `Fitted`."""
    require_direct("simulate")
    smoothed, fitted = fitted, curve_of(fitted)
    model, flat, names = fitted.model, fitted.flat.copy(), fitted.naming.kept_names
    if not fitted.fit.converged:
        raise ValueError("simulate needs a fit that converged")
    if not fitted.covariance.has_likelihood and fitted.data.weights is not None:
        raise ValueError(f"{NO_SAMPLING_DESIGN}; write a generator for jaxmle.simulate")
    for name, value in (truth or {}).items():
        flat[_place(fitted.naming, name)] = value
    own, design = repeatable_options(smoothed), _design(fitted, frame, censor)
    if methods is None:
        estimator = "lasso" if fitted.fit._lasso else type(fitted.plan.method).__name__
        methods = {"mle" if fitted.is_maximum else estimator: own}

    def as_method(method: object) -> Any:
        if not isinstance(method, Fitted):
            return method
        return _rival(method, fitted, design, _design(method, frame, censor), hypothesis)

    if isinstance(methods, Mapping):
        methods = {name: as_method(method) for name, method in methods.items()}
    named = read_methods(methods)
    if smoothed is not fitted:  # the curve is drawn from, but its smoothness is found afresh
        usual = as_method(smoothed)
        named = {name: _with_smooths(name, method, usual) for name, method in named.items()}
    written = hypothesis
    if is_text(hypothesis):
        try:
            hypothesis = fitted.naming.hypothesis(hypothesis)
        except ValueError:
            has_function = any(isinstance(method, Estimator) for method in named.values())
            are_rivals = all(
                getattr(method, "design", None) is not None for method in named.values()
            )
            if not (has_function or are_rivals):
                raise
    testing: dict[str, Any] = {name: own[name] for name in ("penalty", "cov") if name in own}
    with precision():
        params = model.predictors.unflatten(flat)
        source, arrays = model_source(model.spec, params, design)
        study = run_study(
            key, params, source, arrays, named, replications, running, hypothesis, estimands,
            names, testing, written,
        )  # fmt: skip
    return with_domains(study, smoothed)


def _with_smooths(name: str, method: Fitting | Estimator, usual: Fitting) -> Fitting | Estimator:
    if isinstance(method, Estimator) or method.design is not None:
        return method
    if method.model is not None:
        raise ValueError(f"beside a smooth, give the method {name!r} as a result of regress")
    return dataclasses.replace(usual, options=usual.options | method.options)


def with_domains(study: Study, fitted: Fitted) -> Study:
    """The study, whose intervals are then those that the regression's table gives."""
    pairs = zip(fitted.naming.kept_names, fitted.model.predictors.domains(), strict=True)
    return dataclasses.replace(study, domains=dict(pairs))


def _rival(other: Fitted, fitted: Fitted, drawn: Data, design: Data, hypothesis: Any) -> Fitting:
    """Another regression as a method: its formula, model and options, on the same rows."""
    ours, theirs = fitted.prepared, other.prepared
    is_same = ours.response == theirs.response and row_count(design) == row_count(drawn)
    if not is_same or (drawn is fitted.data and not ours.index.equals(theirs.index)):
        raise ValueError(
            f"{theirs.formula.text!r} cannot be a method here, since it is not fitted to the same "
            f"rows and response as {ours.formula.text!r}"
        )
    if hypothesis is not None and not is_text(hypothesis):
        raise ValueError("with another result as a method, write the hypothesis by name")
    try:
        hypothesis = None if hypothesis is None else other.naming.hypothesis(hypothesis)
    except ValueError:  # it lacks the term, so the test does not apply
        hypothesis = None
    design = design.replace(y=None, event=None, weights=drawn.weights)
    if design.weights is not None:
        design = expanded(design, row_count(design))
    options, names = repeatable_options(other), other.naming.kept_names
    return Fitting(other.model.spec, options, design, names, hypothesis)


def _place(naming: Naming, name: str) -> int:
    """Where a parameter lies. A term with one coefficient may stand for it."""
    if name in naming.terms and len(naming.terms[name].places) == 1:
        name = naming.names[naming.terms[name].places[0]]
    if name not in naming.kept_names:
        raise ValueError(f"truth names {name!r}, but the parameters are {list(naming.kept_names)}")
    return naming.kept_names.index(name)


def _design(fitted: Fitted, frame: "pd.DataFrame | None", censor: str | None) -> Data:
    if censor is not None and (frame is None or not fitted.model.family.offers("log_survival")):
        raise ValueError("censor names a column of frame=, for a family that can be censored")
    if frame is None:
        return fitted.data
    prepared, roles = fitted.prepared, ["weights", "precision", *LABELS, *(fitted.data.named or ())]
    is_table = fitted.data.y.ndim > 1 and not fitted.model.family.outcome.has_each_organ
    if is_table:
        raise ValueError("a new frame cannot give a table's totals")
    if fitted.data.event is not None and censor is None:
        raise ValueError(
            "a new frame needs its censoring: name the column of each row's last time as censor="
        )
    by_organ = "subject" in prepared.roles
    roles = [role for role in roles if role != "group" or not isinstance(fitted.data.group, dict)]
    rows = new_rows(fitted, frame, roles if by_organ else [*roles, "trials"])
    if not rows.estimable.all():
        raise ValueError("the frame has a combination of covariates of which the fit says nothing")
    design = rows.data if prepared.random else rows.data.replace(Z=None)
    if prepared.random is not None:
        require_columns(prepared.formula.grouping_columns, column_names(frame := as_frame(frame)))
        table = take_columns(frame, prepared.formula.grouping_columns)
        group = OrderedDict(
            (key, read_role("group", labels_in(table, groups.names)))
            for key, groups in prepared.random.groups.items()
        )
        is_missing = table.isna().any(axis=1).to_numpy()
        design = design.replace(
            group=jax.tree.map(lambda own: np.where(is_missing, np.nan, own), group)
        )
    if marks_smooths(fitted.model).any():
        whole = prepared.design.with_curves().for_new_rows(frame)
        design = with_smooths(cast(Mixed, prepared.model), prepared.design, design, whole)
    design = as_people(prepared, frame, design) if by_organ else design
    if censor is None:
        return design.replace(y=None)
    require_columns([censor], column_names(frame := as_frame(frame)), ", which censor names")
    last = np.minimum(as_floats(take_columns(frame, [censor])[censor]), np.finfo(float).max)
    return design.replace(y=last, event=np.zeros(len(last)))
