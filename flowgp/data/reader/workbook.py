"""Read a sheet of an xlsx workbook into a grid."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from typing import Any

from openpyxl import load_workbook

from flowgp.config.data import Reading
from flowgp.data.messages import listing, option, quote
from flowgp.data.reader import limits
from flowgp.data.reader.grid import Grid
from flowgp.errors import FlowGPError, warn


def read(content: bytes, options: Reading, likely_sheet: str | None) -> Grid:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            limits.check(size=sum(member.file_size for member in archive.infolist()))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            book = load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            with closing(book):
                sheet = _choose(book.worksheets, options.sheet, likely_sheet)
                return Grid.from_rows(_rows(sheet, options), None)
    except (FlowGPError, Warning):
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise FlowGPError(
            "The file is a damaged workbook, or a zip archive of another kind. "
            "Save the table as xlsx or CSV."
        ) from error


def _choose(sheets: list[Any], wanted: str | None, likely: str | None) -> Any:
    """The sheet asked for, the likely one, or the first whose top has a fair share of numbers."""
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs declare wrong ones
    named = {str(number): sheet for number, sheet in enumerate(sheets, 1)}
    named |= {sheet.title.casefold(): sheet for sheet in sheets}
    if wanted is not None:
        if wanted.casefold() not in named:
            titles = listing((sheet.title for sheet in sheets), 10)
            raise FlowGPError(f"There is no sheet {quote(wanted)}. The sheets are {titles}.")
        return named[wanted.casefold()]
    tops = {sheet: _top(sheet) for sheet in sheets if sheet.sheet_state == "visible"}
    scores = {sheet: sum(cell[-1].isdigit() for cell in top) for sheet, top in tops.items() if top}
    most = max(scores.values(), default=0)
    chosen = next((sheet for sheet, score in scores.items() if 4 * score >= most), sheets[0])
    if likely is not None and named.get(likely.casefold()) in scores:
        chosen = named[likely.casefold()]
    if others := [sheet.title for sheet in scores if sheet is not chosen]:
        warn(
            f"Read the sheet {quote(chosen.title)}, not {listing(others)}. "
            f"Choose with {option('sheet', 'NAME')}."
        )
    return chosen


def _top(sheet: Any) -> list[str]:
    return [cell for _, row in islice(_rows(sheet, Reading()), 20) for cell in row if cell]


def _rows(sheet: Any, options: Reading) -> Iterator[tuple[int, list[str]]]:
    cells = size = 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells += len(values)
        limits.check(rows=number, cells=cells)
        if values.count(None) < len(values):
            row = [_text(value, options) for value in values]
            size += sum(map(len, row))  # one stored text can fill any number of cells
            limits.check(size=size)
            yield number, row


def _text(value: object, options: Reading) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime.timedelta) and not value.days and options.reader_version > 1:
        return f"0 days {value}"  # so that it is not read as a time of day
    decimal_comma = options.decimal == "comma" and type(value) is float
    return str(value).replace(".", ",") if decimal_comma else str(value)
