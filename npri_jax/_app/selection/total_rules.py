"""What becomes of the rows that are totals of others, by their sums or their names.

Where both say so, they are left out. Either alone can be chance, and so the user must
decide.
"""

import shlex

import numpy as np
import pandas as pd

from npri_jax._app.files.source import Note
from npri_jax._app.files.table import listed
from npri_jax._app.selection.hierarchy import rounding_step
from npri_jax._app.selection.row_names import named_as_totals
from npri_jax._app.selection.subtotals import rounding_error
from npri_jax._app.selection.totals import TotalRows, TotalsSearch
from npri_jax._app.settings import TotalRule
from npri_jax._base.errors import InputError

_SPANS = 12
"""The most spans of rows that a message offers for --rows."""


def _spans_without(rows: pd.Index, read: pd.Index) -> list[str]:
    """For --rows: the rows that were `read`, but for these."""
    kept = read.difference(rows).to_numpy()
    runs = np.split(kept, np.flatnonzero(np.diff(kept) > 1) + 1)
    return [f"{run[0]}:{run[-1]}" for run in runs if len(run)]


def _error_of_sums(search: TotalsSearch, totals: TotalRows) -> InputError:
    spans = _spans_without(totals.rows, search.columns.frame.index)
    flags = "--totals omit"
    if len(spans) <= _SPANS:
        flags = f"--rows {','.join(spans)} or {flags}"
    if len(totals.rows) == 1:
        sign = f"{totals.of_one}. If it is a total"
    else:
        sign = f"{totals.of_several}. If they are totals"
    return InputError(
        f"{search.named(totals.rows)} {sign}, use {flags}; if not, --totals keep."
    )


def _error_of_names(title: str, names: pd.Series) -> InputError:
    totals = list(names.unique()[:10])
    quoted = [f'"{name}"' if "," in name else name for name in totals]
    condition = shlex.quote(f"{title}!={','.join(quoted)}")
    return InputError(
        f"Column {title!r} has {listed(totals)}. If such rows are totals or means of "
        f"others, leave out these and any like them, as by --where {condition}; if "
        "not, give --totals keep."
    )


def _is_sum_of_the_rest(rows: pd.Index, values: pd.Series) -> bool:
    """Whether they are one row, which equals the others' sum to rounding."""
    known = values.dropna()
    if len(rows) != 1 or len(known) < 3 or not known.any():
        return False
    total = known[rows[0]]
    gap = abs(2 * total - known.sum())
    step = rounding_step(known.abs().to_numpy())
    # Among small integers, rounding alone would excuse nearly any gap.
    largest_gap = min(rounding_error(step, len(known) - 1), abs(total) / 100)
    return bool(gap <= largest_gap)


def totals_to_leave_out(
    search: TotalsSearch,
    found: TotalRows | None,
    names: dict[str, pd.Series],
    rule: TotalRule | None,
    note: Note,
) -> pd.Index:
    """The rows that are left out. Those that may be totals, but stay, are refused.

    Args:
        search: It knows the rows' values and groups.
        found: What it found.
        names: By column, the names of the rows in use.
        rule: "omit", or None for the default.
        note: Is told which rows are left out.
    """
    groups = search.groups[search.values.dropna().index]

    def mixes_with_parts(rows: pd.Index) -> bool:
        """Totals that make groups of their own, as under --by, spoil no figure."""
        is_total = groups.index.isin(rows)
        return bool(groups[~is_total].isin(groups[is_total]).any())

    none = groups.index[:0]
    by_name = {title: named_as_totals(own) for title, own in names.items()}
    named = none.append([own.index for own in by_name.values()]).unique()
    summed = none if found is None else found.rows
    if _is_sum_of_the_rest(named, search.values):
        summed = summed.union(named)

    left_out = none
    if rule == "omit" or (summed.isin(named).all() and mixes_with_parts(summed)):
        left_out = summed
    elif found is not None and not found.may_be_chance and mixes_with_parts(summed):
        raise _error_of_sums(search, found)

    for title, own in by_name.items():
        remaining = own.drop(left_out, errors="ignore")
        if len(remaining) and mixes_with_parts(own.index):
            raise _error_of_names(title, remaining)

    if len(left_out):
        note(f"Left out as totals: {search.named(left_out)}.")
    elif rule == "omit":
        note(
            "No row was found to be a total of others, so --totals omit leaves none "
            "out."
        )
    return left_out
