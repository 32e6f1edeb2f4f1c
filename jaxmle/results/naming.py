"""The names of a regression's parameters, and which of them were estimated."""

import functools
import itertools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from jaxmle.fitting.failures.checks import Labels, listed
from jaxmle.fitting.hypotheses import Constraint, read_equations
from jaxmle.fitting.result import flatten
from jaxmle.formula.prepare import FREE_FORM, Prepared
from jaxmle.likelihood.predictors import Block, Predictors
from jaxmle.spec.family import Family
from jaxmle.tracing.modes import PyTree


class Term(NamedTuple):
    """A term of one parameter's formula: its factors, and its places among the flat parameters.

    `places` leaves out any dropped column, unless they were all dropped.
    """

    parameter: str
    factors: frozenset[str]
    places: list[int]
    all_places: list[int]
    curves: tuple[str, ...] = ()
    """For a smooth, the names of its curves. Its places are then only those of their lines."""

    def contains(self, other: "Term") -> bool:
        """Whether this is an interaction of which the other is a part."""
        return self.parameter == other.parameter and self.factors > other.factors


@dataclass(frozen=True)
class Naming:
    """Labels for the parameters of the whole designs, some of which are `estimated`."""

    prepared: Prepared
    predictors: Predictors
    estimated: np.ndarray

    def _prefix(self, block: Block) -> str:
        first = next(iter(cast(Family, self.prepared.model).parameters))
        return "" if block.name == first else f"{block.name}:"

    def _stems(self, block: Block) -> list[str]:
        if block.shared or not block.shape:
            return [self._prefix(block)]
        classes = self.prepared.classes
        is_by_class = classes is not None and block.shape == (len(classes) - 1,)
        return [
            f"{label}:" for label in (classes[1:] if classes and is_by_class else block.entries())
        ]

    @functools.cached_property
    def names(self) -> list[str]:
        """Every flat parameter's name."""
        parts = self.prepared.design.parts
        if not self.predictors.blocks:
            columns = parts[FREE_FORM].names
            is_by_column = self.predictors.shapes == ((len(columns),),)
            return columns if is_by_column else list(self.predictors.names())
        names = []
        for block in self.predictors.designs:
            names += [
                stem + name for stem in self._stems(block) for name in parts[block.name].names
            ]
        return names + list(self.predictors.names()[len(names) :])

    @property
    def kept_names(self) -> tuple[str, ...]:
        """The names of those that were estimated."""
        return tuple(itertools.compress(self.names, self.estimated))

    @property
    def labels(self) -> Labels:
        """What messages call them: by their columns, whatever the class."""
        labels = list(self.names)
        for block, place in zip(self.predictors.designs, self.predictors.places(), strict=False):
            columns = self.prepared.design.parts[block.name].names
            labels[place] = [self._prefix(block) + name for name in columns] * (
                block.size // block.columns
            )
        kept = list(itertools.compress(labels, self.estimated))
        return Labels(kept, self.prepared.numbers, self.prepared.response, self.prepared.classes)

    @property
    def kept_columns(self) -> dict[str, np.ndarray]:
        """Which columns of each design were kept."""
        placed = zip(self.predictors.designs, self.predictors.places(), strict=False)
        return {block.name: self.estimated[place][: block.columns] for block, place in placed}

    @functools.cached_property
    def terms(self) -> dict[str, Term]:
        """The terms by name. A term whose columns were all dropped keeps them."""
        terms = {}
        for block, place in zip(self.predictors.designs, self.predictors.places(), strict=False):
            for term, columns in self.prepared.design.parts[block.name].terms.items():
                places = [
                    place.start + i for i in range(block.size) if i % block.columns in columns
                ]
                factors = frozenset(
                    f.expr for f in term.factors if f.eval_method.value != "literal"
                )
                name = self._prefix(block) + (str(term) if factors else "Intercept")
                if self.names[places[0]].endswith(f'Q("{term}")'):
                    name = self.names[places[0]]
                splines = self.prepared.design.parts[block.name].splines
                curves = tuple(self._prefix(block) + s.name for s in splines if {s.term} == factors)
                kept = [i for i in places if self.estimated[i]]
                terms[name] = Term(block.name, factors, kept or places, places, curves)
        return terms

    def series(self, values: PyTree) -> pd.Series:
        """Values for the estimated parameters by name, with NaN for the others."""
        full = np.full(self.predictors.size, np.nan)
        full[self.estimated] = flatten(values)
        return pd.Series(full, self.names)

    def shaped(self, values: PyTree) -> pd.DataFrame | pd.Series:
        """The same, with a row for each class if each has its own coefficients."""
        series, classes = self.series(values), self.prepared.classes
        if classes is None or len(self.predictors.shapes[0]) == 1:
            return series
        columns = self.prepared.design.parts[self.predictors.blocks[0].name].names
        return pd.DataFrame(series.to_numpy().reshape(-1, len(columns)), classes[1:], columns)

    def places(self, names: Iterable[str]) -> list[int]:
        """Where some parameters, or all those of some terms, lie among the flat ones."""
        known = {name: term.all_places for name, term in self.terms.items()}
        known |= {name: [place] for place, name in enumerate(self.names)}
        for name in [name for name in names if name not in known][:1]:
            raise ValueError(f"there is no term or parameter {name!r}; they are {list(known)}")
        return [place for name in names for place in known[name]]

    def hypothesis(self, text: str | Sequence[str]) -> Constraint:
        """Equations in the names, or whole terms, as a constraint on the estimated parameters."""
        written = text if isinstance(text, str) else ",".join(text)
        for name in (name for name, term in self.terms.items() if term.curves):
            if re.search(rf"(^|[,=+*-])\s*{re.escape(name)}(?!\[)", written):
                raise ValueError(f"{name} is a smooth and not a coefficient; anova() tests it")
        terms = {name: term.places for name, term in self.terms.items() if not term.curves}
        return self.restricted(*read_equations(text, self.names, terms))

    def partial_test(self, text: Any, constraint: Constraint) -> str | None:
        """The words for a term that is named alone, while an interaction that contains it stays."""
        tested = np.zeros(self.predictors.size, bool)
        tested[self.estimated] = constraint.matrix.any(axis=0)
        parts = re.split(r",(?![^()]*\))", text if isinstance(text, str) else ",".join(text))
        alone = [part.partition("=")[0].strip() for part in parts]
        for name, term in self.terms.items():
            wider = [
                k for k, t in self.terms.items() if t.contains(term) and not tested[t.places].any()
            ]
            if name in alone and term.factors and wider:
                return (
                    f"with {listed(wider)} in the model, this tests {name} only at the reference "
                    "level, or at 0, of what it interacts with; test them together, or use anova()."
                )
        return None

    def zeros(self, terms: Iterable[Term]) -> Constraint:
        """The constraint that these terms have no effect."""
        places = [place for term in terms for place in term.all_places]
        matrix = np.eye(self.predictors.size)[places][:, self.estimated]
        return Constraint(matrix, np.zeros(len(places)))

    def restricted(self, matrix: np.ndarray, target: np.ndarray) -> Constraint:
        """A constraint on all the parameters, as one on those that were estimated."""
        if (dropped := np.flatnonzero(matrix.any(axis=0) & ~self.estimated)).size:
            raise ValueError(f"{self.names[dropped[0]]} was dropped, so nothing can be said of it")
        return Constraint(matrix[:, self.estimated], target)
