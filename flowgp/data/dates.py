"""Parse dates into fractional years, and times of day into seconds since midnight."""

import datetime
import math
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from flowgp.config.data import DateOrder
from flowgp.data import cells, columns
from flowgp.data.messages import option, quote
from flowgp.errors import FlowGPError

NUMBERINGS = {
    "spreadsheet": (25_000, 60_000),
    "yyyymmdd": (19_000_101, 21_001_231),
    "unix": (5e8, 3e9),
    "unix milliseconds": (5e11, 3e12),
}
"""The range of values of each way in which programs write a date as a number."""
_MONTHS = "jan|feb|m[aä]r|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz]"
_MONTH = rf"(?:{_MONTHS})[a-z]*\.?"
_DAY = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.] ?\d\d?[-/.] ?(?:\d{4}|\d\d)|(?:19|20)\d\d-[01]\d"
    rf"|\d\d?(?:st|nd|rd|th|\.)?[ -]?{_MONTH},?[ -]?\d{{2,4}}"
    rf"|{_MONTH}[ -](?:\d\d?(?:st|nd|rd|th)?,? )?\d{{2,4}}|\d{{4}}年\d\d?月\d\d?日"
)
_TIME = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?\s?(?:[ap]m)? ?(?:z|utc|gmt|[+-]\d\d:?(?:\d\d)?)?"
PATTERN = rf"(?i)^(?:(?:[a-z]{{3,9}},? )?(?:{_DAY})(?:(?:t|,? ){_TIME})?|{_TIME})$"

_MOMENT = re.compile(rf"(?:[a-z]{{3,9}},? )??({_DAY})(?:(?:t|,? )({_TIME}))?")
_CLOCK = re.compile(
    r"(\d\d?):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s?(?:([ap])m)? ?"
    r"(?:z|utc|gmt|([+-])(\d\d):?(\d\d)?)?"
)
_EITHER_ORDER = r"^(?:[A-Za-z]{3,9},? )?(\d\d?)[-/] ?(\d\d?)[-/] ?\d\d"
_EPOCH, _DAY_SECONDS = datetime.date(1970, 1, 1), 86_400
_YEAR_SECONDS = 365.2425 * _DAY_SECONDS


def are_times_of_day(column: pd.Series) -> bool:
    texts = columns.categories(column).drop_null()
    return 2 * cells.matches(texts, rf"(?i)^{_TIME}$").sum() > len(texts)


def order_of(dated: Iterable[pd.Series]) -> DateOrder | None:
    """Whether the day or the month comes first, if a day beyond 12 in these columns shows it."""
    for column in (column for column in dated if column.dtype.kind in "OU"):
        for text in columns.labels(column).drop_null().unique().to_pylist():
            if (match := re.match(_EITHER_ORDER, text)) and max(map(int, match.groups())) > 12:
                return "dmy" if int(match[1]) > 12 else "mdy"
    return None


def years(column: pd.Series, order: DateOrder | None) -> np.ndarray:
    """The dates as years of equal length, such as 2024.5, or NaN. No time zone means UTC."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if column.dtype.kind == "M":
        since = pd.to_datetime(column, utc=True) - pd.Timestamp(0, unit="s", tz="UTC")
        return _year((since / pd.Timedelta(1, "s")).to_numpy(np.float64, na_value=np.nan))
    order = order or order_of([column])
    texts = columns.labels(column)
    if order is None and (unclear := cells.matches(texts, _EITHER_ORDER)).any():
        raise FlowGPError(
            f"The date {quote(texts[int(unclear.argmax())].as_py())} in column "
            f"{quote(str(column.name))} could begin with the day or the month. Set "
            f"{option('date_order', 'dmy')} or {option('date_order', 'mdy')}."
        )
    advice = "Write it like 2024-01-31"
    if order and cells.matches(texts, _EITHER_ORDER).any():
        advice += f", set {option('date_order', 'mdy' if order == 'dmy' else 'dmy')}"
    return columns.parsed(column, lambda text: _parse(text.lower(), order), "dates", advice)


def day_of(year: float) -> np.datetime64:
    """The calendar day of a fractional year, as `years` gives it."""
    return np.datetime64(round((year - 1970) * _YEAR_SECONDS), "s").astype("datetime64[D]")


def times_of_day(column: pd.Series) -> np.ndarray:
    """Seconds since midnight. A column of numbers is taken to be in seconds already."""
    if column.dtype.kind in "iuf":
        return columns.numbers(column.to_frame())[:, 0]
    return columns.parsed(column, _clock, "times of day", "Write it like 14:30")


def _year(seconds: np.ndarray | float) -> np.ndarray:
    return 1970 + np.asarray(seconds) / _YEAR_SECONDS


def _parse(text: str, order: DateOrder | None) -> float:
    try:
        if re.fullmatch(r"\d+([.,]\d+)?(e\+?\d+)?", text):
            return _from_number(float(text.replace(",", ".")))
        if match := _MOMENT.fullmatch(text):
            return float(_year(_midnight(_day(match[1], order)) + _clock(match[2] or "0:00")))
    except ValueError:  # no such day
        pass
    return math.nan


def _from_number(value: float) -> float:
    if 1000 <= value <= 3000:
        return value
    match next((name for name, (low, high) in NUMBERINGS.items() if low <= value <= high), None):
        case "spreadsheet":
            seconds = _midnight(datetime.date(1899, 12, 30)) + value * _DAY_SECONDS
        case "yyyymmdd":
            seconds = _midnight(datetime.date.fromisoformat(f"{value:.0f}"))
        case "unix":
            seconds = value
        case "unix milliseconds":
            seconds = value / 1000
        case _:
            seconds = math.nan
    return float(_year(seconds))


def _day(text: str, order: DateOrder | None) -> datetime.date:
    parts = re.findall(r"\d+", text)
    if named := [k for k, month in enumerate(_MONTHS.split("|"), 1) if re.search(month, text)]:
        if len(parts) == 1 and len(parts[0]) < 4:
            raise ValueError("Mar 15 is a day or a year")
        (day, year), month = ["1", *parts][-2:], str(named[0])
    elif len(parts[0]) == 4:
        year, month, day = [*parts, "1"][:3]
    elif order == "mdy" and "." not in text:
        month, day, year = parts
    else:
        day, month, year = parts
    century = 0 if len(year) > 2 else 2000 if int(year) < 69 else 1900
    return datetime.date(century + int(year), int(month), int(day))


def _midnight(day: datetime.date) -> float:
    return (day - _EPOCH).total_seconds()


def _clock(text: str) -> float:
    """Seconds since midnight, in UTC if it has an offset."""
    if not (match := _CLOCK.fullmatch(text.lower())) or int(match[1]) > 24:
        return math.nan
    hours, minutes, seconds, half, sign, zone_hours, zone_minutes = match.groups("0")
    hour = int(hours) if half == "0" else int(hours) % 12 + 12 * (half == "p")
    offset = (60 * int(zone_hours) + int(zone_minutes)) * (-1 if sign == "-" else 1)
    return 60 * (60 * hour + int(minutes) - offset) + float(seconds.replace(",", "."))
