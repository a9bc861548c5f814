"""A file's bytes, unpacked within the size limit."""

import bz2
import contextlib
import gzip
import io
import lzma
import os
import re
import sys
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any

from npri_jax._errors import InputError

MAX_BYTES = 2 * 2**30
"""After decompression."""
MAX_ROWS = 50_000_000
FORMATS = "CSV, TSV, xlsx, xls, ods, Stata, SPSS, SAS, R's rds and rda, Parquet and npy"

Note = Callable[[str], None]
_CHUNK = 2**24
_PACKINGS: dict[bytes, tuple[str, Callable[..., Any]]] = {
    rb"\x1f\x8b": ("gzip", gzip.open),
    rb"BZh[1-9]1AY&SY": ("bzip2", bz2.open),
    rb"\xfd7zXZ\x00": ("xz", lzma.open),
}


def check_size(size: float = 0, rows: float = 0) -> None:
    if size > MAX_BYTES or rows > MAX_ROWS:
        raise InputError(
            f"The input is past the limit of {MAX_ROWS:,} rows and "
            f"{MAX_BYTES / 2**30:g} GiB, uncompressed. Keep only the columns and rows "
            "you need, or pass an array to the Python library."
        )


def joined_error(kind: str) -> InputError:
    return InputError(
        f"These are several {kind} joined end to end, and all but one would be lost. "
        "Merge them into one table first."
    )


@contextlib.contextmanager
def reading(kind: str) -> Iterator[None]:
    """The engines raise all manner of exceptions for a damaged file, and warn of styles
    they ignore."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (ImportError, MemoryError, InputError):
        raise
    except Exception as error:
        raise InputError(
            f"Cannot read this as {kind}; it may be damaged or incomplete ({error})."
        ) from None


def read_bounded(stream: IO[bytes]) -> bytes:
    buffer = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        buffer.write(chunk)
        check_size(buffer.tell())
    return buffer.getvalue()


def _decompress(data: bytes, name: str, opener: Callable[..., Any]) -> bytes:
    try:
        with opener(io.BytesIO(data)) as stream:
            size = 0
            while chunk := stream.read(_CHUNK):  # measured before any of it is kept
                check_size(size := size + len(chunk))
            stream.seek(0)
            return stream.read(size)
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        raise InputError(
            f"The {name} file is damaged or incomplete: {error}."
        ) from None


def open_zip(data: bytes) -> zipfile.ZipFile:
    with reading("an xlsx or ods workbook, or a zip archive"):
        archive = zipfile.ZipFile(io.BytesIO(data))
    check_size(sum(member.file_size for member in archive.infolist()))
    # Only the last one is seen.
    if min((member.header_offset for member in archive.infolist()), default=0) > 0:
        raise joined_error("zip archives or workbooks")
    return archive


def decompressed(data: bytes) -> bytes | None:
    """None if it is not compressed."""
    packing = next(
        (packing for mark, packing in _PACKINGS.items() if re.match(mark, data)), None
    )
    return None if packing is None else _decompress(data, *packing)


def read_bytes(path: str) -> bytes:
    """`-` is standard input."""
    if path == "-":
        return read_bounded(sys.stdin.buffer)
    with open(path, "rb") as file:
        check_size(os.fstat(file.fileno()).st_size)
        return read_bounded(file)
