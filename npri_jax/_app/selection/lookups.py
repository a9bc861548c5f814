"""Values that the user named, and that no row has.

One batch of a stream cannot tell that, so there the verdict waits for the last.
"""

import dataclasses
from typing import Literal

from npri_jax._app.files.source import Note
from npri_jax._app.files.table import near
from npri_jax._base.errors import InputError

_MOST_PRESENT = 20_000
"""Labels that are kept to suggest one from. `near` looks at no more."""


@dataclasses.dataclass(frozen=True)
class Lookup:
    """What came of seeking one text of the user's in a column."""

    purpose: Literal["=", "!=", "--missing"]
    column: str
    text: str
    absent: list[str]
    """The values that it names and that no row has."""
    present: list[str] = dataclasses.field(default_factory=list)
    is_label: bool = False
    """Whether some cell reads just so, commas, stars and all."""
    is_list: bool = False
    """Whether it found rows as a list of values or as a pattern."""

    @property
    def key(self) -> tuple[str, str, str]:
        return self.purpose, self.column, self.text

    def with_later(self, other: "Lookup") -> "Lookup":
        """The lookup over the rows of this batch and of a later one."""
        is_label = self.is_label or other.is_label
        is_list = self.is_list or other.is_list
        if is_label and is_list:
            raise InputError(
                f"{self.text!r} is one label of column {self.column!r}, and also a "
                "list or a pattern that matches others. Put each label in double "
                "quotation marks."
            )
        absent = [value for value in self.absent if value in other.absent]
        present = list(dict.fromkeys([*self.present, *other.present])) if absent else []
        return dataclasses.replace(
            self,
            absent=absent,
            present=present[:_MOST_PRESENT],
            is_label=is_label,
            is_list=is_list,
        )

    def report(self, note: Note) -> None:
        """Say which values no row has. For =, that is an error."""
        for value in self.absent:
            if self.purpose == "--missing":
                note(f"No row in use has the code {value!r} in column {self.column!r}.")
                continue
            message = (
                f"No row has {value!r} in column {self.column!r}. "
                f"{near(value, self.present)}"
            )
            if self.purpose == "=":
                raise InputError(message)
            note(message)
