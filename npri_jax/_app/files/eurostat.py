"""Eurostat's TSV: the first column joins several keys by commas, and letters after a
value flag its status."""

import dataclasses
import re

import pandas as pd

from npri_jax._app.files.cells import about_cells
from npri_jax._app.files.source import Note
from npri_jax._app.files.table import Table

HEADER = re.compile(r'"?(\w+(?:,\w+)*)\\\w+"?\t')
"""As in unit,geo\\time."""
_FLAG = r" +[a-z]{0,4}(?:@[A-Z])? *$"
"""As the p of "31.2 p", which says that the value is provisional."""


def _key(joined: pd.Series, number: int) -> pd.Series:
    """The key that follows this many commas."""
    return joined.str.replace(f"^(?:[^,]*,){{{number}}}([^,]*).*$", r"\1", regex=True)


def _without_flags(name: str, column: pd.Series, note: Note) -> pd.Series:
    is_flagged = column.str.contains("[0-9] +[a-z]")
    if is_flagged.any():
        note(
            about_cells(
                name, column, is_flagged, "has a status flag; its value is read"
            )
        )
    return column.str.replace(_FLAG, "", regex=True)


def with_keys(table: Table, note: Note) -> Table:
    """The table with a column for each key, after the file's own."""
    width = len(table.names)
    # The last key's name also has that of the columns, as in geo\time.
    *first_keys, last_heading = table.names[0].split(",")
    last_key = last_heading.partition("\\")[0]
    names = [*table.names, *first_keys, last_key]

    def load(chosen: list[int]) -> pd.DataFrame:
        stored = {j for j in chosen if j < width}
        frame = table.load(sorted({0, *stored}))
        for j in chosen:
            if j >= width:
                frame[j] = _key(frame[0], j - width)
            elif j > 0:
                frame[j] = _without_flags(table.title(j), frame[j], note)
        return frame[chosen]

    head = []
    for row in table.head:
        joined_keys, *values = (row + [""] * width)[:width]
        bare_values = [re.sub(_FLAG, "", value) for value in values]
        # The joined keys are blanked, since 1,2 would pass for a number.
        head.append(["", *bare_values, *joined_keys.split(",")])

    aliases = {len(names) - 1: [last_heading]}
    return dataclasses.replace(
        table, names=names, head=head, load=load, aliases=aliases
    )
