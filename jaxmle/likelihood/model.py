"""A model once it has met its data: a family, its predictors, and how its rows combine."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.likelihood.distribution import Distribution
from jaxmle.likelihood.predictors import Predictors, RowFunction
from jaxmle.spec.data import Data, DataError
from jaxmle.spec.family import one_number
from jaxmle.spec.members import MEMBERS
from jaxmle.tracing.modes import PyTree
from jaxmle.tracing.statics import HOST_ONLY

MOST_OTHER_EFFECTS = 4000
MOST_CROSSED_CELLS = 50_000_000


@dataclass(frozen=True)
class RandomTerm:
    """Normal effects that the rows of a group share. Their parameters follow the family's.

    Attributes:
        groups: Room for this many groups.
        nodes: The number of quadrature nodes.
        is_adaptive: Whether the user left the number of nodes to us.
        size: How many effects a group has.
        factor: The number of its grouping. Terms may share one, and 0 has the most effects.
        name: How it is written, as in "(Intercept + x | g)".
        key: Its key in the data's `group` and `Z`.
        holds_largest: Whether the groups of factor 0 are known to be nested in its own.
        targets: For each effect, the family's parameter whose predictor it moves.
        is_smooth: Whether it is a smooth. Every row then has all its effects, which are `groups` in
            number and share one sd.
    """

    groups: int
    nodes: int
    is_adaptive: bool
    size: int = 1
    factor: int = 0
    name: str = ""
    key: Any = None
    holds_largest: bool = False
    targets: tuple[str, ...] = ()
    is_smooth: bool = False


class Combination:
    """A way to combine rows into a log-likelihood, as far as it is known before there are any."""

    has_independent_rows: ClassVar[bool] = True
    """Whether rows may be dropped, padded and reordered."""

    has_variance: ClassVar[bool] = False
    """Whether an error variance is estimated beside the parameters, which calls for t and F."""

    is_restricted: ClassVar[bool] = False
    """Whether the coefficients are integrated out too, as in REML."""

    has_likelihood: ClassVar[bool] = True
    """Whether there is one, and not only equations whose root is the estimate."""

    is_integral: ClassVar[bool] = False
    """Whether effects are integrated out. An expansion is then costly, and need not be concave."""

    @classmethod
    def unidentified(
        cls, model: "Model", data: Data, is_pinned: np.ndarray
    ) -> Iterator[tuple[str, str]]:
        """On the host, each part of the model that these data cannot identify, and why."""
        return iter(())


@dataclass(frozen=True)
class Model:
    """A record of independent choices. It has no subclasses.

    Its functions of a row take the row and then its `Arguments`, and take any random effect as 0.

    Attributes:
        family: The distribution of one row.
        predictors: How the parameters reach a row.
        combination: How the rows combine into one log-likelihood.
        random: The random terms, which the combination integrates out.
        spec: What the user gave.
    """

    family: Distribution
    predictors: Predictors
    combination: type[Combination]
    random: tuple[RandomTerm, ...] = ()
    spec: Any = field(default=None, compare=False, repr=False, metadata=HOST_ONLY)

    @property
    def name(self) -> str:
        """What messages call the model."""
        return (self.family.kind if self.spec is None else type(self.spec)).__name__

    @property
    def categories(self) -> int:
        """The size of the finite support in which a family's rows are counted, or else 0."""
        is_counted = self.predictors.blocks and not self.family.has_event
        return len(self.family.support or ()) if is_counted else 0

    @property
    def is_canonical(self) -> bool:
        """Whether observed and expected information are equal."""
        has_constants = len(self.predictors.designs) < len(self.predictors.blocks)
        is_other = has_constants or self.family.has_event or self.is_restricted
        return self.family.canonical and not is_other

    @property
    def is_restricted(self) -> bool:
        """Whether the likelihood is REML's."""
        return self.combination.is_restricted

    @property
    def is_integral(self) -> bool:
        """Whether the likelihood integrates over anything, so that a row has no term of its own."""
        return self.combination.is_integral

    @property
    def has_likelihood(self) -> bool:
        """Whether there is one, and not only estimating equations."""
        return self.combination.has_likelihood

    def require_likelihood(self, purpose: str) -> None:
        """Raise unless there is one."""
        if not self.has_likelihood:
            raise ValueError(
                f"{purpose} needs a likelihood, which estimating equations do not have; they have "
                "the sandwich, Wald's tests and the bootstrap by cases"
            )

    @property
    def has_complete_rows(self) -> bool:
        """Whether each row has its own term, and no row is censored."""
        return not (self.is_integral or self.family.has_event)

    @property
    def shifted(self) -> tuple[str, ...]:
        """The parameters whose predictors have random effects; by default the first."""
        names, targets = self.family.parameters, {n for term in self.random for n in term.targets}
        return tuple(name for name in names if name in targets) or names[:1]

    @property
    def shifts_first_only(self) -> bool:
        """Whether any random effects are all in the first parameter."""
        return self.shifted == self.family.parameters[:1]

    @property
    def has_several_factors(self) -> bool:
        """Whether the random terms have more than one grouping."""
        return any(term.factor for term in self.random)

    @property
    def has_separate_groups(self) -> bool:
        """Whether the log-likelihood is a sum over rows, or over the groups of one factor."""
        return not (self.is_restricted or self.has_several_factors)

    @property
    def has_expected(self) -> bool:
        """Whether the expected information is known. With censoring it depends on the censoring."""
        family = self.family
        if not self.has_complete_rows:
            return False
        is_known = family.support is not None or family.offers("information")
        return is_known or self.is_canonical or self.combination.has_variance

    def marks_dispersions(self) -> np.ndarray:
        """The flat parameters that leave the mean alone, and so cost no degree of freedom."""
        marks, predictors = np.zeros(self.predictors.size, bool), self.predictors
        for block, place in zip(predictors.blocks, predictors.places(), strict=True):
            marks[place] = block.name in self.family.dispersions and not self.random
        return marks

    def by_row(self, function: RowFunction, data: Data, *points: Array) -> PyTree:
        """`function(row, *arguments)` at flat parameters, with the rows on the last axis."""
        arguments = (self.predictors.arguments(point, data) for point in points)
        return self.predictors.over_rows(function, data, *arguments)

    def values(self, row: Data, *arguments: PyTree) -> dict[str, Any]:
        """What the family's members may name: the parameters, and the row's columns."""
        return self.family.columns_in(row) | self.predictors.values(row, *arguments)

    def member(self, name: str, row: Data, *arguments: PyTree) -> PyTree:
        """One of the family's members for one row, such as its "mean"."""
        leading = (row.y,) * MEMBERS.get(name, 0)
        return self.family.call(name, *leading, **self.values(row, *arguments))

    def log_prob(self, row: Data, *arguments: PyTree) -> Array:
        """The log-probability of one row."""

        def of(member: str, row: Data, arguments: tuple[PyTree, ...]) -> Array:
            value, name = self.member(member, row, *arguments), self.family.kind.__name__
            if row.y.ndim and jnp.shape(value) == row.y.shape != (1,):
                raise DataError(
                    f"y must have shape (rows,), but has {row.y.shape} in each row; or else "
                    f"{name}.{member} must return one number for them"
                )
            return one_number(value, f"{name}.{member}", row.y.dtype)

        if self.family.is_table:
            log_probs = self.member("log_probs", row, *arguments)
            if isinstance(log_probs, tuple):  # separate scalars vectorise best
                return sum(map(jnp.multiply, row.y[1:], log_probs[1:]), row.y[0] * log_probs[0])
            return jnp.sum(row.y * log_probs)
        if not self.family.is_censored:
            return of("log_prob", row, arguments)
        censored = row.event == 0
        return jax.lax.select(
            censored,
            of("log_survival", *_differentiable_if(censored, (row, arguments))),
            of("log_prob", *_differentiable_if(~censored, (row, arguments))),
        )


