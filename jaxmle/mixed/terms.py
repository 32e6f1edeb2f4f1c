"""Random terms around any family, and their parameters."""

import itertools
import operator
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from jaxmle.likelihood.model import RandomTerm, require_few_effects
from jaxmle.likelihood.predictors import Block
from jaxmle.mixed.random_intercept import DEFAULT_NODES, MOST_NODES, RandomIntercept
from jaxmle.numerics import sizes
from jaxmle.spec.data import Data, DataError, term_columns
from jaxmle.spec.domains import Between, Domain
from jaxmle.spec.family import Family, WithRandomTerms, require_inner
from jaxmle.tracing.modes import Numbers

MOST_PADDED_GROUPS = 64
"""Outside the largest factor, unused room costs its cube."""


@dataclass(frozen=True)
class Mixed(WithRandomTerms):
    """Each term adds z'b to a predictor of the family, where a group's b is normal(0, S).

        P(y) = the integral over every b of  product(normal(b; 0, S)) * product(f(y | x'beta + z'b))

    The terms are `Data(group=, Z=)`, or such as `(1 + x | g)` in a formula. The parameters are the
    family's, and then each term's sds and correlations. The integral is Laplace's approximation,
    which is exact for a normal family. A lone intercept is a `RandomIntercept`, with its `nodes`.
    `reml` integrates beta out too (Patterson and Thompson 1971), and needs a normal family.

    A formula sets the other fields. On arrays, give them yourself:

    Attributes:
        on: By a term's key, the parameter that it acts on, or one for each column of its Z. By
            default that is the first. The key of a lone term is "group".
        smooths: The keys of the terms that are smooths, which come last. Each column of such a Z
            has one effect, and they share one sd. Its labels are not read.
        latent: The parameters that have random effects and no coefficient.

    >>> import jaxmle as jm
    >>> data = jm.Data([1, 3, 6, 8, 11, 13], group=list("aabbcc"))
    >>> jm.fit(Mixed(jm.Normal(), reml=True), data).params.round(4)
    array([7.    , 1.4142, 4.899 ])
    """

    family: Family
    reml: bool = False
    nodes: int | None = field(default=None, kw_only=True)
    on: Any = field(default=(), kw_only=True)
    smooths: tuple[str, ...] = field(default=(), kw_only=True)
    latent: tuple[str, ...] = field(default=(), kw_only=True)
    _labels: tuple[tuple[str, tuple[str, ...]], ...] = field(default=(), kw_only=True, repr=False)
    """From a formula, what each term's grouping and effects are called."""

    def __post_init__(self) -> None:
        require_inner(self, self.family, {"sd": Between(0)})
        on = tuple((k, v if isinstance(v, str) else tuple(v)) for k, v in dict(self.on).items())
        vars(self).update(on=on, smooths=tuple(self.smooths), latent=tuple(self.latent))
        if self.nodes is not None and not 1 <= operator.index(self.nodes) <= MOST_NODES:
            raise ValueError(f"nodes must be from 1 to {MOST_NODES}, not {self.nodes}")

    @property
    def parameters(self) -> dict[str, Domain]:
        return dict(self.family.parameters)


def as_mixed(spec: Mixed | RandomIntercept) -> Mixed:
    """The same model, with every field that random terms can have."""
    return spec if isinstance(spec, Mixed) else Mixed(spec.family, nodes=spec.nodes)


def is_lone_intercept(spec: Mixed, data: Data) -> bool:
    """Whether the only random term is one intercept, in the default place."""
    return [Z is None for _, _, Z in term_columns(data)] == [True] and not spec.on


def _targets(spec: Mixed, key: str, size: int) -> tuple[str, ...]:
    names = list(spec.parameters)
    given = dict(spec.on).get(key, names[0])
    targets = (given,) * size if isinstance(given, str) else given
    if len(targets) != size or not set(targets) <= set(names):
        raise ValueError(
            f"on must give {key!r} one of {names}, or one for each of its {size} effects"
        )
    return targets


