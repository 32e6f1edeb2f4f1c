"""A column is read for its role. The expected values are R's, or those of the plain frame."""

import io
import os
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter

import jaxmle as jm
from tests.cases import *

_i = np.arange(60)
SURVEY = pd.DataFrame({"age": 20 + _i % 10, "grade": 1 + (_i % 10 + 3 * (_i % 7)) // 7})
SURVEY["y"] = SURVEY.age / 2 + _i % 7
GRADES = dict(enumerate(["poor", "fair", "good", "excellent"], 1))


def written(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def stata(frame, **options):
    return written(lambda file: frame.to_stata(file, write_index=False, **options))


def slope(outcome, name="age"):
    status, report, error = outcome
    assert status == 0, error
    return report["parameters"][name]["estimate"]


def test_a_stata_label_makes_a_factor_only_of_a_wholly_labelled_covariate(run):
    frame = SURVEY.assign(year=pd.to_datetime((SURVEY.age + 1980).astype(str)), died=_i % 3 // 2)
    labels = {
        "age": {99: "refused"},
        "grade": GRADES | {4: "good"},
        "died": {0: "alive", 1: "dead"},
    }
    content = stata(frame, value_labels=labels, convert_dates={"year": "ty"})
    for name in ("age", "year"):
        printed(slope(run(content, f"y ~ {name}", "--model", "normal"), name), "0.4818182")
    assert "grade[T.good (4)]" in run(content, "y ~ grade", "--model", "normal")[1]["parameters"]
    expected = jm.regress("grade ~ age", SURVEY, jm.Poisson()).params["age"]
    close(slope(run(content, "grade ~ age", "--model", "poisson")), expected)
    expected = jm.regress("y ~ age", frame, jm.Weibull(), event="died").params["age"]
    close(slope(run(content, "y ~ age", "--model", "weibull", "--event", "died")), expected)


def test_a_missing_mark_may_be_a_code_or_its_label(run):
    content = stata(SURVEY, value_labels={"grade": GRADES | {4: "dont know"}})
    for mark in ("4", "dont know"):
        printed(
            slope(run(content, "grade ~ age", "--model", "ordinal", "--missing", mark)), "0.1846493"
        )  # clm
    narrow = SURVEY.assign(y=np.where(_i < 5, -99.9, SURVEY.y).astype(np.float32))
    for content in (stata(narrow), written(narrow.to_parquet)):
        assert run(content, "y ~ age", "--model", "normal", "--missing=-99.9")[1]["nobs"] == 55


def test_the_order_of_classes_is_never_an_accident(run):
    labels = pl.Series(SURVEY.grade.map(GRADES).tolist(), dtype=pl.Categorical)
    frame = pl.DataFrame({"age": SURVEY.age.tolist(), "grade": labels})
    assert (
        "order of the classes"
        in run(written(frame.write_parquet), "grade ~ age", "--model", "ordinal")[2]
    )
    content, options = (
        stata(SURVEY, value_labels={"grade": GRADES}),
        ["--model", "ordinal", "--reference"],
    )
    printed(slope(run(content, "grade ~ age", *options, "grade=poor")), "0.2559068")
    assert "would change the order" in run(content, "grade ~ age", *options, "grade=good")[2]


def test_labels_do_not_pass_through_floats(run):
    ids = pd.array([None, *(2**60 + k % 3 for k in range(59))], "Int64")
    content = written(SURVEY.assign(id=ids).to_parquet)
    assert len(run(content, "y ~ C(id)", "--model", "normal")[1]["parameters"]) == 4
    for labels in (["1.1", "1.10", "2"], ["01", "1", "2"]):
        content = SURVEY.assign(id=labels * 20).to_csv(index=False)
        assert len(run(content, "y ~ C(id)", "--model", "normal")[1]["parameters"]) == 4


def workbook(value=None):
    def write(file):
        with xlsxwriter.Workbook(file) as book:
            sheet = book.add_worksheet()
            sheet.write_row(0, 0, ["y", "x"])
            for i in range(6):
                sheet.write(i + 1, 0, i * i)
                sheet.write_formula(i + 1, 1, "=ROW() - 2", None, 0 if value is None else i)

    return written(write)


def strict_workbook():
    def write(file):
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr("xl/workbook.xml", '<workbook xmlns="http://purl.oclc.org/ooxml/x"/>')

    return written(write)


@pytest.mark.parametrize(
    ("content", "formula", "words"),
    [
        ("y,x,id\n1,1,P1\n2,3,p1\n4,2,P2\n3,5,P2\n", "y ~ x + (1 | id)", "'P1' in row 2 and 'p1'"),
        ("y,x\n1,Oslo\n2,Oslo.\n4,Rome\n3,Rome\n", "y ~ x", "'Oslo' in row 2 and 'Oslo.'"),
        ("y,x\n1,A\n2,\uff21\n4,B\n3,B\n", "y ~ x", "spell them alike"),
        (workbook(), "y ~ x", "formula with no stored value in row 2"),
        ("y\tx\n1\t500\n3\t750\n2\t1.000\n5\t1.500\n4\t2.000\n", "y ~ x", "may group thousands"),
        (
            "site,y,x\n"
            + "a,1,2\na,2,5\nSubtotal,3,7\nb,4,1\nb,3,3\nSubtotal,7,4\n"
            + "c,2,9\nd,1,1\n" * 4,
            "y ~ x",
            "row 4 looks like a total",
        ),
        ("y,x\n1,<0.5\n2,<0.5\n4,<0.5\n3,1\n5,2\n", "y ~ x", "has '<0.5' in row 2"),
        (strict_workbook(), "y ~ x", "Strict Open XML"),
    ],
    ids=[
        "spelling",
        "full stop",
        "full width",
        "formula",
        "thousands",
        "subtotal",
        "limit",
        "strict",
    ],
)
def test_what_would_be_misread_is_refused(run, content, formula, words):
    status, _, error = run(content, formula, "--model", "normal")
    assert status == 2
    assert words in error


@pytest.mark.parametrize(
    ("content", "rows"),
    [
        (workbook("stored"), 6),
        ("y,x\n1,2\n3,1.125\n2,4.375\n5,3\n", 4),
        ("surgery,y,x\ntotal,1,2\nnone,2,5\nsubtotal,4,3\nnone,4,1\nnone,3,3\ntotal,5,8\n", 6),
        ("y,x\n1,<5\n2,<5\n4,>=5\n3,>=5\n", 4),
        ("FEA1,y,x\n0,1,2\n0,3,1\n0,2,4\n", 3),
        ("y x\n3 1 2\n1 3 1\n2 2 4\n", 3),
    ],
    ids=["stored", "decimals", "surgery", "bands", "feather", "row names"],
)
def test_a_near_neighbour_is_read(run, content, rows):
    status, report, error = run(content, "y ~ x", "--model", "normal")
    assert status == 0, error
    assert report["nobs"] == rows


@pytest.mark.thorough
def test_a_closed_pipe_and_a_broken_cache_are_quiet(tmp_path):
    (table := tmp_path / "table.csv").write_text(
        "y,x\n" + "1,1\n0,2\n1,3\n" * 200_000
    )  # so it compiles
    command = [sys.executable, "-m", "jaxmle", "fit", str(table), "y ~ x"]
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "HOME": str(tmp_path)}

    def run_unread():
        reading, writing = os.pipe()
        os.close(reading)
        done = subprocess.run(
            command, stdout=writing, stderr=subprocess.PIPE, env=environment, cwd=ROOT
        )
        os.close(writing)
        assert (done.returncode, done.stderr) == (0, b"")
        return list(tmp_path.rglob("*-cache"))

    entries = run_unread()
    assert entries
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:50])
    assert not run_unread()


@pytest.mark.thorough
def test_the_cache_is_bounded(tmp_path):
    script = """
import sys, jax, jaxmle as jm
jm.tracing.disk_cache.MOST_BYTES = 20_000
jm.cache_programs(sys.argv[1])
for power in range(2, 30):
    jax.jit(lambda x: x**power)(2.0)
"""
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True, cwd=ROOT)
    sizes = [entry.stat().st_size for entry in tmp_path.glob("*-cache")]
    assert 0 < len(sizes) < 28 and sum(sizes) <= 20_000
