"""Rows as text, JSON, CSV or LaTeX. Users' text stays text in each."""

import csv
import io
import json
import math
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

Rows = Sequence[Mapping[str, Any]]
Section = tuple[str, Rows]
"""A caption and its table."""

_CONTROLS = ("Cc", "Cs", "Zl", "Zp")
_OVERRIDES = "\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069"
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
    """With control and direction-override characters spelled out, so that they cannot
    drive a terminal."""
    return "".join(
        ascii(c)[1:-1] if unicodedata.category(c) in _CONTROLS or c in _OVERRIDES else c
        for c in text
    )


def _is_missing(value: Any) -> bool:
    return value is None or (isinstance(value, float) and not math.isfinite(value))


def _decimals(column: str, values: list[Any]) -> int:
    if column.startswith("z_") or column.endswith("_z"):
        return 2
    largest = max(
        (abs(v) for v in values if isinstance(v, float) and math.isfinite(v)), default=0
    )
    return (
        5
        if not 1e-12 < largest < 1e-3
        else min(2 - math.floor(math.log10(largest)), 12)
    )


def cells(rows: Rows) -> tuple[list[str], list[list[str]], list[bool]]:
    """The header, the rounded cells, and which columns hold numbers. Columns with no
    value are left out."""
    columns = [
        c
        for c in dict.fromkeys(c for r in rows for c in r)
        if any(r.get(c) not in (None, "") for r in rows)
    ]
    decimals = {c: _decimals(c, [row.get(c) for row in rows]) for c in columns}

    def show(column: str, value: Any) -> str:
        if _is_missing(value):
            return ""
        return (
            f"{value:z.{decimals[column]}f}"
            if isinstance(value, float)
            else printable(str(value))
        )

    numeric = [not any(isinstance(row.get(c), str) for row in rows) for c in columns]
    return columns, [[show(c, row.get(c)) for c in columns] for row in rows], numeric


def _width(text: str) -> int:
    return sum(
        0
        if unicodedata.combining(c)
        else 2
        if unicodedata.east_asian_width(c) in "WF"
        else 1
        for c in text
    )


def as_text(rows: Rows) -> str:
    header, body, numeric = cells(rows)
    header = [
        "mcse" if name == f"{before}_mcse" else name
        for before, name in zip(["", *header], header, strict=False)
    ]
    widths = [max(map(_width, column)) for column in zip(header, *body, strict=True)]

    def line(texts: list[str]) -> str:
        gaps = [
            " " * (width - _width(text))
            for text, width in zip(texts, widths, strict=True)
        ]
        return "  ".join(
            g + t if right else t + g
            for t, g, right in zip(texts, gaps, numeric, strict=True)
        ).rstrip()

    return (
        "\n".join(map(line, [header, ["-" * width for width in widths], *body])) + "\n"
    )


def as_json(rows: Rows) -> str:
    return (
        json.dumps(
            [
                {c: None if _is_missing(v) else v for c, v in row.items()}
                for row in rows
            ],
            indent=2,
        )
        + "\n"
    )


def _csv_cell(value: Any) -> Any:
    if not isinstance(value, str):
        return "" if _is_missing(value) else value
    text = printable(value)
    is_number = text.removeprefix("-").replace(".", "", 1).isdecimal()
    # A spreadsheet would run the cell as a formula; the apostrophe marks it as text.
    return (
        f"'{text}"
        if text.lstrip().startswith(("=", "+", "-", "@")) and not is_number
        else text
    )


def as_csv(rows: Rows) -> str:
    columns = list(dict.fromkeys(column for row in rows for column in row))
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [columns, *([_csv_cell(r.get(c)) for c in columns] for r in rows)]
    )
    return text.getvalue()


def as_latex(rows: Rows) -> str:
    """A `tabular` that needs no package."""
    header, body, numeric = cells(rows)

    def escaped(text: str) -> str:
        return "".join(_LATEX.get(character, character) for character in text)

    lines = [
        [
            f"${t}$" if t and number else escaped(t)
            for t, number in zip(row, numeric, strict=True)
        ]
        for row in body
    ]
    heading = " & ".join(escaped(column.replace("_", " ")) for column in header)
    opening = [
        "\\begin{tabular}{"
        + "".join("r" if number else "l" for number in numeric)
        + "}",
        "\\hline",
    ]
    table = [
        heading + " \\\\",
        "\\hline",
        *(" & ".join(line) + " \\\\" for line in lines),
    ]
    return "\n".join([*opening, *table, "\\hline", "\\end{tabular}\n"])


def sections_text(sections: Sequence[Section], latex: bool = False) -> str:
    mark, show = ("% ", as_latex) if latex else ("", as_text)
    return "\n".join(
        f"{mark}{printable(caption)}\n{show(rows) if rows else ''}"
        for caption, rows in sections
    )


def with_footnotes(caption: str, rows: Rows) -> list[Section]:
    """Long notes would make the table too wide."""
    long = dict.fromkeys(row["note"] for row in rows if len(row["note"] or "") > 50)
    marks = {text: f"[{number}]" for number, text in enumerate(long, 1)}
    table = [{**row, "note": marks.get(row["note"], row["note"])} for row in rows]
    return [(caption, table), *((f"{mark} {text}", []) for text, mark in marks.items())]


def split_by(
    rows: Sequence[dict[str, Any]], column: str
) -> dict[str, list[dict[str, Any]]]:
    parts: dict[str, list[dict[str, Any]]] = {}
    for row in rows:
        parts.setdefault(row[column], []).append(row)
    return parts


FORMATS = {"table": as_text, "json": as_json, "csv": as_csv, "latex": as_latex}
