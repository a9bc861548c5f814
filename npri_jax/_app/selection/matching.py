"""The cells that a user names: by their text, by a value label, or by a pattern."""

import csv
import fnmatch
import re
from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd

from npri_jax._app.files.cells import fold
from npri_jax._app.files.labels import ValueLabels, labels


class Matches(NamedTuple):
    hits: pd.Series
    """Whether each cell is one of the wanted values."""
    absent: list[str]
    """The wanted values that no cell is."""
    present: list[str]
    """The values that the column has, by their labels if they have any."""


def match_key(text: str) -> str:
    """The form in which values are compared. 3.0 is 3, and a date has no midnight."""
    without_zeros = re.sub(r"^(-?[0-9]+)[.,]0{1,2}$", r"\1", fold(text))
    return without_zeros.removesuffix(" 00:00:00")


def is_among(given: Iterable[str], text: str) -> bool:
    """Whether one of the user's texts is this one."""
    return match_key(text) in map(match_key, given)


def _texts_by_key(present: list[str], names: ValueLabels) -> dict[str, list[str]]:
    """For each way to name a value, the texts of its cells. A label wins over a
    code."""
    by_code: dict[str, list[str]] = {}
    by_label: dict[str, list[str]] = {}
    for text in present:
        by_code.setdefault(match_key(text), []).append(text)
        if text in names:
            for label in (names[text], f"{names[text]} ({text})"):
                by_label.setdefault(match_key(label), []).append(text)
    return by_code | by_label


def matching_cells(column: pd.Series, names: ValueLabels, wanted: list[str]) -> Matches:
    """Seek the `wanted` texts. Each is a value, or a list of values and patterns."""
    cells = labels(column)
    present = [text for text in cells.cat.categories if text or (cells == "").any()]
    known = _texts_by_key(present, names)

    def values_in(text: str) -> list[str]:
        # A value may itself hold a comma, as "Korea, Rep." does.
        if match_key(text) in known:
            return [text]
        return next(csv.reader([text], skipinitialspace=True), []) or [""]

    def texts_named_by(value: str) -> list[str]:
        key = match_key(value)
        if key in known or "*" not in key:
            return known.get(key, [])
        matched = [other for other in known if fnmatch.fnmatchcase(other, key)]
        return [text for other in matched for text in known[other]]

    chosen = []
    absent = []
    for text in wanted:
        for value in values_in(text):
            found = texts_named_by(value)
            chosen += found
            if not found:
                absent.append(value)
    return Matches(
        cells.isin(chosen), absent, [names.get(text, text) for text in present]
    )
