"""The stacked copies of multiply imputed data. Stata, SPSS and mice put the incomplete
original first, as copy 0."""

import re

import pandas as pd

from npri_jax._app.files.source import Note
from npri_jax._base.errors import InputError

_ORIGINAL = re.compile(r"0([.,]0+)?$|original", re.IGNORECASE)


def copies_to_leave_out(
    copies: pd.Series,
    chosen: pd.Index,
    has_gap: pd.Series,
    note: Note,
    unequal: str | None,
) -> list[str]:
    """The labels of the copies that are no imputations.

    Args:
        copies: Each row's copy, for all rows.
        chosen: The rows that meet the conditions. A copy that has none of them in use
            is not wanted.
        has_gap: Whether each row lacks a value that the analysis needs.
        unequal: The flag that would allow imputations of unequal sizes, or None if it
            was given.
    """
    by_copy = has_gap.groupby(copies, observed=True).agg(rows="size", gaps="sum")
    in_use = copies[chosen[~has_gap[chosen]]]
    wanted = by_copy[by_copy.index.isin(in_use)]
    left_out = [label for label in by_copy.index if label not in wanted.index]
    if left_out:
        note(
            f"No row of the copies {', '.join(map(repr, left_out))} is in use, so "
            "they count as no imputations."
        )

    rows = wanted["rows"]
    gaps = wanted["gaps"]
    complete = rows - gaps
    # A name such as 0 is not enough. The original must also lack values.
    may_be_original = filter(_ORIGINAL.match, wanted.index) if len(wanted) > 1 else []
    for label in may_be_original:
        has_most_gaps = gaps[label] > gaps.drop(label).max()
        has_most_rows = rows[label] > rows.drop(label).max()
        if has_most_gaps and has_most_rows:
            raise InputError(
                f"Copy {label!r} is the incomplete original, and the other copies "
                "hold only the rows that were imputed. --imputations needs every row "
                "in each; in Stata, run mi convert flong."
            )
        lacking = complete.drop(label).min() - complete[label]
        if lacking > 0:
            note(
                f"Copy {label!r} lacks {lacking:,} value(s) that the others have: it "
                "is the original, and is left out."
            )
            left_out.append(label)
            break

    sizes = complete.drop(left_out, errors="ignore")
    if unequal is not None and sizes.nunique() > 1:
        raise InputError(
            f"The imputations have {sizes.min():,} to {sizes.max():,} complete rows, "
            f"and copy {sizes.idxmin()!r} the fewest. Each must hold the whole sample. "
            "If that copy is the incomplete original, leave it out with --where. If "
            f"imputed values decide which rows have a value, give {unequal}."
        )
    return left_out
