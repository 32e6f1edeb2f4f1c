"""From a formula and a frame to a model and its `Data`."""

import copy
import dataclasses
import math
import operator
import types
from collections import OrderedDict
from collections.abc import Container, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import jax
import numpy as np
import pandas as pd

from jaxmle.fitting.resolve import require_model
from jaxmle.formula.columns import (
    Frame,
    as_floats,
    as_frame,
    column_names,
    require_columns,
    row_labels,
    take_columns,
    typed,
)
from jaxmle.formula.evaluation import Context, evaluate_factor
from jaxmle.formula.organs import Organs, both_organs, pair_rows, stacked
from jaxmle.formula.parsing import Formula, parse
from jaxmle.formula.random_terms import RandomSides
from jaxmle.formula.response import Response, indicator, read_response
from jaxmle.formula.right_sides import Matrices, RightSides
from jaxmle.mixed.random_intercept import RandomIntercept
from jaxmle.mixed.terms import Mixed
from jaxmle.spec.data import COLUMNS, LABELS, Data, DataError
from jaxmle.spec.family import (
    Family,
    field_names,
    has_own_default,
    innermost,
    is_absorbed,
    label,
    require_family,
    unknown_argument,
)
from jaxmle.spec.free_form import AnyModel
from jaxmle.spec.members import FAMILY_COLUMNS, outcome_of, setting
from jaxmle.tracing.modes import PyTree

FREE_FORM = ""
"""Stands for the parameter of a model that is not a family."""


@dataclass(frozen=True)
class Prepared:
    """A regression, ready to fit.

    Attributes:
        roles: The columns that the keywords of `regress` named.
        response: The left side, as it was written.
        modelled: What the coefficients describe, in words.
        index: The frame's own labels of the rows of `data`.
        numbers: The numbers by which messages cite those rows.
        organs: The rows as they came, where each is an organ with its own covariates. The design's
            table is then of those rows too.
        groups: The labels of a random intercept's groups, by their numbers.
        random: The random terms, unless there is only a lone intercept.
        by: Each row's label, if each label is to have a fit of its own.
        by_labels: All those labels in order, with any that has no complete row.
        cautions: The words for columns that may not do what the user meant.
        dropped: The numbers of the rows that had a missing value.
        by_organ: Each organ's response, by its row's label, where those rows were paired.
    """

    formula: Formula
    model: AnyModel
    data: Data
    design: RightSides
    roles: dict[str, str]
    response: str
    modelled: str
    classes: list[Hashable] | None
    index: pd.Index
    numbers: pd.Index
    dropped: list[int]
    organs: Organs | None = None
    groups: pd.Index | None = None
    by: pd.Series | None = None
    cautions: tuple[str, ...] = ()
    by_labels: pd.Index | None = None
    random: RandomSides | None = None
    by_organ: pd.Series | None = None

    def log_orders(self) -> float:
        """The log of the number of ways in which rows of organs could give these counts."""
        if self.by_organ is None or self.organs is not None:
            return 0.0
        is_discordant = (self.data.y == 1) & (self.data.trials == 2)
        return math.log(2) * np.sum(
            is_discordant * (1 if self.data.weights is None else self.data.weights)
        )

    @property
    def groupings(self) -> list[pd.Index]:
        """The labels of each random term's groups, in an index that is named by its columns."""
        if self.random is not None:
            return list(self.random.groups.values())
        return [] if self.groups is None else [self.groups]

    @property
    def matrices(self) -> Matrices:
        """The designs by parameter, with the rows of the design's table."""
        X = self.data.X if self.organs is None else self.organs.data.X
        return X if isinstance(X, dict) else dict(zip(self.design.parts, [X], strict=False))

    def in_fitted_rows(self, column: Any) -> np.ndarray:
        """A column of the whole frame, in the rows of `data`. One that has those stays as it is."""
        is_labelled = isinstance(column, pd.Series) and column.index.is_unique
        if is_labelled and self.index.is_unique and self.index.isin(column.index).all():
            return column.loc[self.index].to_numpy()
        values = np.asarray(column)
        is_whole = len(values) != len(self.index) and len(values) > self.numbers.max()
        return values[self.numbers] if is_whole else values

    def part(self, rows: np.ndarray) -> "Prepared":
        """The regression of the rows at these places, on the same columns."""
        data, own = jax.tree.map(lambda column: column[rows], self.data), rows
        organs, groups = self.organs, self.groups
        if organs is not None:
            own = np.flatnonzero(np.isin(organs.people, rows))
            taken = jax.tree.map(lambda column: column[own], organs.data)
            organs = Organs(taken, organs.index[own], np.searchsorted(rows, organs.people[own]))
        random = self.random and self.random.part(own, data.group)
        if groups is not None:
            groups = groups[np.unique(data.group).astype(int)]
        numbers = jax.tree.map(lambda codes: np.unique(codes, return_inverse=True)[1], data.group)
        data = data.replace(group=numbers)
        if organs is not None:
            by_organ = jax.tree.map(operator.itemgetter(organs.people), numbers)
            organs = organs._replace(data=organs.data.replace(group=by_organ))
        design = dataclasses.replace(self.design, table=self.design.table.iloc[own])
        return dataclasses.replace(
            self,
            data=data,
            design=design,
            index=self.index[rows],
            numbers=self.numbers[rows],
            dropped=[],
            organs=organs,
            groups=groups,
            by=None,
            by_labels=None,
            random=random,
        )


