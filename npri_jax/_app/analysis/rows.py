"""A row of results. What cannot be computed is None, and the row's note says why."""

import warnings
from collections.abc import Callable
from typing import Any, TypeAlias

from npri_jax._base.errors import InputError

Row: TypeAlias = dict[str, Any]
RESULTS = ("estimate", "standard_error", "low", "high")
DIFFERENCES = (
    "difference",
    "difference_standard_error",
    "difference_low",
    "difference_high",
    "pvalue",
    "test",
)


def joined(*rows: Row) -> Row:
    """One row with the columns of all of these, and with all their notes last."""
    columns = {
        name: value for row in rows for name, value in row.items() if name != "note"
    }
    notes = dict.fromkeys(row["note"] for row in rows if row.get("note"))
    return columns | {"note": "; ".join(notes) or None}


def attempt(compute: Callable[[], Row], failure: str = "") -> Row:
    """The row that `compute` gives, with the library's errors and warnings as its note.

    So one small group does not stop the others. `failure` goes before an error.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            row = compute()
        except InputError as error:
            row = {"note": f"{failure}{error}"}

    notes = []
    for warning in caught:
        if warning.category is RuntimeWarning:
            notes.append({"note": str(warning.message)})
        else:  # it is not about the data, and is passed on
            warnings.warn_explicit(
                warning.message, warning.category, warning.filename, warning.lineno
            )
    return joined(row, *notes)
