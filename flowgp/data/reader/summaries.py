"""Find and drop a table's rows of totals, subtotals, means and the like, whatever their labels."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from flowgp.config.data import Reading
from flowgp.data import cells, durations, numbers
from flowgp.data.messages import count, location, option
from flowgp.data.reader.decimal import decimal_mark
from flowgp.data.reader.grid import RawTable
from flowgp.data.reader.odds import RAREST, Cells
from flowgp.errors import FlowGPError, warn

SURE, MATCHING = 200, 0.5
"""The odds that decide, and those of arithmetic that does not contradict."""
FEWEST, MOST_COLUMNS, LONGEST_GROUP, LONGEST_FOOTER = 3, 50, 20_000, 12


def removed(raw: RawTable, options: Reading) -> RawTable:
    """The table without its summaries. A row that may or may not be one is an error."""
    if options.summaries == "none" or len(raw.lines) <= FEWEST:
        return raw
    kept, doubtful = (every := np.arange(len(raw.lines))), list[int]()
    with warnings.catch_warnings(action="ignore"):  # NumPy's, about empty columns
        table, last, before = _cells(raw, options), dict[int, int](), 0
        while before != (before := len(kept)):  # a total shows once its subtotals are gone
            for way in (1, -1):  # below their rows, or above them
                if len(found := kept[::way][_summaries(table.at(kept[::way]))]):
                    kept, last[way] = np.setdiff1d(kept, found), found[-1]
        for way in (1, -1):
            beyond = ((kept - last[way]) * way > 0).sum() if way in last else None
            notes, unsure = _leftovers(table, kept[::way], beyond)
            kept, doubtful = np.setdiff1d(kept, notes), doubtful + unsure
    doubtful += _alike(table, kept)
    if doubtful and options.summaries is None:
        raise FlowGPError(
            f"The row on {location(raw.lines, min(doubtful))} looks like a summary, but does not "
            f"add up. Set {option('summaries', 'skip')} or {option('summaries', 'keep')}."
        )
    kept = np.setdiff1d(kept, doubtful if options.summaries == "skip" else [])
    if not len(skipped := np.setdiff1d(every, kept)):
        return raw
    warn(
        f"Skipped {count(len(skipped), 'row')} of totals or other summaries, first on "
        f"{location(raw.lines, skipped[0])}. To keep every row, set {option('summaries', 'none')}."
    )
    return replace(raw, columns=[c.take(kept) for c in raw.columns], lines=raw.lines[kept])


def _summaries(table: Cells) -> list[int]:
    """The blocks of rows that summarise the runs between them, if together they leave no doubt.

    Each row must add to the odds, and the runs must cover most of the table.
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
        if is_proven and start > len(table.values) / 2:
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
    distance = np.nanmean(np.where(values[new] == sums, 0.01 * (sums == 0), error).clip(max=0.1), axis=1)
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


def _leftovers(table: Cells, rows: np.ndarray, beyond: int | None) -> tuple[list[int], list[int]]:
    """Among the last `rows`: notes, and those that may be summaries though they do not add up.

    If there are summaries, so many rows lie `beyond` them.
    """
    is_note = np.isnan(table.values).all(axis=1) & (np.count_nonzero(table.shapes, axis=1) < 2)
    if beyond is not None and beyond <= 5 < len(rows):
        tail = rows[len(rows) - beyond - is_note[rows[-beyond - 1]] :]  # with a heading
        if all(table.look(row, rows[rows != row]) >= 1 for row in tail):
            return [*tail[is_note[tail]]], [*tail[~is_note[tail]]]
    value, above = table.values[rows[-1]], np.nan_to_num(table.values[rows[:-1]])
    near = (abs(value / above.sum(0) - 1) < 0.25) & (abs(value) > 3 * abs(above).max(0, initial=0))
    look = table.look(rows[-1], rows[:-1])
    needed = max(np.isfinite(value).sum() / 2, 1 if look >= RAREST else 2)
    return [], [rows[-1]] if look >= 1 and near.sum() >= needed else []


def _alike(table: Cells, kept: np.ndarray) -> list[int]:
    """The few rows that have just the empty cells that several summaries, and all of them, have."""
    empty = np.delete(table.shapes == 0, kept, axis=0)
    same = kept[((table.shapes[kept] == 0) == empty.all(axis=0)).all(axis=1)]
    return [*same] if empty.all(axis=0)[1:].any() and max(len(same), 1) < len(empty) else []


def _cells(raw: RawTable, options: Reading) -> Cells:
    """Any number of a row counts, and so does any label, whether or not its column is used."""
    numeric = {str(j): column for j, column in enumerate(raw.columns) if numbers.is_column(column)}
    decimal, rows = options.decimal or "point", len(raw.lines)
    with contextlib.suppress(FlowGPError):
        decimal = options.decimal or decimal_mark(raw, numeric, None)
    values, shapes = [np.full(rows, np.nan)], [np.zeros(rows, int)]
    for j, column in enumerate(raw.columns):
        if str(j) in numeric:
            parsed, stray = numbers.parse(column, decimal)
            codes = ~np.isnan(parsed) + 2 * stray
        else:
            parsed = durations.parse(column)
            digitless = pc.replace_substring_regex(cells.without_missing(column), r"\d+", "0")
            codes = pd.factorize(digitless.to_pandas())[0] + 1
        values.append(np.where(np.isinf(parsed), np.nan, parsed))
        shapes += [codes] if codes.min() < codes.max() else []
    rarity = [min((rows + 1) / max((np.bincount(own) == 1).sum(), 1), RAREST) for own in shapes]
    # A row that fills few columns must have them among those that are looked at.
    filled = np.isfinite(values)
    wanted = np.argsort(-(filled @ filled.sum(0).clip(min=1) ** -2.0), kind="stable")[:MOST_COLUMNS]
    return Cells(np.array([values[j] for j in wanted]).T, np.array(shapes).T, np.array(rarity))
