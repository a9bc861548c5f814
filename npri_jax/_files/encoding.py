"""A file's text, in whatever encoding."""

import codecs
import itertools
import re
from collections.abc import Iterable, Iterator

from npri_jax._errors import InputError
from npri_jax._files.source import FORMATS, Note, check_size

_END_MARKS = b"\0\x1a"
"""Padding, and the end-of-file mark of DOS."""
# UTF-32's come first, as its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def _marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or that the pattern of UTF-16 does."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # In UTF-16, every other byte of Latin text is zero, and hardly any of the rest.
    head = data[:4096]
    even = head[::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > len(head) / 5 and min(even, odd) < len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _is_japanese(data: bytes) -> bool:
    """Whether it is in Shift JIS, as the tables of Japan's statistical offices are.

    Its kana and common kanji are pairs of bytes that begin with 0x81 to 0x98. Western
    text has such bytes only as quotation marks and dashes, and seldom two pairs
    running.
    """
    try:
        text = data.decode("cp932")
    except UnicodeError:
        return False
    words = re.findall(r"[^\0-\x7f]+", text[: 2**16])
    in_words = "".join(word for word in words if len(word) > 1)
    first_bytes = [character.encode("cp932", "replace")[0] for character in in_words]
    common = sum(0x81 <= byte <= 0x98 for byte in first_bytes)
    # The rest allows for rare kanji, and those that stand alone.
    return common > 0.7 * sum(map(len, words))


def _can_decode(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeError:
        return False
    return True


def _guessed_codec(data: bytes, note: Note) -> tuple[str, str]:
    """The encoding of text that has no mark, and how its errors are handled."""
    if _can_decode(data, "utf-8"):
        return "utf-8", "strict"
    mended = data.decode(errors="replace")
    strays = mended.count("\ufffd")
    beyond_ascii = len(mended) - len(mended.encode("ascii", "ignore"))
    # Text in another encoding is seldom valid UTF-8 by chance.
    if beyond_ascii > 3 * strays:
        note(
            f"The file is UTF-8 but for {strays:,} stray byte(s), which are read as "
            "\ufffd."
        )
        return "utf-8", "replace"
    if _is_japanese(data):
        note(
            "The file is not UTF-8, and is read as Shift JIS. If names look wrong, "
            "set --encoding."
        )
        return "cp932", "strict"
    if b"\0" not in data[:4096]:  # or else it is no text, and is refused later
        note(
            "The file is not UTF-8, so it is read as Windows-1252. If names look "
            "wrong, set --encoding."
        )
    # Windows-1252 leaves five bytes undefined, and Latin-1 none.
    encoding = "cp1252" if _can_decode(data, "cp1252") else "latin-1"
    return encoding, "strict"


class _Decoder:
    """From a file's bytes to UTF-8, in one piece or in several."""

    def __init__(self, start: bytes, encoding: str | None, note: Note) -> None:
        """`start` is the file, or some whole lines that it begins with."""
        named = encoding or _marked_encoding(start)
        self._name, errors = (named, "strict") if named else _guessed_codec(start, note)
        try:
            # This also refuses codecs that are no text encodings, such as base64.
            "".encode(self._name)
            self._decoder = codecs.getincrementaldecoder(self._name)(errors)
        except LookupError:
            raise InputError(
                f"Unknown --encoding {encoding!r}. Examples: utf-8, cp1252, cp1251, "
                "shift_jis."
            ) from None
        self._is_at_start = True

    def __call__(self, data: bytes, is_last: bool) -> bytes:
        try:
            text = self._decoder.decode(data, is_last)
        except UnicodeError as error:
            raise InputError(
                f"The file is not {self._name} text ({error}). Set --encoding."
            ) from None
        if self._is_at_start:
            text = text.lstrip("\ufeff")
            self._is_at_start = False
        return text.encode()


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


def as_utf8(data: bytes, encoding: str | None, note: Note) -> bytes:
    """The text in UTF-8, with line feeds, and with no byte-order or end-of-file
    marks."""
    if encoding is not None or not data.isascii() or b"\0" in data[:4096]:
        data = _Decoder(data, encoding, note)(data, is_last=True)
    data = _with_line_feeds(data.rstrip(_END_MARKS))
    check_size(rows=data.count(b"\n") - 1)
    return data


def utf8_blocks(
    head: bytes, rest: Iterable[bytes], encoding: str | None, note: Note
) -> Iterator[bytes]:
    """`as_utf8` of a file that comes in blocks. Its head settles the encoding."""
    # The head may end within a character.
    last_line_end = max(head.rfind(b"\n"), head.rfind(b"\r"))
    decode = _Decoder(head[: last_line_end + 1], encoding, note)
    held_back = b""
    for block in itertools.chain([head], rest):
        data = held_back + decode(block, is_last=False)
        # What these bytes mean depends on what follows them.
        settled = data.rstrip(b"\r" + _END_MARKS)
        held_back = data[len(settled) :]
        yield _with_line_feeds(settled)
    yield _with_line_feeds((held_back + decode(b"", is_last=True)).rstrip(_END_MARKS))
