"""Read a file into a data frame whose columns are float64, durations or categories.

The frame's index holds each row's line or row number in the file.
"""

import hashlib
import itertools
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from flowgp.config.data import KNOWN_KEYS, Reading
from flowgp.data import cells, durations, numbers
from flowgp.data.columns import labels, refuse
from flowgp.data.conventions import Conventions
from flowgp.data.dataset import Source
from flowgp.data.messages import count, listing, location, naming_file, option, quote
from flowgp.data.reader import formats
from flowgp.data.reader.decimal import decimal_mark
from flowgp.data.reader.grid import Levels, RawTable
from flowgp.data.reader.names import find, require, require_present, tidy
from flowgp.errors import FlowGPError, warn

_FOR_THE_COLUMN = f"Set {option('categorical', 'NAME')} or {option('drop', 'NAME')}, correct it"


def read_table(
    path: str | Path,
    options: Reading,
    target: str | list[str] | None = None,
    ignore: Collection[str] = (),
) -> Source:
    """The table, with the kinds of its columns worked out, and the roles as the file spells them.

    The columns in `ignore` are left out if they are there and have no role.
    """
    with naming_file(path):
        raw, checksum = read_raw(path, options, {})
        roles = _roles(raw.names, options, [target] if isinstance(target, str) else target or [])
        outputs, groups = roles["target"], roles["groups"]
        needed = {*outputs, *(name for key in KNOWN_KEYS for name in roles[key])}
        dropped = {*roles["drop"], *set(find(ignore, raw.names).values()) - {*needed, *groups}}
        declared = {*roles["categorical"], *raw.categorical - needed}
        columns = _select(raw, [name for name in raw.names if name not in dropped], options)
        found, numeric, worded = {}, {}, {*declared, *groups, *roles["dates"]}
        for name, column in columns.items():
            is_text = not pa.types.is_floating(column.type)
            if name in worded:
                found[name] = cells.without_missing(_labels(column), name in declared)
            elif is_text and durations.recognise(name, column):
                found[name] = durations.as_timedelta(durations.parse(column))
            elif is_text and name in outputs and _is_two_labels(name, column):
                found[name] = _labels(column)
            elif name in needed - {*outputs} or numbers.is_column(column):
                numeric[name] = column
            else:  # a target's NA is a third class only on request
                column = cells.blank(column, cells.among(column, ["NA"] * (name in outputs)))
                found[name] = cells.without_missing(_labels(column))
        if regions := [n for n in found.keys() - declared - needed if _has_na(found[n])]:
            warn(f"NA is a level of {listing(sorted(regions))}, unless {option('missing', 'NA')}.")
        table = _frame(raw, columns, found | _numbers(raw, numeric, options, needed))
    units = {name: unit for name in numeric if (unit := numbers.unit_of(numeric[name]))}
    reading = options.model_copy(update={"encoding": options.encoding or raw.encoding})
    spelt = outputs if isinstance(target, list) else "".join(outputs)
    conventions = Conventions(reading=reading, units=units)
    return Source(table, spelt, next(iter(groups), None), conventions, checksum=checksum)


def read_raw(path: str | Path, options: Reading, expected: Levels) -> tuple[RawTable, str]:
    """The file's columns as text, and a hash of its bytes."""
    raw = formats.read(content := formats.content_of(path), options, expected)
    if not len(raw.lines):
        raise FlowGPError("The table has a header but no rows.")
    tidied = replace(raw, names=[*map(tidy, raw.names)], categorical={*map(tidy, raw.categorical)})
    return tidied, hashlib.sha256(content).hexdigest()[:12]


def typed(
    raw: RawTable,
    options: Reading,
    numeric: Mapping[str, bool | None],
    optional: Collection[str],
    earlier: Conventions,
) -> pd.DataFrame:
    """Only the columns in `numeric`, as the `earlier` table had them.

    `numeric` says whether each holds numbers or categories, or is None to detect that. Those in
    `optional` may be absent.
    """
    found = find(numeric, raw.names)
    spare = set(raw.names) - set(found.values())
    require_present((name for name in numeric if name not in optional), found, spare)
    selected = _select(raw, list(dict.fromkeys(found.values())), options)
    columns = {name: selected[own] for name, own in found.items()}
    wanted = {
        name: column
        for name, column in columns.items()
        if numeric[name] or (numeric[name] is None and numbers.is_column(column))
    }
    parsed = _numbers(raw, wanted, options, columns, earlier.reading.decimal)
    earlier.require_units(wanted)
    for name, column in wanted.items():
        was, has = earlier.units.get(name) == "%", numbers.unit_of(column) == "%"
        if was and not has and (abs(parsed[name]) > 2).any():
            raise FlowGPError(
                f"Column {quote(name)} had % in the training rows. Write 43% or 0.43."
            )
        if has and not was:
            warn(f"Column {quote(name)} is in %, so 43% is read as 0.43.")
    # Only the model knows whether "-" or "NA" is one of its levels.
    return _frame(raw, columns, {n: _labels(columns[n]) for n in columns.keys() - wanted} | parsed)


