"""A file as a data frame of numbers and categories."""

from collections.abc import Collection, Mapping
from pathlib import Path

import pandas as pd

from flowgp.config.data import Reading


def read_table(
    path: str | Path, options: Reading, target: str | None = None, ignore: Collection[str] = ()
) -> tuple[pd.DataFrame, str | None]:
    table = pd.read_csv(path)
    unwanted = [name for name in (*ignore, *options.drop) if name != target]
    return table.drop(columns=unwanted, errors="ignore"), target


def read_columns(path: str | Path, options: Reading, numeric: Mapping[str, bool]) -> pd.DataFrame:
    return pd.read_csv(path)[list(numeric)]
