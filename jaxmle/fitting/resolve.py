"""Bring a user's model and data together: one dtype, full columns, and a `Model`."""

import dataclasses
import functools
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxmle.likelihood.checks import NOT_NORMAL
from jaxmle.likelihood.distribution import Distribution, read_family
from jaxmle.likelihood.equations import EstimatingEquations, WholeEquations
from jaxmle.likelihood.least_squares import SumOfSquares
from jaxmle.likelihood.loglikelihood import LogLikelihood
from jaxmle.likelihood.model import Model, RandomTerm
from jaxmle.likelihood.predictors import Block, LinearPredictors, Predictors, PytreeParameters
from jaxmle.likelihood.whole_columns import WholeColumns
from jaxmle.mixed.laplace import Laplace
from jaxmle.mixed.quadrature import Quadrature
from jaxmle.mixed.random_intercept import RandomIntercept
from jaxmle.mixed.restricted import Restricted
from jaxmle.mixed.terms import Mixed, as_mixed, is_lone_intercept, read_terms, require_terms
from jaxmle.spec.data import LABELS, Data, DataError, require_shape, row_count
from jaxmle.spec.domains import Domain, Increasing
from jaxmle.spec.family import Family, as_support, innermost, is_absorbed, unknown_argument
from jaxmle.spec.free_form import (
    AnyModel,
    Equations,
    Likelihood,
    Nonlinear,
    RowFunctionFamily,
    UnitVarianceFamily,
)
from jaxmle.spec.members import FAMILY_COLUMNS, setting
from jaxmle.tracing.modes import Numbers, PyTree, array_module, is_direct

_ALWAYS = ("y", "X", "weights", "cluster", "copies")


def require_model(spec: object) -> None:
    """Raise unless this is a model."""
    if not isinstance(spec, AnyModel):
        hint = f"; write {spec.__name__}()" if isinstance(spec, type) else ""
        raise TypeError(f"model must be a jaxmle model, not {spec!r}{hint}")


def resolve(spec: AnyModel, data: Data, params: PyTree = None) -> tuple[Model, Data]:
    """The model for these data, and the data in the shapes and the dtype that it reads.

    `params` gives a free-form model the shapes of its parameters. Under a transformation the dtype
    is the widest among the data and the params.
    """
    require_model(spec)
    full = full_columns(data, params, not isinstance(spec, Family))
    if not isinstance(spec, Family):
        return _free_form_model(spec, full, params), full
    model = _family_model(spec, full, data)
    return model, _arranged(model.predictors, full)


def conformed(model: Model, data: Data, params: PyTree | None) -> Data:
    """Other data of the kind that the model was resolved for, as it reads them."""
    data = full_columns(data, params, not model.predictors.blocks)
    return _arranged(model.predictors, data) if model.predictors.blocks else data


def full_columns(data: Data, params: PyTree, is_free_form: bool) -> Data:
    if not isinstance(data, Data):
        raise TypeError(f"data must be a jaxmle.Data, not {type(data).__name__}")
    if data.y is None or np.ndim(data.y) == 0 or len(data.y) == 0:
        raise DataError("y must have at least one row; y=None is a design to simulate from")
    dtype, count = np.dtype(float), len(data.y)
    if not is_direct():
        dtype = _traced_dtype(data.replace(cluster=None, group=None), params)
    keeps_integers = is_free_form and not jax.tree_util.all_leaves([data.X])

    def column(name: str, values: ArrayLike) -> Numbers:
        is_whole = keeps_integers and name == "X" and jnp.result_type(values).kind in "biu"
        keeps_type = is_whole or (name in LABELS and not is_direct())
        return _column(name, values, count, None if keeps_type else dtype)

    columns = data.columns().items()
    return data.replace(**{n: jax.tree.map(functools.partial(column, n), v) for n, v in columns})


def _traced_dtype(*trees: PyTree) -> np.dtype:
    typed = [leaf for leaf in jax.tree.leaves(trees) if hasattr(leaf, "dtype")]
    strong = [leaf.dtype for leaf in typed if not getattr(leaf, "weak_type", False)]
    floats = [dtype for dtype in strong if jnp.issubdtype(dtype, jnp.floating)]
    wide = not floats or any(dtype == np.float64 for dtype in floats)
    return jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32)


