"""Read a file into a data frame whose columns are float64, durations or categories."""

import itertools
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from flowgp.config.data import KNOWN_KEYS, Reading
from flowgp.data import cells, durations
from flowgp.data.columns import labels
from flowgp.data.messages import count, listing, naming_file, nearest, option, quote
from flowgp.data.reader import formats
from flowgp.data.reader.decimal import decimal_mark
from flowgp.data.reader.grid import RawTable
from flowgp.data.reader.names import find, tidy
from flowgp.errors import FlowGPError, warn


def read_table(
    path: str | Path,
    options: Reading,
    target: str | list[str] | None = None,
    ignore: Collection[str] = (),
) -> tuple[pd.DataFrame, Any]:
    """The table, with the kinds of its columns worked out, and the target as the file spells it.

    The columns in `ignore` are left out if they are there and have no role.
    """
    frame, target, _ = read_with_index(path, options, target, ignore)
    return frame, target


def read_with_index(
    path: str | Path, options: Reading, target: str | list[str] | None, ignore: Collection[str] = ()
) -> tuple[pd.DataFrame, Any, pd.Index]:
    """As `read_table`, and also each row's line or row number in the file."""
    with naming_file(path):
        raw = _read(path, options, (), Reading())
        typed = [target] if isinstance(target, str) else target or []
        outputs = _require(typed, raw, "to use as the target")
        if len(set(outputs)) < len(typed):
            raise FlowGPError(f"data.target names a column twice: {listing(typed, 20)}.")
        dropped = set(_require(options.drop, raw, "to drop"))
        forced = set(_require(options.categorical, raw, "to read as categories"))
        for name in (name for name in outputs if name in dropped):
            raise FlowGPError(f"The target {quote(name)} cannot be dropped.")
        dates = set(_require(options.dates, raw, "to use as a date"))
        roles = {
            key: set(_require([name] if name else [], raw, f"for data.{key}"))
            for key, name in ((key, getattr(options, key)) for key in ("groups", *KNOWN_KEYS))
        }
        known = set().union(*(roles[key] for key in KNOWN_KEYS))
        _require_one_role(target=outputs, drop=dropped, dates=dates, **roles)
        _require_one_role(
            dates=dates, categorical=forced, **{key: roles[key] for key in KNOWN_KEYS}
        )
        dropped |= set(find(ignore, raw.names).values()) - {*outputs, *roles["groups"], *known}
        forced |= roles["groups"] | raw.categorical - {*outputs, *known}
        columns = _select(raw, [name for name in raw.names if name not in dropped], options)
        free = [name for name in columns if name not in forced | dates]
        spans = _durations({name: columns[name] for name in free}, options)
        pairs = [name for name in outputs if name not in spans and _is_two_labels(columns[name])]
        free = [name for name in free if name not in spans and name not in pairs]
        numeric = [name for name in free if name in known or _is_numeric(columns[name])]
        numbers = _numbers(raw, {n: columns[n] for n in numeric}, options, {*outputs, *known})
        numbers |= spans
        words = {n: _categories(columns[n], n not in pairs) for n in columns if n not in numbers}
        for name in pairs:
            _note_kept(name, words[name])
        frame = _frame(numbers | words, columns, raw)
        if _ends_in_sums(frame[numeric].to_numpy()):
            warn(f"Skipped {raw.location(-1)}, which holds the sums of the rows above.")
            frame = frame[:-1]
    spelt = outputs if isinstance(target, list) else next(iter(outputs), None)
    return frame, spelt, raw.file_index()[: len(frame)]


def read_columns(
    path: str | Path,
    options: Reading,
    numeric: Mapping[str, bool | None],
    optional: Collection[str] = (),
    earlier: Reading | None = None,
) -> pd.DataFrame:
    """Read only the columns in `numeric`, indexed by each row's number in the file.

    `numeric` says whether each holds numbers or categories, or is None to detect that. Those in
    `optional` may be absent. The encoding, sheet and decimal mark of `earlier` are a fallback where
    the options and the file leave them open.
    """
    earlier = earlier or Reading()
    with naming_file(path):
        raw = _read(path, options, numeric.keys(), earlier)
        found = find(numeric, raw.names)
        numeric = {n: numeric[n] for n in numeric if n in found or n not in optional}
        if missing := [name for name in numeric if name not in found]:
            spare = sorted(set(raw.names) - set(found.values()))
            raise FlowGPError(
                f"The table lacks {count(len(missing), 'column')} that the model uses: "
                f"{listing(missing, 10)}."
                + (f" {nearest(missing[0], spare, 'other columns')}" if spare else "")
            )
        selected = _select(raw, list(dict.fromkeys(found.values())), options)
        columns = {name: selected[found[name]] for name in numeric}
        numeric = {n: _is_numeric(columns[n]) if k is None else k for n, k in numeric.items()}
        wanted = {name: columns[name] for name in columns if numeric[name]}
        numbers = _numbers(raw, wanted, options, columns, earlier.decimal)
        # Only the model knows whether "-" or "NA" is one of its levels.
        words = {n: _categories(columns[n], blanked=False) for n in columns if not numeric[n]}
        if (np.diff(raw.lines) > 1).any():
            warn("Some lines are skipped or continue a row, so rows do not match lines one to one.")
        return _frame(numbers | words, columns, raw).set_axis(raw.file_index())


def _read(
    path: str | Path, options: Reading, expected: Collection[str], earlier: Reading
) -> RawTable:
    raw = formats.read(path, options, expected, earlier)
    if not len(raw.lines):
        raise FlowGPError("The table has a header but no rows.")
    return replace(
        raw, names=list(map(tidy, raw.names)), categorical=set(map(tidy, raw.categorical))
    )


