"""Errors, degrees of freedom and limits for any quantity that is derived from predictions."""

from typing import Any, NamedTuple, cast

import jax
import numpy as np

from jaxmle.fitting.covariances.base import SampledUnits
from jaxmle.numerics.distributions import critical_value
from jaxmle.results.fitted import Fitted
from jaxmle.results.tables import ratio_name
from jaxmle.spec.domains import Domain, Positive, Probability, Real

MOST_AT_ONCE = 2**22


class Population(NamedTuple):
    """The fitted rows that a quantity is averaged over. Rows that are alike share a pattern.

    Attributes:
        places: A row that stands for each pattern, which holds one of the `shares`.
        rows: All the rows, each of which has one of the `patterns` and one of the `row_shares`.
    """

    places: np.ndarray
    shares: np.ndarray
    rows: np.ndarray
    patterns: np.ndarray
    row_shares: np.ndarray


class Derived(NamedTuple):
    """Quantities of shape (entries, cells), to first order.

    Attributes:
        slopes: In the flat parameters, along a last axis.
        deviations: For an average over sampled rows, each pattern's value less that average.
    """

    values: np.ndarray
    slopes: np.ndarray
    deviations: np.ndarray | None = None

    def combined(self, weights: object) -> "Derived":
        """New cells, each a weighted sum of these. `weights` may be a sparse matrix."""
        return jax.tree.map(lambda parts: np.array([weights @ part for part in parts]), self)

    def differences(self, first: np.ndarray, second: np.ndarray) -> "Derived":
        """Some cells, less others."""
        return jax.tree.map(lambda parts: parts[:, first] - parts[:, second], self)

    def through(self, values: np.ndarray, derivatives: np.ndarray) -> "Derived":
        """A function of each quantity, by the chain rule."""
        changes = jax.tree.map(lambda parts: parts * derivatives[..., None], self[1:])
        return Derived(values, *changes)

    def logs(self) -> "Derived":
        """The logarithms, or NaN."""
        positive = np.where(self.values > 0, self.values, np.nan)
        return self.through(np.log(positive), 1 / positive)


class Band(NamedTuple):
    """Estimates of shape (entries, rows). Without intervals, only the first is given."""

    estimate: Any
    stderr: Any = None
    lower: Any = None
    upper: Any = None


def averaged(fitted: Fitted, each: Derived, population: Population) -> Derived:
    """The mean of each run of as many cells as the population has patterns."""
    shape = len(each.values), -1, len(population.shares)
    values, slopes = each.values.reshape(shape), each.slopes.reshape(*shape, each.slopes.shape[-1])
    means = values @ population.shares
    deviations = None if fitted.sampled_units is None else values - means[..., None]
    return Derived(means, population.shares @ slopes, deviations)


def _influences(
    fitted: Fitted, slopes: np.ndarray, deviations: np.ndarray, population: Population
) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's influence on some averages: by its own rows in them, and by the estimate."""
    from scipy import sparse

    numbers, factors = cast(SampledUnits, fitted.sampled_units)
    scores, root = fitted.unit_influences
    members = sparse.csr_array(
        (population.row_shares, (numbers[population.rows], population.patterns)),
        (len(factors), len(population.shares)),
    )
    scale = np.sqrt(factors)[:, None]
    return scale * (members @ deviations.T), scale * (scores @ (slopes @ root).T)


def errors(fitted: Fitted, derived: Derived, population: Population | None = None) -> np.ndarray:
    """Standard errors by the delta method, with the sampling of the rows under a sandwich."""
    found = fitted.errors(derived.slopes) + 0 * derived.values
    if derived.deviations is None or population is None:
        return found
    slopes, deviations = (
        part.reshape(found.size, -1) for part in (derived.slopes, derived.deviations)
    )
    parts = np.array_split(
        np.arange(found.size), 1 + found.size * len(population.rows) // MOST_AT_ONCE
    )
    pairs = (_influences(fitted, slopes[part], deviations[part], population) for part in parts)
    added = np.concatenate([np.sum(direct * (direct + 2 * fit), axis=0) for direct, fit in pairs])
    return np.sqrt(np.maximum(found**2 + added.reshape(found.shape), 0.0))


def correlations(fitted: Fitted, derived: Derived, population: Population | None) -> np.ndarray:
    """Those among all the quantities."""
    (transform, cov), count = fitted.factors, derived.values.size
    slopes = derived.slopes.reshape(count, -1)
    matrix = slopes @ transform @ cov @ (slopes @ transform).T
    if derived.deviations is not None and population is not None:
        direct, fit = _influences(fitted, slopes, derived.deviations.reshape(count, -1), population)
        matrix += direct.T @ (direct + fit) + fit.T @ direct
    return matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))


def response_range(fitted: Fitted, values: np.ndarray) -> Domain:
    """Where responses such as these lie. Their limits are found on the scale of its link."""
    model, domain = fitted.model, fitted.model.predictors.domain
    is_share = model.predictors.link is not None or model.family.outcome.has_classes
    if is_share and not np.any((values < 0) | (values > 1 + 1e-12)):
        return Probability()
    is_positive = (domain is not None and domain.lower == 0) or ratio_name(model) is not None
    return Positive() if is_positive and not np.any(values < 0) else Real()


def band(
    fitted: Fitted, derived: Derived, level: float, domain: Domain, population: Population | None
) -> Band:
    """The quantities with their errors, and with Wald limits that stay in the domain."""
    stderr = errors(fitted, derived, population)
    reaches = critical_value(level, fitted.df(derived.slopes)) * stderr
    return Band(derived.values, stderr, *domain.limits(derived.values, reaches))
