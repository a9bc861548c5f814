"""A file's text, in whatever encoding."""

import codecs
import re

from npri_jax._errors import InputError
from npri_jax._files.source import FORMATS, Note, check_size

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    even = head[::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > len(head) / 5 and min(even, odd) < len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _as_japanese(data: bytes) -> str | None:
    """The text, if it is in Shift JIS, as the tables of Japan's statistical offices
    are.

    Its kana and common kanji are pairs of bytes that begin with 0x81 to 0x98. Western
    text has such bytes only as quotation marks and dashes, and seldom two pairs
    running.
    """
    try:
        text = data.decode("cp932")
    except UnicodeError:
        return None
    words = re.findall(r"[^\0-\x7f]+", text[: 2**16])
    in_words = "".join(word for word in words if len(word) > 1)
    common = sum(
        0x81 <= character.encode("cp932", "replace")[0] <= 0x98
        for character in in_words
    )
    # The rest allows for rare kanji, and those that stand alone.
    is_mostly_common = common > 0.7 * sum(map(len, words))
    return text if is_mostly_common else None


def _decode(data: bytes, encoding: str | None, note: Note) -> str:
    encoding = encoding or _marked_encoding(data)
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(
            f"Unknown --encoding {encoding!r}. Examples: utf-8, cp1252, cp1251, "
            "shift_jis."
        ) from None
    except UnicodeError as error:
        if encoding is not None:
            raise InputError(
                f"The file is not {encoding} text ({error}). Set --encoding."
            ) from None
    mended = data.decode(errors="replace")
    strays = mended.count("\ufffd")
    if len(mended) - len(mended.encode("ascii", "ignore")) > 3 * strays:
        note(
            f"The file is UTF-8 but for {strays:,} stray byte(s), which are read as "
            "\ufffd."
        )
        return mended
    if (japanese := _as_japanese(data)) is not None:
        note(
            "The file is not UTF-8, and is read as Shift JIS. If names look wrong, "
            "set --encoding."
        )
        return japanese
    if b"\0" not in data[:4096]:
        note(
            "The file is not UTF-8, so it is read as Windows-1252. If names look "
            "wrong, set --encoding."
        )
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
        raise InputError(
            "This is no text, for it holds NUL bytes, nor another format that is "
            f"read: {FORMATS}."
        )
    if b"\r" in data:
        data = (
            data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        )
    check_size(rows=data.count(b"\n") - 1)
    return data
