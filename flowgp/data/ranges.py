"""Warn of extrapolation: new values that lie far outside the training range."""

from collections.abc import Mapping

import numpy as np

from flowgp.data.messages import count, listing
from flowgp.data.scaling import median
from flowgp.errors import warn

MOST = 1000.0
"""The cap on the factor by which a limit may exceed a column's largest deviation."""


def limits(x: np.ndarray) -> np.ndarray:
    """For each column, the two ends beyond which a value is far out, as (columns, 2).

    Each lies at least the range's width outside it. It lies further out if the tails are heavy or
    have few values, since ordinary new rows then exceed the training rows by far.
    """
    low, middle, high = np.nanmin(x, axis=0), median(x), np.nanmax(x, axis=0)
    with np.errstate(over="ignore", invalid="ignore"):
        factor = np.fmax(_stretch(x - middle), _stretch(middle - x))
        width = high - low
        below = np.where(low < 0, factor * (middle - low), 0)  # a positive column has no left tail
        above = np.where(high > 0, factor * (high - middle), 0)
        ends = np.c_[np.fmin(low - width, middle - below), np.fmax(high + width, middle + above)]
    return np.nan_to_num(ends)


def note_far(names: list[str], x: np.ndarray, limits: Mapping[str, list[float]]) -> None:
    """Warn of values beyond their column's limits. A column without limits is not checked."""
    low, high = np.reshape([limits.get(name, [-np.inf, np.inf]) for name in names], (-1, 2)).T
    if (far := (x < low) | (x > high)).any():
        warn(
            f"Far outside the training range in {count(far.any(axis=1).sum(), 'row')}, so the "
            f"model extrapolates: {listing(names[j] for j in np.flatnonzero(far.any(axis=0)))}."
        )


def _stretch(deviations: np.ndarray) -> np.ndarray:
    """The factor by which ordinary new values may exceed the largest positive deviation."""
    tail = np.where(deviations > 0, deviations, np.nan)
    size = np.maximum((deviations > 0).sum(axis=0), 2)
    if_normal = np.sqrt(2 * np.log(size)) / 0.75  # about the largest of them over their median
    heaviness = np.fmax.reduce(tail, axis=0) / median(tail) / if_normal
    return np.minimum(np.maximum(heaviness, 1) ** 3 * (1 + 60 / size), MOST)
