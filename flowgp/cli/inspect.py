"""`flowgp inspect`: show how a table is read, column by column."""

import argparse
import sys
from typing import Literal, get_args, get_origin

import numpy as np
import pandas as pd
from pydantic import ValidationError

from flowgp.config.data import KNOWN_KEYS, Reading
from flowgp.config.fit import FitSettings, Model
from flowgp.data import (
    classes,
    dates,
    frames,
    leaks,
    likelihoods,
    replicates,
    spellings,
    targets,
    units,
)
from flowgp.data.conventions import Conventions
from flowgp.data.export import printable
from flowgp.data.messages import count, listing, quote
from flowgp.data.reader.names import find
from flowgp.data.reader.table import read_table
from flowgp.data.screening import HOW_TO_USE_A_DATE, ColumnKind, classify, with_target
from flowgp.data.targets import Columns, Known
from flowgp.errors import FlowGPError, warn
from flowgp.text_table import align

_FLAGS = {key: field for key, field in Reading.model_fields.items() if field.description}
_METAVARS = {"encoding": "CODEC", "header_row": "LINE", "sheet": "SHEET", "missing": "WORD"}
_CLASSES = Model(likelihood="bernoulli")


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="flowgp inspect",
        description="Show how a fit would read a table: each column's kind, its use, its number "
        "of missing values, and its range or levels. Nothing is fitted.",
        epilog="Example: flowgp inspect runs.csv --target yield --missing ND",
    )
    parser.add_argument("table", metavar="TABLE", help="a CSV, TSV, text, xlsx or Parquet file")
    parser.add_argument(
        "--target",
        action="append",
        metavar="NAME",
        help="the column to predict; repeat it for several outputs",
    )
    add_reading_options(parser)
    arguments = parser.parse_args(argv)

    options = reading_options(arguments)
    source = read_table(arguments.table, options, arguments.target or [])
    table = source.table
    assert table is not None
    shown = _described(table, source.outputs, options)
    lines = [("name", "kind", "use", "missing", "range or levels")]
    for name, missing in table.isna().sum().items():
        kind, use, values = shown[name]
        lines.append((printable(name), kind, use, str(missing), values))
    size = f"{count(len(table), 'row')}, {count(len(shown), 'column')}"
    text = "\n".join([size, "", *align(zip(*lines, strict=True), max_width=60)])
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each of the reader's keys in the `data` section."""
    group = parser.add_argument_group(
        "reading the table",
        "The file's format is detected, unless these flags set it. In a fit they are keys of "
        "data: --header-row 3 is data.header_row=3.",
    )
    for key, field in _FLAGS.items():
        literals = [kind for kind in get_args(field.annotation) if get_origin(kind) is Literal]
        repeats = get_origin(field.annotation) is list
        group.add_argument(
            f"--{key.replace('_', '-')}",
            action="append" if repeats else "store",
            metavar="|".join(get_args(literals[0])) if literals else _METAVARS.get(key, "NAME"),
            help=f"{field.description}{'; may be repeated' if repeats else ''}",
        )


def reading_options(arguments: argparse.Namespace) -> Reading:
    try:
        return Reading(**{key: getattr(arguments, key) for key in _FLAGS})
    except ValidationError as error:
        fault = error.errors()[0]
        if not fault["loc"]:
            raise FlowGPError(
                "--exposure is for counts and --noise-sd for numbers: give one."
            ) from None
        flag = str(fault["loc"][0]).replace("_", "-")
        raise FlowGPError(f"--{flag} {fault['input']!r}: {fault['msg']}.") from None


