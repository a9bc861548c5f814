"""Reading each column as its role demands."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from npri_jax._analysis.lookups import Lookup
from npri_jax._analysis.matching import matching_cells
from npri_jax._errors import InputError
from npri_jax._files.cells import (
    MISSING,
    PLAIN,
    TEXT,
    cell_text,
    is_number,
    refuse_cells,
)
from npri_jax._files.dates import as_text, written_dates
from npri_jax._files.labels import is_top_code, labels, means_missing
from npri_jax._files.numbers import Notation, parse_numbers
from npri_jax._files.table import Table, listed


def group_label(labels: tuple[str, ...]) -> str:
    return " / ".join(labels)


@dataclasses.dataclass(frozen=True)
class ColumnReader:
    table: Table
    frame: pd.DataFrame
    """What was loaded."""
    notation: Notation
    missing: Sequence[str]
    """The user's codes."""
    lookups: list[Lookup] | None = None
    """Where the frame is one batch of a stream, these are kept for the end."""

    def report(self, lookup: Lookup) -> None:
        if self.lookups is None:
            lookup.report(self.notation.note)
        else:
            self.lookups.append(lookup)

    def refuse(
        self, j: int, flags: pd.Series, complaint: str, advice: str = ""
    ) -> None:
        refuse_cells(self.table.title(j), self.frame[j], flags, complaint, advice)

    def labels(self, j: int, rows: pd.Index, has_marks: bool = False) -> pd.Series:
        """Only an empty cell is missing, since NA may be a name; unless the column
        `has_marks`, as one of ids may."""
        column = self.frame[j].reindex(rows)
        if j in self.table.calendars:
            column = as_text(self.table.calendars[j].dates(column))
        text = labels(column, self.table.value_labels.get(j))
        names = text.cat.categories
        return text.cat.remove_categories(
            names[names.str.lower().isin(MISSING if has_marks else [""])]
        )

    def combined_labels(
        self, places: list[int], rows: pd.Index
    ) -> tuple[pd.Series, list[tuple[str, ...]]]:
        """The number of each row's combination of labels, NaN if it lacks one; and the
        labels of each."""
        keys = pd.DataFrame(
            {k: self.labels(j, rows) for k, j in enumerate(places)}
        ).dropna()
        numbers = keys.groupby(list(keys), observed=True).ngroup()
        firsts = keys.loc[numbers.drop_duplicates().sort_values().index]
        return numbers.reindex(rows), list(firsts.itertuples(index=False, name=None))

    def combinations(
        self, places: list[int], rows: pd.Index
    ) -> tuple[pd.Series, list[str]]:
        """The same, with what each is called."""
        numbers, keys = self.combined_labels(places, rows)
        return numbers, list(map(group_label, keys))

    def is_empty(self, j: int) -> pd.Series:
        """Whether each cell is empty, or holds a mark for a missing value."""
        column = self.frame[j]
        if column.dtype.kind in "fiuM":
            return column.isna()
        text = column if column.dtype == TEXT else column.astype(object).map(cell_text)
        return text.fillna("").str.strip().str.lower().isin(MISSING)

    def with_codes(self, j: int) -> pd.Series:
        """The cells, with the codes that the file declares missing, which a condition
        may name."""
        if self.table.load_codes is None or not self.frame[j].isna().any():
            return self.frame[j]
        return self.table.load_codes(j).reindex(self.frame.index)

    def dates(self, j: int) -> pd.Series | None:
        """None if the column holds none."""
        calendar = self.table.calendars.get(j)
        return (
            written_dates(self.frame[j])
            if calendar is None
            else calendar.dates(self.frame[j])
        )

    def minding_the_unit(self, unit_matters: bool = True) -> "ColumnReader":
        """For a column on whose unit a result depends."""
        return dataclasses.replace(
            self, notation=dataclasses.replace(self.notation, unit_matters=unit_matters)
        )

    def numbers(self, j: int, rows: pd.Index) -> pd.Series:
        """NaN where a mark or a value label says that there is none."""
        column = self.frame[j]
        if words := [
            code for code in self.missing if not all(map(is_number, code.split(",")))
        ]:
            column = (
                column
                if column.dtype.kind in "fiu"
                else column.mask(matching_cells(column, {}, words)[0])
            )
        values = parse_numbers(self.table.title(j), column, rows, self.notation)
        self.refuse(j, np.isinf(values), "is infinite")
        codes = [
            code
            for code, label in self.table.value_labels.get(j, {}).items()
            if means_missing(code, label)
        ]
        return values.mask(self._are(j, values, codes)) if codes else values

    def amounts(self, j: int, rows: pd.Index) -> pd.Series:
        """Numbers that add up, so that a merged cell cannot be taken for each of its
        rows."""
        for first, last in self.table.merged.get(j, []):
            if first in rows and is_number(cell_text(self.frame[j][first])):
                raise InputError(
                    f"Column {self.table.title(j)!r}, rows {first} to {last}: a "
                    "merged cell may stand for each of its rows, or for all of them "
                    "together. Unmerge it."
                )
        return self.numbers(j, rows)

    def _are(self, j: int, values: pd.Series, codes: list[str]) -> pd.Series:
        """In the column's own precision: a single-precision 999999999 is 1e9."""
        kind = np.float32 if self.frame[j].dtype == np.float32 else np.float64
        return values.isin(
            [float(kind(code)) for code in codes if re.fullmatch(PLAIN, code)]
        )

    def coded(self, j: int, values: pd.Series, remarks: bool = True) -> pd.Series:
        """Which of these values the user's codes name, by number, text or label.

        If it `remarks`, there is a note on each code that names none.
        """
        flags = pd.Series(False, values.index)
        names = self.table.value_labels.get(j, {})
        for text in self.missing:
            is_plain = re.fullmatch(PLAIN, text.strip())
            hits = (
                flags & False
                if is_plain
                else matching_cells(self.frame[j], names, [text])[0].reindex(
                    values.index
                )
            )
            hits |= self._are(j, values, self._listed_codes(j, text.strip()))
            if remarks:
                absent = [] if hits.any() else [text]
                self.report(Lookup("--missing", self.table.title(j), text, absent))
            flags |= hits
        return flags

    def _listed_codes(self, j: int, text: str) -> list[str]:
        """9,999 is one code where a cell reads so."""
        if not re.fullmatch(r"-?[1-9][0-9]{0,2}(,[0-9]{3})+\+?", text):
            return [part.strip() for part in text.split(",")]
        if not (labels(self.frame[j]) == text).any():
            apart = " ".join(f"--missing {part}" for part in text.split(","))
            raise InputError(
                f"--missing {text} is ambiguous. Give --missing "
                f"{text.replace(',', '')}, or {apart}."
            )
        return []

    def labelled_values(self, j: int, values: pd.Series) -> str | None:
        names = {
            code: label
            for code, label in self.table.value_labels.get(j, {}).items()
            if label != code
        }
        codes = (
            map(
                cell_text, np.unique(values[self._are(j, values, list(names))]).tolist()
            )
            if names
            else []
        )
        used = [code for code in codes if code in names]
        if not used:
            return None
        shown = listed([f"{code} = {names[code]}" for code in used], 5)
        tops = [code for code in used if is_top_code(code, names[code])]
        warning = (
            f" {tops[0]} is a top code and is read as its bound, which understates "
            "inequality."
            if tops
            else ""
        )
        return (
            f"Labelled values are read as stored: {shown}.{warning} --missing leaves "
            "one out."
        )
