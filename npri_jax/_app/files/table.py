"""A table whose header is known, and whose columns are read on demand."""

from __future__ import annotations

import dataclasses
import difflib
import functools
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from npri_jax._app.files.cells import cell_text, fold, is_missing, is_number
from npri_jax._app.files.dates import Calendar
from npri_jax._app.files.labels import ValueLabels
from npri_jax._app.files.source import Note
from npri_jax._base.arrays.library import T
from npri_jax._base.errors import InputError

HEAD_ROWS = 300
"""The first rows, from which a table's layout is found."""
_HEAD_CELLS = 100_000
"""A wide table's head ends after so many cells, since each is looked at in Python."""
_LEAST_HEAD_ROWS = 20
EMPTY = "The file is empty."


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """What the user has said about the file."""

    column: str | None = None
    """Helps to find the sheet and the header."""
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    sheet: str | None = None
    rows: Sequence[tuple[float, float]] = ()
    """The first and last row of each span to read; all, if there is none."""
    member: str | None = None
    """The file to read in a zip archive."""

    @property
    def names_a_part(self) -> bool:
        """Whether it asks for one table among several, as only some formats hold."""
        return self.sheet is not None or self.member is not None

    def keeps(self, rows: pd.Index) -> Bool[np.ndarray, " rows"]:
        """Which of these rows are to be read."""
        spans = self.rows or [(0, np.inf)]
        by_span = [(rows >= first) & (rows <= last) for first, last in spans]
        return np.any(by_span, axis=0)


def head_of(rows: Iterable[Sequence[T]]) -> Iterator[Sequence[T]]:
    cells = 0
    for number, row in enumerate(itertools.islice(rows, HEAD_ROWS), 1):
        yield row
        cells += len(row)
        if cells > _HEAD_CELLS and number >= _LEAST_HEAD_ROWS:
            return


def preferring(items: list[T], is_better: Callable[[T], object]) -> list[T]:
    """Those that pass the test, or all of them if none does."""
    return list(filter(is_better, items)) or items


def near(word: str, choices: list[str]) -> str:
    """A sentence that names the choices like `word` or, failing that, the first few."""
    # The search is slow on very many.
    by_folded = {fold(choice): choice for choice in choices[:20_000] if choice}
    word = fold(word)
    similar = difflib.get_close_matches(word, by_folded, n=5)
    similar += [folded for folded in by_folded if word in folded]
    if not similar:
        return f"There are: {listed(list(by_folded.values()))}."
    return (
        f"Near it: {listed([by_folded[folded] for folded in dict.fromkeys(similar)])}."
    )


def listed(names: Sequence[str], most: int = 10) -> str:
    """The first names in quotes, for a message."""
    text = ", ".join(map(repr, names[:most]))
    return f"{text}, ..." if len(names) > most else text


def numeric_columns(rows: list[list[str]]) -> list[int]:
    """The columns in which most of the cells that are not missing hold numbers."""
    found = []
    for j in range(max(map(len, rows), default=0)):
        cells = [row[j] for row in rows if j < len(row) and not is_missing(row[j])]
        if 2 * sum(map(is_number, cells)) > len(cells):
            found.append(j)
    return found


def _numbered_position(name: str) -> int | None:
    """The position that @3 or @C stands for, from 0."""
    match = re.fullmatch(r"@(?:([0-9]{1,9})|([A-Za-z]{1,3}))", name)
    if match is None:
        return None
    digits, letters = match.groups()
    if digits:
        return int(digits) - 1
    number = 0
    for letter in letters.upper():
        number = 26 * number + (ord(letter) - ord("A") + 1)
    return number - 1


def _loosely(name: str) -> str:
    return re.sub("[ _.]", "", fold(name))


