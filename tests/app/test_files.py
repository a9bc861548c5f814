"""A file as people save it gives the clean file's result, or a message that names the
cause."""

import bz2
import gzip
import io
import json
import lzma
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

import npri_jax as npri
from npri_jax._app.files import source

VALUES = [12345.5, 2300.25, 987.75, 1200500.0, 45000.0]
GINI = npri.estimate(npri.Gini(), VALUES)
FRAME = pd.DataFrame({"name": ["José", "Zoë", "Bo", "Al", "Cy"], "income": VALUES})
CLEAN = FRAME.to_csv(index=False, lineterminator="\n")


def column(*cells, header="name;income", row="x;{}"):
    return "\n".join([header, *map(row.format, cells)]) + "\n"


def saved(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def workbook(*rows):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("data")
    for row in rows:
        sheet.append(row)
    return saved(book.save)


NAMED = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "semicolons": FRAME.to_csv(index=False, sep=";", decimal=","),
    "sep line": "sep=|\n" + CLEAN.replace(",", "|"),
    "spaces": FRAME.to_string(index=False),
    "row numbers": FRAME.to_csv(),
    "german": column(
        "12.345,50 €", "2.300,25 €", "987,75 €", "1.200.500,- €", "45.000 €"
    ),
    "french": column("12\u202f345,5", "2\xa0300,25", "987,75", "1 200 500", "45 000"),
    "swiss": column("CHF 12'345.50", "CHF 2’300.25", "987.75", "1'200'500", "45'000"),
    "dollars": column(
        "$12,345.50",
        "$2,300.25",
        " $ 987.75",
        "$1,200,500",
        "$45,000",
        header="name,income",
        row='x,"{}"',
    ),
    "wide forms": column(
        "１２３４５．５", "２，３００．２５", "987.75", "1200500", "４５０００"
    ),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "indian": column("₹12,345.5", "₹2,300.25", "₹987.75", "₹12,00,500", "₹45,000"),
    "titles": "Incomes, by person\nSource: simulated\n\n" + CLEAN,
    "padded titles": "Income,\n,\n" + CLEAN + ",\n,\n",
    "the name in the data": CLEAN.replace("José", "income"),
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "trailing separators below the header": CLEAN.replace("0\n", "0,\n"),
    "other case": CLEAN.replace("income", "  INCOME "),
    "quoted line break": CLEAN.replace("Bo", '"B\no"'),
    "missing": CLEAN + "a,..\nb,NA\nc, n/a \nd,\ne,#N/A\nf,NULL\ng,:\nh,.\ni\n",
    "one column": column(*VALUES, header="Survey of 2023\nincome", row="{}"),
    "one column of decimal commas": column(*VALUES, header="income", row="{}").replace(
        ".", ","
    ),
    "xlsx": workbook(
        ["Incomes"],
        [],
        ["name", "Income"],
        *(["x", v] for v in VALUES[:-1]),
        ["y", "$45,000.00"],
        ["z", None],
    ),
    "parquet": saved(FRAME.set_index(np.arange(5) * 2.0).to_parquet),
    "stata": saved(lambda file: FRAME.to_stata(file, write_index=False, version=118)),
    "old stata": saved(
        lambda file: FRAME.to_stata(file, write_index=False, version=114)
    ),
}
BARE = {
    "lines": "\n".join(map(str, VALUES)),
    "one line": ", ".join(map(str, VALUES)),
    "one line of spaces": " ".join(map(str, VALUES)) + "\n",
    "json": json.dumps(VALUES),
    "decimal commas": "12345,5\n2300,25\n987,75\n1200500\n45000\n",
    "no header": CLEAN.partition("\n")[2],
    "npy": saved(lambda file: np.save(file, np.array(VALUES, ">f8"))),
}


@pytest.mark.parametrize("name", [*NAMED, *BARE])
def test_files_as_people_save_them(analyze, name):
    for arguments in [(), ("--column", "income")] if name in NAMED else [()]:
        rows, notes = analyze((NAMED | BARE)[name], *arguments)
        assert rows != 2, notes
        assert (rows[0]["n"], rows[0]["estimate"]) == (5, GINI)


def test_missing_rows_are_counted(analyze):
    assert "Left out 9 of 14 rows" in analyze(NAMED["missing"])[1]


def test_standard_input(command, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(NAMED["gzip"])))
    assert (
        json.loads(command("analyze", "-", "--format", "json")[1])[0]["estimate"]
        == GINI
    )


@pytest.mark.parametrize(
    ("content", "flags", "values"),
    [
        (column("1,234", "5,678", "950"), ["--decimal", "."], [1234, 5678, 950]),
        (column("1,234", "5,678", "950"), ["--decimal", ","], [1.234, 5.678, 950]),
        (column("1.234", "5.678", "9"), ["--decimal", ","], [1234, 5678, 9]),
        ("1,234\n5,678\n12,000\n", ["--decimal", "."], [1234, 5678, 12000]),
        ("1,5\n2,5\n3,9\n", ["--delimiter", ",", "--column", "2"], [5, 5, 9]),
    ],
)
def test_ambiguous_forms_name_the_flag_that_settles_them(
    analyze, content, flags, values
):
    status, notes = analyze(content)
    assert (status, "ambiguous" in notes, flags[0] in notes) == (2, True, True)
    assert analyze(content, *flags)[0][0]["estimate"] == pytest.approx(
        npri.estimate(npri.Gini(), values)
    )


