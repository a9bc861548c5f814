"""Rows that are totals of other rows, as statistical offices put them among their parts."""

import dataclasses
import math
import re
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from npri_jax._analysis.columns import Columns
from npri_jax._analysis.hierarchy import find_totals
from npri_jax._errors import InputError
from npri_jax._files.labels import labels
from npri_jax._files.table import listed, numeric_columns

_OWN_EVIDENCE, _OTHER_EVIDENCE = 4.0, 12.0
"""In nats, for the values and their weights, and for the further columns, which are several and so get more tries."""
_MOST_ROWS, _MOST_WITH_OTHERS = 300_000, 50_000
"""Longer files are microdata. Up to the second limit, further columns are read too."""
_MOST_GROUPS = 100
_NAMED, _SPANS = 10, 12
"""The most rows that a note names, and the most spans of rows that it offers."""


class Totals(NamedTuple):
    rows: pd.Index
    reason: str
    """What shows it. It follows "Rows 2 and 5 "."""


def _side_columns(columns: Columns, x: int, taken: set[int]) -> list[int]:
    """The first columns, which hold names and codes, and the numeric ones nearest to the values."""
    numeric = [j for j in numeric_columns(columns.table.head) if j < len(columns.table.names)]
    nearest = sorted(set(numeric) - taken - {x}, key=lambda j: abs(j - x))[:3]
    return sorted({*range(min(4, len(columns.table.names))), *nearest} - {x})


def _readable_numbers(side: Columns, rows: pd.Index) -> Iterator[tuple[int, pd.Series]]:
    for j in set(side.frame) & set(numeric_columns(side.table.head)):
        try:
            yield j, side.numbers(j, rows)
        except InputError:  # nobody asked for this column, so it need not be readable
            continue


def _by_sums(values: pd.Series, groups: pd.Series, least_evidence: float) -> pd.Index:
    """In the table's order or, failing that, within most of the groups."""
    found = values.index[find_totals(values.to_numpy(), least_evidence)]
    if len(found) or not 1 < groups.nunique() <= _MOST_GROUPS:
        return found
    by_group = [own.index[find_totals(own.to_numpy(), least_evidence + 2)] for _, own in values.groupby(groups)]
    return found.append(by_group).sort_values() if 2 * sum(map(bool, map(len, by_group))) >= len(by_group) else found


def _sum_of_all_others(values: pd.Series, groups: pd.Series) -> Totals | None:
    """A single total, in any place, of the whole or of a group. Published figures are rounded."""
    known = values.dropna()
    for keys in (np.zeros(len(known), int), groups[known.index].to_numpy()):
        parts = known.groupby(keys).agg(["max", "sum", "size", "idxmax"])
        gap = (2 * parts["max"] - parts["sum"]).abs() / parts["max"]
        rows = parts["idxmax"][(parts["size"] > 4) & (gap <= np.clip(parts["size"] / parts["max"] / 2, 1e-6, 1e-3))]
        if len(rows):
            return Totals(pd.Index(sorted(rows)), "the sum of the others" + " in its group" * bool(keys.any()))
    return None


def _sum_but_for_gaps(values: pd.Series) -> Totals | None:
    """A first or last value that exceeds the sum of the others by about what a few missing cells would hold."""
    known = values.dropna()
    if len(known) < 8 or known.idxmax() not in known.index[[0, -1]]:
        return None
    others, holes = known.drop(known.idxmax()), len(values) - len(known)
    shortfall = known.max() - others.sum()
    is_plausible = 0 < shortfall <= min(2 * holes * others.max(), known.max() / 4) and known.max() > 3 * others.max()
    if not is_plausible or holes > max(2, len(values) / 10):
        return None
    return Totals(pd.Index([known.idxmax()]), "the sum of the others, but for the missing ones")


def _is_serial(codes: list[str]) -> bool:
    """Whether they count the rows, as 1, 2, .., 10, 11 and R1, R2 do. Those begin with one another by chance."""
    matches = [re.fullmatch(r"([^0-9]*)([1-9][0-9]{0,17})", code) for code in codes]
    if not all(matches) or len({match[1] for match in matches if match}) > 1:
        return False
    return 5 * len(codes) > max(int(match[2]) for match in matches if match)


