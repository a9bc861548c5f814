"""What the text of one cell may be: a number, by a strict grammar, or a mark for a
missing one."""

import functools
import re
import unicodedata
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from npri_jax._base.errors import InputError

TEXT = pd.StringDtype("pyarrow")
# What programs and people write for a missing value, and what statistical offices write
# for one that is withheld.
_MARKS = (
    r"na n/a n.a. n.a nan -nan null none nil missing <na> #n/a #na #null! "
    r"\n . .. ... … - -- --- – — ? :"
)
_OFFICIAL_MARKS = "(na) (n/a) (x) (d) (s) [x] [c] [z] ** *** *****"
_STATA_MARKS = [f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"]
MISSING = frozenset(["", *_MARKS.split(), *_OFFICIAL_MARKS.split(), *_STATA_MARKS])
_CURRENCY_CODES = (
    "USD|EUR|GBP|CHF|JPY|CNY|INR|BRL|CAD|AUD|NZD|MXN|ARS|CLP|COP"
    "|ZAR|SEK|NOK|DKK|PLN|CZK|HUF|RUB|TRY|KRW"
)
_CURRENCY_SIGN = "[A-Z]{0,3}[$€£¥₹₨₽₩₺₪₫₴₦₱฿]"
_CURRENCY_WORDS = r"kr\.?|zł|Kč|Ft|Fr\.|Rs\.?|円|元"
CURRENCY = f"(?:{_CURRENCY_SIGN}|{_CURRENCY_CODES}|{_CURRENCY_WORDS})"
INVISIBLE = "\u200b\u200e\u200f\u202a\u202b\u202c\u202d\u202e\u2060\ufeff"
"""Marks of zero width and of writing direction, which copying from a web page
leaves."""
RESPELLING = str.maketrans(
    "\xa0\u2002\u2003\u2007\u2008\u2009\u200a\u202f\u3000−－＋，．＄￡￥￦０１２３４５６７８９",
    "         --+,.$£¥₩0123456789",
    INVISIBLE,
)
"""The only other characters that stand for those of the grammar: kinds of space, and
East Asian wide forms."""
RAISED = str.maketrans("0123456789abcde()", "⁰¹²³⁴⁵⁶⁷⁸⁹ᵃᵇᶜᵈᵉ⁽⁾")
"""For a workbook's superscripts, since a footnote mark must not join its number."""
PLAIN = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
"""A number as a program writes it."""
_LONGEST_NUMBER = 400
"""In characters. The largest float has 309 digits, and longer text is slow to match."""


def _grammar(point: str, group: str) -> str:
    """The pattern of a number with this decimal mark and this mark between groups."""
    # One number keeps to one mark. A space or an apostrophe serves with either point.
    in_threes = "|".join(
        f"[1-9][0-9]{{0,2}}(?:{mark}[0-9]{{3}})+" for mark in (group, " ", "['’]")
    )
    # As in India's 12,34,567.
    in_twos = f"[1-9][0-9]?(?:{group}[0-9]{{2}})+{group}[0-9]{{3}}"
    whole = f"(?:[0-9]+|{in_threes}|{in_twos})"
    unsigned = f"(?:{whole}(?:{point}[0-9]*)?|{point}[0-9]+)"
    exponent = "(?:[eE][+-]?[0-9]+)?"
    return f"[+-]?{unsigned}{exponent}"


GRAMMARS = {".": _grammar(r"\.", ","), ",": _grammar(",", r"\.")}
"""By decimal mark."""


class Dressing(NamedTuple):
    """Something that may surround a number."""

    pattern: str
    replacement: str
    remark: str | None = None
    """What the user must be told, if removing it could change a result."""


DRESSING = (
    # ="123" and '123 are how spreadsheets protect a number as text.
    Dressing(r'^="(.*)"$', r"\1"),
    Dressing(r"^'|'$", ""),
    # 10³ may be a power and no footnote, so it is made unreadable.
    Dressing(r"^([+-]?(?:[0-9]|10))([⁰¹²³⁴⁵⁶⁷⁸⁹])", r"\1^\2"),
    # 123¹, 123* and 123 [a]
    Dressing(
        r"([0-9)]) ?(?:⁽?[⁰¹²³⁴⁵⁶⁷⁸⁹ᵃᵇᶜᵈᵉᵖʳ]{1,2}[⁾)]?|[*†‡]{1,3}|\[[a-z0-9]{1,2}\])$",
        r"\1",
        "ends in a footnote mark, which is read as no part of the number",
    ),
    # Accountants write (123) for a negative amount, and Japanese tables △123.
    Dressing(r"^\((.*)\)$", r"-\1"),
    Dressing(r"^[△▲] ?", "-"),
    # $ -
    Dressing(
        f"^{CURRENCY} *[-–—]$|^[-–—] *{CURRENCY}$",
        "0",
        "is read as zero, as in an accounting format",
    ),
    # -$123 and 123 €
    Dressing(f"^([+-]?) ?{CURRENCY} *", r"\1"),
    Dressing(f" *{CURRENCY}$", ""),
    # 123,- is a whole amount.
    Dressing(r"([0-9][.,])[-–]$", r"\1"),
    # 250,000+
    Dressing(
        r"([0-9]) ?\+$",
        r"\1",
        "is a top code and is read as its bound, which understates inequality",
    ),
)
"""They are removed in this order."""
_MULTIPLES = {
    3: "k K thousand Tsd Tsd. 千",
    4: "万",
    6: "M m MM mn Mn mln million millions Million Millionen Mio Mio. 百万",
    8: "億",
    9: "B b bn Bn BN bln billion billions Billion Milliarden Mrd Mrd.",
    12: "T tn trillion Trillion 兆",
}
POWERS = {
    suffix: power
    for power, suffixes in _MULTIPLES.items()
    for suffix in suffixes.split()
}
"""The power of ten that each suffix stands for."""
SUFFIXED = f"^(.*[0-9]) ?({'|'.join(map(re.escape, POWERS))})$"


class Formula(str):
    """The text of a workbook's formula, in a cell that lacks its result."""


UNCOMPUTED = (
    "is a formula that has not been computed",
    "Open the file in a spreadsheet program and save it as xlsx or CSV, so that it "
    "holds the results.",
)
"""The complaint, and the advice."""


def tidy(text: str) -> str:
    """With plain characters for the grammar's, and single spaces."""
    respelled = text if text.isascii() else text.translate(RESPELLING)
    return " ".join(respelled.split())


def fold(name: str) -> str:
    """A name or a label in the form in which it is compared. It would spoil a
    number."""
    return unicodedata.normalize("NFKC", tidy(name)).casefold()


def is_missing(text: str) -> bool:
    return tidy(text).lower() in MISSING


@functools.lru_cache(maxsize=2**14)
def is_number(text: str) -> bool:
    """Whether the text is meant as a number, under either decimal mark."""
    is_plain = text.isascii() and text.replace(".", "", 1).isdigit()
    if is_plain:
        return True
    # 2,500- is a bottom code in the US Census Bureau's tables.
    text = re.sub("(?<=[0-9])-$", "", tidy(text))
    if len(text) > _LONGEST_NUMBER:
        return False
    for dressing in DRESSING:
        text = re.sub(dressing.pattern, dressing.replacement, text)
    text = re.sub(SUFFIXED, r"\1", text)
    return any(re.fullmatch(grammar, text) for grammar in GRAMMARS.values())


def has_suffix(text: str) -> bool:
    """Whether it is a number such as 5k, which could also be a name."""
    return bool(re.fullmatch(SUFFIXED, tidy(text))) and is_number(text)


def cell_text(value: object) -> str:
    """A cell as a text file would have it. A missing value is empty, and 3.0 is 3."""
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else str(value).removesuffix(".0")
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    return str(value)


class Cells(NamedTuple):
    """Some cells of a column, and what is to be said of them."""

    column: str
    row: int
    text: str
    """The row and the text are those of the first such cell."""
    number: int
    """How many there are."""
    remark: str

    def worded(self, place: Callable[[int], str] = "row {}".format) -> str:
        """The message. `place` gives the words for a row."""
        where = f"Column {self.column!r}, {place(self.row)}"
        more = f" ({self.number:,} such cells in all)" if self.number > 1 else ""
        return f"{where}: {self.text!r} {self.remark}{more}."


class Remark(str):
    """A note that keeps the cells that it is about.

    So it can be worded again, for the file of a folder that the row is in, or for the
    cells of all the batches of a stream.
    """

    cells: Cells


class CellError(InputError):
    """An error that keeps its cells, as a `Remark` does."""

    cells: Cells
    advice: str


def about_cells(name: str, column: pd.Series, flags: pd.Series, remark: str) -> Remark:
    """A note about the cells of the column whose `flags` are set."""
    row = flags.idxmax()
    text = cell_text(column[row]).strip()
    shortened = f"{text[:60]}..." if len(text) > 60 else text
    cells = Cells(name, row, shortened, int(flags.sum()), remark)
    message = Remark(cells.worded())
    message.cells = cells
    return message


def refuse_cells(
    name: str, column: pd.Series, flags: pd.Series, complaint: str, advice: str = ""
) -> None:
    """Raise an error about the cells whose `flags` are set, if there are any."""
    if flags.any():
        message = about_cells(name, column, flags, complaint)
        error = CellError(f"{message} {advice}".rstrip())
        error.cells = message.cells
        error.advice = advice
        raise error
