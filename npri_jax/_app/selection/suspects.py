"""Rows, columns and labels that are not what they would be read as."""

import shlex
from collections.abc import Iterable, Sequence

import pandas as pd

from npri_jax._app.files.cells import fold, is_number
from npri_jax._app.files.headings import cells_at, is_year
from npri_jax._app.files.labels import labels
from npri_jax._app.files.table import Table
from npri_jax._app.selection.matching import is_among
from npri_jax._base.errors import InputError


def header_witness(table: Table, x: int) -> list[int]:
    """Under a heading such as 2020, the header of a further page or of a joined file
    reads as a value. This gives the column that would show it up, if there is one."""
    first = table.names[0]
    is_telling = not is_number(first) or is_year(first)
    return [0] if x > 0 and is_number(table.names[x]) and is_telling else []


def repeats_the_header(table: Table, frame: pd.DataFrame, *places: int) -> pd.Series:
    """Which rows have the names of these columns in them."""
    repeats = pd.Series(True, frame.index)
    for j in places:
        repeats &= labels(frame[j]) == table.names[j]
    return repeats


def refuse_row_numbers(table: Table, x: int) -> None:
    """For a column that was taken for the values, as no other holds numbers."""
    cells = [cell for row in table.head for cell in cells_at(row, [x])]
    has_telling_name = table.names[x] in ("", "Unnamed: 0", "index", "id")
    counts_rows = any(
        cells == [str(start + k) for k in range(len(cells))] for start in (0, 1)
    )
    if len(cells) > 4 and has_telling_name and counts_rows:
        raise InputError(
            f"Column {table.title(x)!r} seems to number the rows, and no other seems "
            "to hold numbers. Choose the values with --column."
        )


def refuse_alike(
    what: str, names: Iterable[str], columns: Sequence[str], keep: Sequence[str]
) -> None:
    """Refuse labels of these columns that differ only in case or in a final dot."""
    if any(is_among(keep, column) for column in columns):
        return
    first_spellings: dict[str, str] = {}
    for name in names:
        first = first_spellings.setdefault(fold(name).rstrip("."), name)
        if first != name:
            raise InputError(
                f"The {what} {first!r} and {name!r} differ only in spelling. If they "
                "are one, spell them alike; if they are two, give --keep "
                f"{shlex.quote(columns[0])}."
            )
