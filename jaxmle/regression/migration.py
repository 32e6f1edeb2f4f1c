"""Open the regressions that release 64ab912 pickled, which name its private classes.

Each module that is gone gets a stand-in, whose classes only hold what was pickled. The outermost
object then becomes a `Regression` or a `Regressions`, by way of the stored form.
"""

import functools
import importlib
import sys
import types
from typing import Any

from jaxmle.mixed.random_intercept import RandomIntercept

_GONE = {
    "families.random_intercept": "RandomIntercept",
    "fitting.evidence": "Evidence",
    "fitting.program": "Figures Outcome Symptoms",
    "frames.design": "Design Part",
    "frames.fitted": "Fitted View",
    "frames.naming": "Naming Term",
    "frames.regression": "Regression",
    "frames.separate": "Regressions",
    "likelihood.cells": "CellModel",
    "likelihood.family": "FamilyModel",
    "likelihood.free_form": "ByColumns ByRows",
    "likelihood.grouped": "Grouped GroupedCells",
    "likelihood.layout": "Block Layout",
    "likelihood.squares": "Squares",
    "plots.regression": "Regression",
}
_MOVED = {
    **{
        f"models.{name}": f"spec.{name}"
        for name in ("data", "domains", "family", "free_form", "links")
    },
    **{f"frames.{name}": f"formula.{name}" for name in ("evaluation", "organs", "prepare")},
    "frames.formula": "formula.parsing",
    "fitting.equations": "fitting.hypotheses",
}
"""Where the modules that older pickles name are now."""
_TUPLES = ("Block", "Evidence", "Figures", "Outcome", "Symptoms", "Term", "View")


class _Attributes:
    """What an object held."""


class _Items(tuple[Any, ...]):
    """What a named tuple held."""

    def __new__(cls, *items: object) -> "_Items":
        return super().__new__(cls, items)


class _Regression:
    def __setstate__(self, old: dict[str, Any]) -> None:
        from jaxmle.regression.result import Regression

        fitted = old["_fitted"]
        state = {
            "prepared": _prepared_state(fitted.prepared),
            "options": fitted.options,
            "estimated": fitted.naming.estimated,
            "nodes": fitted.plan.model.spec.nodes if fitted.prepared.formula.group else None,
            "fit": old["fit"],
            "factors": fitted.outcome[0][5],
            "problems": old["problems"],
        }
        _become(self, Regression, state)


class _Regressions:
    def __setstate__(self, old: dict[str, object]) -> None:
        from jaxmle.regression.by_group import Regressions

        state = {"prepared": _prepared_state(old["_prepared"]), "options": old["_options"]}
        _become(self, Regressions, old | state | {"df": old["_df"]})


def _become(value: Any, kind: type, state: dict[str, Any]) -> None:
    value.__class__ = kind
    value._restored(state)


def _prepared_state(prepared: Any) -> dict[str, Any]:
    from jaxmle.formula.right_sides import RightSide
    from jaxmle.results import stored

    design = prepared.design
    parts = {name: RightSide.of(p.spec, p.used, p.names) for name, p in design.parts.items()}
    design = types.SimpleNamespace(parts=parts, context=design.context, table=design.table)
    return stored.as_state(types.SimpleNamespace(**vars(prepared) | {"design": design}))


def _found(path: str, name: str) -> object:
    """What stands for a name in a module that is gone or has moved."""
    if path in _MOVED and not name.startswith("__"):
        module = importlib.import_module(f"jaxmle.{_MOVED[path]}")
        return getattr(module, "restored_context" if name == "_restored" else name)
    if name not in _GONE.get(path, "").split():
        raise AttributeError(name)
    known = {
        "Regression": _Regression,
        "Regressions": _Regressions,
        "RandomIntercept": RandomIntercept,
    }
    return known.get(name, _Items if name in _TUPLES else _Attributes)


def install() -> None:
    """Make those modules importable."""
    for path in (*_GONE, *_MOVED):
        module = sys.modules[f"jaxmle.{path}"] = types.ModuleType(f"jaxmle.{path}")
        vars(module)["__getattr__"] = functools.partial(_found, path)
