"""Parse dates into fractional years, and times of day into seconds since midnight."""

import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa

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
_MONTH = r"(?:jan|feb|m[aä]r|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
_DAY = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.] ?\d\d?[-/.] ?(?:\d{4}|\d\d)|(?:19|20)\d\d-[01]\d"
    rf"|\d\d?(?:st|nd|rd|th|\.)?[ -]?{_MONTH},?[ -]?\d{{2,4}}"
    rf"|{_MONTH}[ -](?:\d\d?(?:st|nd|rd|th)?,? )?\d{{2,4}}|\d{{4}}年\d\d?月\d\d?日"
)
_TIME = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?\s?(?:[ap]m)? ?(?:z|utc|gmt|[+-]\d\d:?(?:\d\d)?)?"
PATTERN = rf"(?i)^(?:(?:[a-z]{{3,9}},? )?(?:{_DAY})(?:(?:t|,? ){_TIME})?|{_TIME})$"
"""What counts as a date or a time. pandas would also take `May` or `1-2`."""
SLASHES, DOTS = (rf"^(?:[A-Za-z]{{3,9}},? )?(\d\d?){m} ?(\d\d?){m} ?(\d+)" for m in ("[-/]", r"\."))
"""Dates that may begin with the day or with the month."""
_YEAR_SECONDS = 365.2425 * 86_400


def are_times_of_day(column: pd.Series) -> bool:
    texts = columns.categories(column).drop_null()
    return 2 * cells.matches(texts, rf"(?i)^{_TIME}$").sum() > len(texts)


def order_of(dated: Iterable[pd.Series], form: str) -> DateOrder | None:
    """Whether the day or the month comes first, if a day beyond 12 in that `form` shows it."""
    for column in (column for column in dated if column.dtype.kind in "OU"):
        parts = _series(columns.labels(column).unique()).str.extract(form).astype(float)
        if len(telling := parts[(parts[0] > 12) | (parts[1] > 12)]):
            return "dmy" if telling[0].iloc[0] > 12 else "mdy"
    return None


def years(column: pd.Series, order: DateOrder | None, dotted: DateOrder = "dmy") -> np.ndarray:
    """The dates as years of equal length, such as 2024.5, or NaN. No time zone means UTC."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if column.dtype.kind == "M":
        return 1970 + _seconds(column) / _YEAR_SECONDS
    order, texts = order or order_of([column], SLASHES), columns.labels(column)
    if (unclear := cells.matches(texts, SLASHES)).any() and order is None:
        raise FlowGPError(
            f"The date {quote(texts[int(unclear.argmax())].as_py())} in column "
            f"{quote(str(column.name))} could begin with the day or the month. Set "
            f"{option('date_order', 'dmy')} or {option('date_order', 'mdy')}."
        )
    advice = "Write it like 2024-01-31"
    if used := order if unclear.any() else cells.matches(texts, DOTS).any() and dotted:
        advice += f", set {option('date_order', 'mdy' if used == 'dmy' else 'dmy')}"
    orders = {SLASHES: order, DOTS: dotted}
    return columns.parsed(column, lambda texts: _years(texts, orders), "dates", advice)


def moment_of(year: float) -> np.datetime64:
    """The time of a fractional year, as `years` gives it."""
    return np.datetime64(round((year - 1970) * _YEAR_SECONDS), "s")


def day_of(year: float) -> np.datetime64:
    return moment_of(year).astype("datetime64[D]")


def times_of_day(column: pd.Series) -> np.ndarray:
    """Seconds since midnight. A column of numbers is taken to be in seconds already."""
    if column.dtype.kind in "iuf":
        return columns.numbers(column.to_frame())[:, 0]

    def parse(texts: pa.Array) -> np.ndarray:
        clocks = _series(texts).where(cells.matches(texts, rf"(?i)^{_TIME}$"))
        return _seconds("1970-01-01 " + clocks.str.upper())

    return columns.parsed(column, parse, "times of day", "Write it like 14:30")


def _years(labels: pa.Array, orders: dict[str, DateOrder | None]) -> np.ndarray:
    texts = _series(labels).str.upper()
    number = pd.to_numeric(texts.str.replace(",", "."), errors="coerce").to_numpy(float)
    sheet, packed, unix, milli = ((a <= number) & (number <= b) for a, b in NUMBERINGS.values())
    # Two digits are a year from 1969 to 2068. For pandas, that would depend on today's date.
    texts = texts.where(packed | cells.matches(labels, PATTERN)).str.replace(
        r"^((?:[A-Z]+\.?,? ?)*\d\d?(?:\W+\d\d?\W+|[^\d:]+))(\d\d)(?![\d:]|\W+\d{4})",
        lambda date: date[1] + ("20" if date[2] < "69" else "19") + date[2],
        regex=True,
    )
    for form, order in orders.items():
        texts = texts.str.replace(form, r"\3-\1-\2" if order == "mdy" else r"\3-\2-\1", regex=True)
    texts = texts.str.replace(r"(\d+)年(\d+)月(\d+)日", r"\1-\2-\3", regex=True)
    seconds = _seconds(texts.where(texts.str.contains(r"\d{4}", na=False))).copy()
    seconds[sheet] = (number[sheet] - 25_569) * 86_400
    seconds[unix], seconds[milli] = number[unix], number[milli] / 1000
    return np.where((number >= 1000) & (number <= 3000), number, 1970 + seconds / _YEAR_SECONDS)


def _seconds(moments: pd.Series) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):
        found = pd.to_datetime(moments, format="mixed", utc=True, errors="coerce")
    since = found - pd.Timestamp(0, unit="s", tz="UTC")
    return (since / pd.Timedelta(1, "s")).to_numpy(np.float64, na_value=np.nan)


def _series(texts: pa.Array) -> pd.Series:
    return pd.Series(texts.to_pylist(), dtype=object)
