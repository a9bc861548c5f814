"""Rows that are totals of other rows, as statistical offices put them among their
parts."""

import dataclasses
import functools
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from npri_jax._analysis.columns import ColumnReader
from npri_jax._analysis.hierarchy import find_totals
from npri_jax._analysis.nested_codes import wholes
from npri_jax._errors import InputError
from npri_jax._files.headings import cells_at
from npri_jax._files.labels import labels
from npri_jax._files.table import Table, listed

_OWN_EVIDENCE, _OTHER_EVIDENCE = 4.0, 6.5
"""In nats, for the values and their weights; and for the further columns, which are
several and so get more tries."""
_MOST_ROWS, _MOST_WITH_OTHERS = 300_000, 50_000
"""Longer files are microdata, and are searched for one total only. Up to the second
limit, further columns are read."""
_MOST_GROUPS = 100
_NAMED, _SPANS = 10, 12
"""The most rows that a note names, and the most spans of rows that it offers."""


class TotalRows(NamedTuple):
    rows: pd.Index
    of_one: str
    """What shows it, in the words that follow "Row 2"."""
    of_several: str


def _sum_of_all_others(values: pd.Series, groups: pd.Series) -> TotalRows | None:
    """A single total, in any place, of the whole or of a group. Published figures are
    rounded."""
    known = values.dropna()
    for keys, where in (
        (np.zeros(len(known), int), ""),
        (groups[known.index].to_numpy(), " in its group"),
    ):
        parts = known.groupby(keys).agg(["max", "sum", "size", "idxmax"])
        gap = (2 * parts["max"] - parts["sum"]).abs() / parts["max"]
        rows = parts["idxmax"][
            (parts["size"] > 4)
            & (gap <= np.clip(parts["size"] / parts["max"] / 2, 1e-6, 1e-3))
        ]
        if len(rows):
            several = "each equal the sum of the others in their group"
            return TotalRows(
                pd.Index(sorted(rows)), f"equals the sum of the others{where}", several
            )
    return None


def _sum_but_for_gaps(values: pd.Series) -> TotalRows | None:
    """A first or last value that exceeds the sum of the others by about what a few
    missing cells would hold."""
    known = values.dropna()
    holes = len(values) - len(known)
    if (
        len(known) < 8
        or not 0 < holes <= max(2, len(values) / 10)
        or known.idxmax() not in known.index[[0, -1]]
    ):
        return None
    total = known.max()
    others = known.drop(known.idxmax())
    shortfall = total - others.sum()
    if not (
        0 < shortfall <= min(2 * holes * others.max(), total / 4)
        and total > 3 * others.max()
    ):
        return None
    return TotalRows(
        pd.Index([known.idxmax()]),
        "equals the sum of the others, but for the missing ones",
        "",
    )


def _names_its_rows(table: Table) -> bool:
    """Whether a column has many names, or codes such as 01. A survey's records have
    few, and no totals to look for."""
    for j in range(len(table.names)):
        cells = {cell for row in table.head for cell in cells_at(row, [j])}
        is_named = j not in table.numeric or any(
            re.fullmatch("0[0-9]+", cell) for cell in cells
        )
        if is_named and 4 * len(cells) >= len(table.head):
            return True
    return False


def _spans_without(rows: pd.Index, read: pd.Index) -> list[str]:
    """For --rows: the rows that were `read`, but for these."""
    kept = read.difference(rows).to_numpy()
    runs = np.split(kept, np.flatnonzero(np.diff(kept) > 1) + 1)
    return [f"{run[0]}:{run[-1]}" for run in runs if len(run)]


