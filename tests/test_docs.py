"""Run the manual's examples, and hold its printed output to theirs."""

import re
import shlex

import jax
import pytest

import jaxmle as jm
from jaxmle.cli import main
from tests.cases import ROOT

MANUAL = [pytest.param(page, marks=pytest.mark.thorough) for page in sorted(ROOT.glob("docs/*.md"))]
PAGES = [ROOT / "README.md", *MANUAL]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run_and_its_links_resolve(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text, scope = page.read_text(encoding="utf-8"), {}
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            capsys.readouterr()
            with jax.numpy_dtype_promotion("standard"):
                exec(block, scope)
        elif language == "text":
            assert capsys.readouterr().out.split() == block.split()
        for command in re.findall(r"^jaxmle (.*)", block, re.MULTILINE):
            assert main(shlex.split(command)) == 0
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists()


def test_every_public_name_is_documented():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in jm.__all__:
        assert re.search(rf"`{name}[`(]", reference), name
        assert not getattr(jm, name).__doc__.startswith(f"{name}("), name
