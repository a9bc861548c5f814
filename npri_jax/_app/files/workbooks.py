"""Workbooks: xlsx, ods and xls.

Errors stay in their cells as text, so that no value is lost unseen. So do formulas that
were never computed.
"""

import functools
import io
import itertools
import re
import zipfile
from typing import Any

from npri_jax._app.files import ods
from npri_jax._app.files.cells import RAISED, Formula
from npri_jax._app.files.sheets import Cell, Merge, Sheet, choose_sheet
from npri_jax._app.files.source import FORMATS, Note, open_zip, reading
from npri_jax._app.files.table import ReadOptions, Table
from npri_jax._base.errors import InputError, require

# Patterns for the XML of an xlsx sheet. Some writers put a prefix before each tag.
_MERGE = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]+)([0-9]+):[A-Z]+([0-9]+)"')
_FORMULA = re.compile(
    # A cell, with its attributes,
    rb'<(?:\w+:)?c r="([A-Z]+)([0-9]+)"([^<>]*)>\s*'
    # with a formula,
    rb"<(?:\w+:)?f\b[^<>]*?(?:/>|>([^<]*)</[\w:]+>)\s*"
    # and with a value that is zero or empty, or with none.
    rb"(?:<(?:\w+:)?v ?/>|<(?:\w+:)?v>(0?)</[\w:]+>)?\s*</(?:\w+:)?c>"
)
_AWAITS_COMPUTING = re.compile(rb'fullCalcOnLoad="(1|true)"')
"""In the workbook's XML. XlsxWriter sets it, and stores 0 for each formula."""
_EMPTY_RESULT = re.compile(rb"(?s)\x06\0.{8}\x03.{5}\xff\xff")
"""The record of an xls formula whose stored result is empty, as xlwt leaves it."""


def _run_text(run: object) -> str:
    font = getattr(run, "font", None)
    is_raised = getattr(font, "vertAlign", None) == "superscript"
    return str(run).translate(RAISED) if is_raised else str(run)


def _xlsx_sheet(worksheet: Any, archive: zipfile.ZipFile, is_stale: bool) -> Sheet:
    """openpyxl's streaming reader shows neither merged cells nor uncomputed formulas.

    Both are therefore sought in the sheet's XML. The workbook `is_stale` if it asks to
    be computed when it is opened.
    """
    from openpyxl.cell.rich_text import CellRichText
    from openpyxl.utils import column_index_from_string

    def position(letters: bytes) -> int:
        return column_index_from_string(letters.decode()) - 1

    xml = archive.read(worksheet._worksheet_path)  # noqa: SLF001
    merges = [
        Merge(position(letters), int(top) - 1, int(bottom) - 1)
        for letters, top, bottom in _MERGE.findall(xml)
    ]
    # By row and column. A cell that shares another's formula has no text of its own.
    formulas: dict[int, dict[int, str]] = {}
    for letters, number, attributes, formula, zero in _FORMULA.findall(xml):
        may_be_result = zero or b't="str"' in attributes
        if is_stale or not may_be_result:
            of_row = formulas.setdefault(int(number), {})
            of_row[position(letters)] = Formula(f"={formula.decode() or '...'}")

    def row(number: int, values: tuple[Cell, ...]) -> list[Cell]:
        uncomputed = formulas.get(number, {})
        return [
            "".join(map(_run_text, value))
            if isinstance(value, CellRichText)
            else uncomputed.get(j, value)
            for j, value in enumerate(values)
        ]

    # Some writers state too small a range, and the reader would stop there.
    worksheet.reset_dimensions()
    numbered_rows = enumerate(worksheet.iter_rows(values_only=True), 1)
    return Sheet(itertools.starmap(row, numbered_rows), merges)


def _read_xlsx(
    data: bytes, archive: zipfile.ZipFile, options: ReadOptions, note: Note
) -> Table:
    require("Reading an xlsx workbook", "openpyxl")
    import openpyxl

    with reading("an xlsx workbook"):
        book = openpyxl.load_workbook(
            io.BytesIO(data),
            read_only=True,
            data_only=True,
            keep_links=False,
            rich_text=True,
        )
        is_stale = bool(_AWAITS_COMPUTING.search(archive.read("xl/workbook.xml")))
    sheets = {
        one.title: functools.partial(_xlsx_sheet, one, archive, is_stale)
        for one in book.worksheets
    }
    shown = [one.title for one in book.worksheets if one.sheet_state == "visible"]
    return choose_sheet("an xlsx workbook", sheets, shown, options, note)


def read_zipped(data: bytes, options: ReadOptions, note: Note) -> Table:
    """An office document that is stored as a zip archive: ods or xlsx."""
    archive = open_zip(data)
    names = archive.namelist()
    with reading("an ods workbook"):
        if "mimetype" in names and b"spreadsheet" in archive.read("mimetype"):
            found, shown = ods.read_sheets(archive)
            sheets = {
                title: functools.partial(found.__getitem__, title) for title in found
            }
            return choose_sheet("an ods workbook", sheets, shown, options, note)

    if "xl/workbook.bin" in names:
        kind = "an xlsb workbook"
    elif not any(name.startswith("xl/") for name in names):
        kind = "a Word, Numbers or other office document"
    else:
        return _read_xlsx(data, archive, options, note)
    raise InputError(
        f"This is {kind}, which is not read. Save the table as one of: {FORMATS}."
    )


def _with_raised_runs(text: str, runs: list[tuple[int, int]], fonts: list[Any]) -> str:
    """An xls cell's text. Each run has its start, and the number of its font."""
    for (start, font), (stop, _) in itertools.pairwise([*runs, (len(text), 0)]):
        if fonts[font].escapement == 1:  # a superscript
            text = text[:start] + text[start:stop].translate(RAISED) + text[stop:]
    return text


def read_xls(data: bytes, options: ReadOptions, note: Note) -> Table:
    # An xlsx workbook with a password is stored in the container of an xls one.
    if "EncryptedPackage".encode("utf-16-le") in data:
        raise InputError("This workbook has a password. Save it without one.")
    require("Reading an xls workbook", "xlrd")
    import xlrd

    with reading("an xls workbook"):
        book = xlrd.open_workbook(
            file_contents=data,
            formatting_info=True,
            ragged_rows=True,
            logfile=io.StringIO(),
        )

    # xlrd gives such a result as it does any empty text.
    has_empty_results = bool(_EMPTY_RESULT.search(data))

    def value(cell: Any) -> Cell:
        if has_empty_results and cell.ctype == xlrd.XL_CELL_TEXT and not cell.value:
            return Formula("=...")
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell.value, "#ERROR!")
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def read_sheet(sheet: Any) -> Sheet:
        rows = [list(map(value, row)) for row in sheet.get_rows()]
        for (i, j), runs in sheet.rich_text_runlist_map.items():
            rows[i][j] = _with_raised_runs(str(rows[i][j]), runs, book.font_list)
        merges = [
            Merge(left, top, stop - 1) for top, stop, left, _ in sheet.merged_cells
        ]
        return Sheet(rows, merges)

    sheets = {one.name: functools.partial(read_sheet, one) for one in book.sheets()}
    # xlrd's visibility is 0 for a sheet that is shown.
    shown = [one.name for one in book.sheets() if one.visibility == 0]
    return choose_sheet("an xls workbook", sheets, shown, options, note)
