"""A file's bytes, within the size limit, and its text in whatever encoding."""

import codecs
import gzip
import io
import os
import sys
import zlib
from collections.abc import Callable
from typing import IO

from npri_jax._errors import InputError

MAX_BYTES = 2 * 2**30
"""After decompression."""
MAX_ROWS = 50_000_000

Note = Callable[[str], None]
_CHUNK = 2**24
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def check_size(size: int = 0, rows: int = 0) -> None:
    if size > MAX_BYTES or rows > MAX_ROWS:
        raise InputError(
            f"The input is past the limit of {MAX_ROWS:,} rows and {MAX_BYTES / 2**30:g} GiB, uncompressed. "
            "Keep only the columns and rows you need, or pass an array to the Python library."
        )


def _read_bounded(stream: IO[bytes]) -> bytes:
    buffer = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        buffer.write(chunk)
        check_size(buffer.tell())
    return buffer.getvalue()


def _decompress(data: bytes) -> bytes:
    try:
        with gzip.open(io.BytesIO(data)) as stream:
            size = 0
            while chunk := stream.read(_CHUNK):  # measured before any of it is kept
                check_size(size := size + len(chunk))
            stream.seek(0)
            return stream.read(size)
    except (EOFError, OSError, zlib.error) as error:
        raise InputError(f"The gzip file is damaged or incomplete: {error}.") from None


def read_bytes(path: str) -> bytes:
    """`-` is standard input."""
    if path == "-":
        data = _read_bounded(sys.stdin.buffer)
    else:
        with open(path, "rb") as file:
            check_size(os.fstat(file.fileno()).st_size)
            data = _read_bounded(file)
    return _decompress(data) if data.startswith(b"\x1f\x8b") else data


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 5 and min(even, odd) < len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode(data: bytes, encoding: str | None, note: Note) -> str:
    encoding = encoding or _marked_encoding(data)
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"Unknown --encoding {encoding!r}. Examples: utf-8, cp1252, cp1251, shift_jis.") from None
    except UnicodeError as error:
        if encoding is not None:
            raise InputError(f"The file is not {encoding} text ({error}). Set --encoding.") from None
    mended = data.decode(errors="replace")
    strays = mended.count("\ufffd")
    if len(mended) - len(mended.encode("ascii", "ignore")) > 3 * strays:
        note(f"The file is UTF-8 but for {strays:,} stray byte(s), which are read as \ufffd.")
        return mended
    if b"\0" not in data[:4096]:
        note("The file is not UTF-8, so it is read as Windows-1252. If names look wrong, set --encoding.")
    try:
        return data.decode("cp1252")
    except UnicodeError:
        return data.decode("latin-1")


def as_utf8(data: bytes, encoding: str | None, note: Note) -> bytes:
    """With line feeds, and no byte-order or end-of-file marks."""
    if encoding is not None or not data.isascii() or b"\0" in data[:4096]:
        data = _decode(data, encoding, note).lstrip("\ufeff").encode()
    data = data.rstrip(b"\0\x1a")
    if b"\0" in data:
        raise InputError("This is no text table, xlsx, Parquet, Stata or .npy file: it holds NUL bytes.")
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    check_size(rows=data.count(b"\n") - 1)
    return data
