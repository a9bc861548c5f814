"""Tables whose columns have types: pandas, Polars and Arrow frames, and npy."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow

from npri_jax._errors import InputError
from npri_jax._files.cells import TEXT
from npri_jax._files.source import Note, check_size, joined_error, reading
from npri_jax._files.table import HEAD_ROWS, ReadOptions, Table, numbered, text_rows
from npri_jax._numerics.foreign import is_dask, library_of, plain_array

_TYPES = {pyarrow.int64(): pd.Int64Dtype(), pyarrow.uint64(): pd.UInt64Dtype()}
_TYPES |= dict.fromkeys([pyarrow.string(), pyarrow.large_string()], TEXT)


def from_arrow(table: Any) -> pd.DataFrame:
    """Long whole numbers beside nulls must not become floats, in which two ids can be
    equal. Columns that stay apart need not be copied."""
    return table.to_pandas(
        ignore_metadata=True, types_mapper=_TYPES.get, split_blocks=True
    )


def _without_wide_integers(frame: Any) -> Any:
    """Arrow has no integers of 128 bits, as Polars does. As text they keep every
    digit."""
    schema = frame.schema if library_of(frame) == "polars" else {}
    wide = {name: str for name, kind in schema.items() if "Int128" in str(kind)}
    return frame.cast(wide) if wide else frame


def _column(values: Any) -> Any:
    """pandas would convert another library's column as NumPy does, which can lose what
    is missing in it."""
    is_foreign = library_of(values) in ("pyarrow", "polars", "dask")
    return plain_array(values) if is_foreign else values


def from_frame(frame: Any) -> Table:
    """Of pandas, Polars or Arrow, or a dict of columns. A pandas index serves as
    further columns, if it has names."""
    if isinstance(frame, np.ndarray):
        return from_array(frame)
    if is_dask(frame):
        raise TypeError(
            "analyze does not take a Dask collection. Call .compute() on one that fits "
            "in memory. Otherwise give its column to summarize, or write it to Parquet "
            "and analyze the folder with stream=True."
        )
    frame = (
        frame.to_frame()
        if hasattr(frame, "to_frame") and not hasattr(type(frame), "columns")
        else frame
    )
    frame = frame.collect() if hasattr(type(frame), "collect") else frame
    if hasattr(type(frame), "to_arrow") and not isinstance(frame, pd.DataFrame):
        frame = _without_wide_integers(frame).to_arrow()
    if isinstance(frame, pyarrow.Table):
        head = text_rows(from_arrow(frame.slice(0, HEAD_ROWS)))
        return Table(
            frame.column_names,
            head,
            lambda chosen: numbered(from_arrow(frame.select(chosen)), chosen),
        )
    if isinstance(frame, Mapping):
        frame = pd.DataFrame({name: _column(values) for name, values in frame.items()})
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(
            "analyze takes a data frame, a dict of columns or a file's path, not a "
            f"{type(frame).__name__}."
        )
    names = [
        " ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name)
        for name in frame.columns
    ]
    levels = [
        name
        for name in frame.index.names
        if name is not None and str(name) not in names
    ]

    def load(chosen: list[int]) -> pd.DataFrame:
        parts = [
            frame.iloc[:, j]
            if j < len(names)
            else frame.index.get_level_values(levels[j - len(names)])
            for j in chosen
        ]
        return numbered(
            pd.DataFrame({k: part.array for k, part in enumerate(parts)}, copy=False),
            chosen,
        )

    return Table([*names, *map(str, levels)], text_rows(frame), load)


def from_array(array: np.ndarray) -> Table:
    if array.ndim not in (1, 2):
        raise InputError(
            f"An array must be a vector or a matrix, not of shape {array.shape}."
        )
    array = array.ravel() if 1 in array.shape else array
    check_size(rows=len(array))
    frame = pd.DataFrame(array.astype(array.dtype.newbyteorder("=")))
    return from_frame(
        frame if array.dtype.names else frame.rename(columns=lambda j: j + 1)
    )


def read_npy(data: bytes, options: ReadOptions, note: Note) -> Table:
    with reading("a .npy array"):
        stream = io.BytesIO(data)
        array = np.load(stream, allow_pickle=False)
        if stream.read(6) == data[:6]:
            raise joined_error("npy arrays")
        return from_array(array)
