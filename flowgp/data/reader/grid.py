"""A file's cells: as raw rows (`Grid`), and as named columns (`RawTable`)."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from flowgp.data.cells import among, blank
from flowgp.data.reader import limits
from flowgp.errors import FlowGPError

_PADDING = " \t\r\n\v\f\0\u00a0\u2007\u2009\u200b\u200e\u200f\u202f\u3000\ufeff"
_BATCH = 200_000


def trimmed(cells: pa.Array) -> pa.Array:
    """The cells without their padding, and null where nothing else is in them."""
    cells = pc.utf8_trim(cells, _PADDING)
    return blank(cells, among(cells, [""]))


@dataclass(frozen=True)
class Grid:
    """A file's non-empty rows, which may differ in length, stored as one flat array of text."""

    cells: pa.Array
    starts: np.ndarray
    lengths: np.ndarray
    lines: np.ndarray
    """Where each row begins in the file, from 1."""
    separator: str | None
    """None for a workbook, whose cells cannot slip into another column."""
    may_have_row_names: bool = False

    @classmethod
    def from_rows(cls, rows: Iterable[tuple[int, Sequence[str]]], separator: str | None) -> Self:
        batch: list[str] = []
        batches, lengths, lines, total = [], [], [], 0
        for line, row in rows:
            lines.append(line)
            lengths.append(len(row))
            batch += row
            if len(batch) > _BATCH:
                total += len(batch)
                limits.check(cells=total)
                batches.append(trimmed(pa.array(batch, pa.large_string())))
                batch = []
        cells = pa.concat_arrays([*batches, trimmed(pa.array(batch, pa.large_string()))])
        ends = np.cumsum([0, *lengths])
        grid = cls(cells, ends[:-1], np.diff(ends), np.array(lines, np.int64), separator)
        grid = grid[grid.nonempty() > 0]
        if not len(grid):
            raise FlowGPError("The file is empty.")
        limits.check(rows=len(grid), columns=int(grid.lengths.max()))
        return grid

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: slice | np.ndarray) -> Self:
        return replace(
            self, starts=self.starts[rows], lengths=self.lengths[rows], lines=self.lines[rows]
        )

    def row(self, index: int) -> list[str]:
        cells = self.cells.slice(self.starts[index], self.lengths[index])
        return cells.fill_null("").to_pylist()

    def column(self, index: int) -> pa.Array:
        return self.cells.take(pa.array(self.starts + index, mask=self.lengths <= index))

    def nonempty(self, start: int = 0) -> np.ndarray:
        """How many cells of each row, from column `start` on, are not empty."""
        valid = self.cells.is_valid().to_numpy(zero_copy_only=False)
        before = np.concatenate([np.zeros(1, np.int32), valid.cumsum(dtype=np.int32)])
        first = self.starts + np.minimum(start, self.lengths)
        return before[self.starts + self.lengths] - before[first]


@dataclass(frozen=True)
class RawTable:
    """Named columns of trimmed text, or of float64 where the file itself stores numbers."""

    names: list[str]
    columns: list[pa.Array]
    lines: np.ndarray
    separator: str | None = None
    categorical: set[str] = field(default_factory=set)
    """The columns that the file declares to be categories."""

    def file_index(self) -> pd.Index:
        """Each row's number in the file. The index is named `line` for text, and else `row`."""
        return pd.Index(self.lines, name="row" if self.separator is None else "line")

    def location(self, row: int) -> str:
        """Where a row is, for a message: `line 9` or `row 7`."""
        return f"{self.file_index().name} {self.lines[row]}"
