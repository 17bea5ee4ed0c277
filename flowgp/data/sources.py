"""From the `data` settings to a data set, in two steps: read once, then split for each fit.

A sweep's driver only reads, so scikit-learn and SciPy, which are slow to import, come in on use.
"""

import hashlib
import json
import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from flowgp import machine
from flowgp.config.data import Bace, DataSettings, Diabetes, Simulated, Split, Synthetic, Table
from flowgp.config.plugin import Generated
from flowgp.data import bace
from flowgp.data.dataset import Dataset
from flowgp.data.generated import generate
from flowgp.data.messages import count
from flowgp.data.reader.table import read_columns, read_table
from flowgp.data.screening import Kind, checked_target, classify, with_target
from flowgp.errors import FlowGPError

MIN_TRAINING_ROWS = 5


@dataclass(frozen=True, eq=False)
class Source:
    """What was read. It can be pickled and sent to a process that lacks the files."""

    digest: str
    table: pd.DataFrame | None = None
    target: str = ""
    test_table: pd.DataFrame | None = None


def source_key(settings: DataSettings) -> str:
    """Equal for settings that read the same source, however they go on to split it."""
    if isinstance(settings, Synthetic | Diabetes | Generated):
        return settings.name
    return settings.model_dump_json(exclude=set(Split.model_fields))


def read_source(settings: DataSettings) -> Source:
    """Do all the reading and downloading that `settings` ask for."""
    if isinstance(settings, Synthetic | Generated):
        return Source(_digest())
    if isinstance(settings, Diabetes):
        from sklearn.datasets import load_diabetes

        table = load_diabetes(as_frame=True, scaled=False).frame
        return Source(_digest(table), table, "target")
    if isinstance(settings, Bace):
        table, target = bace.read(settings)
    else:
        table, target = read_table(settings.path, settings, settings.target)
    assert target is not None
    if settings.test_path is None:
        return Source(_digest(table), table, target)
    test_table = _read_test_table(settings.test_path, settings, table, target)
    return Source(_digest(table, test_table), table, target, test_table)


def make_dataset(settings: DataSettings, source: Source) -> Dataset:
    """The training and test rows that have a target, in the user's units."""
    if isinstance(settings, Synthetic):
        from flowgp.data import interchangeable, simulated

        _require_memory(settings.floats(), "data.n, data.n_test or data.d")
        design = simulated if isinstance(settings, Simulated) else interchangeable
        return design.simulate(**settings.model_dump(exclude={"name"}))
    if isinstance(settings, Generated):
        made = generate(settings)
        _require_rows(len(made.y_train), len(made.y_train))
        return made
    assert source.table is not None
    table, target = with_target(source.table, source.target), source.target
    if isinstance(settings, Diabetes):
        table = table.join(_noise(len(table), settings))
    if source.test_table is None:
        train, test = _split(table, settings)
    else:
        train, test = table, with_target(source.test_table, target, "test row")
    _require_rows(len(train), len(table))
    checked_target(train[target], target)
    return Dataset(
        train.drop(columns=target), train[target], test.drop(columns=target), test[target]
    )


def digest(dataset: Dataset, generated: bool = False) -> str:
    """A short hash of the rows. Generated ones are rounded, as last digits differ by machine."""
    y_train, y_test = dataset.y_train.to_frame(), dataset.y_test.to_frame()
    return _digest(dataset.x_train, y_train, dataset.x_test, y_test, rounded=generated)


def _digest(*frames: pd.DataFrame, rounded: bool = False) -> str:
    hashed = hashlib.sha256()
    for frame in frames:
        numbers = frame.select_dtypes("number")
        values = numbers.to_numpy(np.float64)
        if rounded:
            fractions, exponents = np.frexp(values)
            values = np.ldexp(fractions.astype(np.float32).astype(np.float64), exponents)
        words = frame.drop(columns=numbers.columns).to_numpy(object, na_value="").tolist()
        hashed.update(json.dumps([frame.columns.tolist(), words], default=str).encode())
        hashed.update(np.where(np.isnan(values), np.nan, values).tobytes())  # one NaN of many
    return hashed.hexdigest()[:12]


def _read_test_table(
    path: str, settings: Table | Bace, table: pd.DataFrame, target: str
) -> pd.DataFrame:
    """The test file's target and usable columns, read as the training file's were."""
    kinds = classify(table) | {target: Kind.NUMBER}
    numeric = {name: kind is Kind.NUMBER for name, kind in kinds.items() if kind.usable}
    return read_columns(path, settings, numeric).reindex(columns=table.columns)


def _noise(rows: int, settings: Diabetes) -> pd.DataFrame:
    _require_memory(4 * rows * settings.noise_columns, "data.noise_columns")
    noise = np.random.default_rng(settings.seed).standard_normal((settings.noise_columns, rows))
    return pd.DataFrame(noise.T, columns=[f"noise_{j + 1}" for j in range(len(noise))])


def _split(table: pd.DataFrame, split: Split) -> tuple[pd.DataFrame, pd.DataFrame]:
    from sklearn.model_selection import KFold, ShuffleSplit

    rows = len(table)
    _require_rows(rows, rows)
    if split.folds is not None:
        if split.folds > rows:
            raise FlowGPError(f"data.folds={split.folds} is more than the {rows} rows.")
        folds = KFold(split.folds, shuffle=True, random_state=split.seed).split(table)
        train, test = next(fold for k, fold in enumerate(folds) if k == split.fold)
    elif split.test_fraction:
        held_out = max(1, math.ceil(round(split.test_fraction * rows, 9)))
        _require_rows(rows - held_out, rows)
        train, test = next(ShuffleSplit(test_size=held_out, random_state=split.seed).split(table))
    else:
        return table, table[:0]
    return table.iloc[np.sort(train)], table.iloc[np.sort(test)]


def _require_rows(training: int, rows: int) -> None:
    if training < MIN_TRAINING_ROWS:
        found = f"the table has {count(rows, 'row')} with a target"
        if rows >= MIN_TRAINING_ROWS:
            found = f"the split leaves {training} of {rows}; data.test_fraction=0 fits on all"
        raise FlowGPError(
            f"Too few rows: a fit needs at least {MIN_TRAINING_ROWS} training rows, but {found}."
        )


def _require_memory(floats: int, keys: str) -> None:
    needed, memory = 8 * floats, machine.memory_bytes()
    if needed > memory:
        raise FlowGPError(
            f"Making this data needs about {needed // 10**9:,} GB of memory, and the machine has "
            f"{memory // 10**9:,} GB. Lower {keys}."
        )
