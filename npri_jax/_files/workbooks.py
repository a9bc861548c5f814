"""Spreadsheets. Errors and uncomputed formulas stay in their cells as text, so that no
value is lost unseen."""

import functools
import io
import itertools
import re
import zipfile
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from npri_jax._errors import InputError, require
from npri_jax._files import ods
from npri_jax._files.cells import cell_text
from npri_jax._files.header import find_header
from npri_jax._files.source import FORMATS, Note, check_size, open_zip, reading
from npri_jax._files.table import HEAD_ROWS, ReadOptions, Table, choose_table, numbered

SheetContent = tuple[Iterable[list[Any]], list[tuple[int, int, int]]]
"""A sheet's rows and, from 0, the column and first and last row of each merged cell."""
_RAISED = str.maketrans("0123456789abcde()", "⁰¹²³⁴⁵⁶⁷⁸⁹ᵃᵇᶜᵈᵉ⁽⁾")
_MERGE = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]+)([0-9]+):[A-Z]+([0-9]+)"')
_UNCOMPUTED = re.compile(
    rb'<(?:\w+:)?c r="([A-Z]+)([0-9]+)"(?![^<>]*t="str")[^<>]*>\s*'
    rb"<(?:\w+:)?f\b[^<>]*?(?:/>|>([^<]*)</[\w:]+>)\s*"
    rb"(?:<(?:\w+:)?v ?/>|<(?:\w+:)?v></[\w:]+>)?\s*</(?:\w+:)?c>"
)


def _table(
    kind: str, read: Callable[[], SheetContent], options: ReadOptions, note: Note
) -> Table:
    rows = []
    cells = 0
    with reading(kind):
        lines, merges = read()
        for row in lines:
            rows.append(row)
            check_size(8 * (cells := cells + len(row)), len(rows) - 1)
    head = [list(map(cell_text, row)) for row in rows[:HEAD_ROWS]]
    names, aliases, end = find_header(head, options, note)
    merged: dict[int, list[tuple[int, int]]] = {}
    for j, top, bottom in merges:
        if end <= top < min(bottom, len(rows) - 1):
            merged.setdefault(j, []).append((top + 1, bottom + 1))

    def load(chosen: list[int]) -> pd.DataFrame:
        columns = {
            j: np.array(
                [row[j] if j < len(row) else None for row in rows[end:]], object
            )
            for j in chosen
        }
        for j, column in columns.items():
            for first, last in merged.get(j, []):
                column[first - end : last - end] = column[first - end - 1]
        return numbered(pd.DataFrame(columns, dtype=object), chosen, end + 1)

    return Table(names, head[end:], load, aliases, merged=merged)


def _choose(
    kind: str,
    sheets: dict[str, Callable[[], SheetContent]],
    shown: list[str],
    options: ReadOptions,
    note: Note,
) -> Table:
    tables: Any = {
        title: functools.partial(_table, kind, read, options)
        for title, read in sheets.items()
    }
    return choose_table(tables, shown, options, note)


def _xlsx_cells(sheet: Any, archive: zipfile.ZipFile) -> SheetContent:
    """The streaming reader shows neither merged cells nor formulas that lack a result;
    the sheet's XML does."""
    from openpyxl.cell.rich_text import CellRichText
    from openpyxl.utils import column_index_from_string

    def text(run: Any) -> str:
        is_raised = (
            getattr(getattr(run, "font", None), "vertAlign", None) == "superscript"
        )
        return str(run).translate(_RAISED) if is_raised else str(run)

    def column(letters: bytes) -> int:
        return column_index_from_string(letters.decode()) - 1

    xml, formulas = archive.read(sheet._worksheet_path), dict[int, dict[int, str]]()  # noqa: SLF001
    for letters, number, formula in _UNCOMPUTED.findall(xml):
        formulas.setdefault(int(number), {})[column(letters)] = (
            f"={formula.decode() or '...'}"
        )

    def row(number: int, values: tuple[Any, ...]) -> list[Any]:
        own = formulas.get(number, {})
        return [
            "".join(map(text, v)) if isinstance(v, CellRichText) else own.get(j, v)
            for j, v in enumerate(values)
        ]

    sheet.reset_dimensions()
    merges = [
        (column(letters), int(top) - 1, int(bottom) - 1)
        for letters, top, bottom in _MERGE.findall(xml)
    ]
    return itertools.starmap(
        row, enumerate(sheet.iter_rows(values_only=True), 1)
    ), merges


def read_zipped(data: bytes, options: ReadOptions, note: Note) -> Table:
    archive = open_zip(data)
    names = archive.namelist()
    with reading("an ods workbook"):
        if "mimetype" in names and b"spreadsheet" in archive.read("mimetype"):
            found, shown = ods.read_sheets(archive)
            return _choose(
                "an ods workbook",
                {t: functools.partial(found.__getitem__, t) for t in found},
                shown,
                options,
                note,
            )
    if "xl/workbook.bin" in names or not any(name.startswith("xl/") for name in names):
        kind = (
            "an xlsb workbook"
            if "xl/workbook.bin" in names
            else "a Word, Numbers or other office document"
        )
        raise InputError(
            f"This is {kind}, which is not read. Save the table as one of: {FORMATS}."
        )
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
    sheets: Any = {
        sheet.title: functools.partial(_xlsx_cells, sheet, archive)
        for sheet in book.worksheets
    }
    shown = [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"]
    return _choose("an xlsx workbook", sheets, shown, options, note)


def read_xls(data: bytes, options: ReadOptions, note: Note) -> Table:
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

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell.value, "#ERROR!")
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def cells(sheet: Any) -> SheetContent:
        merges = [
            (left, top, bottom - 1) for top, bottom, left, _ in sheet.merged_cells
        ]
        return (list(map(value, row)) for row in sheet.get_rows()), merges

    sheets: Any = {
        sheet.name: functools.partial(cells, sheet) for sheet in book.sheets()
    }
    return _choose(
        "an xls workbook",
        sheets,
        [one.name for one in book.sheets() if not one.visibility],
        options,
        note,
    )
