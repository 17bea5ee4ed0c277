"""A file's cells: as raw rows (`Grid`), and as named columns (`RawTable`)."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa

from flowgp.data.cells import present, texts
from flowgp.data.reader import limits
from flowgp.errors import FlowGPError

Levels = Mapping[str, list[str] | None]
"""By column, the labels that are known, or None for numbers."""
_BATCH = 200_000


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
    encoding: str | None = None
    """That of a text file that is not Unicode."""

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
                batches.append(texts(batch))
                batch = []
        cells = pa.concat_arrays([*batches, texts(batch)])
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
        before = np.r_[np.int32(0), present(self.cells).cumsum(dtype=np.int32)]
        first = self.starts + np.minimum(start, self.lengths)
        return before[self.starts + self.lengths] - before[first]


@dataclass(frozen=True)
class RawTable:
    """Named columns of trimmed text, or of float64 where the file itself stores numbers."""

    names: list[str]
    columns: list[pa.Array]
    lines: pd.Index
    """Each row's number in the file. The index is named `line` for text, and else `row`."""
    separator: str | None = None
    encoding: str | None = None
    categorical: set[str] = field(default_factory=set)
    """The columns that the file declares to be categories."""
