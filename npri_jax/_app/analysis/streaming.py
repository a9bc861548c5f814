"""From a stream of rows to a summary for each group, with an account of the others.

Each batch is read by the same rules as a whole table. What only the whole can tell is
gathered from the batches, and said at the end.
"""

from __future__ import annotations

import contextlib
import dataclasses
import math
import re
import shlex
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float, Integer

from npri_jax import Summary
from npri_jax._app.files.cells import Cells, Remark, cell_text
from npri_jax._app.files.source import Note
from npri_jax._app.files.styles import Styles
from npri_jax._app.files.table import Batch, ReadOptions, Table, TableStream
from npri_jax._app.internals import (
    Rules,
    RunningSummary,
    Vectors,
    by_group,
    of_array,
    thresholds,
)
from npri_jax._app.selection import reading_steps
from npri_jax._app.selection.account import Account, Tally, amount_text
from npri_jax._app.selection.codes import LOOKS_CODED, advice_on, likely_codes
from npri_jax._app.selection.columns import ColumnReader, group_label
from npri_jax._app.selection.conditions import Condition, read_conditions
from npri_jax._app.selection.lookups import Lookup
from npri_jax._app.selection.selection import Selection
from npri_jax._app.selection.suspects import header_witness
from npri_jax._app.settings import Choice
from npri_jax._base.arrays.threads import threaded
from npri_jax._base.errors import InputError
from npri_jax._base.output.progress import progress_bar

GroupKey: TypeAlias = tuple[str, ...]
"""A label from each column of --by."""
_RULES = Rules(0, "", signed=True)
"""The rows have been checked already, and --negative has had its say."""


class Summarized(NamedTuple):
    column: str
    roles: dict[str, str]
    """By role, the name of the column that serves it."""
    groups: list[tuple[str, Summary]]
    """With their labels."""


class _Wanted(NamedTuple):
    """The columns in use, by their positions."""

    table: Table
    options: ReadOptions
    choice: Choice
    x: int
    by: list[int]
    masses: dict[str, int]
    conditions: list[Condition]

    @classmethod
    def of(cls, table: Table, options: ReadOptions, choice: Choice) -> "_Wanted":
        conditions = read_conditions(table, choice.where)
        by = list(map(table.position, choice.by))
        masses = {role: table.position(name) for role, (name,) in choice.roles.items()}
        if options.column is None:
            x = reading_steps.unnamed_column(table, {*by, *masses.values()}, conditions)
        else:
            x = table.position(options.column)
        return cls(table, options, choice, x, by, masses, conditions)

    @property
    def positions(self) -> list[int]:
        filtered = [condition.column for condition in self.conditions]
        further = [*filtered, *header_witness(self.table, self.x)]
        return sorted({self.x, *self.by, *self.masses.values(), *further})


@dataclasses.dataclass
class _FromBatch:
    """What one batch gave."""

    progress: int
    tally: Tally = dataclasses.field(default_factory=Tally)
    notes: list[str] = dataclasses.field(default_factory=list)
    lookups: list[Lookup] = dataclasses.field(default_factory=list)
    styles: Styles = dataclasses.field(default_factory=Styles)
    summaries: dict[GroupKey, Summary] = dataclasses.field(default_factory=dict)
    chosen: int = 0
    """The rows that meet the conditions."""
    used: dict[int, Float[np.ndarray, " rows"]] = dataclasses.field(
        default_factory=dict
    )
    """By column, the values and the masses of the rows in use."""


def _vectors(
    values: pd.Series, masses: dict[str, pd.Series], rows: pd.Index
) -> Vectors:
    own = {role: mass.reindex(rows).to_numpy() for role, mass in masses.items()}
    weights = own.get("weights")
    if "persons" in own:
        # A household counts once for each of its members.
        weights = own["persons"] * (1.0 if weights is None else weights)
    return Vectors(values.reindex(rows).to_numpy(), own.get("counts"), weights)


def _by_group(
    vectors: Vectors, numbers: Integer[np.ndarray, " rows"], count: int
) -> list[Summary]:
    order, groups = by_group(numbers, count)

    def of_group(number: int) -> Summary:
        members = order[groups.span(number)]
        return of_array(vectors.map(lambda vector: vector[members]), _RULES)

    return list(map(of_group, range(count)))


