"""Finding the column names in a grid of cells, among titles and further rows of
headings."""

import collections
import itertools
import re
from typing import NamedTuple

from npri_jax._errors import InputError
from npri_jax._files.cells import fold, has_suffix, is_missing, is_number, tidy
from npri_jax._files.headings import (
    Grid,
    cells_at,
    continues_header,
    has_header_word,
    is_label,
    is_text,
    is_year,
)
from npri_jax._files.source import Note
from npri_jax._files.table import EMPTY, HEAD_ROWS, ReadOptions, numeric_columns

_MOST_HEADINGS = 8
"""Rows of a header."""


class Header(NamedTuple):
    names: list[str]
    aliases: dict[int, list[str]]
    end: int
    """The number of rows above the data."""


def _has_names(
    row: list[str], number: int, numeric: list[int], options: ReadOptions
) -> bool:
    """For the table's first row. Years can be names, and so can the 0, 1, .. of
    pandas."""
    if any(map(is_text, cells_at(row, numeric))):
        return True
    words = [cell for cell in row if is_text(cell)]
    figures = [tidy(cell) for cell in row if is_number(cell)]
    is_announced = not tidy(row[0]) or any(map(has_header_word, words))
    if figures == list(map(str, range(len(figures)))):
        return bool(figures) and is_announced
    if not all(map(is_year, figures)) or not (words or is_announced):
        return False
    steps = {int(b) - int(a) for a, b in itertools.pairwise(figures)}
    if is_announced or (
        steps and (steps <= set(range(1, 11)) or steps <= set(range(-10, 0)))
    ):
        return True
    if options.column is not None and not options.column.startswith("@"):
        return False  # or else the row would hold that name
    raise InputError(
        f"Row {number} is ambiguous: its {figures[0]} may be a year that names a "
        f"column (--header-row {number}), or a value (--header-row 0)."
    )


def _lone_header(cells: dict[int, str]) -> tuple[int, bool]:
    """In one column, only their wording tells titles, the header and an unreadable
    first value apart."""
    header = None
    for i, text in cells.items():
        spoiled = re.search(
            r"^(#[A-Z]|=|[-+]?inf(inity)?$)|^\W*[0-9]+\S*$|[0-9][.,][0-9]+$",
            text,
            re.IGNORECASE,
        )
        follows_a_name = header == i - 1 and re.fullmatch(r"\w+", cells[i - 1])
        if is_number(text) or is_missing(text) or spoiled or follows_a_name:
            return (i, False) if header is None else (header, True)
        header = i
    return min(cells), True


