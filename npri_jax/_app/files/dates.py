"""Dates: as statistical packages store them, as cells spell them, and as a condition
names them."""

import datetime
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from npri_jax._app.files.cells import PLAIN, TEXT, cell_text


def _after(origin: str, counts: np.ndarray, unit: str) -> np.ndarray:
    """The moments that lie so many units after the origin."""
    start = np.array(origin, f"datetime64[{unit}]")
    return start + counts.astype(f"timedelta64[{unit}]")


class Calendar(NamedTuple):
    """How a column counts time."""

    origin: str
    unit: str
    """One of NumPy's, such as "D" for days; or "week", for Stata's year of exactly
    52."""
    step: int = 1
    """The units in one count: 3 months for a quarter."""

    def dates(self, column: pd.Series) -> pd.Series:
        """The dates that these stored numbers stand for."""
        stored = column.to_numpy(float, na_value=np.nan) * self.step
        # A larger count would overflow as a date. The test is false for NaN too.
        is_known = np.abs(stored) < 1e15
        counts = np.floor(np.where(is_known, stored, 0)).astype(np.int64)
        if self.unit == "week":
            years, weeks = np.divmod(counts, 52)
            new_years_days = _after(self.origin, years, "Y").astype("datetime64[D]")
            moments = new_years_days + weeks.astype("timedelta64[W]")
        else:
            moments = _after(self.origin, counts, self.unit)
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
"""Each key is a pattern for the start of a display format's name."""

_ISO_DATE = r"[0-9]{4}-[0-9]{2}(-[0-9]{2}([ T][0-9]{2}:[0-9]{2}(:[0-9.]+)?)?)?"


def calendar_of(
    display_format: str | None, known: dict[str, Calendar]
) -> Calendar | None:
    """The calendar of a column with this display format, if it holds dates."""
    for start, calendar in known.items():
        if re.match(start, display_format or ""):
            return calendar
    return None


def period(text: str) -> tuple[pd.Timestamp, pd.Timestamp] | None:
    """The start of a year, month, day or moment in ISO's form, and the start of the
    next. None for other text."""
    text = text.strip()
    if not re.fullmatch(f"[0-9]{{4}}|{_ISO_DATE}", text):
        return None
    try:
        start = np.datetime64(text)
    except ValueError:
        return None
    unit, _ = np.datetime_data(start.dtype)
    return pd.Timestamp(start), pd.Timestamp(_after(text, np.array(1), unit)[()])


def _spelled(cell: object) -> str:
    if isinstance(cell, datetime.date) and cell is not pd.NaT:
        return cell.isoformat()[: len("2020-11-30T23:59:59")]
    return cell_text(cell)


def written_dates(column: pd.Series) -> pd.Series | None:
    """The dates of a column that holds or spells dates, with NaT for other cells.

    Text has the year first, or the day first with dots. Slashes with the year last can
    be read in two ways, and so are not read. The result is None for a column of other
    things.
    """
    if column.dtype.kind == "M":
        dates = pd.to_datetime(column)
        # By the column's own clock.
        return dates if dates.dt.tz is None else dates.dt.tz_localize(None)
    if column.dtype.kind in "fiub":
        return None

    text = column if column.dtype == TEXT else column.astype(object).map(_spelled)
    text = text.astype(TEXT).str.strip()
    # 30.11.2020 and 2020/11/30 become 2020-11-30.
    text = text.str.replace(
        r"^([0-9]{2})\.([0-9]{2})\.([0-9]{4})$", r"\3-\2-\1", regex=True
    )
    text = text.str.replace(
        r"^([0-9]{4})/([0-9]{2})/([0-9]{2})", r"\1-\2-\3", regex=True
    )

    # Without a day, 2010-11 may be a fiscal year or a season.
    has_day = text.str.len() > len("2010-11")
    is_date = text.str.fullmatch(_ISO_DATE).fillna(False) & has_day
    if not is_date.any() or is_date.sum() < text.str.fullmatch(PLAIN).sum():
        return None
    return pd.to_datetime(text.where(is_date), format="ISO8601", errors="coerce")


def as_text(dates: pd.Series) -> pd.Series:
    """The dates in ISO's form, with the time of day only if some date has one."""
    known = dates.dropna()
    has_times = (known != known.dt.normalize()).any()
    form = "%Y-%m-%d %H:%M:%S" if has_times else "%Y-%m-%d"
    return dates.dt.strftime(form).astype(TEXT)
