"""Run a formula's Python on a table, with the caller's own values."""

import ast
import contextlib
import importlib
import re
from collections.abc import Container, Iterator, Mapping
from typing import TYPE_CHECKING, Any, Self

import formulaic
import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from jaxmle.formula.parsing import Formula, nodes_in
from jaxmle.spec.data import DataError
from jaxmle.tracing.modes import PyTree

if TYPE_CHECKING:
    from formulaic.parser.types import Factor

_FROM_R = {
    "factor": "C(x)",
    "ordered": "C(x, Poly)",
    "relevel": 'C(x, Treatment("level"))',
    "ns": "cr(x, df=4, constraints='center'), a natural spline",
    "offset": 'the keyword offset="column", or --offset',
    "Surv": '"time ~ ..." with the keyword event="column", or --event',
    "cbind": '"successes + failures ~ ..."',
    "ifelse": "np.where(condition, a, b)",
    "sqrt": "np.sqrt(x)",
    "cut": "pd.cut on the frame, before the fit",
}
_LOOKUPS = ("map", "isin", "replace")
_SYNTAX = ("C", "I", "Q")
"""Functions that belong to the language of formulas, whatever the caller has by those names."""


class _Column(pd.Series):
    """A column in which true plus true is 2, as in R. pandas makes it a logical or."""

    @property
    def _constructor(self) -> Any:
        return _Column

    def _counting(self) -> pd.Series:
        return self.astype(np.int64) if self.dtype == bool else self

    def __add__(self, other: object) -> Any:
        return pd.Series.__add__(self._counting(), other)

    def __sub__(self, other: object) -> Any:
        return pd.Series.__sub__(self._counting(), other)

    def __radd__(self, other: float) -> Any:
        return pd.Series.__radd__(self._counting(), other)

    def __rsub__(self, other: Any) -> Any:
        return pd.Series.__rsub__(self._counting(), other)

    def __neg__(self) -> Any:
        return pd.Series.__neg__(self._counting())


class _Table(pd.DataFrame):
    _constructor_sliced = _Column

    @property
    def _constructor(self) -> Any:
        return _Table


class Context(dict[str, Any]):
    """The caller's values that a formula uses."""

    @classmethod
    def of(cls, formula: Formula, scope: Mapping[str, Any], columns: Container[str]) -> Self:
        words = {word for f in formula.factors for word in re.findall(r"\w+", f.expr)}
        # A caller's number named `scale` must not hide the function.
        nodes = [node for factor in formula.factors for node in nodes_in(factor)]
        called = {getattr(node.func, "id", None) for node in nodes if isinstance(node, ast.Call)}
        words -= {
            name for name in words & called if name in _SYNTAX or not callable(scope.get(name))
        }
        return cls({name: scope[name] for name in words if name in scope and name not in columns})

    def aligned(
        self, formula: Formula, labels: pd.Index, kept: np.ndarray, numbers: pd.Index
    ) -> "Context":
        """With each pandas object that is read by row matched to the frame's `labels`.

        The table holds the rows at the places `kept`, under the index `numbers`.
        """
        result = Context(self)
        for name in _read_by_row(formula, self):
            values = self[name]
            if not values.index.equals(labels):
                if not (values.index.is_unique and labels.isin(values.index).all()):
                    raise DataError(
                        f"the rows of {name} cannot be matched to the frame's by their labels; "
                        "make it a column of the frame"
                    )
                values = values.loc[labels]
            result[name] = values.iloc[kept].set_axis(numbers)
        return result


def restored_context(values: dict[str, Any], modules: dict[str, str]) -> Context:
    """A context from its values, and from the names of its modules."""
    return Context(values, **{k: importlib.import_module(name) for k, name in modules.items()})


def _read_by_row(formula: Formula, context: Context) -> set[str]:
    """The caller's Series and frames, less those that are only looked up in or summarised."""
    found = set()
    for node in (node for factor in formula.factors for node in nodes_in(factor)):
        if isinstance(node, ast.Call) and getattr(node.func, "attr", None) in _LOOKUPS:
            continue
        for child in ast.iter_child_nodes(node):
            if isinstance(child, ast.Name) and _is_read_by_row(context.get(child.id), child, node):
                found.add(child.id)
    return found


def _is_read_by_row(value: object, name: ast.Name, parent: ast.AST) -> bool:
    if isinstance(parent, ast.Attribute) and isinstance(value, pd.Series | pd.DataFrame):
        return parent.attr not in ("loc", "at", "mean", "std", "median", "min", "max", "sum")
    if isinstance(parent, ast.Subscript) and parent.value is name:
        return isinstance(value, pd.DataFrame)
    return isinstance(value, pd.Series | pd.DataFrame)


@contextlib.contextmanager
def _evaluating() -> Iterator[None]:
    """Report what goes wrong in a formula as a fault of the data."""
    with np.errstate(all="ignore"):
        try:
            yield
        except Exception as error:  # a formula is the user's own Python
            unknown = re.search(r"name '(\w+)' is not defined", str(error))
            hint = (
                f"; here that is {_FROM_R[unknown[1]]}" if unknown and unknown[1] in _FROM_R else ""
            )
            if re.search(
                "requires ndarray or scalar|valid JAX type|as an abstract array", str(error)
            ):
                hint = "; a formula's columns are pandas Series, so write np in place of jnp"
            elif re.search("could not convert string to float|string multiply", str(error)):
                hint = "; put a function that gives labels inside C(...), as in C(np.where(...))"
            raise DataError(f"cannot evaluate the formula: {error}{hint}") from None


def evaluate_factor(
    factor: "Factor", table: pd.DataFrame, context: Context, state: PyTree = None
) -> pd.Series:
    """A factor that is one column, such as a response. `state` is what transforms have learnt."""
    if factor.eval_method.value == "lookup":
        return table[factor.expr]
    columns = {name: _Column(column) for name, column in table.items()}
    with _evaluating():
        scope = {**TRANSFORMS, "Q": columns.get, **context, **columns}
        values = stateful_eval(factor.expr, scope, None, dict(state or {}), None)
        return pd.Series(getattr(values, "__wrapped__", values), table.index, name=factor.expr)


def evaluate_terms(terms: object, table: pd.DataFrame, context: Context) -> tuple[Any, np.ndarray]:
    """What a right side learns from a table, and its matrix. `terms` may be an earlier lesson."""
    with _evaluating():
        spec = formulaic.ModelSpec.from_spec(
            terms, na_action="ignore", output="numpy", materializer="pandas"
        )
    _require_known_levels(spec, table, context)
    with _evaluating():
        matrix = spec.get_model_matrix(_Table(table), context=context)
    if not spec.encoder_state:  # `levels=` may have left some out
        _require_known_levels(matrix.model_spec, table, context)
    return matrix.model_spec, np.asarray(matrix, float)


def _require_known_levels(spec: Any, table: pd.DataFrame, context: Context) -> None:
    """formulaic would only warn of a level that it does not know, and take it for the reference."""
    for factor in {factor for term in spec.formula for factor in term.factors}:
        levels = spec.encoder_state.get(factor.expr, (None, {}))[1].get("categories")
        if levels is None or factor.eval_method.value != "python":
            continue
        values = evaluate_factor(factor, table, context, spec.transform_state)
        for row, value in values[~values.isin(levels)][:1].items():
            raise DataError(
                f"{factor.expr} has the level {value!r} in row {row}, which is not among its "
                f"levels {list(levels)[:20]}"
            )