def _summarize(
    wanted: _Wanted, columns: ColumnReader, account: Account, found: _FromBatch
) -> None:
    """The steps of `select`, for rows that meet the conditions and have no design."""
    chosen = account.rows
    masses = {
        role: reading_steps.read_role(columns, role, [j], chosen)
        for role, j in wanted.masses.items()
    }
    titles = {role: wanted.table.title(j) for role, j in wanted.masses.items()}
    reading_steps.drop_weightless(masses, titles, account)
    as_read = reading_steps.read_values(columns, wanted.x, wanted.choice, account)
    values = reading_steps.settle_negatives(as_read, wanted.choice, account)
    if wanted.by:
        numbers, keys = columns.combined_labels(wanted.by, chosen)
        account.drop(numbers.isna(), "with no group")
    for role, mass in masses.items():
        account.drop(mass.isna(), f"with no value in {titles[role]!r}")

    vectors = _vectors(values, masses, account.rows)
    read = {wanted.masses[role]: mass for role, mass in masses.items()}
    for j, column in (read | {wanted.x: as_read}).items():
        found.used[j] = column.reindex(account.rows).to_numpy()
    if wanted.by:
        own_numbers = numbers.reindex(account.rows).to_numpy(int)
        summaries = _by_group(vectors, own_numbers, len(keys))
        found.summaries = dict(zip(keys, summaries, strict=True))
    else:
        found.summaries = {("all",): of_array(vectors, _RULES)}


def _read_batch(wanted: _Wanted, batch: Batch) -> _FromBatch:
    """It shares nothing with other batches, so that threads can take them."""
    found = _FromBatch(batch.progress)
    columns, account = reading_steps.open_columns(
        wanted.table,
        batch.frame,
        wanted.x,
        wanted.options,
        wanted.choice,
        found.notes.append,
    )
    found.tally = account.tally
    if not len(account.rows):
        return found
    notation = dataclasses.replace(columns.notation, styles=found.styles)
    columns = dataclasses.replace(columns, notation=notation, lookups=found.lookups)
    reading_steps.apply_conditions(columns, wanted.conditions, account)
    found.chosen = len(account.rows)
    if found.chosen:
        _summarize(wanted, columns, account, found)
    return found


@dataclasses.dataclass
class _Seen:
    """What is kept of a column's numbers."""

    first: Float[np.ndarray, " rows"]
    """Those of the first batch that has any."""
    count: int = 0
    total: float = 0
    least: float = math.inf
    largest: float = -math.inf

    def add(self, values: Float[np.ndarray, " rows"]) -> None:
        self.count += len(values)
        self.total += values.sum()
        self.least = values.min(initial=self.least)
        self.largest = values.max(initial=self.largest)

    def sample(self) -> Float[np.ndarray, " _"]:
        """The first numbers, and the extremes of them all."""
        return np.append(
            self.first, np.setdiff1d([self.least, self.largest], self.first)
        )


class _Whole:
    """What the batches so far add up to."""

    def __init__(self) -> None:
        self.tally = Tally()
        self.groups: dict[GroupKey, RunningSummary] = {}
        self.chosen = 0
        self.seen: dict[int, _Seen] = {}
        """By column."""
        self._styles = Styles()
        self._lookups: dict[tuple[str, str, str], Lookup] = {}
        self._notes: dict[str, None] = {}
        self._remarks: dict[tuple[str, str], Cells] = {}
        """By column and kind."""

    def _add_note(self, message: str) -> None:
        if not isinstance(message, Remark):
            self._notes[message] = None
            return
        cells = message.cells
        # A remark may quote the number that its cell is read as.
        kind = cells.column, re.sub("[-+.,0-9]", "", cells.remark)
        before = self._remarks.get(kind, cells._replace(number=0))
        self._remarks[kind] = before._replace(number=before.number + cells.number)

    def add(self, found: _FromBatch) -> None:
        self.tally.add(found.tally)
        self._styles.add(found.styles)
        for message in dict.fromkeys(found.notes):
            self._add_note(message)
        for lookup in found.lookups:
            before = self._lookups.get(lookup.key, lookup)
            self._lookups[lookup.key] = before.with_later(lookup)
        for key, summary in found.summaries.items():
            if key not in self.groups:
                self.groups[key] = RunningSummary()
            self.groups[key].add(summary)
        self.chosen += found.chosen
        for j, values in found.used.items():
            if len(values):
                self.seen.setdefault(j, _Seen(values)).add(values)

    def report_the_reading(self, table: Table, note: Note) -> None:
        for message in self._notes:
            note(message)
        for cells in self._remarks.values():
            note(cells.worded(table.place))
        for lookup in self._lookups.values():
            lookup.report(note)