def read_terms(spec: Mixed, data: Data, given: Data) -> tuple[tuple[RandomTerm, ...], list[Block]]:
    """The terms and their parameters. The labels are counted in the data as they were `given`."""
    columns, first = term_columns(data), next(iter(spec.parameters))
    labels = [labels for key, labels, _ in term_columns(given) if key not in spec.smooths]
    firsts = [next(j for j, other in enumerate(labels) if _are_same(own, other)) for own in labels]
    is_traced = [isinstance(own, jax.core.Tracer) for own in labels]
    counts = [
        len(data.y) if t else len(np.unique(own)) for own, t in zip(labels, is_traced, strict=True)
    ]
    widths = [1 if Z is None or key in spec.smooths else Z.shape[1] for key, _, Z in columns]
    effects = dict.fromkeys(firsts, 0)
    for factor, count, width in zip(firsts, counts, widths, strict=False):
        effects[factor] += count * width
    order = sorted(effects, key=lambda factor: -effects[factor])
    is_lone, terms, blocks = is_lone_intercept(spec, data), [], []
    by_quadrature = is_lone and not spec.reml
    if spec.nodes not in (None, 1) and not by_quadrature:
        raise ValueError("nodes is for a lone random intercept; other terms use Laplace's one node")
    nodes = (spec.nodes or DEFAULT_NODES) if by_quadrature else 1
    for i, (key, _, Z) in enumerate(columns):
        targets = _targets(spec, key, widths[i])
        term = RandomTerm(
            0, nodes, by_quadrature and spec.nodes is None, widths[i], key=key, targets=targets
        )
        if key in spec.smooths:
            terms.append(
                replace(term, groups=Z.shape[1], factor=len(order) + 1, name=key, is_smooth=True)
            )
            blocks.append(Block(f"sd({key})", domain=Between(0)))
            continue
        stems = ["" if target == first else f"{target}:" for target in targets]
        plain = tuple(s + ("Intercept" if Z is None else f"Z[{j}]") for j, s in enumerate(stems))
        group, names = spec._labels[i] if spec._labels else (str(key), plain)
        factor, room = order.index(firsts[i]), counts[i]
        if not is_traced[i] and (room <= MOST_PADDED_GROUPS or not factor):
            room = sizes.padded_size(room, sizes.GROUPS)
        # A lone intercept's program is the same whatever its grouping is called.
        name = "the random intercept" if is_lone else f"({' + '.join(names)} | {group})"
        holds_largest = bool(factor) and _is_nested(labels[order[0]], labels[i])
        terms.append(
            replace(term, groups=room, factor=factor, name=name, holds_largest=holds_largest)
        )
        blocks += [Block(f"sd({effect} | {group})", domain=Between(0)) for effect in names]
        pairs = itertools.combinations(names, 2)
        blocks += [Block(f"cor({a}, {b} | {group})", domain=Between(-1, 1)) for a, b in pairs]
    hint = "; labels that are traced count a group a row, so close over them"
    require_few_effects(tuple(terms), hint if any(is_traced) else "")
    for name in [b.name for i, b in enumerate(blocks) if b in blocks[:i]][:1]:
        raise DataError(f"two random terms both have {name}, which the data cannot tell apart")
    for name in set(spec.latent) - {name for term in terms for name in term.targets}:
        raise ValueError(f"{name} has no coefficient, so it needs a random term")
    return tuple(terms), [Block("sd", domain=Between(0))] if is_lone else blocks


def _are_same(first: object, second: object) -> bool:
    is_traced = any(isinstance(own, jax.core.Tracer) for own in (first, second))
    return first is second or (
        not is_traced and np.array_equal(np.asarray(first), np.asarray(second))
    )


def _is_nested(inner: Numbers, outer: Numbers) -> bool:
    """Whether each inner group is known to lie in one outer group."""
    if any(isinstance(own, jax.core.Tracer) for own in (inner, outer)):
        return False
    _, firsts, numbers = np.unique(np.asarray(inner), return_index=True, return_inverse=True)
    return np.array_equal(np.asarray(outer)[firsts][numbers], np.asarray(outer))


def require_terms(given: Mixed | RandomIntercept, data: Data) -> None:
    """Raise unless the data have the groups and the designs that the model describes."""
    name, spec, columns = type(given).__name__, as_mixed(given), term_columns(data)
    if data.group is None and (data.Z is not None or not spec.reml):
        raise DataError(f"{name} and group go together: give both, or neither")
    if data.Z is not None:
        is_dict = isinstance(data.group, Mapping)
        if is_dict != isinstance(data.Z, Mapping) or (is_dict and set(data.Z) - set(data.group)):
            raise DataError("group and Z must both be arrays, or dicts with the same keys")
    keys, count = [key for key, _, _ in columns], len(spec.smooths)
    if not {*dict(spec.on), *spec.smooths} <= set(keys):
        raise DataError(f"on and smooths must name keys of group, which are {keys}")
    if any(key not in spec.smooths or Z is None for key, _, Z in columns[len(keys) - count :]):
        raise DataError("the smooths must be the last terms, and each needs its Z")
    if isinstance(given, RandomIntercept) and not is_lone_intercept(spec, data):
        raise DataError("RandomIntercept takes one group and no Z; for more, use Mixed")
    for _, _, Z in term_columns(data):
        if Z is not None and (Z.ndim != 2 or not Z.shape[1]):
            raise DataError(f"Z must have a column an effect, but has shape {Z.shape}")
