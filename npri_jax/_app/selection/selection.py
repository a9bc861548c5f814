"""From a table to the rows that are analysed, with an account of the others."""

from __future__ import annotations

import dataclasses
import re
import shlex
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from npri_jax._app.files.formats import open_table
from npri_jax._app.files.source import Note
from npri_jax._app.files.table import ReadOptions, Table
from npri_jax._app.selection.account import Account, amount_text
from npri_jax._app.selection.brackets import refuse_brackets
from npri_jax._app.selection.columns import ColumnReader
from npri_jax._app.selection.conditions import Condition, read_conditions
from npri_jax._app.selection.copies import copies_to_leave_out
from npri_jax._app.selection.matching import is_among
from npri_jax._app.selection.rank_columns import RankColumns
from npri_jax._app.selection.reading_steps import (
    NEGATIVE_ADVICE,
    apply_conditions,
    drop_weightless,
    naming_rows,
    open_columns,
    read_role,
    read_values,
    require_chosen,
    require_used,
    settle_negatives,
    unnamed_column,
)
from npri_jax._app.selection.replicate_columns import (
    Candidates,
    find_candidates,
    read_replicates,
)
from npri_jax._app.selection.row_names import row_names
from npri_jax._app.selection.suspects import header_witness
from npri_jax._app.selection.total_rules import totals_to_leave_out
from npri_jax._app.selection.totals import TotalsSearch
from npri_jax._app.settings import Choice
from npri_jax._base.errors import InputError

_MASSES = ("weights", "counts", "persons")
_NAMED_ROWS = 100_000
"""Longer files are microdata, whose other columns are not worth reading for names."""


@dataclasses.dataclass(frozen=True)
class Selection:
    """The rows of a table that an analysis uses, read as numbers and labels."""

    column: str
    """The name of the column of values."""
    roles: dict[str, str]
    """By role, the name of the column that serves it."""
    frame: pd.DataFrame
    """The rows of the design or, without one, those that are analysed.

    It has `x`, which is NaN outside the analysis; `group`, which is -1 there; and a
    column for each role and covariate.
    """
    replicates: Float[np.ndarray, "rows replicates"] | None
    labels: list[str]
    """The groups' labels, by number. A group may have no rows left."""
    rank: str | None = None
    """The name of the column of ranks."""
    sources: Sequence[str] = ()
    """The names of the columns of sources."""


def _places(table: Table, role: str, names: list[str]) -> list[int]:
    """Several columns of strata may also be listed with commas."""
    is_list = role == "strata" and len(names) == 1 and not table.matching(names[0])
    if is_list:
        names = names[0].split(",")
    return [table.position(name) for name in names]


def _sum_of_sources(total: pd.Series, choice: Choice) -> pd.Series:
    """The sources' sum, checked, as the values of an analysis that names no column."""
    negative = total < 0
    if choice.negative is None and negative.any():
        raise InputError(
            f"The sources' sum is negative in {negative.sum():,} row(s), the first "
            f"being {negative.idxmax()}. {NEGATIVE_ADVICE}"
        )
    return total


class _Wanted(NamedTuple):
    """The columns that an analysis reads, by their positions."""

    x: int
    is_sum: bool
    """Whether the values are the sources' sum. The first source then stands for `x`
    wherever the file's layout is looked at."""
    by: list[int]
    roles: dict[str, list[int]]
    ranked: RankColumns
    replicates: Candidates
    conditions: list[Condition]
    needed: set[int]
    """All of those but the replicate weights."""


def _wanted_columns(table: Table, options: ReadOptions, choice: Choice) -> _Wanted:
    conditions = read_conditions(table, choice.where)
    by = [table.position(name) for name in choice.by]
    roles = {role: _places(table, role, names) for role, names in choice.roles.items()}
    named = [] if options.column is None else [table.position(options.column)]
    ranked = RankColumns.of(table, choice)

    taken = {*by, *named, *ranked.places.values()}.union(*roles.values())
    replicates = find_candidates(table, choice.replication.columns, taken)
    given = named or ranked.sources
    x = (
        given[0]
        if given
        else unnamed_column(table, {*taken, *replicates.places}, conditions)
    )

    is_sum = bool(ranked.sources) and not named
    needed = {x, *taken, *(condition.column for condition in conditions)}
    return _Wanted(x, is_sum, by, roles, ranked, replicates, conditions, needed)


