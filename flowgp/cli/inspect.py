"""`flowgp inspect`: how a table is read."""

import argparse
import sys
from typing import Literal, get_args, get_origin

import pandas as pd
from pydantic import ValidationError
from rich.cells import cell_len

from flowgp.config.data import Reading
from flowgp.data import dates, frames, spellings, units
from flowgp.data.conventions import Conventions
from flowgp.data.export import printable
from flowgp.data.messages import count, listing
from flowgp.data.reader.names import find
from flowgp.data.reader.table import read_table
from flowgp.data.screening import (
    HOW_TO_USE_A_DATE,
    Kind,
    checked_target,
    classify,
    warn_of_leaks,
    with_target,
)
from flowgp.errors import FlowGPError, warn

_FLAGS = {key: field for key, field in Reading.model_fields.items() if field.description}


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="flowgp inspect", description="Show how a table is read, column by column."
    )
    parser.add_argument("table", metavar="TABLE", help="a CSV, TSV, text, xlsx or Parquet file")
    parser.add_argument("--target", metavar="NAME", help="the column to predict")
    add_reading_options(parser)
    arguments = parser.parse_args(argv)

    options = reading_options(arguments)
    table, target = read_table(arguments.table, options, arguments.target)
    groups = find([options.groups], table)[options.groups] if options.groups else None
    rows = table if target is None else with_target(table, target)
    x, kinds, times = _as_fitted(rows.drop(columns=[target, groups], errors="ignore"), options)
    shown = {}
    for name, kind in kinds.items():
        use = "covariate" if kind.usable else "left out"
        shown[name] = times.get(name, kind), use, _values(x[name], times.get(name, kind))
    if target is not None:
        y = frames.as_target(rows[target])
        numeric = [name for name in kinds if kinds[name] is Kind.NUMBER]
        warn_of_leaks(numeric, x[numeric].to_numpy(float), checked_target(y, target))
        shown[target] = Kind.NUMBER, "target", _values(y, Kind.NUMBER)
    if groups is not None:
        shown[groups] = (
            Kind.CATEGORY,
            "groups",
            count(units.checked(rows[groups]).max() + 1, "unit"),
        )

    lines = [("name", "kind", "use", "gaps", "range or levels")]
    for name, missing in table.isna().sum().items():
        kind_shown, use, values = shown[name]
        lines.append((printable(name), kind_shown, use, str(missing), values))
    text = f"{count(len(table), 'row')}, {count(len(shown), 'column')}\n\n{_aligned(lines)}"
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    """A flag for each of the reader's keys in the `data` section."""
    group = parser.add_argument_group("reading", "What is not given is worked out from the file.")
    for key, field in _FLAGS.items():
        literals = [kind for kind in get_args(field.annotation) if get_origin(kind) is Literal]
        repeats = get_origin(field.annotation) is list
        group.add_argument(
            f"--{key.replace('_', '-')}",
            action="append" if repeats else "store",
            metavar="|".join(get_args(literals[0])) if literals else key.upper(),
            help=f"{field.description}{'; may be repeated' if repeats else ''}",
        )


def reading_options(arguments: argparse.Namespace) -> Reading:
    try:
        return Reading(**{key: getattr(arguments, key) for key in _FLAGS})
    except ValidationError as error:
        fault = error.errors()[0]
        flag = str(fault["loc"][0]).replace("_", "-")
        raise FlowGPError(f"--{flag} {fault['input']!r}: {fault['msg']}.") from None


def _as_fitted(
    x: pd.DataFrame, options: Reading
) -> tuple[pd.DataFrame, dict[str, Kind], dict[str, str]]:
    """The columns as a fit takes them, their kinds and the kinds of times, with a fit's notes."""
    conventions = Conventions(reading=options).learnt(x)
    given = conventions.values(x)
    x = conventions.respelt(given)
    kinds = classify(x, conventions.times)
    levels = [name for name in kinds if kinds[name] is Kind.CATEGORY]
    spellings.note_merged({name: spellings.rare(given[name]) for name in levels})
    spellings.note_alike({name: sorted(x[name].dropna().unique()) for name in levels})
    if Kind.DATE in kinds.values():
        warn(HOW_TO_USE_A_DATE)
    return x, kinds, {n: form for n, form in conventions.times.items() if kinds[n].usable}


def _values(column: pd.Series, kind: str) -> str:
    """`kind` is a `Kind`, or that of a time which is used."""
    if kind is Kind.EMPTY or kind is Kind.DATE:
        return ""
    if kind == "date":
        return f"{dates.day_of(column.min())} to {dates.day_of(column.max())}"
    if not isinstance(kind, Kind):
        return f"{_values(column, Kind.NUMBER)} seconds"
    if column.dtype.kind == "f":
        low, high = column.min() + 0.0, column.max() + 0.0  # -0.0 prints as 0
        return f"{low:.10g}" if kind is Kind.CONSTANT else f"{low:.10g} to {high:.10g}"
    levels = sorted(column.dropna().unique())
    if kind in (Kind.IDENTIFIER, Kind.TEXT):
        return count(len(levels), "different value")
    return f"{count(len(levels), 'level')}: {listing(levels, 8)}"


def _aligned(lines: list[tuple[str, str, str, str, str]]) -> str:
    widths = [min(max(map(cell_len, column)), 60) for column in zip(*lines, strict=True)]
    padded = (
        (cell + " " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True))
        for line in lines
    )
    return "\n".join("  ".join(line).rstrip() for line in padded)
