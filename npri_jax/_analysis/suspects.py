"""Rows that were read as observations, but may be none. They are pointed out, and never
removed."""

from __future__ import annotations

import re
import shlex
from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Float, Integer

from npri_jax._files.cells import cell_text, fold
from npri_jax._files.headings import is_text, is_year
from npri_jax._files.labels import labels
from npri_jax._files.table import Table, listed


def _usual_codes() -> Float[np.ndarray, " codes"]:
    """What surveys write for no answer: 99, 998, 9997, 8888, 999.99 and the like."""
    codes = []
    for width in range(2, 13):
        codes += [float("9" * (width - 1) + last) for last in "9876"]
        codes += [float("8" * width), float("7" * width)]
    codes += [10.0**width - 0.01 for width in range(3, 11)]
    return np.unique(codes)


_CODES = _usual_codes()
_CENSUS_CODES = [-666666666, -222222222, -333333333, -555555555]
_NEGATIVE_CODES = np.concatenate([-_CODES, -np.arange(1.0, 10), _CENSUS_CODES])
_LONG_CODE = 990
"""A code below this has two digits, and is an ordinary value in many columns."""
_TOTAL = re.compile(
    r"^(grand |sub-?)?totals?\b|\btotals?$|^all( \w+)?$"
    r"|^(sum|overall|world|insgesamt|gesamt|ensemble)$"
    r"|^e[ua][0-9][0-9_]*$|^european union|^euro area|^oecd"
    r"|\b(insgesamt|zusammen)$"
    r"|^(summe|gesamtsumme|totale|totaal|totalt|i alt|ogółem|razem|celkem|yhteensä)$"
    r"|^(összesen|toplam|итого|всего)$"
    r"|^(全 ?国|総 ?数|(総|合|小|全国|県|市|町村)? ?計|总计|合计|전국|합계)$",
    re.IGNORECASE,
)
_BRACKET = re.compile(
    r"[0-9] *(to|[-–]) *\D?[0-9]|^(under|less than|over|[<>]=?) *\D?[0-9]"
    r"|[0-9] *(\+|or more|and over)$",
    re.IGNORECASE,
)
NAMED_ROWS = 100_000
"""Longer files are microdata, whose other columns are not worth reading for totals."""


def _likely_codes(name: str, x: Float[np.ndarray, " rows"]) -> Iterator[str]:
    """Warn of codes that stand above all other values, or are far commoner than
    others."""
    ordered = np.sort(x)

    def count_between(
        low: Float[np.ndarray, " codes"], high: Float[np.ndarray, " codes"]
    ) -> Integer[np.ndarray, " codes"]:
        return np.searchsorted(ordered, high, "right") - np.searchsorted(ordered, low)

    codes = np.concatenate([_CODES, _NEGATIVE_CODES])
    is_long = codes > _LONG_CODE
    times = count_between(codes, codes)

    # An ordinary value has about a fortieth of the count of those within 20 of it.
    neighbours = count_between(codes - 20, codes + 20) - times
    is_heaped = (times > 2 + neighbours / 4) & (is_long | (codes < 0))
    largest_other = ordered[~np.isin(ordered, _CODES)].max(initial=0)
    is_above_all = codes > largest_other * np.where(is_long, 1, 1.5)
    is_suspect = (times > 0) & (is_heaped | is_above_all | (codes < -_LONG_CODE))
    if not is_suspect.any() or largest_other <= 0:
        return

    texts = list(map(cell_text, codes[is_suspect]))
    counted = ", ".join(
        f"{text} ({number:,} rows)"
        for text, number in zip(texts, times[is_suspect], strict=True)
    )
    flags = " ".join(f"--missing {text}" for text in texts)
    yield (
        f"Column {name!r} holds {counted}. If that is a code for a missing value, "
        f"give {flags}."
    )


def _name_columns(table: Table, not_these: set[int]) -> list[int]:
    """The first three columns of text, and the last."""

    def has_cells(j: int) -> bool:
        return any(j < len(row) and row[j] for row in table.head)

    skipped = {*not_these, *table.numeric}
    textual = [j for j in range(len(table.names)) if j not in skipped and has_cells(j)]
    return textual[:3] + textual[3:][-1:]


def _where_not(column: str, values: list[str]) -> str:
    """A condition that leaves these values out, quoted for a shell."""
    quoted = [f'"{value}"' if "," in value else value for value in values]
    return shlex.quote(f"{column}!={','.join(quoted)}")


def _is_bracket(text: str) -> bool:
    is_fiscal_year = re.match("(19|20)[0-9]{2}-[0-9]{2}", text)
    return bool(_BRACKET.search(text)) and not is_fiscal_year


def _by_name(table: Table, x: int, rows: pd.Index, grouped: set[int]) -> Iterator[str]:
    """Warn of rows that are named as totals are, or as income brackets are."""
    places = _name_columns(table, {x, *grouped})
    if not places or rows[-1] > NAMED_ROWS:
        return
    for j, column in table.load(places).items():
        title = table.title(j)
        names = [text for text in labels(column[rows]).unique() if text]

        totals = list(filter(_TOTAL.search, names))
        if 0 < len(totals) < len(names):
            yield (
                f"Column {title!r} has {listed(totals)}. If such rows are totals, "
                f"leave them out: --where {_where_not(title, totals[:10])}."
            )

        brackets = list(filter(_is_bracket, names))
        names_each_row = len(names) == len(rows) > 2
        if names_each_row and 2 * len(brackets) > len(names):
            yield (
                f"Column {title!r} seems to hold brackets, such as {brackets[0]!r}. If "
                f"{table.title(x)!r} counts the members of each, this is the "
                "inequality of the counts. Give each bracket a value, and use "
                "--counts."
            )


def _repeated_header(table: Table, x: int, values: pd.Series) -> Iterator[str]:
    """Under a heading such as 2020, the header of a further page or of a joined file
    reads as a value."""
    if not is_year(table.names[x]) or not is_text(table.names[0]):
        return
    rows = values.index[values == float(fold(table.names[x]))]
    if len(rows):
        first_cells = labels(table.load([0])[0][rows])
        rows = rows[first_cells == table.names[0]]
    if len(rows):
        flag = shlex.quote(f"{table.names[0]}!={table.names[0]}")
        yield (
            f"Row {rows[0]} repeats the header. If it is no observation, leave it "
            f"out: --where {flag}."
        )


def in_a_table(
    table: Table, x: int, used: pd.Series, grouped: set[int]
) -> Iterator[str]:
    """The warnings for a whole table. `used` has the values of the rows in use."""
    if not len(used):
        return
    values = used.to_numpy()
    name = table.title(x)
    yield from _likely_codes(name, values)
    yield from _repeated_header(table, x, used)
    yield from _by_name(table, x, used.index, grouped)
    has_telling_name = table.names[x] in ("", "Unnamed: 0", "index", "id")
    if len(values) > 4 and has_telling_name and (np.diff(values) == 1).all():
        yield (
            f"Column {name!r} seems to number the rows. Choose the values with "
            "--column."
        )


def in_a_stream(
    name: str, first: Float[np.ndarray, " rows"], used: int, largest: float
) -> Iterator[str]:
    """The warnings for a stream, from its first values and the largest of them all."""
    is_all = len(first) == used
    for message in _likely_codes(name, first):
        yield message if is_all else f"In the first {len(first):,} rows used: {message}"
    if largest in _CODES and largest > first.max():
        code = cell_text(largest)
        yield (
            f"The largest value of column {name!r} is {code}. If that is a code for a "
            f"missing value, give --missing {code}."
        )
