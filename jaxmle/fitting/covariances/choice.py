"""Choose a covariance: by its name, or as an analyst would."""

from jaxmle.fitting.covariances.base import Covariance, has_fractions
from jaxmle.fitting.covariances.dispersion import GeneralisedLinear, Linear, Quasi
from jaxmle.fitting.covariances.information import ErrorVariance, Information
from jaxmle.fitting.covariances.restricted import RestrictedErrors
from jaxmle.fitting.covariances.sandwich import FewClusters, SampledClusters, Sampling, Sandwich
from jaxmle.likelihood.checks import usable_rows
from jaxmle.likelihood.derivatives import Kind
from jaxmle.likelihood.model import Model
from jaxmle.likelihood.structure import passes
from jaxmle.spec.data import Data

KINDS: dict[str | None, type[Covariance]] = {
    kind.name: kind
    for kind in (Sandwich, FewClusters, Sampling, SampledClusters, Quasi, GeneralisedLinear, Linear)
}
COVARIANCES = ("expected", "observed", *map(str, KINDS))


def covariance_named(name: str | None, model: Model) -> Covariance:
    """What `fit` takes for `cov=`. By default it is the textbook's."""
    if name not in (None, *COVARIANCES):
        raise ValueError(f"cov must be one of {list(COVARIANCES)}, not {name!r}")
    name = name or (None if model.has_likelihood else Sandwich.name)
    if KINDS.get(name, Covariance).tests != Sandwich.tests:
        model.require_likelihood(f"cov={name!r}")
    if name in KINDS:
        return KINDS[name].of(model)
    kind = resolve_kind(model, name)
    if model.is_restricted:
        return RestrictedErrors()
    return (ErrorVariance if model.combination.has_variance else Information)(kind, name is None)


def for_design(name: str | None, data: Data) -> str | None:
    """What `regress` takes for `cov=`, as far as the weights and the clusters decide it."""
    if name is None and has_fractions(data.weights):
        name = Sampling.name
    if data.cluster is None:
        return name
    with_t = {None: FewClusters, Sandwich.name: FewClusters, Sampling.name: SampledClusters}
    return with_t[name].name if name in with_t else name


def for_family(model: Model, data: Data) -> type[GeneralisedLinear] | None:
    """R's `lm` or `glm`, if the family has a scale and one of those suits it."""
    usable = usable_rows(model, data)
    for kind in (Linear, GeneralisedLinear):
        if kind.may_suit(model) and usable.any() and passes(model, data, usable, *kind.row_tests):
            return kind
    return None


def resolve_kind(model: Model, kind: str | None) -> Kind:
    """The kind of information to use, once it is known that the model has it."""
    if kind not in (None, "expected", "observed"):
        raise ValueError(f'kind must be "expected" or "observed", not {kind!r}')
    has_expected = model.has_expected
    if kind == "expected" and not has_expected:
        raise ValueError(
            f'this {model.name} has no expected information; use "observed", '
            "or give it a finite support"
        )
    return "expected" if has_expected and kind != "observed" else "observed"
