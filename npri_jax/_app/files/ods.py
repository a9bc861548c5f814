"""The cells of an OpenDocument spreadsheet.

python-calamine gives errors and uncomputed formulas as empty cells and does not see
merged ones, and odfpy builds the whole document in memory. Neither can stop at the size
limit, which a repeat count passes in a few bytes.
"""

import re
import zipfile
from xml.etree import ElementTree

from npri_jax._app.files.cells import RAISED, Formula
from npri_jax._app.files.sheets import Cell, Merge, Sheet
from npri_jax._app.files.source import CELL_BYTES, check_size

# ElementTree writes a tag's namespace before it, in braces.
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"
_TEXT = "{urn:oasis:names:tc:opendocument:xmlns:text:1.0}"
_STYLE = "{urn:oasis:names:tc:opendocument:xmlns:style:1.0}"
_SPACES = (f"{_TEXT}s", f"{_TEXT}tab", f"{_TEXT}line-break")


def _text(element: ElementTree.Element, raised: set[str]) -> str:
    """All the text within an element. Some spaces are elements of their own."""
    parts = [" " if element.tag in _SPACES else "", element.text or ""]
    for child in element:
        parts += [_text(child, raised), child.tail or ""]
    is_raised = element.get(f"{_TEXT}style-name") in raised
    return "".join(parts).translate(RAISED if is_raised else {})


def _value(cell: ElementTree.Element, raised: set[str]) -> Cell:
    kind = cell.get(f"{_OFFICE}value-type")
    text = " ".join(_text(line, raised) for line in cell.findall(f"{_TEXT}p"))
    stored = cell.get(f"{_OFFICE}value")
    # An error, such as #DIV/0!, can have a stored value too.
    is_error = text.startswith("#")
    if (
        kind in ("float", "currency", "percentage")
        and stored is not None
        and not is_error
    ):
        return float(stored)

    formula = cell.get(f"{_TABLE}formula")
    if formula and not text and kind != "string":
        # It has not been computed. Its text starts with a prefix, as in of:=A1.
        return Formula(f"={formula.partition('=')[2]}")
    return text or cell.get(f"{_OFFICE}string-value")


def _row(
    element: ElementTree.Element, raised: set[str]
) -> tuple[list[Cell], dict[int, int]]:
    """Its values up to the last that is not empty, and by column each merged height."""
    values: list[Cell] = []
    merged_heights = {}
    column = 0
    for cell in element:
        value = _value(cell, raised)
        times = int(cell.get(f"{_TABLE}number-columns-repeated", 1))
        # A cell that a merged one covers has another tag.
        if value is not None and cell.tag == f"{_TABLE}table-cell":
            check_size(CELL_BYTES * (column + times), column + times)
            skipped = column - len(values)
            values += [None] * skipped + [value] * times
            height = int(cell.get(f"{_TABLE}number-rows-spanned", 1))
            if height > 1:
                merged_heights[column] = height
        column += times
    return values, merged_heights


def read_sheets(archive: zipfile.ZipFile) -> tuple[dict[str, Sheet], list[str]]:
    """The sheets by title, and the titles of the visible ones."""
    sheets = {}
    shown = []
    hidden_styles = set()
    raised_styles = set()
    cell_count = 0

    # The sheet in hand. Empty rows are only counted until something follows them, as a
    # sheet can end in a million.
    rows: list[list[Cell]] = []
    merges: list[Merge] = []
    row_number = 0

    # An element comes when it ends, so a sheet comes after its rows.
    for _, element in ElementTree.iterparse(archive.open("content.xml")):
        if element.tag == f"{_STYLE}style":
            for part in element:
                if part.get(f"{_TABLE}display") == "false":
                    hidden_styles.add(element.get(f"{_STYLE}name"))
                if re.match("super|[1-9]", part.get(f"{_STYLE}text-position", "")):
                    raised_styles.add(element.get(f"{_STYLE}name", ""))

        elif element.tag == f"{_TABLE}table-row":
            values, merged_heights = _row(element, raised_styles)
            times = int(element.get(f"{_TABLE}number-rows-repeated", 1))
            if values:
                empty_rows = row_number - len(rows)
                cell_count += times * len(values) + empty_rows
                check_size(CELL_BYTES * cell_count, row_number + times - 1)
                rows += [[]] * empty_rows + [values] * times
                for column, height in merged_heights.items():
                    merges.append(Merge(column, row_number, row_number + height - 1))
            row_number += times
            element.clear()

        elif element.tag == f"{_TABLE}table":
            title = element.get(f"{_TABLE}name", "")
            sheets[title] = Sheet(rows, merges)
            if element.get(f"{_TABLE}style-name") not in hidden_styles:
                shown.append(title)
            rows = []
            merges = []
            row_number = 0
    return sheets, shown
