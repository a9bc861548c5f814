"""`--where`: reading the conditions, and finding the rows that meet them."""

import functools
import operator
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from npri_jax._app.files.cells import PLAIN
from npri_jax._app.files.dates import period
from npri_jax._app.files.table import Table
from npri_jax._app.selection.columns import ColumnReader
from npri_jax._app.selection.lookups import Lookup
from npri_jax._app.selection.matching import match_key, matching_cells
from npri_jax._base.errors import InputError

COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


class Condition(NamedTuple):
    column: int
    sign: str
    values: list[str]


def _readings(text: str) -> list[tuple[str, str, str]]:
    """The ways to cut a condition into a column's name, a sign and a value."""
    signs = re.finditer("==?|[!<>]=|[<>]", text)
    return [(text[: sign.start()], sign[0], text[sign.end() :]) for sign in signs]


def _split(table: Table, text: str) -> Condition:
    """A column's own name may hold a sign, as "income<5k" does.

    So the first reading that names a column is taken, starting with the first =.
    """
    readings = _readings(text)
    if not readings:
        raise InputError(
            "--where takes COLUMN=VALUE or COLUMN=VALUE1,VALUE2, or !=, <, <=, > or "
            f">=; got {text!r}."
        )
    before, equals, after = text.partition("=")
    preferred = [(before, "=", after.removeprefix("="))] if equals else []
    valid = (reading for reading in preferred + readings if table.matching(reading[0]))
    name, sign, value = next(valid, readings[0])

    is_comparable = re.fullmatch(PLAIN, value.strip()) or period(value) is not None
    if sign in COMPARISONS and not is_comparable:
        raise InputError(
            f"--where {text!r} must compare with a plain number or a date, such as "
            "1500.5 or 2021-03-31."
        )
    column = table.position(name if table.matching(name) else name.strip())
    return Condition(column, sign.replace("==", "="), [value])


def read_conditions(table: Table, where: Sequence[str]) -> list[Condition]:
    """The conditions, all of which a row must meet.

    Those with = on one column are alternatives, and become one. Comparisons come last,
    so that they read fewer cells.
    """
    conditions = []
    equalities: dict[int, Condition] = {}
    for text in where:
        condition = _split(table, text)
        if condition.sign == "=":
            if condition.column in equalities:
                equalities[condition.column].values.extend(condition.values)
                continue
            equalities[condition.column] = condition
        conditions.append(condition)
    return sorted(conditions, key=lambda condition: condition.sign in COMPARISONS)


def _in_periods(
    columns: ColumnReader, j: int, text: str
) -> tuple[pd.Series, list[str]] | None:
    """The rows within the years, months or days that the text lists.

    It also gives those of them that have no row. The result is None unless the column
    holds dates and the text names some of them.
    """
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
    """The rows that one text of the user's names. What no row has is reported."""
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
    # The batches of a stream must all take it in the same way.
    has_two_readings = "," in text or "*" in text
    is_label = has_two_readings and match_key(text) in map(match_key, present)
    is_list = has_two_readings and not is_label and bool(hits.any())
    columns.report(Lookup(sign, title, text, absent, present, is_label, is_list))
    return hits


def _equal_rows(columns: ColumnReader, condition: Condition) -> pd.Series:
    """The rows that meet a condition with = or !=."""
    j, sign, values = condition
    named = (_named_rows(columns, j, sign, text) for text in values)
    hits = functools.reduce(operator.or_, named)
    return hits if sign == "=" else ~hits


def _compared_numbers(
    columns: ColumnReader, condition: Condition, rows: pd.Index
) -> pd.Series:
    j, sign, (value,) = condition
    title = columns.table.title(j)
    if not re.fullmatch(PLAIN, value.strip()):
        if columns.is_empty(j).all():  # as it may be in one batch of a stream
            return pd.Series(False, rows)
        raise InputError(
            f"--where compares {title!r} with a date, but it holds none in the form "
            "2021-03-31."
        )
    if j in columns.table.calendars:
        raise InputError(
            f"Column {title!r} holds dates, and {value} is none. Write a date as 2021 "
            "or 2021-03-31."
        )
    numbers = columns.minding_the_unit().numbers(j, rows)
    return COMPARISONS[sign](numbers, columns.as_stored(j, value))


def _compared_rows(
    columns: ColumnReader, condition: Condition, rows: pd.Index
) -> pd.Series:
    """For <, <=, > and >=. A value such as 2021 is a year only in a column of dates."""
    j, sign, (value,) = condition
    span = period(value)
    dates = None if span is None else columns.dates(j)
    if span is None or dates is None:
        return _compared_numbers(columns, condition, rows)

    is_unreadable = dates.isna() & ~columns.is_empty(j)
    columns.refuse(j, is_unreadable[rows], "is no date")
    # A date is after 2021 only if it is after the whole of that year.
    start, stop = span
    boundary = start if sign in ("<", ">=") else stop
    return dates < boundary if sign in ("<", "<=") else dates >= boundary


def rows_meeting(
    columns: ColumnReader, condition: Condition, rows: pd.Index
) -> pd.Series:
    """Which rows meet the condition. That is known for `rows` at least."""
    if condition.sign in COMPARISONS:
        return _compared_rows(columns, condition, rows)
    columns.require_results(condition.column, rows)
    return _equal_rows(columns, condition)
