"""From a formula's random terms to their groups and designs, for fitted rows and for new ones."""

import dataclasses
from collections import OrderedDict
from dataclasses import dataclass
from typing import Any, cast

import formulaic
import numpy as np
import pandas as pd

from jaxmle.frames.evaluation import Context
from jaxmle.frames.formula import Formula
from jaxmle.frames.right_sides import Matrices, RightSides


@dataclass(frozen=True)
class RandomSides:
    """The random terms of a regression, each under a key.

    Attributes:
        design: The right side of each term that is more than an intercept.
        groups: The labels of each term's groups, by their numbers. The index is named by its
            columns.
    """

    design: RightSides
    groups: dict[str, pd.Index]

    @classmethod
    def learn(
        cls, formula: Formula, table: pd.DataFrame, covariates: pd.DataFrame, context: Context
    ) -> tuple["RandomSides", Any, Any]:
        """The terms, and the `group` and `Z` of the table's rows."""
        groups: dict[str, pd.Index] = {}
        codes, sides = OrderedDict[str, np.ndarray](), {}
        for names, terms in formula.random:
            stem = ":".join(names)
            key = next(k for i in range(99) if (k := f"{stem}.{i}" if i else stem) not in groups)
            codes[key], labels = pd.factorize(labels_in(table, names), sort=True)
            groups[key] = cast(pd.Index, labels).set_names(list(names))
            if any(term.degree for term in terms):
                sides[key] = formulaic.SimpleFormula(terms)
        design, matrices = RightSides.learn(sides, covariates, context, (), None)
        return cls(design, groups), codes, as_Z(matrices)

    def labels(self) -> tuple[tuple[str, tuple[str, ...]], ...]:
        """What each term's grouping and effects are called."""
        parts = self.design.parts
        return tuple(
            (
                ":".join(map(str, index.names)),
                tuple(parts[key].names) if key in parts else ("Intercept",),
            )
            for key, index in self.groups.items()
        )

    def part(self, rows: np.ndarray, codes: dict[str, np.ndarray]) -> "RandomSides":
        """The terms of some rows, which have these group numbers."""
        return RandomSides(
            dataclasses.replace(self.design, table=self.design.table.iloc[rows]),
            {key: index[np.unique(codes[key]).astype(int)] for key, index in self.groups.items()},
        )


def labels_in(table: pd.DataFrame, names: Any) -> pd.Index:
    """Each row's label in a grouping by these columns."""
    return (
        pd.MultiIndex.from_frame(table[list(names)])
        if len(names) > 1
        else pd.Index(table[names[0]])
    )


def as_Z(matrices: Matrices) -> Any:
    """The terms' designs, as `Data` holds them."""
    return OrderedDict(matrices) or None
