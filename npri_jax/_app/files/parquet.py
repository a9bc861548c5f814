"""One Parquet file, or several that are joined end to end."""

import contextlib
import itertools
import re
from pathlib import Path

import pandas as pd
import pyarrow
import pyarrow.parquet

from npri_jax._app.files.frames import from_arrow
from npri_jax._app.files.source import Note, check_size, joined_error, reading
from npri_jax._app.files.table import HEAD_ROWS, ReadOptions, Table, numbered, text_rows

MARK = b"PAR1"
"""A file begins with it, and ends with its footer, that footer's length, and it."""
CHECKED = {"page_checksum_verification": True}
"""Unless it is asked to, Arrow reads a damaged page as it stands."""
_SEAM = re.compile(MARK + b"(?=" + MARK + b")")
"""Where one file ends and another begins."""
_LENGTH_BYTES = 4
_SCANNED_AT_ONCE = 2**24


def column_names(schema: pyarrow.Schema) -> list[str]:
    """The names of the columns, without the unnamed index that pandas stores."""
    return [name for name in schema.names if not name.startswith("__index_level_")]


def _column_chunks(
    metadata: pyarrow.parquet.FileMetaData,
) -> list[pyarrow.parquet.ColumnChunkMetaData]:
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    return [group.column(j) for group in groups for j in range(group.num_columns)]


def unpacked_size(metadata: pyarrow.parquet.FileMetaData, columns: list[str]) -> int:
    """The bytes that these columns take once they are read."""
    chunks = _column_chunks(metadata)
    chosen = [chunk for chunk in chunks if chunk.path_in_schema in columns]
    return sum(chunk.total_uncompressed_size for chunk in chosen)


def is_joined(path: Path, metadata: pyarrow.parquet.FileMetaData) -> bool:
    """Whether other files come before the one whose footer this is.

    They would lie in the bytes that the footer does not account for. In a single file
    those are only its indexes, so little has to be read.
    """
    data_size = sum(chunk.total_compressed_size for chunk in _column_chunks(metadata))
    unexplained = path.stat().st_size - data_size - metadata.serialized_size
    # The length of a footer comes before a seam, and the next file's mark after it.
    margin = 3 * len(MARK)
    with path.open("rb") as file:
        for start in range(0, unexplained, _SCANNED_AT_ONCE):
            file.seek(start)
            block = file.read(min(_SCANNED_AT_ONCE, unexplained - start) + margin)
            for seam in _SEAM.finditer(block, _LENGTH_BYTES):
                # Text that happens to hold the marks gives an absurd length.
                length = block[seam.start() - _LENGTH_BYTES : seam.start()]
                if int.from_bytes(length, "little") < start + seam.start():
                    return True
    return False


def _parquet_files(data: bytes) -> list[pyarrow.parquet.ParquetFile]:
    """Each of the files that were joined end to end, as by `cat`. A reader alone would
    see only the last footer.

    The bytes of a seam could occur within the data, so a part counts only if it parses.
    """
    whole = pyarrow.py_buffer(data)

    def part(start: int, stop: int) -> pyarrow.parquet.ParquetFile:
        content = pyarrow.BufferReader(whole[start:stop])
        return pyarrow.parquet.ParquetFile(content, **CHECKED)

    files = []
    start = 0
    for seam in _SEAM.finditer(data):
        with contextlib.suppress(pyarrow.ArrowInvalid, OSError):
            files.append(part(start, seam.end()))
            start = seam.end()
    files.append(part(start, len(data)))
    if not all(file.schema_arrow.equals(files[0].schema_arrow) for file in files):
        raise joined_error("Parquet files with different columns,")
    return files


def read_parquet(data: bytes, options: ReadOptions, note: Note) -> Table:
    with reading("Parquet"):
        files = _parquet_files(data)
        check_size(rows=sum(file.metadata.num_rows for file in files))
        names = column_names(files[0].schema_arrow)
        heads = (file.iter_batches(HEAD_ROWS, columns=names) for file in files)
        first = next(itertools.chain.from_iterable(heads), None)
    if len(files) > 1:
        note(f"Reading {len(files):,} joined Parquet files as one table.")

    def load(chosen: list[int]) -> pd.DataFrame:
        columns = [names[j] for j in chosen]
        check_size(sum(unpacked_size(file.metadata, columns) for file in files))
        with reading("Parquet"):
            whole = pyarrow.concat_tables(file.read(columns) for file in files)
            return numbered(from_arrow(whole), chosen)

    return Table(names, [] if first is None else text_rows(from_arrow(first)), load)
