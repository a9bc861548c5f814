"""Eurostat's TSV: the first column joins several keys by commas, and letters after a
value flag its status."""

import dataclasses
import re

import pandas as pd

from npri_jax._files.cells import about_cells
from npri_jax._files.source import Note
from npri_jax._files.table import Table

HEADER = re.compile(r'"?(\w+(?:,\w+)*)\\\w+"?\t')
"""As in unit,geo\\time."""
_FLAG = r" +[a-z]{0,4}(?:@[A-Z])? *$"


def with_keys(table: Table, note: Note) -> Table:
    """Each key becomes a column, after the file's own."""
    width = len(table.names)
    *keys, last = table.names[0].split(",")

    def load(chosen: list[int]) -> pd.DataFrame:
        frame = table.load(sorted({0, *(j for j in chosen if j < width)}))
        for j in chosen:
            if j >= width:
                frame[j] = frame[0].str.replace(
                    f"^(?:[^,]*,){{{j - width}}}([^,]*).*$", r"\1", regex=True
                )
            elif j > 0:
                if (flagged := frame[j].str.contains("[0-9] +[a-z]")).any():
                    note(
                        about_cells(
                            table.title(j),
                            frame[j],
                            flagged,
                            "has a status flag; its value is read",
                        )
                    )
                frame[j] = frame[j].str.replace(_FLAG, "", regex=True)
        return frame[chosen]

    rows = [(row + [""] * width)[:width] for row in table.head]
    head = [
        ["", *(re.sub(_FLAG, "", cell) for cell in row[1:]), *row[0].split(",")]
        for row in rows
    ]
    names = [*table.names, *keys, last.partition("\\")[0]]
    return dataclasses.replace(
        table, names=names, head=head, load=load, aliases={len(names) - 1: [last]}
    )
