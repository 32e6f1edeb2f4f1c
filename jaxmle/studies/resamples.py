"""Draw cases with replacement: as counts for a fit, and as the rows themselves for a function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmle.fitting.result import Fit, flatten
from jaxmle.likelihood.model import Model
from jaxmle.spec.data import LABELS, Data, row_weights
from jaxmle.studies.sampling import Source, whole_counts
from jaxmle.tracing.modes import Numbers, PyTree


@dataclass(frozen=True)
class Cases(Source):
    """Draws frequencies of "clusters", "rows" or "sampled rows", or cells of "trials" or "table".

    Its arrays are the data, each unit's frequency, and perhaps each individual's unit. A cluster or
    a sampled row keeps its weights, which the count multiplies.

    Attributes:
        rows_a_unit: How many rows every unit has, or 0 if a resample's rows vary in number.
    """

    units: str
    rows_a_unit: int

    def draw(self, key: Array, arrays: tuple[PyTree, ...]) -> Data:
        data, frequencies, individuals = arrays
        if individuals is None:
            total = jnp.sum(frequencies)
            counts = jax.random.multinomial(key, total, frequencies / total, dtype=total.dtype)
        else:
            drawn = jax.random.choice(key, individuals, individuals.shape)
            counts = jnp.zeros_like(frequencies).at[drawn].add(1.0)
        if self.units == "rows":
            return data.replace(weights=counts)
        if self.units in ("clusters", "sampled rows"):
            counts = counts[_unit_numbers(data)]
            if data.group is not None:  # a group that is drawn twice is two groups
                return data.replace(copies=counts)
            return data.replace(weights=counts * row_weights(data), copies=counts)
        table = counts.reshape(len(data.y), -1)
        if self.units == "table":
            return data.replace(y=table, weights=None)
        return data.replace(y=table[:, 0], trials=jnp.sum(table, axis=1), weights=None)

    def as_rows(self, data: Data, arrays: PyTree) -> Data:
        if not self.rows_a_unit:
            return data
        original, count = arrays[0], len(arrays[1])
        members = jnp.argsort(_unit_numbers(original), stable=True).reshape(count, -1)
        counts = (data.weights if data.copies is None else data.copies)[members[:, 0]]
        drawn = jnp.repeat(jnp.arange(count), counts.astype(int), total_repeat_length=count)
        places = jnp.repeat(jnp.arange(count, dtype=data.y.dtype), self.rows_a_unit)
        return _relabelled(original, members[drawn].ravel(), places)

    def require_suited(self, name: str, function: Callable[[Data], Fit], example: Data) -> None:
        """Where a resample can only be counts, the function must take those as it takes rows."""
        if self.rows_a_unit or self.units in ("trials", "table"):
            return
        if example.copies is None:
            counts, original = np.minimum(example.weights, 3), example.replace(weights=None)
            example = example.replace(weights=counts)
        else:
            counts, original = example.copies, example.replace(copies=None)
            if example.group is None:
                original = original.replace(weights=example.weights / np.maximum(counts, 1))
        rows = np.repeat(np.arange(len(counts)), counts.astype(int))
        turns = np.arange(len(rows)) - np.searchsorted(rows, rows)
        places = turns * len(counts) + np.asarray(_unit_numbers(original))[rows]
        as_counts, as_rows = (
            flatten(function(jax.tree.map(jnp.asarray, data)).params)
            for data in (example, _relabelled(original, rows, places.astype(float)))
        )
        if not np.allclose(as_counts, as_rows, 1e-5, 1e-12, equal_nan=True):
            raise ValueError(
                f"the method {name!r} must use data.weights, since the resamples of these "
                f"{self.units} differ in size, and so come as weights on the original rows"
            )


def _unit_numbers(data: Data) -> Array:
    labels = jax.tree.leaves((data.cluster, data.group))
    return labels[0].astype(int) if labels else jnp.arange(len(data.y))


def _relabelled(data: Data, rows: Numbers, places: Numbers) -> Data:
    """These rows, where each of the `places` is a cluster of its own, with groups of its own."""
    drawn = jax.tree.map(lambda column: column[rows], data.replace(weights=row_weights(data)))
    return drawn.replace(
        cluster=None if data.cluster is None else places,
        group=jax.tree.map(lambda labels: places * (labels.max() + 1) + labels, drawn.group),
    )


def case_source(model: Model, data: Data, units: str) -> tuple[Cases, Any]:
    """The source and its arrays. `units` are what is drawn if there are no clusters or groups."""
    if not model.combination.has_independent_rows:
        raise ValueError(
            'the rows of a whole=True model cannot be resampled; use kind="parametric"'
        )
    if not model.has_separate_groups:
        raise ValueError(
            'under reml, or with random effects of several factors, use kind="parametric"; a '
            "normal model with one factor can be resampled if it is fitted with reml=False"
        )
    weights, rows_a_unit = np.ones(len(data.y)) if data.weights is None else data.weights, 0
    if name := next((name for name in LABELS if getattr(data, name) is not None), None):
        given = getattr(data, name)
        _, numbers, sizes = np.unique(jax.tree.leaves(given)[0], False, True, True)
        units, counts = "clusters", np.ones(len(sizes), int)
        rows_a_unit = 0 if np.ptp(sizes) else int(sizes[0])
        data = data.replace(**{name: jax.tree.map(lambda _: numbers.astype(float), given)})
    elif units == "sampled rows":
        counts, rows_a_unit = np.ones(len(data.y), int), 1
    elif units == "individuals" and model.family.outcome.has_trials and data.trials is not None:
        table = np.column_stack([data.y, data.trials - data.y]) * weights[:, None]
        units, counts = "trials", whole_counts(table, "y and trials, times weights,")
    elif units == "individuals" and model.family.is_table:
        units, counts = "table", whole_counts(data.y * weights[:, None], "y, times weights,")
    else:
        units, counts = "rows", whole_counts(weights, "weights")
        rows_a_unit = int(np.all(counts == 1))
    # Drawing individuals one by one is quicker, unless each unit holds many.
    few = counts.sum() <= 32 * counts.size
    individuals = np.repeat(np.arange(counts.size), counts.ravel()) if few else None
    return Cases(model, units, rows_a_unit), (data, counts.ravel().astype(float), individuals)
