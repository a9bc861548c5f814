"""A file's text, in whatever encoding."""

import codecs
import itertools
from collections.abc import Iterable, Iterator

from npri_jax._app.files.source import FORMATS, Note
from npri_jax._base.errors import InputError, require

_END_MARKS = b"\0\x1a"
"""Padding, and the end-of-file mark of DOS."""


def _detected(start: bytes, note: Note) -> str:
    require("Reading a text file", "chardet")
    import chardet

    # The other eras are those of DOS and mainframes, which short tables fit by chance.
    era = chardet.EncodingEra.MODERN_WEB
    # It must see every byte, as an accent may come late. It refuses a limit of 0.
    found = chardet.detect(start, max_bytes=len(start) + 1, encoding_era=era)
    name = found["encoding"]
    if name in (None, "ascii"):
        return "utf-8"
    if not name.lower().startswith("utf"):
        note(f"The file is read as {name}. If names look wrong, set --encoding.")
    return name


def _decoded(blocks: Iterable[bytes], encoding: str) -> Iterator[str]:
    try:
        # This also refuses codecs that are no text encodings, such as base64.
        "".encode(encoding)
    except LookupError:
        raise InputError(
            f"Unknown --encoding {encoding!r}. Examples: utf-8, cp1252, shift_jis."
        ) from None
    try:
        yield from codecs.iterdecode(blocks, encoding)
    except UnicodeError as error:
        raise InputError(
            f"The file is not {encoding} text ({error}). Set --encoding, or save it "
            f"as one of: {FORMATS}."
        ) from None


def _with_line_feeds(data: bytes) -> bytes:
    if b"\0" in data:
        raise InputError(
            "This is no text, for it holds NUL bytes, nor another format that is "
            f"read: {FORMATS}."
        )
    if b"\r" not in data:
        return data
    # Python's csv module writes the first of these on Windows, if it is used
    # carelessly.
    return data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def utf8_blocks(
    head: bytes, rest: Iterable[bytes], encoding: str | None, note: Note
) -> Iterator[bytes]:
    """The text in UTF-8, with line feeds, and with no byte-order or end-of-file marks.
    Its head settles the encoding."""
    held_back = b""
    blocks = itertools.chain([head], rest)
    for text in _decoded(blocks, encoding or _detected(head, note)):
        data = held_back + text.lstrip("\ufeff").encode()
        # What these bytes mean depends on what follows them.
        settled = data.rstrip(b"\r" + _END_MARKS)
        held_back = data[len(settled) :]
        yield _with_line_feeds(settled)
    if last_line_end := held_back.rstrip(_END_MARKS):
        yield _with_line_feeds(last_line_end)