def _differentiable_if(is_used: Array, tree: PyTree) -> tuple[Data, tuple[Array, ...]]:
    """The same values. A branch that is not used then passes no NaN derivative back to them."""
    return jax.tree.map(lambda x: jnp.where(is_used, x, jax.lax.stop_gradient(x)), tree)


def nodes_of(model: Model) -> int:
    """How many times a row's function is evaluated for one value of the likelihood."""
    return model.random[0].nodes if model.random else 1


def with_any_groups(model: Model, data: Data) -> Model:
    """The model with room for any grouping of as many rows."""
    random = tuple(
        term
        if term.is_smooth
        else dataclasses.replace(term, groups=len(data.y), holds_largest=False)
        for term in model.random
    )
    require_few_effects(random, "; labels that are traced count a group a row, so close over them")
    return dataclasses.replace(model, random=random)


def require_few_effects(terms: tuple[RandomTerm, ...], hint: str = "") -> None:
    """Raise if the effects outside the largest factor are too many to hold as one dense matrix."""
    largest, others = (
        sum(term.groups * term.size for term in terms if bool(term.factor) == is_other)
        for is_other in (False, True)
    )
    if others > MOST_OTHER_EFFECTS or others * largest > MOST_CROSSED_CELLS:
        names = " and ".join(term.name for term in terms if term.factor)
        raise DataError(
            f"there are {others:,} effects in {names}, beside {largest:,} in the largest term, but "
            f"the limit is {MOST_OTHER_EFFECTS:,}, and {MOST_CROSSED_CELLS:,} for the product{hint}"
        )
