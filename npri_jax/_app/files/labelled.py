"""Stata, SPSS and SAS files. They give their stored values, with the labels apart."""

import codecs
import io
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from npri_jax._app.files import source
from npri_jax._app.files.cells import cell_text
from npri_jax._app.files.dates import (
    SAS_CALENDARS,
    SPSS_CALENDARS,
    STATA_CALENDARS,
    Calendar,
    calendar_of,
)
from npri_jax._app.files.labels import ValueLabels
from npri_jax._app.files.source import Note, check_size, reading
from npri_jax._app.files.table import HEAD_ROWS, ReadOptions, Table, numbered, text_rows
from npri_jax._base.errors import InputError, require

_CALENDARS = {
    "read_dta": STATA_CALENDARS,
    "read_sav": SPSS_CALENDARS,
    "read_por": SPSS_CALENDARS,
}
"""By pyreadstat's function. The other functions read SAS files."""
_DECLARE_CODES = ("read_dta", "read_sav", "read_sas7bdat")
"""The readers that can keep the codes that a file declares missing."""
_ICONV_NAMES = {
    "mac-roman": "macintosh",
    "utf-8-sig": "utf-8",
    "shift_jis": "shift_jis",
}
"""The exceptions to the rule in `_iconv_name`. Shift JIS keeps its underscore."""


def _iconv_name(encoding: str) -> str:
    """The reader knows encodings by the names of the iconv library, and --encoding
    takes Python's."""
    try:
        name = codecs.lookup(encoding).name
    except LookupError:
        return encoding
    return _ICONV_NAMES.get(name, name.replace("_", "-").replace("iso8859", "iso-8859"))


def _with_dot(code: float | str) -> float | str:
    """Among numbers, Stata and SAS have letters for missing values, and write them
    after a dot."""
    return f".{code}" if isinstance(code, str) else code


class _LabelledFile:
    """A file that pyreadstat reads with the `function` of this name."""

    def __init__(
        self, data: bytes, encoding: str | None, kind: str, function: str
    ) -> None:
        self._data = data
        self._encoding = encoding
        self._kind = kind
        self._function = function
        _, self._metadata = self._read(metadataonly=True)
        self._names: list[str] = self._metadata.column_names
        # Some files do not state their length.
        self._stated_rows = self._metadata.number_rows or 0
        check_size(rows=self._stated_rows)

    def _read(self, **options: Any) -> tuple[pd.DataFrame, Any]:
        """Some of the data, and the metadata."""
        import pyreadstat

        # The reader of portable files takes no encoding.
        if self._encoding and self._function != "read_por":
            options["encoding"] = _iconv_name(self._encoding)
        read = getattr(pyreadstat, self._function)
        with reading(self._kind):
            try:
                return read(
                    io.BytesIO(self._data), disable_datetime_conversion=True, **options
                )
            except (pyreadstat.ReadstatError, UnicodeError) as error:
                if not re.search("encoding|character set|codec", str(error)):
                    raise
                raise InputError(
                    f"Cannot decode the text in {self._kind} ({error}). Set "
                    "--encoding, such as latin-1 or utf-8."
                ) from None

    def _is_text(self, name: str) -> bool:
        return self._metadata.readstat_variable_types[name] == "string"

    def _float_type(self, name: str) -> type:
        """A float32 that is widened would show false digits in a label or a
        condition."""
        is_single = self._metadata.readstat_variable_types[name] == "float"
        return np.float32 if is_single else float

    def _load(self, chosen: list[int]) -> pd.DataFrame:
        names = [self._names[j] for j in chosen]
        stored_widths = self._metadata.variable_storage_width
        row_bytes = sum(max(stored_widths.get(name, 8), 8) for name in names)
        check_size(self._stated_rows * row_bytes)

        # One row past the limit is enough to refuse a file of unstated length.
        most_rows = min(source.MAX_ROWS, source.MAX_BYTES // row_bytes)
        frame, _ = self._read(usecols=names, row_limit=most_rows + 1)
        check_size(len(frame) * row_bytes, len(frame))

        float_types = {
            name: self._float_type(name) for name in names if not self._is_text(name)
        }
        return numbered(frame[names].astype(float_types), chosen)

    def _load_codes(self, j: int) -> pd.Series:
        name = self._names[j]
        frame, _ = self._read(
            usecols=[name], row_limit=source.MAX_ROWS, user_missing=True
        )
        column = numbered(frame, [j])[j]
        if self._is_text(name):
            return column
        if column.dtype == object:  # it has letters among its numbers
            return column.map(_with_dot)
        return column.astype(self._float_type(name))

    def _value_labels(self) -> dict[int, ValueLabels]:
        by_name = self._metadata.variable_value_labels
        found: dict[int, ValueLabels] = {}
        for j, name in enumerate(self._names):
            if name not in by_name:
                continue
            found[j] = {
                cell_text(code if self._is_text(name) else _with_dot(code)): label
                for code, label in by_name[name].items()
            }
        return found

    def _calendars(self) -> dict[int, Calendar]:
        known = _CALENDARS.get(self._function, SAS_CALENDARS)
        found = {}
        for j, name in enumerate(self._names):
            display_format = self._metadata.original_variable_types.get(name)
            calendar = calendar_of(display_format, known)
            if calendar is not None and not self._is_text(name):
                found[j] = calendar
        return found

    def table(self) -> Table:
        head, _ = self._read(row_limit=HEAD_ROWS)
        column_labels = enumerate(self._metadata.column_labels)
        return Table(
            self._names,
            text_rows(head),
            self._load,
            aliases={j: [label] for j, label in column_labels if label},
            value_labels=self._value_labels(),
            calendars=self._calendars(),
            load_codes=self._load_codes if self._function in _DECLARE_CODES else None,
        )


def reader(kind: str, function: str) -> Callable[[bytes, ReadOptions, Note], Table]:
    """A reader by pyreadstat's `function`. What the file declares missing comes as
    NaN."""

    def read(data: bytes, options: ReadOptions, note: Note) -> Table:
        require(f"Reading {kind}", "pyreadstat")
        return _LabelledFile(data, options.encoding, kind, function).table()

    return read
