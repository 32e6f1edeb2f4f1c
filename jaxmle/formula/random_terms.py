"""From a formula's random terms to their groups and designs, for fitted rows and for new ones."""

import dataclasses
import itertools
from collections import OrderedDict
from dataclasses import dataclass
from typing import Any, cast

import formulaic
import numpy as np
import pandas as pd

from jaxmle.formula.evaluation import Context
from jaxmle.formula.parsing import Formula
from jaxmle.formula.right_sides import Matrices, RightSides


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
        codes, parts, matrices = OrderedDict[str, np.ndarray](), {}, {}
        for i, (names, terms) in enumerate(formula.random):
            stem, sides = ":".join(names), {"": formulaic.SimpleFormula(terms)}
            numbers, labels = pd.factorize(labels_in(table, names), sort=True)
            design, found = RightSides.learn(sides, covariates, context, (), None)
            side, columns = design.parts[""], np.arange(found[""].shape[1])
            # With ||, each column is a term of its own, a factor's too.
            for used in (
                columns[:, None].tolist() if i in formula.uncorrelated else [columns.tolist()]
            ):
                key = next(
                    k
                    for j in itertools.count()
                    if (k := f"{stem}.{j}" if j else stem) not in groups
                )
                codes[key], groups[key] = numbers, cast(pd.Index, labels).set_names(list(names))
                if (effects := [side.names[j] for j in used]) != ["Intercept"]:
                    parts[key] = dataclasses.replace(side, used=used, names=effects)
                    matrices[key] = found[""][:, used]
        return cls(RightSides(parts, context, covariates), groups), codes, as_Z(matrices)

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
