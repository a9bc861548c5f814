"""Whether a row under the column names is more of the header.

Published tables put labels, units, years or the columns' numbers there. A year that is
read as an income is a wrong number, and so is an income that is dropped as a year. So a
row counts as a heading only if something sets it apart from the data below it.
"""

import re
from typing import NamedTuple

from npri_jax._app.files.cells import CURRENCY, PLAIN, fold, is_missing, is_number, tidy
from npri_jax._app.files.table import preferring

Grid = list[list[str]]

_HEADER_WORDS = re.compile(
    r"\b(name|country|region|area|state|county|city|district|province|municipality"
    r"|entity|geo|code|id|index|group|household|person|label)\b"
)
"""Words that head a column of names."""
_TIME_WORDS = re.compile(
    r"years?|period|time|date|jahr|stichtag|année|año|anno|ano|年度?|年次|調査年"
)
_SEEN = 20
"""The rows of data that a row is compared with."""
_DATE = r"[0-9]{1,4}[./-][0-9]{1,2}[./-][0-9]{2,4}|[0-9]{4}[- ]?[QM][0-9]+"
"""As in 31.12.2020, 2020Q4 or 2020-M12."""
_THOUSANDS = f"1[ .,]?000 ?{CURRENCY}?"
"""A unit, as in 1 000 EUR."""


def is_year(cell: str) -> bool:
    return bool(re.fullmatch("(18|19|20|21)[0-9][0-9]|2200", tidy(cell)))


def is_text(cell: str) -> bool:
    return not is_missing(cell) and not is_number(cell)


def cells_at(row: list[str], places: list[int]) -> list[str]:
    """The row's cells in these columns, but for the empty ones."""
    return list(filter(None, (tidy(row[j]) for j in places if j < len(row))))


def has_header_word(cell: str) -> bool:
    return bool(_HEADER_WORDS.search(fold(cell).replace("_", " ")))


def _is_spoiled(cell: str) -> bool:
    """Whether it is a spreadsheet's error, a formula, or infinity."""
    return bool(re.match(r"[#=]|[-+]?inf", cell, re.IGNORECASE))


def is_label(cell: str) -> bool:
    """Whether it is a description or a unit, and not a value that cannot be read."""
    if "!!" in cell:  # the US Census Bureau joins its labels so
        return True
    # The only digits that a label may have are years, and the 000s of a unit.
    words = re.sub(r"\b((18|19|20)[0-9][0-9]([-/][0-9]+)?|000s?)\b", "", cell)
    return is_text(cell) and not re.search("[0-9]", words) and not _is_spoiled(words)


def _is_worded(cell: str) -> bool:
    """Whether it has words, though it may have digits too.

    That alone decides nothing: "Population under 15" is a label, and "about 15" a
    value.
    """
    # Two letters running, or one character of Japanese or Chinese.
    has_word = re.search(r"[^\W\d_]{2}|[\u3040-\u9fff]", cell) is not None
    return has_word and is_text(cell) and not _is_spoiled(cell)


def _magnitude(cell: str) -> float | None:
    """A plain number without its sign. A mark before three digits sets off
    thousands."""
    plain = re.sub(r"[ ,.'](?=[0-9]{3}\b)", "", tidy(cell)).replace(",", ".")
    return abs(float(plain)) if re.fullmatch(PLAIN, plain) else None


def _may_be_year(cell: str) -> bool:
    """A program that formats a column of numbers formats the year above them too, as
    2021.0 or 2,021."""
    size = _magnitude(cell)
    return size is not None and size.is_integer() and is_year(f"{size:.0f}")


def _is_wording(cell: str) -> bool:
    return is_label(cell) or _is_worded(cell)


def _is_date_or_unit(cell: str) -> bool:
    """A heading that could also be a value, or a damaged one."""
    return _may_be_year(cell) or re.fullmatch(f"{_DATE}|{_THOUSANDS}", cell) is not None


def _column_number(cell: str) -> int | None:
    """A column's number, as in 3, 3.0, (3) or 3=1+2. A spreadsheet turns (3) into
    -3."""
    if match := re.fullmatch(r"[(\[]?([0-9]{1,3})[)\].]?( ?[=(].*)?", cell):
        return int(match[1])
    size = _magnitude(cell)
    return int(size) if size is not None and size.is_integer() and size < 1000 else None