def _column(name: str, values: ArrayLike, count: int, dtype: np.dtype | None) -> Numbers:
    if is_direct() and not (isinstance(values, jax.Array) and len(values.devices()) > 1):
        values = np.asarray(values, dtype)
    else:
        values = jnp.asarray(values, dtype)
    if values.ndim == 0 and name not in ("X", "Z", *LABELS):
        return array_module(values).broadcast_to(values, (count,))
    if values.ndim == 0 or len(values) != count:
        raise DataError(f"y has {count} rows, but {name} has shape {values.shape}")
    if values.ndim > 1 and name in (*FAMILY_COLUMNS, *LABELS, "weights"):
        raise DataError(f"{name} must have one value a row, but has shape {values.shape}")
    return values


def _require_used(name: str, data: Data, used: list[str]) -> None:
    for column in data.columns():
        if column == "event" and "offset" in used and column not in used:
            raise DataError(
                f"{name} does not use event; leave it out, or write the member `log_survival`"
            )
        if column not in (*_ALWAYS, *used):
            raise DataError(f"{name} does not use {column}; leave it out")


def _free_form_model(spec: Likelihood | Nonlinear, data: Data, params: PyTree) -> Model:
    combination: type[LogLikelihood]
    if isinstance(spec, Nonlinear):
        _require_used(type(spec).__name__, data, ["precision"])
        require_shape("y", data.y, ())
        family = read_family(UnitVarianceFamily(spec), Nonlinear)
        family, combination = dataclasses.replace(family, sigma=spec.sigma), SumOfSquares
    else:
        _require_used(type(spec).__name__, data, [])
        family = read_family(RowFunctionFamily(spec), Likelihood)
        combination = WholeColumns if spec.whole else LogLikelihood
        if isinstance(spec, Equations):
            combination = WholeEquations if spec.whole else EstimatingEquations
    return Model(family, PytreeParameters.of(params, spec._bounds), combination, (), spec)


def _family_model(spec: Family, data: Data, given: Data) -> Model:
    inner = innermost(spec)
    family, is_mixed = read_family(inner), inner is not spec
    if data.group is not None and not is_mixed:
        raise DataError("Mixed or RandomIntercept and group go together: give both, or neither")
    _require_columns(family, data, ["group", "Z"] if is_mixed else [])
    if family.outcome.has_ends:
        require_shape("y", data.y, (2,))
    family = dataclasses.replace(
        family, is_table=_is_table(family, data.y), has_event=data.event is not None
    )
    domains, absorbs = inner.parameters, is_absorbed(inner)
    if is_mixed and isinstance(data.X, dict) and "sd" in data.X:
        raise DataError("the sd of a random intercept cannot have a design")
    first, designs = family.parameters[0], _designs(list(domains), data)
    mixed, terms, variances = None, cast(tuple[RandomTerm, ...], ()), list[Block]()
    if isinstance(spec, Mixed | RandomIntercept):
        require_terms(spec, data)
        terms, variances = read_terms(mixed := as_mixed(spec), data, given)
    latent = mixed.latent if mixed else ()
    with_intercept = {name for term in terms for name in term.targets} - {first}
    if setting(inner, "intercept") or (is_mixed and not absorbs):
        with_intercept.add(first)
    designs |= dict.fromkeys(with_intercept - {*designs, *latent}, np.ones((1, 1)))
    if data.offset is not None and first not in designs:
        raise DataError("an offset needs X, if only a column of ones")
    for name in latent:
        if name in designs or domains[name].size is not None:
            raise DataError(f"{name} is latent, so it must be one number with no design")
    blockless = {*latent, *[first] * (absorbs and first not in designs)}
    blocks = [
        _block(n, domain, designs.get(n)) for n, domain in domains.items() if n not in blockless
    ]
    predictors = LinearPredictors.of(first, blocks + variances, latent)
    model = Model(family, predictors, LogLikelihood, terms, spec)
    if mixed is None:
        return model
    return dataclasses.replace(model, combination=_integral(mixed, model, data))


