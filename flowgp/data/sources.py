"""From the `data` settings to a data set, in two steps: read once, then split for each fit.

A sweep's driver only reads, so scikit-learn and SciPy, which are slow to import, come in on use.
"""

import hashlib
import json
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from flowgp import machine
from flowgp.config.data import Bace, DataSettings, Diabetes, File, Simulated, Split, Synthetic
from flowgp.config.fit import Model
from flowgp.config.plugin import Generated
from flowgp.config.upgrade import FIRST_READING
from flowgp.data import bace, cells, durations, frames, splits, targets, units
from flowgp.data.conventions import Conventions
from flowgp.data.dataset import Dataset
from flowgp.data.generated import generate
from flowgp.data.messages import nearest
from flowgp.data.reader.names import find
from flowgp.data.reader.table import read_columns, read_with_places
from flowgp.data.screening import classify, with_target
from flowgp.data.targets import Columns, Known, Target
from flowgp.errors import FlowGPError


@dataclass(frozen=True, eq=False)
class Source:
    """What was read. It can be pickled and sent to a process that lacks the files."""

    digest: str
    table: pd.DataFrame | None = None
    target: str | list[str] = ""
    test_table: pd.DataFrame | None = None
    groups: str | None = None
    """The column that names a row's unit."""
    places: pd.Index | None = None
    """Where each row of the table lies in its file."""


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
        table, target, places = bace.read(settings)
    else:
        table, target, places = read_with_places(settings.path, settings, settings.target)
    groups = find([settings.groups], table)[settings.groups] if settings.groups else None
    if settings.test_path is None:
        return Source(_digest(table), table, target, None, groups, places)
    test_table = _read_test_table(settings.test_path, settings, table, target, groups)
    return Source(_digest(table, test_table), table, target, test_table, groups, places)


def require_suited(settings: DataSettings, source: Source, model: Model) -> None:
    """Refuse a table whose target no fit with this model can take, by its first bad row."""
    if source.table is not None:
        with warnings.catch_warnings(action="ignore"):
            _checked(with_target(source.table, source.target), settings, source, model)


def make_dataset(settings: DataSettings, source: Source, model: Model | None = None) -> Dataset:
    """The training and test rows that have a target, in the user's units."""
    model = model or Model()
    if isinstance(settings, Synthetic):
        from flowgp.data import interchangeable, simulated

        _require_memory(settings.floats(), "data.n, data.n_test or data.d")
        values = settings.model_dump(exclude={"name"})
        if isinstance(settings, Simulated):
            return simulated.simulate(**values | {"outcome": settings.outcome or model.likelihood})
        return interchangeable.simulate(**values)
    if isinstance(settings, Generated):
        made = generate(settings, model)
        splits.require_rows(len(made.y_train), len(made.y_train))
        return made
    assert source.table is not None
    table, target = with_target(source.table, source.target), source.target
    if isinstance(settings, Diabetes):
        table = table.join(_noise(len(table), settings))
    splits.require_rows(len(table), len(table))
    y, whole = _checked(table, settings, source, model)
    names = None if source.groups is None else table[source.groups]
    numbered = None if names is None else units.checked(names)
    if source.test_table is None:
        classes = whole.values if model.likelihood == "bernoulli" else None
        split = splits.for_testing(len(table), settings, numbered, classes)
        (train, test), (y_train, y_test) = ([each.iloc[k] for k in split] for each in (table, y))
    else:
        train, test = table, with_target(source.test_table, target, "test row")
        y_train, y_test = y, frames.as_target(test[target])
        _require_test_rows(test, y_test, whole, settings, model)
        if names is not None:
            units.note_shared(names, test[source.groups])
    splits.require_rows(len(train), len(table))
    x_train, x_test = (
        part.drop(columns=[*_listed(target), source.groups], errors="ignore")
        for part in (train, test)
    )
    if isinstance(settings, File) and names is None and len(test):
        used = _covariates(x_train.drop(columns=_known(table, settings)), settings)
        splits.note_repeats(x_train[used], x_test[used])
    groups = None if names is None else train[source.groups]
    places = None if source.places is None else source.places[train.index]
    return Dataset(x_train, y_train, x_test, y_test, groups_train=groups, places_train=places)


def _checked(
    table: pd.DataFrame, settings: DataSettings, source: Source, model: Model
) -> tuple[Columns, Target]:
    """The target of all these rows, as the user has it and as numbers."""
    y = frames.as_target(table[source.target])
    if model.likelihood == "bernoulli" and y.dtype.kind == "f" and (y.abs() < 2**53).all():
        y = y if (y % 1).any() else y.astype(np.int64)
    places = table.index if source.places is None else source.places[table.index]
    try:
        target = targets.checked(y.set_axis(places), model)
    except FlowGPError as error:
        if "is not numeric" not in str(error) or isinstance(source.target, list):
            raise
        numeric = list(table.select_dtypes("number"))
        offer = f" {nearest(source.target, numeric, 'columns of numbers')}" if numeric else ""
        raise FlowGPError(f"{error}{offer}") from None
    _require_known(table, places, settings, model)
    return y, target


def _require_known(
    table: pd.DataFrame, places: pd.Index, settings: DataSettings, model: Model
) -> None:
    for name in _known(table, settings):
        assert isinstance(settings, File) and settings.known
        Known(settings.known[0], table[name]).checked(places, model, several=False)


def _require_test_rows(
    test: pd.DataFrame, y: Columns, whole: Target, settings: DataSettings, model: Model
) -> None:
    """Before the fit, and not after it. The rows are numbered from 1."""
    try:
        targets.as_held_out(y.set_axis(test.index + 1), whole.names, model)
        _require_known(test, test.index + 1, settings, model)
    except FlowGPError as error:
        raise FlowGPError(f"data.test_path: {error}") from None


def digest(dataset: Dataset, generated: bool = False) -> str:
    """A short hash of the rows. Generated ones are rounded, as last digits differ by machine."""
    y_train, y_test = pd.DataFrame(dataset.y_train), pd.DataFrame(dataset.y_test)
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
    path: str, settings: File, table: pd.DataFrame, target: str | list[str], groups: str | None
) -> pd.DataFrame:
    """The test file's target and usable columns, read as the training file's were."""
    optional = [groups] if groups else []
    needed = [*_listed(target), *_known(table, settings)]
    wanted = {*_covariates(table.drop(columns=optional), settings), *needed, *optional}
    numeric = {name: table[name].dtype.kind == "f" for name in table if name in wanted}
    test = read_columns(path, settings, numeric, optional)
    for name in (name for name in test if table[name].dtype.kind == "m"):
        test[name] = durations.as_timedelta(durations.seconds(test[name]))
    for name in (name for name in _listed(target) if test[name].dtype == "category"):
        test[name] = test[name].mask(test[name].isin(cells.MISSING - set(table[name].dropna())))
    return test.reindex(columns=table.columns)


def _listed(target: str | list[str]) -> list[str]:
    return target if isinstance(target, list) else [target]


def _known(table: pd.DataFrame, settings: DataSettings | File) -> list[str]:
    """The column of exposures or of known noise, if there is one."""
    named = settings.known if isinstance(settings, File) else None
    return list(find([named[1]], table).values()) if named else []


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
