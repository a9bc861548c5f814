"""A column as numbers."""

import dataclasses
import numbers
import re

import numpy as np
import pandas as pd

from npri_jax._files import cells
from npri_jax._files.cells import (
    GRAMMARS,
    MISSING,
    TEXT,
    about_cells,
    cell_text,
    refuse_cells,
)
from npri_jax._files.source import Note
from npri_jax._files.styles import SAY_WHICH, Styles, refuse_currencies

_CENSUS_DRESSING = (
    (r"([0-9])-$", r"\1", "is a bottom code and is read as its bound"),
    (r"^N$", "", None),
)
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


def _decimal_mark(
    name: str, column: pd.Series, text: pd.Series, notation: Notation, in_euros: bool
) -> str:
    """1.200 and 1,200 can each be read in two ways. The other cells must leave no
    doubt."""
    point, comma = (text.str.fullmatch(grammar) for grammar in GRAMMARS.values())
    only = {".": point & ~comma, ",": comma & ~point}
    either = point & comma
    mark = "." if only["."].sum() >= only[","].sum() else ","
    grouped = text[either].str.contains("," if mark == "." else ".", regex=False)
    wholes = text[either][text[either].str.fullmatch("[1-9][0-9]*")].str.len()
    if only[mark].any():
        # 3,5 beside 1.250 may be a slip; 950,5 or 1.250,5 beside it is none.
        is_firm = (
            not grouped.any() or text[only[mark]].str.contains("[0-9]{3}[.,]").any()
        )
        is_firm = is_firm or (notation.delimiter == "," and mark == ".")
    else:
        is_firm = notation.delimiter == "," and not in_euros and (wholes > 2).any()
    if not is_firm:
        refuse_cells(
            name,
            column,
            grouped,
            "is ambiguous: its mark may set off thousands or decimals",
            SAY_WHICH,
        )
    if only[mark].any():
        return mark
    dotted = text[either].str.contains(".", regex=False)
    padded = text[either][dotted].str.endswith("0").any()
    if (
        notation.delimiter == ";"
        or in_euros
        or grouped.any()
        or (wholes > (0 if padded else 1)).any()
    ):
        refuse_cells(
            name,
            column,
            dotted,
            "is ambiguous: its mark may set off thousands or decimals",
            SAY_WHICH,
        )
    if notation.unit_matters and len(dotted) and dotted.all():
        remark = (
            "is read with decimals, but every value has three digits after its dot, "
            "and a result depends on the"
        )
        notation.note(
            about_cells(
                name,
                column,
                dotted,
                f"{remark} unit; if it sets off thousands, give --decimal ,",
            )
        )
    for flags, reading in (
        (grouped, "thousands"),
        (dotted & (len(wholes) > 0), "decimals"),
    ):
        if flags.any():
            notation.note(
                about_cells(
                    name,
                    column,
                    flags,
                    f"is read with {reading}; --decimal , says otherwise",
                )
            )
    return "."


def _undressed(
    name: str, column: pd.Series, text: pd.Series, wanted: pd.Index, notation: Notation
) -> pd.Series:
    """For the cells that are no plain numbers."""
    # Excel's accounting format, with no currency.
    text = text.replace("-   ", "$-").str.strip()
    foreign = text.str.contains("[^ -~]")
    if foreign.any():
        text = text.mask(
            foreign, text[foreign].str.translate(cells.RESPELLING).str.strip()
        )
    text = text[~text.str.lower().isin(MISSING)]
    for pattern, replacement, remark in (
        *cells.DRESSING,
        *_CENSUS_DRESSING * notation.is_census,
    ):
        text, before = text.str.replace(pattern, replacement, regex=True), text
        if remark and (changed := (text != before) & text.index.isin(wanted)).any():
            notation.note(about_cells(name, column, changed, remark))
    return text[~text.str.lower().isin([*MISSING, *_WITHHELD])]


def _without_suffixes(text: pd.Series) -> tuple[pd.Series, pd.Series]:
    """The cells without a suffix such as k or bn, and the power of ten of each one that
    had any."""
    suffixed = text[text.str.match(cells.SUFFIXED)]
    powers = (
        suffixed.str.replace(cells.SUFFIXED, r"\2", regex=True)
        .map(cells.POWERS)
        .astype(float)
    )
    return text.mask(
        text.index.isin(suffixed.index),
        suffixed.str.replace(cells.SUFFIXED, r"\1", regex=True),
    ), powers


