"""`flowgp inspect`: how a table is read."""

import argparse
import sys
from typing import Literal, get_args, get_origin

import pandas as pd
from pydantic import ValidationError
from rich.cells import cell_len

from flowgp.config.data import Reading
from flowgp.data.export import printable
from flowgp.data.messages import count, listing
from flowgp.data.reader.table import read_table
from flowgp.data.screening import Kind, checked_target, classify, warn_of_leaks, with_target
from flowgp.errors import FlowGPError


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="flowgp inspect", description="Show how a table is read, column by column."
    )
    parser.add_argument("table", metavar="TABLE", help="a CSV, TSV, text, xlsx or Parquet file")
    parser.add_argument("--target", metavar="NAME", help="the column to predict")
    add_reading_options(parser)
    arguments = parser.parse_args(argv)

    table, target = read_table(arguments.table, reading_options(arguments), arguments.target)
    rows = table if target is None else with_target(table, target)
    kinds = classify(rows)
    if target is not None:
        numeric = [name for name in kinds if kinds[name] is Kind.NUMBER and name != target]
        warn_of_leaks(numeric, rows[numeric].to_numpy(float), checked_target(rows[target], target))
        kinds[target] = Kind.NUMBER

    lines = [("name", "kind", "use", "gaps", "range or levels")]
    for (name, kind), missing in zip(kinds.items(), table.isna().sum(), strict=True):
        use = "target" if name == target else "covariate" if kind.usable else "left out"
        lines.append((printable(name), kind, use, str(missing), _values(rows[name], kind)))
    text = f"{count(len(table), 'row')}, {count(len(kinds), 'column')}\n\n{_aligned(lines)}"
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    """A flag for each of the reader's keys in the `data` section."""
    group = parser.add_argument_group("reading", "What is not given is worked out from the file.")
    for key, field in Reading.model_fields.items():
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
        return Reading(**{key: getattr(arguments, key) for key in Reading.model_fields})
    except ValidationError as error:
        fault = error.errors()[0]
        flag = str(fault["loc"][0]).replace("_", "-")
        raise FlowGPError(f"--{flag} {fault['input']!r}: {fault['msg']}.") from None


def _values(column: pd.Series, kind: Kind) -> str:
    if kind in (Kind.EMPTY, Kind.DATE):
        return ""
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
