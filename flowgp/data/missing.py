"""Find the user's own missing-value marks (`data.missing`), such as -999, in a data frame."""

import numpy as np
import pandas as pd

from flowgp.config.data import Reading
from flowgp.data import cells, columns, numbers


def blanked(frame: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """A copy of the frame with NaN wherever it has a missing-value mark."""
    frame = frame.copy(deep=False)
    if not reading.missing:
        return frame
    marks = numbers.marks(reading.missing, reading.decimal or "point")
    for j, (_, column) in enumerate(frame.items()):
        if column.dtype.kind in "iuf":
            found = np.isin(column.to_numpy(np.float64, na_value=np.nan), marks)
        else:
            texts = columns.labels(column)
            found = cells.among(texts, reading.missing) | np.isin(numbers.parse(texts)[0], marks)
        if found.any():
            frame.isetitem(j, column.mask(found))
    return frame
