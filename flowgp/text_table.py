"""Align the columns of a plain-text table for the terminal.

`rich.table.Table` is about fifty times slower, which costs seconds at a few thousand rows.
"""

import sys
from collections.abc import Iterable, Sequence

from rich.cells import cell_len

SEPARATOR = "  "

Column = Sequence[str]
"""The header, then a cell for each row."""


def align(
    left: Iterable[Column], right: Iterable[Column] = (), max_width: int = sys.maxsize
) -> list[str]:
    """A line for each row: the left-aligned columns, then the right-aligned ones.

    No cell is cropped or wrapped. A column is padded to at most `max_width`, so that one very
    long cell shifts only its own row.
    """
    padded = []
    for columns, is_left in ((left, True), (right, False)):
        for column in columns:
            size = min(width([column]), max_width)
            cells = ((cell, " " * (size - cell_len(cell))) for cell in column)
            padded.append([cell + pad if is_left else pad + cell for cell, pad in cells])
    return [SEPARATOR.join(row).rstrip() for row in zip(*padded, strict=True)]


def width(columns: Sequence[Column]) -> int:
    """The display width of these columns side by side. A wide character counts as two."""
    return sum(max(map(cell_len, c)) for c in columns) + len(SEPARATOR) * (len(columns) - 1)
