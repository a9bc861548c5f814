"""The cells that a user names: by their text, by a value label, or by a pattern."""

import csv
import fnmatch
import re

import pandas as pd

from npri_jax._files.cells import fold
from npri_jax._files.labels import ValueLabels, labels


def match_key(text: str) -> str:
    return re.sub(r"^(-?[0-9]+)[.,]0{1,2}$", r"\1", fold(text)).removesuffix(
        " 00:00:00"
    )


def matching_cells(
    column: pd.Series, names: ValueLabels, wanted: list[str]
) -> tuple[pd.Series, list[str], list[str]]:
    """The cells that are one of the values, by label, code or pattern; the values that
    none is; and those there are."""
    cells = labels(column)
    by_label = dict[str, list[str]]()
    by_code = dict[str, list[str]]()
    present = [text for text in cells.cat.categories if text or (cells == "").any()]
    for text in present:
        by_code.setdefault(match_key(text), []).append(text)
        if text in names:
            for label in (names[text], f"{names[text]} ({text})"):
                by_label.setdefault(match_key(label), []).append(text)
    known = by_code | by_label
    chosen = list[str]()
    absent = list[str]()
    for text in wanted:
        # A value may itself hold a comma, as "Korea, Rep." does.
        for value in (
            [text]
            if match_key(text) in known
            else next(csv.reader([text], skipinitialspace=True), []) or [""]
        ):
            key = match_key(value)
            keys = (
                [key]
                if key in known or "*" not in key
                else [k for k in known if fnmatch.fnmatchcase(k, key)]
            )
            hits = [text for key in keys for text in known.get(key, [])]
            chosen = chosen + hits
            absent = absent + [value] * (not hits)
    return cells.isin(chosen), absent, [names.get(text, text) for text in present]
