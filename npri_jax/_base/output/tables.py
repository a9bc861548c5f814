"""Rows as text, JSON, CSV or LaTeX. Users' text stays text in each."""

import csv
import io
import json
import math
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

Rows = Sequence[Mapping[str, Any]]
Section = tuple[str, Rows]
"""A caption and its table."""

_CONTROLS = ("Cc", "Cs", "Zl", "Zp")
"""Unicode's categories of controls, surrogates, and line and paragraph separators."""
_OVERRIDES = "\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069"
"""The characters that change the direction of the text after them."""
_USUAL_DECIMALS = 5
_MOST_DECIMALS = 12
_FORMULA_STARTS = ("=", "+", "-", "@")
_LONGEST_NOTE = 50
"""The characters of a note that stays in its table."""
_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\textquotedbl{}",
    "[": "{[}",  # after a line break these two would start its optional arguments
    "*": "{*}",
    "-": "-{}",  # no ligatures
}


def printable(text: str) -> str:
    """With the characters that could drive a terminal spelled out, as in \\\\x1b."""

    def spelled(character: str) -> str:
        is_control = unicodedata.category(character) in _CONTROLS
        if is_control or character in _OVERRIDES:
            return ascii(character)[1:-1]  # without its quotes
        return character

    return "".join(map(spelled, text))


def _is_missing(value: object) -> bool:
    return value is None or (isinstance(value, float) and not math.isfinite(value))


def _decimals(column: str, values: list[Any]) -> int:
    """Two for a z-score. A column of small figures gets three digits of its largest."""
    if column.startswith("z_") or column.endswith("_z"):
        return 2
    sizes = [abs(v) for v in values if isinstance(v, float) and math.isfinite(v)]
    largest = max(sizes, default=0)
    if not 1e-12 < largest < 1e-3:
        return _USUAL_DECIMALS
    return min(2 - math.floor(math.log10(largest)), _MOST_DECIMALS)


def _columns_of(rows: Rows) -> list[str]:
    """All that any row has, in the order in which they first appear."""
    return list(dict.fromkeys(column for row in rows for column in row))


def cells(rows: Rows) -> tuple[list[str], list[list[str]], list[bool]]:
    """The header, the rounded cells, and which columns hold numbers.

    Columns with no value are left out.
    """
    every_column = {c: [row.get(c) for row in rows] for c in _columns_of(rows)}
    columns = {
        column: values
        for column, values in every_column.items()
        if any(value not in (None, "") for value in values)
    }
    decimals = {column: _decimals(column, values) for column, values in columns.items()}

    def show(column: str, value: object) -> str:
        if _is_missing(value):
            return ""
        if isinstance(value, float):
            return f"{value:z.{decimals[column]}f}"  # z takes the sign off -0.000
        return printable(str(value))

    body = [[show(column, row.get(column)) for column in columns] for row in rows]
    numeric = [
        not any(isinstance(value, str) for value in values)
        for values in columns.values()
    ]
    return list(columns), body, numeric


def aligned(head: list[list[str]], body: list[list[str]], numeric: list[bool]) -> str:
    """Headings, a rule and the body, with the `numeric` columns to the right."""
    from rich.cells import cell_len  # late, so that the library imports quickly

    widths = [max(map(cell_len, column)) for column in zip(*head, *body, strict=True)]

    def padded(text: str, width: int, is_number: bool) -> str:
        gap = " " * (width - cell_len(text))
        return gap + text if is_number else text + gap

    def line(texts: list[str]) -> str:
        return "  ".join(map(padded, texts, widths, numeric)).rstrip()

    rule = ["-" * width for width in widths]
    return "\n".join(map(line, [*head, rule, *body])) + "\n"


def as_text(rows: Rows) -> str:
    names, body, numeric = cells(rows)
    # A Monte Carlo error that follows its own figure needs no longer name.
    header = [
        "mcse" if name == f"{before}_mcse" else name
        for before, name in zip(["", *names], names, strict=False)
    ]
    return aligned([header], body, numeric)


def as_json(rows: Rows) -> str:
    """JSON has no NaN or infinity, so those are null."""
    records = [
        {column: None if _is_missing(value) else value for column, value in row.items()}
        for row in rows
    ]
    return json.dumps(records, indent=2) + "\n"


def _csv_cell(value: object) -> object:
    if not isinstance(value, str):
        return "" if _is_missing(value) else value
    text = printable(value)
    is_number = text.removeprefix("-").replace(".", "", 1).isdecimal()
    if text.lstrip().startswith(_FORMULA_STARTS) and not is_number:
        # A spreadsheet would run the cell as a formula. The apostrophe marks it as
        # text.
        return f"'{text}"
    return text


def as_csv(rows: Rows) -> str:
    columns = _columns_of(rows)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    for row in rows:
        writer.writerow([_csv_cell(row.get(column)) for column in columns])
    return text.getvalue()


def latex_text(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def as_latex(rows: Rows) -> str:
    """A `tabular` that needs no package."""
    header, body, numeric = cells(rows)

    def cell(text: str, is_number: bool) -> str:
        # Only in mathematics is a hyphen set as a minus sign.
        return f"${text}$" if text and is_number else latex_text(text)

    def line(texts: Iterable[str]) -> str:
        return " & ".join(texts) + r" \\"

    alignments = "".join("r" if is_number else "l" for is_number in numeric)
    lines = [
        rf"\begin{{tabular}}{{{alignments}}}",
        r"\hline",
        line(latex_text(column.replace("_", " ")) for column in header),
        r"\hline",
        *(line(map(cell, row, numeric)) for row in body),
        r"\hline",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def sections_text(sections: Sequence[Section], latex: bool = False) -> str:
    """Each caption above its table. In LaTeX a caption is a comment."""
    mark = "% " if latex else ""
    show = as_latex if latex else as_text
    parts = []
    for caption, rows in sections:
        table = show(rows) if rows else ""
        parts.append(f"{mark}{printable(caption)}\n{table}")
    return "\n".join(parts)


def with_footnotes(caption: str, rows: Rows) -> list[Section]:
    """The table, and then its long notes, which would make it too wide."""
    notes = dict.fromkeys(row["note"] for row in rows)
    long_notes = [note for note in notes if len(note or "") > _LONGEST_NOTE]
    marks = {note: f"[{number}]" for number, note in enumerate(long_notes, 1)}
    table = [{**row, "note": marks.get(row["note"], row["note"])} for row in rows]
    footnotes: list[Section] = [(f"{mark} {note}", []) for note, mark in marks.items()]
    return [(caption, table), *footnotes]


def split_by(
    rows: Sequence[dict[str, Any]], column: str
) -> dict[str, list[dict[str, Any]]]:
    """The rows that have each value of this column."""
    parts: dict[str, list[dict[str, Any]]] = {}
    for row in rows:
        parts.setdefault(row[column], []).append(row)
    return parts


FORMATS = {"table": as_text, "json": as_json, "csv": as_csv, "latex": as_latex}
