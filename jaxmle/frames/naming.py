"""The names of a regression's parameters, and which of them were estimated."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxmle.fitting.plan import Constraint
from jaxmle.fitting.result import flatten
from jaxmle.frames.hypotheses import read_hypothesis
from jaxmle.frames.prepare import Prepared
from jaxmle.models.layout import Layout


@dataclass(frozen=True)
class Naming:
    """Labels for the `layout` of the whole design, of whose columns some are `kept`."""

    prepared: Prepared
    layout: Layout
    kept: np.ndarray

    @property
    def names(self) -> list[str]:
        """Every flat parameter's name."""
        columns, classes = self.prepared.design.names, self.prepared.classes
        if not self.layout.columns:
            by_column = self.layout.extras is None and self.layout.shapes == ((len(columns),),)
            return columns if by_column else list(self.layout.names())
        stems = [f"{label}:" for label in classes[1:]] if classes else [""]
        return [stem + name for stem in stems for name in columns] + list(self.layout.extras or ())

    @property
    def estimated(self) -> np.ndarray:
        """Which flat parameters were estimated."""
        estimated = np.ones(self.layout.size, bool)
        estimated[: self.layout.coefficients] = np.resize(self.kept, self.layout.coefficients)
        return estimated

    def series(self, values: Any) -> pd.Series:
        """Values for the estimated parameters by name, with NaN for the others."""
        full = np.full(self.layout.size, np.nan)
        full[self.estimated] = flatten(values)
        return pd.Series(full, self.names)

    def shaped(self, values: Any) -> Any:
        """The same, with a row for each class if there are classes."""
        series, classes = self.series(values), self.prepared.classes
        if classes is None:
            return series
        rows = series.to_numpy().reshape(len(classes) - 1, -1)
        return pd.DataFrame(rows, classes[1:], self.prepared.design.names)

    def hypothesis(self, text: str | Sequence[str]) -> Constraint:
        """Equations in the names, or whole terms, as a constraint on the estimated parameters."""
        terms, estimated = {}, self.estimated
        for term, columns in self.prepared.design.terms.items() if self.layout.columns else ():
            places = [i for i in range(self.layout.coefficients) if i % len(self.kept) in columns]
            terms[term] = [i for i in places if estimated[i]] or places
        return self.restricted(*read_hypothesis(text, self.names, terms))

    def restricted(self, matrix: np.ndarray, target: np.ndarray) -> Constraint:
        """A constraint on all the parameters, as one on those that were estimated."""
        if (dropped := np.flatnonzero(matrix.any(axis=0) & ~self.estimated)).size:
            raise ValueError(f"{self.names[dropped[0]]} was dropped, so nothing can be said of it")
        return Constraint(matrix[:, self.estimated], target)
