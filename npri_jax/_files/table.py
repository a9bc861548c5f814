"""A table whose header is known, and whose columns are read on demand."""

import dataclasses
import difflib
import functools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from npri_jax._errors import InputError
from npri_jax._files.cells import cell_text, fold, is_missing, is_number
from npri_jax._files.dates import Calendar
from npri_jax._files.labels import ValueLabels
from npri_jax._files.source import Note

HEAD_ROWS = 300
EMPTY = "The file is empty."


@dataclasses.dataclass(frozen=True)
class ReadOptions:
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

    def keeps(self, rows: pd.Index) -> np.ndarray:
        return np.any(
            [
                (rows >= first) & (rows <= last)
                for first, last in self.rows or [(0, np.inf)]
            ],
            axis=0,
        )


def near(word: str, choices: list[str]) -> str:
    """The choices like `word` or, failing that, the first few."""
    folded = {fold(choice): choice for choice in choices[:20_000] if choice}
    word = fold(word)
    similar = difflib.get_close_matches(word, folded, n=5) + [
        key for key in folded if word in key
    ]
    return (
        f"{'Near it' if similar else 'There are'}: "
        f"{listed([folded[k] for k in dict.fromkeys(similar or folded)])}."
    )


def listed(names: Sequence[str], most: int = 10) -> str:
    return ", ".join(map(repr, names[:most])) + ", ..." * (len(names) > most)


def numeric_columns(rows: list[list[str]]) -> list[int]:
    """Those in which most cells that are not missing hold numbers."""
    found = []
    for j in range(max(map(len, rows), default=0)):
        cells = [row[j] for row in rows if j < len(row) and not is_missing(row[j])]
        if 2 * sum(map(is_number, cells)) > len(cells):
            found.append(j)
    return found


def _loosely(name: str) -> str:
    return re.sub("[ _.]", "", fold(name))


@dataclasses.dataclass(frozen=True)
class Table:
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
        """An exact name wins over a position, a name in another letter case or spacing,
        and an alias."""
        places = range(len(self.names))

        def tiers() -> Iterator[list[int]]:
            yield [j for j in places if self.names[j] == name]
            if match := re.fullmatch(r"@(?:([0-9]{1,9})|([A-Za-z]{1,3}))", name):
                letters = (match[2] or "").upper()
                number = functools.reduce(
                    lambda total, c: 26 * total + ord(c) - 64,
                    letters,
                    int(match[1] or 0),
                )
                yield [j for j in places if j + 1 == number]
            yield [j for j in places if fold(self.names[j]) == fold(name)]
            yield [j for j in places if _loosely(self.names[j]) == _loosely(name)]
            yield [
                j
                for j, aliases in self.aliases.items()
                if _loosely(name) in map(_loosely, aliases)
            ]

        return next(filter(None, tiers()), [])

    def position(self, name: str) -> int:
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
        """Row numbers, partitions and a column that is `filtered` on serve only if
        there is no other."""
        free = [j for j in range(len(self.names)) if j not in taken]
        numeric = [j for j in self.numeric if j not in taken]
        numeric = [
            j for j in numeric if self.names[j] not in ("", "Unnamed: 0")
        ] or numeric
        unlikely = {*filtered, *self.partitions}
        numeric = [j for j in numeric if j not in unlikely] or numeric
        if len(numeric) == 1 or len(free) == 1:
            return (numeric or free)[0]
        raise InputError(
            f"{'Several columns hold' if numeric else 'No column seems to hold'} "
            "numbers. Choose one with --column: "
            f"{listed([self.title(j) for j in numeric or free])}."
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
    return [
        [cell_text(cell) for cell in row]
        for row in frame.head(HEAD_ROWS).itertuples(index=False, name=None)
    ]


def numbered(frame: pd.DataFrame, positions: list[int], first: int = 1) -> pd.DataFrame:
    return frame.set_axis(positions, axis=1).set_axis(
        pd.RangeIndex(first, first + len(frame))
    )


def choose_table(
    tables: Mapping[str, Callable[[Note], Table]],
    shown: list[str],
    options: ReadOptions,
    note: Note,
) -> Table:
    """Of a file's sheets or data frames: the one named, or else the first of those
    `shown` that has the column."""
    if options.sheet is not None:
        titles = [title for title in tables if fold(title) == fold(options.sheet)]
        if not titles:
            raise InputError(
                f"There is no sheet {options.sheet!r}. "
                f"{near(options.sheet, list(tables))}"
            )
        return tables[options.sheet if options.sheet in titles else titles[0]](note)
    found: list[tuple[str, Table, list[str]]] = []
    errors = []
    for title in shown or tables:
        notes: list[str] = []
        try:
            table = tables[title](notes.append)
        except InputError as error:
            if str(error) != EMPTY:
                raise InputError(
                    f"In the sheet {title!r}: {error}"
                    if len(tables) > 1
                    else str(error)
                ) from None
            errors.append(error)
            continue
        found.append((title, table, notes))
        if table.matching(options.column) if options.column else table.numeric:
            found = found[-1:]
            break
    if not found:
        raise InputError(
            f"{EMPTY} "
            + "Hidden sheets are read only by --sheet." * (len(errors) < len(tables))
        )
    title, table, notes = found[0]
    others = [
        f"Reading the sheet {title!r}; --sheet chooses among {listed(list(tables))}."
    ] * (len(tables) > 1)
    for message in others + notes:
        note(message)
    return table
