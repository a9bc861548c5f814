"""Reading each column as its role demands."""

import dataclasses
import re
import shlex
from collections.abc import Sequence

import numpy as np
import pandas as pd

from npri_jax._app.files.cells import (
    MISSING,
    PLAIN,
    TEXT,
    UNCOMPUTED,
    Formula,
    cell_text,
    is_number,
    refuse_cells,
)
from npri_jax._app.files.dates import as_text, written_dates
from npri_jax._app.files.labels import is_top_code, labels, means_missing
from npri_jax._app.files.numbers import Notation, parse_numbers
from npri_jax._app.files.table import Table, listed
from npri_jax._app.selection.brackets import is_code_of_a_bracket
from npri_jax._app.selection.codes import LOOKS_CODED, advice_on, likely_codes
from npri_jax._app.selection.lookups import Lookup
from npri_jax._app.selection.matching import is_among, matching_cells
from npri_jax._base.errors import InputError

_MAY_BE_ZERO = "[-–—―]{1,3}|nil|Nil|NIL|none"
"""Some offices write these for a missing value, and many for zero."""


def group_label(labels: tuple[str, ...]) -> str:
    return " / ".join(labels)


@dataclasses.dataclass(frozen=True)
class ColumnReader:
    """The loaded columns of a table. A method takes a column's position, `j`."""

    table: Table
    frame: pd.DataFrame
    notation: Notation
    missing: Sequence[str]
    zero: Sequence[str]
    keep: Sequence[str]
    """What the user gave to the flags of these three names."""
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

    def is_kept(self, j: int, text: str) -> bool:
        """Whether --keep names this text of the column, or the whole column."""
        return is_among(self.keep, text) or is_among(self.keep, self.table.title(j))

    def require_results(self, j: int, rows: pd.Index) -> None:
        """A label may start with =, so a formula must be known by its type."""
        cells = self.frame[j]
        if cells.dtype == object and Formula in set(map(type, cells.to_numpy())):
            is_formula = cells[rows].map(lambda cell: isinstance(cell, Formula))
            self.refuse(j, is_formula, *UNCOMPUTED)

    def labels(self, j: int, rows: pd.Index, has_marks: bool = False) -> pd.Series:
        """The cells as labels, with NaN for an empty one.

        NA may be a name. It and the other marks are missing only if the column
        `has_marks`, as one of ids may.
        """
        self.require_results(j, rows)
        column = self.frame[j].reindex(rows)
        if j in self.table.calendars:
            column = as_text(self.table.calendars[j].dates(column))
        text = labels(column, self.table.value_labels.get(j))
        names = text.cat.categories
        is_missing = names.str.lower().isin(MISSING if has_marks else [""])
        return text.cat.remove_categories(names[is_missing])

    def combined_labels(
        self, places: list[int], rows: pd.Index
    ) -> tuple[pd.Series, list[tuple[str, ...]]]:
        """The number of each row's combination of labels, and the labels of each
        number.

        A row that lacks one of its labels has NaN.
        """
        by_column = {number: self.labels(j, rows) for number, j in enumerate(places)}
        keys = pd.DataFrame(by_column).dropna()
        numbers = keys.groupby(list(keys), observed=True).ngroup()
        first_rows = numbers.drop_duplicates().sort_values().index
        combinations = keys.loc[first_rows].itertuples(index=False, name=None)
        return numbers.reindex(rows), list(combinations)

    def combinations(
        self, places: list[int], rows: pd.Index
    ) -> tuple[pd.Series, list[str]]:
        """`combined_labels`, with each combination's labels joined into one."""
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
        """The cells as dates, or None if the column holds none."""
        if j in self.table.calendars:
            return self.table.calendars[j].dates(self.frame[j])
        return written_dates(self.frame[j])

    def minding_the_unit(self, unit_matters: bool = True) -> "ColumnReader":
        """A reader for a column on whose unit a result depends, as no index does."""
        notation = dataclasses.replace(self.notation, unit_matters=unit_matters)
        return dataclasses.replace(self, notation=notation)

    def _refuse_dashes(self, j: int, blanks: pd.Series) -> None:
        """Of the cells that hold no number, refuse those that may stand for zero."""
        marks = labels(blanks)
        is_dash = marks.astype(TEXT).str.fullmatch(_MAY_BE_ZERO)
        # The US Census Bureau's dash is for an estimate that it cannot make.
        if is_dash.any() and not self.notation.is_census:
            mark = marks[is_dash.idxmax()]
            advice = f"Say which: --zero={mark} or --missing={mark}"
            self.refuse(j, is_dash, "may stand for zero, or for no value", advice)

    def numbers(self, j: int, rows: pd.Index) -> pd.Series:
        """The cells as floats, with NaN where a mark or a value label says there is
        none."""
        column = self.frame[j]
        # A code that is no number must go before the cells are parsed.
        words = [
            code for code in self.missing if not all(map(is_number, code.split(",")))
        ]
        is_text = column.dtype.kind not in "fiub"
        if is_text and (words or self.zero):
            column = column.mask(matching_cells(column, {}, [*words, *self.zero]).hits)
        values = parse_numbers(self.table.title(j), column, rows, self.notation)
        if is_text:
            self._refuse_dashes(j, column[values.index[values.isna()]])
        if self.zero:
            is_zero = matching_cells(self.frame[j], {}, list(self.zero)).hits
            values = values.mask(is_zero[rows], 0)
        self.refuse(j, np.isinf(values), "is infinite")

        value_labels = self.table.value_labels.get(j, {})
        codes = [
            code for code, label in value_labels.items() if means_missing(code, label)
        ]
        return values.mask(self._equal_codes(j, values, codes)) if codes else values

    def amounts(self, j: int, rows: pd.Index) -> pd.Series:
        """`numbers`, for those that add up. A merged cell cannot be taken for each of
        its rows."""
        for first, last in self.table.merged.get(j, []):
            if first in rows and is_number(cell_text(self.frame[j][first])):
                raise InputError(
                    f"Column {self.table.title(j)!r}, rows {first} to {last}: a "
                    "merged cell may stand for each of its rows, or for all of them "
                    "together. Unmerge it."
                )
        return self.numbers(j, rows)

    def as_stored(self, j: int, number: str | float) -> float:
        """The number in the column's own precision, so that the two compare equal.

        In single precision, 999999999 is stored as 1e9, and 0.1 as a little more.
        """
        dtype = self.frame[j].dtype
        if dtype.kind != "f":
            return float(number)
        with np.errstate(over="ignore"):
            return float(np.dtype(f"f{dtype.itemsize}").type(number))

    def _equal_codes(self, j: int, values: pd.Series, codes: list[str]) -> pd.Series:
        plain = [code for code in codes if re.fullmatch(PLAIN, code)]
        return values.isin([self.as_stored(j, code) for code in plain])

    def refuse_codes(self, j: int, values: pd.Series) -> None:
        """Refuse those of these values that look like codes."""
        if codes := likely_codes(self.table.title(j), values.to_numpy(), self.keep):
            self.refuse(j, values.isin(codes), LOOKS_CODED, advice_on(codes))

    def without_codes(self, j: int, values: pd.Series) -> pd.Series:
        """For weights and ranks. They have scales of their own, so a number that is
        given to --missing is a code there only if it looks like one."""
        codes = likely_codes(self.table.title(j), values.to_numpy(), self.keep)
        if not codes:
            return values
        values = values.mask(values.isin(codes) & self.coded(j, values, remarks=False))
        self.refuse_codes(j, values)
        return values

    def coded(self, j: int, values: pd.Series, remarks: bool = True) -> pd.Series:
        """Which of these values the user's codes name, by number, text or label.

        If it `remarks`, there is a note on each code that names none.
        """
        is_coded = pd.Series(False, values.index)
        value_labels = self.table.value_labels.get(j, {})
        for text in self.missing:
            hits = self._equal_codes(j, values, self._listed_codes(j, text.strip()))
            if not re.fullmatch(PLAIN, text.strip()):
                by_text = matching_cells(self.frame[j], value_labels, [text]).hits
                hits |= by_text.reindex(values.index)
            if remarks:
                absent = [] if hits.any() else [text]
                self.report(Lookup("--missing", self.table.title(j), text, absent))
            is_coded |= hits
        return is_coded

    def _listed_codes(self, j: int, text: str) -> list[str]:
        """The codes that a text lists with commas. 9,999 is one if some cell reads
        so."""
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
        """A note on those of these values that have a label, as they may be codes.
        Those of brackets are refused."""
        value_labels = self.table.value_labels.get(j, {})
        names = {code: label for code, label in value_labels.items() if label != code}
        if not names:
            return None
        labelled = np.unique(values[self._equal_codes(j, values, list(names))])
        used = [code for code in map(cell_text, labelled.tolist()) if code in names]
        if not used:
            return None

        for code in used:
            if is_code_of_a_bracket(code, names[code]) and not self.is_kept(j, code):
                self.refuse(
                    j,
                    self._equal_codes(j, values, [code]),
                    f"is labelled {names[code]!r}, so it seems to be the code of a "
                    "bracket",
                    "Give each bracket a value; or, if the numbers are meant, give "
                    f"--keep {shlex.quote(self.table.title(j))}.",
                )

        examples = listed([f"{code} = {names[code]}" for code in used], most=5)
        sentences = [f"Labelled values are read as stored: {examples}."]
        top_codes = [code for code in used if is_top_code(code, names[code])]
        if top_codes:
            sentences.append(
                f"{top_codes[0]} is a top code and is read as its bound, which "
                "understates inequality."
            )
        return " ".join([*sentences, "--missing leaves one out."])
