"""The rows that are left out of an analysis, counted by reason."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from npri_jax._app.files.source import Note

_ZEROED = "zeroed"
"""Stands among the reasons for the negative values that are read as zero."""


def amount_text(value: float) -> str:
    """A value for a note: to the cent if it is large, and else to six digits."""
    return f"{round(value, 2):,.15g}" if abs(value) >= 1000 else f"{value:.6g}"


class _LeftOut(NamedTuple):
    number: int
    first: int | None
    """None if the user asked for them to be left out."""


class Tally:
    """The count of the rows of a table, or of some batches, and of those left out."""

    def __init__(self, total: int = 0) -> None:
        self.total = total
        self.by_reason: dict[str, _LeftOut] = {}

    def count(self, reason: str, number: int, first: int | None) -> None:
        """Add rows that were left out for this reason.

        A number of zero keeps the reason's place in the order, which a later batch may
        fill.
        """
        before = self.by_reason.get(reason, _LeftOut(0, None))
        first = before.first if before.number else first
        self.by_reason[reason] = _LeftOut(before.number + number, first)

    def add(self, later: "Tally") -> None:
        self.total += later.total
        for reason, rows in later.by_reason.items():
            self.count(reason, *rows)

    def is_all(self, reason: str) -> bool:
        """Whether every row was left out for this reason."""
        return 0 < self.by_reason.get(reason, _LeftOut(0, None)).number == self.total

    def report(self, place: Callable[[int], str], note: Note) -> None:
        """Tell the user. `place` gives the words for a row."""
        dropped = {key: rows for key, rows in self.by_reason.items() if rows.number}
        zeroed = dropped.pop(_ZEROED, None)
        if zeroed is not None and zeroed.first is not None:
            note(
                f"Negative values are read as zero: {zeroed.number:,}, the first in "
                f"{place(zeroed.first)}."
            )
        reasons = []
        for reason, (number, first) in dropped.items():
            example = "" if first is None else f" (the first is {place(first)})"
            reasons.append(f"{number:,} {reason}{example}")
        if reasons:
            left_out = sum(rows.number for rows in dropped.values())
            note(f"Left out {left_out:,} of {self.total:,} rows: {'; '.join(reasons)}.")


class Account:
    """The rows still in use, and why each of the others is not."""

    def __init__(self, rows: pd.Index) -> None:
        self.rows = rows
        self.tally = Tally(len(rows))

    def drop(self, flags: pd.Series, reason: str, by_request: bool = False) -> None:
        """Leave out the rows whose `flags` are set. Each counts under its first
        reason."""
        dropped = flags.reindex(self.rows, fill_value=False).to_numpy(bool)
        number = int(np.count_nonzero(dropped))
        first = self.rows[dropped.argmax()] if number and not by_request else None
        self.tally.count(reason, number, first)
        if number:
            self.rows = self.rows[~dropped]

    def note_zeroed(self, negative: pd.Series) -> None:
        if negative.any():
            self.tally.count(_ZEROED, int(negative.sum()), negative.idxmax())
