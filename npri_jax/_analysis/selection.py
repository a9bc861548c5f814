"""From a table to the rows that are analysed, with an account of the others."""

import dataclasses

import numpy as np
import pandas as pd

from npri_jax._analysis import suspects
from npri_jax._analysis.columns import Columns, replicate_columns
from npri_jax._analysis.conditions import COMPARISONS, Condition, equal_rows, read_conditions
from npri_jax._analysis.settings import Choice, Replication
from npri_jax._errors import InputError
from npri_jax._files.formats import open_table
from npri_jax._files.numbers import Notation
from npri_jax._files.source import Note
from npri_jax._files.table import ReadOptions, Table


@dataclasses.dataclass(frozen=True)
class Selection:
    column: str
    roles: dict[str, str]
    """The names of the columns that serve each."""
    survey: pd.DataFrame
    """The rows of the design or, without one, those that are analysed: `x`, NaN outside the analysis; its `group`,
    -1 there; and a column for each role."""
    replicates: np.ndarray | None
    labels: list[str]
    """Of the groups, by number. One may have no rows left."""


def _shown(value: float) -> str:
    return f"{round(value, 2):,.15g}" if abs(value) >= 1000 else f"{value:.6g}"


class _Account:
    """The rows still in use, and why each of the others is not."""

    def __init__(self, rows: pd.Index) -> None:
        self.rows, self._total, self._reasons = rows, len(rows), list[str]()

    def drop(self, flags: pd.Series, reason: str, by_request: bool = False) -> None:
        dropped = flags.reindex(self.rows, fill_value=False).to_numpy(bool)
        if dropped.any():
            self._reasons.append(
                f"{dropped.sum():,} {reason}" + f" (the first is row {self.rows[dropped][0]})" * (not by_request)
            )
            self.rows = self.rows[~dropped]

    def report(self, name: str, values: pd.Series, note: Note) -> None:
        if self._reasons:
            note(f"Left out {self._total - len(self.rows):,} of {self._total:,} rows: {'; '.join(self._reasons)}.")
        if len(values):
            least, median, largest = map(_shown, (values.min(), values.median(), values.max()))
            note(f"Used {len(values):,} rows of {name!r}: least {least}, median {median}, largest {largest}.")


def _filter(columns: Columns, conditions: list[Condition], account: _Account, note: Note) -> None:
    for condition in conditions:
        j, sign, values = condition
        if sign in COMPARISONS:
            meets = COMPARISONS[sign](columns.numbers(j, account.rows), float(values[0]))
        else:
            meets = equal_rows(columns.table, condition, columns.frame[j], note)
        account.drop(~meets, f"by --where on {columns.table.names[j]!r}", by_request=True)
    if not len(account.rows):
        raise InputError(
            "No row meets all of the --where conditions." if conditions else "The file has no rows of data."
        )


def _role(columns: Columns, role: str, j: int, rows: pd.Index) -> pd.Series:
    if role in ("clusters", "strata", "imputations"):
        return columns.labels(j, rows, has_marks=role != "strata")
    values = columns.numbers(j, rows) if role == "fpc" else columns.amounts(j, rows)
    columns.refuse(j, values < 0, f"is negative, which --{role} does not allow")
    if role == "counts":
        columns.refuse(j, values % 1 > 0, "is no whole count; for sampling weights use --weights")
    return values


def _values(columns: Columns, j: int, choice: Choice, account: _Account) -> pd.Series:
    values, name = columns.amounts(j, account.rows), columns.table.names[j]
    account.drop(columns.coded(j, values), "by --missing", by_request=True)
    account.drop(values.isna(), f"with no value in {name!r}")
    values = values.reindex(account.rows)
    negative = values < 0
    if choice.negative is None:
        advice = "Say what to do: --negative omit, zero or keep; or, if it is a code, --missing."
        columns.refuse(j, negative, "is negative", advice)
    elif choice.negative == "omit":
        account.drop(negative, "negative")
    elif choice.negative == "zero" and negative.any():
        columns.notation.note(
            f"Negative values are read as zero: {negative.sum():,}, the first in row {negative.idxmax()}."
        )
    return values.clip(lower=0) if choice.negative == "zero" else values


