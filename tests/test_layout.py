"""The rules of the package's layout."""

import ast

from tests.cases import ROOT

LAYERS = """cli migration formulas regressions regression plots results frames studies
inference fitting estimators solvers mixed likelihood families models special numerics
tracing storage datasets"""


def test_imports_point_down():
    layers = LAYERS.split()
    for path in (ROOT / "jaxmle").glob("*/*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxmle."):
                assert layers.index(node.module.split(".")[1]) >= layers.index(path.parent.name), (
                    path
                )
