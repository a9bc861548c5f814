"""Dates: as statistical packages store them, as cells spell them, and as a condition
names them."""

import datetime
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from npri_jax._files.cells import PLAIN, TEXT, cell_text


class Calendar(NamedTuple):
    """How a column counts time."""

    origin: str
    unit: str
    """One of NumPy's, such as "D" for days; or "week", for Stata's year of exactly
    52."""
    step: int = 1
    """The units in one count: 3 months for a quarter."""

    def dates(self, column: pd.Series) -> pd.Series:
        stored = column.to_numpy(float, na_value=np.nan) * self.step
        is_known = np.abs(stored) < 1e15  # false for NaN too
        counts = np.floor(np.where(is_known, stored, 0)).astype(np.int64)
        if self.unit == "week":
            years, weeks = np.divmod(counts, 52)
            moments = (np.datetime64(self.origin, "Y") + years).astype(
                "datetime64[D]"
            ) + 7 * weeks
        else:
            moments = np.datetime64(self.origin, self.unit) + counts  # type: ignore[call-overload]
        return pd.Series(moments.astype("datetime64[s]"), column.index).where(is_known)


R_CALENDARS = {"Date": Calendar("1970", "D"), "POSIXct": Calendar("1970", "s")}
STATA_CALENDARS = {
    r"%-?t?d": Calendar("1960", "D"),
    r"%-?t[cC]": Calendar("1960", "ms"),
    r"%-?tw": Calendar("1960", "week"),
    r"%-?tm": Calendar("1960", "M"),
    r"%-?tq": Calendar("1960", "M", 3),
    r"%-?th": Calendar("1960", "M", 6),
}
SPSS_CALENDARS = {r"[AEJS]?DATE|QYR|MOYR|WKYR|YMDHMS": Calendar("1582-10-14", "s")}
SAS_CALENDARS = {
    r"DATETIME|DATEAMPM|DT|MDYAMPM|NLDATM|(E|B|IS)8601D[TNZ]": Calendar("1960", "s"),
    r"DATE|DDMMYY|MMDDYY|YYMM|MMYY|YYQ|YYMON|MONYY|YEAR"
    r"|WEEKDAT|WORDDAT|JULIAN|NLDATE|(E|B|IS)8601DA": Calendar("1960", "D"),
}
"""Each is by how the name of a display format begins."""

_WRITTEN = r"[0-9]{4}-[0-9]{2}(-[0-9]{2}([ T][0-9]{2}:[0-9]{2}(:[0-9.]+)?)?)?"


def calendar_of(
    display_format: str | None, known: dict[str, Calendar]
) -> Calendar | None:
    return next(
        (
            calendar
            for start, calendar in known.items()
            if re.match(start, display_format or "")
        ),
        None,
    )


def period(text: str) -> tuple[pd.Timestamp, pd.Timestamp] | None:
    """The start of a year, month, day or moment in ISO's form, and the start of the
    next. None for other text."""
    text = text.strip()
    if not re.fullmatch(f"[0-9]{{4}}|{_WRITTEN}", text):
        return None
    try:
        start = np.datetime64(text)
    except ValueError:
        return None
    return pd.Timestamp(start), pd.Timestamp(start + 1)


def written_dates(column: pd.Series) -> pd.Series | None:
    """The dates of a column that holds dates, or text that spells them. NaT where a
    cell is none.

    Text is year first, or day first with dots. Slashes with the year last can be read
    in two ways, and are not.
    """
    if column.dtype.kind == "M":
        dates = pd.to_datetime(column)
        # By the column's own clock.
        return dates if dates.dt.tz is None else dates.dt.tz_localize(None)
    if column.dtype.kind in "fiub":
        return None

    def spelled(cell: object) -> str:
        return (
            cell.isoformat()[:19]
            if isinstance(cell, datetime.date) and cell is not pd.NaT
            else cell_text(cell)
        )

    text = (
        (column if column.dtype == TEXT else column.astype(object).map(spelled))
        .astype(TEXT)
        .str.strip()
    )
    text = text.str.replace(
        r"^([0-9]{2})\.([0-9]{2})\.([0-9]{4})$", r"\3-\2-\1", regex=True
    )
    text = text.str.replace(
        r"^([0-9]{4})/([0-9]{2})/([0-9]{2})", r"\1-\2-\3", regex=True
    )
    # That may be a season.
    is_date = text.str.fullmatch(_WRITTEN).fillna(False) & (
        text.str.len() > len("2020-11")
    )
    if not is_date.any() or is_date.sum() < text.str.fullmatch(PLAIN).sum():
        return None
    return pd.to_datetime(text.where(is_date), format="ISO8601", errors="coerce")


def as_text(dates: pd.Series) -> pd.Series:
    """With the time of day only if some date has one."""
    has_times = (dates.dropna() != dates.dropna().dt.normalize()).any()
    return dates.dt.strftime("%Y-%m-%d %H:%M:%S" if has_times else "%Y-%m-%d").astype(
        TEXT
    )