def _described(
    table: pd.DataFrame, outputs: list[str], options: Reading
) -> dict[str, tuple[str, str, str]]:
    """Each column's kind, its use, and its range or levels."""
    role, typed = options.known or ("", None)
    groups, known = (name and find([name], table)[name] for name in (options.groups, typed))
    model = Model().implied(role)
    target = outputs[0] if len(outputs) == 1 else outputs
    rows = with_target(table, target) if outputs else table
    others = rows.drop(columns=[*outputs, groups, known], errors="ignore")
    x, kinds, times = _as_fitted(others, rows[outputs], options)
    shown = {}
    for name, kind in kinds.items():
        use = "covariate" if kind.usable else "left out"
        shown[name] = times.get(name, kind), use, _values(x[name], times.get(name, kind))
    if known:
        values = Known(role, rows[known]).checked(rows.index, model, len(outputs) > 1)
        form = "duration" if rows[known].dtype.kind == "m" else ColumnKind.NUMBER
        shown[known] = form, role, _values(pd.Series(values), form)
    if outputs:
        y = frames.as_target(rows[target])
        is_text = y.ndim == 1 and y.dtype == "category"
        if is_text and not known and y.nunique() <= targets.MOST_CLASSES:
            kind, encoded = ColumnKind.CATEGORY, _indicators(y := classes.tidied(y, _CLASSES))
        else:
            kind, encoded = ColumnKind.NUMBER, _numbers(y, model, role or None)
            y = y.astype(float)
        numeric, worded = (
            [n for n in x if kinds[n] is k] for k in (ColumnKind.NUMBER, ColumnKind.CATEGORY)
        )
        for output in encoded:
            leaks.note(numeric, x[numeric].to_numpy(float), x[worded], output)
        shown |= {
            name: (kind, "target", _values(own, kind)) for name, own in pd.DataFrame(y).items()
        }
    if groups:
        shown[groups] = (
            ColumnKind.CATEGORY,
            "groups",
            count(units.checked(rows[groups]).max() + 1, "unit"),
        )
    return shown


def _as_fitted(
    x: pd.DataFrame, y: pd.DataFrame, options: Reading
) -> tuple[pd.DataFrame, dict[str, ColumnKind], dict[str, str]]:
    """The columns as a fit reads them, their kinds, and the kinds of times. Warns as a fit does."""
    reading = options.model_copy(update=dict.fromkeys(KNOWN_KEYS))  # `x` lacks that column
    conventions = Conventions(reading=reading).learnt(x)
    given = conventions.values(x)
    x = conventions.respelt(given)
    kinds = classify(replicates.without_copies(x, y), conventions.times)
    levels = [name for name in kinds if kinds[name] is ColumnKind.CATEGORY]
    spellings.note_merged({name: spellings.rare(given[name]) for name in levels})
    spellings.note_alike({name: sorted(x[name].dropna().unique()) for name in levels})
    if ColumnKind.DATE in kinds.values():
        warn(HOW_TO_USE_A_DATE)
    return x, kinds, {n: form for n, form in conventions.times.items() if kinds[n].usable}


def _numbers(y: Columns, model: Model, known: str | None) -> np.ndarray:
    """A numeric target as (outputs, rows). Says if a fit will take it for classes or counts."""
    target = targets.checked(y, model)
    likelihoods.decided(FitSettings(), likelihoods.suited(y, model, known), None)
    return np.atleast_2d(target.values.T)


def _indicators(y: pd.Series) -> np.ndarray:
    """Class indicators as (classes, rows), but only one for two classes. Says how to fit them."""
    each = pd.get_dummies(y.astype(str), dtype=float).to_numpy().T
    try:
        positive = targets.checked(y, _CLASSES).names[1]
    except FlowGPError as error:
        if len(each) < 2:
            raise
        warn(f"The target has {len(each)} classes. {error}")
        return each
    warn(
        "The target has two classes, so model.likelihood=bernoulli. The positive one is "
        f"{quote(positive)}, unless model.positive_class names the other."
    )
    return each[1:]


def _values(column: pd.Series, kind: str) -> str:
    """A column's range or levels as text. `kind` is a `ColumnKind` or a `conventions.Time`."""
    if kind is ColumnKind.EMPTY or kind is ColumnKind.DATE:
        return ""
    if kind == "date":
        return f"{dates.day_of(column.min())} to {dates.day_of(column.max())}"
    if not isinstance(kind, ColumnKind):
        return f"{_values(column, ColumnKind.NUMBER)} seconds"
    if column.dtype.kind == "f":
        low, high = column.min() + 0.0, column.max() + 0.0  # -0.0 prints as 0
        return f"{low:.10g}" if kind is ColumnKind.CONSTANT else f"{low:.10g} to {high:.10g}"
    levels = sorted(column.dropna().unique())
    if kind in (ColumnKind.IDENTIFIER, ColumnKind.TEXT):
        return count(len(levels), "different value")
    return f"{count(len(levels), 'level')}: {listing(levels, 8)}"
