"""Convert the data frames and series of any library, such as Polars or Arrow, to pandas."""

import re
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
import pyarrow as pa

from flowgp.data import durations
from flowgp.errors import warn

PANDAS_INDEX = re.compile(r"__index_level_\d+__")
"""How Arrow names the unnamed index of a frame that came from pandas."""


def as_pandas(data: Any) -> Any:
    """A frame or series as its pandas equivalent. Anything else is returned unchanged."""
    if isinstance(data, pd.DataFrame | pd.Series | pd.Index | np.ndarray):
        return data
    if isinstance(data, pa.Array | pa.ChunkedArray):
        return data.to_pandas()
    if isinstance(data, pa.Table | pa.RecordBatch):
        kept = [j for j, name in enumerate(data.column_names) if not PANDAS_INDEX.fullmatch(name)]
        return data.select(kept).to_pandas(ignore_metadata=True)
    found = nw.from_native(data, pass_through=True, allow_series=True)
    if isinstance(found, nw.LazyFrame):
        return as_pandas(found.collect().to_native())
    if isinstance(found, nw.DataFrame | nw.Series):
        return found.to_pandas()
    return as_pandas(pa.table(data)) if hasattr(data, "__arrow_c_stream__") else data


def as_target(y: Any) -> Any:
    """`y` as a pandas or NumPy object, with durations converted to seconds."""
    y = as_pandas(y)
    if isinstance(y, pd.DataFrame) and y.shape[1]:
        return pd.concat([as_target(column) for _, column in y.items()], axis=1)
    if isinstance(y, pd.Index | np.ndarray | list) and np.ndim(y) == 1:
        column = pd.Series(y)
    elif isinstance(y, pd.Series):
        column = y
    else:
        return y
    if not durations.is_typed(column):
        return y
    warn("The target is a duration, and is taken in seconds.")
    return pd.Series(durations.seconds(column), column.index, name=column.name)
