"""A table whose header is known, and whose columns are read on demand."""

import dataclasses
import difflib
import re
from collections.abc import Callable

import pandas as pd

from npri_jax._errors import InputError
from npri_jax._files.cells import is_missing, is_number, tidy

HEAD_ROWS = 300


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    column: str | None = None
    """Helps to find the header."""
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    sheet: str | None = None


def fold(name: str) -> str:
    return tidy(name).casefold()


def near(word: str, choices: list[str]) -> str:
    """The choices like `word` or, failing that, the first few."""
    folded = {fold(choice): choice for choice in choices if choice}
    similar = difflib.get_close_matches(fold(word), folded, n=5) + [key for key in folded if fold(word) in key]
    shown = [folded[key] for key in dict.fromkeys(similar or folded)]
    lead = "Near it" if similar else "There are"
    return f"{lead}: {', '.join(map(repr, shown[:10]))}{', ...' * (len(shown) > 10)}."


def numeric_columns(rows: list[list[str]]) -> list[int]:
    """Those in which most cells that are not missing hold numbers."""
    found = []
    for j in range(max(map(len, rows), default=0)):
        cells = [row[j] for row in rows if j < len(row) and not is_missing(row[j])]
        if 2 * sum(map(is_number, cells)) > len(cells):
            found.append(j)
    return found


@dataclasses.dataclass(frozen=True)
class Table:
    names: list[str]
    head: list[list[str]]
    """The first rows of data, as text."""
    load: Callable[[list[int]], pd.DataFrame]
    """The columns at these positions, labelled by position and indexed by the row's number in the file."""
    continental: bool = False
    """Whether semicolons separate the cells, as they do where the decimal mark is a comma."""

    def position(self, name: str) -> int:
        """An exact name wins over one that differs in letter case or spaces."""
        for same in (str, fold, lambda text: fold(text).replace(" ", "").replace("_", "")):
            found = [j for j, candidate in enumerate(self.names) if same(candidate) == same(name)]
            if len(found) > 1:
                raise InputError(f"{len(found)} columns are named {name!r}. Give each a name of its own.")
            if found:
                return found[0]
        raise InputError(f"There is no column {name!r}. {near(name, self.names)}")

    def lone_numeric(self, taken: set[int]) -> int:
        free = [j for j in range(len(self.names)) if j not in taken]
        numeric = [j for j in numeric_columns(self.head) if j in free]
        numeric = [j for j in numeric if self.names[j]] or numeric  # an unnamed column holds row numbers
        if len(numeric) == 1 or len(free) == 1:
            return (numeric or free)[0]
        shown = ", ".join(repr(self.names[j]) for j in (numeric or free)[:10]) + ", ..." * (len(numeric or free) > 10)
        raise InputError(
            f"{'Several columns hold' if numeric else 'No column seems to hold'} numbers. "
            f"Choose one with --column: {shown}."
        )


def _is_heading(cell: str) -> bool:
    """Text, or a year, as in a table with a column for each."""
    return not is_missing(cell) and (not is_number(cell) or (cell.strip().isdecimal() and 1800 <= int(cell) <= 2200))


def find_header(rows: list[list[str]], options: ReadOptions) -> tuple[int, bool]:
    """The first row of the table proper, below any titles, and whether it is a header."""
    filled = {i: [j for j, cell in enumerate(row) if tidy(cell)] for i, row in enumerate(rows)}
    filled = {i: places for i, places in filled.items() if places}
    if not filled:
        raise InputError("The file is empty.")
    if options.header_row is not None:
        if options.header_row > len(rows):
            raise InputError(
                f"--header-row {options.header_row} is past the end of the file, or of its first {HEAD_ROWS} rows."
            )
        return max(options.header_row - 1, 0), options.header_row > 0
    lower = list(filled)[len(filled) // 2 :]
    used = sorted({j for i in lower for j in filled[i]})
    numeric = numeric_columns([rows[i] for i in lower])
    wide = [i for i, places in filled.items() if places[-1] >= used[-1] or 2 * len(places) > len(used)]
    if options.column is not None:
        named = [i for i in wide if fold(options.column) in map(fold, rows[i]) and _is_heading(options.column)]
        named = [i for i in named if i == wide[0] or not is_number(options.column)]
        if named:
            # A title may repeat the column's name just above the header; so may a row of data just below.
            below = [i for i in named[1:] if i <= named[0] + 2 and not any(map(is_number, rows[i]))]
            return (below[0] if below and len(filled[below[0]]) >= len(filled[named[0]]) else named[0]), True

    def has_data(i: int) -> bool:
        return any(j < len(rows[i]) and (is_number(rows[i][j]) or is_missing(rows[i][j])) for j in numeric)

    if len(used) == 1 and numeric:
        return _lone_header({i: tidy(rows[i][used[0]]) for i in wide if len(rows[i]) > used[0]})
    first = wide[0]
    for i in wide[1:]:
        # Titles as wide as the table stand apart from the header.
        if has_data(first) or has_data(i) or not numeric or i - 1 in wide:
            break
        first = i
    cells = [rows[first][j] for j in numeric if j < len(rows[first])]
    has_text = any(not is_number(cell) for cell in rows[first] if tidy(cell))
    return first, not numeric or (has_text and any(map(_is_heading, cells)))


def _lone_header(cells: dict[int, str]) -> tuple[int, bool]:
    """In one column, only their wording tells titles, the header and an unreadable first value apart."""
    header = None
    for i, text in cells.items():
        spoiled = re.search(r"^(#[A-Z]|[-+]?inf(inity)?$)|^\W*[0-9]+\S*$|[0-9][.,][0-9]+$", text, re.IGNORECASE)
        follows_a_name = header == i - 1 and re.fullmatch(r"\w+", cells[i - 1])
        if is_number(text) or is_missing(text) or spoiled or follows_a_name:
            return (i, False) if header is None else (header, True)
        header = i
    return min(cells), True


def split_header(rows: list[list[str]], start: int, named: bool) -> tuple[list[str], list[list[str]]]:
    """The column names, which are numbers from 1 if there is no header, and the rows below them."""
    if named:
        return [" ".join(cell.replace("\ufeff", "").split()) for cell in rows[start]], rows[start + 1 :]
    width = max((j + 1 for row in rows[start:] for j, cell in enumerate(row) if cell.strip()), default=1)
    return [str(j + 1) for j in range(width)], rows[start:]
