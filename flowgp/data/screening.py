"""Screen columns: which can serve as covariates, and which rows have a target."""

import re
from collections.abc import Collection
from enum import StrEnum

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from flowgp.data import cells, columns, dates
from flowgp.data.messages import count, listing, option, quote
from flowgp.data.reader.names import words
from flowgp.errors import FlowGPError, warn

MANY_LEVELS, MAX_INDICATORS = 200, 50_000_000
"""A category of more levels is left out if its indicators would fill more cells than this."""
ROUNDING = 4 * np.finfo(np.float64).eps
"""Numbers whose relative difference is below this count as equal."""
HOW_TO_USE_A_DATE = (
    f"To use a date as a covariate, set {option('dates', 'NAME')}, or in Python "
    'options={"data.dates": NAME}.'
)

_THING = "row|sample|run|record|obs|observation|case|serial|subject|patient|specimen|entry|item"
_IDENTIFIER = re.compile(
    rf"(.* )?(id|uid|uuid|cid)|id .*|({_THING}) ?(id|no|nr|num|number|index|#)?"
    r"|index|idx|no|nr|#|unnamed \d+"
)
_DATE_WORDS = {"date", "datum", "datetime", "timestamp"}


class ColumnKind(StrEnum):
    """What a column holds. Only numbers and categories are used as covariates."""

    NUMBER = "number"
    CATEGORY = "category"
    EMPTY = "empty"
    CONSTANT = "constant"
    IDENTIFIER = "identifier"
    DATE = "date"
    TEXT = "free text"

    @property
    def usable(self) -> bool:
        return self in (ColumnKind.NUMBER, ColumnKind.CATEGORY)


def classify(frame: pd.DataFrame, times: Collection[str] = ()) -> dict[str, ColumnKind]:
    """The kind of every column, in order. Those in `times` are never identifiers or dates."""
    kinds = {
        name: _kind_of_labels(frame[name])
        for name, dtype in frame.dtypes.items()
        if dtype.kind not in "iuf" and not columns.holds_numbers(frame[name])
    }
    numeric = frame.drop(columns=list(kinds))
    values = columns.numbers(numeric)
    empty, constant = np.isnan(values).all(axis=0), ~varies(values)
    for j, name in enumerate(numeric.columns):
        if constant[j]:
            kinds[name] = ColumnKind.EMPTY if empty[j] else ColumnKind.CONSTANT
        else:
            kinds[name] = (
                ColumnKind.NUMBER if name in times else _kind_of_numbers(name, values[:, j])
            )
    return {name: kinds[name] for name in frame.columns}


def usable_columns(frame: pd.DataFrame, times: Collection[str] = ()) -> dict[str, ColumnKind]:
    """The columns that can serve as covariates, with their kinds. Warns of the others."""
    kinds = classify(frame, times)
    reasons = {
        kind: f"{count(len(names), f'{kind} column')} ({listing(names)})"
        for kind in ColumnKind
        if not kind.usable and (names := [name for name in kinds if kinds[name] is kind])
    }
    usable = {name: kind for name, kind in kinds.items() if kind.usable}
    if not usable:
        found = f": there are only {'; '.join(reasons.values())}" if reasons else ""
        advice = f" {HOW_TO_USE_A_DATE}" * (ColumnKind.DATE in reasons)
        raise FlowGPError(f"No column can serve as a covariate{found}.{advice}")
    for kind, reason in reasons.items():
        warn(f"Left out {reason}." + f" {HOW_TO_USE_A_DATE}" * (kind is ColumnKind.DATE))
    return usable


def with_target(table: pd.DataFrame, target: str | list[str], noun: str = "row") -> pd.DataFrame:
    """The rows in which no output of the target is missing. Warns of the others."""
    several = isinstance(target, list)
    missing = table[target].isna().any(axis=1) if several else table[target].isna()
    named = f"every output ({listing(target)})" if several else f"the target {quote(str(target))}"
    if missing.all():
        raise FlowGPError(f"No {noun} has a value of {named}.")
    if missing.any():
        warn(f"Left out {count(missing.sum(), noun)} without a value of {named}.")
    return table[~missing]


def names_an_identifier(name: str) -> bool:
    return bool(_IDENTIFIER.fullmatch(" ".join(words(name))))


def varies(values: np.ndarray) -> np.ndarray:
    low, high = (extreme.reduce(values, axis=0, initial=np.nan) for extreme in (np.fmin, np.fmax))
    return high / 2 - low / 2 > ROUNDING / 2 * np.abs(high)


def _kind_of_numbers(name: str, values: np.ndarray) -> ColumnKind:
    """Number, identifier or date. Doses can look like either, so the column's name must agree."""
    if names_an_identifier(name):
        values = values[~np.isnan(values)]
        if (values % 1 == 0).all() and _hardly_repeat(len(np.unique(values)), len(values)):
            return ColumnKind.IDENTIFIER
    if not _DATE_WORDS.isdisjoint(words(name)):
        low, high = np.nanmin(values), np.nanmax(values)
        if any(first <= low and high <= last for first, last in dates.NUMBERINGS.values()):
            return ColumnKind.DATE
    return ColumnKind.NUMBER


def _hardly_repeat(distinct: int, rows: int) -> bool:
    return distinct > 2 and distinct >= (0.5 if distinct > 20 else 0.9) * rows


def _kind_of_labels(column: pd.Series) -> ColumnKind:
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        return ColumnKind.DATE
    present = columns.categories(column).drop_null()
    levels, rows = present.value_counts().flatten()
    if len(levels) < 2:
        return ColumnKind.CONSTANT if len(levels) else ColumnKind.EMPTY
    if cells.matches(present, dates.PATTERN).mean() > 0.8:
        return ColumnKind.DATE
    alone = rows.to_pylist().count(1)
    many = _hardly_repeat(len(levels), len(present)) and alone > 0.4 * len(present)
    many |= len(levels) > max(MANY_LEVELS, MAX_INDICATORS / len(column))
    if _mean_words(levels) >= (3 if many else 5) and (
        many or (len(levels) > 10 and alone > len(levels) / 2)
    ):
        return ColumnKind.TEXT
    return ColumnKind.IDENTIFIER if many else ColumnKind.CATEGORY


def _mean_words(texts: pa.Array) -> float:
    return pc.mean(pc.count_substring_regex(texts, r"\S+")).as_py()
