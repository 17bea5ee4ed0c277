"""Covariates that give the target away."""

import math

import numpy as np
import pandas as pd

from flowgp.data.messages import listing
from flowgp.errors import warn

CORRELATION = 0.995
CHANCE = 1e-3
"""A column that separates two classes is named if a table has one by chance less often."""
_ADVICE = "Drop any such column that is not known before the target."


def note(names: list[str], numbers: np.ndarray, categories: pd.DataFrame, y: np.ndarray) -> None:
    """Tell the user of the columns that are `y` in other units, or that tell its two values apart.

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
    chances = {names[j]: _chance_of_cut(numbers[:, j], second) for j in np.flatnonzero(~copies)}
    chances |= {name: _chance_of_levels(column, second) for name, column in categories.items()}
    if telling := [name for name, chance in chances.items() if chance * len(chances) < CHANCE]:
        warn(f"The target's two classes can be read off {listing(telling)} alone. {_ADVICE}")


def _copies(x: np.ndarray, y: np.ndarray) -> np.ndarray:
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


def _chance_of_cut(x: np.ndarray, second: np.ndarray) -> float:
    """That shuffled classes lie on either side of a threshold, or 1 if these do not."""
    one, other = (x[side & ~np.isnan(x)] for side in (second, ~second))
    if not (len(one) and len(other)) or (one.max() >= other.min() and other.max() >= one.min()):
        return 1.0
    return 2 / math.comb(len(one) + len(other), len(one))


def _chance_of_levels(column: pd.Series, second: np.ndarray) -> float:
    """That each level has one class, or 1 if that is not so. Missing counts as a level."""
    codes = pd.factorize(column.astype(str), use_na_sentinel=False)[0]
    rows, share = np.bincount(codes), second.mean()
    if (np.bincount(codes, second) % rows).any():
        return 1.0
    return float(np.prod(share**rows + (1 - share) ** rows))
