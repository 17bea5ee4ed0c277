"""The odds that a row summarises a run of other rows, by its arithmetic and by its look."""

from typing import NamedTuple, Self

import numpy as np

WEIGHTS = np.array([35, 25, 6, 8, 2, 1, 1, 1, 1, 1, 5, 1, 7, 1, 5]) / 100
"""How common each statistic is: the sum, mean and count, seven measures of spread from the SD on,
and the quartiles with the minimum and maximum."""
LEAST_CHANCE = 1e-4
"""No one cell counts as a rarer coincidence: serial dilutions all but sum to their last term."""
RAREST = 20.0
"""The most that one cell's look multiplies the odds by."""


class Cells(NamedTuple):
    """A table's rows, as (rows, columns)."""

    values: np.ndarray
    """The numbers, with NaN for anything else."""
    shapes: np.ndarray
    """Codes that are equal for cells that look alike, such as all numbers, or `s1` and `s22`.
    An empty cell has 0."""
    rarity: np.ndarray
    """For each column of `shapes`, one over the chance that a row brings a new shape."""

    def at(self, rows: np.ndarray | slice) -> Self:
        return self._replace(values=self.values[rows], shapes=self.shapes[rows])

    def look(self, row: int, others: np.ndarray | slice) -> float:
        """The odds from the row's labels and gaps that none of the `others` has."""
        new = (self.shapes[others] != self.shapes[row]).all(axis=0)
        return min(self.rarity[new].prod(), RAREST**2) if new.any() else 1 / RAREST

    def arithmetic(self, row: int, run: slice, any_statistic: bool) -> float:
        """The likelihood ratio of the row's numbers: statistics of the `run`, or more of its data.

        Most cells of a summary hold one statistic. A tenth hold another, or beside sums none.
        Without `any_statistic`, only the sum and the mean count.
        """
        filled = ~np.isnan(self.values[row])
        value, data = self.values[row, filled], self.values[run][:, filled]
        if len(data) == 1 or np.isnan(data).all():  # nothing to tell a total from a copy by
            is_sum = abs(np.nansum(data, axis=0) - value) <= _step(value).clip(max=1) / 2
            return float(filled.any() and is_sum.all())
        ratios = _ratios(value, data)
        ratios[2:] *= any_statistic
        each = 0.1 * WEIGHTS @ ratios + 0.8 * ratios
        each[0] += 0.1 * ratios[0].any()
        odds = WEIGHTS @ each.prod(axis=1)
        return max(odds, float((any_statistic or len(value) > 1) and ratios.all(axis=1).any()))


def _ratios(value: np.ndarray, data: np.ndarray) -> np.ndarray:
    """For each statistic and cell, one over the chance that they agree so well, if they do."""
    rows, total = (~np.isnan(data)).sum(axis=0), np.nansum(data, axis=0)
    sd, places = np.nanstd(data, axis=0, ddof=1), np.linspace(0, rows - 1, 5)
    ends = np.array([np.floor(places), np.ceil(places)], int).reshape(10, -1)
    below, above = np.take_along_axis(np.sort(data, axis=0), ends, 0).reshape(2, 5, -1)
    low, lower, median, upper, high = order = below + places % 1 * (above - below)
    spreads = [sd, sd * np.sqrt(1 - 1 / rows), sd**2, sd / np.sqrt(rows), high - low]
    spreads += [sd / (mean := total / rows), 100 * sd / mean]
    error = abs(np.array([total, mean, rows, *spreads, *order]) - value)

    # The statistic may have been rounded, and so may its terms after it was taken.
    step, grain = _step(value), np.nanmin(_step(data[:100]), axis=0).clip(max=1)
    blur = grain * np.sqrt(rows - 2) / rows
    allowed = np.minimum(step, np.maximum(1, abs(value) / 10)) / 2 + 1e-6 * abs(value)
    allowed = allowed + np.array([blur * rows, blur, 0 * rows, *[blur] * 5, *[0 * rows] * 7])

    ticks = np.nan_to_num(np.r_[data[:100], [value]] / (finest := np.minimum(step, grain)))
    lattice = finest * np.gcd.reduce(ticks.round().clip(-1e18, 1e18).astype(int)).clip(min=1)
    width = np.where(2 * error <= finest, lattice, np.fmax(8 * allowed, lattice))
    points = np.array([value, lower, median, upper])
    logs = np.arcsinh(points / grain)  # a skewed column reaches further than its quartiles say
    density = np.fmax(_cauchy(points, grain), _cauchy(logs, 1e-9) / np.hypot(value, grain))
    chance = np.fmax(width * density, (ties := data == value).mean(axis=0)).clip(LEAST_CHANCE, 1)
    # A design's centre or corner, and a copy of another row, match by more than chance.
    chance[:, np.isclose(value, (low + high) / 2, atol=0)] = 1
    chance[-5:, ties.sum(axis=0) > 1] = 1
    chance[:, ties[ties.sum(axis=1) > max(len(value) / 2, 1)].any(axis=0)] = 1
    return np.where(error <= allowed, 1 / chance, 0)


def _cauchy(points: np.ndarray, least: np.ndarray | float) -> np.ndarray:
    """The density at the first point, of the Cauchy distribution with the others as quartiles."""
    spread = np.fmax((points[3] - points[1]) / 2, least)
    return spread / (np.pi * (spread**2 + (points[0] - points[2]) ** 2))


def _step(values: np.ndarray) -> np.ndarray:
    """The largest power of ten that each value is a multiple of: what it was rounded to."""
    steps = np.multiply.outer(10.0 ** -np.arange(13), 10 ** np.floor(np.log10(abs(values))))
    is_multiple = np.isclose(values / steps, np.round(values / steps), rtol=1e-14, atol=0)
    return np.where(values == 0, 1, np.where(is_multiple, steps, steps[-1]).max(axis=0))
