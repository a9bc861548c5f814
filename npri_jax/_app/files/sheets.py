"""From the cells of a spreadsheet, in any format, to a `Table`."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from npri_jax._app.files.cells import cell_text
from npri_jax._app.files.header import find_header
from npri_jax._app.files.source import CELL_BYTES, Note, check_size, reading
from npri_jax._app.files.table import (
    ReadOptions,
    Table,
    choose_table,
    head_of,
    numbered,
)

Cell: TypeAlias = object
"""A number, a text, a date or a truth value, or None if it is empty."""


class Merge(NamedTuple):
    """A cell that is merged over several rows. Everything counts from 0."""

    column: int
    top: int
    bottom: int


class Sheet(NamedTuple):
    rows: Iterable[list[Cell]]
    merges: list[Merge]


def _rows_within_limit(sheet: Sheet) -> list[list[Cell]]:
    rows = []
    cell_count = 0
    for row in sheet.rows:
        rows.append(row)
        cell_count += len(row)
        check_size(CELL_BYTES * cell_count, len(rows) - 1)
    return rows


def _table(
    kind: str, read: Callable[[], Sheet], options: ReadOptions, note: Note
) -> Table:
    with reading(kind):
        sheet = read()
        rows = _rows_within_limit(sheet)
    head = [list(map(cell_text, row)) for row in head_of(rows)]
    header = find_header(head, options, note)
    first_number = header.end + 1

    # The merged cells among the data, by the rows' numbers from 1.
    merged: dict[int, list[tuple[int, int]]] = {}
    for j, top, bottom in sheet.merges:
        if header.end <= top < min(bottom, len(rows) - 1):
            merged.setdefault(j, []).append((top + 1, bottom + 1))

    def column(j: int) -> Shaped[np.ndarray, " rows"]:
        cells = [row[j] if j < len(row) else None for row in rows[header.end :]]
        values = np.array(cells, object)
        # Only the top cell of a merged one holds the value.
        for first, last in merged.get(j, []):
            top = first - first_number
            bottom = last - first_number
            values[top + 1 : bottom + 1] = values[top]
        return values

    def load(chosen: list[int]) -> pd.DataFrame:
        frame = pd.DataFrame({j: column(j) for j in chosen}, dtype=object)
        return numbered(frame, chosen, first_number)

    return Table(header.names, head[header.end :], load, header.aliases, merged=merged)


def choose_sheet(
    kind: str,
    sheets: Mapping[str, Callable[[], Sheet]],
    shown: list[str],
    options: ReadOptions,
    note: Note,
) -> Table:
    """The table of the sheet that is meant. `sheets` has a reader for each title."""
    tables = {
        title: functools.partial(_table, kind, read, options)
        for title, read in sheets.items()
    }
    return choose_table(tables, shown, options, note)
