"""Random terms around any family, and their parameters."""

import itertools
import operator
from collections.abc import Mapping
from dataclasses import dataclass, field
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

MOST_PADDED_GROUPS = 64
"""Outside the largest factor, unused room costs its cube."""


@dataclass(frozen=True)
class Mixed(WithRandomTerms):
    """Each term adds z'b to the family's first predictor, where a group's b is normal(0, S).

        P(y) = the integral over every b of  product(normal(b; 0, S)) * product(f(y | x'beta + z'b))

    The terms are `Data(group=, Z=)`, or such as `(1 + x | g)` in a formula. The parameters are the
    family's, and then each term's sds and correlations. The integral is Laplace's approximation,
    which is exact for a normal family. A lone intercept is a `RandomIntercept`, with its `nodes`.
    `reml` integrates beta out too (Patterson and Thompson 1971), and needs a normal family.

    >>> import jaxmle as jm
    >>> data = jm.Data([1, 3, 6, 8, 11, 13], group=list("aabbcc"))
    >>> jm.fit(Mixed(jm.Normal(), reml=True), data).params.round(4)
    array([7.    , 1.4142, 4.899 ])
    """

    family: Family
    reml: bool = False
    nodes: int | None = field(default=None, kw_only=True)
    _labels: tuple[tuple[str, tuple[str, ...]], ...] = field(default=(), kw_only=True, repr=False)
    """From a formula, what each term's grouping and effects are called."""

    def __post_init__(self) -> None:
        require_inner(self, self.family, {"sd": Between(0)})
        if self.nodes is not None and not 1 <= operator.index(self.nodes) <= MOST_NODES:
            raise ValueError(f"nodes must be from 1 to {MOST_NODES}, not {self.nodes}")

    @property
    def parameters(self) -> dict[str, Domain]:
        return dict(self.family.parameters)


def is_lone_intercept(data: Data) -> bool:
    """Whether the only random term is one intercept."""
    return [Z is None for _, _, Z in term_columns(data)] == [True]


def read_terms(
    spec: Mixed | RandomIntercept, data: Data, given: Data
) -> tuple[tuple[RandomTerm, ...], list[Block]]:
    """The terms and their parameters. The labels are counted in the data as they were `given`."""
    _require_terms(spec, data)
    columns, labels = term_columns(data), [own for _, own, _ in term_columns(given)]
    firsts = [next(j for j, other in enumerate(labels) if _are_same(own, other)) for own in labels]
    is_traced = [isinstance(own, jax.core.Tracer) for own in labels]
    counts = [
        len(data.y) if t else len(np.unique(own)) for own, t in zip(labels, is_traced, strict=True)
    ]
    named = getattr(spec, "_labels", ()) or [
        (str(key), ("Intercept",) if Z is None else tuple(f"Z[{j}]" for j in range(Z.shape[1])))
        for key, _, Z in columns
    ]
    effects = dict.fromkeys(firsts, 0)
    for first, count, (_, names) in zip(firsts, counts, named, strict=True):
        effects[first] += count * len(names)
    order = sorted(effects, key=lambda first: -effects[first])

    is_lone, terms, blocks = is_lone_intercept(data), [], []
    by_quadrature = is_lone and not getattr(spec, "reml", False)
    if spec.nodes not in (None, 1) and not by_quadrature:
        raise ValueError("nodes is for a lone random intercept; other terms use Laplace's one node")
    nodes = (spec.nodes or DEFAULT_NODES) if by_quadrature else 1
    for i, (group, names) in enumerate(named):
        factor, room = order.index(firsts[i]), counts[i]
        if not is_traced[i] and (room <= MOST_PADDED_GROUPS or not factor):
            room = sizes.padded_size(room, sizes.GROUPS)
        # A lone intercept's program is the same whatever its grouping is called.
        name = "the random intercept" if is_lone else f"({' + '.join(names)} | {group})"
        terms.append(
            RandomTerm(
                room,
                nodes,
                by_quadrature and spec.nodes is None,
                len(names),
                factor,
                name,
                columns[i][0],
                holds_largest=bool(factor) and _is_nested(labels[order[0]], labels[i]),
            )
        )
        blocks += [Block(f"sd({own} | {group})", domain=Between(0)) for own in names]
        pairs = itertools.combinations(names, 2)
        blocks += [Block(f"cor({a}, {b} | {group})", domain=Between(-1, 1)) for a, b in pairs]
    hint = "; labels that are traced count a group a row, so close over them"
    require_few_effects(tuple(terms), hint if any(is_traced) else "")
    for name in [b.name for i, b in enumerate(blocks) if b in blocks[:i]][:1]:
        raise DataError(f"two random terms both have {name}, which the data cannot tell apart")
    return tuple(terms), [Block("sd", domain=Between(0))] if is_lone else blocks


def _are_same(first: object, second: object) -> bool:
    is_traced = any(isinstance(own, jax.core.Tracer) for own in (first, second))
    return first is second or (
        not is_traced and np.array_equal(np.asarray(first), np.asarray(second))
    )


def _is_nested(inner: Any, outer: Any) -> bool:
    """Whether each inner group is known to lie in one outer group."""
    if any(isinstance(own, jax.core.Tracer) for own in (inner, outer)):
        return False
    _, firsts, numbers = np.unique(np.asarray(inner), return_index=True, return_inverse=True)
    return np.array_equal(np.asarray(outer)[firsts][numbers], np.asarray(outer))


def _require_terms(spec: Mixed | RandomIntercept, data: Data) -> None:
    name = type(spec).__name__
    if data.group is None and (data.Z is not None or not getattr(spec, "reml", False)):
        raise DataError(f"{name} and group go together: give both, or neither")
    if data.Z is not None:
        is_dict = isinstance(data.group, Mapping)
        if is_dict != isinstance(data.Z, Mapping) or (is_dict and set(data.Z) - set(data.group)):
            raise DataError("group and Z must both be arrays, or dicts with the same keys")
    if isinstance(spec, RandomIntercept) and not is_lone_intercept(data):
        raise DataError("RandomIntercept takes one group and no Z; for more, use Mixed")
    for _, _, Z in term_columns(data):
        if Z is not None and (Z.ndim != 2 or not Z.shape[1]):
            raise DataError(f"Z must have a column an effect, but has shape {Z.shape}")
