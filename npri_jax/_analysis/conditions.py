"""`--where`."""

import operator
import re
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from npri_jax._analysis.columns import Columns
from npri_jax._analysis.matching import matching_cells
from npri_jax._errors import InputError
from npri_jax._files.cells import PLAIN
from npri_jax._files.dates import period
from npri_jax._files.table import Table, near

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


def _in_periods(columns: Columns, condition: Condition) -> pd.Series | None:
    """For = and != on a column of dates: the rows within the years, months or days
    named. None for other cases."""
    periods = [
        period(value) for values in condition.values for value in values.split(",")
    ]
    # In a column of text, a year or a month is found as text is, with a pattern.
    is_typed = (
        condition.column in columns.table.calendars
        or columns.frame[condition.column].dtype.kind == "M"
    )
    dates = (
        columns.dates(condition.column) if is_typed and None not in periods else None
    )
    if dates is None:
        return None
    hits = pd.concat(
        [(dates >= start) & (dates < stop) for start, stop in filter(None, periods)],
        axis=1,
    )
    return hits.any(axis=1) if hits.any().all() else None


def _equal_rows(columns: Columns, condition: Condition) -> pd.Series:
    """For = and !=."""
    j, sign, values = condition
    hits = _in_periods(columns, condition)
    if hits is None:
        is_dated = j in columns.table.calendars and not all(
            re.fullmatch(PLAIN, value) for value in values
        )
        cells = (
            columns.labels(j, columns.frame.index)
            if is_dated
            else columns.with_codes(j)
        )
        hits, absent, present = matching_cells(
            cells, columns.table.value_labels.get(j, {}), values
        )
        for value in absent:
            message = (
                f"No row has {value!r} in column {columns.table.title(j)!r}. "
                f"{near(value, present)}"
            )
            if sign == "=":
                raise InputError(message)
            columns.notation.note(message)
    return hits if sign == "=" else ~hits


def _compared_rows(columns: Columns, condition: Condition, rows: pd.Index) -> pd.Series:
    """A date is after 2021 if it is after the whole of that year."""
    j, sign, (value,) = condition
    span = period(value)
    is_plain = re.fullmatch(PLAIN, value.strip())
    dates = None if span is None else columns.dates(j)
    if span is None or dates is None:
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


def meeting(columns: Columns, condition: Condition, rows: pd.Index) -> pd.Series:
    """Which rows meet the condition. It is known for `rows` at least."""
    if condition.sign in COMPARISONS:
        return _compared_rows(columns, condition, rows)
    return _equal_rows(columns, condition)