class Request(NamedTuple):
    """What a user asked for, apart from the frame and the options of the fit."""

    formula: str
    model: AnyModel
    roles: Mapping[str, str | None]
    formulas: Mapping[str, str] | None = None
    scope: Mapping[str, Any] = types.MappingProxyType({})
    reml: bool = False


def prepare(request: Request, frame: Frame | None, rows: pd.Index | None = None) -> Prepared:
    """Read the frame. Messages cite `rows`, by default the positions counted from 0."""
    model, roles, frame = snapshot(request.model), _checked_roles(request), as_frame(frame)
    available = column_names(frame)
    roles |= {name: name for name in named_columns(model, available)}
    unnamed = [name for name in available if isinstance(name, str) and name not in roles.values()]
    formula = parse(
        request.formula, unnamed, request.formulas, not callable(request.scope.get("s"))
    )
    model = _with_random_terms(model, formula, request.reml)
    if formula.group is not None:
        roles |= {"group": formula.group}
    used = list(dict.fromkeys([*formula.columns(available), *roles.values()]))
    require_columns(used, available)
    table = take_columns(frame, used, rows)
    numbers, complete = table.index, table.notna().all(axis=1).to_numpy()
    if outcome_of(innermost(model)).has_ends:  # a missing end is open
        ends = [name for name in formula.left_names if name in table]
        others = [
            name for name in used if name not in ends or name in (*formula.names, *roles.values())
        ]
        complete = (table[others].notna().all(axis=1) & table[ends].notna().any(axis=1)).to_numpy()
    if not complete.any():
        empty = [name for name in used if table[name].isna().all()]
        raise DataError(
            f"no row is complete; {empty[0]} has no values" if empty else "no row is complete"
        )
    by_labels = _sorted_labels(table[roles["by"]]) if "by" in roles else None
    kept = complete.copy()
    if "weights" in roles and outcome_of(innermost(model)).has_classes:
        kept[complete] = _in_weighted_class(table[complete], formula, roles["weights"])
    table, labels = table[kept].copy(), row_labels(frame)
    context = Context.of(formula, request.scope, available)
    context = context.aligned(formula, labels, kept, table.index)
    covariates = [name for name in formula.names if name in table]
    for name in covariates:
        table[name] = typed(table[name], name in formula.categorical)

    left = [evaluate_factor(factor, table, context) for factor in formula.responses]
    response = read_response(model, left, "subject" in roles)
    pairs, has_each_organ = None, outcome_of(innermost(model)).has_each_organ
    by_organ = None
    if "subject" in roles:
        by_organ = pd.Series(response.y, labels[kept])
        pairs = pair_rows(table, roles, formula, response, not has_each_organ)
    if pairs is not None and not has_each_organ:
        y, trials = both_organs(response.y, pairs)
        table, response = table.iloc[pairs[:, 0]], response._replace(y=y.sum(axis=1), trials=trials)
    if response.trials is not None and "trials" in roles:
        raise ValueError("the response already gives the trials; leave trials= out")
    model = response.model
    design, matrices = _learn(model, formula, table[covariates], context)
    if "by" not in roles:  # or else a bad value costs only its own group
        design.checked(matrices, table)
    columns: dict[str, Any] = {
        role: read_role(role, table[name])
        for role, name in roles.items()
        if role not in ("subject", "by")
    }
    X = (matrices or None) if isinstance(model, Family) else matrices[FREE_FORM]
    random = None
    if formula.random:
        random, columns["group"], columns["Z"] = RandomSides.learn(
            formula, table, table[covariates], context
        )
        model = dataclasses.replace(cast(Mixed, model), _labels=random.labels())
    data = _as_trials(model, data_of(response.y, X, {"trials": response.trials, **columns}))
    if formula.smooths and pairs is not None and has_each_organ:
        raise ValueError("a smooth cannot go with organs that have their own covariates")
    if isinstance(model, Mixed):
        model = _with_places(model, formula, design, random)
    if formula.smooths:
        data = with_smooths(
            cast(Mixed, model), design, data, design.with_curves().matrices(design.table)
        )
    index, organs = labels[numbers.get_indexer(table.index)], None
    cited, groups = table.index, None
    if formula.group is not None:
        groups = pd.Index(pd.factorize(table[formula.group], sort=True)[1], name=formula.group)
    if pairs is not None and has_each_organ:
        if "trials" in roles:
            raise ValueError("subject= counts the organs itself; leave trials= out")
        alone = data.replace(y=np.column_stack([data.y, 0 * data.y]), trials=np.ones(len(data.y)))
        people = np.empty(len(index), int)
        people[pairs] = np.arange(len(pairs))[:, None]
        organs, data = Organs(alone, index, people), stacked(data, pairs, next(iter(design.parts)))
        index, cited = index[pairs[:, 0]], cited[pairs[:, 0]]
    written, modelled = " + ".join(factor.expr for factor in formula.responses), response.modelled
    if "trials" in roles and modelled.startswith("the probability that " + written):
        modelled = f"the share of {written} in {roles['trials']}"
    return Prepared(
        formula, model, data, design, roles, written, modelled, response.classes,
        index, cited, numbers[~complete].tolist(), organs, groups,
        table[roles["by"]].loc[cited] if "by" in roles else None,
        _unread_columns(model, available), by_labels, random, by_organ,
    )  # fmt: skip


