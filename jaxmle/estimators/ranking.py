"""Method 1's step for the logit link, which ranks the pairs only if the winner may have changed.

Ranking costs N^3, and after the first few steps it seldom finds a new winner. If no pair's
predictor has moved by more than d, no p or 1 - p has changed by more than a factor e^d. So a
residual r has moved by at most (e^d - 1)(|r| + min(y, n - y)), and a norm S of the residuals by at
most (e^d - 1)(S + M), where M is the same norm of min(y, n - y). The winner stays while that cannot
close its lead, so the iterates are those that ranking at every step would give.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmle.compiling.sparing import only_if
from jaxmle.estimators.groups import SQUARED, Group, Groups, Line, join, residual_term
from jaxmle.numerics.logs import logistic_logs
from jaxmle.numerics.loop import code
from jaxmle.numerics.vectorised import log, sigmoid


class Choice(NamedTuple):
    """The best `pair` for a step from `anchor`, and the d below which it stays the best."""

    pair: Array
    anchor: Line
    slack: Array

    @classmethod
    def none(cls, line: Line) -> "Choice":
        """A choice that never holds."""
        return cls(code(0), line, jnp.zeros_like(line.level))


@dataclass(frozen=True, eq=False)
class Ranking:
    """Groups, a criterion on their residuals, and what the bound needs to know of them.

    Attributes:
        bases: log(y / n) less the offset, or NaN for a group that has to be skipped. A step takes
            a group's predictor, less its offset, to the height base - log(1 - p).
        scale: The criterion of min(y, n - y).
        reach: The largest |z - centre|.
        span: The range of z.
        top: The largest offset.
        tilt: The steepest chord of the offsets against z.
    """

    groups: Groups
    criterion: str
    bases: Array
    scale: Array
    reach: Array
    span: Array
    top: Array
    tilt: Array

    @classmethod
    def of(cls, groups: Groups, criterion: str) -> "Ranking":
        """Measure the groups once, before the iteration."""
        shift, offset, (first, second) = groups.rows.shift, groups.rows.offset, groups.pairs
        bases = jnp.where(groups.mixed, log(groups.shares) - offset, jnp.nan)
        scale = groups.total(lambda g: residual_term(criterion, g, jnp.minimum(g.y, g.n - g.y)))
        run = groups.rows.z[second] - groups.rows.z[first]
        chords = (offset[second] - offset[first]) / jnp.where(run == 0, jnp.inf, run)
        reach, tilt = groups.reach, jnp.max(jnp.abs(chords))
        return cls(groups, criterion, bases, scale, reach, jnp.ptp(shift), jnp.max(offset), tilt)

    def step(self, line: Line, last: Choice, wanted: Array) -> tuple[Line, Choice]:
        """The best pair's step from the line. Unless it is `wanted`, any pair will do."""
        holds = self.movement(last.anchor, line) < last.slack
        inputs = self.groups.rows, self.bases, self.scale, line
        choice = only_if(wanted & ~holds, self.rank, inputs, last)
        i, j = (jnp.asarray(groups)[choice.pair] for groups in self.groups.pairs)
        first, second = self.groups.take(i).rows, self.groups.take(j).rows
        left, right = _heights(first, self.bases[i], line), _heights(second, self.bases[j], line)
        return join(first, second, left, right - left), choice

    def movement(self, old: Line, new: Line) -> Array:
        """A bound on d, when the pairs step from the new line and not the old."""
        turn, distance = jnp.abs(new.slope - old.slope), new.distance(old, self.reach)
        # A height's first two derivatives in its predictor are both below p.
        most_p = sigmoid(old.level + self.reach * jnp.abs(old.slope) + self.top + distance)
        chords = turn + distance * (jnp.abs(old.slope) + turn + self.tilt)
        return most_p * (distance + self.span * chords)

    def rank(self, inputs: tuple[Group, Array, Array, Line]) -> Choice:
        """Score every pair's step. The inputs may have a last axis of data sets."""
        rows, bases, scale, line = inputs
        groups, (i, j) = self.groups.replace(rows), self.groups.pairs
        heights = _heights(rows, bases, Line(line.level[None], line.slope[None]))
        lines = join(groups.take(i).rows, groups.take(j).rows, heights[i], heights[j] - heights[i])
        scores = groups.take((slice(None), None)).criterion(self.criterion, lines)
        scores = jnp.where(jnp.isnan(scores), jnp.inf, scores)
        # Three plain minima are several times faster than one argmin.
        numbers = jax.lax.broadcasted_iota(scores.dtype, scores.shape, 0)
        least = jnp.min(scores, axis=0)
        winner = jnp.min(jnp.where(scores == least[None], numbers, jnp.inf), axis=0)
        rival = jnp.min(jnp.where(numbers == winner[None], jnp.inf, scores), axis=0)
        if self.criterion in SQUARED:
            least, rival, scale = jnp.sqrt(least), jnp.sqrt(rival), jnp.sqrt(scale)
        lead = (rival - least) / (rival + least + 2 * scale)
        return Choice(winner.astype(jnp.int32), line, lead / (1 + lead))  # below log(1 + lead)


def _heights(rows: Group, bases: Array, line: Line) -> Array:
    # Ending on a division, here by 1, keeps XLA from computing a height again for each pair.
    return (bases - logistic_logs(rows.eta(line))[1]) / (1 + 0 * bases)
