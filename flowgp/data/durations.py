"""Recognise columns of durations, and parse them into seconds."""

import math
import re

import numpy as np
import pandas as pd
import pyarrow as pa

from flowgp.data import cells, columns
from flowgp.data.messages import listing, option, quote
from flowgp.data.reader.names import words
from flowgp.errors import warn

_UNITS = {
    "w|wks?|weeks?": 604_800,
    "d|days?": 86_400,
    "h|hrs?|hours?": 3_600,
    "m|mins?|minutes?": 60,
    "s|secs?|seconds?": 1,
    "ms|msec|milliseconds?": 1e-3,
    "[uµμ]s|usec|microseconds?": 1e-6,
    "ns|nsec|nanoseconds?": 1e-9,
}
# A comma before three digits may be for thousands.
_AMOUNT = r"\d+(?:\.\d+|,\d\d?)?"
_PART = re.compile(rf"({_AMOUNT}) ?(?:{'|'.join(f'({unit})' for unit in _UNITS)})(?![a-z]),? ?")
_CLOCK = re.compile(r"(?:(\d+):(?=\d\d?:))?(\d+):([0-5]\d(?:[.,]\d+)?)")
_DAYS_AND_CLOCK = re.compile(r"(-?\d+) (?:days?|d),? \+?(\d\d?:\d\d:.*)")
_ISO = re.compile(r"P(?=T?\d)(?:[\d.]+[WD])*(?:T(?:[\d.]+[HMS])+)?")
# 5m may be metres, 2d a dimension, 1990s a decade and 1H an isotope.
_CLEAR = re.compile(r"[a-zA-Z]{3}|\d ?(?:h|[mnuµμ]s)|\d [ds]$|\d\.\d+s$|\d ?[wdm] ?\d|^-?P|:.*:")

_DURATION_WORDS = {
    *("duration", "elapsed", "runtime", "walltime", "uptime", "downtime", "lap", "laptime"),
    *("pace", "split", "delay", "wait", "latency", "length", "spent", "taken", "dauer"),
}
_CLOCK_WORDS = {"clock", "timestamp", "start", "started", "end", "ended", "at", "day", "uhrzeit"}


def is_typed(column: pd.Series) -> bool:
    """Whether the column holds timedeltas, as opposed to text or numbers."""
    if column.dtype == object:
        return pd.api.types.infer_dtype(column) in ("timedelta", "timedelta64")
    return column.dtype.kind == "m"


def recognise(name: str, texts: pa.Array) -> bool:
    """Whether a column's labels clearly are durations. Warns if all but a few of them are."""
    if not cells.matches(texts, r"(?i)\d(?::\d| ?[wdhmsunµμ])").any():
        return False
    distinct = cells.without_missing_numbers(texts).drop_null().unique().to_pylist()
    if sum(math.isnan(parse(text)) for text in distinct[:50]) > 25:
        return False
    values = {text: parse(text) for text in distinct}
    good = {text: value for text, value in values.items() if not math.isnan(value)}
    if len(good) < 0.8 * len(values) or not _are_clear(set(words(name)), good):
        return False
    if stray := [text for text in values if text not in good]:
        warn(
            f"Column {quote(name)} would be a duration, but for {listing(stray, 3)}. To use it as "
            f"one, correct that or mark it as missing with {option('missing', 'WORD')}."
        )
    return not stray


def seconds(column: pd.Series) -> np.ndarray:
    """The durations in seconds, or NaN. A column of numbers is taken to be in seconds already."""
    if is_typed(column):
        spans = pd.to_timedelta(column) if column.dtype == object else column
        return (spans / pd.Timedelta(1, "s")).to_numpy(np.float64, na_value=np.nan)
    if column.dtype.kind in "iuf":
        return columns.numbers(column.to_frame())[:, 0]
    return columns.parsed(column, parse, "durations", "Write it like 1:23:45 or 90 sec")


def as_timedelta(values: np.ndarray) -> np.ndarray:
    unit, ticks = ("ms", 1e3) if (np.abs(values) > 9e9).any() else ("ns", 1e9)
    return np.round(values * ticks).astype(f"timedelta64[{unit}]")


def parse(text: str) -> float:
    """The seconds in `1:23:45`, `23:45`, `2 days 03:00:00`, `1h 30m` or `PT90M`, or else NaN."""
    text = " ".join(text.replace("−", "-").split())
    if match := _DAYS_AND_CLOCK.fullmatch(text.lower()):  # the sign is that of the days alone
        return 86_400 * float(match[1]) + parse(match[2])
    sign, text = (-1, text[1:]) if text.startswith("-") else (1, text)
    if match := _CLOCK.fullmatch(text):
        hours, minutes, rest = (float(part.replace(",", ".")) for part in match.groups("0"))
        return (
            math.nan if match[1] and minutes > 59 else sign * (3600 * hours + 60 * minutes + rest)
        )
    if _ISO.fullmatch(text):
        text = text[1:].replace("T", "").lower()
    text = re.sub(r"[A-Za-z]{3,}", lambda word: word[0].lower(), text)  # mS is no millisecond
    if not text or _PART.sub("", text):
        return 0.0 if text == "0" else math.nan
    sizes = list(_UNITS.values())
    parts = _PART.finditer(text)
    return sign * sum(float(p[1].replace(",", ".")) * sizes[(p.lastindex or 0) - 2] for p in parts)


def _are_clear(name: set[str], values: dict[str, float]) -> bool:
    """Whether text that parses as durations is not more likely ratios or times of day.

    Without a unit, the words of the column's `name` and the size of the values decide.
    """
    if not name.isdisjoint(_DURATION_WORDS) and any(":" in text for text in values):
        return True
    if not any(_CLEAR.search(text) or re.search(r":\d\d[.,]\d", text) for text in values):
        return False
    clock = r"\d\d?:\d\d(:\d\d([.,]\d+)?)?"
    if not all(re.fullmatch(clock, text) and values[text] < 86_400 for text in values):
        return True
    short = max(values.values()) < 6 * 3600 or any(text[1] == ":" for text in values)
    return short and name.isdisjoint(_CLOCK_WORDS)