def _latent(model: Family, formula: Formula) -> tuple[str, ...]:
    """The parameters whose formulas have random terms and nothing else, not even an intercept."""
    first, owners = next(iter(model.parameters)), {name for name, _ in formula.owners}
    names = [name for name, terms in formula.terms.items() if name in owners and not len(terms)]
    return tuple(name or first for name in names if name or not is_absorbed(model))


def _with_places(
    model: Mixed, formula: Formula, design: RightSides, random: RandomSides | None
) -> Mixed:
    """The model, with the parameter that each term acts on, unless all are groups' on the first."""
    first = next(iter(model.parameters))
    smooths = {key: name for key, (name, _) in design.splines(first).items()}
    on = {**(random.targets(first) if random else {}), **smooths}
    is_usual = not smooths and not any(name for name, _ in formula.owners)
    return dataclasses.replace(
        model, on=() if is_usual else on, smooths=tuple(smooths), latent=_latent(model, formula)
    )


def with_smooths(model: Mixed, design: RightSides, data: Data, whole: Matrices) -> Data:
    """The rows with each smooth as a random term, from the matrices of `design.with_curves()`."""
    curved = design.curved_columns(next(iter(model.parameters)), whole)
    labels = {key: np.zeros(len(Z), int) for key, Z in curved.items()}
    return data.replace(
        group=OrderedDict(data.group or {}) | labels, Z=OrderedDict(data.Z or {}) | curved
    )


