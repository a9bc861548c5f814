"""A file's bytes, unpacked within the size limit."""

import bz2
import contextlib
import gzip
import io
import itertools
import lzma
import os
import re
import sys
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any

from npri_jax._base.errors import InputError

MAX_BYTES = 2 * 2**30
"""The most that is read into memory, after decompression."""
MAX_ROWS = 50_000_000
CELL_BYTES = 8
"""What a cell counts for in that limit, where its own size is not known."""
FORMATS = "CSV, TSV, xlsx, xls, ods, Stata, SPSS, SAS, R's rds and rda, Parquet and npy"

Note = Callable[[str], None]
"""Tells the user of something that was assumed or left out."""
_CHUNK = 2**24
_BLOCK = 2**20
"""Bytes of a stream that are read at once."""
_PACKINGS: dict[bytes, tuple[str, Callable[..., Any]]] = {
    rb"\x1f\x8b": ("gzip", gzip.open),
    rb"BZh[1-9]1AY&SY": ("bzip2", bz2.open),
    rb"\xfd7zXZ\x00": ("xz", lzma.open),
}


def check_size(size: float = 0, rows: float = 0) -> None:
    """Refuse so many bytes or rows, if they are past the limit."""
    if size > MAX_BYTES or rows > MAX_ROWS:
        raise InputError(
            f"The input is past the limit of {MAX_ROWS:,} rows and "
            f"{MAX_BYTES / 2**30:g} GiB, uncompressed. --stream reads a Parquet or CSV "
            "file of any length, or a folder of Parquet files, and gives nearly exact "
            "results. For exact ones, keep only the columns and rows you need, or pass "
            "an array to the Python library."
        )


def joined_error(kind: str) -> InputError:
    return InputError(
        f"These are several {kind} joined end to end, and all but one would be lost. "
        "Merge them into one table first."
    )


@contextlib.contextmanager
def blaming_the_file(kind: str) -> Iterator[None]:
    """Turn a library's errors into ours. They raise all kinds for a damaged file."""
    try:
        yield
    except (ImportError, MemoryError, InputError):
        raise
    except Exception as error:
        raise InputError(
            f"Cannot read this as {kind}; it may be damaged or incomplete ({error})."
        ) from None


@contextlib.contextmanager
def reading(kind: str) -> Iterator[None]:
    """`blaming_the_file`, and a library's warnings of styles that it ignores are
    dropped.

    That acts on every thread, so it must not be held across the batches of a stream.
    """
    with blaming_the_file(kind), warnings.catch_warnings(action="ignore"):
        yield


def read_bounded(stream: IO[bytes] | io.RawIOBase) -> bytes:
    buffer = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        buffer.write(chunk)
        check_size(buffer.tell())
    return buffer.getvalue()


def open_zip(data: bytes) -> zipfile.ZipFile:
    with reading("an xlsx or ods workbook, or a zip archive"):
        archive = zipfile.ZipFile(io.BytesIO(data))
    check_size(sum(member.file_size for member in archive.infolist()))
    # Of several archives that are joined, only the last is seen, and it starts late.
    offsets = [member.header_offset for member in archive.infolist()]
    if min(offsets, default=0) > 0:
        raise joined_error("zip archives or workbooks")
    return archive


def _packing(data: bytes) -> tuple[str, Callable[..., Any]] | None:
    found = (packing for mark, packing in _PACKINGS.items() if re.match(mark, data))
    return next(found, None)


class BlockReader(io.RawIOBase):
    """Blocks of bytes as a file, which counts what has been read of it."""

    def __init__(self, blocks: Iterable[bytes]) -> None:
        self._blocks = filter(None, blocks)
        self._rest = memoryview(b"")
        self.bytes_read = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(self._blocks, b""))
        size = min(len(buffer), len(self._rest))
        buffer[:size] = self._rest[:size]
        self._rest = self._rest[size:]
        self.bytes_read += size
        return size


def blocks_of(file: IO[bytes] | io.RawIOBase) -> Iterator[bytes]:
    return iter(lambda: file.read(_BLOCK), b"")


def unpacked_blocks(blocks: Iterator[bytes]) -> Iterator[bytes]:
    """Decompressed as they are read, if they are compressed."""
    first = next(blocks, b"")
    blocks = itertools.chain([first], blocks)
    packing = _packing(first)
    if packing is None:
        yield from blocks
        return
    name, opener = packing
    try:
        with opener(io.BufferedReader(BlockReader(blocks))) as stream:
            yield from blocks_of(stream)
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        message = f"The {name} file is damaged or incomplete: {error}."
        raise InputError(message) from None


def decompressed(data: bytes) -> bytes | None:
    """The bytes within a compressed file, or None if this is none."""
    if _packing(data) is None:
        return None
    # They are measured before any of them is kept.
    for size in itertools.accumulate(map(len, unpacked_blocks(iter([data])))):
        check_size(size)
    return read_bounded(BlockReader(unpacked_blocks(iter([data]))))


def read_bytes(path: str) -> bytes:
    """The whole file, within the size limit. The path `-` is standard input."""
    if path == "-":
        return read_bounded(sys.stdin.buffer)
    with open(path, "rb") as file:
        check_size(os.fstat(file.fileno()).st_size)
        return read_bounded(file)