def _by_codes(codes: pd.Series, values: pd.Series) -> pd.Index:
    """Rows whose code begins the codes of others, as 05 does 051 and 05111, or DE1 does DE11.

    Means show themselves in no other way. Such a row must stand next to its parts, and lie within their range or be
    their sum.
    """
    codes = codes[(codes != "") & ~codes.duplicated(keep=False)].astype(str)
    row_of = dict(zip(codes, codes.index, strict=True))
    if (
        len(codes) < 0.8 * len(values)
        or not codes.str.fullmatch(r"[0-9A-Z._-]{1,16}").all()
        or _is_serial(list(row_of))
    ):
        return codes.index[:0]
    parts: dict[str, list[str]] = {}
    for code in row_of:
        if whole := next((code[:k] for k in range(len(code) - 1, 0, -1) if code[:k] in row_of), None):
            parts.setdefault(whole, []).append(code)
    related = {code for whole, own in parts.items() for code in (whole, *own)}
    if len(related) < 0.8 * len(codes) or sum(len(own) > 1 for own in parts.values()) < 2:
        return codes.index[:0]
    order, value_of = list(row_of), dict(zip(codes, values[codes.index], strict=True))
    place_of = {code: place for place, code in enumerate(order)}

    def fits(whole: str) -> bool:
        neighbours = order[max(place_of[whole] - 1, 0) : place_of[whole] + 2]
        is_beside = any(code != whole and code.startswith(whole) for code in neighbours)
        value, own = value_of[whole], [value_of[code] for code in parts[whole] if not math.isnan(value_of[code])]
        if math.isnan(value) or len(own) < len(parts[whole]):
            return is_beside
        return math.isclose(value, sum(own), rel_tol=0.01) or (is_beside and min(own) <= value <= max(own))

    if sum(map(fits, parts)) < 0.8 * len(parts):
        return codes.index[:0]
    # Among codes of digits, the whole country may have one of letters, as DG is in Germany.
    are_digits = all(code.isdecimal() for code in related)
    ends = [code for code in (order[0], order[-1]) if are_digits and code.isalpha()]
    return pd.Index(sorted(row_of[code] for code in [*parts, *ends]))


@dataclasses.dataclass(frozen=True)
class Search:
    """For totals among the rows that meet the conditions."""

    columns: Columns
    x: int
    values: pd.Series
    """NaN where one is missing."""
    groups: pd.Series
    masses: dict[int, pd.Series]
    """By column: the weights, counts or persons. Where the values are means, these add up."""
    is_microdata: bool

    @cached_property
    def _side(self) -> Columns:
        """Further columns, read with no notes."""
        is_read = not self.is_microdata and self.columns.frame.index[-1] <= _MOST_WITH_OTHERS
        places = _side_columns(self.columns, self.x, set(self.masses)) if is_read else []
        frame = self.columns.table.load(places) if places else pd.DataFrame()
        quiet = dataclasses.replace(self.columns.notation, note=lambda message: None)
        return dataclasses.replace(self.columns, frame=frame, notation=quiet)

    def _levels(self) -> Totals | None:
        rows, title = self.values.index, self.columns.table.title
        own = [(j, column, _OWN_EVIDENCE) for j, column in {self.x: self.values, **self.masses}.items()]
        others = [(j, column, _OTHER_EVIDENCE) for j, column in _readable_numbers(self._side, rows)]
        by_sums = {j: _by_sums(column.reindex(rows), self.groups, least) for j, column, least in own + others}
        # The column with the fewest missing cells shows the most. Of equals, the first is named.
        witness = max(by_sums, key=lambda j: len(by_sums[j]))
        found, reason = by_sums[witness], "sums of other rows" + f" in {title(witness)!r}" * (witness != self.x)
        for j in self._side.frame:
            nested = _by_codes(labels(self._side.frame[j][rows]), self.values)
            if len(nested) > len(found):
                reason = f"wholes of other rows, whose codes in {title(j)!r} begin with theirs"
            found = found.union(nested)
        return Totals(found, reason) if len(found) else None

    def totals(self) -> Totals | None:
        """Only those that have a value."""
        found = self._levels() if len(self.values) <= _MOST_ROWS else None
        if found is not None and len(found.rows) == 1:
            found = found._replace(reason=found.reason.replace("sums of other rows", "the sum of the others"))
        found = found or _sum_of_all_others(self.values, self.groups) or _sum_but_for_gaps(self.values)
        rows = pd.Index([]) if found is None else found.rows.intersection(self.values.dropna().index)
        return found._replace(rows=rows) if found is not None and len(rows) else None

    def named(self, rows: pd.Index) -> str:
        """As in "Rows 2, 3 and 7 ('All', 'North', 'South')"."""
        shown = [str(row) for row in rows[:_NAMED]]
        last = f"{len(rows) - _NAMED:,} more" if len(rows) > _NAMED else shown.pop()
        numbers = f"Rows {', '.join(shown)} and {last}" if shown else f"Row {last}"
        textual = sorted(set(self._side.frame) - set(numeric_columns(self.columns.table.head)))
        names = [labels(self._side.frame[j][rows[: _NAMED + 1]]).tolist() for j in textual]
        fullest = max(
            names, key=lambda own: sum(character.isalpha() for name in set(own) for character in name), default=[]
        )
        return f"{numbers} ({listed(fullest, _NAMED)})" if any(fullest) and shown else numbers

    def suspicion(self, totals: Totals) -> str:
        spans = _spans_without(totals.rows, self.columns.frame.index)
        flags = f"--rows {','.join(spans)} or --totals omit" if len(spans) <= _SPANS else "--totals omit"
        if len(totals.rows) == 1:
            return f"{self.named(totals.rows)} equals {totals.reason}. If it is a total, use {flags}."
        verb = "each equal" if totals.reason.startswith("the") else "are"
        return f"{self.named(totals.rows)} {verb} {totals.reason}. If they are totals, use {flags}."


def _spans_without(rows: pd.Index, read: pd.Index) -> list[str]:
    """For --rows: the rows that were `read`, but for these."""
    kept = read.difference(rows).to_numpy()
    runs = np.split(kept, np.flatnonzero(np.diff(kept) > 1) + 1)
    return [f"{run[0]}:{run[-1]}" for run in runs if len(run)]
