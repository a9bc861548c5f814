"""From a stream of rows to a summary for each group, with an account of the others.

Each batch is read by the same rules as a whole table. What only the whole can tell is
gathered from the batches, and said at the end.
"""

from __future__ import annotations

import contextlib
import dataclasses
import math
import re
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float, Integer

from npri_jax._analysis import reading_steps, suspects
from npri_jax._analysis.account import Account, Tally, amount_text
from npri_jax._analysis.columns import ColumnReader
from npri_jax._analysis.conditions import Condition, read_conditions
from npri_jax._analysis.lookups import Lookup
from npri_jax._analysis.settings import Choice
from npri_jax._backends.numpy import thresholds
from npri_jax._errors import InputError
from npri_jax._files.cells import Cells, Remark
from npri_jax._files.source import Note
from npri_jax._files.styles import Styles
from npri_jax._files.table import Batch, ReadOptions, Table, TableStream
from npri_jax._input.rules import Rules
from npri_jax._numerics.threads import threaded
from npri_jax._output.progress import progress_bar
from npri_jax._samples.ragged import by_group
from npri_jax._summaries.pieces import Vectors, of_array
from npri_jax._summaries.summary import RunningSummary, Summary

GroupKey: TypeAlias = tuple[str, ...]
"""A label from each column of --by."""
_RULES = Rules(0, "", signed=True)
"""The rows have been checked already, and --negative has had its say."""


class Summarized(NamedTuple):
    column: str
    roles: dict[str, str]
    """By role, the name of the column that serves it."""
    groups: dict[GroupKey, Summary]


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
        return sorted({self.x, *self.by, *self.masses.values(), *filtered})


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
    used: Float[np.ndarray, " rows"] = dataclasses.field(
        default_factory=lambda: np.zeros(0)
    )
    """The values in use."""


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
    vectors: Vectors, numbers: Integer[np.ndarray, " rows"], keys: list[GroupKey]
) -> dict[GroupKey, Summary]:
    order, groups = by_group(numbers, len(keys))

    def of_group(number: int) -> Summary:
        members = order[groups.span(number)]
        return of_array(vectors.map(lambda vector: vector[members]), _RULES)

    return {key: of_group(number) for number, key in enumerate(keys)}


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
    values = reading_steps.read_values(columns, wanted.x, wanted.choice, account)
    values = reading_steps.settle_negatives(values, wanted.choice, account)
    if wanted.by:
        numbers, keys = columns.combined_labels(wanted.by, chosen)
        account.drop(numbers.isna(), "with no group")
    for role, mass in masses.items():
        account.drop(mass.isna(), f"with no value in {titles[role]!r}")
    for role, mass in masses.items():
        account.drop(mass == 0, f"with zero in {titles[role]!r}")

    vectors = _vectors(values, masses, account.rows)
    found.used = vectors.x
    if wanted.by:
        own_numbers = numbers.reindex(account.rows).to_numpy(int)
        found.summaries = _by_group(vectors, own_numbers, keys)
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


class _Whole:
    """What the batches so far add up to."""

    def __init__(self) -> None:
        self.tally = Tally()
        self.groups: dict[GroupKey, RunningSummary] = {}
        self.chosen = 0
        self.used = 0
        self.least = math.inf
        self.largest = -math.inf
        self.first_values = np.zeros(0)
        """Those of the first batch that has any."""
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
        if not self.used:
            self.first_values = found.used
        self.chosen += found.chosen
        self.used += len(found.used)
        self.least = found.used.min(initial=self.least)
        self.largest = found.used.max(initial=self.largest)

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
    reading_steps.require_used(whole.used, whole.chosen, wanted.table.title(wanted.x))


def _each_batch(wanted: _Wanted, stream: TableStream) -> Iterator[_FromBatch]:
    """This thread reads the file, and others do the rest."""
    return threaded(
        lambda batch: _read_batch(wanted, batch),
        stream.batches(wanted.positions),
        scope=contextlib.nullcontext,
        most=thresholds.STREAM_THREADS,
    )


def summarize_stream(
    stream: TableStream, options: ReadOptions, choice: Choice, note: Note, doubt: Note
) -> Summarized:
    """Read the stream once, and then say what was read and what looks wrong."""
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
    whole.tally.report(table.place, note)
    note(
        f"Used {whole.used:,} rows of {name!r}: least {amount_text(whole.least)}, "
        f"largest {amount_text(whole.largest)}."
    )
    for message in suspects.in_a_stream(
        name, whole.first_values, whole.used, whole.largest
    ):
        doubt(message)
    if choice.totals is None and whole.tally.total <= suspects.NAMED_ROWS:
        note("--stream does not look for rows that are totals of others.")
    roles = {role: table.title(j) for role, j in wanted.masses.items()}
    groups = {key: running.result() for key, running in whole.groups.items()}
    return Summarized(name, roles, groups)
