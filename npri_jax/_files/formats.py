"""Opening a file of any supported kind. The kind is told from the content, not the name."""

import contextlib
import io
import warnings
import zipfile
from collections.abc import Iterator

import numpy as np
import pandas as pd

from npri_jax._errors import InputError
from npri_jax._files.cells import cell_text
from npri_jax._files.delimited import read_delimited
from npri_jax._files.source import Note, as_utf8, check_size, read_bytes
from npri_jax._files.table import HEAD_ROWS, ReadOptions, Table, find_header, fold, near, split_header


@contextlib.contextmanager
def _reading(kind: str) -> Iterator[None]:
    """These engines raise all manner of exceptions for a damaged file, and warn of styles they ignore."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"Cannot read this as {kind}; it may be damaged or incomplete ({error}).") from None


def _text_rows(frame: pd.DataFrame) -> list[list[str]]:
    return [[cell_text(cell) for cell in row] for row in frame.head(HEAD_ROWS).itertuples(index=False)]


def _numbered(frame: pd.DataFrame, positions: list[int], first: int = 1) -> pd.DataFrame:
    return frame.set_axis(positions, axis=1).set_axis(pd.RangeIndex(first, first + len(frame)))


def _from_frame(frame: pd.DataFrame) -> Table:
    return Table(list(map(str, frame.columns)), _text_rows(frame), lambda at: _numbered(frame.iloc[:, at], at))


def _excel(data: bytes, options: ReadOptions, note: Note) -> Table:
    kind = "an xlsx workbook"
    with _reading(kind), zipfile.ZipFile(io.BytesIO(data)) as archive:
        size = sum(member.file_size for member in archive.infolist())
    check_size(size)
    with _reading(kind):
        workbook = pd.ExcelFile(io.BytesIO(data), engine="openpyxl")
    with workbook:
        sheets = [one for one in workbook.book.worksheets if fold(one.title) == fold(options.sheet or one.title)]
        if not sheets:
            titles = list(map(str, workbook.sheet_names))
            raise InputError(f"There is no sheet {options.sheet!r}. {near(options.sheet or '', titles)}")
        for sheet in sheets:
            with _reading(kind):
                sheet.reset_dimensions()
                # From the engine itself: pandas would turn an error such as #DIV/0! into a missing value.
                frame = pd.DataFrame(list(sheet.iter_rows(values_only=True)), dtype=object)
            if frame.notna().any(axis=None):
                break
    if len(sheets) > 1:
        note(f"Reading the sheet {sheet.title!r}; --sheet chooses another.")
    rows = _text_rows(frame)
    start, named = find_header(rows, options)
    body = frame.iloc[start + named :]
    return Table(*split_header(rows, start, named), lambda chosen: _numbered(body[chosen], chosen, start + named + 1))


def _parquet(data: bytes, options: ReadOptions, note: Note) -> Table:
    import pyarrow.parquet

    with _reading("Parquet"):
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
    check_size(rows=file.metadata.num_rows)
    names = [name for name in file.schema_arrow.names if not name.startswith("__index_level_")]
    with _reading("Parquet"):
        first = next(file.iter_batches(HEAD_ROWS, columns=names), None)

    def load(chosen: list[int]) -> pd.DataFrame:
        columns = [names[j] for j in chosen]
        groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
        chunks = (group.column(j) for group in groups for j in range(group.num_columns))
        check_size(sum(chunk.total_uncompressed_size for chunk in chunks if chunk.path_in_schema in columns))
        with _reading("Parquet"):
            return _numbered(file.read(columns).to_pandas(ignore_metadata=True), chosen)

    return Table(names, [] if first is None else _text_rows(first.to_pandas(ignore_metadata=True)), load)


def _stata(data: bytes, options: ReadOptions, note: Note) -> Table:
    with _reading("a Stata file"):
        try:
            frame = pd.read_stata(io.BytesIO(data), convert_dates=False)
        except ValueError:  # value labels that repeat cannot be categories
            frame = pd.read_stata(io.BytesIO(data), convert_dates=False, convert_categoricals=False)
    check_size(rows=len(frame))
    return _from_frame(frame)


def _npy(data: bytes, options: ReadOptions, note: Note) -> Table:
    with _reading("a .npy array"):
        array = np.load(io.BytesIO(data), allow_pickle=False)
    if array.ndim not in (1, 2):
        raise InputError(f"A .npy file must hold a vector or a matrix, not shape {array.shape}.")
    array = array.ravel() if 1 in array.shape else array
    check_size(rows=len(array))
    frame = pd.DataFrame(array.astype(array.dtype.newbyteorder("=")))
    return _from_frame(frame if array.dtype.names else frame.rename(columns=lambda j: j + 1))


_READERS = {b"PK\x03\x04": _excel, b"PAR1": _parquet, b"<stata_dta>": _stata, b"\x93NUMPY": _npy}


def open_table(path: str, options: ReadOptions, note: Note) -> Table:
    data = read_bytes(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old .xls workbook, or one with a password. Save it as .xlsx or CSV.")
    reader = next((reader for mark, reader in _READERS.items() if data.startswith(mark)), None)
    if len(data) > 4 and 102 <= data[0] <= 115 and data[1] in (1, 2) and data[2] == 1:  # before Stata 13
        reader = _stata
    if options.sheet is not None and reader is not _excel:
        raise InputError("--sheet applies to xlsx workbooks only.")
    if reader is not None:
        return reader(data, options, note)
    return read_delimited(as_utf8(data, options.encoding, note), options, note)
