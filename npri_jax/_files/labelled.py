"""Stata, SPSS and SAS files. They give their stored values, with the labels apart."""

import io
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from npri_jax._errors import require
from npri_jax._files import source
from npri_jax._files.cells import cell_text
from npri_jax._files.source import Note, check_size, reading
from npri_jax._files.table import HEAD_ROWS, ReadOptions, Table, numbered, text_rows


def reader(kind: str, function: str) -> Callable[[bytes, ReadOptions, Note], Table]:
    """`function` is pyreadstat's. Values that the file declares missing come as NaN."""

    def read(data: bytes, options: ReadOptions, note: Note) -> Table:
        require(f"Reading {kind}", "pyreadstat")
        import pyreadstat

        def part(**which: Any) -> tuple[pd.DataFrame, Any]:
            which |= {"encoding": options.encoding} if options.encoding and function != "read_por" else {}
            with reading(kind):
                return getattr(pyreadstat, function)(io.BytesIO(data), disable_datetime_conversion=True, **which)

        about = part(metadataonly=True)[1]
        names, rows, types = about.column_names, about.number_rows or 0, about.readstat_variable_types
        check_size(rows=rows)

        def load(chosen: list[int]) -> pd.DataFrame:
            columns = [names[j] for j in chosen]
            width = sum(max(about.variable_storage_width.get(name, 8), 8) for name in columns)
            check_size(rows * width)
            # Some files do not state their length.
            frame = part(usecols=columns, row_limit=min(source.MAX_ROWS, source.MAX_BYTES // width) + 1)[0][columns]
            check_size(len(frame) * width, len(frame))
            floats = {
                name: np.float32 if types[name] == "float" else float for name in columns if types[name] != "string"
            }
            return numbered(frame.astype(floats), chosen)

        labels = about.variable_value_labels
        return Table(
            names,
            text_rows(part(row_limit=HEAD_ROWS)[0]),
            load,
            {j: [label] for j, label in enumerate(about.column_labels) if label},
            {
                j: {cell_text(c): text for c, text in labels[name].items()}
                for j, name in enumerate(names)
                if name in labels
            },
        )

    return read
