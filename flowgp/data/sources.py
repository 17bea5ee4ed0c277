"""From the `data` settings to a data set, in two steps: read once, then split for each fit.

A sweep's driver only reads, so scikit-learn and SciPy, which are slow to import, come in on use.
"""

import hashlib
import json
from dataclasses import dataclass

import numpy as np
import pandas as pd

from flowgp import machine
from flowgp.config.data import Bace, DataSettings, Diabetes, File, Simulated, Split, Synthetic
from flowgp.config.plugin import Generated
from flowgp.config.upgrade import FIRST_READING
from flowgp.data import bace, durations, frames, splits, units
from flowgp.data.conventions import Conventions
from flowgp.data.dataset import Dataset
from flowgp.data.generated import generate
from flowgp.data.reader.names import find
from flowgp.data.reader.table import read_columns, read_table
from flowgp.data.screening import checked_target, classify, with_target
from flowgp.errors import FlowGPError


@dataclass(frozen=True, eq=False)
class Source:
    """What was read. It can be pickled and sent to a process that lacks the files."""

    digest: str
    table: pd.DataFrame | None = None
    target: str = ""
    test_table: pd.DataFrame | None = None
    groups: str | None = None
    """The column that names a row's unit."""


def source_key(settings: DataSettings) -> str:
    """Equal for settings that read the same source, however they go on to split it.

    Folders store it, so a key that the first release lacked is left out while it means the same.
    """
    if isinstance(settings, Synthetic | Diabetes | Generated):
        return settings.name
    unchanged = {key for key, old in FIRST_READING.items() if vars(settings)[key] == old}
    return settings.model_dump_json(exclude={*Split.model_fields, *unchanged})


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
    groups = find([settings.groups], table)[settings.groups] if settings.groups else None
    if settings.test_path is None:
        return Source(_digest(table), table, target, groups=groups)
    test_table = _read_test_table(settings.test_path, settings, table, target, groups)
    return Source(_digest(table, test_table), table, target, test_table, groups)


def make_dataset(settings: DataSettings, source: Source) -> Dataset:
    """The training and test rows that have a target, in the user's units."""
    if isinstance(settings, Synthetic):
        from flowgp.data import interchangeable, simulated

        _require_memory(settings.floats(), "data.n, data.n_test or data.d")
        design = simulated if isinstance(settings, Simulated) else interchangeable
        return design.simulate(**settings.model_dump(exclude={"name"}))
    if isinstance(settings, Generated):
        made = generate(settings)
        splits.require_rows(len(made.y_train), len(made.y_train))
        return made
    assert source.table is not None
    table, target = with_target(source.table, source.target), source.target
    if isinstance(settings, Diabetes):
        table = table.join(_noise(len(table), settings))
    names = None if source.groups is None else table[source.groups]
    numbered = None if names is None else units.checked(names)
    if source.test_table is None:
        train, test = (table.iloc[k] for k in splits.for_testing(len(table), settings, numbered))
    else:
        train, test = table, with_target(source.test_table, target, "test row")
        if names is not None:
            units.note_shared(names, test[source.groups])
    splits.require_rows(len(train), len(table))
    y_train, y_test = (frames.as_target(part[target]) for part in (train, test))
    checked_target(y_train, target)
    x_train, x_test = (
        part.drop(columns=[target, source.groups], errors="ignore") for part in (train, test)
    )
    if isinstance(settings, File) and names is None and len(test):
        used = _covariates(x_train, settings)
        splits.note_repeats(x_train[used], x_test[used])
    groups = None if names is None else train[source.groups]
    return Dataset(x_train, y_train, x_test, y_test, groups_train=groups)


def digest(dataset: Dataset, generated: bool = False) -> str:
    """A short hash of the rows. Generated ones are rounded, as last digits differ by machine."""
    y_train, y_test = dataset.y_train.to_frame(), dataset.y_test.to_frame()
    groups = [] if dataset.groups_train is None else [dataset.groups_train.to_frame()]
    return _digest(dataset.x_train, y_train, dataset.x_test, y_test, *groups, rounded=generated)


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
    path: str, settings: File, table: pd.DataFrame, target: str, groups: str | None
) -> pd.DataFrame:
    """The test file's target and usable columns, read as the training file's were."""
    optional = [groups] if groups else []
    wanted = {*_covariates(table.drop(columns=optional), settings), target, *optional}
    numeric = {name: table[name].dtype.kind == "f" for name in table if name in wanted}
    test = read_columns(path, settings, numeric, optional)
    for name in (name for name in test if table[name].dtype.kind == "m"):
        test[name] = durations.as_timedelta(durations.seconds(test[name]))
    return test.reindex(columns=table.columns)


def _covariates(x: pd.DataFrame, settings: File) -> list[str]:
    """The columns that a fit can use, whether or not it merges spellings."""
    kinds, dates = classify(x), find(settings.dates, x).values()
    rest = x[[name for name, kind in kinds.items() if not kind.usable]]
    if settings.reader_version > 1:
        kinds |= classify(Conventions().respelt(rest))
    return [n for n in x if kinds[n].usable or n in dates or x[n].dtype.kind == "m"]


def _noise(rows: int, settings: Diabetes) -> pd.DataFrame:
    _require_memory(4 * rows * settings.noise_columns, "data.noise_columns")
    noise = np.random.default_rng(settings.seed).standard_normal((settings.noise_columns, rows))
    return pd.DataFrame(noise.T, columns=[f"noise_{j + 1}" for j in range(len(noise))])


def _require_memory(floats: int, keys: str) -> None:
    needed, memory = 8 * floats, machine.memory_bytes()
    if needed > memory:
        raise FlowGPError(
            f"Making this data needs about {needed // 10**9:,} GB of memory, and the machine has "
            f"{memory // 10**9:,} GB. Lower {keys}."
        )