def _open_chosen(
    table: Table, wanted: _Wanted, options: ReadOptions, choice: Choice, note: Note
) -> tuple[ColumnReader, Account]:
    """Load the columns, and leave out the rows that --rows and --where do not
    choose."""
    further = [*wanted.replicates.places, *header_witness(table, wanted.x)]
    frame = table.load(sorted({*wanted.needed, *further}))
    columns, account = open_columns(table, frame, wanted.x, options, choice, note)
    if len(frame) and not len(account.rows):
        raise InputError(
            f"--rows leaves none: the data are in rows {frame.index[0]} to "
            f"{frame.index[-1]}."
        )
    apply_conditions(columns, wanted.conditions, account)
    require_chosen(len(account.rows), wanted.conditions)
    return columns, account


def _is_no_imputation(
    columns: ColumnReader, wanted: _Wanted, values: pd.Series, note: Note
) -> pd.Series:
    """Which rows belong to copies that are no imputations, as the original is none.

    `values` are those of the rows that meet the conditions.
    """
    (j,) = wanted.roles["imputations"]
    copies = columns.labels(j, columns.frame.index, has_marks=True)
    is_empty = pd.concat([columns.is_empty(j) for j in wanted.needed], axis=1)
    has_gap = is_empty.any(axis=1)
    has_gap |= values.isna().reindex(has_gap.index, fill_value=False)
    title = columns.table.title(j)
    unequal = None if is_among(columns.keep, title) else f"--keep {shlex.quote(title)}"
    left_out = copies_to_leave_out(copies, values.index, has_gap, note, unequal)
    return copies.isin(left_out)


def _settle_totals(
    search: TotalsSearch, wanted: _Wanted, choice: Choice, account: Account, note: Note
) -> pd.Index:
    """Leave out the totals, and refuse what may be totals or brackets."""
    table = search.columns.table
    found = None if choice.totals == "keep" else search.totals()
    is_short = search.columns.frame.index[-1] <= _NAMED_ROWS
    names = {}
    if (is_short or found) and not search.is_microdata:
        names = row_names(table, account.rows, {wanted.x, *wanted.by})

    # With counts or weights, the brackets have been given values.
    for title, own in names.items():
        if not search.masses and not is_among(choice.keep, title):
            refuse_brackets(title, own, table.title(wanted.x))
    if choice.totals == "keep":
        return account.rows[:0]
    totals = totals_to_leave_out(search, found, names, choice.totals, note)
    reason = "by --totals" if choice.totals else "as totals"
    account.drop(pd.Series(True, totals), reason, by_request=True)
    return totals


def _add_values(
    frame: pd.DataFrame,
    used: pd.Index,
    values: pd.Series,
    groups: pd.Series,
    covariates: pd.DataFrame,
) -> None:
    """Give the frame these columns, which are blank in the rows that are not `used`."""
    frame["x"] = values.reindex(used)
    for name in covariates:
        frame[name] = covariates[name].reindex(used)
    frame["group"] = (
        groups.reindex(used).astype(int).reindex(frame.index, fill_value=-1)
    )


def _describe_used(
    columns: ColumnReader, x: int, name: str, used: pd.Series, note: Note
) -> None:
    if len(used):
        least = amount_text(used.min())
        median = amount_text(used.median())
        largest = amount_text(used.max())
        note(
            f"Used {len(used):,} rows of {name!r}: least {least}, median {median}, "
            f"largest {largest}."
        )
    if remark := columns.labelled_values(x, used):
        note(remark)


