"""Column means, scales and medians that resist overflow and outliers, and ignore NaN."""

import numpy as np

from flowgp.data.screening import ROUNDING

EXTREME = 50
"""How many typical deviations from the median make a value extreme."""
FEW = 0.05
"""At most this share of a column's values can be extreme, or up to three in a short column."""


def moments(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of each column, without overflow or underflow."""
    _, exponent = np.frexp(np.nanmax(np.abs(x), axis=0))
    unit = np.ldexp(x, -exponent)
    mean, std = np.nanmean(unit, axis=0), np.nanstd(unit, axis=0)
    return np.ldexp(mean, exponent), np.ldexp(std, exponent)


def median(x: np.ndarray) -> np.ndarray:
    """The lower median of each column, which is always one of its values."""
    return _quantile(x, 0.5)


def without_extremes(x: np.ndarray) -> np.ndarray:
    """`x` with its extreme values replaced by NaN.

    The typical deviation is the upper quartile among the values that differ from the median, so
    the rare ones of a column of zeros are not extreme, and what is left of a column still varies.
    Many values far out are not extreme: their distance is the typical deviation.
    """
    middle = median(x) / 2
    deviation = np.abs(x / 2 - middle)
    typical = _quantile(np.where(deviation > ROUNDING * np.abs(middle), deviation, np.nan), 0.75)
    rows = (~np.isnan(x)).sum(axis=0)
    few = np.maximum(FEW * rows, np.clip(rows // 10, 1, 3))
    far = deviation / EXTREME > typical
    while (clustered := far.sum(axis=0) > few).any():
        typical = np.where(clustered, median(np.where(far, deviation, np.nan)), typical)
        far = deviation / EXTREME > typical
    return np.where(far, np.nan, x)


def is_skewed(x: np.ndarray) -> np.ndarray:
    """Which columns have a skewness beyond ±1."""
    centre, scale = moments(x)
    scores = (x - centre) / np.where(scale > 0, scale, np.inf)
    return np.abs((np.square(scores) * scores).mean(axis=0)) > 1


def is_binary(x: np.ndarray) -> np.ndarray:
    """Which columns hold only zeros and ones."""
    return ((x == 0) | (x == 1) | np.isnan(x)).all(axis=0)


def _quantile(x: np.ndarray, level: float) -> np.ndarray:
    # numpy's nanquantile loops over the columns in Python.
    last = np.maximum((~np.isnan(x)).sum(axis=0) - 1, 0)
    return np.sort(x, axis=0)[(level * last).astype(int), np.arange(x.shape[1])]