def test_three_decimals_in_a_plain_file_are_decimals(analyze):
    assert analyze("x\n1.234\n5.678\n9\n")[0][0]["estimate"] == npri.estimate(
        npri.Gini(), [1.234, 5.678, 9]
    )


def test_flags_for_encodings_headers_and_sheets(analyze):
    russian = "город,доход\nа,1\nб,2\nв,3\n".encode("cp1251")
    assert "--encoding" in analyze(russian)[1]
    assert analyze(russian, "--encoding", "cp1251", "--column", "ДОХОД")[0][0]["n"] == 3
    assert (
        analyze("2021,2022\n1,4\n2,5\n3,9\n", "--header-row", 1, "--column", 2022)[0][
            0
        ]["n"]
        == 3
    )
    assert analyze(NAMED["xlsx"], "--sheet", "DATA")[0][0]["n"] == 5
    assert (
        "no sheet 'dat'. Near it: 'data'" in analyze(NAMED["xlsx"], "--sheet", "dat")[1]
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "\nDi,about 5\n", "Column 'income', row 8: 'about 5' is not a number"),
        ("income\nabc\n1\n2\n3\n", "row 2: 'abc' is not a number"),
        ("12x\n1\n2\n3\n", "row 1: '12x' is not a number"),
        (CLEAN + "Di,5%\n", "'5%' is not a number"),
        (CLEAN + "Di,inf\n", "'inf' is not a number"),
        (CLEAN + "Di,1e999\n", "is infinite"),
        (CLEAN + "Di,(5)\n", "row 7: '(5)' is negative"),
        (CLEAN + "Di,1,234\n", "row 7: '234' lies past the last column"),
        (CLEAN + 'Di,"5\n', "quotation mark"),
        (column("1.5", "2.5", "3,5"), "row 4: '3,5' is not a number"),
        (column("$1", "€2", "$3"), "mixes currencies"),
        (
            workbook(["x"], [1], [2], ["#DIV/0!"], [4]),
            "row 4: '#DIV/0!' is not a number",
        ),
        ("a,b\n1,2\n3,4\n", "--column: 'a', 'b'"),
        ("income\n", "no rows of data"),
        ("income\nNA\n..\n", "All 2 rows have a missing value"),
        ("income\n0\n0\n0\n", "all values are zero"),
        ("", "empty"),
        (column("5", "10³", "7"), "row 3: '10³' is not a number"),
        (column("5", "½", "7"), "row 3: '½' is not a number"),
        (column("5", "1½", "7"), "row 3: '1½' is not a number"),
        (column("5", "2₁", "7"), "row 3: '2₁' is not a number"),
        (column("5", "⑤", "7"), "row 3: '⑤' is not a number"),
        (column("5", "500-", "7"), "row 3: '500-' is not a number"),
        ("name,income\nA,about 5\nB,6\nC,7\nD,8\n", "row 2: 'about 5' is not a number"),
        (
            '"id","income"\n"A",21,000\n"B",24,000\n"C",9,500\n',
            "lies past the last column",
        ),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "save it as one of"),
        (b"income\n1\n2\0\n3\n", "NUL bytes"),
        (NAMED["gzip"][:-9], "gzip file is damaged"),
        (NAMED["xlsx"][:200], "Cannot read this as an xlsx"),
        (NAMED["parquet"][:200], "Cannot read this as Parquet"),
        (NAMED["stata"][:200], "Cannot read this as a Stata"),
        (
            saved(lambda file: np.save(file, np.array([{}]))),
            "Cannot read this as a .npy",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_unreadable_input_is_one_line_that_names_the_cause(analyze, content, message):
    status, notes = analyze(content)
    assert status == 2
    assert notes.splitlines()[-1].startswith("npri: error: ")
    assert message in notes.splitlines()[-1]


def test_a_total_row_is_left_out(analyze):
    (row,), notes = analyze(CLEAN + f"Total,{sum(VALUES)}\n")
    assert row["estimate"] == pytest.approx(GINI)
    assert "Left out as totals: Row 7" in notes


@pytest.mark.parametrize("name", ["clean", "xlsx", "parquet", "stata"])
def test_the_size_limits(analyze, name, monkeypatch):
    monkeypatch.setattr(source, "MAX_BYTES", 10_000)
    if name == "clean":
        assert "past the limit" in analyze(gzip.compress(b"1\n" * 10_000))[1]
    monkeypatch.setattr(source, "MAX_ROWS", 3)
    assert "past the limit" in analyze(NAMED[name])[1]


@pytest.mark.parametrize(
    ("name", "arguments", "expected"),
    [
        (
            "worldbank_gdp.csv",
            ["--column", "2023"],
            lambda path: pd.read_csv(path, skiprows=4)["2023"].dropna(),
        ),
        (
            "owid_gdp_2025-04.csv",
            ["--where", "Year=2023"],
            lambda path: pd.read_csv(path).query("Year == 2023").iloc[:, 3],
        ),
    ],
)
def test_public_downloads_as_they_are(analyze, outside_data, name, arguments, expected):
    path = outside_data(name)
    row = analyze(path.read_bytes(), *arguments, "--totals", "keep")[0][0]
    values = expected(path)
    assert (row["n"], row["estimate"]) == (
        len(values),
        pytest.approx(npri.estimate(npri.Gini(), values), rel=1e-14),
    )
