"""Workbooks, labelled files, R's files and archives, as other programs write them."""

import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import xlwt
from odf import opendocument, style, table, text

import npri_jax as npri
from npri_jax._app.files import source
from tests.support.paths import DATA

R_FILES = DATA / "r"
INCOMES = [21000, 24000, 28000, 35000, 41000, 52000]
GINI = npri.estimate(npri.Gini(), INCOMES)
HALVES = npri.estimate(npri.Gini(), np.reshape(INCOMES, (2, 3))).tolist()
CSV = "\n".join(map(str, ["income", *INCOMES]))


def saved(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def zipped(members):
    def write(file):
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(name, content)

    return saved(write)


def estimates(result):
    assert result[0] != 2, result[1]
    return [row["estimate"] for row in result[0]]


# Each writer gives a hidden sheet, then one with these rows, in which (column, first
# row, last row) are merged.
def xlsx(rows, merges):
    book = openpyxl.Workbook()
    sheet, book.worksheets[0].sheet_state = book.create_sheet("data"), "hidden"
    for row in (["income"], [1], [2]):
        book.worksheets[0].append(row)
    for row in rows:
        sheet.append(row)
    for j, top, bottom in merges:
        sheet.merge_cells(None, top + 1, j + 1, bottom + 1, j + 1)
    return saved(book.save)


def xls(rows, merges):
    book = xlwt.Workbook()
    hidden = book.add_sheet("old")
    sheet = book.add_sheet("data", cell_overwrite_ok=True)
    hidden.visibility = 1
    for i, value in enumerate(["income", 1, 2]):
        hidden.write(i, 0, value)
    for i, j in np.ndindex(len(rows), 2):
        sheet.row(i).set_cell_error(j, "#DIV/0!") if rows[i][
            j
        ] == "#DIV/0!" else sheet.write(i, j, rows[i][j])
    for j, top, bottom in merges:
        sheet.merge(top, bottom, j, j)
    return saved(book.save)


def ods(rows, merges, repeats=1):
    book = opendocument.OpenDocumentSpreadsheet()
    spans = {(top, j): bottom - top + 1 for j, top, bottom in merges}
    unseen = style.Style(name="unseen", family="table")
    unseen.addElement(style.TableProperties(display="false"))
    book.automaticstyles.addElement(unseen)
    for sheet, lines in (
        (table.Table(name="old", stylename=unseen), [["income"], [1], [2]]),
        (table.Table(name="data"), rows),
    ):
        book.spreadsheet.addElement(sheet)
        for i, values in enumerate(lines):
            sheet.addElement(
                row := table.TableRow(numberrowsrepeated=repeats if i else 1)
            )
            for j, value in enumerate(values):
                kind = (
                    {"valuetype": "float", "value": value}
                    if isinstance(value, int)
                    else {"valuetype": "string"}
                )
                kind = (
                    {"formula": f"of:{value}"} if str(value).startswith("=") else kind
                )
                row.addElement(
                    cell := table.TableCell(
                        numberrowsspanned=spans.get((i, j), 1), **kind
                    )
                )
                if value is not None and "formula" not in kind:
                    cell.addElement(
                        text.P(text=f"{value:,}" if isinstance(value, int) else value)
                    )
            row.addElement(table.TableCell(numbercolumnsrepeated=16000))
        sheet.addElement(blank := table.TableRow(numberrowsrepeated=1_000_000))
        blank.addElement(table.TableCell(numbercolumnsrepeated=16000))
    return saved(book.write)


ROWS = [
    ["region", "income"],
    *zip(["north", None, None, "south", None, None], INCOMES, strict=True),
]


@pytest.mark.parametrize("write", [xlsx, xls, ods])
def test_workbooks(analyze, write, monkeypatch):
    content = write(ROWS, [(0, 1, 3), (0, 4, 6)])
    assert estimates(analyze(content)) == [GINI]
    assert estimates(analyze(content, "--by", "region")) == pytest.approx(HALVES)
    assert (
        "row 8: '#DIV/0!' is not a number"
        in analyze(write([*ROWS, ["west", "#DIV/0!"]], []))[1]
    )
    assert (
        "rows 7 to 8: a merged cell"
        in analyze(write([*ROWS, ["west", None]], [(1, 6, 7)]))[1]
    )
    assert "Cannot read this as" in analyze(content[:600])[1]
    monkeypatch.setattr(source, "MAX_ROWS", 3)
    assert "past the limit" in analyze(content)[1]


def test_an_ods_file_cannot_hide_formulas_or_its_size(analyze):
    assert "has not been computed" in analyze(ods([*ROWS, ["west", "=1+1"]], []))[1]
    assert analyze(ods(ROWS, [], repeats=2))[0][0]["n"] == 12
    assert "past the limit" in analyze(ods(ROWS, [], repeats=10**9))[1]


def test_raised_digits_in_a_cell_are_a_footnote(analyze):
    with zipfile.ZipFile(io.BytesIO(xlsx(ROWS, []))) as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    namespace = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
    rich = (
        "<si><r><t>28000</t></r><r><rPr><vertAlign "
        'val="superscript"/></rPr><t>1</t></r></si>'
    )
    strings = members.get("xl/sharedStrings.xml", f'<sst xmlns="{namespace}"></sst>')
    sheet = "xl/worksheets/sheet2.xml"
    number = strings.count("<si>")
    members["xl/sharedStrings.xml"] = strings.replace("</sst>", rich + "</sst>")
    members[sheet] = members[sheet].replace('t="n"><v>28000<', f't="s"><v>{number}<')
    if "sharedStrings" not in members["[Content_Types].xml"]:
        kind = (
            "application/vnd.openxmlformats-officedocument"
            ".spreadsheetml.sharedStrings+xml"
        )
        entry = (
            f'<Override PartName="/xl/sharedStrings.xml" ContentType="{kind}"/></Types>'
        )
        members["[Content_Types].xml"] = members["[Content_Types].xml"].replace(
            "</Types>", entry
        )
    result = analyze(zipped(members))
    assert (estimates(result), "footnote" in result[1]) == ([GINI], True)


SURVEY = pd.DataFrame({"income": [*INCOMES, 999.0, 0], "job": [1, 1, 1, 2, 2, 2, 3, 3]})
LABELS = {
    "income": {999: "Don't know", 0: "None"},
    "job": {1: "other", 2: "other", 3: "farm"},
}


@pytest.mark.parametrize("kind", ["dta", "sav", "zsav"])
def test_labels_serve_groups_filters_and_missing_codes(
    analyze, tmp_path, kind, monkeypatch
):
    path = tmp_path / "survey"
    more = {"compress": True} if kind == "zsav" else {}
    write = pyreadstat.write_dta if kind == "dta" else pyreadstat.write_sav
    write(
        SURVEY,
        str(path),
        column_labels=["Total income", None],
        variable_value_labels=LABELS,
        **more,
    )
    assert estimates(analyze(path, "--column", "total income")) == [
        npri.estimate(npri.Gini(), [*INCOMES, 0])
    ]
    for flags in (
        ["--missing", "none"],
        ["--missing", "0"],
        ["--where", "job=other"],
        ["--where", "job<3"],
    ):
        assert estimates(analyze(path, "--column", "income", *flags)) == [GINI]
    for choice in ("2", "other (2)"):
        assert estimates(analyze(path, "--where", f"job={choice}")) == pytest.approx(
            HALVES[1:]
        )
    rows = analyze(path, "--by", "job")[0]
    assert [(row["group"], row["n"]) for row in rows] == [
        ("farm", 1),
        ("other (1)", 3),
        ("other (2)", 3),
    ]
    monkeypatch.setattr(source, "MAX_ROWS", 7)
    assert "past the limit" in analyze(path, "--column", "income")[1]


def test_what_spss_declares_missing_is_missing(analyze, tmp_path):
    pyreadstat.write_sav(
        SURVEY, str(tmp_path / "s"), missing_ranges={"income": [{"lo": 0, "hi": 999}]}
    )
    assert estimates(analyze(tmp_path / "s", "--column", "income")) == [GINI]


def test_a_code_in_single_precision(analyze):
    frame = pd.DataFrame({"income": np.float32([*INCOMES, 999999999])})
    content = saved(lambda file: frame.to_stata(file, write_index=False))
    assert estimates(analyze(content, "--missing", 999999999)) == [GINI]


@pytest.mark.parametrize("write", [pyreadstat.write_xport, pyreadstat.write_por])
def test_files_that_do_not_state_their_length(analyze, tmp_path, write, monkeypatch):
    write(SURVEY[:6], str(tmp_path / "s"))
    assert estimates(analyze(tmp_path / "s", "--column", "income")) == [GINI]
    monkeypatch.setattr(source, "MAX_ROWS", 5)
    assert "past the limit" in analyze(tmp_path / "s", "--column", "income")[1]


@pytest.mark.parametrize(
    "name",
    [
        "frame.rds",
        "ascii.rds",
        "matrix.rds",
        "workspace.rda",
        "labelled.rds",
        "integer64.rds",
    ],
)
def test_r_files(analyze, name):
    assert estimates(analyze(R_FILES / name, "--column", "income")) == [GINI]


def test_what_else_an_r_file_holds(analyze):
    assert estimates(analyze(R_FILES / "vector.rds")) == [GINI]
    assert analyze(R_FILES / "workspace.rda", "--sheet", "regions")[0][0]["n"] == 2
    for name, groups in (
        ("frame.rds", ["north", "süd"]),
        ("labelled.rds", ["north", "south"]),
    ):
        rows = analyze(R_FILES / name, "--column", "income", "--by", "region")[0]
        assert [(row["group"], row["estimate"]) for row in rows] == list(
            zip(groups, map(pytest.approx, HALVES), strict=True)
        )
    assert "past the limit" in analyze(R_FILES / "sequence.rds")[1]
    assert (
        "Cannot read this as an R file"
        in analyze(gzip.decompress((R_FILES / "frame.rds").read_bytes())[:99])[1]
    )


def test_archives(analyze, monkeypatch):
    assert estimates(
        analyze(zipped({"a/d.csv": CSV, "__MACOSX/._d.csv": "x", "README.txt": "x"}))
    ) == [GINI]
    assert estimates(
        analyze(zipped({"d.rds": (R_FILES / "vector.rds").read_bytes()}))
    ) == [GINI]
    assert estimates(analyze(zipped({"d.xlsx": xlsx(ROWS, [])}))) == [GINI]
    assert (
        "this holds 'a.csv', 'b.csv'"
        in analyze(zipped({"a.csv": CSV, "b.csv": CSV}))[1]
    )
    monkeypatch.setattr(source, "MAX_BYTES", 10_000)
    assert "past the limit" in analyze(zipped({"d.csv": "1\n" * 10_000}))[1]


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"%PDF-1.7\n1 0 obj", "a PDF document"),
        (b"SQLite format 3\0", "an SQLite database"),
        (saved(SURVEY.to_feather), "an Arrow or Feather file"),
        (saved(SURVEY.to_pickle), "a Python pickle"),
        (SURVEY.to_json(orient="records"), "JSON"),
        (SURVEY.to_html(), "an HTML or XML document"),
        (
            zipped({"[Content_Types].xml": "", "xl/workbook.bin": ""}),
            "an xlsb workbook",
        ),
        (zipped({"[Content_Types].xml": "", "word/document.xml": ""}), "a Word"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_format_that_is_not_read_is_named(analyze, content, name):
    status, notes = analyze(content)
    assert (status, f"This is {name}" in notes) == (2, True)
