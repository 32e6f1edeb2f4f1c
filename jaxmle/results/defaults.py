"""What `regress` chooses where the user has not: the errors and the likelihood that R would use."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmle.fitting.covariances.choice import for_design, for_family
from jaxmle.fitting.penalty import Lasso
from jaxmle.fitting.plan import as_constraint
from jaxmle.formula.prepare import Prepared
from jaxmle.mixed.terms import Mixed
from jaxmle.results.fitted import resolved
from jaxmle.solvers.ascent import Maximiser
from jaxmle.spec.family import Family, innermost
from jaxmle.spec.free_form import AnyModel
from jaxmle.tracing.modes import precision


def with_defaults(
    prepared: Prepared, options: Mapping[str, Any], reml: bool | None
) -> tuple[Prepared, dict[str, Any]]:
    """The regression and the options of `fit`. A stored result keeps them as chosen."""
    options, penalty, method = dict(options), options.get("penalty"), options.get("method")
    if isinstance(penalty, Lasso):
        return prepared, options
    if not (reml and prepared.data.cluster is None):
        options["cov"] = for_design(options.get("cov"), prepared.data)
    is_plain = options.get("cov") is None and penalty is None and not reml
    if not (is_plain and isinstance(method, Maximiser | None) and _leaves_open(prepared.model)):
        return prepared, options

    model, data, _, given = resolved(prepared, options)
    held = np.zeros(model.predictors.size, bool)
    if given.get("constraint") is not None:
        with precision():
            held = as_constraint(given["constraint"], model.predictors, float).matrix.any(axis=0)
    kind = for_family(model, data)
    if kind is None or (kind.corrects_scale and reml is False):
        return prepared, options
    if not model.random:
        return prepared, options if held[-1] else options | {"cov": kind.name}
    if not kind.corrects_scale or held[: model.predictors.coefficients].any():
        return prepared, options
    return with_reml(prepared, True), options


def _leaves_open(model: AnyModel) -> bool:
    """Whether it is a family whose user has not chosen how any random terms are integrated."""
    return isinstance(model, Family) and getattr(model, "nodes", None) is None


def with_reml(prepared: Prepared, reml: bool) -> Prepared:
    """The same regression by REML, or by maximum likelihood."""
    model = family = innermost(prepared.model)
    if reml or prepared.data.group is not None:
        given = prepared.model
        mixed = given if isinstance(given, Mixed) else Mixed(family)
        model = dataclasses.replace(mixed, reml=reml)
    return dataclasses.replace(prepared, model=model)