@dataclasses.dataclass(frozen=True)
class Table:
    """A file's columns by position: what is known of them, and how to read them."""

    names: list[str]
    head: list[list[str]]
    """The first rows of data, as text."""
    load: Callable[[list[int]], pd.DataFrame]
    """The columns at these positions, labelled by position and indexed by the row's
    number in the file."""
    aliases: Mapping[int, list[str]] = dataclasses.field(default_factory=dict)
    """Other names of a column: its headings, alone and joined, or a variable's
    label."""
    value_labels: Mapping[int, ValueLabels] = dataclasses.field(default_factory=dict)
    merged: Mapping[int, list[tuple[int, int]]] = dataclasses.field(
        default_factory=dict
    )
    """By column, the first and last row of each merged cell. `load` repeats its value
    in each."""
    delimiter: str = ""
    calendars: Mapping[int, Calendar] = dataclasses.field(default_factory=dict)
    """Of the columns that store dates as numbers."""
    load_codes: Callable[[int], pd.Series] | None = None
    """One column as `load` gives it, but with the codes that the file declares missing;
    None if it declares none."""
    partitions: Sequence[int] = ()
    """The columns that the names of a folder's subfolders give."""
    place: Callable[[int], str] = "row {}".format
    """What messages call a row. A folder names the file, and the row within it."""

    @functools.cached_property
    def numeric(self) -> list[int]:
        """The columns that hold numbers, by their first rows."""
        return [j for j in numeric_columns(self.head) if j < len(self.names)]

    def title(self, j: int) -> str:
        """What messages call a column: its name or, if it has none, its position."""
        return self.names[j] or f"@{j + 1}"

    def matching(self, name: str) -> list[int]:
        """The columns that the name can mean, by the first of these tests that finds
        any."""

        def is_alias(j: int) -> bool:
            return _loosely(name) in map(_loosely, self.aliases.get(j, []))

        position = _numbered_position(name)
        tests: list[Callable[[int], bool]] = [
            lambda j: self.names[j] == name,
            lambda j: j == position,
            lambda j: fold(self.names[j]) == fold(name),
            lambda j: _loosely(self.names[j]) == _loosely(name),
            is_alias,
        ]
        for test in tests:
            if found := list(filter(test, range(len(self.names)))):
                return found
        return []

    def position(self, name: str) -> int:
        """The one column that has this name. None, or several, are an error."""
        found = self.matching(name)
        if len(found) > 1:
            choices = [
                f"@{j + 1}" if self.names.count(self.names[j]) > 1 else self.names[j]
                for j in found[:11]
            ]
            raise InputError(
                f"{len(found)} columns are named {name!r}. Choose one: "
                f"{listed(choices)}."
            )
        if not found:
            raise InputError(
                f"There is no column {name!r} among the {len(self.names):,}. "
                f"{near(name, self.names)}"
            )
        return found[0]

    def lone_numeric(self, taken: set[int], filtered: set[int]) -> int:
        """The one column of numbers that is not `taken`, for a user who named none.

        Row numbers, partitions and a column that is `filtered` on serve only if there
        is no other.
        """
        free = [j for j in range(len(self.names)) if j not in taken]
        numeric = [j for j in self.numeric if j not in taken]
        # pandas writes its row numbers under one of these names.
        numeric = preferring(numeric, lambda j: self.names[j] not in ("", "Unnamed: 0"))
        unlikely = {*filtered, *self.partitions}
        numeric = preferring(numeric, lambda j: j not in unlikely)

        candidates = numeric or free
        if len(candidates) == 1:
            return candidates[0]
        problem = "Several columns hold" if numeric else "No column seems to hold"
        titles = [self.title(j) for j in candidates]
        raise InputError(
            f"{problem} numbers. Choose one with --column: {listed(titles)}."
        )


class Batch(NamedTuple):
    """Some rows of a table that follow one another."""

    frame: pd.DataFrame
    """As `Table.load` would give them."""
    progress: int
    """How much of the stream's `size` has been read."""


class TableStream(NamedTuple):
    """A table that is read once, a batch at a time."""

    table: Table
    """For its names and its first rows."""
    batches: Callable[[list[int]], Iterator[Batch]]
    """Of the columns at these positions."""
    size: int | None
    """In rows or in bytes; None if it is not known."""


def text_rows(frame: pd.DataFrame) -> list[list[str]]:
    """The frame's first rows, as `Table.head` has them."""
    rows = frame.head(HEAD_ROWS).itertuples(index=False, name=None)
    return [list(map(cell_text, row)) for row in head_of(rows)]


def numbered(frame: pd.DataFrame, positions: list[int], first: int = 1) -> pd.DataFrame:
    """The frame as `Table.load` gives it, with these positions and row numbers."""
    row_numbers = pd.RangeIndex(first, first + len(frame))
    return frame.set_axis(positions, axis=1).set_axis(row_numbers)


def _named_sheet(wanted: str, titles: list[str]) -> str:
    if wanted in titles:
        return wanted
    for title in titles:
        if fold(title) == fold(wanted):
            return title
    raise InputError(f"There is no sheet {wanted!r}. {near(wanted, titles)}")


class _Opened(NamedTuple):
    title: str
    table: Table
    notes: list[str]
    """They are held back until the table is chosen."""


def choose_table(
    tables: Mapping[str, Callable[[Note], Table]],
    shown: list[str],
    options: ReadOptions,
    note: Note,
) -> Table:
    """Choose among a file's sheets or data frames, each of which has an opener.

    It is the one that the user named, or else the only one of those `shown` that has
    the column. If none has it, the first that is not empty is left to say so.
    """
    if options.sheet is not None:
        return tables[_named_sheet(options.sheet, list(tables))](note)

    def columns_meant(one: _Opened) -> list[int]:
        table = one.table
        return table.matching(options.column) if options.column else table.numeric

    candidates = shown or list(tables)
    opened: list[_Opened] = []
    for title in candidates:
        notes: list[str] = []
        try:
            opened.append(_Opened(title, tables[title](notes.append), notes))
        except InputError as error:
            # What follows the table and is none itself, such as notes, does no harm.
            if str(error) != EMPTY and not any(map(columns_meant, opened)):
                where = f"In the sheet {title!r}: " if len(tables) > 1 else ""
                raise InputError(f"{where}{error}") from None
    if not opened:
        has_hidden = len(candidates) < len(tables)
        advice = " Hidden sheets are read only by --sheet." if has_hidden else ""
        raise InputError(EMPTY + advice)

    holders = list(filter(columns_meant, opened)) or opened[:1]
    # A sheet that describes the columns may have the name too, but with no numbers.
    chosen, *others = preferring(
        holders, lambda one: set(columns_meant(one)) & set(one.table.numeric)
    )
    if others:
        titles = [one.title for one in (chosen, *others)]
        sought = repr(options.column) if options.column else "numbers"
        raise InputError(
            f"Several sheets hold {sought}. Choose one with --sheet: {listed(titles)}."
        )
    if len(tables) > 1:
        note(f"Reading the sheet {chosen.title!r}, of {listed(list(tables))}.")
    for message in chosen.notes:
        note(message)
    return chosen.table
