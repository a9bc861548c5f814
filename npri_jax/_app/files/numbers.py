"""A column as numbers.

Text is read in steps: what surrounds each number comes off, the decimal mark is settled
from all the cells together, and then each cell must fit that mark's grammar. Every step
works on the whole column, in Arrow.
"""

import dataclasses
import numbers
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from npri_jax._app.files import cells
from npri_jax._app.files.cells import (
    GRAMMARS,
    MISSING,
    TEXT,
    Dressing,
    about_cells,
    cell_text,
    refuse_cells,
)
from npri_jax._app.files.source import Note
from npri_jax._app.files.styles import SAY_WHICH, Styles, refuse_currencies

_CENSUS_DRESSING = (
    Dressing(r"([0-9])-$", r"\1", "is a bottom code and is read as its bound"),
    Dressing(r"^N$", ""),
)
"""Marks that only the US Census Bureau's tables have. N is a withheld value."""
_AMBIGUOUS = "is ambiguous: its mark may set off thousands or decimals"
_WITHHELD = ["x", "/", "×", "･･･", "・・・", "―"]
"""Marks of German and Japanese tables. Unlike the others they could be names, so they
count only among numbers."""


@dataclasses.dataclass(frozen=True)
class Notation:
    """What is known of how a table writes its numbers."""

    note: Note
    decimal: str | None = None
    delimiter: str = ""
    is_census: bool = False
    unit_matters: bool = False
    """Whether a result depends on the unit of the column in hand, as no index does."""
    styles: Styles | None = None
    """Where the table is one batch of a stream, this is told how it was read."""


class _Column(NamedTuple):
    """A column as the file has it, which messages quote."""

    name: str
    cells: pd.Series
    note: Note

    def remark(self, flags: pd.Series, remark: str) -> None:
        if flags.any():
            self.note(about_cells(self.name, self.cells, flags, remark))

    def refuse(self, flags: pd.Series, complaint: str, advice: str) -> None:
        refuse_cells(self.name, self.cells, flags, complaint, advice)


def _digits_of_whole_numbers(text: pd.Series) -> pd.Series:
    return text[text.str.fullmatch("[1-9][0-9]*")].str.len()


def _check_the_point(
    column: _Column, text: pd.Series, notation: Notation, in_euros: bool
) -> None:
    """For cells of which none shows the mark. The point is assumed, if that is safe."""
    has_comma = text.str.contains(",", regex=False)
    has_dot = text.str.contains(".", regex=False)
    digits = _digits_of_whole_numbers(text)

    # 1,200 is twelve hundred if it stands beside 950, in a file that commas delimit.
    are_thousands = notation.delimiter == "," and not in_euros and (digits > 2).any()
    if not are_thousands:
        column.refuse(has_comma, _AMBIGUOUS, SAY_WHICH)

    # 1.200 is suspect where the comma is the usual mark, and beside 95. A program that
    # writes 1 for a whole number would not pad 1.2, so beside 1 it is suspect too.
    is_padded = text[has_dot].str.endswith("0").any()
    has_larger_wholes = (digits > (0 if is_padded else 1)).any()
    is_continental = notation.delimiter == ";" or in_euros
    # Otherwise all may be a thousand times too small, which changes no index.
    if is_continental or has_comma.any() or has_larger_wholes or notation.unit_matters:
        column.refuse(has_dot, _AMBIGUOUS, SAY_WHICH)

    column.remark(has_comma, "is read with thousands; --decimal , says otherwise")
    if len(digits):
        column.remark(has_dot, "is read with decimals; --decimal , says otherwise")


