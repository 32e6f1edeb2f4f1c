"""The rules of the package's layout."""

import ast
import dataclasses
import re

import jaxmle as jm
from jaxmle.likelihood.model import Model
from jaxmle.spec.members import MEMBERS, OUTCOMES, SETTINGS
from tests.cases import ROOT

LAYERS = """cli migration formulas sweeps regressions regression lasso plots results frames studies
inference fitting estimators solvers mixed likelihood families models special numerics
tracing storage stored_frames datasets"""


def test_imports_point_down():
    layers = LAYERS.split()
    for path in (ROOT / "jaxmle").glob("*/*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxmle."):
                assert layers.index(node.module.split(".")[1]) >= layers.index(path.parent.name), (
                    path
                )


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
