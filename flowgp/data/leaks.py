"""Detect target leakage: covariates that copy the target, or separate its two classes."""

import math

import numpy as np
import pandas as pd

from flowgp.data.messages import listing
from flowgp.errors import warn

CORRELATION = 0.995
ERRORS = 0.05
"""A column separates two classes if its errors are at most this share of the rarer class's rows."""
CHANCE = 1e-3
"""The significance level for naming such a column, Bonferroni-corrected over the columns."""
_ADVICE = "Drop any such column that is not known before the target."


def note(names: list[str], numbers: np.ndarray, categories: pd.DataFrame, y: np.ndarray) -> None:
    """Warn of the columns that are `y` in other units, or that separate its two classes.

    `numbers` has a column for each of `names`, and may have NaN.
    """
    copies = _copies(numbers, y)
    if copies.any():
        warn(
            f"The target all but equals {listing(names[j] for j in np.flatnonzero(copies))} "
            f"(correlation beyond ±{CORRELATION}). {_ADVICE}"
        )
    if len(np.unique(y)) != 2:
        return
    second = y == y.max()
    logs = {names[j]: _by_threshold(numbers[:, j], second) for j in np.flatnonzero(~copies)}
    logs |= {name: _by_levels(column, second) for name, column in categories.items()}
    if telling := [name for name, log in logs.items() if log < math.log(CHANCE / len(logs))]:
        warn(f"The target's two classes can be read off {listing(telling)} alone. {_ADVICE}")


def _copies(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """A mask of the columns of `x` that correlate almost perfectly with `y`."""
    seen = ~np.isnan(x)
    rows = seen.sum(axis=0)

    def centred(values: np.ndarray) -> np.ndarray:
        values = np.where(seen, values, 0)
        values /= np.abs(values).max(axis=0)
        values -= values.sum(axis=0) / rows
        values *= seen
        return values / np.linalg.norm(values, axis=0)

    with np.errstate(invalid="ignore"):
        correlation = np.einsum("ij,ij->j", centred(x), centred(y[:, None]))
    return (np.abs(correlation) > CORRELATION) & (rows >= 8)


def _by_threshold(x: np.ndarray, second: np.ndarray) -> float:
    """The log probability that a threshold on `x` separates shuffled classes as well as these.

    It is 0 if no threshold separates these. `second` is a mask of the second class's rows.
    """
    seen = ~np.isnan(x)
    codes, second = np.unique(x[seen], return_inverse=True)[1], second[seen]
    rows, ones = len(second), int(second.sum())
    wrong = rows - ones + np.bincount(codes, 2 * second - 1).cumsum()  # if those above are second
    if not rows or (errors := int(np.minimum(wrong, rows - wrong).min())) > _allowed(second):
        return 0.0
    return math.log(4 * errors + 2) + _log_choices(rows, errors) - _log_choices(rows, ones)


def _by_levels(column: pd.Series, second: np.ndarray) -> float:
    """As `_by_threshold`, when each level predicts its commoner class. Missing is a level."""
    codes = pd.factorize(column.astype(str), use_na_sentinel=False)[0]
    rows, ones, share = np.bincount(codes), np.bincount(codes, second), second.mean()
    if (errors := int(np.minimum(ones, rows - ones).sum())) > _allowed(second):
        return 0.0
    alike = np.logaddexp(rows * math.log(share), rows * math.log(1 - share)).sum()
    return alike + _log_choices(len(second), errors) + errors * abs(math.log(1 / share - 1))


def _allowed(second: np.ndarray) -> float:
    return ERRORS * min(second.sum(), (~second).sum())


def _log_choices(n: int, k: int) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)
