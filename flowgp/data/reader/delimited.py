"""Parse delimited text, such as CSV or TSV, into a grid, and detect its separator."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from statistics import median_high

import pyarrow as pa
import pyarrow.compute as pc

from flowgp.config.data import Reading
from flowgp.data.cells import ANY_NUMBER, matches
from flowgp.data.reader import limits
from flowgp.data.reader.encoding import decode
from flowgp.data.reader.grid import Grid, trimmed
from flowgp.errors import FlowGPError

SEPARATORS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
ONE_COLUMN = "\x1f"
"""A separator that no table uses."""
_LONG_LINE = 20_000


def read(content: bytes, options: Reading, likely_encoding: str | None) -> Grid:
    text = decode(content, options, likely_encoding).replace("\r\r\n", "\n")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    limits.check(rows=text.count("\n"))
    lines = text.split("\n")
    del text
    separator = SEPARATORS[options.separator] if options.separator else None
    if hint := re.fullmatch(r'"?sep=([,;|\t ])"?[,;\t ]*', lines[0], re.IGNORECASE):
        separator, lines[0] = separator or hint[1], ""
    separator = separator or _sniff(lines[max((options.header_row or 0) - 1, 0) :])
    if separator == " ":
        lines = _single_spaced(lines)
        marks = [len(line.split(maxsplit=limits.MAX_COLUMNS)) for line in lines]
    else:
        marks = [line.count(separator) for line in lines]
    limits.check(columns=max(marks), cells=sum(marks))
    grid = Grid.from_rows(_rows(lines, separator), separator)
    # R quotes its row names. Unquoted, a cell too many is more likely a decimal comma.
    return replace(
        grid, may_have_row_names=separator != "," or lines[grid.lines[-1] - 1].startswith('"')
    )


def _single_spaced(lines: Iterable[str]) -> list[str]:
    return [line.replace("\t", " ").strip() for line in lines]


def _parse(lines: Iterable[str], separator: str, strict: bool = False) -> Iterator[list[str]]:
    ended = (line + "\n" for line in lines)
    return csv.reader(ended, delimiter=separator, skipinitialspace=True, strict=strict)


def _rows(lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row with its line number."""
    reader = _parse(lines, separator)
    start = 0
    try:
        for row in reader:
            end = reader.line_num  # type: ignore[attr-defined]
            if end > start + 1:
                _check_quotes(lines[start:end], separator, len(row))
            if separator == ONE_COLUMN and lines[start] == '""':
                row = ["NA"]  # how a lone column tells a missing value from an empty line
            yield start + 1, row
            start = end
    except csv.Error as error:
        raise FlowGPError(
            f'A quote (") on line {start + 1} is not closed, or a cell there is longer than '
            f"{csv.field_size_limit():,} characters."
        ) from error


def _check_quotes(lines: list[str], separator: str, cells: int) -> None:
    """Refuse a row of several lines in which a stray quote has swallowed other rows."""
    if separator != " ":
        lines = [re.sub('" +', '"', line) for line in lines]
    list(_parse(lines, separator, strict=True))
    if cells > 2 and all(line.count(separator) == cells - 1 for line in lines):
        raise csv.Error("each line is a whole row")


@dataclass(frozen=True)
class _Candidate:
    """How the top of the file looks when it is split at `separator`."""

    separator: str
    widths: list[int]
    digits: int
    """How many characters end up in cells that are numbers."""

    @property
    def width(self) -> int:
        return median_high(self.widths[len(self.widths) // 2 :] or [0])

    @property
    def regular(self) -> int:
        return self.widths.count(self.width)


def _try(sample: list[str], separator: str) -> _Candidate:
    try:
        rows = list(_parse(_single_spaced(sample) if separator == " " else sample, separator))
    except csv.Error:
        rows = []
    cells = trimmed(pa.array([cell for row in rows for cell in row], pa.large_string()))
    digits = pc.sum(pc.utf8_length(cells.filter(matches(cells, ANY_NUMBER)))).as_py()
    return _Candidate(separator, [len(row) for row in rows], digits or 0)


def _sniff(lines: list[str]) -> str:
    """The separator that splits most rows and leaves the most numbers whole."""
    sample = [_shortened(line) for line in lines[:1000] if line.strip()][:200]
    sample = sample[: 20 * _LONG_LINE // max(map(len, sample), default=1)]
    *marks, spaces = (_try(sample, separator) for separator in SEPARATORS.values())
    splitting = [candidate for candidate in marks if candidate.width > 1]
    best = max(splitting, key=lambda candidate: (candidate.digits, candidate.regular), default=None)
    if best is not None and not _splits_worse(best, spaces, sample):
        return best.separator
    if spaces.width > 1 and spaces.digits > _try(sample, ONE_COLUMN).digits:
        return " "
    # If most rows lack their last cells, only the header shows the separator.
    headed = (
        candidate for candidate in marks if candidate.widths and min(candidate.widths[:2]) > 1
    )
    return next((candidate.separator for candidate in headed if not best), ONE_COLUMN)


def _shortened(line: str) -> str:
    start = line[:_LONG_LINE]
    return start + '"' if start != line and start.count('"') % 2 else start


def _splits_worse(mark: _Candidate, spaces: _Candidate, sample: list[str]) -> bool:
    """Whether a separator that splits most rows is really padding, or part of the cells."""
    if mark.separator == "\t":
        # Tabs that only line columns up give uneven rows, where any blank gives even ones.
        uneven = len(set(mark.widths) - {1}) > 1
        return uneven and spaces.regular == len(sample) and spaces.digits >= max(mark.digits, 1)
    if spaces.digits <= mark.digits:
        return False
    decimal_commas = (
        mark.separator == ","
        and "," not in sample[0]
        and not any(re.search(r"(?<!\d),|,(?!\d)", line) for line in sample)
    )
    return decimal_commas or (spaces.width > 1 and spaces.regular > mark.regular)
