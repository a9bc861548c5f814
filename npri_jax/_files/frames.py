"""Tables whose columns have types: pandas and Polars frames, Parquet and npy."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.parquet

from npri_jax._errors import InputError
from npri_jax._files.cells import TEXT
from npri_jax._files.source import Note, check_size, reading
from npri_jax._files.table import HEAD_ROWS, ReadOptions, Table, numbered, text_rows

_TYPES = {pyarrow.int64(): pd.Int64Dtype(), pyarrow.uint64(): pd.UInt64Dtype()}
_TYPES |= dict.fromkeys([pyarrow.string(), pyarrow.large_string()], TEXT)


def _from_arrow(table: Any) -> pd.DataFrame:
    """Long whole numbers beside nulls must not become floats, in which two ids can be equal."""
    return table.to_pandas(ignore_metadata=True, types_mapper=_TYPES.get)


def from_frame(frame: Any) -> Table:
    """Of pandas, Polars or Arrow, or a dict of columns. A pandas index serves as further columns, if it has names."""
    if isinstance(frame, np.ndarray):
        return from_array(frame)
    frame = frame.to_frame() if hasattr(frame, "to_frame") and not hasattr(type(frame), "columns") else frame
    frame = frame.collect() if hasattr(type(frame), "collect") else frame
    frame = frame.to_arrow() if hasattr(type(frame), "to_arrow") and not isinstance(frame, pd.DataFrame) else frame
    if isinstance(frame, pyarrow.Table):
        head = text_rows(_from_arrow(frame.slice(0, HEAD_ROWS)))
        return Table(frame.column_names, head, lambda chosen: numbered(_from_arrow(frame.select(chosen)), chosen))
    frame = pd.DataFrame(frame) if isinstance(frame, Mapping) else frame
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(
            f"analyze takes a data frame, a dict of columns or a file's path, not a {type(frame).__name__}."
        )
    names = [" ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name) for name in frame.columns]
    levels = [name for name in frame.index.names if name is not None and str(name) not in names]

    def load(chosen: list[int]) -> pd.DataFrame:
        parts = [
            frame.iloc[:, j] if j < len(names) else frame.index.get_level_values(levels[j - len(names)]) for j in chosen
        ]
        return numbered(pd.DataFrame({k: part.array for k, part in enumerate(parts)}, copy=False), chosen)

    return Table([*names, *map(str, levels)], text_rows(frame), load)


def read_parquet(data: bytes, options: ReadOptions, note: Note) -> Table:
    with reading("Parquet"):
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        check_size(rows=file.metadata.num_rows)
        names = [name for name in file.schema_arrow.names if not name.startswith("__index_level_")]
        first = next(file.iter_batches(HEAD_ROWS, columns=names), None)

    def load(chosen: list[int]) -> pd.DataFrame:
        columns = [names[j] for j in chosen]
        groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
        chunks = (group.column(j) for group in groups for j in range(group.num_columns))
        check_size(sum(chunk.total_uncompressed_size for chunk in chunks if chunk.path_in_schema in columns))
        with reading("Parquet"):
            return numbered(_from_arrow(file.read(columns)), chosen)

    return Table(names, [] if first is None else text_rows(_from_arrow(first)), load)


def from_array(array: np.ndarray) -> Table:
    if array.ndim not in (1, 2):
        raise InputError(f"An array must be a vector or a matrix, not of shape {array.shape}.")
    array = array.ravel() if 1 in array.shape else array
    check_size(rows=len(array))
    frame = pd.DataFrame(array.astype(array.dtype.newbyteorder("=")))
    return from_frame(frame if array.dtype.names else frame.rename(columns=lambda j: j + 1))


def read_npy(data: bytes, options: ReadOptions, note: Note) -> Table:
    with reading("a .npy array"):
        return from_array(np.load(io.BytesIO(data), allow_pickle=False))
