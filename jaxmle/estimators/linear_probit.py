"""Probit regression in closed form, by a piecewise linear score (Wang 2011, section 8.3)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxmle.estimators.closed_form import ClosedForm, solve_normal
from jaxmle.estimators.groups import (
    Groups,
    Line,
    grouped_requirements,
    is_binomial,
    pair_requirements,
    require_criterion,
)
from jaxmle.likelihood.checks import Requirement
from jaxmle.likelihood.model import Model
from jaxmle.numerics import tolerances
from jaxmle.numerics.linalg import apply, positive_inverse
from jaxmle.numerics.logs import normal_logs
from jaxmle.solvers.problem import Problem
from jaxmle.spec.data import Data, row_weights
from jaxmle.spec.links import LINKS


class ProbitLines(NamedTuple):
    """A(t) is taken as g0 + g1 |t|, and B(t) as d0 + d1 t above zero and d0 + d2 t below."""

    g0: Array
    g1: Array
    d0: Array
    d1: Array
    d2: Array

    def at(self, t: Array) -> tuple[Array, Array]:
        """The stand-ins for A and B."""
        return self.g0 + self.g1 * jnp.abs(t), self.d0 + jnp.where(t > 0, self.d1, self.d2) * t


def curves(t: Array) -> tuple[Array, Array]:
    """A = phi / (Phi (1 - Phi)) and B = phi / (1 - Phi). A group's score is y A - n B."""
    up, down = jax.jvp(normal_logs, (t,), (jnp.ones_like(t),))[1]
    return up - down, -down


@dataclass(frozen=True)
class LinearProbit(ClosedForm):
    """Replace the two curves in the probit score by lines, and solve the linear equations.

    Each group is placed above or below zero by whether y / n exceeds one half. There are no
    standard errors.

    Attributes:
        lines: "fixed" takes chords from 0 to the knots. "observed" takes least-squares lines
            through the curves at the observed probits. "pairs" does that at each pair's exact
            line, and keeps the best result. A slope that the points leave open is the chord's.
        knots: The positive knot, for A and B, and the negative one, for B.
        criterion: What ranks the pairs.
    """

    lines: str = "fixed"
    knots: tuple[float, float] = (2.0, -2.0)
    criterion: str = "deviance"

    needs = 'Binomial("probit")'
    when_singular = "too few groups have both successes and failures to fit the lines"

    def __post_init__(self) -> None:
        if self.lines not in ("fixed", "observed", "pairs"):
            raise ValueError(f'lines must be "fixed", "observed" or "pairs", not {self.lines!r}')
        knots = tuple(sorted(map(float, self.knots), reverse=True))
        if len(knots) != 2 or not 1e6 > knots[0] > 0 > knots[1] > -1e6:
            raise ValueError(f"knots must be a positive and a negative number, not {self.knots}")
        object.__setattr__(self, "knots", knots)
        require_criterion(self.criterion)

    @property
    def pads(self) -> bool:
        return self.lines != "pairs"

    def suits(self, model: Model) -> bool:
        return is_binomial(model) and model.predictors.link is LINKS["probit"]

    def requirements(self, model: Model, data: Data) -> Iterator[Requirement]:
        return pair_requirements(data) if self.lines == "pairs" else grouped_requirements(data)

    def formula(self, problem: Problem) -> Array:
        return solve_with(self.fitted_lines(problem), problem.likelihood.rows.whole)

    def fitted_lines(self, problem: Problem) -> ProbitLines:
        """The lines that the estimate uses."""
        data = problem.data
        if self.lines == "fixed":
            return self._chords(data.y.dtype)
        if self.lines == "observed":
            mixed = (data.y > 0) & (data.y < data.trials)
            shares = jnp.where(mixed, data.y / jnp.where(mixed, data.trials, 1.0), 0.5)
            weights = jnp.where(mixed, row_weights(data), 0.0)
            return self._least_squares(LINKS["probit"].inverse(shares), weights)
        groups = Groups.of(problem.model, data)
        pair = groups.best_pair(groups.criterion(self.criterion, self.all_pairs(groups)[1]))
        exact = groups.through(groups.observed(), *pair)
        return self._least_squares(groups.rows.eta(exact), groups.rows.weight)

    def all_pairs(self, groups: Groups) -> tuple[ProbitLines, Line]:
        """Every pair's lines and estimate."""
        rows = groups.rows
        X = jnp.stack([jnp.ones_like(rows.shift), rows.shift], axis=1)
        data = Data(rows.y, X, trials=rows.n, weights=rows.weight, offset=rows.offset)

        def of_pair(exact: Line) -> tuple[ProbitLines, Line]:
            lines = self._least_squares(rows.eta(exact), rows.weight)
            return lines, Line(*solve_with(lines, data))

        exact = groups.through(groups.observed(), *groups.pairs)
        return jax.lax.map(of_pair, exact, batch_size=2**17 // len(X))

    def _chords(self, dtype: DTypeLike) -> ProbitLines:
        right, left = self.knots
        a, b = curves(jnp.array([0.0, right, left], dtype))
        return ProbitLines(
            a[0], (a[1] - a[0]) / right, b[0], (b[1] - b[0]) / right, (b[2] - b[0]) / left
        )

    def _least_squares(self, t: Array, weights: Array) -> ProbitLines:
        """Regress the curves' departures from the chords."""
        chords, one = self._chords(t.dtype), jnp.ones_like(t)
        a, b = map(jnp.subtract, curves(t), chords.at(t))
        changes = [
            *_regress([one, jnp.abs(t)], a, weights),
            *_regress([one, jnp.maximum(t, 0.0), jnp.minimum(t, 0.0)], b, weights),
        ]
        unknown = jnp.where(jnp.any(weights > 0), 0.0, jnp.nan)
        return ProbitLines(*(old + new + unknown for old, new in zip(chords, changes, strict=True)))


def _regress(columns: list[Array], values: Array, weights: Array) -> Array:
    """Weighted least squares, with 0 for a column that depends on earlier ones."""
    moments = jnp.array([[jnp.sum(weights * a * b) for b in (*columns, values)] for a in columns])
    root, pivots = positive_inverse(moments[:, :-1])
    root = jnp.where(pivots[None, :] > tolerances.SUM_ROUNDING(root), root, 0.0)
    return apply(root, apply(root.T, moments[:, -1]))


def solve_with(lines: ProbitLines, data: Data) -> Array:
    """Solve X'UX b = X'v, the probit equations with these lines in place of the curves."""
    y, n, weights = data.y, data.trials, row_weights(data)
    u = jnp.where(2 * y > n, lines.d1 * n - lines.g1 * y, lines.g1 * y + lines.d2 * n)
    v = lines.g0 * y - lines.d0 * n - (0.0 if data.offset is None else u * data.offset)
    return solve_normal(data.X, weights * u, weights * v)
