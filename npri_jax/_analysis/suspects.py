"""Rows that were read as observations, but may be none. They are pointed out, and never
removed."""

import re
import shlex
from collections.abc import Iterator

import numpy as np
import pandas as pd

from npri_jax._files.cells import cell_text, fold
from npri_jax._files.headings import is_text, is_year
from npri_jax._files.labels import labels
from npri_jax._files.table import Table, listed

_CODES = np.unique(
    [
        float(digit * (width - 1) + last)
        for width in range(2, 13)
        for digit, last in ("99", "98", "97", "96", "88", "77")
    ]
    + [10.0**width - 0.01 for width in range(3, 11)]
)
_NEGATIVE_CODES = np.concatenate(
    [-_CODES, -np.arange(1.0, 10), [-666666666, -222222222, -333333333, -555555555]]
)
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


def _codes(name: str, x: np.ndarray) -> Iterator[str]:
    """Runs of nines and the like, that stand above all other values or are far commoner
    than their neighbours."""
    ordered = np.sort(x)

    def count(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return np.searchsorted(ordered, high, "right") - np.searchsorted(ordered, low)

    codes = np.concatenate([_CODES, _NEGATIVE_CODES])
    times = count(codes, codes)
    top = ordered[~np.isin(ordered, _CODES)].max(initial=0)
    is_heaped = (times > 2 + (count(codes - 20, codes + 20) - times) / 4) & (
        (codes > 990) | (codes < 0)
    )
    found = (times > 0) & (
        is_heaped | (codes > top * np.where(codes > 990, 1, 1.5)) | (codes < -990)
    )
    if found.any() and top > 0:
        texts = list(map(cell_text, codes[found]))
        counted = ", ".join(
            f"{text} ({number:,} rows)"
            for text, number in zip(texts, times[found], strict=True)
        )
        flags = " ".join(f"--missing {text}" for text in texts)
        yield (
            f"Column {name!r} holds {counted}. If that is a code for a missing value, "
            f"give {flags}."
        )


def _by_name(table: Table, x: int, rows: pd.Index, grouped: set[int]) -> Iterator[str]:
    numeric = {x, *grouped, *table.numeric}
    textual = [
        j
        for j in range(len(table.names))
        if j not in numeric and any(row[j:] and row[j] for row in table.head)
    ]
    textual = textual[:3] + textual[3:][-1:]
    if not textual or rows[-1] > NAMED_ROWS:
        return
    for j, column in table.load(textual).items():
        name = table.title(j)
        names = [text for text in labels(column[rows]).unique() if text]
        totals = [text for text in names if _TOTAL.search(text)]
        if 0 < len(totals) < len(names):
            flag = shlex.quote(
                f"{name}!="
                + ",".join(f'"{text}"' if "," in text else text for text in totals[:10])
            )
            yield (
                f"Column {name!r} has {listed(totals)}. If such rows are totals, "
                f"leave them out: --where {flag}."
            )
        brackets = [
            text
            for text in names
            if _BRACKET.search(text) and not re.match("(19|20)[0-9]{2}-[0-9]{2}", text)
        ]
        if len(names) == len(rows) > 2 and 2 * len(brackets) > len(names):
            yield (
                f"Column {name!r} seems to hold brackets, such as {brackets[0]!r}. If "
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
    rows = (
        rows[labels(table.load([0])[0][rows]) == table.names[0]] if len(rows) else rows
    )
    if len(rows):
        flag = shlex.quote(f"{table.names[0]}!={table.names[0]}")
        yield (
            f"Row {rows[0]} repeats the header. If it is no observation, leave it "
            f"out: --where {flag}."
        )


def find(table: Table, x: int, used: pd.Series, grouped: set[int]) -> Iterator[str]:
    """`used` has the values of the rows in use."""
    if not len(used):
        return
    values = used.to_numpy()
    name = table.title(x)
    yield from _codes(name, values)
    yield from _repeated_header(table, x, used)
    yield from _by_name(table, x, used.index, grouped)
    if (
        len(values) > 4
        and table.names[x] in ("", "Unnamed: 0", "index", "id")
        and (np.diff(values) == 1).all()
    ):
        yield (
            f"Column {name!r} seems to number the rows. Choose the values with "
            "--column."
        )


def in_a_stream(
    name: str, first: np.ndarray, used: int, largest: float
) -> Iterator[str]:
    """From the `first` of the values that were `used`, and the largest of them all."""
    is_all = len(first) == used
    for message in _codes(name, first):
        yield message if is_all else f"In the first {len(first):,} rows used: {message}"
    if largest in _CODES and largest > first.max():
        code = cell_text(largest)
        yield (
            f"The largest value of column {name!r} is {code}. If that is a code for a "
            f"missing value, give --missing {code}."
        )