def _sorted_labels(column: pd.Series) -> pd.Index:
    return pd.Index(pd.factorize(column.dropna(), sort=True)[1], name=column.name)


def _in_weighted_class(table: pd.DataFrame, formula: Formula, weights: str) -> np.ndarray:
    """The rows to keep. A class whose rows all have weight 0 is no class."""
    names = [name for name in formula.left_names if name in table]
    counts = pd.Series(as_floats(table[weights]) != 0, table.index)
    if len(names) != 1 or not counts.any():
        return np.ones(len(table), bool)
    return counts.groupby(table[names[0]], observed=True).transform("any").to_numpy(bool)


def named_columns(model: AnyModel, available: Container[str]) -> list[str]:
    """The columns that a family asks for by name, and that come from the frame.

    An argument with a default other than None keeps it, whatever columns the frame has.
    """
    family = innermost(model)
    if not isinstance(family, Family) or getattr(family, "classes", 0) is None:
        return []
    require_family(family)
    columns = {n: needed for n, needed in family.columns().items() if n not in FAMILY_COLUMNS}
    for name, is_needed in columns.items():
        if is_needed and name not in available:
            raise DataError(
                unknown_argument(family, name).replace("data's columns=", "frame's columns")
            )
    return [name for name in columns if name in available and not has_own_default(family, name)]


def _unread_columns(model: AnyModel, available: Container[str]) -> tuple[str, ...]:
    family = innermost(model)
    names = family.columns() if isinstance(family, Family) else ()
    return tuple(
        f"the column {name} is not read, since {label(family)} gives that argument a default; to "
        "read it, remove the default or make it None."
        for name in names
        if name in available and name not in FAMILY_COLUMNS and has_own_default(family, name)
    )


def snapshot(value: object) -> Any:
    """A copy that later changes to the user's own object do not reach."""
    if isinstance(value, Family):
        own = copy.copy(value)
        declared = {
            name: getattr(value, name) for name in field_names(type(value)) if hasattr(value, name)
        }
        vars(own).update({name: snapshot(v) for name, v in (declared | vars(value)).items()})
        return own
    try:
        return copy.deepcopy(value)
    except (TypeError, AttributeError, copy.Error):  # such as a module, or an open file
        return value


def data_of(y: np.ndarray, X: PyTree, columns: Mapping[str, Any]) -> Data:
    """A `Data` from columns of any names."""
    own = {name: values for name, values in columns.items() if name in (*COLUMNS, "Z")}
    named = {n: v for n, v in columns.items() if n not in own and v is not None}
    return Data(y, X, **own, columns=named)


def _with_random_terms(model: AnyModel, formula: Formula, reml: bool) -> AnyModel:
    family, reml = innermost(model), reml or (isinstance(model, Mixed) and model.reml)
    if not (formula.grouping_columns or formula.smooths or reml):
        if family is not model:
            raise ValueError(
                f"{type(model).__name__} needs its groups in the formula, as in (1 | column)"
            )
        return model
    if not isinstance(family, Family):
        raise ValueError(f"(1 | column), s(x) and reml need a Family, not a {type(model).__name__}")
    nodes = None if family is model else cast(Mixed, model).nodes
    is_latent = not all(len(terms) for terms in formula.terms.values())
    if formula.random or formula.smooths or reml or is_latent or isinstance(model, Mixed):
        return Mixed(family, reml, nodes=nodes)
    return RandomIntercept(family, nodes)


