"""Whether a row under the column names is more of the header: labels, units, years, or
the columns' numbers."""

import re
from typing import NamedTuple

from npri_jax._files.cells import CURRENCY, PLAIN, fold, is_missing, is_number, tidy

Grid = list[list[str]]

_HEADER_WORDS = re.compile(
    r"\b(name|country|region|area|state|county|city|district|province|municipality|entity|geo|code|id|index|group"
    r"|household|person|label)\b"
)
_TIME_WORDS = re.compile(
    r"years?|period|time|date|jahr|stichtag|année|año|anno|ano|年度?|年次|調査年"
)
_SEEN = 20
"""The rows of data that a row is compared with."""


def is_year(cell: str) -> bool:
    return bool(re.fullmatch("(18|19|20|21)[0-9][0-9]|2200", tidy(cell)))


def is_text(cell: str) -> bool:
    return not is_missing(cell) and not is_number(cell)


def cells_at(row: list[str], places: list[int]) -> list[str]:
    """Those that are not empty."""
    return [tidy(row[j]) for j in places if j < len(row) and tidy(row[j])]


def has_header_word(cell: str) -> bool:
    return bool(_HEADER_WORDS.search(fold(cell).replace("_", " ")))


def _is_spoiled(cell: str) -> bool:
    return bool(re.match(r"[#=]|[-+]?inf", cell, re.IGNORECASE))


def is_label(cell: str) -> bool:
    """A description or a unit, as opposed to a value that cannot be read."""
    words = re.sub(r"\b((18|19|20)[0-9][0-9]([-/][0-9]+)?|000s?)\b", "", cell)
    return "!!" in cell or (
        is_text(cell) and not re.search("[0-9]", words) and not _is_spoiled(words)
    )


def _is_worded(cell: str) -> bool:
    """Words with digits among them. "Population under 15" is a label, but "about 15" is
    a value."""
    return (
        is_text(cell)
        and not _is_spoiled(cell)
        and bool(re.search(r"[^\W\d_]{2}|[\u3040-\u9fff]", cell))
    )


def _size(cell: str) -> float | None:
    """Of a plain number. A mark before three digits is taken to set off thousands."""
    plain = re.sub(r"[ ,.'](?=[0-9]{3}\b)", "", tidy(cell)).replace(",", ".")
    return abs(float(plain)) if re.fullmatch(PLAIN, plain) else None


def _may_be_year(cell: str) -> bool:
    """A program that formats a column of numbers formats the year above them too, as
    2021.0 or 2,021."""
    size = _size(cell)
    return size is not None and size.is_integer() and is_year(f"{size:.0f}")


def _is_date_or_unit(cell: str) -> bool:
    """A heading that could also be a value, or a damaged one."""
    is_date = re.fullmatch(
        r"[0-9]{1,4}[./-][0-9]{1,2}[./-][0-9]{2,4}|[0-9]{4}[- ]?[QM][0-9]+", cell
    )
    return _may_be_year(cell) or bool(
        is_date or re.fullmatch(f"1[ .,]?000 ?{CURRENCY}?", cell)
    )


def _column_number(cell: str) -> int | None:
    """As in 3, 3.0, (3) or 3=1+2. A spreadsheet turns (3) into -3."""
    if match := re.fullmatch(r"[(\[]?([0-9]{1,3})[)\].]?( ?[=(].*)?", cell):
        return int(match[1])
    size = _size(cell)
    return int(size) if size is not None and size.is_integer() and size < 1000 else None


