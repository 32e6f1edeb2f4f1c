"""From a formula's random terms to their groups and designs, for fitted rows and for new ones."""

import dataclasses
import itertools
from collections import OrderedDict
from dataclasses import dataclass
from typing import Any, cast

import formulaic
import numpy as np
import pandas as pd

from jaxmle.formula.columns import Frame
from jaxmle.formula.evaluation import Context
from jaxmle.formula.parsing import Formula
from jaxmle.formula.right_sides import Matrices, RightSide, RightSides


@dataclass(frozen=True)
class RandomSides:
    """The random terms of a regression, each under a key.

    Attributes:
        design: The right side of each term that is more than an intercept.
        groups: The labels of each term's groups, by their numbers. The index is named by its
            columns.
        members: For a term that is not all in the first parameter, the key in `design` and the
            parameter of each of its parts. There are several where a tag joins them.
    """

    design: RightSides
    groups: dict[str, pd.Index]
    members: dict[str, list[tuple[str, str | None]]] = dataclasses.field(default_factory=dict)

    @classmethod
    def learn(
        cls, formula: Formula, table: pd.DataFrame, covariates: pd.DataFrame, context: Context
    ) -> tuple["RandomSides", Any, Any]:
        """The terms, and the `group` and `Z` of the table's rows."""
        groups: dict[str, pd.Index] = {}
        codes, parts, matrices = OrderedDict[str, np.ndarray](), dict[str, RightSide](), {}
        members, tagged = dict[str, list[tuple[str, str | None]]](), dict[object, str]()
        for i, (names, terms) in enumerate(formula.random):
            stem, sides = ":".join(names), {"": formulaic.SimpleFormula(terms)}
            numbers, labels = pd.factorize(labels_in(table, names), sort=True)
            design, found = RightSides.learn(sides, covariates, context, (), None)
            side, columns = design.parts[""], np.arange(found[""].shape[1])
            parameter, tag = formula.owners[i]
            # With ||, each column is a term of its own, a factor's too.
            for used in (
                columns[:, None].tolist() if i in formula.uncorrelated else [columns.tolist()]
            ):
                keys = (f"{stem}.{j}" if j else stem for j in itertools.count())
                part = next(key for key in keys if key not in groups and key not in parts)
                key = part if tag is None else tagged.setdefault((names, tag), part)
                codes[key], groups[key] = numbers, cast(pd.Index, labels).set_names(list(names))
                if parameter is not None or tag is not None:
                    members.setdefault(key, []).append((part, parameter))
                if (effects := [side.names[j] for j in used]) != ["Intercept"] or tag is not None:
                    parts[part] = dataclasses.replace(side, used=used, names=effects)
                    matrices[part] = found[""][:, used]
        random = cls(RightSides(parts, context, covariates), groups, members)
        return random, codes, random.as_Z(matrices)

    def _effects(self, key: str) -> list[tuple[str | None, str]]:
        """The parameter and the name of each of a term's effects."""
        parts = self.design.parts
        return [
            (parameter, name)
            for part, parameter in self.members.get(key, [(key, None)])
            for name in (parts[part].names if part in parts else ["Intercept"])
        ]

    def targets(self, first: str) -> dict[str, tuple[str, ...]]:
        """For each term, the parameter of each of its effects."""
        return {key: tuple(p or first for p, _ in self._effects(key)) for key in self.groups}

    def as_Z(self, matrices: Matrices) -> Matrices | None:
        """The terms' designs as `Data` holds them, from the matrices of `design`."""
        joined = {
            key: np.hstack([matrices[part] for part, _ in self.members.get(key, [(key, None)])])
            for key in self.groups
            if key in matrices
        }
        return OrderedDict(joined) or None

    def for_new_rows(self, frame: Frame) -> Matrices | None:
        """The `Z` of a new frame."""
        return self.as_Z(self.design.for_new_rows(frame))

    def labels(self) -> tuple[tuple[str, tuple[str, ...]], ...]:
        """What each term's grouping and effects are called."""
        return tuple(
            (
                ":".join(map(str, index.names)),
                tuple(name if p is None else f"{p}:{name}" for p, name in self._effects(key)),
            )
            for key, index in self.groups.items()
        )

    def part(self, rows: np.ndarray, codes: dict[str, np.ndarray]) -> "RandomSides":
        """The terms of some rows, which have these group numbers."""
        return RandomSides(
            dataclasses.replace(self.design, table=self.design.table.iloc[rows]),
            {key: index[np.unique(codes[key]).astype(int)] for key, index in self.groups.items()},
            self.members,
        )


def labels_in(table: pd.DataFrame, names: Any) -> pd.Index:
    """Each row's label in a grouping by these columns."""
    if len(names) == 1:
        return pd.Index(table[names[0]])
    return pd.MultiIndex.from_frame(table[list(names)])
