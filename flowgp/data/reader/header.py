"""Detect the header row of a table, and a row of units below it."""

from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flowgp.data import numbers
from flowgp.data.cells import MISSING_NUMBER, among
from flowgp.data.messages import option
from flowgp.data.reader.grid import Grid
from flowgp.data.reader.names import fold
from flowgp.errors import FlowGPError

SAMPLE = 200
"""How many rows and columns are looked at."""


class Top:
    """The first rows of a grid. Their lower half is taken as a sample of the data rows."""

    def __init__(self, grid: Grid, missing: Collection[str]) -> None:
        self.grid = grid = grid[:SAMPLE]
        width = int(grid.lengths.max())
        picked = np.unique(np.linspace(0, width - 1, min(width, SAMPLE)).round().astype(int))
        cells = pa.concat_arrays([grid.column(j) for j in picked])

        def shaped(values: np.ndarray) -> np.ndarray:
            return values.reshape(len(picked), len(grid)).T

        self.texts = shaped(cells.fill_null("").to_numpy(zero_copy_only=False))
        self.nonempty = self.texts != ""
        self.number = shaped(numbers.look_like(cells))
        missing_word = among(pc.utf8_lower(cells), MISSING_NUMBER) & ~among(cells, ["Na"])
        self.word = self.nonempty & ~self.number & ~shaped(missing_word | among(cells, missing))
        self.body = body = slice(len(grid) // 2, None)
        self.used = self.nonempty[body].any(axis=0)
        self.numeric = self.number[body].sum(axis=0) >= np.maximum(self.word[body].sum(axis=0), 1)

    def header(self, expected: Collection[str]) -> int:
        """The index of the header row. A row with the most `expected` names wins outright."""
        if expected:
            names = set(map(fold, expected))
            found = [len(names & set(map(fold, row))) for row in self.texts]
            if max(found):
                return int(np.argmax(found))
        if self._counts_from_zero():
            return 0
        if not self.numeric.any():
            return max(range(len(self.grid) // 2 + 1), key=self._coverage)
        words = self.word[:, self.numeric].any(axis=1)
        share = self.nonempty[:, self.used].mean(axis=1)
        labelled = np.array([row[0].endswith(":") for row in self.texts])
        data = ~words & ~labelled & (share >= np.median(share[self.body]))
        data &= self.number.any(axis=1)
        named = self.word[:5, self.numeric].all(axis=1) & (share[:5] > 0.8)
        data[: named.argmax() * (self.numeric.sum() > 1)] = False  # totals above the header
        first = int(data.argmax()) if data.any() else len(data)
        candidates = [row for row in range(first) if words[row] or not self.number[row].any()]
        if not candidates:
            line = str(self.grid.lines[0])
            raise FlowGPError(
                f"Line {line} looks like data, not column names. If it is the header, set "
                f"{option('header_row', line)}; if there is none, {option('header_row', '0')}."
            )
        best = max(candidates, key=self._fitness)
        for row in candidates:
            # A title can look just like a header, but then an empty line sets it apart.
            apart = row > best and self.grid.lines[row] > self.grid.lines[row - 1] + 1
            wordy = words[row] and not self.number[row].any()
            if apart and wordy and self._fitness(row) == self._fitness(best):
                best = row
        return best

    def holds_units(self, row: int) -> bool:
        """Whether a row has words or dashes over the columns of numbers, and no number at all."""
        return bool(
            row + 1 < len(self.grid)
            and self.numeric.sum() > 1
            and not self.number[row].any()
            and (self.word[row, self.numeric].any() or set("".join(self.texts[row])) == {"-"})
        )

    def _coverage(self, row: int) -> float:
        """The share of columns that the row names distinctly, capped at 0.8 so that headers tie."""
        first, *others = self.texts[row, self.used]
        if not others:
            return float(bool(first))
        return min((1 + len(set(others) - {"", first})) / (1 + len(others)), 0.8)

    def _fitness(self, row: int) -> tuple[float, ...]:
        """A sort key that is higher the more the row looks like a header."""
        coverage = self._coverage(row)
        return (
            coverage > 0.5,
            self.word[row, self.numeric].sum() >= self.number[row, self.numeric].sum(),
            coverage,
            not self.texts[row, 0].endswith(":"),
            self.grid.lengths[row] <= self.grid.lengths[self.body].max() + 1,
            bool(self.nonempty[row, self.used][1:].all()),
        )

    def _counts_from_zero(self) -> bool:
        """Whether the first row is 0, 1, 2, …, as pandas names the columns of an array."""
        names = [name for name in self.grid.row(0) if name]
        return len(names) > 1 and names == [str(j) for j in range(len(names))]
