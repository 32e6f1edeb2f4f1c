"""The coordinates in which a method works: the designs orthonormal, the constraint solved."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.fitting.plan import Inputs, Plan
from jaxmle.fitting.precondition import Preconditioner, precondition
from jaxmle.likelihood.model import Model
from jaxmle.numerics.elimination import Affine, eliminate
from jaxmle.numerics.linalg import invert_upper, matmul


class Coordinates(NamedTuple):
    """The maps between the flat parameters and w, in which the designs are orthonormal.

    The last three are those of the designs' `Preconditioner`s, laid out like X.

    Attributes:
        dependent: The coefficients whose columns depend on earlier ones.
        hypothesis: The w that satisfy the constraint.
    """

    to_params: Array
    from_params: Array
    dependent: Array
    hypothesis: Affine | None = None
    shift: Any = None
    unshift: Any = None
    whitener: Any = None


def coordinates(plan: Plan, inputs: Inputs) -> Coordinates:
    """The coordinates for these inputs."""
    size = plan.layout.size
    identity, none = jnp.eye(size, dtype=inputs.data.y.dtype), jnp.zeros(size, bool)
    if plan.layout.designs:
        found = _whitened(plan.model, inputs)
    elif inputs.basis is not None:
        found = Coordinates(inputs.basis, invert_upper(inputs.basis), none)
    else:
        found = Coordinates(identity, identity, none)
    if inputs.constraint is None:
        return found
    bounds = plan.model.bounds()
    bounded = none if bounds is None else np.isfinite(bounds.lower) | np.isfinite(bounds.upper)
    hypothesis = eliminate(*inputs.constraint, found.to_params, jnp.asarray(bounded))
    return found._replace(hypothesis=hypothesis)


def _whitened(model: Model, inputs: Inputs) -> Coordinates:
    data, layout, absorption = inputs.data, model.layout, model.absorption(inputs.data)
    mass = model.frequency(data) if inputs.emphasis is None else inputs.emphasis
    centred = None if absorption is None else jnp.any(absorption != 0)
    each = [
        precondition(X, mass, None if i else centred)
        for i, X in enumerate(layout.by_design(data.X))
    ]

    def like_X(parts: Iterable[Array]) -> Any:
        named = {block.name: part for block, part in zip(layout.designs, parts, strict=True)}
        return named if isinstance(data.X, dict) else named.popitem()[1]

    joint = Preconditioner(*map(like_X, zip(*each, strict=True)))
    to_params, from_params = layout.spread(joint.to_params), layout.spread(joint.from_params)
    if absorption is not None:
        taken = jnp.outer(absorption, jnp.pad(each[0].shift, (0, layout.size - len(each[0].shift))))
        to_params, from_params = to_params + matmul(taken, to_params), from_params - taken
    dependent = jnp.concatenate(
        [
            jnp.tile(own.dependent, b.size // b.columns)
            for b, own in zip(layout.designs, each, strict=True)
        ]
    )
    dependent = jnp.pad(dependent, (0, layout.size - layout.coefficients))
    return Coordinates(
        to_params, from_params, dependent, None, joint.shift, joint.unshift, joint.whitener
    )
