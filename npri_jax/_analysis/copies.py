"""The stacked copies of multiply imputed data. Stata, SPSS and mice put the incomplete
original first, as copy 0."""

import re

import pandas as pd

from npri_jax._errors import InputError
from npri_jax._files.source import Note

_ORIGINAL = re.compile(r"0([.,]0+)?$|original", re.IGNORECASE)


def copies_to_leave_out(
    copies: pd.Series, chosen: pd.Index, has_gap: pd.Series, note: Note, doubt: Note
) -> list[str]:
    """The labels of those that are no imputations.

    Args:
        copies: Each row's copy, for all rows.
        chosen: The rows that meet the conditions. A copy that has none of them in use
            is not wanted.
        has_gap: Whether each row lacks a value that the analysis needs.
    """
    by_copy = has_gap.groupby(copies, observed=True).agg(["size", "sum"])
    wanted = by_copy[by_copy.index.isin(copies[chosen[~has_gap[chosen]]])]
    left_out = [label for label in by_copy.index if label not in wanted.index]
    if left_out:
        note(
            f"No row of the copies {', '.join(map(repr, left_out))} is in use, so "
            "they count as no imputations."
        )
    complete = wanted["size"] - wanted["sum"]
    for label in filter(_ORIGINAL.match, wanted.index):
        others = wanted.drop(label)
        if not len(others):
            break
        if (
            wanted["sum"][label] > others["sum"].max()
            and wanted["size"][label] > others["size"].max()
        ):
            raise InputError(
                f"Copy {label!r} is the incomplete original, and the other copies "
                "hold only the rows that were imputed. --imputations needs every row "
                "in each; in Stata, run mi convert flong."
            )
        if complete[label] < complete.drop(label).min():
            lacking = complete.drop(label).min() - complete[label]
            note(
                f"Copy {label!r} lacks {lacking:,} value(s) that the others have: it "
                "is the original, and is left out."
            )
            return [*left_out, label]
    if wanted["sum"].nunique() > 1:
        label = wanted["sum"].idxmax()
        doubt(
            f"Copy {label!r} lacks values that another has. If it is the incomplete "
            "original, use --where."
        )
    return left_out