def _integral(spec: Mixed, model: Model, data: Data) -> type[LogLikelihood]:
    """How the model's random terms are integrated out."""
    family, predictors = model.family, model.predictors
    for term in model.random:
        place = predictors.place_of(term.targets[0])
        if term.is_smooth and (place is None or predictors.blocks[place].shape):
            raise ValueError(f"{term.name} needs a parameter that is one number, with a design")
    if not spec.reml:
        return Quadrature if is_lone_intercept(spec, data) else Laplace
    is_observed = family.outcome.is_number and not family.has_event
    if not is_observed or family.discrete or predictors.blocks[0].shape or predictors.cut_points():
        raise ValueError(f"{NOT_NORMAL}, with no censoring")
    if predictors.has_latent or not model.shifts_first_only:
        raise ValueError(
            "reml needs every random term on the first parameter, and a coefficient there"
        )
    return Restricted


def _require_columns(family: Distribution, data: Data, others: list[str]) -> None:
    name, present = family.kind.__name__, data.columns()
    for column, is_needed in family.columns:
        if is_needed and column not in present:
            if column in FAMILY_COLUMNS:
                raise DataError(f"{name}.log_prob takes {column}, which the data lack")
            raise DataError(unknown_argument(family.source, column))
    # A censored 0 or 1 is far likelier to be a survival model that was left at the default.
    is_binary = family.outcome.has_trials and data.trials is None and not family.splits_key
    censoring = ["event"] if family.offers("log_survival") and not is_binary else []
    _require_used(name, data, [*dict(family.columns), "offset", *censoring, *others])


def _is_table(family: Distribution, y: Numbers) -> bool:
    """Whether each row of y counts subjects in the categories of the support."""
    if family.support is None:
        return False
    shape = np.shape(family.support[0]) if isinstance(family.support[0], tuple) else ()
    if shape or family.outcome.has_trials:
        require_shape("y", y, shape)
        return False
    if y.shape[1:] not in ((), (len(family.support),)):
        raise DataError(
            f"y must hold one value a row or have {len(family.support)} columns of counts, "
            f"but has shape {y.shape}"
        )
    return bool(y.ndim > 1)


def _designs(names: list[str], data: Data) -> dict[str, Numbers]:
    """Each design that the data give, by its parameter's name, as a matrix or a stack of them."""
    if not (data.X is None or isinstance(data.X, dict) or jax.tree_util.all_leaves([data.X])):
        raise DataError(f"X must be an array, or a dict of arrays with keys among {names}")
    given = data.X if isinstance(data.X, dict) else {names[0]: data.X}
    designs = {name: X for name, X in given.items() if X is not None}
    for name, X in designs.items():
        if name not in names:
            raise DataError(f"X has a design for {name!r}, but the parameters are {names}")
        if X.ndim > 3 or 0 in X.shape:
            raise DataError(f"X must have a column a covariate, but has shape {X.shape}")
    return {name: X[:, None] if X.ndim == 1 else X for name, X in designs.items()}


def _block(name: str, domain: Domain, X: Numbers | None) -> Block:
    shape = () if domain.size is None else (domain.size,)
    if X is None:
        return Block(name, shape, domain=domain)
    if isinstance(domain, Increasing):
        raise DataError(f"{name} is a constant vector, and cannot have a design")
    if X.ndim == 2:
        return Block(name, shape, X.shape[1], domain=domain)
    if shape not in ((), X.shape[1:2]):
        raise DataError(f"{name} has {domain.size} entries, but its X has shape {X.shape}")
    return Block(name, X.shape[1:2], X.shape[2], True, domain)


def _arranged(predictors: Predictors, data: Data) -> Data:
    """The data with every design that the predictors read, and an offset shaped like the first."""
    assert isinstance(predictors, LinearPredictors)
    first, offset = predictors.first, data.offset
    designs = _designs([first, *(block.name for block in predictors.blocks)], data)
    for name in (block.name for block in predictors.designs if block.name not in designs):
        designs[name] = array_module(data).ones((len(data.y), 1), data.y.dtype)
    if predictors.domain is not None:
        block = predictors.blocks[0]
        if block.shared and offset is not None and offset.ndim == 1:
            offset = offset[:, None].repeat(block.shape[0], axis=1)
        require_shape("offset", offset, block.shape)
    return data.replace(X=designs.get(first) if set(designs) <= {first} else designs, offset=offset)


def with_stand_in(support: object, design: Data, count: int | None = None) -> Data:
    """A design that has no y, with one of the right shape if the model has a support."""
    value = 1.0 if support is None else as_support(support)[0]
    return design.replace(y=np.broadcast_to(value, (count or row_count(design), *np.shape(value))))
