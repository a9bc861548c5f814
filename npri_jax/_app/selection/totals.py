"""Rows that are totals of other rows, as statistical offices put them among their
parts.

Three signs can show them: the sums in a column of numbers (`hierarchy`), codes that
begin one another (`nested_codes`), and, failing those, one value that equals the sum of
all the rest.
"""

from __future__ import annotations

import dataclasses
import functools
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from npri_jax._app.files.headings import cells_at
from npri_jax._app.files.labels import labels
from npri_jax._app.files.table import Table, listed
from npri_jax._app.selection.columns import ColumnReader
from npri_jax._app.selection.hierarchy import find_totals, rounding_step
from npri_jax._app.selection.nested_codes import wholes
from npri_jax._base.errors import InputError

_OWN_EVIDENCE = 4.0
"""The evidence, in nats, that is asked of the values and of their weights."""
_OTHER_EVIDENCE = 6.5
"""That asked of a further column. Those are several, and so have more tries at
chance."""
_MOST_ROWS = 300_000
"""A longer file is microdata, and is searched for a single total only."""
_MOST_WITH_OTHERS = 50_000
"""Up to this many rows, further columns are read too."""
_MOST_GROUPS = 100
_NAMED = 10
"""The most rows that a note names."""
_STRIKING = 100
"""In steps of rounding, the least value that is no sum of all the others by chance."""


class TotalRows(NamedTuple):
    rows: pd.Index
    of_one: str
    """What shows it, in the words that follow "Row 2"."""
    of_several: str
    """The same, in the words that follow "Rows 2 and 7"."""
    may_be_chance: bool = False
    """Whether ordinary columns often show as much."""


def _largest_if_total(
    values: pd.Series, groups: Shaped[np.ndarray, " rows"]
) -> pd.Index:
    """In each group of five or more, the largest row if it is the sum of the others."""
    by_group = values.groupby(groups).agg(["max", "sum", "size", "idxmax"])
    largest = by_group["max"]
    relative_gap = (2 * largest - by_group["sum"]).abs() / largest
    # Published figures are rounded, each by up to a half.
    tolerance = np.clip(by_group["size"] / largest / 2, 1e-6, 1e-3)
    is_total = (by_group["size"] > 4) & (relative_gap <= tolerance)
    return pd.Index(sorted(by_group["idxmax"][is_total]))


def _sum_of_all_others(values: pd.Series, groups: pd.Series) -> TotalRows | None:
    """A single total, in any place, of the whole table or of each group."""
    known = values.dropna()
    of_one = "equals the sum of the others"
    rows = _largest_if_total(known, np.zeros(len(known), int))
    is_rare = False
    if not len(rows):
        of_one += " in its group"
        rows = _largest_if_total(known, groups[known.index].to_numpy())
        # Some of many groups will have such a row.
        is_rare = 2 * len(rows) < groups.nunique()
    if not len(rows):
        return None
    step = rounding_step(known.abs().to_numpy())
    # Chances multiply over the groups, and in logs their product cannot overflow.
    are_small = np.log(known[rows].abs() / step).sum() < np.log(_STRIKING)
    of_several = "each equal the sum of the others in their group"
    return TotalRows(rows, of_one, of_several, is_rare or are_small)


def _sum_but_for_gaps(values: pd.Series) -> TotalRows | None:
    """A first or last value that exceeds the others' sum by what a few gaps would
    hold."""
    known = values.dropna()
    gaps = len(values) - len(known)
    has_few_gaps = 0 < gaps <= max(2, len(values) / 10)
    if len(known) < 8 or not has_few_gaps:
        return None
    row = known.idxmax()
    if row not in known.index[[0, -1]]:
        return None

    total = known[row]
    others = known.drop(row)
    shortfall = total - others.sum()
    # A gap may hold up to twice the largest part, and all of them a quarter of the
    # total.
    fits_the_gaps = 0 < shortfall <= min(2 * gaps * others.max(), total / 4)
    stands_out = total > 3 * others.max()
    if not (fits_the_gaps and stands_out):
        return None
    of_one = "equals the sum of the others, but for the missing ones"
    return TotalRows(pd.Index([row]), of_one, "")


def _names_its_rows(table: Table) -> bool:
    """Whether a column has many names, or codes such as 01. A survey's records have
    few, and no totals to look for."""
    numeric = set(table.numeric)
    for j in range(len(table.names)):
        cells = {cell for row in table.head for cell in cells_at(row, [j])}
        is_named = j not in numeric or any(
            re.fullmatch("0[0-9]+", cell) for cell in cells
        )
        if is_named and 4 * len(cells) >= len(table.head):
            return True
    return False


