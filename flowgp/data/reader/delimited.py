"""Parse delimited text, such as CSV or TSV, into a grid.

The separator is chosen here, since the CSV libraries' sniffers split decimal commas.
"""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from statistics import median_high
from typing import Any, NamedTuple

import chardetng_py
import pyarrow.compute as pc
import webencodings

from flowgp.config.data import Reading
from flowgp.data import numbers
from flowgp.data.cells import texts
from flowgp.data.messages import option, quote
from flowgp.data.reader import limits
from flowgp.data.reader.grid import Grid
from flowgp.errors import FlowGPError, warn

SEPARATORS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
ONE_COLUMN = "\x1f"
"""A separator that no table uses."""
_LONG_LINE = 20_000
_WESTERN = b"de"
"""The detector's hint. Without it, a Western file with only µg or £ is taken for another script."""


def read(content: bytes, options: Reading) -> Grid:
    text, encoding = _decoded(content, options.encoding)
    text = text.rstrip("\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    limits.check(rows=text.count("\n"))
    lines = text.split("\n")
    del text
    separator = SEPARATORS[options.separator] if options.separator else None
    if hint := re.fullmatch(r'\ufeff?"?sep=([,;|\t ])"?[,;\t ]*', lines[0], re.IGNORECASE):
        separator, lines[0] = separator or hint[1], ""
    separator = separator or _sniff(lines[max((options.header_row or 0) - 1, 0) :])
    grid = Grid.from_rows(_rows(lines, separator), separator)
    # R quotes its row names. Unquoted, a cell too many is more likely a decimal comma.
    may_have = separator != "," or lines[grid.lines[-1] - 1].startswith('"')
    return replace(grid, may_have_row_names=may_have, encoding=encoding)


def _decoded(content: bytes, encoding: str | None) -> tuple[str, str | None]:
    """The text, and the name of its encoding unless that is Unicode or was given."""
    advice, guessed = option("encoding", "NAME"), None
    try:
        if encoding:
            text = content.decode(encoding).lstrip("\ufeff").encode().decode()  # no surrogates
        else:
            label = chardetng_py.detect(content, allow_utf8=True, tld=_WESTERN)
            text, used = webencodings.decode(content, label, errors="strict")
            guessed = None if used.name.startswith("utf") else used.codec_info.name
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        name = encoding or error.encoding.replace("charmap", label)
        raise FlowGPError(f"The file is not {name} on line {line}. Set {advice}.") from None
    except (LookupError, ValueError) as error:
        raise FlowGPError(f"The text cannot be decoded: {error}. Set {advice}.") from None
    if len(re.findall(r"[\x00-\x08\x0e-\x19]", top := text[:65_536])) > 1 + len(top) // 25:
        raise FlowGPError(
            f"The file is not a table of text, xlsx or Parquet. For UTF-16 or UTF-32, set {advice}."
        )
    if guessed and (word := re.search(r"[^\x00-\x7f]", text)):
        example = quote(text[max(word.start() - 10, 0) : word.start() + 20])
        warn(f"The file was read as {guessed}: {example}. If that looks wrong, set {advice}.")
    return text, guessed


def _parse(lines: Iterable[str], separator: str, strict: bool = False) -> Any:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    ended = (line + "\n" for line in lines)
    return csv.reader(ended, delimiter=separator, skipinitialspace=True, strict=strict)


def _rows(lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row with its line number."""
    limits.check(cells=max(line.count(separator) for line in lines))
    reader, start = _parse(lines, separator), 0
    try:
        for row in reader:
            if reader.line_num > start + 1:
                _check_quotes(lines[start : reader.line_num], separator, len(row))
            if separator == ONE_COLUMN and lines[start] == '""':
                row = ["NaN"]  # how a lone column tells a missing value from an empty line
            yield start + 1, row
            start = reader.line_num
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


class _Split(NamedTuple):
    """How the top of the file looks when it is split at `separator`. The better one is greater."""

    digits: int
    """How many characters end up in cells that are numbers."""
    regular: int
    """How many rows have the usual `width`."""
    width: int
    widths: list[int]
    separator: str


def _split(sample: list[str], separator: str) -> _Split:
    try:
        rows = list(_parse(sample, separator))
    except csv.Error:
        rows = []
    cells, widths = texts([cell for row in rows for cell in row]), [*map(len, rows)]
    whole = cells.filter(numbers.look_like(cells, any_unit=separator in "\t;|,"))
    digits = pc.sum(pc.count_substring_regex(whole, r"[\d.,]")).as_py() or 0
    width = median_high(widths[len(widths) // 2 :] or [0])
    return _Split(digits, widths.count(width), width, widths, separator)


def _sniff(lines: list[str]) -> str:
    """The separator that splits most rows and leaves the most numbers whole."""
    sample = [line[:_LONG_LINE] for line in lines[:1000] if line.strip()][:200]
    sample = sample[: 20 * _LONG_LINE // max(map(len, sample), default=1)]
    sample = [line + '"' * (len(line) == _LONG_LINE and line.count('"') % 2) for line in sample]
    *marks, spaces = (_split(sample, separator) for separator in SEPARATORS.values())
    best = max((each for each in marks if each.width > 1), key=lambda s: s[:2], default=None)
    if best and not _splits_worse(best, spaces, sample):
        return best.separator
    if spaces.width > 1 and spaces.digits > _split(sample, ONE_COLUMN).digits:
        return " "
    # If most rows lack their last cells, only the header shows the separator.
    headed = (each.separator for each in marks if not best and min(each.widths[:2] or [0]) > 1)
    return next(headed, ONE_COLUMN)


def _splits_worse(mark: _Split, spaces: _Split, sample: list[str]) -> bool:
    """Whether a separator that splits most rows is really padding, or part of the cells."""
    if mark.separator == "\t":
        # Tabs that only line columns up give uneven rows, where any blank gives even ones.
        uneven = len(set(mark.widths) - {1}) > 1
        return uneven and spaces.regular == len(sample) and spaces.digits >= max(mark.digits, 1)
    decimal_commas = (
        mark.separator == ","
        and "," not in sample[0]
        and not any(re.search(r"(?<!\d),|,(?!\d)", line) for line in sample)
    )
    is_evener = spaces.width > 1 and spaces.regular > mark.regular
    return spaces.digits > mark.digits and (decimal_commas or is_evener)