class Body(NamedTuple):
    """The first rows that are surely data."""

    rows: Grid
    numeric: list[int]
    stub: list[int]
    """The columns of text, which name the rows."""

    @classmethod
    def of(cls, below: Grid, numeric: list[int]) -> "Body":
        """From the lower half of these rows, since further headings may come first."""
        with_numbers = preferring(
            below, lambda row: any(map(is_number, cells_at(row, numeric)))
        )
        rows = with_numbers[len(with_numbers) // 2 :][:_SEEN]
        last_row = rows[-1]
        filled = {j for j, cell in enumerate(last_row) if tidy(cell)}
        return cls(rows, numeric, sorted(filled.difference(numeric)))

    def column(self, j: int) -> list[str]:
        return [cell for row in self.rows for cell in cells_at(row, [j])]

    def is_always_filled(self, j: int) -> bool:
        return len(self.column(j)) == len(self.rows)

    def is_far_from(self, j: int, value: float, factor: float) -> bool:
        """Whether the column has numbers, and none within this factor of the value."""
        sizes = [size for size in map(_magnitude, self.column(j)) if size is not None]
        is_any_near = any(value / factor <= size <= value * factor for size in sizes)
        return bool(sizes) and not is_any_near


def _numbers_the_columns(row: list[str], body: Body) -> bool:
    """Whether it has 1, 2, 3, … where data would have a name, or far larger values."""
    number_of = {}
    for j, cell in enumerate(row):
        if (number := _column_number(tidy(cell))) is not None:
            number_of[j] = number
    others = [row[j] for j in body.numeric if j < len(row) and j not in number_of]
    if len(number_of) < 2 or any(map(is_number, others)):
        return False

    # Some of the columns may have been moved or taken out since they were numbered.
    numbers = sorted(number_of.values())
    are_consecutive = numbers == list(range(numbers[0], numbers[-1] + 1))
    fit_the_width = len(set(numbers)) == len(numbers) and numbers[-1] <= len(row)
    if not (are_consecutive or fit_the_width):
        return False

    is_in_order = are_consecutive and numbers == list(number_of.values())
    unlike_data = [
        j for j, number in number_of.items() if body.is_far_from(j, number, 20)
    ]
    name_columns = [j for j in body.stub if body.is_always_filled(j)]
    has_no_name = bool(name_columns) and all(
        j in number_of or not cells_at(row, [j]) for j in name_columns
    )
    if has_no_name:
        return is_in_order or bool(unlike_data)
    # With no missing name to go by, every other sign is needed.
    counts_from_one = is_in_order and numbers[0] == 1 and len(numbers) > 2
    return counts_from_one and 2 * len(unlike_data) > len(numbers)


def _names_its_years(row: list[str], cells: list[str], body: Body) -> bool:
    """Whether it has a word such as "year" that the data lack, and only years beside
    it."""

    def has_time_word(some_row: list[str]) -> bool:
        return any(_TIME_WORDS.fullmatch(fold(cell)) for cell in some_row)

    if not has_time_word(row) or any(map(has_time_word, body.rows)):
        return False
    figures = list(filter(is_number, cells))
    return bool(figures) and all(map(_may_be_year, figures))


def _is_row_of_dates(row: list[str], body: Body) -> bool:
    """Whether a row whose figures all look like years or units is a heading.

    Incomes can look like years, so something else must show it.
    """
    figure_columns = [
        j for j in body.numeric if not all(map(is_label, cells_at(row, [j])))
    ]
    lacks_a_name = any(
        body.is_always_filled(j) and not cells_at(row, [j]) for j in {0, *body.stub}
    )
    if lacks_a_name and len(figure_columns) > 1:
        return True

    value_columns = [j for j in body.numeric if j > max(body.stub, default=0)]
    has_labels = any(map(is_label, cells_at(row, value_columns)))
    is_unlike_data = all(body.is_far_from(j, 2000, 3) for j in figure_columns)
    return is_unlike_data and (has_labels or len(figure_columns) > 2)


def _is_among_years(row: list[str], body: Body) -> bool:
    """Whether it has a year in a column whose data are years too."""
    return any(
        any(map(is_year, cells_at(row, [j]))) and all(map(is_year, body.column(j)))
        for j in body.numeric
    )


def continues_header(row: list[str], below: Grid, numeric: list[int]) -> bool:
    """Whether the row is a heading, given the rows `below` and the `numeric`
    columns."""
    body = Body.of(below, numeric)
    cells = cells_at(row, numeric)
    is_one_column = len(numeric) + len(body.stub) < 2
    if not cells or is_one_column:
        return False

    # The sure cases, for and against.
    if all(map(is_label, cells)):
        return True
    if _numbers_the_columns(row, body) or _names_its_years(row, cells, body):
        return True
    if not all(_is_wording(cell) or _is_date_or_unit(cell) for cell in cells):
        return False
    if _is_among_years(row, body):
        return False

    # Each cell could now be a heading or a value. The row's surroundings decide.
    names = cells_at(row, body.stub)
    is_nameless = not names and any(map(body.is_always_filled, body.stub))
    next_cells = cells_at(below[0], numeric)
    is_above_labels = len(next_cells) > 1 and all(map(_is_wording, next_cells))
    if is_nameless or is_above_labels:
        return True
    if any(map(is_number, cells)):
        return _is_row_of_dates(row, body)
    if len(cells) > 1:
        return True
    # One cell of words may be a bad value, unless the row's name is like a heading.
    names_in_body = [cell for j in body.stub for cell in body.column(j)]
    return any(map(has_header_word, names)) and not any(
        map(has_header_word, names_in_body)
    )
