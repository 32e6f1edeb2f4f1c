"""A normal random intercept around any family."""

import operator
from dataclasses import dataclass

from jaxmle.spec.domains import Between, Domain
from jaxmle.spec.family import Family, WithRandomTerms, require_inner

DEFAULT_NODES = 25
MOST_NODES = 200


@dataclass(frozen=True)
class RandomIntercept(WithRandomTerms):
    """The rows of a group share a normal term u, with mean 0, in the family's first predictor.

        P(a group's y) = the integral over u of  normal(u; 0, sd) * product(f(y | x'b + u))

    The groups are `Data(group=)`, or `(1 | column)` in a formula. The parameters are the family's
    and then `sd`, which may be 0 as a `BOUNDARY`. The integral is taken by adaptive Gauss-Hermite
    quadrature (Liu and Pierce 1994), and one node is Laplace's approximation. By default there are
    25 `nodes`, and a direct call doubles them until the result no longer moves.

    >>> import jaxmle as jm
    >>> data = jm.Data([1, 3, 6, 8, 11, 13], group=list("aabbcc"))
    >>> jm.fit(RandomIntercept(jm.Normal()), data).params.round(4)
    array([7.    , 1.4142, 3.9581])
    """

    family: Family
    nodes: int | None = None

    def __post_init__(self) -> None:
        require_inner(self, self.family, {"sd": Between(0)})
        if self.nodes is not None:
            vars(self)["nodes"] = operator.index(self.nodes)
            if not 1 <= self.nodes <= MOST_NODES:
                raise ValueError(f"nodes must be from 1 to {MOST_NODES}, not {self.nodes}")

    @property
    def parameters(self) -> dict[str, Domain]:
        return {**self.family.parameters, "sd": Between(0)}
