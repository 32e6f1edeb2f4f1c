"""Run a formula's Python on a table, with the caller's own values."""

import ast
import contextlib
import importlib
import re
import warnings
from collections.abc import Container, Iterator, Mapping
from typing import Any, Self

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from jaxmle.frames.formula import Formula, nodes_in
from jaxmle.models.data import DataError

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


class _Column(pd.Series):
    """A column in which true plus true is 2, as in R. pandas makes it a logical or."""

    @property
    def _constructor(self) -> Any:
        return _Column

    def _counting(self) -> pd.Series:
        return self.astype(np.int64) if self.dtype == bool else self

    def __add__(self, other: Any) -> Any:
        return pd.Series.__add__(self._counting(), other)

    def __sub__(self, other: Any) -> Any:
        return pd.Series.__sub__(self._counting(), other)

    def __radd__(self, other: Any) -> Any:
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
        # A caller's number named C must not hide the function.
        called = {
            getattr(n.func, "id", None)
            for f in formula.factors
            for n in nodes_in(f)
            if isinstance(n, ast.Call)
        }
        words -= {name for name in words & called if not callable(scope.get(name))}
        return cls({name: scope[name] for name in words if name in scope and name not in columns})

    def aligned(
        self, formula: Formula, labels: pd.Index, kept: Any, numbers: pd.Index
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


def _is_read_by_row(value: Any, name: ast.Name, parent: ast.AST) -> bool:
    if isinstance(parent, ast.Attribute) and isinstance(value, pd.Series | pd.DataFrame):
        return parent.attr not in ("loc", "at", "mean", "std", "median", "min", "max", "sum")
    if isinstance(parent, ast.Subscript) and parent.value is name:
        return isinstance(value, pd.DataFrame)
    return isinstance(value, pd.Series | pd.DataFrame)


@contextlib.contextmanager
def _evaluating() -> Iterator[None]:
    """Report what goes wrong in a formula as a fault of the data."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", DataMismatchWarning)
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


def evaluate_response(factor: Any, table: pd.DataFrame, context: Context) -> pd.Series:
    """One factor of the formula's left side."""
    if factor.eval_method.value == "lookup":
        return table[factor.expr]
    columns = {name: _Column(column) for name, column in table.items()}
    with _evaluating():
        scope = {**TRANSFORMS, "Q": columns.get, **context, **columns}
        values = stateful_eval(factor.expr, scope, None, {}, None)
        return pd.Series(getattr(values, "__wrapped__", values), table.index, name=factor.expr)


def evaluate_terms(terms: Any, table: pd.DataFrame, context: Context) -> tuple[Any, np.ndarray]:
    """What a right side learns from a table, and its matrix. `terms` may be an earlier lesson."""
    with _evaluating():
        matrix = formulaic.ModelSpec.from_spec(
            terms, na_action="ignore", output="numpy", materializer="pandas"
        ).get_model_matrix(_Table(table), context=context)
        return matrix.model_spec, np.asarray(matrix, float)
