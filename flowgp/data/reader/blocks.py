"""Search a table for the blocks of rows that summarise the rows above them."""

import math
from collections.abc import Iterator

import numpy as np

from flowgp.data.reader.odds import RAREST, Cells

SURE, MATCHING = 200, 0.5
"""The odds that decide, and those of arithmetic that does not contradict."""
FEWEST, LONGEST_GROUP, LONGEST_FOOTER = 3, 20_000, 12


def below(table: Cells) -> list[int]:
    """The blocks of rows that summarise the runs between them, if together they leave no doubt.

    Each row must add to the odds, and the runs must cover most of the table, unless the last
    block is proof by itself.
    """
    found, sure, start, longest, log_odds = list[int](), 0, 0, LONGEST_GROUP, 0.0
    while log_odds > len(found) - math.log(SURE):
        options = []
        for first in range(start, start + 3):  # a total of a higher level may come between
            gain, row, stop = max(_blocks(table, first, longest), default=(-math.inf, 0, 0))
            options.append((gain - 4 * (first > start), row, stop))
            if options[-1][0] >= 0:
                break
        gain, row, start = max(options)
        found, log_odds = [*found, *range(row, start)], log_odds + gain
        longest = min(100 * (start + 1) // max(len(found), 1), LONGEST_GROUP)
        is_proven = gain >= 0 and log_odds > math.log(SURE) + len(found) - 1
        if is_proven and (start > len(table.values) / 2 or gain > 3 * math.log(SURE)):
            sure = len(found)
    return found[:sure]


def _blocks(table: Cells, start: int, longest: int) -> Iterator[tuple[float, int, int]]:
    """The log odds, first row and end of blocks that may summarise the rows from `start` on.

    A footer gains by its look. Any other block must begin with a new label or gap, and with the
    sum or the mean. It shares its odds with the rows before it that look new too.
    """
    (values, shapes, _), rows = table.at(slice(start, start + longest)), len(table.values)
    new = np.unique(np.concatenate([np.unique(own, return_index=True)[1] for own in shapes.T]))[1:]
    sums, seen = np.nancumsum(values, 0)[new - 1], np.isfinite(values).cumsum(0)[new - 1]
    error = np.fmin(abs(values[new] / sums - 1), abs(values[new] * seen / sums - 1))
    error = np.where(values[new] == sums, 0.01 * (sums == 0), error)
    distance = np.nanmean(error.clip(max=0.1), axis=1)
    for k in sorted(k for k in np.argsort(distance, kind="stable")[:5] if distance[k] < 0.04):
        if proofs := _proofs(table, start, first := start + new[k], is_footer=False):
            rivals = (k + 1) * min(RAREST / table.look(first, slice(start, first)), 1)
            yield sum(proofs) - math.log(max(rivals, 1)), first, first + len(proofs)
            if sum(proofs) > math.log(SURE):
                break
    depth = np.clip(10**7 // table.values.size, 2, LONGEST_FOOTER) if start < 3 else 0
    for first in range(max(rows - depth, start + FEWEST), rows):
        if sum(proofs := _proofs(table, start, first, is_footer=True)) > 1:
            stop, look = first + len(proofs), math.log(table.look(first, slice(first)))
            if all(table.look(row, slice(row)) >= 1 for row in range(stop, rows)):
                yield sum(proofs) + look - 3 * (stop < rows), first, stop


def _proofs(table: Cells, start: int, first: int, is_footer: bool) -> list[float]:
    """The log odds of the arithmetic of the rows from `first` on, for as long as it holds."""
    run, found = slice(start, first), list[float]()
    for row in range(first, min(first + LONGEST_FOOTER, rows := len(table.values))):
        if (look := table.look(row, run)) < 1 and not (is_footer and row > rows - 3):
            break
        proof = table.arithmetic(row, run, any_statistic=look >= 1 and (is_footer or row > first))
        gaps = table.shapes[[first, row], 1:] == 0  # or it may be the next group's first row
        is_alike = is_footer or row == first or (gaps.any() and (gaps[0] == gaps[1]).all())
        if proof < (MATCHING if is_alike else RAREST):
            break
        found.append(math.log(max(proof, 1)))
    return found