def _first_row(
    rows: Grid, filled: dict[int, list[int]], numeric: list[int], options: ReadOptions
) -> tuple[int, bool]:
    """Of the table proper, below any titles, and whether it is a header."""
    used = sorted({j for i in list(filled)[len(filled) // 2 :] for j in filled[i]})
    wide = [
        i
        for i, places in filled.items()
        if places[-1] >= used[-1] or 2 * len(places) > len(used)
    ]
    if options.column is not None and any(
        is_name(options.column) for is_name in (is_text, is_year, has_suffix)
    ):
        named = [i for i in wide if fold(options.column) in map(fold, rows[i])]
        named = [i for i in named if i == wide[0] or not is_number(options.column)]
        if named:
            # A title may repeat the column's name just above the header; so may a row
            # of data just below.
            below = [
                i
                for i in named[1:]
                if i <= named[0] + 2 and not any(map(is_number, rows[i]))
            ]
            return (
                below[0]
                if below and len(filled[below[0]]) >= len(filled[named[0]])
                else named[0]
            ), True

    def has_data(i: int) -> bool:
        return any(j < len(rows[i]) and not is_text(rows[i][j]) for j in numeric)

    if len(used) == 1 and numeric:
        return _lone_header(
            {i: tidy(rows[i][used[0]]) for i in wide if len(rows[i]) > used[0]}
        )
    first = wide[0]
    for i in wide[1:]:
        # Titles as wide as the table stand apart from the header.
        if has_data(first) or has_data(i) or not numeric or i - 1 in wide:
            break
        first = i
    if (
        numeric
        and first + 1 in wide
        and all(map(is_year, cells_at(rows[first], numeric)))
    ):
        # Years above the names.
        first += all(map(is_label, cells_at(rows[first + 1], numeric) or ["0"]))
    if any(map(has_suffix, rows[first])) and not any(
        has_suffix(cell) for row in rows[first + 1 :] for cell in row
    ):
        return first, True  # names such as 5k and 10k, above plain numbers
    return first, not numeric or _has_names(rows[first], first + 1, numeric, options)


def _spread(row: list[str]) -> list[str]:
    return list(itertools.accumulate(row, lambda left, cell: cell or left, initial=""))[
        1:
    ]


def _named(block: Grid, main: int, end: int) -> Header:
    """An upper heading also stands over the empty cells to its right. It joins a name
    that is not unique."""
    width = max(map(len, block))
    block = [
        [" ".join(cell.replace("\ufeff", "").split()) for cell in row]
        + [""] * (width - len(row))
        for row in block
    ]
    spread = list(map(_spread, block[:-1]))
    stacks = [
        [*(row[j] for row in (spread if block[-1][j] else block[:-1])), block[-1][j]]
        for j in range(width)
    ]
    uses = collections.Counter(stack[main] for stack in stacks)
    names = []
    aliases = {}
    for j, stack in enumerate(stacks):
        parts = list(dict.fromkeys(filter(None, stack)))
        names.append(
            stack[main] if stack[main] and uses[stack[main]] == 1 else " ".join(parts)
        )
        # Headings may be joined in any order, unless there are so many that the orders
        # would be thousands.
        choose = itertools.permutations if len(parts) <= 4 else itertools.combinations
        aliases[j] = [
            " ".join(chosen)
            for k in range(len(parts))
            for chosen in choose(parts, k + 1)
        ]
    return Header(names, aliases, end)


def _without_footnotes(
    rows: Grid, filled: dict[int, list[int]]
) -> dict[int, list[int]]:
    """Lines of text under a table have one cell each. Many of them would pass for the
    table itself."""
    wide = [
        i
        for i, places in filled.items()
        if len(places) > 1 and any(map(is_number, rows[i]))
    ]
    if len(wide) < 2:
        return filled
    notes = [i for i in filled if i > wide[-1]]
    if not all(len(filled[i]) == 1 and is_text(rows[i][filled[i][0]]) for i in notes):
        return filled
    return {i: places for i, places in filled.items() if i <= wide[-1]}


def _next_heading(
    rows: Grid,
    end: int,
    filled: dict[int, list[int]],
    numeric: list[int],
    options: ReadOptions,
) -> int | None:
    """The number of the row that continues a header of `end` rows. One with no figures
    at all may come between."""
    is_blank = end < len(rows) and all(map(is_missing, cells_at(rows[end], numeric)))
    place = end + is_blank
    below = [rows[i] for i in filled if i > place]
    is_asked_for = any(end < first <= place + 1 for first, _ in options.rows)
    if is_asked_for or place not in filled or not below:
        return None
    return place + 1 if continues_header(rows[place], below, numeric) else None


def find_header(rows: Grid, options: ReadOptions, note: Note) -> Header:
    """Without a header, the names are numbers from 1."""
    filled = {
        i: [j for j, cell in enumerate(row) if tidy(cell)] for i, row in enumerate(rows)
    }
    filled = {i: places for i, places in filled.items() if places}
    if not filled:
        raise InputError(EMPTY)
    filled = _without_footnotes(rows, filled)
    numeric = numeric_columns([rows[i] for i in list(filled)[len(filled) // 2 :]])
    if options.header_row is None:
        start, named = _first_row(rows, filled, numeric, options)
    elif options.header_row > len(rows):
        raise InputError(
            f"--header-row {options.header_row} is past the end of the file, or of "
            f"its first {HEAD_ROWS} rows."
        )
    else:
        start = max(options.header_row - 1, 0)
        named = options.header_row > 0
    top = start
    end = start + named
    while named and top > start - 2 and filled.get(top - 1, [0])[-1] > 0:
        top -= 1
    while (
        named
        and end < top + _MOST_HEADINGS
        and (heading := _next_heading(rows, end, filled, numeric, options))
    ):
        end = heading
        note(
            f"Row {end} is read as more of the header, and no observation (--rows "
            f"{end}: would take it for one)."
        )
    if any(i < top for i in filled):
        note(
            f"The table starts at row {top + 1}; the text above it is skipped "
            "(--header-row sets another start)."
        )
    if named:
        return _named(rows[top:end], start - top, end)
    if options.header_row is None and (
        len(filled[start]) > 1 or any(map(is_year, rows[start]))
    ):
        note(
            f"Row {start + 1} is read as data, so columns go by number (--header-row "
            f"{start + 1} makes it their names)."
        )
    return Header(
        [
            str(j + 1)
            for j in range(max(filled[i][-1] for i in filled if i >= start) + 1)
        ],
        {},
        end,
    )