@dataclasses.dataclass(frozen=True)
class Search:
    """For totals among the rows that meet the conditions."""

    columns: ColumnReader
    x: int
    values: pd.Series
    """NaN where one is missing."""
    groups: pd.Series
    masses: dict[int, pd.Series]
    """By column: the weights, counts or persons. Where the values are means, these add
    up."""
    is_microdata: bool

    @property
    def _numeric(self) -> set[int]:
        return set(self.columns.table.numeric)

    @functools.cached_property
    def _side(self) -> ColumnReader:
        """Further columns, which are read with no notes.

        The first ones and the last of text hold names and codes. Numbers next to the
        values often add up.
        """
        table = self.columns.table
        frame = pd.DataFrame()
        if (
            not self.is_microdata
            and self.columns.frame.index[-1] <= _MOST_WITH_OTHERS
            and _names_its_rows(table)
        ):
            nearest = sorted(
                self._numeric - {self.x, *self.masses}, key=lambda j: abs(j - self.x)
            )[:3]
            last_text = [j for j in range(self.x) if j not in self._numeric][-1:]
            places = sorted(
                {*range(min(4, len(table.names))), *last_text, *nearest}
                - {self.x, *self.masses}
            )
            frame = table.load(places) if places else frame
        quiet = dataclasses.replace(self.columns.notation, note=lambda message: None)
        return dataclasses.replace(self.columns, frame=frame, notation=quiet)

    def _witnesses(self) -> Iterator[tuple[int, pd.Series, float]]:
        """Each column whose sums may show the totals, its numbers, and the evidence
        that is asked of it."""
        yield self.x, self.values, _OWN_EVIDENCE
        for j, masses in self.masses.items():
            yield j, masses, _OWN_EVIDENCE
        for j in sorted(self._numeric & set(self._side.frame)):
            try:
                yield j, self._side.numbers(j, self.values.index), _OTHER_EVIDENCE
            # Nobody asked for this column, so it need not be readable.
            except InputError:
                continue

    def _in_table_or_groups(self, find: Callable[[pd.Index], pd.Index]) -> pd.Index:
        """What `find` gives for all the rows or, failing that, for each group, if most
        groups have some."""
        found = find(self.values.index)
        if len(found) or not 1 < self.groups.nunique() <= _MOST_GROUPS:
            return found
        groups = list(self.values.groupby(self.groups).groups.values())
        by_group = [find(rows) for rows in groups[:2]]
        if not any(map(len, by_group)):  # the usual case, which should cost little
            return found
        by_group += [find(rows) for rows in groups[2:]]
        return (
            found.append(by_group)
            if 2 * sum(len(rows) > 0 for rows in by_group) > len(by_group)
            else found
        )

    def _by_sums(self, column: pd.Series, least_evidence: float) -> pd.Index:
        def find(rows: pd.Index) -> pd.Index:
            return rows[
                find_totals(
                    column[rows].to_numpy(),
                    self.values[rows].notna().to_numpy(),
                    least_evidence,
                )
            ]

        return self._in_table_or_groups(find)

    def _by_codes(self, j: int) -> pd.Index:
        column = self._side.frame[j][self.values.index]
        if column.dtype.kind == "f" and (column % 1 > 0).any():
            return column.index[:0]
        codes = labels(column)
        return self._in_table_or_groups(
            lambda rows: wholes(codes[rows], self.values[rows])
        )

    def _levels(self) -> TotalRows | None:
        if len(self.values) > _MOST_ROWS:
            return None
        title = self.columns.table.title
        by_sums = {
            j: self._by_sums(column, least) for j, column, least in self._witnesses()
        }
        # The column with the fewest missing cells shows the most. Of equals, the first
        # is named.
        witness = max(by_sums, key=lambda j: len(by_sums[j]))
        where = "" if witness == self.x else f" in {title(witness)!r}"
        found = TotalRows(
            by_sums[witness],
            f"equals the sum of the others{where}",
            f"are sums of other rows{where}",
        )
        for j in self._side.frame:
            nested = self._by_codes(j)
            if len(nested) > len(found.rows):
                one = "has a code that begins"
                several = "have codes that begin"
                others = f"those of other rows in {title(j)!r}"
                found = TotalRows(found.rows, f"{one} {others}", f"{several} {others}")
            found = found._replace(rows=found.rows.union(nested))
        return found if len(found.rows) else None

    def _single_total(self) -> TotalRows | None:
        found = _sum_of_all_others(self.values, self.groups) or _sum_but_for_gaps(
            self.values
        )
        if found is None:
            return None
        # A sum of the whole column, totals and all, hides the levels under it.
        rest = dataclasses.replace(self, values=self.values.drop(found.rows))
        levels = rest._levels()  # noqa: SLF001
        return (
            found
            if levels is None
            else levels._replace(rows=levels.rows.union(found.rows))
        )

    def totals(self) -> TotalRows | None:
        """Only those that have a value."""
        found = self._levels() or self._single_total()
        if found is None:
            return None
        rows = found.rows.intersection(self.values.dropna().index).sort_values()
        return found._replace(rows=rows) if len(rows) else None

    def _names(self, rows: pd.Index) -> list[str]:
        """From the column of text that says most of these rows."""
        by_column = [
            labels(self._side.frame[j][rows]).tolist()
            for j in self._side.frame
            if j not in self._numeric
        ]
        return max(
            by_column,
            key=lambda names: sum(map(str.isalpha, "".join(set(names)))),
            default=[],
        )

    def named(self, rows: pd.Index) -> str:
        """As in "Rows 2, 3 and 7 ('All', 'North', 'South')"."""
        if len(rows) == 1:
            return f"Row {rows[0]}"
        shown = [str(row) for row in rows[:_NAMED]]
        last = f"{len(rows) - _NAMED:,} more" if len(rows) > _NAMED else shown.pop()
        names = self._names(rows[: _NAMED + 1])
        return (
            f"Rows {', '.join(shown)} and {last}"
            + f" ({listed(names, _NAMED)})" * any(names)
        )

    def suspicion(self, totals: TotalRows) -> str:
        spans = _spans_without(totals.rows, self.columns.frame.index)
        flags = (
            f"--rows {','.join(spans)} or --totals omit"
            if len(spans) <= _SPANS
            else "--totals omit"
        )
        if len(totals.rows) == 1:
            return (
                f"{self.named(totals.rows)} {totals.of_one}. If it is a total, use "
                f"{flags}."
            )
        return (
            f"{self.named(totals.rows)} {totals.of_several}. If they are totals, use "
            f"{flags}."
        )