def _groups(columns: Columns, by: list[int], rows: pd.Index) -> tuple[pd.Series, list[str]]:
    """Each row's group, NaN if it lacks a label."""
    if not by:
        return pd.Series(0, rows), ["all"]
    keys = pd.DataFrame({k: columns.labels(j, rows) for k, j in enumerate(by)}).dropna()
    numbers = keys.groupby(list(keys), observed=True).ngroup()
    firsts = keys.loc[numbers.drop_duplicates().sort_values().index]
    return numbers.reindex(rows), [" / ".join(key) for key in firsts.itertuples(index=False)]


def _replicates(columns: Columns, places: list[int], rows: pd.Index) -> np.ndarray:
    matrix = np.empty((len(places), len(rows)))
    for row, j in zip(matrix, places, strict=True):
        values = columns.amounts(j, rows)
        columns.refuse(j, values.isna(), "is no replicate weight, though the row has a weight")
        row[:] = values
    names = columns.table.names
    columns.notation.note(f"Read {len(places)} replicate weights, {names[places[0]]!r} to {names[places[-1]]!r}.")
    return np.ascontiguousarray(matrix.T)


def select(table: Table, options: ReadOptions, choice: Choice, note: Note, doubt: Note) -> Selection:
    """`note` is told what was read, and `doubt` what looks wrong."""
    conditions, by = read_conditions(table, choice.where), [table.position(name) for name in choice.by]
    places = {role: table.position(name) for role, name in choice.roles.items()}
    taken = {*by, *places.values(), *([] if options.column is None else [table.position(options.column)])}
    replicates = replicate_columns(table, list(choice.replication.columns), taken)
    filtered = {condition.column for condition in conditions}
    others = {*taken, *replicates, *(condition.column for condition in conditions if condition.sign == "=")}
    x = table.lone_numeric(others, filtered) if options.column is None else table.position(options.column)
    frame = table.load(sorted({*taken, *replicates, *filtered, x}))
    account, name = _Account(frame.index), table.names[x] or f"@{x + 1}"
    account.drop(pd.Series(~options.keeps(frame.index), frame.index), "by --rows", by_request=True)
    if len(frame) and not len(account.rows):
        raise InputError(f"--rows leaves none: the data are in rows {frame.index[0]} to {frame.index[-1]}.")
    is_census = any("!!" in alias for alias in [name, *table.aliases.get(x, [])])
    notation = Notation(note, options.decimal, table.delimiter, is_census)
    columns = Columns(table, frame.loc[account.rows] if options.rows else frame, notation, choice.missing)

    _filter(columns, conditions, account, note)
    chosen, rows = len(account.rows), columns.frame.index if choice.has_design else account.rows
    survey = pd.DataFrame({role: _role(columns, role, j, rows) for role, j in places.items()}, rows)
    numbers, labels = _groups(columns, by, account.rows)
    values = _values(columns, x, choice, account)
    account.drop(numbers.isna(), "with no group")
    for role, j in places.items():
        account.drop(survey[role].isna(), f"with no value in {table.names[j]!r}")
    if not len(account.rows):
        raise InputError(
            f"All {chosen:,} rows have a missing value in {name!r} or another column in use, or are left out."
        )
    survey = survey.dropna() if choice.has_design else survey.loc[account.rows]
    survey["x"] = values.reindex(account.rows)
    survey["group"] = numbers.reindex(account.rows).astype(int).reindex(survey.index, fill_value=-1)
    for role in ("weights", "counts", "persons"):
        if role in places:
            account.drop(survey[role] == 0, f"with zero in {table.names[places[role]]!r}")
    used = survey.loc[account.rows, ["x", "group"]]
    account.report(name, used["x"], note)
    if remark := columns.labelled_values(x, used["x"]):
        note(remark)
    for message in suspects.find(table, x, used, set(by)):
        doubt(message)
    matrix = _replicates(columns, replicates, survey.index) if replicates else None
    return Selection(name, {role: table.names[j] for role, j in places.items()}, survey, matrix, labels)


def read_column(path: str, column: str | None, weights: str | None, note: Note) -> tuple[np.ndarray, np.ndarray | None]:
    """The values that are not missing, and their weights."""
    options, roles = ReadOptions(column), {} if weights is None else {"weights": weights}
    choice = Choice([], [], roles, Replication([], None, None, None, True), "raise", [], None)
    survey = select(open_table(path, options, note), options, choice, note, note).survey
    return survey["x"].to_numpy(), survey["weights"].to_numpy() if roles else None