def as_people(prepared: Prepared, frame: Any, organs: Data) -> Data:
    """A new design with one row an organ, as one with a row a person."""
    frame, roles = as_frame(frame), prepared.roles
    used = list(
        dict.fromkeys([*prepared.design.table, *roles.values(), *prepared.formula.grouping_columns])
    )
    require_columns(used, column_names(frame))
    table, blank = take_columns(frame, used), Response(prepared.model, organs.y, "")
    if (missing := table[roles["subject"]].isna()).any():
        raise DataError(f"{roles['subject']} is missing in row {missing.idxmax()}")
    pairs = pair_rows(table, roles, prepared.formula, blank, prepared.organs is None)
    if prepared.organs is not None:
        return stacked(organs, pairs, next(iter(prepared.design.parts)))
    people = jax.tree.map(lambda column: column[pairs[:, 0]], organs)
    return people.replace(trials=both_organs(organs.y, pairs)[1])


def _checked_roles(request: Request) -> dict[str, str]:
    require_model(request.model)
    roles = {role: name for role, name in request.roles.items() if name is not None}
    for role, name in roles.items():
        if not isinstance(name, str):
            raise TypeError(f"{role} must be the name of a column, not {type(name).__name__}")
    if "subject" in roles and not outcome_of(innermost(request.model)).has_organs:
        raise ValueError(
            "subject= pairs organs for Donner() or Palmgren(); other models take cluster=, "
            "or (1 | subject) in the formula"
        )
    return roles


def _learn(
    model: AnyModel, formula: Formula, table: pd.DataFrame, context: Context
) -> tuple[RightSides, Matrices]:
    """Give each right side to its parameter."""
    further = {name: terms for name, terms in formula.terms.items() if name is not None}
    if not isinstance(model, Family):
        if further:
            raise ValueError(f"formulas= needs a Family, not a {type(model).__name__}")
        return RightSides.learn({FREE_FORM: formula.terms[None]}, table, context, (), None)
    require_family(model)
    first, *others = model.parameters
    if "sd" in further and innermost(model) is not model:
        raise ValueError("the sd of a random intercept cannot have a formula")
    if unknown := [name for name in further if name not in others]:
        raise ValueError(
            f"there is a formula for {unknown[0]!r}, but the further parameters of "
            f"{type(model).__name__} are {others}"
        )
    is_plain = setting(model, "intercept") is False and all(
        term.degree == 0 for term in formula.terms[None]
    )
    terms = {first: formula.terms[None]} | {
        name: further[name] for name in others if name in further
    }
    terms = {name: side for name, side in terms.items() if name not in _latent(model, formula)}
    absorbed = first if (is_plain and not formula.owners) or is_absorbed(model) else None
    return RightSides.learn(terms, table, context, others, absorbed, formula.smooths)


def _as_trials(model: AnyModel, data: Data) -> Data:
    """Proportions whose weights are their totals, as counts of trials."""
    is_share = (outcome_of(innermost(model)).has_trials) and data.trials is None
    if not is_share or data.weights is None or not np.any((data.y > 0) & (data.y < 1)):
        return data
    counts = data.y * data.weights
    is_sound = np.all((data.y >= 0) & (data.y <= 1) & (data.weights >= 0))
    if not (is_sound and np.allclose(counts, counts.round(), 0, 1e-6)):
        return data
    return data.replace(y=counts.round(), trials=data.weights, weights=None)


def read_role(role: str, column: pd.Series) -> np.ndarray:
    """A column as the numbers that its role takes."""
    if role in LABELS:
        return pd.factorize(column, sort=role == "group")[0]
    if role != "event":
        return as_floats(column)
    values, level = indicator(column.astype(object) if column.dtype == "category" else column)
    if level.lower() not in ("1", "yes", "true", "y", "t"):
        raise DataError(
            f"{column.name} must be 1 or yes for a failure and 0 or no otherwise, but has {level!r}"
        )
    return values
