"""The steps from a table's columns to the values in use, which streams take too."""

import contextlib
from collections.abc import Iterator

import pandas as pd

from npri_jax._app.files.cells import CellError
from npri_jax._app.files.numbers import Notation
from npri_jax._app.files.source import Note
from npri_jax._app.files.table import ReadOptions, Table
from npri_jax._app.selection.account import Account
from npri_jax._app.selection.columns import ColumnReader
from npri_jax._app.selection.conditions import Condition, rows_meeting
from npri_jax._app.selection.suspects import (
    header_witness,
    refuse_row_numbers,
    repeats_the_header,
)
from npri_jax._app.settings import Choice
from npri_jax._base.errors import InputError

BY_ROWS = "by --rows"
NEGATIVE_ADVICE = (
    "Say what to do: --negative omit, zero or keep; or, if it is a code, --missing."
)


@contextlib.contextmanager
def naming_rows(table: Table, has_all_rows: bool = True) -> Iterator[None]:
    """Word an error in a cell with the place that the table has for its row.

    One batch of a stream cannot say how many such cells there are in all.
    """
    try:
        yield
    except CellError as error:
        cells = error.cells if has_all_rows else error.cells._replace(number=1)
        message = f"{cells.worded(table.place)} {error.advice}".rstrip()
        raise InputError(message) from None


def unnamed_column(table: Table, taken: set[int], conditions: list[Condition]) -> int:
    """The column of the values, where the user names none."""
    filtered = {condition.column for condition in conditions}
    # A column that must equal something has no inequality left to measure.
    matched = {condition.column for condition in conditions if condition.sign == "="}
    x = table.lone_numeric(taken | matched, filtered)
    refuse_row_numbers(table, x)
    return x


def open_columns(
    table: Table,
    frame: pd.DataFrame,
    x: int,
    options: ReadOptions,
    choice: Choice,
    note: Note,
) -> tuple[ColumnReader, Account]:
    """A reader of the loaded columns, within --rows, and the account of those rows."""
    account = Account(frame.index)
    if options.rows:
        is_outside = pd.Series(~options.keeps(frame.index), frame.index)
        account.drop(is_outside, BY_ROWS, by_request=True)
    for j in header_witness(table, x):
        account.drop(repeats_the_header(table, frame, j, x), "that repeat the header")
    if len(account.rows) < len(frame):
        frame = frame.loc[account.rows]
    # The US Census Bureau joins the parts of a heading with two exclamation marks.
    headings = [table.names[x], *table.aliases.get(x, [])]
    is_census = any("!!" in heading for heading in headings)
    notation = Notation(note, options.decimal, table.delimiter, is_census)
    said = choice.missing, choice.zero, choice.keep
    return ColumnReader(table, frame, notation, *said), account


def apply_conditions(
    columns: ColumnReader, conditions: list[Condition], account: Account
) -> None:
    for condition in conditions:
        meets = rows_meeting(columns, condition, account.rows)
        reason = f"by --where on {columns.table.title(condition.column)!r}"
        account.drop(~meets, reason, by_request=True)


def require_chosen(chosen: int, conditions: list[Condition]) -> None:
    if chosen:
        return
    if conditions:
        raise InputError("No row meets all of the --where conditions.")
    raise InputError("The file has no rows of data.")


def require_used(used: int, chosen: int, name: str) -> None:
    if not used:
        raise InputError(
            f"All {chosen:,} rows have a missing value in {name!r} or another column "
            "in use, or are left out."
        )


def _combined_strata(
    columns: ColumnReader, places: list[int], rows: pd.Index
) -> pd.Series:
    numbers, names = columns.combinations(places, rows)
    # A label that holds " / " must not merge two strata.
    if len(set(names)) < len(names):
        names = [f"{name} ({number})" for number, name in enumerate(names, 1)]
    return numbers.map(dict(enumerate(names)))


def read_role(
    columns: ColumnReader, role: str, places: list[int], rows: pd.Index
) -> pd.Series:
    """The weights, clusters or the like of these rows, with NaN where one is
    missing."""
    if len(places) > 1:
        return _combined_strata(columns, places, rows)
    (j,) = places
    if role in ("clusters", "strata", "imputations"):
        # A stratum may well be called NA, as North America is.
        return columns.labels(j, rows, has_marks=role != "strata")

    if role == "fpc":
        # One merged cell may give a stratum's population to all its rows.
        values = columns.minding_the_unit().numbers(j, rows)
    else:
        # Weights may have any unit, but counts give n.
        values = columns.minding_the_unit(role == "counts").amounts(j, rows)
        if columns.lookups is None:  # one batch cannot tell what looks like a code
            values = columns.without_codes(j, values)
    columns.refuse(j, values < 0, f"is negative, which --{role} does not allow")
    if role == "counts":
        is_fraction = values % 1 > 0
        columns.refuse(
            j, is_fraction, "is no whole count; for sampling weights use --weights"
        )
    return values


def drop_weightless(
    masses: dict[str, pd.Series], titles: dict[str, str], account: Account
) -> None:
    """A row of no weight is no part of the sample, so its cells need not be valid."""
    for role, mass in masses.items():
        account.drop(mass == 0, f"with zero in {titles[role]!r}")


def read_values(
    columns: ColumnReader, j: int, choice: Choice, account: Account
) -> pd.Series:
    """The values of the rows in use. A row that has none gets NaN, and is left out."""
    values = columns.minding_the_unit(choice.unit_matters).amounts(j, account.rows)
    is_coded = columns.coded(j, values)
    account.drop(is_coded, "by --missing", by_request=True)
    account.drop(values.isna(), f"with no value in {columns.table.title(j)!r}")
    values = values.mask(is_coded)
    if choice.negative is None:
        columns.refuse(j, values < 0, "is negative", NEGATIVE_ADVICE)
    return values


def settle_negatives(values: pd.Series, choice: Choice, account: Account) -> pd.Series:
    """Do with the negative values what --negative says."""
    if choice.negative == "omit":
        account.drop(values < 0, "negative")
    if choice.negative != "zero":
        return values
    account.note_zeroed(values < 0)
    return values.clip(lower=0)