def _require_rows(wanted: _Wanted, whole: _Whole) -> None:
    if whole.tally.is_all(reading_steps.BY_ROWS):
        raise InputError(
            f"--rows leaves none of the {whole.tally.total:,} rows of data."
        )
    reading_steps.require_chosen(whole.chosen, wanted.conditions)
    used = whole.seen[wanted.x].count if whole.seen else 0
    reading_steps.require_used(used, whole.chosen, wanted.table.title(wanted.x))


def _refuse_suspects(wanted: _Wanted, whole: _Whole) -> None:
    """Refuse codes and a total, as far as what is kept of the numbers shows them."""
    for j, seen in whole.seen.items():
        name = wanted.table.title(j)
        if codes := likely_codes(name, seen.sample(), wanted.choice.keep):
            # The rows are gone, so --missing cannot be told to apply to weights.
            remedy = (
                "--missing " if j == wanted.x else f"--where {shlex.quote(name + '!=')}"
            )
            raise InputError(
                f"Column {name!r}: {cell_text(codes[0])!r} {LOOKS_CODED}. "
                f"{advice_on(codes, remedy)}"
            )
    seen = whole.seen[wanted.x]
    is_total = seen.count > 4 and math.isclose(
        2 * seen.largest, seen.total, rel_tol=1e-6
    )
    if is_total and seen.largest > 0 and wanted.choice.totals is None:
        raise InputError(
            f"The largest value, {amount_text(seen.largest)}, equals the sum of the "
            "others. If it is a total, leave it out with --where or --rows; if not, "
            "give --totals keep."
        )


def _each_batch(wanted: _Wanted, stream: TableStream) -> Iterator[_FromBatch]:
    """This thread reads the file, and others do the rest."""
    return threaded(
        lambda batch: _read_batch(wanted, batch),
        stream.batches(wanted.positions),
        scope=contextlib.nullcontext,
        most=thresholds.STREAM_THREADS,
    )


def summarize_stream(
    stream: TableStream, options: ReadOptions, choice: Choice, note: Note
) -> Summarized:
    """Read the stream once, and then say what was read."""
    if choice.totals == "omit":
        raise InputError(
            "--totals omit compares rows with one another, and --stream keeps none of "
            "so long a file. Leave the totals out with --where or --rows."
        )
    table = stream.table
    wanted = _Wanted.of(table, options, choice)
    whole = _Whole()
    with (
        reading_steps.naming_rows(table, has_all_rows=False),
        progress_bar("Reading", None, stream.size) as advance,
    ):
        for found in _each_batch(wanted, stream):
            whole.add(found)
            advance(found.progress)

    name = table.title(wanted.x)
    whole.report_the_reading(table, note)
    _require_rows(wanted, whole)
    _refuse_suspects(wanted, whole)
    whole.tally.report(table.place, note)
    seen = whole.seen[wanted.x]
    least = max(seen.least, 0) if choice.negative == "zero" else seen.least
    note(
        f"Used {seen.count:,} rows of {name!r}: least {amount_text(least)}, "
        f"largest {amount_text(seen.largest)}."
    )
    roles = {role: table.title(j) for role, j in wanted.masses.items()}
    groups = [
        (group_label(key), whole.groups[key].result()) for key in sorted(whole.groups)
    ]
    return Summarized(name, roles, groups)


def summarize_selection(selection: Selection) -> Summarized:
    """The summaries of a table that was short enough to be read whole."""
    frame = selection.frame
    masses = {role: frame[role] for role in selection.roles}
    vectors = _vectors(frame["x"], masses, frame.index)
    summaries = _by_group(vectors, frame["group"].to_numpy(), len(selection.labels))
    groups = list(zip(selection.labels, summaries, strict=True))
    return Summarized(selection.column, selection.roles, groups)
