"""How the lines of a text fall into cells, as far as its first lines show."""

import collections
import csv
import re

from npri_jax._app.files.cells import is_missing, is_number
from npri_jax._app.files.headings import Grid
from npri_jax._app.files.table import ReadOptions, head_of
from npri_jax._base.errors import InputError

NO_DELIMITER = "\x1f"
"""A character that no table holds. With it as the delimiter, each line is one cell."""
_RECORD = re.compile(r"[^,;|.\t]*[0-9]{14}[^,;|.\t]*")
"""A line with no delimiter but spaces, and more digits running than an income has."""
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


def find_delimiter(lines: list[str], options: ReadOptions) -> str:
    """The delimiter under which the most rows have the same number of cells."""
    _refuse_fixed_width(lines)
    if _is_one_column(lines, options):
        return NO_DELIMITER

    def agreement(delimiter: str) -> int:
        """The rows of the commonest width, or 0 unless it splits at least half of
        all."""
        try:
            widths = cell_counts(lines, delimiter)
        except InputError:  # it leaves a wide table's line as one overlong cell
            return 0
        rows_by_width = collections.Counter(filter(None, widths))
        split = [rows for width, rows in rows_by_width.items() if width > 1]
        return max(split) if 2 * sum(split) >= rows_by_width.total() else 0

    # A tie goes to the earlier one, which is less likely to stand within a cell.
    best = max("\t;|,", key=agreement)
    if agreement(best):
        return best
    return " " if agreement(" ") else NO_DELIMITER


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
