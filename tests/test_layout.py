"""The rules of the package's layout."""

import ast
import dataclasses
import graphlib
import inspect
import re

import pytest

import jaxmle as jm
from jaxmle.likelihood.model import Model
from jaxmle.spec.members import MEMBERS, SETTINGS
from jaxmle.spec.outcomes import OUTCOMES
from tests.cases import ROOT

LAYERS = """__main__ cli __init__ regression plots results formula studies inference fitting
estimators solvers mixed likelihood families spec special numerics tracing storage datasets"""
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "jaxmle").rglob("*.py")
}


def imported_by(module):
    """The package's modules that it names, even inside a function. `import jaxmle` is apart."""
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxmle"):
            for name in (f"{node.module}.{alias.name}" for alias in node.names):
                yield name if name in MODULES else node.module
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name.startswith("jaxmle."))


def test_imports_point_down_with_no_circle():
    def depth(module):
        return LAYERS.split().index([*module.split("."), "__init__"][1])

    graph = {module: set(imported_by(module)) for module in MODULES}
    assert not [(a, b) for a in graph for b in graph[a] if depth(b) < depth(a)]
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_the_built_in_families_use_public_names_only():
    for path in (ROOT / "jaxmle" / "families").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxmle"):
                assert node.module.startswith("jaxmle.families."), path
            if isinstance(node, ast.Import):
                assert not any(alias.name.startswith("jaxmle.") for alias in node.names), path
            if isinstance(node, ast.Attribute):
                public = {"jm": jm.__all__, "jm.special": jm.special.__all__}
                assert node.attr in public.get(ast.unparse(node.value), [node.attr]), path


def test_a_model_is_a_record():
    assert dataclasses.is_dataclass(Model)
    assert not Model.__subclasses__()


def test_the_manual_has_all_that_is_read_from_a_family():
    manual = (ROOT / "docs" / "own-models.md").read_text(encoding="utf-8")
    for name in [*MEMBERS, *SETTINGS, "support", "adds", "needs", "classes", *jm.special.__all__]:
        assert re.search(rf"`{name}[`( ]", manual), name
    for outcome in OUTCOMES:
        assert f'`"{outcome}"`' in manual


def test_a_family_shows_its_fields():
    class Own(jm.Poisson):
        dose: float = 2.0

    assert str(inspect.signature(Own)) == "(dose: float = 2.0) -> None"
    assert list(inspect.signature(jm.Binomial).parameters) == ["link"]
    assert "family" in inspect.signature(jm.ZeroInflated).parameters
    assert list(inspect.signature(jm.Mixed).parameters)[:2] == ["family", "reml"]


@pytest.mark.parametrize("older", [{"sums_trials": True}, {"organs": "counted"}])
def test_an_old_spelling_is_an_error(older):
    with pytest.raises(TypeError, match="set outcome"):
        jm.fit(type("Old", (jm.Poisson,), older)(), jm.Data([1, 2]))