def _decimal_mark(
    column: _Column, text: pd.Series, notation: Notation, in_euros: bool
) -> str:
    """1.200 and 1,200 can each be read in two ways. The other cells must leave no
    doubt."""
    fits_point = text.str.fullmatch(GRAMMARS["."])
    fits_comma = text.str.fullmatch(GRAMMARS[","])
    fits_both = text[fits_point & fits_comma]
    needs_point = fits_point & ~fits_comma
    needs_comma = fits_comma & ~fits_point
    if not needs_point.any() and not needs_comma.any():
        _check_the_point(column, fits_both, notation, in_euros)
        return "."

    if needs_point.sum() >= needs_comma.sum():
        mark = "."
        other_mark = ","
        witnesses = text[needs_point]
    else:
        mark = ","
        other_mark = "."
        witnesses = text[needs_comma]

    # The other mark would then set off thousands. 3,5 beside 1.250 may be a slip of the
    # pen, but 950,5 or 1.250,5 beside it is none.
    has_groups = fits_both.str.contains(other_mark, regex=False)
    is_usual = notation.delimiter == "," and mark == "."
    if (
        has_groups.any()
        and not is_usual
        and not witnesses.str.contains("[0-9]{3}[.,]").any()
    ):
        column.refuse(has_groups, _AMBIGUOUS, SAY_WHICH)
    return mark


def _undressed(
    column: _Column, text: pd.Series, wanted: pd.Index, is_census: bool
) -> pd.Series:
    """The cells without what surrounds their numbers, and without the missing ones."""
    # Excel's accounting format writes zero so, if it has no currency.
    text = text.replace("-   ", "$-").str.strip()
    beyond_ascii = text.str.contains("[^ -~]")
    if beyond_ascii.any():
        respelled = text[beyond_ascii].str.translate(cells.RESPELLING).str.strip()
        text = text.mask(beyond_ascii, respelled)
    text = text[~text.str.lower().isin(MISSING)]

    dressings = [*cells.DRESSING, *_CENSUS_DRESSING] if is_census else cells.DRESSING
    for dressing in dressings:
        barer = text.str.replace(dressing.pattern, dressing.replacement, regex=True)
        if dressing.remark:
            column.remark((barer != text) & text.index.isin(wanted), dressing.remark)
        text = barer
    return text[~text.str.lower().isin([*MISSING, *_WITHHELD])]


def _without_suffixes(text: pd.Series) -> tuple[pd.Series, pd.Series]:
    """The cells without a suffix such as k or bn, and the powers of ten of those with
    one."""
    suffixed = text[text.str.match(cells.SUFFIXED)]
    figures = suffixed.str.replace(cells.SUFFIXED, r"\1", regex=True)
    suffixes = suffixed.str.replace(cells.SUFFIXED, r"\2", regex=True)
    powers = suffixes.map(cells.POWERS).astype(float)
    return text.mask(text.index.isin(suffixed.index), figures), powers


def _scaled(column: _Column, values: pd.Series, powers: pd.Series) -> pd.Series:
    """The values times the powers of ten of their suffixes."""
    has_suffix = pd.Series(values.index.isin(powers.index), values.index)
    if not has_suffix.any():
        return values
    scaled = values * 10.0 ** powers.reindex(values.index, fill_value=0)

    # 950 may stand beside 1.2k or 3M. But 12.5 B beside 13.1 has a status letter, or
    # the other has lost its suffix.
    largest_plain = scaled[~has_suffix].abs().max()
    smallest_suffixed = scaled[has_suffix & (values != 0)].abs().min()
    if 0 < 1e5 * largest_plain < smallest_suffixed:
        column.refuse(
            has_suffix,
            "ends in a letter that would set it far above the plain values",
            "If it is a multiple, give every value one; if it is a status flag, "
            "remove it.",
        )
    first = scaled[has_suffix].iloc[0]
    column.remark(
        has_suffix, f"has a suffix for a multiple, and is read as {first:,.15g}"
    )
    return scaled


