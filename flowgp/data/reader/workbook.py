"""Read a sheet of an xlsx workbook into a grid."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

from openpyxl import load_workbook
from openpyxl.reader.excel import ExcelReader
from openpyxl.utils import range_boundaries

from flowgp.config.data import Reading
from flowgp.data.cells import UNSAVED
from flowgp.data.messages import listing, option, quote
from flowgp.data.reader import limits
from flowgp.data.reader.grid import Grid
from flowgp.errors import FlowGPError, warn


def read(content: bytes, options: Reading) -> Grid:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            limits.check(size=sum(member.file_size for member in archive.infolist()))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            return Grid.from_rows(sorted(_cells(content, options).items()), None)
    except (FlowGPError, Warning):
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise FlowGPError(
            "The file is a damaged workbook, or a zip archive of another kind. "
            "Save the table as xlsx or CSV."
        ) from error


def _cells(content: bytes, options: Reading) -> dict[int, list[str]]:
    """The chosen sheet's rows by number. Streaming, openpyxl does not tell what is merged."""
    (reader := ExcelReader(io.BytesIO(content), read_only=True, data_only=True)).read()
    sheet = _choose(reader.wb.worksheets, options.sheet)
    part = next(link for own, link in reader.parser.find_sheets() if own.name == sheet.title)
    xml, rows = reader.archive.read(part.target), dict(_rows(sheet, options))
    if re.search(rb"<(\w+:)?f[ >]", xml):
        is_fresh = b'fullCalcOnLoad="1"' in reader.archive.read(reader.parser.workbook_part_name)
        formulas = load_workbook(io.BytesIO(content), read_only=True)[sheet.title]
        _mark_unsaved(rows, sheet, formulas, is_fresh)
    merged, last = 0, max(rows, default=0)
    for area in re.findall(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', xml):
        left, top, _, bottom = range_boundaries(area.decode())
        value = "".join(rows.get(top, [])[left - 1 : left])
        limits.check(size=(merged := merged + (min(bottom, last) - top) * (len(value) + 1)))
        for row in filter(None, map(rows.get, range(top + 1, min(bottom, last) + 1))):
            row += [""] * (left - len(row))
            row[left - 1] = value
    return rows


def _mark_unsaved(rows: dict[int, list[str]], values: Any, formulas: Any, is_fresh: bool) -> None:
    """A program that cannot calculate saves no value, or 0 for every formula of a fresh file."""
    formulas.reset_dimensions()
    pairs = (
        pair for both in zip(formulas, values, strict=True) for pair in zip(*both, strict=True)
    )
    found = [cell for formula, cell in pairs if formula.data_type == "f"]
    are_zeros = is_fresh and all(cell.value == 0 for cell in found)
    for cell in found:
        if are_zeros or (cell.value is None and cell.data_type == "n"):
            row = rows.setdefault(cell.row, [])
            row += [""] * (cell.column - len(row))
            row[cell.column - 1] = UNSAVED


def _choose(sheets: list[Any], wanted: str | None) -> Any:
    """The sheet asked for, or the first whose top has a fair share of numbers."""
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
        limits.check(rows=number, cells=(cells := cells + len(values)))
        if values.count(None) < len(values):
            row = [_text(value, options) for value in values]
            size += sum(map(len, row))  # one stored text can fill any number of cells
            limits.check(size=size)
            yield number, row


def _text(value: object, options: Reading) -> str:
    if isinstance(value, datetime.timedelta) and not value.days:
        return f"0 days {value}"  # so that it is not read as a time of day
    if options.decimal == "comma" and type(value) is float:
        return str(value).replace(".", ",")
    return "" if value is None else str(value)
