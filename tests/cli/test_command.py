import subprocess
import sys

import openpyxl
import pytest

import jaxmle as jm
from jaxmle.cli import files
from tests.cases import *

ROWS = [
    ["größe", "y", "note"],
    *([x * 1.5, "yes" if y else "no", "a"] for x, y in zip(BASE_X, BASE_Y, strict=True)),
]
PLAIN = "".join(",".join(map(str, row)) + "\n" for row in ROWS)
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")


def estimates(report):
    return [row["estimate"] for row in report["parameters"].values()]


def workbook(tmp_path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    return (tmp_path / "book.xlsx").read_bytes()


SAVED = {
    "plain": PLAIN,
    "mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": PLAIN.encode("utf-16-be"),
    "windows": EUROPEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": PLAIN.replace("\n", "\r"),
    "title": "Trial of y, 2020, final\n\n" + PLAIN,
    "excel hint": "sep=;\n" + EUROPEAN,
    "blank rows": PLAIN.replace("\n", "\n,,\n\n"),
    "spaces": PLAIN.replace(",", " ,\u00a0 "),
    "case": PLAIN.replace("yes", "YES", 2).replace("no,", "No,", 3).replace(",y,", ",Y,"),
    "quoted commas": '"' + EUROPEAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "missing": PLAIN + "NA,yes,a\n3,,a\n",
    "thousands": EUROPEAN + "1.000,5;;a\n",
}


@pytest.mark.parametrize("way", [*SAVED, "xlsx"])
def test_every_way_of_saving_gives_the_same_estimates(run, tmp_path, way):
    sheets = {"notes": [["about"]], "data": [["A title"], [], *([None, *row] for row in ROWS)]}
    status, report, _ = run(SAVED[way] if way in SAVED else workbook(tmp_path, **sheets))
    assert (status, report["nobs"], report["version"]) == (0, 12, 1)
    close(estimates(report), np.array(BASE_LOGIT) / [1, 1.5])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN.replace("4.5", "?"), "größe holds numbers, but has '?' in row 4"),
        (PLAIN.replace(".", ","), "row 2 has 4 cells, but the header has 3"),
        (EUROPEAN.replace("4,5", "4.5"), "mixes decimal marks"),
        ("größe;y\n1.234;0\n2.500;1\n", "--decimal"),
        ("größe,y\n5%,0\n7%,1\n", "plain numbers"),
        ("größe,y\n01/02/2024,0\n03/02/2024,1\n", "plain numbers"),
        ("größe,y\nMale,0\nmale,1\n", "spell them alike"),
        (PLAIN + "117,6,Total\n", "looks like a total"),
        (PLAIN.replace("3.0,no,a", '3.0,no,"a'), "quote"),
        (PLAIN.replace("note", "y"), "2 columns are named 'y'"),
        (PLAIN.replace("größe", "größer"), "did you mean 'größer'"),
        (PLAIN.replace("yes", "maybe", 1), "two levels"),
        ("größe,y\n", "no rows"),
        ("", "empty"),
        (b"PK\x03\x04broken", "not a readable xlsx"),
        (bytes(range(256)), "binary"),
    ],
)
def test_a_doubtful_file_gets_its_cause(run, content, message):
    status, report, err = run(content)
    assert (status, report) == (2, None)
    assert message in err


def test_options_settle_what_is_ambiguous(run, tmp_path):
    text = "größe;y\n" + "".join(
        f"{x:.3f};{y}\n" for x, y in zip(BASE_X, BASE_Y.astype(int), strict=True)
    )
    close(estimates(run(text, "y ~ größe", "--decimal", ",")[1])[1], BASE_LOGIT[1] / 1000)
    two = workbook(tmp_path, a=ROWS[:5], b=ROWS)
    assert "--sheet" in run(two)[2]
    assert run(two, "y ~ größe", "--sheet", "b")[1]["nobs"] == 12


def test_a_file_past_the_limit_is_refused(run, monkeypatch):
    monkeypatch.setattr(files, "MOST_BYTES", 50)
    assert "larger than" in run(PLAIN)[2]


def test_headers_and_cells_are_never_evaluated(run, tmp_path):
    code = f"open('{tmp_path}/made','w')"
    text = f'"{code}",y\n' + "".join(
        f'"{code * (i % 2) or "a"}",{y}\n' for i, y in enumerate(BASE_Y)
    )
    status, report, _ = run(text, "y ~ .")
    assert (status, len(report["parameters"])) == (0, 2)
    assert not (tmp_path / "made").exists()


def test_no_estimate_is_a_failure_that_firth_repairs(run):
    status, report, err = run(PLAIN, "I(größe > 9) ~ größe")
    assert (status, report["status"]) == (1, "UNBOUNDED")
    assert "separation by größe" in err
    close(
        estimates(run(PLAIN, "I(größe > 9) ~ größe", "--firth")[1])[0],
        R["firth_separated"]["params"][0],
    )


@pytest.mark.thorough
def test_otitis_from_a_csv_file_in_a_new_process(tmp_path):
    jm.datasets.otitis().to_csv(tmp_path / "ears.csv", index=False)
    command = [sys.executable, "-m", "jaxmle", "fit", tmp_path / "ears.csv", "clear ~ drug + age"]
    command += ["--no-cache", "--model", "donner", "--subject", "child"]
    command += ["--reference", "drug=cefaclor", "--reference", "age=under 2"]
    expected = jm.regress("clear ~ drug + age", jm.datasets.otitis(), jm.Donner(), subject="child")
    assert subprocess.check_output(command, text=True, cwd=ROOT).strip() == str(expected)