class Body(NamedTuple):
    """The first rows that are surely data."""

    rows: Grid
    numeric: list[int]
    stub: list[int]
    """The columns of text, which name the rows."""

    @classmethod
    def of(cls, below: Grid, numeric: list[int]) -> "Body":
        """Of the lower half of the rows, since further headings may come first."""
        with_numbers = [
            row for row in below if any(map(is_number, cells_at(row, numeric)))
        ] or below
        rows = with_numbers[len(with_numbers) // 2 :][:_SEEN]
        return cls(
            rows,
            numeric,
            [
                j
                for j in range(len(rows[-1]))
                if j not in numeric and cells_at(rows[-1], [j])
            ],
        )

    def column(self, j: int) -> list[str]:
        return [cell for row in self.rows for cell in cells_at(row, [j])]

    def is_always_filled(self, j: int) -> bool:
        return len(self.column(j)) == len(self.rows)

    def is_far_from(self, j: int, value: float, factor: float) -> bool:
        """Whether each number in the column is over `factor` times the value, or under
        it by as much."""
        sizes = [size for cell in self.column(j) if (size := _size(cell)) is not None]
        return bool(sizes) and not any(
            value / factor <= size <= value * factor for size in sizes
        )


def _numbers_the_columns(row: list[str], body: Body) -> bool:
    """1, 2, 3, .., where a row of data would have a name, or far larger values."""
    numbered = {
        j: number
        for j, cell in enumerate(row)
        if (number := _column_number(tidy(cell))) is not None
    }
    numbers = sorted(numbered.values())
    has_other_numbers = any(
        is_number(row[j]) for j in body.numeric if j < len(row) and j not in numbered
    )
    # Some of the columns may have been moved or taken out since.
    are_consecutive = numbers == list(
        range(min(numbers, default=0), max(numbers, default=0) + 1)
    )
    fit_the_width = len(set(numbers)) == len(numbers) and max(
        numbers, default=0
    ) <= len(row)
    if len(numbers) < 2 or has_other_numbers or not (are_consecutive or fit_the_width):
        return False
    far = [j for j, number in numbered.items() if body.is_far_from(j, number, 20)]
    names = [j for j in body.stub if body.is_always_filled(j)]
    is_in_order = are_consecutive and numbers == list(numbered.values())
    if names and all(j in numbered or not cells_at(row, [j]) for j in names):
        return is_in_order or bool(far)
    return (
        is_in_order
        and len(numbers) > 2
        and numbers[0] == 1
        and 2 * len(far) > len(numbers)
    )


def _names_its_years(row: list[str], cells: list[str], body: Body) -> bool:
    """Whether a word such as "year" stands where a name would, and each figure is
    one."""
    figures = list(filter(is_number, cells))
    says_so = any(_TIME_WORDS.fullmatch(fold(cell)) for cell in row)
    is_said_below = any(
        _TIME_WORDS.fullmatch(fold(cell)) for other in body.rows for cell in other
    )
    return (
        says_so
        and not is_said_below
        and bool(figures)
        and all(map(_may_be_year, figures))
    )


def _is_row_of_dates(row: list[str], body: Body) -> bool:
    """For a row whose figures are all years or units. Incomes can look like years, so
    something else must show it."""
    figures = [
        j
        for j in body.numeric
        if any(not is_label(cell) for cell in cells_at(row, [j]))
    ]
    values = [j for j in body.numeric if j > max(body.stub, default=0)]
    lacks_a_name = any(
        body.is_always_filled(j) and not cells_at(row, [j]) for j in {0, *body.stub}
    )
    has_labels = any(map(is_label, cells_at(row, values)))
    is_unlike_the_data = all(body.is_far_from(j, 2000, 3) for j in figures)
    return (lacks_a_name and len(figures) > 1) or (
        is_unlike_the_data and (has_labels or len(figures) > 2)
    )


def continues_header(row: list[str], below: Grid, numeric: list[int]) -> bool:
    """`below` are the rows under this one, and `numeric` the columns of numbers."""
    body = Body.of(below, numeric)
    cells = cells_at(row, numeric)
    if not cells or len(numeric) + len(body.stub) < 2:
        return False
    if all(map(is_label, cells)) or _numbers_the_columns(row, body):
        return True
    if _names_its_years(row, cells, body):
        return True
    if not all(
        is_label(cell) or _is_worded(cell) or _is_date_or_unit(cell) for cell in cells
    ):
        return False
    if any(
        any(map(is_year, cells_at(row, [j]))) and all(map(is_year, body.column(j)))
        for j in numeric
    ):
        return False  # a year, in a column of years
    names = cells_at(row, body.stub)
    is_nameless = not names and any(map(body.is_always_filled, body.stub))
    next_cells = cells_at(below[0], numeric)
    is_above_labels = len(next_cells) > 1 and all(
        is_label(cell) or _is_worded(cell) for cell in next_cells
    )
    if is_nameless or is_above_labels:
        return True
    if any(map(is_number, cells)):
        return _is_row_of_dates(row, body)
    names_in_body = [cell for j in body.stub for cell in body.column(j)]
    is_headed = any(map(has_header_word, names)) and not any(
        map(has_header_word, names_in_body)
    )
    return len(cells) > 1 or is_headed
