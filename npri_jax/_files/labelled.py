"""Stata, SPSS and SAS files. They give their stored values, with the labels apart."""

import codecs
import io
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from npri_jax._errors import InputError, require
from npri_jax._files import source
from npri_jax._files.cells import cell_text
from npri_jax._files.dates import (
    SAS_CALENDARS,
    SPSS_CALENDARS,
    STATA_CALENDARS,
    calendar_of,
)
from npri_jax._files.source import Note, check_size, reading
from npri_jax._files.table import HEAD_ROWS, ReadOptions, Table, numbered, text_rows

_CALENDARS = {
    "read_dta": STATA_CALENDARS,
    "read_sav": SPSS_CALENDARS,
    "read_por": SPSS_CALENDARS,
}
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


def _with_dot(code: Any) -> Any:
    """Among numbers, Stata and SAS have letters for missing values, and write them
    after a dot."""
    return f".{code}" if isinstance(code, str) else code


def reader(kind: str, function: str) -> Callable[[bytes, ReadOptions, Note], Table]:
    """`function` is pyreadstat's. Values that the file declares missing come as NaN."""

    def read(data: bytes, options: ReadOptions, note: Note) -> Table:
        require(f"Reading {kind}", "pyreadstat")
        import pyreadstat

        def part(**which: Any) -> tuple[pd.DataFrame, Any]:
            if options.encoding and function != "read_por":
                which["encoding"] = _iconv_name(options.encoding)
            with reading(kind):
                try:
                    return getattr(pyreadstat, function)(
                        io.BytesIO(data), disable_datetime_conversion=True, **which
                    )
                except (pyreadstat.ReadstatError, UnicodeError) as error:
                    if not re.search("encoding|character set|codec", str(error)):
                        raise
                    raise InputError(
                        f"Cannot decode the text in {kind} ({error}). Set --encoding, "
                        "such as latin-1 or utf-8."
                    ) from None

        about = part(metadataonly=True)[1]
        names = about.column_names
        rows = about.number_rows or 0
        types = about.readstat_variable_types
        check_size(rows=rows)

        def load(chosen: list[int]) -> pd.DataFrame:
            columns = [names[j] for j in chosen]
            width = sum(
                max(about.variable_storage_width.get(name, 8), 8) for name in columns
            )
            check_size(rows * width)
            # Some files do not state their length.
            frame = part(
                usecols=columns,
                row_limit=min(source.MAX_ROWS, source.MAX_BYTES // width) + 1,
            )[0][columns]
            check_size(len(frame) * width, len(frame))
            floats = {
                name: np.float32 if types[name] == "float" else float
                for name in columns
                if types[name] != "string"
            }
            return numbered(frame.astype(floats), chosen)

        def load_codes(j: int) -> pd.Series:
            frame = part(
                usecols=[names[j]], row_limit=source.MAX_ROWS, user_missing=True
            )[0]
            column = numbered(frame, [j])[j]
            if types[names[j]] == "string":
                return column
            precision = np.float32 if types[names[j]] == "float" else float
            return (
                column.map(_with_dot)
                if column.dtype == object
                else column.astype(precision)
            )

        known = _CALENDARS.get(function, SAS_CALENDARS)
        formats = {
            j: about.original_variable_types.get(name)
            for j, name in enumerate(names)
            if types[name] != "string"
        }
        labels = about.variable_value_labels
        return Table(
            names,
            text_rows(part(row_limit=HEAD_ROWS)[0]),
            load,
            {j: [label] for j, label in enumerate(about.column_labels) if label},
            {
                j: {
                    cell_text(c if types[name] == "string" else _with_dot(c)): text
                    for c, text in labels[name].items()
                }
                for j, name in enumerate(names)
                if name in labels
            },
            calendars={
                j: calendar
                for j, shown in formats.items()
                if (calendar := calendar_of(shown, known))
            },
            load_codes=load_codes if function in _DECLARE_CODES else None,
        )

    return read
