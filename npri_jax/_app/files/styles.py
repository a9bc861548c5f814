"""Holding the batches of a stream to one way of writing numbers.

Each batch settles its decimal mark from its own cells. Two that settle it differently
would each give plausible numbers.
"""

import dataclasses
from collections.abc import Collection

import pandas as pd

from npri_jax._base.errors import InputError

SAY_WHICH = "Say which is the decimal mark: --decimal . or --decimal ,"
_READS_TWO_WAYS = "[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}"


def refuse_currencies(name: str, found: Collection[str]) -> None:
    if len(found) > 1:
        raise InputError(
            f"Column {name!r} mixes currencies ({', '.join(sorted(found))}). Convert "
            "them to one."
        )


def _all_ambiguous(cells: pd.Series) -> bool:
    """Whether each is a number with either decimal mark."""
    return bool(cells.str.fullmatch(_READS_TWO_WAYS).all())


@dataclasses.dataclass
class _Style:
    """How one column has been written so far."""

    currencies: set[str] = dataclasses.field(default_factory=set)
    marks: set[str] = dataclasses.field(default_factory=set)
    is_certain: bool = False
    """Whether some cell can be read with only one of the marks."""
    has_plain_batch: bool = False
    """Whether some batch has whole numbers alone."""


class Styles:
    """By column, how the batches so far were read."""

    def __init__(self) -> None:
        self._columns: dict[str, _Style] = {}

    def _of(self, name: str) -> _Style:
        return self._columns.setdefault(name, _Style())

    def saw_currencies(self, name: str, currencies: Collection[str]) -> None:
        self._of(name).currencies.update(currencies)

    def saw_mark(self, name: str, text: pd.Series, mark: str) -> None:
        """These cells were read with this decimal mark."""
        style = self._of(name)
        marked = text[text.str.contains("[.,]")]
        if len(marked):
            style.marks.add(mark)
            # The first few cells nearly always settle it, and spare matching the rest.
            is_in_doubt = _all_ambiguous(marked.head(100)) and _all_ambiguous(marked)
            style.is_certain |= not is_in_doubt
        elif len(text):
            style.has_plain_batch = True

    def add(self, other: "Styles") -> None:
        """Refuses a batch that disagrees with those before it."""
        for name, seen in other._columns.items():  # noqa: SLF001
            style = self._of(name)
            style.currencies |= seen.currencies
            style.marks |= seen.marks
            style.is_certain |= seen.is_certain
            style.has_plain_batch |= seen.has_plain_batch
            refuse_currencies(name, style.currencies)
            # In a sorted file, 950 and 1.200 may never meet in one batch.
            is_in_doubt = style.marks and style.has_plain_batch and not style.is_certain
            if len(style.marks) > 1 or is_in_doubt:
                raise InputError(
                    f"Column {name!r} is ambiguous: its mark may set off thousands in "
                    f"one part of the file and decimals in another. {SAY_WHICH}"
                )