def _currencies(name: str, text: pd.Series) -> list[str]:
    """The currency that the cells name, if any. Two or more are refused."""
    # Without their figures, the cells have few distinct texts.
    remainders = text.str.replace("[0-9 .,'’+()\xa0\u202f-]", "", regex=True).unique()
    suffix = "|".join(cells.POWERS).replace(".", "")
    pattern = f"(?:{suffix})?({cells.CURRENCY})(?:{suffix})?"
    matches = (re.fullmatch(pattern, remainder) for remainder in remainders)
    found = sorted({match[1] for match in matches if match})
    refuse_currencies(name, found)
    return found


def _in_plain_form(
    column: _Column, text: pd.Series, mark: str, is_mark_given: bool
) -> pd.Series:
    """The numbers as a program writes them. A cell that is no number is refused."""
    complaint = "is not a number"
    if is_mark_given or mark == ",":
        complaint += f" with the decimal mark {mark!r}"
    column.refuse(
        ~text.str.fullmatch(GRAMMARS[mark]),
        complaint,
        "If it marks a missing value, name it with --missing; --rows leaves out a "
        "footer.",
    )
    group_marks = "[. '’]" if mark == "," else "[, '’]"
    return text.str.replace(group_marks, "", regex=True).str.replace(",", ".")


def _parse(column: _Column, wanted: pd.Index, notation: Notation) -> pd.Series:
    """`parse_numbers` for a column of text."""
    # The spaces after a dash can mean zero, so they are kept for now.
    raw = column.cells.astype(TEXT).fillna("").str.lstrip()
    text = raw.str.rstrip()

    currencies = []
    powers = pd.Series(dtype=float)
    is_dressed = ~text.str.fullmatch(cells.PLAIN)
    if is_dressed.any():
        dressed = raw[is_dressed]
        is_formula = dressed.str.match('=[^"]') & dressed.index.isin(wanted)
        column.refuse(is_formula, *cells.UNCOMPUTED)
        currencies = _currencies(
            column.name, text[is_dressed & text.index.isin(wanted)]
        )
        undressed = _undressed(column, dressed, wanted, notation.is_census)
        bare, powers = _without_suffixes(undressed)
        # TRUE among amounts is a fault, but a column of truth values counts them.
        if is_dressed.all() and bare.str.fullmatch("true|false", case=False).all():
            bare = (bare.str.lower() == "true").astype(int).astype(TEXT)
        text = pd.concat([text[~is_dressed], bare]).sort_index()

    mark = notation.decimal or _decimal_mark(
        column, text, notation, in_euros="€" in currencies
    )
    if notation.styles is not None:
        notation.styles.saw_currencies(column.name, currencies)
        if notation.decimal is None:
            notation.styles.saw_mark(column.name, text, mark)

    text = text[text.index.isin(wanted)]
    if is_dressed.any() or mark == ",":
        text = _in_plain_form(column, text, mark, is_mark_given=bool(notation.decimal))
    values = pd.Series(text.astype("float64[pyarrow]").to_numpy(float), text.index)
    if len(powers):
        values = _scaled(column, values, powers)
    return values.reindex(wanted)


def _is_stored_number(cell: object) -> bool:
    return isinstance(cell, numbers.Number) and not isinstance(cell, bool | complex)


def parse_numbers(
    name: str, column: pd.Series, wanted: pd.Index, notation: Notation
) -> pd.Series:
    """Floats for the `wanted` rows, with NaN where one is missing.

    All the rows help to settle the decimal mark.
    """
    if column.dtype.kind in "fiub":
        floats = column.to_numpy(float, na_value=np.nan)
        return pd.Series(floats, column.index, copy=False).reindex(wanted)
    if column.dtype == TEXT:
        return _parse(_Column(name, column, notation.note), wanted, notation)

    # A spreadsheet's column can hold both numbers and text.
    column = column.astype(object)
    is_number = column.map(_is_stored_number).astype(bool)
    texts = _Column(name, column[~is_number].map(cell_text), notation.note)
    return _parse(texts, wanted, notation).fillna(column[is_number].astype(float))