def _scaled(
    name: str, column: pd.Series, values: pd.Series, powers: pd.Series, note: Note
) -> pd.Series:
    has_suffix = pd.Series(values.index.isin(powers.index), values.index)
    if not has_suffix.any():
        return values
    scaled = values * 10.0 ** powers.reindex(values.index, fill_value=0)
    # 950 may stand beside 1.2k or 3M. But 12.5 B beside 13.1 has a status letter, or
    # the other has lost its suffix.
    largest_bare = scaled[~has_suffix].abs().max()
    if 0 < 1e5 * largest_bare < scaled[has_suffix & (values != 0)].abs().min():
        advice = (
            "If it is a multiple, give every value one; if it is a status flag, "
            "remove it."
        )
        refuse_cells(
            name,
            column,
            has_suffix,
            "ends in a letter that would set it far above the plain values",
            advice,
        )
    first = scaled[has_suffix].iloc[0]
    note(
        about_cells(
            name,
            column,
            has_suffix,
            f"has a suffix for a multiple, and is read as {first:,.15g}",
        )
    )
    return scaled


def _currencies(name: str, text: pd.Series) -> list[str]:
    shapes = text.str.replace("[0-9 .,'’+()\xa0\u202f-]", "", regex=True).unique()
    suffix = "|".join(cells.POWERS).replace(".", "")
    matches = (
        re.fullmatch(f"(?:{suffix})?({cells.CURRENCY})(?:{suffix})?", shape)
        for shape in shapes
    )
    found = sorted({match[1] for match in matches if match})
    refuse_currencies(name, found)
    return found


def _parse(
    name: str, column: pd.Series, wanted: pd.Index, notation: Notation
) -> pd.Series:
    raw = column.astype(TEXT).fillna("").str.lstrip()
    text = raw.str.rstrip()
    currencies = []
    powers = pd.Series(dtype=float)
    odd = ~text.str.fullmatch(cells.PLAIN)
    if odd.any():
        uncomputed = raw[odd].str.match('=[^"]') & raw[odd].index.isin(wanted)
        advice = (
            "Open the file in a spreadsheet program and save it, so that it holds the "
            "results."
        )
        refuse_cells(
            name, column, uncomputed, "is a formula that has not been computed", advice
        )
        currencies = _currencies(name, text[odd & text.index.isin(wanted)])
        bare, powers = _without_suffixes(
            _undressed(name, column, raw[odd], wanted, notation)
        )
        text = pd.concat([text[~odd], bare]).sort_index()
    in_euros = "€" in currencies
    mark = notation.decimal or _decimal_mark(name, column, text, notation, in_euros)
    if notation.styles is not None:
        notation.styles.saw_currencies(name, currencies)
        if notation.decimal is None:
            notation.styles.saw_mark(name, text, mark)
    text = text[text.index.isin(wanted)]
    if odd.any() or mark == ",":
        complaint = "is not a number" + f" with the decimal mark {mark!r}" * bool(
            notation.decimal or mark == ","
        )
        advice = (
            "If it marks a missing value, name it with --missing; --rows leaves out a "
            "footer."
        )
        refuse_cells(
            name, column, ~text.str.fullmatch(GRAMMARS[mark]), complaint, advice
        )
        text = text.str.replace(
            "[. '’]" if mark == "," else "[, '’]", "", regex=True
        ).str.replace(",", ".")
    values = pd.Series(text.astype("float64[pyarrow]").to_numpy(float), text.index)
    return (
        _scaled(name, column, values, powers, notation.note) if len(powers) else values
    ).reindex(wanted)


def parse_numbers(
    name: str, column: pd.Series, wanted: pd.Index, notation: Notation
) -> pd.Series:
    """Floats for the `wanted` rows, with NaN where missing. All rows help to settle the
    decimal mark."""
    if column.dtype.kind in "fiu":
        floats = column.to_numpy(float, na_value=np.nan)
        return pd.Series(floats, column.index, copy=False).reindex(wanted)
    if column.dtype == TEXT:
        return _parse(name, column, wanted, notation)
    column = column.astype(object)
    typed = column.map(
        lambda v: isinstance(v, numbers.Number) and not isinstance(v, bool | complex)
    ).astype(bool)
    return _parse(name, column[~typed].map(cell_text), wanted, notation).fillna(
        column[typed].astype(float)
    )
