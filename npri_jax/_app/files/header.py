"""Finding the column names in a grid of cells, among titles and further headings.

The lower half of the first rows is taken to be data, and shows which columns hold
numbers. The header is the first row that is as wide as that data and has words above
its numbers. `headings` then decides whether the rows below it continue it.

Rows are counted from 0 here, and from 1 in messages.
"""

import collections
import itertools
import re
from typing import NamedTuple

from npri_jax._app.files.cells import fold, has_suffix, is_missing, is_number, tidy
from npri_jax._app.files.headings import (
    Grid,
    cells_at,
    continues_header,
    has_header_word,
    is_label,
    is_text,
    is_year,
)
from npri_jax._app.files.source import Note
from npri_jax._app.files.table import EMPTY, ReadOptions, numeric_columns
from npri_jax._base.errors import InputError

_MOST_HEADINGS = 8
"""The rows that one header can have."""
_MOST_ABOVE = 2
"""The rows above the names that can be upper headings."""
_UNREADABLE_VALUE = re.compile(
    r"^(#[A-Z]|=|[-+]?inf(inity)?$)"  # a spreadsheet's error, a formula, or infinity
    r"|^\W*[0-9]+\S*$"  # one word that starts with a digit
    r"|[0-9][.,][0-9]+$",  # anything that ends in decimals
    re.IGNORECASE,
)

Filled = dict[int, list[int]]
"""For each row that is not empty, the columns in which it has something."""


class _Start(NamedTuple):
    """The first row of the table proper, below any titles."""

    row: int
    is_header: bool


class Header(NamedTuple):
    names: list[str]
    aliases: dict[int, list[str]]
    """By column, other names by which a user may ask for it."""
    end: int
    """The number of rows above the data."""


