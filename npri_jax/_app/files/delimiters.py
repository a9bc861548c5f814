"""How the lines of a text fall into cells, as far as its first lines show."""

import csv
import re

from npri_jax._app.files.cells import is_missing, is_number
from npri_jax._app.files.headings import Grid
from npri_jax._app.files.table import ReadOptions, head_of
from npri_jax._base.errors import InputError, require

NO_DELIMITER = "\x1f"
"""A character that no table holds. With it as the delimiter, each line is one cell."""
_RECORD = re.compile(r"[^,;|.\t]*[0-9]{14}[^,;|.\t]*")
"""A line with no delimiter but spaces, and more digits running than an income has."""

_QUOTED = re.compile(r'"[^"]*"')
_SNIFFED = 2**15
"""The characters that show the delimiter. A wide table's would take seconds."""

_SPLIT_NUMBER_ENDS = {",": r"[0-9]{1,3}(\.[0-9]*)?", " ": "[0-9]{3}([.,][0-9]*)?"}
"""By delimiter, what the last cell looks like if the delimiter has split a number."""


def records(lines: list[str], delimiter: str) -> tuple[Grid, list[int]]:
    """The first rows, and the number of lines before each and after the last.

    A quoted cell can hold line feeds, so rows and lines need not agree.
    """
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = []
    ends = [0]
    try:
        for row in head_of(reader):
            rows.append(list(row))
            ends.append(reader.line_num)
    except csv.Error as error:
        raise InputError(
            f"Cannot read line {reader.line_num} as a table row: {error}."
        ) from None
    return rows, ends


def cell_counts(lines: list[str], delimiter: str) -> list[int]:
    """How many cells each of the first rows has."""
    rows, _ = records(lines, delimiter)
    return [len(row) for row in rows]


def _is_one_column(lines: list[str], options: ReadOptions) -> bool:
    """Whether whole lines are numbers, so that their commas and spaces split
    nothing."""
    lines = [line.strip() for line in lines if line.strip()]
    if lines[0] == ",0":  # the header of a pandas Series
        return False

    # The body starts at the first line that can be a value. It must be a fair part of
    # the text, and most of it must be values.
    unquoted = [line.strip('"') for line in lines]
    is_value = [is_number(line) or is_missing(line) for line in unquoted]
    start = is_value.index(True) if any(is_value) else len(lines)
    body = lines[start:]
    if len(body) <= len(lines) / 4 or sum(is_value[start:]) < 0.75 * len(body):
        return False

    # What is left in doubt is a line such as 1,200, which may be two cells.
    widths = set(cell_counts(body, ","))
    if widths == {1} or options.decimal == ",":
        return True
    if start:
        header = lines[start - 1]
        return cell_counts([header], ",") == [1]
    column = options.column or ""
    # A single character may be the number of a column, and no name.
    names_the_column = len(column) > 1 and column in body[0].split(",")
    if options.header_row or names_the_column:
        return False
    if options.decimal is not None or len(widths) > 1:
        return True
    raise InputError(
        f"Line 1, {body[0]!r}, is ambiguous: its comma may be a decimal mark "
        "(--decimal ,), set off thousands (--decimal .) or separate columns "
        "(--delimiter ,)."
    )


def _refuse_fixed_width(lines: list[str]) -> None:
    filled = [line.rstrip("\n") for line in lines if line.strip()]
    are_equally_long = len(filled) > 2 and len(set(map(len, filled))) == 1
    if are_equally_long and all(map(_RECORD.fullmatch, filled)):
        raise InputError(
            f"Every line has {len(filled[0])} characters and a long run of digits, so "
            "this seems to be a file of fixed-width records, whose columns only its "
            "codebook knows. Convert it to CSV; or, if its cells stand apart, give "
            "--delimiter space or --delimiter none."
        )


def _refuse_a_rival(lines: list[str], delimiter: str) -> None:
    """Commas and spaces stand within cells too, as in `3;1200,50`.

    So they split a table that is full of tabs, semicolons or bars only if its header
    shows that: it has none of those, and as many cells as the row below.
    """
    filled = [line for line in lines if line.strip()]
    for rival in "\t;|":
        holds_it = [rival in _QUOTED.sub("", line).strip() for line in filled]
        if 2 * sum(holds_it) <= len(filled):
            continue
        first = lines.index(filled[holds_it.index(True)])
        widths = cell_counts(lines[max(first - 1, 0) : first + 1], delimiter)
        if len(widths) < 2 or widths[0] != widths[1]:
            raise InputError(
                f"Line {first + 1} is ambiguous: {delimiter!r} may separate its cells, "
                f"or {rival!r} may. Give --delimiter."
            )


def find_delimiter(lines: list[str], options: ReadOptions) -> str:
    _refuse_fixed_width(lines)
    if _is_one_column(lines, options):
        return NO_DELIMITER
    require("Reading a table from text", "clevercsv")
    import clevercsv  # late, since a list of numbers needs none

    start = "".join(lines)[:_SNIFFED]
    dialect = clevercsv.Sniffer().sniff(start, delimiters=list("\t;|, "))
    delimiter = (dialect and dialect.delimiter) or NO_DELIMITER
    if delimiter in (",", " "):
        _refuse_a_rival(lines, delimiter)
    return delimiter


def has_row_names(rows: Grid, lines: list[str], delimiter: str) -> bool:
    """Whether each row starts with a name that has no heading, as R writes them.

    Such rows have one cell more than the header. But so have those in which the
    delimiter splits a number, as in 21,000, and so more evidence is needed.
    """
    header = rows[0]
    body = [row for row in rows[1:] if row]
    if len(body) < 2 or any(len(row) != len(header) + 1 for row in body):
        return False
    if not any(row[-1] for row in body):  # the rows merely end in a delimiter
        return False
    are_distinct = len({row[0] for row in body}) == len(body)
    if not are_distinct or any(map(is_number, header)):
        return False

    # R quotes its row names, and by default they are numbers.
    are_quoted = lines[0][:1] == lines[1][:1] == '"'
    are_numbers = all(row[0].isdecimal() for row in body)
    if are_quoted and are_numbers:
        return True
    number_end = _SPLIT_NUMBER_ENDS.get(delimiter)
    if number_end and all(re.fullmatch(number_end, row[-1]) for row in body):
        return False
    # Unquoted, its tables have spaces or tabs between their cells.
    return are_quoted or (len(header) > 1 and (are_numbers or delimiter in " \t"))
