"""The random effects of the groups that a regression was fitted to."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxmle.fitting.failures.messages import warn
from jaxmle.formula.columns import Frame, as_frame, column_names, require_columns, take_columns
from jaxmle.formula.random_terms import labels_in
from jaxmle.likelihood.loglikelihood import likelihood_of
from jaxmle.likelihood.model import Model
from jaxmle.likelihood.rows import Rows
from jaxmle.mixed.laplace import Laplace
from jaxmle.mixed.shifts import ByPredictor
from jaxmle.numerics import sizes
from jaxmle.results.fitted import Fitted
from jaxmle.spec.data import Data, DataError, term_columns
from jaxmle.tracing.modes import PyTree, precision, to_host
from jaxmle.tracing.options import Tier
from jaxmle.tracing.programs import compiled

GROUPS = ("known", "typical", "average")


class Shifts(NamedTuple):
    """Modes of z'b, their slopes in the parameters, and their covariances given the parameters.

    The shifted predictors are on the first axis, or on the first two, and then come the rows.
    """

    modes: np.ndarray
    slopes: np.ndarray
    covariances: np.ndarray


@compiled(Tier.INTERACTIVE)
def _conditional(
    model: Model, data: Data, flat: Array, numbers: list[Array], designs: list[Array]
) -> tuple[Array, Array, Array]:
    def modes(flat: Array) -> tuple[Array, tuple[Array, Array]]:
        found = Laplace(model, Rows(data)).conditional(flat, numbers, designs)
        return found[0], found

    slopes, (mode, variance) = jax.jacfwd(modes, has_aux=True)(flat)
    return mode, slopes, variance


def _shifts(
    fitted: Fitted, numbers: Sequence[np.ndarray], designs: Sequence[np.ndarray | None]
) -> Shifts:
    """For rows with these group numbers and designs in each term. The number -1 gives NaN."""
    count, is_missing = len(numbers[0]), np.min(numbers, axis=0) < 0
    rows = np.resize(np.arange(count), sizes.padded_size(count, sizes.FIT_ROWS[1:]))
    numbers = [np.maximum(own, 0).astype(np.int32)[rows] for own in numbers]
    designs = [np.ones((len(rows), 1)) if Z is None else Z[rows] for Z in designs]
    with precision():
        found = to_host(_conditional(fitted.model, fitted.data, fitted.flat, numbers, designs))
    modes, slopes, covariances = found[0][:, :count], found[1][:, :count], found[2][..., :count]
    if fitted.fit.converged and np.isnan(modes[:, ~is_missing]).all() and not is_missing.all():
        warn("the search for the mode of the random effects failed, so these results are NaN.")
    return Shifts(np.where(is_missing, np.nan, modes), slopes, covariances)


def random_effects(fitted: Fitted) -> pd.DataFrame:
    """Each effect's mode and conditional sd: by group, and by term but for a lone intercept."""
    prepared, terms = fitted.prepared, fitted.model.random
    if not terms:
        raise ValueError("this fit has no random intercept; add (1 | column) to its formula")
    effects = [(i, j) for i, term in enumerate(terms) for j in range(term.size)]
    counts = [len(prepared.groupings[i]) for i, _ in effects]
    own, column = np.repeat(effects, counts, axis=0).T
    groups = np.concatenate([np.arange(count) for count in counts])
    factors = np.array([term.factor for term in terms])
    numbers = [groups * (factors[own] == factor) for factor in factors]
    units = [
        np.equal.outer(np.where(own == i, column, -1), range(t.size)) for i, t in enumerate(terms)
    ]
    found = _shifts(fitted, numbers, [marks.astype(float) for marks in units])
    table = {"estimate": found.modes.sum(axis=0), "stderr": np.trace(found.covariances) ** 0.5}
    if prepared.random is None:
        return pd.DataFrame(table, prepared.groups)
    labels = prepared.random.labels()
    index = [
        (
            f"{labels[i][1][j]} | {labels[i][0]}",
            ":".join(map(str, g)) if isinstance(g, tuple) else g,
        )
        for i, j in effects
        for g in prepared.groupings[i]
    ]
    return pd.DataFrame(table, pd.MultiIndex.from_tuples(index, names=["term", "group"]))


def group_kind(fitted: Fitted, frame: Frame | None, kind: str | None) -> str | None:
    """Which effects to predict with. By default a group's own, if the frame names any."""
    if kind not in (None, *GROUPS) or (kind and not fitted.model.random):
        raise ValueError(f"group needs a random intercept, and one of {list(GROUPS)}, not {kind!r}")
    if kind is not None or not fitted.model.random:
        return kind
    if frame is None:
        return "known"
    names = set(fitted.prepared.formula.grouping_columns)
    # A column that is also a covariate does not show that its groups are meant.
    shown = names - set(fitted.prepared.design.table) or names
    return "known" if shown & set(column_names(as_frame(frame))) else "typical"


def fitted_shifts(fitted: Fitted, data: Data) -> Shifts:
    """Those of rows that were fitted."""
    _, labels, designs = zip(*term_columns(data), strict=True)
    return _shifts(fitted, [own.astype(int) for own in labels], designs)


@compiled(Tier.INTERACTIVE)
def _drawn(model: Model, data: Data, flat: Array, seed: Array) -> ByPredictor:
    return likelihood_of(model, Rows(data)).conditional_draw(jax.random.key(seed), flat)


def drawn_shifts(fitted: Fitted, seed: int) -> np.ndarray:
    """Each fitted row's z'b, for one draw of the effects given the data."""
    with precision():
        return np.asarray(_drawn(fitted.model, fitted.data, fitted.flat, np.int64(seed)))


def known_shifts(fitted: Fitted, frame: Frame, Z: PyTree) -> Shifts:
    """Those of a new frame's rows, whose designs are Z. A missing label gives NaN."""
    prepared, frame, numbers = fitted.prepared, as_frame(frame), []
    require_columns(
        prepared.formula.grouping_columns, column_names(frame), ", which holds the group"
    )
    table = take_columns(frame, prepared.formula.grouping_columns).astype(object)
    for groups in prepared.groupings:
        labels, known = labels_in(table, groups.names), {own: i for i, own in enumerate(groups)}
        numbers.append(np.array([known.get(own, -1) for own in labels]))
        is_given = table[list(groups.names)].notna().all(axis=1).to_numpy()
        for row in np.flatnonzero((numbers[-1] < 0) & is_given)[:1]:
            raise DataError(
                f"{':'.join(map(str, groups.names))} has the group {labels[row]!r} in row {row}, "
                'which the fit never saw; predict a new one with group="typical" or group="average"'
            )
    keys = [None] if prepared.random is None else prepared.random.groups
    return _shifts(fitted, numbers, [(Z or {}).get(key) for key in keys])
