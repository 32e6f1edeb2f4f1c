"""Files as people have them. The estimate for `ASSAY` is R's."""

import csv
import datetime
import gzip
import io
import json
import os
import subprocess
import sys
import tracemalloc

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxmle.cli import files
from jaxmle.cli.options import make_parser
from jaxmle.cli.reading import read_frame
from tests.cases import *
from tests.cli.test_command import estimates

ASSAY = pd.DataFrame(
    {"group": list("ABCDE"), "dose": [1, 2, 4, 8, 16], "dead": [1, 4, 9, 13, 18], "n": 20}
)
TEXT, EXPECTED = ASSAY.to_csv(index=False), [-1.9227925, 0.2961338]
FIT = "dead ~ dose", "--trials", "n"


def saved(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def book(change, frame=ASSAY):
    workbook = openpyxl.Workbook()
    for row in [list(frame), *frame.itertuples(index=False)]:
        workbook.active.append(row)
    change(workbook.active)
    return saved(workbook.save)


def cell(place, value):
    return book(lambda sheet: sheet.__setitem__(place, value))


def formatted_far_away(sheet):
    for row in range(1, 7):
        sheet.cell(row, 16_384).number_format = "0.00"


READ = {
    "a real label, total": TEXT.replace("E,", "total,").replace("D,", "partial,"),
    "commas and a line break": TEXT.replace("A,", '"one, two, three, four\nfive, six",'),
    "a long cell": TEXT.replace("A,", "x" * 200_000 + ","),
    "gzip": gzip.compress(TEXT.encode()),
    "Parquet": saved(ASSAY.to_parquet),
    "Stata 114": saved(ASSAY.to_stata),
    "Stata 118": saved(lambda buffer: ASSAY.to_stata(buffer, version=118)),
    "write.table": ASSAY.set_axis(list("vwxyz")).to_csv(
        sep=" ", index_label=False, quoting=csv.QUOTE_NONNUMERIC
    ),
    "write.table, unquoted": ASSAY.set_axis(range(1, 6)).to_csv(sep="\t", index_label=False),
    "column XFD": book(formatted_far_away),
}


@pytest.mark.parametrize("way", READ)
def test_what_is_read(run, way):
    status, report, _ = run(READ[way], *FIT)
    assert (status, report["nobs"]) == (0, 5)
    close(estimates(report), EXPECTED)


def hidden(sheet):
    sheet.parent.create_sheet("cover")
    sheet.parent.active, sheet.sheet_state = 1, "hidden"


REFUSED = {
    "All": (TEXT + "All,31,45,100\n", "row 7 looks like a total"),
    "unlabelled": (TEXT + ",31,45,100\n", "row 7 looks like a total"),
    "then a note": (TEXT + "All,31,45,100\nSource: the laboratory\n", "row 7 looks like a total"),
    "then means": (TEXT + "Sum,31,45,100\nMean,6.2,9,20\n", "row 7 looks like a total"),
    "means alone": (TEXT + "Average,6.2,9,20\n", "row 7 looks like a total"),
    "on top": (TEXT.replace("A,", "Z,31,45,100\nA,"), "row 2 looks like a total"),
    "stray quotes": (TEXT.replace("B,", '"B,').replace("D,", 'D",'), "quote in row 3"),
    "formula": (cell("B3", "=B2*2"), "formula with no stored value in row 3 (cell B3)"),
    "#REF!": (cell("C4", "#REF!"), "'#REF!' in row 4 (cell C4)"),
    "durations": (
        book(id, ASSAY.assign(dose=[datetime.timedelta(hours=9 * h) for h in range(5)])),
        "(cell B2)",
    ),
    "hidden": (book(hidden), "hidden sheet 'Sheet'"),
    **{
        style: (
            ASSAY.assign(
                dose=pd.date_range("2020-02-10", periods=5).strftime(style).str.upper()
            ).to_csv(),
            "a date",
        )
        for style in ("%d-%b-%Y", "%d%b%Y", "%B %d, %Y", "%H:%M")
    },
    "SPSS": (b"$FL2@(#) IBM" + bytes(200), "SPSS"),
    "SAS": (bytes(12) + b"\xc2\xea\x81\x60" + bytes(200), "SAS"),
    "cut gzip": (gzip.compress(TEXT.encode())[:30], "gzip"),
    "cut Stata": (saved(ASSAY.to_stata)[:150], "not a readable Stata"),
}


@pytest.mark.parametrize("way", REFUSED)
def test_what_is_refused(run, way):
    status, _, err = run(REFUSED[way][0], *FIT)
    assert status == 2
    assert REFUSED[way][1] in err


def test_a_merged_label_fills_its_rows(run):
    def merge(sheet):
        sheet.merge_cells("A2:A4")
        sheet.merge_cells("A5:A6")

    _, report, _ = run(book(merge), "dead ~ 0 + group", "--trials", "n")
    close(estimates(report), np.log([14 / 46, 31 / 9]))


def test_options_say_what_is_missing_and_what_is_a_row(run):
    text = ASSAY.assign(group=["NA", "NA", "EU", "EU", "?"]).to_csv()
    _, report, _ = run(text, "dead ~ 0 + group", "--trials", "n", "--missing", "?")
    close(estimates(report), np.log([22 / 18, 5 / 35]))
    assert run(TEXT + "F,31,45,100\n", *FIT, "--all-rows")[1]["nobs"] == 6


def test_a_gzip_file_is_held_to_the_limit_once_unpacked(run, monkeypatch):
    monkeypatch.setattr(files, "MOST_BYTES", 10_000)
    assert "larger than" in run(gzip.compress(bytes(3_000_000)), *FIT)[2]


@pytest.mark.thorough
def test_standard_input_and_the_cache(tmp_path):
    header, _, rows = TEXT.partition("\n")
    text = f"{header}\n" + f"{rows.rstrip()}\n" * (150_000 // rows.count("\n"))  # so it compiles

    def fitted(*options):
        command = [sys.executable, "-m", "jaxmle", "fit", "-", *FIT, "--json", *options]
        environment = {**os.environ, "XDG_CACHE_HOME": str(tmp_path), "HOME": str(tmp_path)}
        done = subprocess.run(
            command, input=text, capture_output=True, text=True, cwd=ROOT, env=environment
        )
        assert not done.stderr
        close(estimates(json.loads(done.stdout)), EXPECTED)
        return sorted(tmp_path.rglob("*-cache"))

    assert not fitted("--no-cache")
    assert fitted() == fitted() != []


def frame_of(content, formula):
    return read_frame(content, make_parser().parse_args(["fit", "-", formula]), {}, [])


def test_memory_follows_the_columns_used(monkeypatch):
    monkeypatch.setattr("jaxmle.cli.reading.as_utf8", lambda content, *_: content)  # one copy
    content = (
        pd.DataFrame(np.random.default_rng(0).random((20_000, 40)))
        .add_prefix("c")
        .to_csv()
        .encode()
    )
    frame_of(content[:9000].rpartition(b"\n")[0], "c0 ~ c1")
    tracemalloc.start()
    frame_of(content, "c0 ~ c1")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(content) / 2


@pytest.mark.parametrize("seed", range(60))
def test_any_table_that_is_written_is_read_back(seed):
    rng = np.random.default_rng(seed)
    rows, delimiter = rng.integers(6, 40), rng.choice(list(",;\t|"))
    labels = rng.choice(
        ["a b", 'say "x"', "é, ü", "two\nlines", "semi;colon", "b|ar", "tab\there"], rows
    )
    numbers = rng.normal(size=rows) * 10.0 ** rng.integers(-8, 9)
    table = pd.DataFrame(
        {"label": labels, "x": numbers, "k": rng.integers(-5, 900, rows), "other": "z"}
    )
    table.loc[rng.integers(rows), "x"] = np.nan
    text = table[rng.permutation(table.columns)].to_csv(
        index=bool(rng.integers(2)),
        sep=delimiter,
        decimal=rng.choice([".", ","]),
        na_rep=["", "NA", "."][rng.integers(3)],
        quoting=int(rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
        lineterminator=rng.choice(["\n", "\r\n"]),
    )
    content = ("A title for k\n\n" * rng.integers(2).item() + text).encode(
        rng.choice(["utf-8", "utf-8-sig", "utf-16"])
    )
    frame = frame_of(content, "k ~ x + label")
    np.testing.assert_array_equal(frame[["x", "k"]], table[["x", "k"]])
    assert frame.label.tolist() == [" ".join(label.split()) for label in labels]


@pytest.mark.parametrize("seed", range(30))
def test_a_row_of_sums_is_always_noticed_and_an_observation_never(seed):
    rng = np.random.default_rng(seed)
    rows = rng.integers(5, 60)
    table = pd.DataFrame(
        {
            "x": rng.normal(3, 1, rows).round(2),
            "y": rng.poisson(6, rows),
            "z": rng.integers(0, 2, rows),
        }
    )
    assert len(frame_of(table.to_csv(index=False).encode(), "y ~ x + z")) == rows
    table.loc[rows] = table.sum().round(1)
    with pytest.raises(ValueError, match=f"row {rows + 2} looks like a total"):
        frame_of(table.to_csv(index=False).encode(), "y ~ x + z")


@pytest.mark.thorough
def test_further_formulas_groups_and_a_fit_for_each(run):
    cars = example("datasets", "cars")
    _, report, _ = run(
        cars.to_csv(), "dist ~ speed", "--model", "normal", "--formula", "sigma=speed"
    )
    close(estimates(report), EXAMPLES["normal_spread"]["params"])
    _, report, _ = run(
        example("lme4", "cbpp").to_csv(),
        "incidence ~ C(period) + (1 | herd)",
        "--trials",
        "size",
        "--nodes",
        "1",
    )
    close(estimates(report)[-1], EXAMPLES["mixed"]["laplace"]["sd"], 1e-5)
    wine = example("ordinal", "wine")
    words = wine.assign(rating=wine.rating.map(dict(enumerate("edcba", 1)))).to_csv()
    _, report, _ = run(
        words, "rating ~ temp + contact", "--model", "ordinal", "--order", "e,d,c,b,a"
    )
    close(estimates(report), EXAMPLES["ordinal"]["logit"]["params"])
    sites = pd.concat([ASSAY.assign(site="x"), ASSAY.assign(site="y", dose=2 * ASSAY.dose)])
    _, report, _ = run(sites.to_csv(), *FIT, "--by", "site")
    close(
        [estimates(report["groups"][site]) for site in "xy"],
        np.multiply(EXPECTED, [[1, 1], [1, 0.5]]),
    )
