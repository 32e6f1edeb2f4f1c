"""A likelihood as the methods see it: preconditioned, constrained and penalised."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.likelihood.derivatives import Expansion, Kind, expand
from jaxmle.likelihood.loglikelihood import LogLikelihood
from jaxmle.likelihood.model import Model
from jaxmle.numerics import tolerances
from jaxmle.numerics.constraints import Affine, clean_product
from jaxmle.numerics.linalg import apply, congruent, gram, matmul, positive_inverse, restrict
from jaxmle.numerics.tolerances import epsilon
from jaxmle.solvers.objective import Objective, Point
from jaxmle.solvers.solution import Solution
from jaxmle.spec.data import Data
from jaxmle.tracing.modes import Numbers

MOST_GROWTH = 0.3
"""The share by which a parameter that may lead a climb astray may grow in a step."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem(Objective):
    """The objective of a fit. Three coordinate systems meet here.

    A method moves x. The constraint maps x to w, in which the likelihood has an orthonormal
    design. The user's flat parameters are `to_params @ w`.

    Attributes:
        data: The data in the user's own units.
        penalty: A function of w, subtracted from the log-likelihood.
        in_covariance: Whether the penalty's curvature counts as information.
        is_rebased: Whether `to_params` changes a user's own parameters.
        known: The likelihood's expansion, for a problem that is examined at one point only.
        keeps_expansion: Whether a climb keeps that, to save its program a second copy.
    """

    likelihood: LogLikelihood
    data: Data
    to_params: Array
    from_params: Array
    constraint: Affine | None = None
    penalty: Callable[[Array], Array] | None = None
    in_covariance: bool = True
    is_rebased: bool = False
    known: Expansion | None = None
    keeps_expansion: bool = False

    @classmethod
    def like(cls, other: "Problem", **changes: Any) -> Self:
        """A problem of this class, with another's fields but for these."""
        shared = {field.name: getattr(other, field.name) for field in dataclasses.fields(Problem)}
        return cls(**shared | changes)

    @property
    def model(self) -> Model:
        """The model being fitted."""
        return self.likelihood.model

    @property
    def may_diverge(self) -> bool:
        return not self.model.categories

    @property
    def may_have_ridge(self) -> bool:
        return not self.model.is_canonical or self.model.is_integral

    def blank_point(self, x: Array) -> Point:
        blank = super().blank_point(x)
        if not self.keeps_expansion:
            return blank
        expansion = Expansion(blank.value, blank.gradient, blank.root)
        return blank._replace(expansion=expansion, modes=self.likelihood.blank_guess())

    def examine_after(self, last: Point, x: Array, kind: Kind) -> Point:
        if not self.keeps_expansion:
            return self.examine(x, kind)
        known, modes = self.likelihood.expand_from(self.lift(x), kind, last.modes)
        return replace(self, known=known).examine(x, kind)._replace(expansion=known, modes=modes)

    def knowing(self, point: Point, x: Array) -> Self:
        """The problem at x, which is a last short step from a point that kept its expansion."""
        value, gradient, curvature = cast(Expansion, point.expansion)
        move = self.lift(x) - self.lift(point.x)
        change = matmul(jnp.where(move[None] == 0, 0.0, curvature), move)
        return replace(self, known=Expansion(value, gradient - change, curvature))

    def is_degenerate(self, point: Point) -> Array | bool:
        """Two cut points are meeting, as they do around an empty class."""
        ahead = self.lift(point.x + tolerances.SHORT_STEP(point.x) * point.step)
        crossing = [
            jnp.any(jnp.diff(ahead[place]) <= 0) for place in self.model.predictors.cut_points()
        ]
        return functools.reduce(jnp.logical_or, crossing) if crossing else False

    def limited(self, point: Point, step: Array) -> Array:
        if not (grows_slowly := self.likelihood.may_lead_astray()).any():
            return step
        allowed = jnp.maximum(MOST_GROWTH * jnp.abs(point.x), jnp.sqrt(point.variance) / 4)
        growth = jnp.abs(point.x + step) - jnp.abs(point.x)
        is_inside = self.clip(point.x + step) == point.x + step
        is_limited = grows_slowly & (growth > allowed) & (point.variance > 0) & is_inside
        return step * jnp.min(jnp.where(is_limited, allowed / growth, 1.0))

    def lift(self, x: Array) -> Array:
        """w from x."""
        if self.constraint is None:
            return x
        return apply(self.constraint.basis, x) + self.constraint.origin

    def project(self, w: Array) -> Array:
        """The x that comes nearest to w, within the bounds."""
        if self.constraint is None:
            return self.clip(w)
        basis, _, solved, _ = self.constraint
        root, _ = positive_inverse(restrict(gram(basis.T), ~solved), is_rare=True)
        x = jnp.where(solved, 0.0, w)
        return self.clip(x + apply(gram(root), apply(basis.T, w - self.lift(x))))

    def jacobian(self, x: Array) -> Array:
        """The derivative of the flat parameters with respect to x."""
        return self.linear_part()

    def linear_part(self) -> Array:
        """The matrix that the constraint and the preconditioner make between them."""
        if self.constraint is None:
            return self.to_params
        return clean_product(self.to_params, self.constraint.basis)

    def params(self, x: Array) -> Array:
        """The user's flat parameters at x."""
        if not (self.model.predictors.designs or self.is_rebased):
            return self.lift(x)
        if self.constraint is None:
            return apply(self.to_params, x)
        origin = clean_product(self.to_params, self.constraint.origin)
        return apply(self.linear_part(), x) + origin

    def locate(self, params: Array) -> Array:
        """The x of flat parameters that satisfy the constraint."""
        w = self.whitened(params)
        return w if self.constraint is None else jnp.where(self.constraint.solved, 0.0, w)

    def default_start(self, levels: dict[str, Numbers] | None = None) -> Array:
        """The model's own start, moved onto the constraint."""
        return self.project(self.likelihood.start(levels))

    def estimated(self, x: Array) -> Array:
        """The coordinates that count in the rank of a fit."""
        return self.movable(x)

    def whitened(self, params: Array) -> Array:
        """The w of flat parameters."""
        return apply(self.from_params, params)

    def starting_at(self, params: Array) -> Array:
        """A w from which to climb, for a start in the flat parameters."""
        return self.whitened(params)

    def is_admissible(self, w: Array) -> Array:
        """Whether w describes a distribution."""
        return self.model.predictors.is_admissible(w)

    def held(self, x: Array) -> Array:
        """The flat parameters that lie on a bound, and so have no standard error."""
        return jnp.any((self.linear_part() != 0) & self.on_bound(x)[None, :], axis=1)

    def is_nonlinear(self, x: Array) -> Array:
        """The flat parameters that are not linear in x."""
        return jnp.zeros(x.shape, bool)

    def meaningless(self, is_zero: Array) -> Array:
        """The flat parameters that have no meaning once these are 0."""
        return jnp.zeros_like(is_zero)

    def settled(self, found: Solution) -> Solution:
        """A method's solution, in its final form."""
        return found

    def completed(self, found: Solution, solve: Callable[["Problem"], Solution]) -> Solution:
        """The solution, once `solve` has found any parameter that this problem holds back."""
        return found

    def stationarity(self, x: Array) -> Array:
        """The equations whose root the estimate is."""
        return jax.grad(self.value)(x)

    def inverse_slope(self, x: Array, free: Array) -> Array:
        """The inverse of minus their Jacobian, in the `free` coordinates."""
        return gram(self.examine(x, "observed", free).root)

    def rounding(self, x: Array) -> Array:
        if not self.is_rebased:
            return super().rounding(x)
        return super().rounding(apply(jnp.abs(self.from_params), jnp.abs(self.params(x))))

    def penalty_curvature(self, x: Array) -> Array | None:
        """The Hessian of a penalty that shrinks the estimate, if there is one."""
        if (penalty := self.penalty) is None or not self.in_covariance:
            return None
        return -expand(lambda x: penalty(self.lift(x)), x).curvature

    def value(self, x: Array) -> Array:
        """The penalised log-likelihood, without its constant."""
        w = self.lift(x)
        return self.complete_value(self.likelihood.kernel(w), w)

    def expand(self, x: Array, kind: Kind) -> Expansion:
        return self.complete(self.known or self.likelihood.expand(self.lift(x), kind), x)

    def complete_value(self, value: Array, w: Array) -> Array:
        """Apply the penalty to a function's value at w."""
        return self._within_bounds(value if self.penalty is None else value - self.penalty(w), w)

    def complete(self, expansion: Expansion, x: Array) -> Expansion:
        """Apply the penalty to an expansion about w, and express it about x."""
        w = self.lift(x)
        if self.penalty is not None:
            expansion = Expansion(*map(jnp.subtract, expansion, expand(self.penalty, w)))
        if self.constraint is None:
            return expansion._replace(value=self._within_bounds(expansion.value, w))
        # A parameter that the constraint pins may have infinite derivatives there.
        basis, pinned = self.constraint.basis, jnp.all(self.constraint.basis == 0, axis=1)
        gradient = matmul(jnp.where(pinned, 0.0, expansion.gradient), basis)
        curvature = congruent(basis.T, restrict(expansion.curvature, ~pinned))
        return Expansion(self._within_bounds(expansion.value, w), gradient, curvature)

    def _within_bounds(self, value: Array, w: Array) -> Array:
        """Clipping x cannot keep an open bound, an order, or what the constraint solves for."""
        if self.constraint is not None and self.bounds is not None:
            nearest = jnp.clip(w, *self.bounds[:2])
            w = jnp.where(jnp.abs(nearest - w) <= 8 * epsilon(w) * jnp.abs(w), nearest, w)
        elif self.model.predictors.is_kept_by_clipping:
            return value
        return jnp.where(self.is_admissible(w), value, -jnp.inf)

    def clip(self, x: Array) -> Array:
        clipped = super().clip(x)
        return clipped if self.fixed is None else jnp.where(self.fixed, x, clipped)
