"""The cells of an OpenDocument spreadsheet.

python-calamine gives errors and uncomputed formulas as empty cells and does not see
merged ones, and odfpy builds the whole document in memory. Neither can stop at the size
limit, which a repeat count passes in a few bytes.
"""

import zipfile
from typing import Any
from xml.etree import ElementTree

from npri_jax._files.source import check_size

_TABLE, _OFFICE, _TEXT, _STYLE = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}"
    for name in ("table", "office", "text", "style")
)


def _text(element: ElementTree.Element) -> str:
    is_space = element.tag in (f"{_TEXT}s", f"{_TEXT}tab", f"{_TEXT}line-break")
    return (
        " " * is_space
        + (element.text or "")
        + "".join(_text(child) + (child.tail or "") for child in element)
    )


def _value(cell: ElementTree.Element) -> Any:
    kind = cell.get(f"{_OFFICE}value-type")
    text = " ".join(map(_text, cell.findall(f"{_TEXT}p")))
    if (
        kind in ("float", "currency", "percentage")
        and f"{_OFFICE}value" in cell.attrib
        and not text.startswith("#")
    ):
        return float(cell.attrib[f"{_OFFICE}value"])
    if not text and kind != "string" and (formula := cell.get(f"{_TABLE}formula")):
        return f"={formula.partition('=')[2]}"
    return text or cell.get(f"{_OFFICE}string-value")


def _row(element: ElementTree.Element) -> tuple[list[Any], list[tuple[int, int]]]:
    """Its values, up to the last that is not empty, and the column and height of each
    merged cell."""
    values: list[Any] = []
    spans = []
    column = 0
    for cell in element:
        value = _value(cell)
        times = int(cell.get(f"{_TABLE}number-columns-repeated", 1))
        if value is not None and cell.tag == f"{_TABLE}table-cell":
            check_size(8 * (column + times), column + times)
            values += [None] * (column - len(values)) + [value] * times
            spans.append((column, int(cell.get(f"{_TABLE}number-rows-spanned", 1))))
        column += times
    return values, [span for span in spans if span[1] > 1]


def read_sheets(archive: zipfile.ZipFile) -> tuple[dict[str, Any], list[str]]:
    """By title, the rows and the merged cells; and the titles of the visible sheets."""
    sheets = {}
    shown = []
    hidden_styles = set()
    cells = 0
    rows = list[list[Any]]()
    merges = list[tuple[int, int, int]]()
    number = 0
    for _, element in ElementTree.iterparse(archive.open("content.xml")):
        if element.tag == f"{_STYLE}style" and any(
            part.get(f"{_TABLE}display") == "false" for part in element
        ):
            hidden_styles.add(element.get(f"{_STYLE}name"))
        elif element.tag == f"{_TABLE}table-row":
            values, spans = _row(element)
            times = int(element.get(f"{_TABLE}number-rows-repeated", 1))
            if values:
                check_size(
                    8 * (cells := cells + times * len(values) + number - len(rows)),
                    number + times - 1,
                )
                rows += [[]] * (number - len(rows)) + [values] * times
                merges += [
                    (column, number, number + height - 1) for column, height in spans
                ]
            number += times
            element.clear()
        elif element.tag == f"{_TABLE}table":
            title = element.get(f"{_TABLE}name", "")
            shown += [title] * (element.get(f"{_TABLE}style-name") not in hidden_styles)
            sheets[title] = (rows, merges)
            rows = []
            merges = []
            number = 0
    return sheets, shown
