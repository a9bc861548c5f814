"""Tables whose columns have types: pandas, Polars and Arrow frames, and npy."""

from __future__ import annotations

import io
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
from jaxtyping import Shaped

from npri_jax._app.files.cells import TEXT
from npri_jax._app.files.source import Note, check_size, joined_error, reading
from npri_jax._app.files.table import HEAD_ROWS, ReadOptions, Table, numbered, text_rows
from npri_jax._base.arrays.dask_rows import is_dask
from npri_jax._base.arrays.foreign import library_of, plain_array
from npri_jax._base.errors import InputError

_TYPES = {pyarrow.int64(): pd.Int64Dtype(), pyarrow.uint64(): pd.UInt64Dtype()}
_TYPES |= dict.fromkeys([pyarrow.string(), pyarrow.large_string()], TEXT)


def from_arrow(table: pyarrow.Table | pyarrow.RecordBatch) -> pd.DataFrame:
    """An Arrow table as a pandas frame.

    Long whole numbers beside nulls must not become floats, in which two ids can be
    equal. With `split_blocks`, the columns need not be copied.
    """
    return table.to_pandas(
        ignore_metadata=True, types_mapper=_TYPES.get, split_blocks=True
    )


def _without_wide_integers(frame: Any) -> Any:
    """Arrow has no integers of 128 bits, as Polars does. As text they keep every
    digit."""
    schema = frame.schema if library_of(frame) == "polars" else {}
    wide = {name: str for name, kind in schema.items() if "Int128" in str(kind)}
    return frame.cast(wide) if wide else frame


def _column(values: object) -> Any:
    """pandas would convert another library's column as NumPy does, which can lose what
    is missing in it."""
    is_foreign = library_of(values) in ("pyarrow", "polars", "dask")
    has_mask = hasattr(values, "mask") and not callable(values.mask)
    return plain_array(values) if is_foreign or has_mask else values


def _materialized(frame: Any) -> Any:
    """A series as a frame, a lazy frame computed, and Polars' frame as Arrow's."""
    # Methods are sought on the type, as a frame has an attribute for each column.
    is_series = hasattr(frame, "to_frame") and not hasattr(type(frame), "columns")
    if is_series:
        frame = frame.to_frame()
    if hasattr(type(frame), "collect"):
        frame = frame.collect()
    if hasattr(type(frame), "to_arrow") and not isinstance(frame, pd.DataFrame):
        frame = _without_wide_integers(frame).to_arrow()
    return frame


def _from_arrow_table(table: pyarrow.Table) -> Table:
    def load(chosen: list[int]) -> pd.DataFrame:
        return numbered(from_arrow(table.select(chosen)), chosen)

    head = text_rows(from_arrow(table.slice(0, HEAD_ROWS)))
    return Table(table.column_names, head, load)


def _heading(name: object) -> str:
    """A column under several levels of headings has a tuple for its name."""
    return " ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name)


def _from_pandas(frame: pd.DataFrame) -> Table:
    """The named levels of its index serve as further columns."""
    names = list(map(_heading, frame.columns))
    levels = [
        name
        for name in frame.index.names
        if name is not None and str(name) not in names
    ]

    def column(j: int) -> pd.Series | pd.Index:
        if j < len(names):
            return frame.iloc[:, j]
        return frame.index.get_level_values(levels[j - len(names)])

    def load(chosen: list[int]) -> pd.DataFrame:
        arrays = {place: column(j).array for place, j in enumerate(chosen)}
        return numbered(pd.DataFrame(arrays, copy=False), chosen)

    return Table([*names, *map(str, levels)], text_rows(frame), load)


def from_frame(frame: object) -> Table:
    """The table of an array, a dict of columns, or a frame of pandas, Polars or
    Arrow."""
    if isinstance(frame, np.ndarray):
        return from_array(np.asanyarray(plain_array(frame)))
    if is_dask(frame):
        raise TypeError(
            "analyze does not take a Dask collection. Call .compute() on one that fits "
            "in memory. Otherwise give its column to summarize, or write it to Parquet "
            "and analyze the folder with stream=True."
        )
    frame = _materialized(frame)
    if isinstance(frame, pyarrow.Table):
        return _from_arrow_table(frame)
    if isinstance(frame, Mapping):
        frame = pd.DataFrame({name: _column(values) for name, values in frame.items()})
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(
            "analyze takes a data frame, a dict of columns or a file's path, not a "
            f"{type(frame).__name__}."
        )
    return _from_pandas(frame)


def from_array(array: Shaped[np.ndarray, "..."]) -> Table:
    """A vector or a matrix. Its columns are numbered from 1, unless it has fields."""
    if array.ndim not in (1, 2):
        raise InputError(
            f"An array must be a vector or a matrix, not of shape {array.shape}."
        )
    if 1 in array.shape:
        array = array.ravel()
    check_size(rows=len(array))
    # pandas takes only this machine's byte order.
    frame = pd.DataFrame(array.astype(array.dtype.newbyteorder("=")))
    if not array.dtype.names:
        frame = frame.rename(columns=lambda j: j + 1)
    return from_frame(frame)


def read_npy(data: bytes, options: ReadOptions, note: Note) -> Table:
    with reading("a .npy array"):
        stream = io.BytesIO(data)
        array = np.load(stream, allow_pickle=False)
        mark = data[: len(b"\x93NUMPY")]
        if stream.read(len(mark)) == mark:
            raise joined_error("npy arrays")
        return from_array(array)
