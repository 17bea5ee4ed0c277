"""Recognise columns of durations, and parse them into seconds."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa

from flowgp.data import cells, columns
from flowgp.data.messages import listing, option, quote
from flowgp.data.reader.names import words
from flowgp.errors import warn

_SYMBOLS = {"W": "w|wks?|weeks?", "D": "d|days?", "h": "h|hrs?|hours?", "m": "m|mins?|minutes?"}
_SYMBOLS |= {"s": "s|secs?|seconds?", "ms": "ms|msec|milliseconds?", "ns": "ns|nsec|nanoseconds?"}
_SYMBOLS |= {"us": "[uµμ]s|usec|microseconds?"}
_WELL_FORMED = (
    r"-?(\d+(\.\d+)? ?(W|D|h|[mun]?s|m),? ?)+|0|(-?\d+ D,? \+?|-?)\d+:[0-5]?\d:[0-5]\d(\.\d+)?"
)
"""pandas also takes 12 for nanoseconds, 1,5 h for 15 hours and P1M for a minute."""
# 5m may be metres, 2d a dimension, 1990s a decade and 1H an isotope.
_CLEAR = r"[a-zA-Z]{3}|\d ?(?:h|[mnuµμ]s)|\d [ds]$|\d\.\d+s$|\d ?[wdm] ?\d|^-?P|:.*:|:\d\d[.,]\d"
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
    distinct = cells.without_missing_numbers(texts).drop_null().unique()
    good = ~np.isnan(values := parse(distinct))
    if good.mean() < 0.8 or not _are_clear(set(words(name)), distinct.filter(good), values[good]):
        return False
    if stray := distinct.filter(~good).to_pylist():
        warn(
            f"Column {quote(name)} would be a duration, but for {listing(stray, 3)}. To use it as "
            f"one, correct that or mark it as missing with {option('missing', 'WORD')}."
        )
    return not stray


def seconds(column: pd.Series) -> np.ndarray:
    """The durations in seconds, or NaN. A column of numbers is taken to be in seconds already."""
    if is_typed(column):
        return (pd.to_timedelta(column) / pd.Timedelta(1, "s")).to_numpy(float, na_value=np.nan)
    if column.dtype.kind in "iuf":
        return columns.numbers(column.to_frame())[:, 0]
    return columns.parsed(column, parse, "durations", "Write it like 1:23:45 or 90 sec")


def as_timedelta(values: np.ndarray) -> np.ndarray:
    unit, ticks = ("ms", 1e3) if (np.abs(values) > 9e9).any() else ("ns", 1e9)
    return np.round(values * ticks).astype(f"timedelta64[{unit}]")


def parse(texts: pa.Array) -> np.ndarray:
    """The seconds in `1:23:45`, `23:45`, `2 days 03:00:00`, `1h 30m` or `PT90M`, or else NaN."""
    hopeless = cells.matches(texts, r"(?i)^[^−\dP-]|\d ?[^\d :.,wdhmsunµμ]")
    codes, distinct = pd.factorize(cells.blank(texts, hopeless).to_pandas())
    spans = pd.to_timedelta([*map(_for_pandas, distinct), None], errors="coerce")
    return (spans / pd.Timedelta(1, "s")).to_numpy()[codes]


def _for_pandas(text: str) -> str | None:
    text = re.sub(r"(?<=\d),(?=\d\d?(?!\d))|(?<=:\d\d),", ".", " ".join(text.split()))
    if iso := re.fullmatch(r"(-?)P([\d.WD]*)(?:T([\d.HMS]+))?", text := text.replace("−", "-")):
        text = "".join(iso.groups("")).lower()
    text = re.sub(r"[A-Za-z]{3,}", lambda word: word[0].lower(), text)  # mS is no millisecond
    text = re.sub(r"[a-zµμ]+", lambda word: _symbol(word[0]), text)
    if short := re.fullmatch(r"(-?)(\d{1,9})(:[0-5]\d(\.\d+)?)", text):
        text = "{}{}:{}{}".format(short[1], *divmod(int(short[2]), 60), short[3])
    return text if re.fullmatch(_WELL_FORMED, text) else None


def _symbol(word: str) -> str:
    return next((symbol for symbol in _SYMBOLS if re.fullmatch(_SYMBOLS[symbol], word)), "?")


def _are_clear(name: set[str], texts: pa.Array, values: np.ndarray) -> bool:
    """Whether text that parses as durations is not more likely ratios or times of day.

    Without a unit, the words of the column's `name` and the size of the values decide.
    """
    if not name.isdisjoint(_DURATION_WORDS) and cells.matches(texts, ":").any():
        return True
    if not cells.matches(texts, _CLEAR).any():
        return False
    if not cells.matches(texts, r"^\d\d?:\d\d(:\d\d([.,]\d+)?)?$").all() or values.max() >= 86_400:
        return True
    is_short = values.max() < 6 * 3600 or cells.matches(texts, "^.:").any()
    return bool(is_short and name.isdisjoint(_CLOCK_WORDS))
