"""Turn a grid into named columns: find the header, and drop titles, comments and footnotes."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from flowgp.config.data import Reading
from flowgp.data import numbers
from flowgp.data.cells import MISSING_NUMBER, among, matches, texts
from flowgp.data.messages import count, listing, option, quote
from flowgp.data.reader.grid import Grid, RawTable
from flowgp.data.reader.header import Top
from flowgp.errors import FlowGPError, warn

_INDEX = re.compile(r"|Unnamed: 0(\.\d+)*|\.\.\.1")
_FOOTER_ROWS = 20


def arrange(grid: Grid, options: Reading, expected: Collection[str]) -> RawTable:
    names, body = _split_header(grid, options, expected)
    if len(body):
        names, body = _without_comments(names, body)
        body = _without_footnotes(body) if len(names) > 1 else body
    if not len(body):
        raise FlowGPError("The table has a header but no rows.")
    names = _fitted_to_rows(names, body)
    columns = [body.column(j) for j in range(len(names))]
    _refuse_second_header(names, columns, body)
    lines = pd.Index(body.lines, name="row" if body.separator is None else "line")
    return RawTable(names, columns, lines, body.separator, body.encoding)


def named(raw: RawTable) -> RawTable:
    """Leave out the index that pandas and R write, and name the other unnamed columns."""
    names, columns, unnamed = [], list[pa.Array](), []
    for j, (name, column) in enumerate(zip(raw.names, raw.columns, strict=True)):
        if not name and column.null_count == len(column):
            continue
        leading = not columns and j + 1 < len(raw.names)
        if leading and _INDEX.fullmatch(name) and not _has_fractions(column):
            warn("Left out the unnamed first column, as row names. Name it to keep it.")
            continue
        if not name:
            unnamed.append(name := f"column {j + 1}")
        names.append(name)
        columns.append(column)
    if unnamed:
        warn(f"Columns without a name are named by their position: {listing(unnamed)}.")
    return replace(raw, names=names, columns=columns)


def _split_header(
    grid: Grid, options: Reading, expected: Collection[str]
) -> tuple[list[str], Grid]:
    if options.header_row == 0:
        return [f"x{j + 1}" for j in range(grid.lengths.max())], grid
    if options.header_row is not None:
        grid = grid[grid.lines >= options.header_row]
        if not len(grid) or grid.lines[0] != options.header_row:
            raise FlowGPError(
                f"{option('header_row', str(options.header_row))} names an empty line."
            )
    top = Top(grid, options.missing)
    header = top.header(expected) if options.header_row is None else 0
    advice = f"If the column names are on another line, set {option('header_row', 'N')}."
    if header:
        warn(f"Took line {grid.lines[header]} as the header, and skipped those above. {advice}")
    names, first = grid.row(header), header + 1
    if first < len(grid) and grid.separator is None and grid.row(first) == names:
        first += 1  # a header of merged cells, two rows high
    elif top.holds_units(first) and grid.row(first) != names:
        units = listing(filter(None, grid.row(first)), 3)
        warn(f"Skipped line {grid.lines[first]}, which looks like units: {units}. {advice}")
        first += 1
    return names, grid[first:]


def _without_comments(names: list[str], body: Grid) -> tuple[list[str], Grid]:
    """Remove the mark that numpy puts before a header, and comment lines among the rows."""
    if body.separator is None:
        return names, body
    if body.separator == " " and names[0] == "#" and len(names) > np.median(body.lengths):
        names = names[1:]
    comment = matches(body.column(0), "^#(?: |$)")
    return names, body[~comment | (body.lengths == len(names)) & (body.separator != " ")]


def _without_footnotes(body: Grid) -> Grid:
    """Cut the lone words below the data that a gap or a lack of separators sets apart."""
    end = len(body)
    for index in range(len(body) - 1, max(len(body) - _FOOTER_ROWS, 1), -1):
        label, *others = filter(None, row := body.row(index))
        if others or not _is_word(label):
            break
        if body.lines[index] > body.lines[index - 1] + 1 or (body.separator and len(row) == 1):
            end, start = index, label
    if end < len(body):
        warn(
            f"Skipped {count(len(body) - end, 'line')} of notes below the table, "
            f"from line {body.lines[end]}: {quote(start)}."
        )
    return body[:end]


def _is_word(cell: str) -> bool:
    return cell.lower() not in MISSING_NUMBER and not numbers.look_like(texts([cell]))[0]


def _fitted_to_rows(names: list[str], body: Grid) -> list[str]:
    """The names, extended to every column. A row with more cells than names is an error."""
    if body.separator is None:
        return names + [""] * (body.lengths.max() - len(names))
    long = body.nonempty(len(names)) > 0
    one_more = long.any() and (body.lengths == len(names) + 1).all()
    if one_more and body.may_have_row_names and _are_row_names(body.column(0)):
        return ["", *names]
    short = body.lengths <= max(j for j, name in enumerate(names) if name)
    wrong = long | short if body.separator == " " else long
    if wrong.any():
        row = wrong.argmax()
        raise FlowGPError(
            f"Line {body.lines[row]} has {count(body.lengths[row], 'cell')}, but the header has "
            f"{len(names)}. Quote cells that hold the separator and write missing values as NA, "
            f"or set {option('separator', 'NAME')} or {option('header_row', 'N')}."
        )
    if short.any():
        warn(
            f"Found {count(short.sum(), 'line')} with fewer cells than the header, first line "
            f"{body.lines[short.argmax()]}. The last columns there are read as missing."
        )
    return names


def _are_row_names(column: pa.Array) -> bool:
    return len(column.drop_null().unique()) == len(column) and not _has_fractions(column)


def _has_fractions(column: pa.Array) -> bool:
    return bool(matches(column, r"^[+-]?\d*[.,]\d*[1-9]\d*([eE].*)?$").any())


def _refuse_second_header(names: list[str], columns: list[pa.Array], body: Grid) -> None:
    pairs = [(name, column) for name, column in zip(names, columns, strict=True) if name]
    again = np.all([among(column, [name]) for name, column in pairs[:20]], axis=0)
    if len(pairs) > 1 and again.any() and any(_is_word(name) for name, _ in pairs[:20]):
        raise FlowGPError(
            f"The header is repeated on line {body.lines[again.argmax()]}. Remove that line."
        )
