"""Find the random terms whose parameters the data cannot identify."""

from collections.abc import Iterator

import numpy as np

from jaxmle.likelihood.checks import counted_rows
from jaxmle.likelihood.model import Model
from jaxmle.mixed.covariances import pairs_of, term_places
from jaxmle.spec.data import Data, term_columns
from jaxmle.spec.domains import Between, Probability

DEPENDENT = 1e-10


def unidentified_terms(
    model: Model, data: Data, has_own_variance: bool, is_pinned: np.ndarray
) -> Iterator[tuple[str, str]]:
    """The first term that the data cannot identify, and why.

    Each entry of a term's covariance adds a known matrix, times that entry, to the covariance of
    the rows' predictors. The entries are identified if those matrices are linearly independent.
    If each row `has_own_variance`, the identity is among them. A flat parameter that `is_pinned`,
    by a constraint or a penalty, need not be identified.
    """
    counted = np.asarray(counted_rows(model, data))
    weights = np.ones(counted.sum()) if data.weights is None else data.weights[counted]
    codes, designs, places = [], [], term_places(model)
    grouped = [term for term in model.random if not term.is_smooth]
    first, *_ = [place.start for place in places] or [model.predictors.size]
    is_scale_pinned = (
        is_pinned[model.predictors.coefficients : first].any() and not model.categories
    )
    for term, place, (_, labels, Z) in zip(model.random, places, term_columns(data), strict=True):
        if term.is_smooth:
            X = model.predictors.by_design(data.X)[model.predictors.place_of(*term.targets) or 0]
            if not is_pinned[place].all() and _lies_within(Z[counted], X[counted]):
                yield (
                    term.name,
                    "adds nothing to the other terms in these rows; leave one of them out",
                )
                return
            continue
        codes.append(np.unique(labels[counted], return_inverse=True)[1])
        is_free = not is_pinned[place].all()
        if is_free and codes[-1].max() == 0:
            yield term.name, "cannot be estimated from only one group; leave it out"
            return
        Z = np.ones((len(weights), 1)) if Z is None else Z[counted]
        # Each predictor has a copy of the rows, so that effects in different ones are orthogonal.
        Z = np.vstack([Z * np.equal(term.targets, name) for name in model.shifted])
        Q, R = np.linalg.qr(Z)
        if len(R) < term.size or np.any(np.abs(np.diag(R)) <= 1e-13 * np.linalg.norm(Z, axis=0)):
            if not is_free:
                return
            yield (
                term.name,
                "has an effect that is 0 or can be made from its others; leave that out",
            )
            return
        designs.append(Q)

    entries = [(i, *pair) for i, term in enumerate(grouped) for pair in pairs_of(term.size)]
    codes = [np.tile(numbers, len(model.shifted)) for numbers in codes]
    predictor = np.repeat(model.shifted, len(weights))
    weights = np.tile(weights, len(model.shifted))
    products = np.zeros((len(entries), len(entries)))
    for i in range(len(codes)):
        for j in range(i + 1):
            cells = np.unique(codes[i] * (codes[j].max() + 1) + codes[j], return_inverse=True)[1]
            sums = np.array(
                [[np.bincount(cells, weights * a * b) for b in designs[j].T] for a in designs[i].T]
            )
            for row, (s, a, b) in enumerate(entries):
                for column, (t, c, d) in enumerate(entries):
                    if (s, t) == (i, j):
                        product = (sums[a, c] @ sums[b, d] + sums[a, d] @ sums[b, c]) / 2
                        products[row, column] = products[column, row] = product
    lengths = np.diag(products).copy()
    for name in model.shifted:
        if name == model.family.parameters[0]:
            is_mimicked = has_own_variance and not is_scale_pinned
        else:  # a share, such as that of extra zeros, is seen only through one draw a row
            is_mimicked = isinstance(model.family.source.parameters[name], Probability | Between)
        if is_mimicked:
            within = weights * (predictor == name)
            traces = [within @ (designs[i][:, a] * designs[i][:, b]) for i, a, b in entries]
            products -= np.outer(traces, traces) / within.sum()
    for k, (i, _, _) in enumerate(entries):
        if is_pinned[first + k]:
            continue
        if products[k, k] <= DEPENDENT * lengths[k]:
            yield (
                model.random[i].name,
                "cannot be identified from these data, since its variances cannot be told from "
                "each other, from another term's or from the rows' own. That happens with too few "
                "rows a group, or a slope in what is constant within groups; simplify the term",
            )
            return
        products -= np.outer(products[k], products[k]) / products[k, k]


def _lies_within(Z: np.ndarray, X: np.ndarray) -> bool:
    """Whether every column of Z can be made from those of X and a constant."""
    X = np.column_stack([X - X.mean(axis=0), np.ones(len(X))])
    X = X / np.where(X.any(axis=0), np.abs(X).max(axis=0), 1.0)
    return bool(np.sum((Z - X @ np.linalg.lstsq(X, Z)[0]) ** 2) <= DEPENDENT * np.sum(Z**2))