@dataclasses.dataclass(frozen=True)
class TotalsSearch:
    """A search for totals among the rows that meet the conditions."""

    columns: ColumnReader
    x: int
    values: pd.Series
    """NaN where one is missing."""
    groups: pd.Series
    masses: dict[int, pd.Series]
    """By column: the weights, counts or persons. Where the values are means, these add
    up."""
    is_microdata: bool

    @functools.cached_property
    def _numeric(self) -> set[int]:
        return set(self.columns.table.numeric)

    def _further_places(self) -> list[int]:
        """The further columns that are worth reading."""
        table = self.columns.table
        is_long = self.columns.frame.index[-1] > _MOST_WITH_OTHERS
        if self.is_microdata or is_long or not _names_its_rows(table):
            return []
        in_use = {self.x, *self.masses}
        # Names and codes stand in the first columns, and in the last one of text before
        # the values. Numbers next to the values often add up.
        first = range(min(4, len(table.names)))
        last_text = [j for j in range(self.x) if j not in self._numeric][-1:]
        nearest = sorted(self._numeric - in_use, key=lambda j: abs(j - self.x))[:3]
        return sorted({*first, *last_text, *nearest} - in_use)

    @functools.cached_property
    def _further_columns(self) -> ColumnReader:
        """Their reader makes no notes, since the user did not ask for them."""
        places = self._further_places()
        frame = self.columns.table.load(places) if places else pd.DataFrame()
        quiet = dataclasses.replace(self.columns.notation, note=lambda message: None)
        # Whatever a dash stands for, it adds nothing to a sum.
        missing = [*self.columns.missing, "-", "–", "—"]
        return dataclasses.replace(
            self.columns, frame=frame, notation=quiet, missing=missing
        )

    def _witnesses(self) -> Iterator[tuple[int, pd.Series, float]]:
        """Each column whose sums may show the totals, its numbers, and the evidence
        that is asked of it."""
        yield self.x, self.values, _OWN_EVIDENCE
        for j, masses in self.masses.items():
            yield j, masses, _OWN_EVIDENCE
        for j in sorted(self._numeric & set(self._further_columns.frame)):
            try:
                yield (
                    j,
                    self._further_columns.numbers(j, self.values.index),
                    _OTHER_EVIDENCE,
                )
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
        groups_with_totals = sum(len(rows) > 0 for rows in by_group)
        return (
            found.append(by_group) if 2 * groups_with_totals > len(by_group) else found
        )

    def _by_sums(self, column: pd.Series, least_evidence: float) -> pd.Index:
        def find(rows: pd.Index) -> pd.Index:
            has_value = self.values[rows].notna().to_numpy()
            positions = find_totals(column[rows].to_numpy(), has_value, least_evidence)
            return rows[positions]

        return self._in_table_or_groups(find)

    def _by_codes(self, j: int) -> pd.Index:
        column = self._further_columns.frame[j][self.values.index]
        if (
            column.dtype.kind == "f" and (column % 1 > 0).any()
        ):  # no code has a fraction
            return column.index[:0]
        codes = labels(column)
        return self._in_table_or_groups(
            lambda rows: wholes(codes[rows], self.values[rows])
        )

    def _levels(self) -> TotalRows | None:
        """Totals at any number of levels, by their sums and by their codes."""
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
        for j in self._further_columns.frame:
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
        if levels is None:
            return found
        return levels._replace(rows=levels.rows.union(found.rows))

    def totals(self) -> TotalRows | None:
        """The rows that are totals and have a value, or None if there are none."""
        found = self._levels() or self._single_total()
        if found is None:
            return None
        rows = found.rows.intersection(self.values.dropna().index).sort_values()
        return found._replace(rows=rows) if len(rows) else None

    def _names(self, rows: pd.Index) -> list[str]:
        """The rows' names, from the column of text that has the most letters for
        them."""
        by_column = [
            labels(self._further_columns.frame[j][rows]).tolist()
            for j in self._further_columns.frame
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
        numbers = [str(row) for row in rows[:_NAMED]]
        if len(rows) > _NAMED:
            numbers.append(f"{len(rows) - _NAMED:,} more")
        text = f"Rows {', '.join(numbers[:-1])} and {numbers[-1]}"
        names = self._names(rows[: _NAMED + 1])
        return f"{text} ({listed(names, _NAMED)})" if any(names) else text
