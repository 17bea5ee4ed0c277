"""Find the user's own missing-value marks (`data.missing`), such as -999, in a data frame."""

import numpy as np
import pandas as pd
import pyarrow as pa

from flowgp.config.data import Reading
from flowgp.data import cells, columns


def blanked(frame: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """The frame with NaN wherever it has a missing-value mark."""
    if not reading.missing or frame.empty:
        return frame
    numbers, frame = _numbers(reading), frame.copy(deep=False)
    for name, column in frame.items():
        if (found := _marked(column, reading.missing, numbers)).any():
            frame[name] = column.mask(found)
    return frame


def marked(column: pd.Series, reading: Reading) -> np.ndarray:
    """A mask of the cells that hold a missing-value mark."""
    if not reading.missing:
        return np.zeros(len(column), bool)
    return _marked(column, reading.missing, _numbers(reading))


def _marked(column: pd.Series, words: list[str], numbers: np.ndarray) -> np.ndarray:
    if column.dtype.kind in "iuf":
        return np.isin(column.to_numpy(np.float64, na_value=np.nan), numbers)
    texts = columns.labels(column)
    return cells.among(texts, words) | np.isin(cells.to_numbers(texts)[0], numbers)


def _numbers(reading: Reading) -> np.ndarray:
    """The numeric marks, parsed with either decimal mark, and also rounded to float32."""
    words = pa.array(reading.missing, pa.large_string())
    first = cells.to_numbers(words, reading.decimal or "point")[0]
    second = cells.to_numbers(words, "point" if reading.decimal == "comma" else "comma")[0]
    numbers = np.where(np.isnan(first), second, first)
    with np.errstate(over="ignore"):
        rounded = numbers.astype(np.float32)
    return np.r_[numbers, rounded[np.isfinite(rounded)]]
