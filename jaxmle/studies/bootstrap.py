"""The parametric bootstrap, and the bootstrap by cases (Efron 1979)."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxmle.fitting.covariances.base import Covariance
from jaxmle.fitting.covariances.choice import covariance_named
from jaxmle.fitting.direct import fit_directly
from jaxmle.fitting.failures.messages import warn
from jaxmle.fitting.hypotheses import Hypothesis
from jaxmle.fitting.padding import without_weightless
from jaxmle.fitting.penalty import Firth
from jaxmle.fitting.plan import make_plan
from jaxmle.fitting.resolve import resolve
from jaxmle.fitting.result import Fit, flatten
from jaxmle.likelihood.checks import require_valid
from jaxmle.likelihood.model import Model
from jaxmle.numerics.loop import Status
from jaxmle.solvers.method import Method
from jaxmle.spec.data import Data
from jaxmle.spec.free_form import AnyModel
from jaxmle.studies.analysis import require_direct
from jaxmle.studies.batches import Running
from jaxmle.studies.methods import Fitting, read_methods
from jaxmle.studies.resamples import case_source
from jaxmle.studies.sampling import Source, model_source
from jaxmle.studies.simulate import run_study
from jaxmle.studies.study import Study
from jaxmle.tracing.modes import precision

NO_SAMPLING_DESIGN = (
    "sampling weights do not say how the rows were sampled, so the model cannot draw such data"
)


def bootstrap(
    key: Array | int,
    model: AnyModel,
    data: Data,
    fit: Fit,
    *,
    replications: int,
    kind: str | None = None,
    method: Method | None = None,
    hypothesis: Hypothesis | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Study:
    """Refit resampled data. The result's `intervals()` and `stderr()` suit any method.

    "parametric" draws from the model at `fit.params`. "cases" draws with replacement: whole
    clusters or groups if the data have them, and otherwise individuals, also where a row
    counts many. With `cov="quasi"` or `"sampling"` it draws whole rows. The default is "cases"
    with those and with clusters, and otherwise "parametric". Give the `method` and any other
    `options` with which `fit` was made. A `hypothesis` is tested on every resample, as in
    `simulate`. A `method` that is a function of the `Data` gets the rows that were drawn.
    """
    require_direct("bootstrap")
    if fit._cov is not None:
        options.setdefault("cov", fit._cov)
    if kind not in (None, "parametric", "cases"):
        raise ValueError(f'kind must be "parametric" or "cases", not {kind!r}')
    if np.ndim(fit.status) or not fit.converged:
        raise ValueError("bootstrap needs one fit that converged")
    if fit._firth:
        options.setdefault("penalty", Firth())
    with precision():
        resolved, data = resolve(model, data, fit.params)
        require_valid(resolved, data)
        covariance = covariance_named(options.get("cov"), resolved)
        kind = kind or (default_kind(data, covariance) if resolved.has_likelihood else "cases")
        if kind == "parametric" and not covariance.has_likelihood:
            raise ValueError(f'{NO_SAMPLING_DESIGN}; use kind="cases"')
        if method is None:
            warn(_mismatch(resolved, data, fit, options))
        source: Source
        if kind == "parametric":
            source, arrays = model_source(model, fit.params, data)
        else:
            source, arrays = case_source(resolved, without_weightless(data), covariance.units)
        methods = read_methods(method)
        for name, own in methods.items():
            if isinstance(own, Fitting):
                methods[name] = dataclasses.replace(own, options=own.options | options)
        study = run_study(
            key,
            fit.params,
            source,
            arrays,
            methods,
            replications,
            Running(batch_size, mesh, progress),
            hypothesis,
            names=fit.names or None,
            test_options={k: v for k, v in options.items() if k in ("penalty", "cov")},
        )
    if kind == "cases" and np.count_nonzero(arrays[1]) <= max(fit.rank, 1) and _never_varies(study):
        warn("there are too few independent units, rows or clusters, to resample.")
        fits = {name: _unsupported(own) for name, own in study.fits.items()}
        return dataclasses.replace(study, fits=fits)
    return study


def default_kind(data: Data, covariance: Covariance) -> str:
    """By cases wherever the model is known not to describe all the variation."""
    is_described = data.cluster is None and covariance.units == "individuals"
    return "parametric" if is_described else "cases"


def _never_varies(study: Study) -> bool:
    """Whether every resample with an estimate gave the original one."""
    estimates = [flatten(fit.params, 1)[fit.converged] for fit in study.fits.values()]
    return np.allclose(np.concatenate(estimates), flatten(study.truth), 1e-7, 0)


def _unsupported(fit: Fit) -> Fit:
    params, stderr, cov = jax.tree.map(lambda v: v * np.nan, (fit.params, fit.stderr, fit.cov))
    status = np.full_like(fit.status, Status.SINGULAR)
    return dataclasses.replace(fit, params=params, stderr=stderr, cov=cov, status=status)


def _mismatch(model: Model, data: Data, fit: Fit, options: dict[str, Any]) -> str | None:
    """A `Fit` does not record how it was made, so check that the default method would make it."""
    start = {"start": fit.params} if model.predictors.needs_start else {}
    again = fit_directly(*make_plan(model.spec, data, **{**start, **options})).fit
    gap = np.abs(flatten(again.params) - flatten(fit.params))
    if not np.any(gap > 1e-2 * flatten(again.stderr) + 1e-9 * np.abs(flatten(fit.params))):
        return None
    return (
        "fit is not the estimate that these options give, so this bootstraps another estimator; "
        "pass the method, constraint or penalty that made it."
    )
