"""Load a data set from the `data` settings, in two steps: read once, then split for each fit.

SciPy and scikit-learn are slow to import and a driver only reads, so they are imported lazily.
"""

import hashlib
import json
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from flowgp import machine
from flowgp.config.data import Bace, DataSettings, Diabetes, File, Simulated, Split, Synthetic
from flowgp.config.fit import COUNTS, Model
from flowgp.config.plugin import Generated
from flowgp.config.run import RunConfig
from flowgp.data import bace, frames, likelihoods, splits, tabular
from flowgp.data.dataset import Dataset, Source
from flowgp.data.generated import generate
from flowgp.data.reader.table import read_table
from flowgp.errors import FlowGPError, warn


def source_key(settings: DataSettings) -> str:
    """A cache key, equal for settings that read the same source however they split it.

    Output folders store it, so a new setting of a table needs a step in `config.migration`.
    """
    if isinstance(settings, Synthetic | Diabetes | Generated):
        return settings.name
    return json.dumps(settings.model_dump(exclude=set(Split.model_fields)), sort_keys=True)


def read_source(settings: DataSettings) -> Source:
    """Do all the reading and downloading that `settings` ask for."""
    if isinstance(settings, Synthetic | Generated):
        return Source()
    if isinstance(settings, Diabetes):
        from sklearn.datasets import load_diabetes

        return Source(load_diabetes(as_frame=True, scaled=False).frame, "target")
    if isinstance(settings, Bace):
        source = bace.read(settings)
    else:
        source = read_table(settings.path, settings, settings.target)
    return tabular.with_test_table(settings, source) if settings.test_path else source


def likelihood(config: RunConfig, source: Source) -> str:
    """That which suits the whole target column, so that all splits of it compare.

    A simulation's is that of its outcome. A user's function has no target until it is called.
    """
    data, model = config.data, config.model.implied(config.known())
    if isinstance(data, Simulated) and model.likelihood == "auto":
        counts = dict.fromkeys(COUNTS, "negative_binomial")
        return (counts | {"bernoulli": "bernoulli"}).get(data.drawn("auto"), "auto")
    if source.table is None:
        return model.likelihood
    y = [table[source.target] for table in (source.table, source.test_table) if table is not None]
    return likelihoods.suited(frames.as_target(pd.concat(y)), model, config.known())


def decided(config: RunConfig, source: Source) -> RunConfig:
    """The config with the likelihood that its fit will have, as far as the source tells."""
    return config if config.needs_gaussian() else config.under(likelihood(config, source))


def for_fit(config: RunConfig, source: Source) -> tuple[RunConfig, Dataset]:
    """A fit's rows, and its config with the likelihood that they call for."""
    if isinstance(config.data, Generated):
        found, data = generate(config.data, config)
        splits.require_rows(len(data.y_train), len(data.y_train))
        return config.under(found), data
    own = config.under(likelihoods.decided(config, likelihood(config, source), config.known()))
    return own, make_dataset(config.data, source, own.model)


def require_suited(settings: DataSettings, source: Source, model: Model) -> None:
    """Raise an error, naming the first bad row, if the target does not suit the model."""
    if not isinstance(settings, File | Diabetes):
        return
    try:
        with warnings.catch_warnings(record=True, action="always") as notes:
            tabular.checked(settings, source, model)
    except FlowGPError:
        for note in notes:  # without an error, the fit itself gives these warnings
            warn(str(note.message))
        raise


def make_dataset(settings: DataSettings, source: Source, model: Model | None = None) -> Dataset:
    """The training and test rows that have a target, in the user's units."""
    model = model or Model()
    if isinstance(settings, Synthetic):
        from flowgp.data import interchangeable, simulated

        _require_memory(settings.floats(), "data.n, data.n_test or data.d")
        values = settings.model_dump(exclude={"name"})
        if isinstance(settings, Simulated):
            return simulated.simulate(**values | {"outcome": settings.drawn(model.likelihood)})
        return interchangeable.simulate(**values)
    if isinstance(settings, Generated):
        return for_fit(RunConfig(data=settings, model=model), source)[1]
    if isinstance(settings, Diabetes):
        assert source.table is not None
        source = replace(source, table=source.table.join(_noise(len(source.table), settings)))
    return tabular.divide(settings, source, model)


def digest(dataset: Dataset, generated: bool = False) -> str:
    """A short hash of the rows. Generated ones are rounded, as last digits differ by machine."""
    y_train, y_test = pd.DataFrame(dataset.y_train), pd.DataFrame(dataset.y_test)
    groups = [] if dataset.groups_train is None else [dataset.groups_train.to_frame()]
    return _digest(dataset.x_train, y_train, dataset.x_test, y_test, *groups, rounded=generated)


def unsplit_digest(dataset: Dataset) -> str:
    """A short hash of all rows, whichever are held out and however each split has been scaled.

    A fine target tells its table by where the widest gaps between its values are. Otherwise the
    rows' ranks in each column do.
    """
    sides = [(dataset.x_train, dataset.y_train), (dataset.x_test, dataset.y_test)]
    rows = pd.concat([pd.concat(side, axis=1, ignore_index=True) for side in sides if len(side[1])])
    numbers = rows.select_dtypes("number")
    values = np.unique(numbers.get(rows.columns[-1], []))
    if len(values) > max(16, len(rows) / 2):
        marks = np.r_[len(values), np.argsort(-np.diff(values), kind="stable")[:12]]
    else:
        rows[numbers.columns] = numbers.rank(method="dense")
        marks = np.unique(pd.util.hash_pandas_object(rows, index=False))
    return hashlib.sha256(marks.tobytes()).hexdigest()[:12]


def table_digest(source: Source) -> str:
    """A short hash of the tables as they were read, however their files were saved."""
    return _digest(*(table for table in (source.table, source.test_table) if table is not None))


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
        hashed.update(np.where(np.isnan(values), np.nan, values).tobytes())  # NaN has one pattern
    return hashed.hexdigest()[:12]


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
