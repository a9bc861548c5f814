"""Rows that were read as observations, but may be none. They are pointed out, and never removed."""

import re
import shlex
from collections.abc import Iterator

import numpy as np
import pandas as pd

from npri_jax._files.cells import cell_text
from npri_jax._files.labels import labels
from npri_jax._files.table import Table, listed, numeric_columns

_CODES = np.unique(
    [
        float(digit * (width - 1) + last)
        for width in range(2, 13)
        for digit, last in ("99", "98", "97", "96", "88", "77")
    ]
    + [10.0**width - 0.01 for width in range(3, 11)]
)
_NEGATIVE_CODES = np.concatenate([-_CODES, -np.arange(1.0, 10), [-666666666, -222222222, -333333333, -555555555]])
_TOTAL = re.compile(
    r"^(grand |sub-?)?totals?\b|\btotals?$|^all( \w+)?$|^(sum|overall|world|insgesamt|gesamt|ensemble)$"
    r"|^e[ua][0-9][0-9_]*$|^european union|^euro area|^oecd",
    re.IGNORECASE,
)
_BRACKET = re.compile(
    r"[0-9] *(to|[-–]) *\D?[0-9]|^(under|less than|over|[<>]=?) *\D?[0-9]|[0-9] *(\+|or more|and over)$", re.IGNORECASE
)
_NAMED_ROWS = 100_000
"""Longer files are microdata, whose other columns are not worth reading for totals."""


def _codes(name: str, x: np.ndarray) -> Iterator[str]:
    """Runs of nines and the like, that stand above all other values or are far commoner than their neighbours."""
    ordered = np.sort(x)

    def count(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return np.searchsorted(ordered, high, "right") - np.searchsorted(ordered, low)

    codes = np.concatenate([_CODES, _NEGATIVE_CODES])
    times, top = count(codes, codes), ordered[~np.isin(ordered, _CODES)].max(initial=0)
    is_heaped = (times > 2 + (count(codes - 20, codes + 20) - times) / 4) & ((codes > 990) | (codes < 0))
    found = (times > 0) & (is_heaped | (codes > top * np.where(codes > 990, 1, 1.5)) | (codes < -990))
    if found.any() and top > 0:
        texts = list(map(cell_text, codes[found]))
        counted = ", ".join(f"{text} ({number:,} rows)" for text, number in zip(texts, times[found], strict=True))
        flags = " ".join(f"--missing {text}" for text in texts)
        yield f"Column {name!r} holds {counted}. If that is a code for a missing value, give {flags}."


def _sums(used: pd.DataFrame) -> Iterator[str]:
    """Of the whole, or of a group. Published figures are rounded."""
    for keys in (np.zeros(len(used), int), used["group"].to_numpy()):
        parts = used["x"].groupby(keys).agg(["max", "sum", "size", "idxmax"])
        gap = (2 * parts["max"] - parts["sum"]).abs() / parts["max"]
        rows = parts["idxmax"][(parts["size"] > 4) & (gap <= np.clip(parts["size"] / parts["max"] / 2, 1e-6, 1e-3))]
        if len(rows):
            first, last, row = used.index[0], used.index[-1], rows.min()
            spans = ",".join([f":{row - 1}"] * int(row > first) + [f"{row + 1}:"] * int(row < last))
            more = f" in its group, as do {len(rows) - 1:,} more" * (len(rows) > 1)
            yield f"Row {row} equals the sum of the others{more}. If it is a total, use --rows {spans} or --where."
            return


def _by_name(table: Table, x: int, rows: pd.Index, grouped: set[int]) -> Iterator[str]:
    numeric = {x, *grouped, *numeric_columns(table.head)}
    textual = [j for j in range(len(table.names)) if j not in numeric and any(row[j:] and row[j] for row in table.head)]
    textual = textual[:3] + textual[3:][-1:]
    if not textual or rows[-1] > _NAMED_ROWS:
        return
    for j, column in table.load(textual).items():
        name, names = table.names[j] or f"@{j + 1}", [text for text in labels(column[rows]).unique() if text]
        totals = [text for text in names if _TOTAL.search(text)]
        if 0 < len(totals) < len(names):
            flag = shlex.quote(f"{name}!=" + ",".join(f'"{text}"' if "," in text else text for text in totals[:10]))
            yield f"Column {name!r} has {listed(totals)}. If such rows are totals, leave them out: --where {flag}."
        brackets = [text for text in names if _BRACKET.search(text) and not re.match("(19|20)[0-9]{2}-[0-9]{2}", text)]
        if len(names) == len(rows) > 2 and 2 * len(brackets) > len(names):
            yield (
                f"Column {name!r} seems to hold brackets, such as {brackets[0]!r}. If {table.names[x]!r} counts the "
                "members of each, this is the inequality of the counts. Give each bracket a value, and use --counts."
            )


def find(table: Table, x: int, used: pd.DataFrame, grouped: set[int]) -> Iterator[str]:
    """`used` has the values `x` and the `group` of the rows in use."""
    if not len(used):
        return
    values, name = used["x"].to_numpy(), table.names[x] or f"@{x + 1}"
    yield from _codes(name, values)
    yield from _sums(used)
    yield from _by_name(table, x, used.index, grouped)
    if len(values) > 4 and table.names[x] in ("", "Unnamed: 0", "index", "id") and (np.diff(values) == 1).all():
        yield f"Column {name!r} seems to number the rows. Choose the values with --column."