def _roles(names: list[str], options: Reading, targets: list[str]) -> dict[str, list[str]]:
    """The columns that each key names, as the file spells them."""
    given = {"target": targets, "drop": options.drop, "dates": options.dates}
    given |= {key: [*filter(None, [getattr(options, key)])] for key in ("groups", *KNOWN_KEYS)}
    given["categorical"] = options.categorical
    roles = {key: require(own, names, key) for key, own in given.items()}
    if len(set(roles["target"])) < len(targets):
        raise FlowGPError(f"data.target names a column twice: {listing(targets, 20)}.")
    for one, other in itertools.combinations(roles, 2):
        if other != "categorical" or one in ("dates", *KNOWN_KEYS):
            for name in (name for name in roles[one] if name in roles[other]):
                raise FlowGPError(
                    f"Column {quote(name)} cannot be both data.{one} and data.{other}."
                )
    return roles


def _select(raw: RawTable, names: list[str], options: Reading) -> dict[str, pa.Array]:
    """The named columns, with nulls for the user's own words for a missing value."""
    times = Counter(raw.names)
    if repeated := [name for name in dict.fromkeys(names) if times[name] > 1]:
        raise FlowGPError(
            f"The header has repeated names: {listing(repeated)}. Rename those columns, or leave "
            f"them out with {option('drop', 'NAME')}."
        )
    columns = dict(zip(raw.names, raw.columns, strict=True))
    for name in (name for name in names if not pa.types.is_floating(columns[name].type)):
        if raw.separator is None and (unsaved := cells.among(columns[name], [cells.UNSAVED])).any():
            raise FlowGPError(
                f"Column {quote(name)} has formulas without saved values, first on "
                f"{location(raw.lines, int(unsaved.argmax()))}. Open the workbook in a spreadsheet "
                f"program and save it, delete them, or set {option('drop', 'NAME')}."
            )
        if options.missing:
            columns[name] = cells.blank(columns[name], cells.among(columns[name], options.missing))
    return {name: columns[name] for name in names}


def _is_two_labels(name: str, column: pa.Array) -> bool:
    """Whether a target has two labels, not both numbers. Beside a word, `0` or `NA` is a class."""
    two = column.drop_null().unique().sort()
    if len(two) != 2 or numbers.look_like(cells.without_missing_numbers(two).drop_null()).all():
        return False
    if cells.among(two, cells.MISSING).any() and not cells.among(two, ["+"]).any():
        warn(
            f"The target {quote(name)} has only {listing(two.to_pylist())}, so both are read as "
            f"classes. To mark one as missing, set {option('missing', 'WORD')}."
        )
    return True


def _numbers(
    raw: RawTable,
    columns: dict[str, pa.Array],
    options: Reading,
    needed: Collection[str],
    likely_decimal: numbers.Decimal | None = None,
) -> dict[str, np.ndarray]:
    """Parse columns as numbers. Errors do not suggest dropping a column that is `needed`."""
    decimal = options.decimal or decimal_mark(raw, columns, likely_decimal)
    found, marks = {}, numbers.marks(options.missing, decimal)
    for name, column in columns.items():
        values, stray = numbers.parse(column, decimal)
        if stray.any():
            other: numbers.Decimal = "comma" if decimal == "point" else "point"
            advice = "Correct it" if name in needed else _FOR_THE_COLUMN
            if not numbers.parse(column, other)[1][stray.argmax()]:
                advice = f"That is a number only with {option('decimal', other)}. Correct it"
            refuse(pd.Series(column, raw.lines, name=name), stray, "numbers", advice)
        found[name] = values = np.where(np.isin(values, marks), np.nan, values)
        if (infinite := np.isinf(values)).any():
            raise FlowGPError(
                f"Column {quote(name)} has {count(infinite.sum(), 'infinite value')}, first on "
                f"{location(raw.lines, infinite.argmax())}. Correct it, or mark it as missing with "
                f"{option('missing', f'{values[infinite][0]}')}."
            )
    return found


def _has_na(column: object) -> bool:
    return isinstance(column, pa.Array) and bool(cells.among(column, ["NA"]).any())


def _labels(column: pa.Array) -> pa.Array:
    return labels(column.to_pandas())


def _frame(raw: RawTable, order: Collection[str], found: Mapping[str, object]) -> pd.DataFrame:
    """Text becomes categories."""
    texts = {n: pd.Categorical(c.to_pandas()) for n, c in found.items() if isinstance(c, pa.Array)}
    return pd.DataFrame({name: texts.get(name, found[name]) for name in order}, raw.lines)
