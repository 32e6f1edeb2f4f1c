"""From one row an organ to one row a person."""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxmle.formula.parsing import Formula, names_in
from jaxmle.formula.response import Response, by_person
from jaxmle.spec.data import Data


class Organs(NamedTuple):
    """Each organ as a person who has only that one, its row's label, and its person's place."""

    data: Data
    index: pd.Index
    people: np.ndarray


def pair_rows(
    table: pd.DataFrame,
    roles: dict[str, str],
    formula: Formula,
    response: Response,
    shares_all: bool,
) -> np.ndarray:
    """The places of each person's rows, once they agree in what belongs to the person."""
    sides = [terms for name, terms in formula.terms.items() if shares_all or name is not None]
    sides += [terms for _, terms in formula.random]
    factors = [factor for terms in sides for term in terms for factor in term.factors]
    shared = [name for factor in factors for name in names_in(factor) if name in table]
    shared += [name for role, name in roles.items() if shares_all or role != "offset"]
    shared += formula.grouping_columns
    reason = "it describes the person"
    if shares_all:
        reason = "Donner's model gives both one probability; Palmgren() lets each have its own"
    return by_person(table, roles["subject"], shared, response, reason)


def both_organs(y: np.ndarray, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each person's two responses, with 0 for a missing second; and how many were observed."""
    has_two = pairs[:, 0] != pairs[:, 1]
    return np.column_stack([y[pairs[:, 0]], y[pairs[:, 1]] * has_two]), 1.0 + has_two


def stacked(data: Data, pairs: np.ndarray, first: str) -> Data:
    """One row a person, with both organs in the first design and in the offset."""
    people = jax.tree.map(lambda column: column[pairs[:, 0]], data)
    y, trials = both_organs(data.y, pairs)
    offset = None if data.offset is None else data.offset[pairs]
    X = people.X | {first: data.X[first][pairs]} if isinstance(data.X, dict) else data.X[pairs]
    return people.replace(y=y, trials=trials, offset=offset, X=X)
