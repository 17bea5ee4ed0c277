"""Tell duplicated rows from true replicates, and designed experiments from repeated measures.

A row's *setting* is its covariates. `feature_index` says which covariate each column encodes.
"""

import math

import numpy as np
import pandas as pd

FEWEST_DISTINCT = 10
"""With fewer distinct rows or values than this, a pattern among them may be chance."""
FEWEST_PASTED = 50
"""As `FEWEST_DISTINCT`, for deciding that a table of classes or counts was pasted twice."""
SMALL_DESIGN = 20
"""With fewer distinct settings, a design cannot tell effects from noise that replicates share."""


def originals(
    x: np.ndarray, y: np.ndarray, groups: np.ndarray | None, is_discrete: bool = False
) -> np.ndarray:
    """The indices of the rows to keep, so that a row entered more than once counts once.

    Equal rows count as duplicates only where chance does not explain them: if the target has few
    values, how often each occurs is the data. Classes and counts may well agree wherever they are
    easy to predict.
    """
    settings = numbered(x if groups is None else np.c_[x, groups])
    rows = numbered(np.c_[settings, y])
    if rows[-1] == len(rows) - 1:  # all rows differ
        return rows
    times, earlier = np.bincount(rows), pd.Series(rows).groupby(rows).cumcount().to_numpy()
    if not is_discrete and _repeats_agree_beyond_chance(x, y, settings, rows):
        return np.flatnonzero(earlier == 0)
    kept = earlier < times[rows] // _times_pasted(times, is_discrete)
    if _is_fine(y):  # but a value that several settings share, such as a zero, is no coincidence
        kept &= (earlier == 0) | (pd.Series(settings).groupby(y).transform("nunique") > 1)
    return np.flatnonzero(kept)


def sources(x: pd.DataFrame, y: np.ndarray | pd.Series | pd.DataFrame) -> np.ndarray:
    """For each row the index of the row that it is a copy of, or else its own.

    Unlike `originals`, this does not depend on the likelihood, so all fits of a table split alike.
    """
    outputs, own = pd.DataFrame(np.asarray(y)), np.arange(len(x))
    if not outputs.duplicated().any():
        return own
    telling = [_codes(column) for _, column in x.items() if not _counts_rows(column)]
    if not telling:
        return own
    codes = np.column_stack(telling)
    target = outputs[0].to_numpy() if outputs.shape[1] == 1 else None
    if target is None or target.dtype.kind != "f":
        target = numbered(np.column_stack([_codes(column) for _, column in outputs.items()]))
    rows = numbered(np.c_[codes, target])
    kept = np.bincount(rows[originals(codes, target, None)])
    if codes.max() >= max(SMALL_DESIGN, 0.9 * rows.max()):  # a covariate repeats only with its row
        kept[:] = 1
    earlier = pd.Series(rows).groupby(rows).cumcount().to_numpy()
    return pd.Series(own).groupby([rows, earlier % kept[rows]]).transform("min").to_numpy()


def without_copies(x: pd.DataFrame, y: np.ndarray | pd.DataFrame) -> pd.DataFrame:
    """The rows by which to tell whether a column's labels repeat."""
    own = np.unique(sources(x, y if y.size else np.zeros(len(x))))
    return x if len(own) == len(x) else x.iloc[own]


def targets_repeat(y: np.ndarray) -> bool:
    """Whether most values of the target repeat, though its resolution makes ties unlikely."""
    return _is_fine(y) and bool(np.median(np.unique(y, return_counts=True)[1]) > 1)


def is_design(cells: np.ndarray, feature_index: np.ndarray) -> bool:
    """Whether these distinct settings look like the cells of a designed experiment."""
    columns = [cells[:, feature_index == j] for j in range(feature_index.max() + 1)]
    levels = [int(numbered(block).max()) + 1 for block in columns]
    if any(b.shape[1] > 1 and n == len(cells) for b, n in zip(columns, levels, strict=True)):
        return True  # each cell is a level of one factor
    if len(cells) >= SMALL_DESIGN:
        return False
    is_crossed = len(cells) >= 0.75 * math.prod(levels)
    centred = cells - cells.mean(0)
    unit = centred / np.linalg.norm(centred, axis=0).clip(min=1e-300)
    correlations = (unit.T @ unit)[feature_index[:, None] != feature_index]
    return is_crossed or bool((np.abs(correlations) < 0.05).all())


def numbered(rows: np.ndarray) -> np.ndarray:
    """Equal rows get equal numbers, from 0 in the order of their first appearance."""
    numbers: dict[bytes, int] = {}
    return np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in rows + 0.0])


def _counts_rows(column: pd.Series) -> bool:
    """Whether it always rises, mostly by 1, as a row's number does under any name."""
    if column.dtype.kind not in "iuf":
        return False
    steps = np.diff(column.to_numpy(float, na_value=np.nan).clip(-1e18, 1e18))
    return bool(steps.min() == np.median(steps) == 1)


def _codes(column: pd.Series) -> np.ndarray:
    return pd.factorize(column if column.dtype != object else column.astype(str))[0]


def _times_pasted(times: np.ndarray, is_discrete: bool) -> int:
    """How many times the whole table was pasted, given how often each distinct row occurs.

    A design's counts of classes can share a factor too, so a discrete target needs more evidence.
    """
    common = math.gcd(*times)
    if is_discrete and (len(times) < FEWEST_PASTED or np.median(times) > common):
        return 1
    return common if len(times) >= FEWEST_DISTINCT else 1


def _is_fine(y: np.ndarray) -> bool:
    """Whether the resolution is so fine, beside the values' spacing, that ties are unlikely."""
    steps = np.diff(np.unique(y) / 2)
    return len(steps) >= FEWEST_DISTINCT and bool(np.median(steps) > 4 * steps.min())


def _repeats_agree_beyond_chance(
    x: np.ndarray, y: np.ndarray, settings: np.ndarray, rows: np.ndarray
) -> bool:
    """Whether continuous settings seldom repeat, and a varied target repeats wherever they do."""
    repeats, copies = len(y) - settings.max() - 1, len(y) - rows.max() - 1
    by_chance = np.square(np.unique(y, return_counts=True)[1] / len(y)).sum()
    return bool(
        0.9 * repeats <= copies <= len(y) / 2
        and by_chance < 0.6
        and any(len(np.unique(column)) >= SMALL_DESIGN for column in x.T)
    )
