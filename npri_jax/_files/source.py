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
_LITTER = re.compile(r"(^|/)(__MACOSX/|\.[^/]*$)|/$")
_PAPERS = re.compile(
    r"(^|/)(readme|licen[cs]e|codebook)[^/]*$|metadata|table-notes|\.(pdf|md|html?|docx?)$", re.IGNORECASE
)


def check_size(size: float = 0, rows: float = 0) -> None:
    if size > MAX_BYTES or rows > MAX_ROWS:
        raise InputError(
            f"The input is past the limit of {MAX_ROWS:,} rows and {MAX_BYTES / 2**30:g} GiB, uncompressed. "
            "Keep only the columns and rows you need, or pass an array to the Python library."
        )


@contextlib.contextmanager
def reading(kind: str) -> Iterator[None]:
    """The engines raise all manner of exceptions for a damaged file, and warn of styles they ignore."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (ImportError, MemoryError, InputError):
        raise
    except Exception as error:
        raise InputError(f"Cannot read this as {kind}; it may be damaged or incomplete ({error}).") from None


def _read_bounded(stream: IO[bytes]) -> bytes:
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
        raise InputError(f"The {name} file is damaged or incomplete: {error}.") from None


def open_zip(data: bytes) -> zipfile.ZipFile:
    with reading("an xlsx or ods workbook, or a zip archive"):
        archive = zipfile.ZipFile(io.BytesIO(data))
    check_size(sum(member.file_size for member in archive.infolist()))
    return archive


def _unzip(data: bytes, note: Note) -> bytes:
    """The archive's one table; or the archive itself, if it is a document."""
    archive = open_zip(data)
    names = [name for name in archive.namelist() if not _LITTER.search(name)]
    if {"[Content_Types].xml", "mimetype", "Index/Document.iwa"} & set(names):
        return data
    names = [name for name in names if not _PAPERS.search(name)] or names
    if len(names) != 1:
        shown = ", ".join(map(repr, names[:10])) or "nothing"
        raise InputError(f"A zip archive must hold one table, and this holds {shown}. Unpack the one you need.")
    if archive.getinfo(names[0]).flag_bits & 1:
        raise InputError("This zip archive has a password. Unpack it first.")
    note(f"Reading {names[0]!r} from the zip archive.")
    with reading("a zip archive"), archive.open(names[0]) as member:
        return _read_bounded(member)


def read_bytes(path: str, note: Note) -> bytes:
    """`-` is standard input."""
    if path == "-":
        data = _read_bounded(sys.stdin.buffer)
    else:
        with open(path, "rb") as file:
            check_size(os.fstat(file.fileno()).st_size)
            data = _read_bounded(file)
    for _ in range(4):  # as a zip that holds an rds, which is itself compressed
        packing = next((packing for mark, packing in _PACKINGS.items() if re.match(mark, data)), None)
        inner = _decompress(data, *packing) if packing else _unzip(data, note) if data[:4] == b"PK\3\4" else data
        if inner is data:
            return data
        data = inner
    raise InputError("The file is compressed more than three times over. Unpack it first.")
