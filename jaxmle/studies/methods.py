"""The methods of a study, and what each is shown of a data set."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmle.fitting.penalty import Firth, Lasso
from jaxmle.fitting.result import Fit
from jaxmle.likelihood.predictors import Block
from jaxmle.mixed.terms import Mixed
from jaxmle.numerics.loop import Status, code, first_status
from jaxmle.solvers.method import Method
from jaxmle.spec.data import Data
from jaxmle.spec.family import Family, innermost
from jaxmle.spec.free_form import AnyModel
from jaxmle.tracing.modes import PyTree


@dataclass(frozen=True)
class Fitting:
    """A method that fits a model.

    Attributes:
        model: What to fit, by default the model that is drawn from.
        options: Those of `fit`.
        design: Columns of its own, which get each data set's responses.
        names: Its own names for the parameters.
        hypothesis: With its own design, its own form of the hypothesis, or None if it has none.
    """

    model: AnyModel | None = None
    options: dict[str, Any] = field(default_factory=dict)
    design: Data | None = None
    names: tuple[str, ...] | None = None
    hypothesis: Any = None


@dataclass(frozen=True)
class Estimator:
    """A method that is a user's JAX function of the data. Its result is made a `Fit`."""

    name: str
    function: Callable[[Data], PyTree]

    def __call__(self, data: Data) -> Fit:
        found = self.function(data)
        if isinstance(found, Fit):
            return found
        if not (isinstance(found, Mapping) and found):
            raise TypeError(
                f"the method {self.name!r} must return a Fit, or a dict from a name to an estimate "
                f"or to (estimate, stderr), not {type(found).__name__}"
            )
        params, stderr, names, is_finite = {}, {}, [], jnp.array(True)
        for name in sorted(found):  # the order in which JAX flattens a dict
            given = found[name] if isinstance(found[name], tuple | list) else (found[name],)
            values = [jnp.asarray(value, float) for value in given]
            if len(values) not in (1, 2) or values[0].shape != values[-1].shape:
                raise ValueError(
                    f"the method {self.name!r} must give {name!r} an estimate, or a pair "
                    "(estimate, stderr) of one shape"
                )
            params[name] = values[0]
            stderr[name] = values[1] if len(values) == 2 else jnp.full_like(values[0], jnp.nan)
            names += Block(str(name), values[0].shape).entries()
            is_finite &= jnp.all(jnp.isfinite(values[0]) & ~jnp.isnan(values[-1]))
        variances = jnp.concatenate([own.ravel() for own in stderr.values()]) ** 2
        cov = jnp.where(np.eye(len(names), dtype=bool), variances[None], jnp.nan)
        status = first_status((~is_finite, Status.NOT_FINITE), default=code(Status.CONVERGED))
        return Fit(
            params, stderr, cov, jnp.nan * cov[0, 0], code(0), status, code(len(names)),
            names=tuple(names),
        )  # fmt: skip


Methods = dict[str, Fitting | Estimator]
GivenMethod = Method | AnyModel | Mapping[str, object] | Callable[[Data], PyTree] | None
GivenMethods = GivenMethod | Sequence[GivenMethod] | Mapping[str, GivenMethod]


def is_function(value: object) -> bool:
    """Whether this is a plain function, and not a model, a method or a class."""
    return callable(value) and not isinstance(value, AnyModel | Method | type)


def read_methods(methods: GivenMethods) -> Methods:
    """The argument `methods`, by name."""
    if not isinstance(methods, Mapping):
        listed = list(methods) if isinstance(methods, list | tuple) else [methods]
        kinds = ["mle" if m is None else getattr(m, "__name__", type(m).__name__) for m in listed]
        methods = {
            kind if m is None or kinds.count(kind) == 1 else repr(m): m
            for kind, m in zip(kinds, listed, strict=True)
        }
    if not methods:
        raise ValueError("methods is empty; leave it out for the default")
    return {name: _read_method(name, method) for name, method in methods.items()}


def _read_method(name: str, method: Any) -> Fitting | Estimator:
    if isinstance(method, Fitting):
        return method
    if isinstance(method, AnyModel):
        return Fitting(method)
    if isinstance(method, Mapping):
        options = dict(method)
        return Fitting(options.pop("model", None), options)
    if is_function(method):
        return Estimator(name, method)
    return Fitting(None, {"penalty" if isinstance(method, Firth | Lasso) else "method": method})


@dataclass(frozen=True)
class Selection:
    """What one model is shown of data that were made for another.

    It ignores the random terms, the named columns and the further designs that it has no use for.
    It may not ignore trials, censoring or an offset, since the response means nothing without them.

    Attributes:
        designs: For a dict of designs, each key that is kept, after the one that it had.
    """

    dropped: tuple[str, ...] = ()
    designs: tuple[tuple[str, str], ...] | None = None

    @classmethod
    def of(cls, spec: AnyModel, data: Data, first: str | None = None) -> "Selection":
        """`first` is the name of the first parameter of the model that the data were made for."""
        family = innermost(spec)
        read = family.columns() if isinstance(family, Family) else {}
        dropped = [name for name in data.named or () if name not in read]
        if not isinstance(spec, Mixed):
            dropped += ["group", "Z"] if family is spec else ["Z"]
        chosen = cls(tuple(dropped))
        if not (isinstance(family, Family) and isinstance(data.X, dict) and first):
            return chosen
        own, *others = family.parameters
        keys = [(key, own if key == first else key) for key in data.X if key in (first, *others)]
        return dataclasses.replace(chosen, designs=tuple(keys))

    def __call__(self, data: Data) -> Data:
        if self.designs is not None:
            data = data.replace(X={new: data.X[old] for old, new in self.designs} or None)
        return data.replace(**dict.fromkeys(data.columns().keys() & self.dropped))


def with_responses(design: Data, data: Data) -> Data:
    """A method's own columns, with the responses of a data set."""
    return jax.tree.map(jnp.asarray, design).replace(y=data.y, event=data.event)