def _require(typed: list[str], raw: RawTable, purpose: str) -> list[str]:
    found = find(typed, raw.names)
    for name in typed:
        if name not in found:
            raise FlowGPError(
                f"There is no column {quote(name)} {purpose}. {nearest(name, raw.names)}"
            )
    return list(found.values())


def _require_one_role(**roles: Collection[str | None]) -> None:
    for one, other in itertools.combinations(roles, 2):
        for name in (name for name in roles[one] if name in roles[other]):
            raise FlowGPError(
                f"Column {quote(str(name))} cannot be both data.{one} and data.{other}."
            )


def _select(raw: RawTable, names: list[str], options: Reading) -> dict[str, pa.Array]:
    """The named columns, with nulls for the user's own words for a missing value."""
    times = Counter(raw.names)
    if repeated := [name for name in dict.fromkeys(names) if times[name] > 1]:
        raise FlowGPError(
            f"The header has repeated names: {listing(repeated)}. Rename those columns, or leave "
            f"them out with {option('drop', 'NAME')}."
        )
    columns = dict(zip(raw.names, raw.columns, strict=True))
    return {name: _blanked(columns[name], options.missing) for name in names}


def _blanked(column: pa.Array, missing: list[str]) -> pa.Array:
    if not missing or pa.types.is_floating(column.type):
        return column
    return cells.blank(column, cells.among(column, missing))


def _is_numeric(column: pa.Array) -> bool:
    return cells.plain_numbers(column) is not None or cells.is_numeric(column)


def _is_two_labels(column: pa.Array) -> bool:
    """Whether a target has two labels, not both numbers. Beside a word, `0` or `NA` is a class."""
    if pa.types.is_floating(column.type) or len(found := column.drop_null().unique()) != 2:
        return False
    return not cells.matches(
        cells.without_missing_numbers(found).drop_null(), cells.ANY_NUMBER
    ).all()


def _note_kept(name: str, two: pd.Categorical) -> None:
    if cells.without_missing(pa.array(list(two.categories), pa.large_string())).null_count:
        warn(
            f"The target {quote(name)} has only {listing(two.categories)}, so both are read as "
            f"classes. To mark one as missing, set {option('missing', 'WORD')}."
        )


def _durations(columns: dict[str, pa.Array], options: Reading) -> dict[str, np.ndarray]:
    """The columns that clearly hold durations, as timedeltas."""
    found = {}
    for name, column in columns.items() if options.reader_version > 1 else ():
        if not pa.types.is_floating(column.type) and durations.recognise(name, column):
            seconds = durations.seconds(column.to_pandas().rename(name))
            found[name] = durations.as_timedelta(seconds)
    return found


def _numbers(
    raw: RawTable,
    columns: dict[str, pa.Array],
    options: Reading,
    needed: Collection[str | None],
    likely_decimal: cells.Decimal | None = None,
) -> dict[str, np.ndarray]:
    """Parse columns as numbers. Errors do not suggest dropping a column that is `needed`."""
    texts = {name: c for name, c in columns.items() if not pa.types.is_floating(c.type)}
    decimal = options.decimal or decimal_mark(raw, texts, likely_decimal)
    sentinels, _ = cells.to_numbers(pa.array(options.missing, pa.large_string()), decimal)
    numbers = {}
    for name, column in columns.items():
        values, stray = cells.to_numbers(column, decimal if name in texts else "point")
        if stray.any():
            row = int(stray.argmax())
            raise FlowGPError(
                f"Column {quote(name)} should be numeric, but has "
                f"{count(stray.sum(), 'other value')}, first {quote(column[row].as_py())} on "
                f"{raw.location(row)}. {_remedy(column[row].as_py(), name in needed)}"
            )
        numbers[name] = values = np.where(np.isin(values, sentinels), np.nan, values)
        if (infinite := np.isinf(values)).any():
            raise FlowGPError(
                f"Column {quote(name)} has {count(infinite.sum(), 'infinite value')}, first on "
                f"{raw.location(int(infinite.argmax()))}. Correct it, or mark it as missing with "
                f"{option('missing', f'{values[infinite][0]}')}."
            )
    return numbers


def _remedy(cell: str, needed: bool) -> str:
    for decimal, pattern in cells.NUMBER.items():
        if cells.matches(pa.array([cell]), pattern)[0]:
            return f"That is a number only with {option('decimal', decimal)}."
    advice = f"Correct it, or mark it as missing with {option('missing', 'WORD')}."
    if needed:
        return advice
    keys = f"{option('categorical', 'NAME')} or {option('drop', 'NAME')}"
    return f"{advice} For the column, set {keys}."


def _categories(column: pa.Array, blanked: bool = True) -> pd.Categorical:
    texts = labels(column.to_pandas())
    return pd.Categorical((cells.without_missing(texts) if blanked else texts).to_pandas())


def _frame(
    columns: Mapping[str, np.ndarray | pd.Categorical], order: Collection[str], raw: RawTable
) -> pd.DataFrame:
    return pd.DataFrame({name: columns[name] for name in order}, index=range(len(raw.lines)))


def _ends_in_sums(values: np.ndarray) -> bool:
    """Whether the last row is a row of totals without a label."""
    last, above = values[-1], values[:-1]
    present = ~np.isnan(last)
    with np.errstate(over="ignore", invalid="ignore"):
        sums = np.isclose(last, np.nansum(above, axis=0), rtol=1e-6, atol=0)
    telling = sums & ((np.nan_to_num(above) != 0).sum(axis=0) >= 5)
    return bool(sums[present].all() and telling.sum() >= 2)