def select(table: Table, options: ReadOptions, choice: Choice, note: Note) -> Selection:
    """Read the columns in use, and leave out the rows that cannot be analysed."""
    wanted = _wanted_columns(table, options, choice)
    ranked = wanted.ranked
    sources = list(map(table.title, ranked.sources))
    name = " + ".join(sources) if wanted.is_sum else table.title(wanted.x)
    titles = {
        role: ", ".join(map(table.title, places))
        for role, places in wanted.roles.items()
    }
    columns, account = _open_chosen(table, wanted, options, choice, note)
    chosen = account.rows

    # Read. A design needs every row, and not only those that meet the conditions.
    design_rows = columns.frame.index if choice.has_design else chosen
    by_role = {
        role: read_role(columns, role, places, design_rows)
        for role, places in wanted.roles.items()
    }
    frame = pd.DataFrame(by_role, design_rows)
    masses = {role: frame[role] for role in _MASSES if role in wanted.roles}
    drop_weightless(masses, titles, account)
    require_used(len(account.rows), len(chosen), name)
    if wanted.by:
        groups, labels = columns.combinations(wanted.by, chosen)
    else:
        groups = pd.Series(0, chosen)
        labels = ["all"]
    covariates = ranked.read(columns, account.rows)
    if wanted.is_sum:
        values = _sum_of_sources(ranked.total(covariates), choice)
    else:
        values = read_values(columns, wanted.x, choice, account)
        is_omitted = (values < 0) & (choice.negative == "omit")
        columns.refuse_codes(wanted.x, values.mask(is_omitted))
    values = settle_negatives(values, choice, account)

    # Leave out the rows that lack something.
    for covariate, j in ranked.places.items():
        account.drop(
            covariates[covariate].isna(), f"with no value in {table.title(j)!r}"
        )
    account.drop(groups.isna(), "with no group")
    for role, title in titles.items():
        account.drop(frame[role].isna(), f"with no value in {title!r}")
    require_used(len(account.rows), len(chosen), name)

    # Leave out those that are no observations. They are no part of a design either.
    is_imputed = "imputations" in wanted.roles
    if is_imputed:
        is_original = _is_no_imputation(columns, wanted, values, note)
        account.drop(is_original, "of the incomplete original", by_request=True)
        frame = frame[~is_original[frame.index]]
    by_place = {wanted.roles[role][0]: mass for role, mass in masses.items()}
    is_microdata = choice.has_design or is_imputed
    search = TotalsSearch(columns, wanted.x, values, groups, by_place, is_microdata)
    totals = _settle_totals(search, wanted, choice, account, note)
    if len(totals):
        frame = frame.drop(totals, errors="ignore")

    frame = frame.dropna() if choice.has_design else frame.loc[account.rows]
    _add_values(frame, account.rows, values, groups, covariates)

    # Say what was done.
    used = frame.loc[account.rows, "x"]
    account.tally.report(table.place, note)
    _describe_used(columns, wanted.x, name, used, note)
    if mismatch := ranked.mismatch(name, used, covariates):
        note(mismatch)

    replicates = None
    if wanted.replicates.places:
        replicates = read_replicates(columns, wanted.replicates, frame["weights"])
    rank = None if ranked.rank is None else table.title(ranked.rank)
    return Selection(name, titles, frame, replicates, labels, rank, sources)


def read_column(
    path: str, column: str | None, weights: str | None, note: Note
) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, " rows"] | None]:
    """A file's values that are not missing, and their weights."""
    options = ReadOptions(column)
    choice = Choice({} if weights is None else {"weights": [weights]})
    try:
        table = open_table(path, options, note)
        with naming_rows(table):
            frame = select(table, options, choice, note).frame
    except InputError as error:
        if not re.search(r"--(?!column|weights)[a-z]", str(error)):
            raise
        raise InputError(
            f"{error} Those are flags of npri analyze. For --population-file, save a "
            "file that needs none, or pass npri.Empirical to npri.simulate in Python."
        ) from None
    x = frame["x"].to_numpy()
    return x, None if weights is None else frame["weights"].to_numpy()