def _lower_half(filled: Filled) -> list[int]:
    return list(filled)[len(filled) // 2 :]


def _run_like_years(figures: list[str]) -> bool:
    """Whether they rise, or fall, by at most ten at each step."""
    steps = [
        int(later) - int(earlier) for earlier, later in itertools.pairwise(figures)
    ]
    rise = all(1 <= step <= 10 for step in steps)
    fall = all(-10 <= step <= -1 for step in steps)
    return bool(steps) and (rise or fall)


def _has_names(
    row: list[str], number: int, numeric: list[int], options: ReadOptions
) -> bool:
    """Whether the table's first row, which has this number from 1, is its header.

    Years can be names, and so can the 0, 1, … of pandas.
    """
    if any(map(is_text, cells_at(row, numeric))):
        return True
    words = [cell for cell in row if is_text(cell)]
    figures = [tidy(cell) for cell in row if is_number(cell)]
    # A header often has an empty corner, or a word such as "country".
    looks_like_header = not tidy(row[0]) or any(map(has_header_word, words))

    counts_from_zero = figures == list(map(str, range(len(figures))))
    if counts_from_zero:
        return bool(figures) and looks_like_header
    if not all(map(is_year, figures)) or not (words or looks_like_header):
        return False
    if looks_like_header or _run_like_years(figures):
        return True
    if options.column is not None and not options.column.startswith("@"):
        return False  # a header would hold the name that was asked for
    raise InputError(
        f"Row {number} is ambiguous: its {figures[0]} may be a year that names a "
        f"column (--header-row {number}), or a value (--header-row 0)."
    )


def _start_of_one_column(cells: dict[int, str]) -> _Start:
    """In one column, only the wording tells titles, the header and a bad value apart.

    The header is the last text before the first value.
    """
    header = None
    for i, text in cells.items():
        is_value = is_number(text) or is_missing(text) or _UNREADABLE_VALUE.search(text)
        # A title has several words. One word is a name, so what follows it is a value.
        follows_a_name = header == i - 1 and re.fullmatch(r"\w+", cells[i - 1])
        if is_value or follows_a_name:
            return _Start(i, False) if header is None else _Start(header, True)
        header = i
    return _Start(min(cells), True)


def _row_that_names(
    column: str, rows: Grid, filled: Filled, wide: list[int]
) -> int | None:
    """The row among the `wide` ones that holds the name that the user asked for."""
    if not (is_text(column) or is_year(column) or has_suffix(column)):
        return None
    # A name such as 2020 could also be a value, so it counts only in the first row.
    candidates = wide[:1] if is_number(column) else wide
    naming = [i for i in candidates if fold(column) in map(fold, rows[i])]
    if not naming:
        return None

    # A title may repeat the name just above the header, and so may a row of data just
    # below it. The header is at least as full as the title, and has no numbers.
    first = naming[0]
    just_below = [
        i for i in naming[1:] if i <= first + 2 and not any(map(is_number, rows[i]))
    ]
    if just_below and len(filled[just_below[0]]) >= len(filled[first]):
        return just_below[0]
    return first


def _below_wide_titles(rows: Grid, wide: list[int], numeric: list[int]) -> int:
    """The first of the `wide` rows that is no title, and no row of years above
    names."""
    if not numeric:
        return wide[0]

    def has_data(i: int) -> bool:
        return any(j < len(rows[i]) and not is_text(rows[i][j]) for j in numeric)

    # A title that is as wide as the table stands apart from the header.
    first = wide[0]
    for following in wide[1:]:
        if has_data(first) or has_data(following) or following - 1 in wide:
            break
        first = following

    if first + 1 in wide and all(map(is_year, cells_at(rows[first], numeric))):
        below = cells_at(rows[first + 1], numeric)
        if below and all(map(is_label, below)):
            return first + 1
    return first


def _find_start(
    rows: Grid, filled: Filled, numeric: list[int], options: ReadOptions
) -> _Start:
    used = sorted({j for i in _lower_half(filled) for j in filled[i]})
    # A row of the table reaches its last column, or fills most of its columns.
    wide = [
        i
        for i, places in filled.items()
        if places[-1] >= used[-1] or 2 * len(places) > len(used)
    ]
    if options.column is not None:
        named = _row_that_names(options.column, rows, filled, wide)
        if named is not None:
            return _Start(named, True)

    if len(used) == 1 and numeric:
        (j,) = used
        return _start_of_one_column(
            {i: tidy(rows[i][j]) for i in wide if j < len(rows[i])}
        )

    first = _below_wide_titles(rows, wide, numeric)
    # Names such as 5k and 10k are numbers too, but the values below them are plain.
    cells_below = itertools.chain.from_iterable(rows[first + 1 :])
    if any(map(has_suffix, rows[first])) and not any(map(has_suffix, cells_below)):
        return _Start(first, True)
    is_header = not numeric or _has_names(rows[first], first + 1, numeric, options)
    return _Start(first, is_header)


def _given_start(header_row: int, rows: Grid) -> _Start:
    """From `--header-row`, which counts from 1, and is 0 for a table with no header."""
    if header_row > len(rows):
        raise InputError(
            f"--header-row {header_row} is past the {len(rows)} rows among which a "
            "header is sought."
        )
    return _Start(max(header_row - 1, 0), header_row > 0)


def _spread(row: list[str]) -> list[str]:
    """Each empty cell takes the text to its left, as a merged heading does."""
    spread = []
    latest = ""
    for cell in row:
        latest = cell or latest
        spread.append(latest)
    return spread


def _aliases(headings: list[str]) -> list[str]:
    """A column's headings, alone and joined."""
    # They may be joined in any order, unless the orders would be thousands.
    choose = itertools.permutations if len(headings) <= 4 else itertools.combinations
    sizes = range(1, len(headings) + 1)
    return [" ".join(chosen) for size in sizes for chosen in choose(headings, size)]


def _from_headings(block: Grid, main: int, end: int) -> Header:
    """The names from some rows of headings, of which number `main` is the header
    proper.

    A name that is missing there, or is not unique, is all the column's headings joined.
    """
    width = max(map(len, block))

    def cleaned(row: list[str]) -> list[str]:
        cells = [" ".join(cell.replace("\ufeff", "").split()) for cell in row]
        return cells + [""] * (width - len(row))

    *upper_rows, lowest_row = map(cleaned, block)
    spread_rows = list(map(_spread, upper_rows))
    stacks = []
    for j, lowest in enumerate(lowest_row):
        # An upper heading also stands over the headed columns to its right.
        above = spread_rows if lowest else upper_rows
        stacks.append([*(row[j] for row in above), lowest])

    uses = collections.Counter(stack[main] for stack in stacks)
    names = []
    aliases = {}
    for j, stack in enumerate(stacks):
        headings = list(dict.fromkeys(filter(None, stack)))
        is_enough = stack[main] and uses[stack[main]] == 1
        names.append(stack[main] if is_enough else " ".join(headings))
        aliases[j] = _aliases(headings)
    return Header(names, aliases, end)


def _without_footnotes(rows: Grid, filled: Filled) -> Filled:
    """Drop the lines of text under a table. Many of them would pass for the table."""
    data_rows = [
        i
        for i, places in filled.items()
        if len(places) > 1 and any(map(is_number, rows[i]))
    ]
    if len(data_rows) < 2:
        return filled
    last = data_rows[-1]

    def is_footnote(i: int) -> bool:
        return len(filled[i]) == 1 and is_text(rows[i][filled[i][0]])

    if not all(is_footnote(i) for i in filled if i > last):
        return filled
    return {i: places for i, places in filled.items() if i <= last}


def _top_of_header(header_row: int, filled: Filled) -> int:
    """A row just above the names is an upper heading if it reaches past the first
    column."""
    top = header_row
    while (
        header_row - top < _MOST_ABOVE and top - 1 in filled and filled[top - 1][-1] > 0
    ):
        top -= 1
    return top


def _longer_header(
    rows: Grid, end: int, filled: Filled, numeric: list[int], options: ReadOptions
) -> int | None:
    """The header's new end, if a row continues the `end` rows that it has so far.

    One row with no figures at all may come between.
    """
    is_blank = end < len(rows) and all(map(is_missing, cells_at(rows[end], numeric)))
    candidate = end + 1 if is_blank else end
    below = [rows[i] for i in filled if i > candidate]
    # `--rows` counts from 1. A row at which the user starts the data is no heading.
    is_asked_for = any(end < first <= candidate + 1 for first, _ in options.rows)
    if is_asked_for or candidate not in filled or not below:
        return None
    if continues_header(rows[candidate], below, numeric):
        return candidate + 1
    # Dashes in a row that lacks the names of the next say that there is no unit.
    is_nameless = end in filled and set(filled[end]) <= set(numeric)
    has_names_below = any(map(is_text, rows[candidate]))
    return end + 1 if is_blank and is_nameless and has_names_below else None


def _note_skipped_titles(top: int, filled: Filled, note: Note) -> None:
    if any(i < top for i in filled):
        note(
            f"The table starts at row {top + 1}; the text above it is skipped "
            "(--header-row sets another start)."
        )


def _without_header(
    rows: Grid, first: int, filled: Filled, options: ReadOptions, note: Note
) -> Header:
    """The columns are named by their numbers from 1."""
    _note_skipped_titles(first, filled, note)
    if options.header_row is None:
        # One plain number at the top of one column is hardly a name.
        could_be_names = len(filled[first]) > 1 or any(map(is_year, rows[first]))
        if could_be_names:
            note(
                f"Row {first + 1} is read as data, so columns go by number "
                f"(--header-row {first + 1} makes it their names)."
            )
    width = max(places[-1] for i, places in filled.items() if i >= first) + 1
    return Header([str(j + 1) for j in range(width)], {}, first)


def find_header(rows: Grid, options: ReadOptions, note: Note) -> Header:
    """The names of the columns in a table's first rows, and where its data begin."""
    filled = {}
    for i, row in enumerate(rows):
        if places := [j for j, cell in enumerate(row) if tidy(cell)]:
            filled[i] = places
    if not filled:
        raise InputError(EMPTY)
    filled = _without_footnotes(rows, filled)
    numeric = numeric_columns([rows[i] for i in _lower_half(filled)])

    if options.header_row is None:
        start = _find_start(rows, filled, numeric, options)
    else:
        start = _given_start(options.header_row, rows)
    if not start.is_header:
        return _without_header(rows, start.row, filled, options, note)

    top = _top_of_header(start.row, filled)
    end = start.row + 1
    while end - top < _MOST_HEADINGS:
        longer = _longer_header(rows, end, filled, numeric, options)
        if longer is None:
            break
        end = longer
        note(
            f"Row {end} is read as more of the header, and no observation (--rows "
            f"{end}: would take it for one)."
        )
    _note_skipped_titles(top, filled, note)
    return _from_headings(rows[top:end], start.row - top, end)
