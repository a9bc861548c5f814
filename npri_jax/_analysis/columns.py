"""Reading each column as its role demands."""

import dataclasses
import fnmatch
import re

import numpy as np
import pandas as pd

from npri_jax._analysis.conditions import matching_cells
from npri_jax._errors import InputError
from npri_jax._files.cells import MISSING, PLAIN, cell_text, fold, is_number, refuse_cells
from npri_jax._files.labels import labels, means_missing
from npri_jax._files.numbers import Notation, parse_numbers
from npri_jax._files.table import Table, listed, near


def replicate_columns(table: Table, patterns: list[str], taken: set[int]) -> list[int]:
    found: list[int] = []
    for pattern in patterns:
        like = [j for j, name in enumerate(table.names) if fnmatch.fnmatchcase(fold(name), fold(pattern))]
        found += [j for j in table.matching(pattern) or like if j not in taken]
    if patterns and len(found) < 2:
        stem = re.split(r"[*?\[]", patterns[0])[0]
        raise InputError(
            f"--replicate-weights {patterns[0]!r} matches fewer than two columns. {near(stem, table.names)}"
        )
    return list(dict.fromkeys(found))


@dataclasses.dataclass(frozen=True)
class Columns:
    table: Table
    frame: pd.DataFrame
    """What was loaded."""
    notation: Notation
    missing: list[str]
    """The user's codes."""

    def refuse(self, j: int, flags: pd.Series, complaint: str, advice: str = "") -> None:
        refuse_cells(self.table.names[j], self.frame[j], flags, complaint, advice)

    def labels(self, j: int, rows: pd.Index, has_marks: bool = False) -> pd.Series:
        """Only an empty cell is missing, since NA may be a name; unless the column `has_marks`, as one of ids may."""
        text = labels(self.frame[j].reindex(rows), self.table.value_labels.get(j))
        names = text.cat.categories
        return text.cat.remove_categories(names[names.str.lower().isin(MISSING if has_marks else [""])])

    def numbers(self, j: int, rows: pd.Index) -> pd.Series:
        """NaN where a mark or a value label says that there is none."""
        column = self.frame[j]
        if words := [code for code in self.missing if not all(map(is_number, code.split(",")))]:
            column = column if column.dtype.kind in "fiu" else column.mask(matching_cells(column, {}, words)[0])
        values = parse_numbers(self.table.names[j], column, rows, self.notation)
        self.refuse(j, np.isinf(values), "is infinite")
        codes = [code for code, label in self.table.value_labels.get(j, {}).items() if means_missing(label)]
        return values.mask(self._are(j, values, codes)) if codes else values

    def amounts(self, j: int, rows: pd.Index) -> pd.Series:
        """Numbers that add up, so that a merged cell cannot be taken for each of its rows."""
        for first, last in self.table.merged.get(j, []):
            if first in rows and is_number(cell_text(self.frame[j][first])):
                raise InputError(
                    f"Column {self.table.names[j]!r}, rows {first} to {last}: a merged cell may stand for each of its "
                    "rows, or for all of them together. Unmerge it."
                )
        return self.numbers(j, rows)

    def _are(self, j: int, values: pd.Series, codes: list[str]) -> pd.Series:
        """In the column's own precision: a single-precision 999999999 is 1e9."""
        kind = np.float32 if self.frame[j].dtype == np.float32 else np.float64
        return values.isin([float(kind(code)) for code in codes if re.fullmatch(PLAIN, code)])

    def coded(self, j: int, values: pd.Series) -> pd.Series:
        """Which of these values the user's codes name, by number, by their text or by their label."""
        flags, names = pd.Series(False, values.index), self.table.value_labels.get(j, {})
        for text in self.missing:
            is_plain = re.fullmatch(PLAIN, text.strip())
            hits = flags & False if is_plain else matching_cells(self.frame[j], names, [text])[0].reindex(values.index)
            hits |= self._are(j, values, self._listed_codes(j, text.strip()))
            if not hits.any():
                self.notation.note(f"No row in use has the code {text!r} in column {self.table.names[j]!r}.")
            flags |= hits
        return flags

    def _listed_codes(self, j: int, text: str) -> list[str]:
        """9,999 is one code where a cell reads so."""
        if not re.fullmatch(r"-?[1-9][0-9]{0,2}(,[0-9]{3})+\+?", text):
            return [part.strip() for part in text.split(",")]
        if not (labels(self.frame[j]) == text).any():
            apart = " ".join(f"--missing {part}" for part in text.split(","))
            raise InputError(f"--missing {text} is ambiguous. Give --missing {text.replace(',', '')}, or {apart}.")
        return []

    def labelled_values(self, j: int, values: pd.Series) -> str | None:
        names = {code: label for code, label in self.table.value_labels.get(j, {}).items() if label != code}
        codes = map(cell_text, np.unique(values[self._are(j, values, list(names))]).tolist()) if names else []
        used = [f"{code} = {names[code]}" for code in codes if code in names]
        return f"Labelled values are read as stored: {listed(used, 5)}. --missing leaves one out." if used else None
