"""Find and drop a table's rows of totals, subtotals, means and the like, whatever their labels."""

import contextlib
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from flowgp.config.data import Reading
from flowgp.data import cells, durations, numbers
from flowgp.data.columns import labels
from flowgp.data.messages import count, location, option
from flowgp.data.reader import blocks
from flowgp.data.reader.decimal import decimal_mark
from flowgp.data.reader.grid import Levels, RawTable
from flowgp.data.reader.names import find
from flowgp.data.reader.odds import RAREST, Cells
from flowgp.errors import FlowGPError, warn

MOST_COLUMNS = 50


def removed(raw: RawTable, options: Reading, known: Levels) -> RawTable:
    """The table without its summaries. A row that may or may not be one is an error."""
    if options.summaries == "none" or len(raw.lines) <= blocks.FEWEST:
        return raw
    with warnings.catch_warnings(action="ignore"):  # NumPy's, about empty columns
        table = _cells(raw, options)
        sure, doubtful = (rows - _asked_about(raw, table, known) for rows in _found(table))
    if doubtful and options.summaries is None:
        raise FlowGPError(
            f"The row on {location(raw.lines, min(doubtful))} looks like a summary, but does not "
            f"add up. Set {option('summaries', 'skip')} or {option('summaries', 'keep')}."
        )
    if not (skipped := sure | doubtful if options.summaries == "skip" else sure):
        return raw
    warn(
        f"Skipped {count(len(skipped), 'row')} of totals or other summaries, first on "
        f"{location(raw.lines, min(skipped))}. To keep them, set {option('summaries', 'none')}."
    )
    kept = np.delete(np.arange(len(raw.lines)), list(skipped))
    return replace(raw, columns=[c.take(kept) for c in raw.columns], lines=raw.lines[kept])


def _found(table: Cells) -> tuple[set[int], set[int]]:
    """The rows that surely are summaries, and the doubtful ones."""
    kept, last, before, doubtful = np.arange(len(table.values)), dict[int, int](), 0, set[int]()
    while before != (before := len(kept)):  # a total shows once its subtotals are gone
        for way in (1, -1):  # below their rows, or above them
            if len(found := kept[::way][blocks.below(table.at(kept[::way]))]):
                kept, last[way] = np.setdiff1d(kept, found), found[-1]
    # Sorting may move a total anywhere. It is half of its column's sum.
    error = np.nanmean(abs(2 * table.values[kept] / np.nansum(table.values[kept], 0) - 1), axis=1)
    others = np.delete(kept, half := np.argsort(error)[0])
    if error[half] < 0.01 and len(others) in blocks.below(table.at(np.r_[others, kept[half]])):
        kept = others
    for way in (1, -1):
        beyond = ((kept - last[way]) * way > 0).sum() if way in last else None
        notes, unsure = _leftovers(table, kept[::way], beyond)
        kept, doubtful = np.setdiff1d(kept, notes), doubtful.union(unsure)
    sure = np.delete(np.arange(len(table.values)), kept)
    return set(sure), doubtful.union(_alike(table, kept, sure))


def _asked_about(raw: RawTable, table: Cells, known: Levels) -> set[int]:
    """The complete rows with a model's own levels: a user may well ask about the average case."""
    columns, masks = dict(zip(raw.names, raw.columns, strict=True)), []
    for name, own in find((name for name in known if known[name]), raw.names).items():
        masks.append(cells.among(labels(columns[own].to_pandas()), known[name] or ()))
    return set(np.flatnonzero(np.all([*masks, *table.shapes.T[1:]], axis=0))) if masks else set()


def _leftovers(table: Cells, rows: np.ndarray, beyond: int | None) -> tuple[list[int], list[int]]:
    """Among the last `rows`: notes, and those that may be summaries though they do not add up.

    If there are summaries, so many rows lie `beyond` them.
    """
    is_note = np.isnan(table.values).all(axis=1) & (np.count_nonzero(table.shapes, axis=1) < 2)
    if beyond is not None and beyond <= 5 < len(rows):
        tail = rows[len(rows) - beyond - is_note[rows[-beyond - 1]] :]  # with a heading
        if all(table.look(row, rows[rows != row]) >= 1 for row in tail):
            return [*tail[is_note[tail]]], [*tail[~is_note[tail]]]
    value, above = table.values[rows[-1]], table.values[rows[:-1]]
    look, filled = table.look(rows[-1], rows[:-1]), np.isfinite(value).sum()
    is_odd, share = look >= min(RAREST, len(rows) / 2), value / np.nansum(above, 0)
    is_sum = abs(np.log(share)) < (1 if is_odd else 0.25)
    is_sum &= abs(value) > 3 * np.nanmax(abs(above), 0, initial=0)
    is_mean = abs(value - np.nanmean(above, 0)) < np.nanstd(above, 0) / 4
    is_stale = look >= 1 and is_sum.sum() >= max(filled / 2, 2 - is_odd)
    return [], [rows[-1]] if is_stale or (is_odd and is_mean.sum() >= max(0.8 * filled, 3)) else []


def _alike(table: Cells, kept: np.ndarray, sure: np.ndarray) -> np.ndarray:
    """Among subtotals, the few other rows that have just the empty cells that they all have."""
    gaps = (table.shapes[sure] == 0).all(axis=0)
    same = kept[((table.shapes[kept] == 0) == gaps).all(axis=1)]
    return same if gaps[1:].any() and (np.diff(sure) > 1).sum() >= max(len(same), 2) else same[:0]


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
