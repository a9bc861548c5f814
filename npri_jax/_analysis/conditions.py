"""`--where`."""

import functools
import operator
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from npri_jax._analysis.columns import ColumnReader
from npri_jax._analysis.lookups import Lookup
from npri_jax._analysis.matching import match_key, matching_cells
from npri_jax._errors import InputError
from npri_jax._files.cells import PLAIN
from npri_jax._files.dates import period
from npri_jax._files.table import Table

COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


class Condition(NamedTuple):
    column: int
    sign: str
    values: list[str]


def _split(table: Table, text: str) -> Condition:
    """A column's own name may hold a sign, as "income<5k" does. What stands before the
    first = is tried first."""
    signs = [
        (text[: m.start()], m[0], text[m.end() :])
        for m in re.finditer("==?|[!<>]=|[<>]", text)
    ]
    if not signs:
        raise InputError(
            "--where takes COLUMN=VALUE or COLUMN=VALUE1,VALUE2, or !=, <, <=, > or "
            f">=; got {text!r}."
        )
    name, equals, values = text.partition("=")
    readings = [(name, "=", values.removeprefix("="))] * bool(equals) + signs
    name, sign, values = next(
        (reading for reading in readings if table.matching(reading[0])), signs[0]
    )
    if (
        sign in COMPARISONS
        and not re.fullmatch(PLAIN, values.strip())
        and period(values) is None
    ):
        raise InputError(
            f"--where {text!r} must compare with a plain number or a date, such as "
            "1500.5 or 2021-03-31."
        )
    return Condition(
        table.position(name.strip() if not table.matching(name) else name),
        sign.replace("==", "="),
        [values],
    )


def read_conditions(table: Table, where: Sequence[str]) -> list[Condition]:
    """Those with = on one column are alternatives. Comparisons come last, so that they
    read fewer cells."""
    found: dict[object, Condition] = {}
    for number, condition in enumerate(_split(table, text) for text in where):
        key = condition[:2] if condition.sign == "=" else number
        found[key] = (
            condition._replace(values=found[key].values + condition.values)
            if key in found
            else condition
        )
    return sorted(found.values(), key=lambda condition: condition.sign in COMPARISONS)


def _in_periods(
    columns: ColumnReader, j: int, text: str
) -> tuple[pd.Series, list[str]] | None:
    """For = and != on a column of dates: the rows within the years, months or days
    named, and those of them that have no row. None for other cases."""
    names = [name.strip() for name in text.split(",")]
    periods = [span for span in map(period, names) if span is not None]
    # In a column of text, a year or a month is found as text is, with a pattern.
    is_typed = j in columns.table.calendars or columns.frame[j].dtype.kind == "M"
    dates = columns.dates(j) if is_typed and len(periods) == len(names) else None
    if dates is None:
        return None
    hits = [(dates >= start) & (dates < stop) for start, stop in periods]
    absent = [name for name, own in zip(names, hits, strict=True) if not own.any()]
    if len(absent) == len(names):
        return None  # they may be the numbers that the file stores for its dates
    return functools.reduce(operator.or_, hits), absent


def _named_rows(columns: ColumnReader, j: int, sign: Any, text: str) -> pd.Series:
    """Those that one text of the user's names."""
    title = columns.table.title(j)
    if (found := _in_periods(columns, j, text)) is not None:
        hits, absent = found
        present = columns.labels(j, hits.index).cat.categories if absent else []
        columns.report(Lookup(sign, title, text, absent, list(present)))
        return hits
    is_dated = j in columns.table.calendars and not re.fullmatch(PLAIN, text)
    cells = (
        columns.labels(j, columns.frame.index) if is_dated else columns.with_codes(j)
    )
    names = columns.table.value_labels.get(j, {})
    hits, absent, present = matching_cells(cells, names, [text])
    has_two_readings = "," in text or "*" in text
    is_label = has_two_readings and match_key(text) in map(match_key, present)
    is_list = has_two_readings and not is_label and bool(hits.any())
    columns.report(Lookup(sign, title, text, absent, present, is_label, is_list))
    return hits


def _equal_rows(columns: ColumnReader, condition: Condition) -> pd.Series:
    """For = and !=."""
    j, sign, values = condition
    named = (_named_rows(columns, j, sign, text) for text in values)
    hits = functools.reduce(operator.or_, named)
    return hits if sign == "=" else ~hits


def _compared_rows(
    columns: ColumnReader, condition: Condition, rows: pd.Index
) -> pd.Series:
    """A date is after 2021 if it is after the whole of that year."""
    j, sign, (value,) = condition
    span = period(value)
    is_plain = re.fullmatch(PLAIN, value.strip())
    dates = None if span is None else columns.dates(j)
    if span is None or dates is None:
        if not is_plain and columns.is_empty(j).all():
            return pd.Series(False, rows)  # as in one batch of a stream
        if not is_plain:
            raise InputError(
                f"--where compares {columns.table.title(j)!r} with a date, but it "
                "holds none in the form 2021-03-31."
            )
        if j in columns.table.calendars:
            columns.notation.note(
                f"Column {columns.table.title(j)!r} holds dates, and {value} is none, "
                "so it is compared with the numbers that the file stores for them. "
                "Write a date as 2021 or 2021-03-31."
            )
        return COMPARISONS[sign](
            columns.minding_the_unit().numbers(j, rows), float(value)
        )
    columns.refuse(j, (dates.isna() & ~columns.is_empty(j))[rows], "is no date")
    start, stop = span
    return {
        "<": dates < start,
        "<=": dates < stop,
        ">": dates >= stop,
        ">=": dates >= start,
    }[sign]


def meeting(columns: ColumnReader, condition: Condition, rows: pd.Index) -> pd.Series:
    """Which rows meet the condition. It is known for `rows` at least."""
    if condition.sign in COMPARISONS:
        return _compared_rows(columns, condition, rows)
    return _equal_rows(columns, condition)
