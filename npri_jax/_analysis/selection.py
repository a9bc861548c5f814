"""From a table to the rows that are analysed, with an account of the others."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from npri_jax._analysis import suspects
from npri_jax._analysis.account import Account, shown
from npri_jax._analysis.columns import ColumnReader
from npri_jax._analysis.conditions import Condition, meeting, read_conditions
from npri_jax._analysis.copies import copies_to_leave_out
from npri_jax._analysis.rank_columns import RankColumns
from npri_jax._analysis.replicate_columns import find_candidates, read_replicates
from npri_jax._analysis.settings import Choice
from npri_jax._analysis.totals import Search
from npri_jax._errors import InputError
from npri_jax._files.cells import CellError
from npri_jax._files.formats import open_table
from npri_jax._files.numbers import Notation
from npri_jax._files.source import Note
from npri_jax._files.table import ReadOptions, Table

BY_ROWS = "by --rows"
_MASSES = ("weights", "counts", "persons")
_NEGATIVE_ADVICE = (
    "Say what to do: --negative omit, zero or keep; or, if it is a code, --missing."
)


@dataclasses.dataclass(frozen=True)
class Selection:
    column: str
    roles: dict[str, str]
    """The names of the columns that serve each."""
    survey: pd.DataFrame
    """The rows of the design or, without one, those that are analysed: `x`, NaN outside
    the analysis; its `group`, -1 there; and a column for each role and covariate."""
    replicates: np.ndarray | None
    labels: list[str]
    """Of the groups, by number. One may have no rows left."""
    rank: str | None = None
    """The name of the column of ranks."""
    sources: Sequence[str] = ()
    """Those of the sources."""


@contextlib.contextmanager
def naming_rows(table: Table, has_all_rows: bool = True) -> Iterator[None]:
    """Gives an error in a cell the place that the table has for its row.

    One batch of a stream cannot say how many such cells there are in all.
    """
    try:
        yield
    except CellError as error:
        cells = error.cells if has_all_rows else error.cells._replace(number=1)
        message = f"{cells.worded(table.place)} {error.advice}".rstrip()
        raise InputError(message) from None


def unnamed_column(table: Table, taken: set[int], conditions: list[Condition]) -> int:
    """That of the values, where the user names none."""
    filtered = {condition.column for condition in conditions}
    matched = {condition.column for condition in conditions if condition.sign == "="}
    return table.lone_numeric(taken | matched, filtered)


def apply_conditions(
    columns: ColumnReader, conditions: list[Condition], account: Account
) -> None:
    for condition in conditions:
        reason = f"by --where on {columns.table.title(condition.column)!r}"
        account.drop(
            ~meeting(columns, condition, account.rows), reason, by_request=True
        )


def require_chosen(chosen: int, conditions: list[Condition]) -> None:
    if not chosen:
        raise InputError(
            "No row meets all of the --where conditions."
            if conditions
            else "The file has no rows of data."
        )


def require_used(used: int, chosen: int, name: str) -> None:
    if not used:
        raise InputError(
            f"All {chosen:,} rows have a missing value in {name!r} or another column "
            "in use, or are left out."
        )


def _places(table: Table, role: str, names: list[str]) -> list[int]:
    """Several columns of strata may also be listed with commas."""
    is_list = role == "strata" and len(names) == 1 and not table.matching(names[0])
    return [
        table.position(name) for name in (names[0].split(",") if is_list else names)
    ]


def read_role(
    columns: ColumnReader, role: str, places: list[int], rows: pd.Index
) -> pd.Series:
    if len(places) > 1:
        numbers, names = columns.combinations(places, rows)
        # A label that holds " / " must not merge two strata.
        if len(set(names)) < len(names):
            names = [f"{name} ({number})" for number, name in enumerate(names, 1)]
        return numbers.map(dict(enumerate(names)))
    (j,) = places
    if role in ("clusters", "strata", "imputations"):
        return columns.labels(j, rows, has_marks=role != "strata")
    values = (
        columns.minding_the_unit().numbers(j, rows)
        if role == "fpc"
        else columns.amounts(j, rows)
    )
    columns.refuse(j, values < 0, f"is negative, which --{role} does not allow")
    if role == "counts":
        columns.refuse(
            j, values % 1 > 0, "is no whole count; for sampling weights use --weights"
        )
    return values


def read_values(
    columns: ColumnReader, j: int, choice: Choice, account: Account
) -> pd.Series:
    """For the rows that meet the conditions, with NaN where there is none. Those are
    dropped from the account."""
    values = columns.minding_the_unit(choice.unit_matters).amounts(j, account.rows)
    is_coded = columns.coded(j, values)
    account.drop(is_coded, "by --missing", by_request=True)
    account.drop(values.isna(), f"with no value in {columns.table.title(j)!r}")
    values = values.mask(is_coded)
    if choice.negative is None:
        columns.refuse(j, values < 0, "is negative", _NEGATIVE_ADVICE)
    return values


def _sum_of_sources(total: pd.Series, choice: Choice) -> pd.Series:
    """As the values, where no column is named for them."""
    negative = total < 0
    if choice.negative is None and negative.any():
        raise InputError(
            f"The sources' sum is negative in {negative.sum():,} row(s), the first "
            f"being {negative.idxmax()}. {_NEGATIVE_ADVICE}"
        )
    return total


def settle_negatives(values: pd.Series, choice: Choice, account: Account) -> pd.Series:
    if choice.negative == "omit":
        account.drop(values < 0, "negative")
    if choice.negative != "zero":
        return values
    account.note_zeroed(values < 0)
    return values.clip(lower=0)


def _is_no_imputation(
    columns: ColumnReader,
    copies: pd.Series,
    values: pd.Series,
    used: set[int],
    note: Note,
    doubt: Note,
) -> pd.Series:
    """Which rows belong to copies that are no imputations. `values` are those of the
    rows that meet the conditions."""
    has_gap = pd.concat([columns.is_empty(j) for j in used], axis=1).any(axis=1)
    has_gap |= values.isna().reindex(has_gap.index, fill_value=False)
    return copies.isin(copies_to_leave_out(copies, values.index, has_gap, note, doubt))


def _settle_totals(
    search: Search, choice: Choice, account: Account, note: Note
) -> tuple[pd.Index, list[str]]:
    """The rows that are left out as totals, and the doubts about those that are not."""
    totals = None if choice.totals == "keep" else search.totals()
    if totals is None:
        if choice.totals == "omit":
            note(
                "No row was found to be a total of others, so --totals omit leaves "
                "none out."
            )
        return account.rows[:0], []
    if choice.totals is None:
        return account.rows[:0], [search.suspicion(totals)]
    note(f"Left out as totals: {search.named(totals.rows)}.")
    account.drop(pd.Series(True, totals.rows), "by --totals", by_request=True)
    return totals.rows, []


def open_columns(
    table: Table,
    frame: pd.DataFrame,
    x: int,
    options: ReadOptions,
    choice: Choice,
    note: Note,
) -> tuple[ColumnReader, Account]:
    """The columns that were loaded, within --rows."""
    account = Account(frame.index)
    if options.rows:
        is_outside = pd.Series(~options.keeps(frame.index), frame.index)
        account.drop(is_outside, BY_ROWS, by_request=True)
        frame = frame.loc[account.rows]
    is_census = any(
        "!!" in alias for alias in [table.names[x], *table.aliases.get(x, [])]
    )
    notation = Notation(note, options.decimal, table.delimiter, is_census)
    return ColumnReader(table, frame, notation, choice.missing), account


def select(
    table: Table, options: ReadOptions, choice: Choice, note: Note, doubt: Note
) -> Selection:
    """`note` is told what was read, and `doubt` what looks wrong."""
    conditions = read_conditions(table, choice.where)
    by = [table.position(name) for name in choice.by]
    places = {role: _places(table, role, names) for role, names in choice.roles.items()}
    titles = {role: ", ".join(map(table.title, own)) for role, own in places.items()}
    named = [] if options.column is None else [table.position(options.column)]
    ranked = RankColumns.of(table, choice)
    taken = {*by, *named, *(j for own in places.values() for j in own)}
    taken |= set(ranked.places.values())
    replicates = find_candidates(table, choice.replication.columns, taken)
    filtered = {condition.column for condition in conditions}
    others = {*taken, *replicates.places}
    sources = list(map(table.title, ranked.sources))
    # With sources alone the values are their sum, and the first one stands for it
    # wherever the file's layout is looked at.
    is_sum = bool(sources) and not named
    given = named or ranked.sources
    x = given[0] if given else unnamed_column(table, others, conditions)
    name = " + ".join(sources) if is_sum else table.title(x)
    frame = table.load(sorted({*others, *filtered, x}))
    columns, account = open_columns(table, frame, x, options, choice, note)
    if len(frame) and not len(account.rows):
        raise InputError(
            f"--rows leaves none: the data are in rows {frame.index[0]} to "
            f"{frame.index[-1]}."
        )

    apply_conditions(columns, conditions, account)
    require_chosen(len(account.rows), conditions)
    chosen = account.rows
    rows = columns.frame.index if choice.has_design else chosen
    survey = pd.DataFrame(
        {role: read_role(columns, role, own, rows) for role, own in places.items()},
        rows,
    )
    numbers, labels = (
        columns.combinations(by, chosen) if by else (pd.Series(0, chosen), ["all"])
    )
    covariates = ranked.read(columns, chosen, doubt)
    if is_sum:
        values = _sum_of_sources(ranked.total(covariates), choice)
    else:
        values = read_values(columns, x, choice, account)
    values = settle_negatives(values, choice, account)
    for own, j in ranked.places.items():
        account.drop(covariates[own].isna(), f"with no value in {table.title(j)!r}")
    account.drop(numbers.isna(), "with no group")
    for role in places:
        account.drop(survey[role].isna(), f"with no value in {titles[role]!r}")
    require_used(len(account.rows), len(chosen), name)

    # Rows that are no observations are no part of a design either.
    if "imputations" in places:
        copies = columns.labels(
            places["imputations"][0], columns.frame.index, has_marks=True
        )
        is_no_imputation = _is_no_imputation(
            columns, copies, values, {*taken, *filtered, x}, note, doubt
        )
        account.drop(is_no_imputation, "of the incomplete original", by_request=True)
        survey = survey[~is_no_imputation[survey.index]]
    masses = {places[role][0]: survey[role] for role in _MASSES if role in places}
    is_microdata = choice.has_design or "imputations" in places
    search = Search(columns, x, values, numbers, masses, is_microdata)
    totals, doubts = _settle_totals(search, choice, account, note)
    survey = survey.drop(totals, errors="ignore") if len(totals) else survey

    survey = survey.dropna() if choice.has_design else survey.loc[account.rows]
    survey["x"] = values.reindex(account.rows)
    for own in covariates:
        survey[own] = covariates[own].reindex(account.rows)
    survey["group"] = (
        numbers.reindex(account.rows).astype(int).reindex(survey.index, fill_value=-1)
    )
    for role in filter(places.__contains__, _MASSES):
        account.drop(survey[role] == 0, f"with zero in {titles[role]!r}")
    used = survey.loc[account.rows, "x"]
    account.tally.report(table.place, note)
    if len(used):
        least, median, largest = map(shown, (used.min(), used.median(), used.max()))
        note(
            f"Used {len(used):,} rows of {name!r}: least {least}, median {median}, "
            f"largest {largest}."
        )
    if remark := columns.labelled_values(x, used):
        note(remark)
    if mismatch := ranked.mismatch(name, used, covariates):
        doubts.append(mismatch)
    for message in [*doubts, *suspects.find(table, x, used, set(by))]:
        doubt(message)
    matrix = (
        read_replicates(columns, replicates, survey["weights"], doubt)
        if replicates.places
        else None
    )
    rank = None if ranked.rank is None else table.title(ranked.rank)
    return Selection(name, titles, survey, matrix, labels, rank, sources)


def read_column(
    path: str, column: str | None, weights: str | None, note: Note
) -> tuple[np.ndarray, np.ndarray | None]:
    """The values that are not missing, and their weights."""
    options = ReadOptions(column)
    choice = Choice({} if weights is None else {"weights": [weights]})
    table = open_table(path, options, note)
    with naming_rows(table):
        survey = select(table, options, choice, note, note).survey
    return survey["x"].to_numpy(), survey[
        "weights"
    ].to_numpy() if choice.roles else None
